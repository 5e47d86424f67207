"""Every real census, each with two regulated models, by the command that a user would run."""

import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd

from bayesdemog.machine import cores_to_use
from tests.benchmarks.measure import bayesdemog, hardware
from tests.verification.page import OUTSIDE_DATA, Section, markdown, outside_cases

MEDIAN_SECONDS, MOST_SECONDS, MOST_MEGABYTES = 15, 60, 1000


def _row(model: Path) -> dict:
    with tempfile.TemporaryDirectory() as out:
        cost = bayesdemog("fit", model, "--out", out, "--seed", 1, "--cores", 1, "--quiet", may_fail=True)
        found = json.loads(Path(out, "diagnostics.json").read_text("utf-8"))
    share = found["approximation"]["weights_ess"] / found["approximation"]["proposals"]
    row = {"census": model.parent.name.replace("_", " "), "priors": model.stem, "ok": found["ok"], "cpu": cost.cpu}
    cell = f"{cost.cpu:.0f} s, {found['min_ess']:.0f}, {share:.0%}{'' if found['ok'] else ', failed'}"
    print(row["census"], model.stem, cell, f"{found['max_r_hat']:.3f} {cost.megabytes:.0f} MB", flush=True)
    return row | {"megabytes": cost.megabytes, "cell": cell}


def run() -> Section:
    outside_cases()
    models = sorted((OUTSIDE_DATA / "censuses").glob("*/*.toml"))
    with tempfile.TemporaryDirectory() as out:  # so that the kernels are compiled
        bayesdemog("fit", models[0], "--out", out, "--time-limit", 1, "--quiet", may_fail=True)
    with ThreadPoolExecutor(cores_to_use(None)) as pool:
        rows = pd.DataFrame(pool.map(_row, models))
    table = rows.pivot(index="census", columns="priors", values="cell").rename_axis(columns=None).reset_index()
    text = (
        f"Measured on {hardware()}, with `bayesdemog fit --cores 1` on default settings and a warm cache, and one "
        "fit on each core at a time. The counts "
        "are from the Global Population Dynamics Database; the regulated life cycles and the stated priors are "
        f"model-labelled. {rows['ok'].sum()} of {len(rows)} fits pass their diagnostics. The median takes "
        f"{rows['cpu'].median():.0f} CPU seconds and the slowest {rows['cpu'].max():.0f}, and none needs over "
        f"{rows['megabytes'].max():.0f} MB. A cell has the CPU time, the lowest ESS, and the share of proposals that "
        "the weights leave effective."
    )
    met = rows["ok"].all() and rows["cpu"].median() <= MEDIAN_SECONDS and rows["cpu"].max() <= MOST_SECONDS
    return Section(
        "Real censuses", f"{text}\n\n{markdown(table)}", bool(met and rows["megabytes"].max() < MOST_MEGABYTES)
    )
