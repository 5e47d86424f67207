"""Results as sections of a page."""

import hashlib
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
_SOURCE = b"".join(path.read_bytes() for path in sorted((ROOT / "bayesdemog").rglob("*.py")))
WORK = ROOT / "out" / "verify" / hashlib.sha256(_SOURCE).hexdigest()[:12]  # so that no fit of other code is reused


@dataclass
class Section:
    title: str
    text: str
    passed: bool


def outside_cases() -> Path:
    if not (OUTSIDE_DATA / "data").is_dir():
        sys.exit("This needs the outside data; see data/README.md.")
    return OUTSIDE_DATA / "cases"


def case_folder(name: str) -> Path:
    return (CASES if (CASES / name).is_dir() else outside_cases()) / name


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


def run_parts(package: str, usual: tuple[str, ...], further: tuple[str, ...] = ()) -> bool:
    """Run the modules named on the command line, `all`, or else the usual ones. True if each meets its criteria."""
    named = [*usual, *further] if sys.argv[1:] == ["all"] else sys.argv[1:] or usual
    if not set(named) <= {*usual, *further}:
        sys.exit(f"Choose all, or among {', '.join((*usual, *further))}.")
    passed = []
    for part in named:
        start = time.monotonic()
        section = import_module(f"tests.{package}.{part}").run()
        rewrite(ROOT / "tests" / package / "results.md", section)
        verdict = "met its criteria" if section.passed else "MISSED its criteria"
        print(f"{section.title}: {verdict} in {time.monotonic() - start:.0f} s\n\n{section.text}\n", flush=True)
        passed.append(section.passed)
    return all(passed)
