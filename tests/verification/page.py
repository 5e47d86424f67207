"""Results as sections of a docs page."""

import os
import re
import shutil
import sys
import time
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).resolve().parents[2]
CASES = ROOT / "data" / "simulated_cases"
CASE_NAMES = ("few", "hundreds", "thousands", "ten_ages", "stages")
INTEGRATED_CASES = ("hoopoe", "peregrine", "skate", "culled", "ringed")
OUTSIDE_DATA = Path(os.environ.get("BAYESDEMOG_OUTSIDE_DATA", ROOT.parent / "shared"))
WORK = ROOT / "out" / "verify"


@dataclass
class Section:
    title: str
    text: str
    passed: bool


def outside_cases() -> Path:
    if not (OUTSIDE_DATA / "data").is_dir():
        sys.exit("This needs the outside data; see data/README.md.")
    return OUTSIDE_DATA / "cases"


def need(program: str, packages: str) -> str:
    return shutil.which(program) or sys.exit(f"This needs {program}; on Debian, apt-get install {packages}.")


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(str).to_numpy().tolist()]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def rewrite(page: Path, section: Section) -> None:
    """Replace the section of that title, and leave the others as they are."""
    head, *parts = re.split(r"^(?=## )", page.read_text("utf-8"), flags=re.MULTILINE)
    sections = {part.split("\n")[0]: part.strip() for part in parts}
    sections[f"## {section.title}"] = f"## {section.title}\n\n{section.text}".strip()
    page.write_text("\n\n".join([head.strip(), *sections.values()]) + "\n", "utf-8")


def run_parts(package: str, parts: tuple[str, ...], page: str) -> bool:
    """Run the modules named on the command line, or all. True if each meets its criteria."""
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(f"Choose among {', '.join(parts)}.")
    passed = []
    for part in sys.argv[1:] or parts:
        start = time.monotonic()
        section = import_module(f"tests.{package}.{part}").run()
        rewrite(ROOT / "docs" / page, section)
        verdict = (
            f"{'met its criteria' if section.passed else 'MISSED its criteria'} in {time.monotonic() - start:.0f} s"
        )
        print(f"{section.title}: {verdict}\n\n{section.text}\n", flush=True)
        passed.append(section.passed)
    return all(passed)
