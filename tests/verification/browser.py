"""The report in a real browser: on a desk, on a phone and in print. Pictures are left in out/verify/browser."""

import html
import json
import os
import re
import subprocess
from pathlib import Path

import pandas as pd

import bayesdemog as bd
from tests.benchmarks.models import ages
from tests.verification.page import WORK, Section, markdown, need, outside_cases

WIDTHS = {"desktop": 1280, "phone": 375}
# The report allows no script, and a window cannot be as narrow as a phone, so it is measured from outside a frame.
FRAME = """<body style="margin:0"><script>function measure(frame) {{
  const page = frame.contentDocument, pictures = [...page.images];
  frame.height = page.documentElement.scrollHeight;
  document.title = JSON.stringify({{
    height: page.documentElement.scrollHeight,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    figures: pictures.length,
    broken: pictures.filter(picture => !picture.naturalWidth).length,
    sentences: page.querySelectorAll(".overview dd").length,
  }});
}}</script><iframe width="{width}" style="border:0" scrolling="no" onload="measure(this)" srcdoc="{page}"></iframe>"""


def _chromium(page: Path, *options: str) -> str:
    unconfined = ["--no-sandbox"] if os.geteuid() == 0 else []  # it refuses to start as the superuser otherwise
    command = [need("chromium", "chromium"), "--headless", "--disable-gpu", *unconfined, *options, page.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout


def _on_screen(report: Path, device: str) -> dict:
    frame = report.with_suffix(f".{device}.html")
    frame.write_text(FRAME.format(width=WIDTHS[device], page=html.escape(report.read_text("utf-8"))), "utf-8-sig")
    found = json.loads(html.unescape(re.search(r"<title>(\{.*?\})</title>", _chromium(frame, "--dump-dom"))[1]))
    _chromium(
        frame, f"--screenshot={frame.with_suffix('.png')}", f"--window-size={WIDTHS[device]},{found['height'] + 200}"
    )
    return found


def _fit(name: str) -> bd.Fit:
    if name == "thirty_classes":  # a short run: only the page is judged
        model = ages(30, 1e4)
        return model.fit(model.simulate(20, seed=1)["census"], seed=1, draws=200, chains=2, progress=False)
    return bd.load_model(outside_cases() / name / "model.toml").fit(seed=1, progress=False)


def _row(name: str) -> dict:
    report = WORK / "browser" / f"{name}.html"
    bd.write_report(_fit(name), report)
    screens = [_on_screen(report, device) for device in WIDTHS]
    _chromium(report, f"--print-to-pdf={report.with_suffix('.pdf')}", "--no-pdf-header-footer")
    pages = len(re.findall(rb"/Type /Page\b", report.with_suffix(".pdf").read_bytes()))
    return {
        "fit": name.replace("_", " "),
        "figures": screens[0]["figures"],
        "that fail to load": max(x["broken"] for x in screens),
        "pixels past the edge": max(x["overflow"] for x in screens),
        "printed pages": pages,
        "met": pages > 1
        and all(x["sentences"] == 6 and x["figures"] and not x["broken"] + x["overflow"] for x in screens),
    }


def run() -> Section:
    table = pd.DataFrame(map(_row, ("skate", "thirty_classes", "hoopoe")))
    text = f"The report in Chromium, at widths of {' and '.join(map(str, WIDTHS.values()))} pixels and in print."
    return Section("The report", f"{text}\n\n{markdown(table.drop(columns='met'))}", bool(table["met"].all()))
