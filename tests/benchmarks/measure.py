"""Running a command in a process of its own, and what it cost."""

import json
import math
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

import bayesdemog as bd
from bayesdemog.cli.commands import FAILED_DIAGNOSTICS
from bayesdemog.machine import cores_to_use
from tests.verification.cases import reference
from tests.verification.page import Section, markdown


@dataclass
class Cost:
    wall: float
    cpu: float
    megabytes: float
    output: str


def measure(*command: object, may_fail: bool = False, **environment: str) -> Cost:
    """`may_fail` allows the exit status of failed diagnostics."""
    words = [sys.executable, str(Path(__file__).with_name("launch.py")), *map(str, command)]
    done = subprocess.run(words, stdout=subprocess.PIPE, text=True, env=os.environ | environment)
    if done.returncode and not (may_fail and done.returncode == FAILED_DIAGNOSTICS):
        sys.exit(f"{' '.join(words[2:])} failed:\n{done.stdout}")
    output, figures = done.stdout.rstrip().rsplit("\n", 1)
    return Cost(*map(float, figures.split()), output)


def bayesdemog(*arguments: object, may_fail: bool = False, **environment: str) -> Cost:
    return measure(sys.executable, "-m", "bayesdemog", *arguments, may_fail=may_fail, **environment)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    return (
        f"{cores_to_use(None)} cores of {names[0] if names else platform.machine()}, Python {platform.python_version()}"
    )


def cpu_seconds(work: Callable[[], object]) -> float:
    """Of this process and of those that end meanwhile."""
    before = sum(os.times()[:4])
    work()
    return sum(os.times()[:4]) - before


def timed_fit(folder: Path) -> tuple[bd.Fit, float]:
    """A default fit, and its CPU seconds with libraries and kernels loaded."""
    model = bd.load_model(folder / "model.toml")
    model.fit(seed=1, draws=4, tune=4, progress=False)
    start = time.process_time()
    return model.fit(seed=1, progress=False), time.process_time() - start


def sampling_rate(folder: Path) -> tuple[float, float]:
    """Its lowest bulk ESS over its reference's parameters, and that per CPU second."""
    fit, seconds = timed_fit(folder)
    ess = fit.summary().loc[reference(folder).index, "ess_bulk"].min()
    return ess, ess / seconds


@dataclass
class Figure:
    what: str
    value: float
    unit: str
    limit: float = math.inf
    least: float = 0


def fitted(
    model: bd.ReproductiveValueModel | bd.StructuredModel, census: pd.DataFrame, folder: Path
) -> tuple[Cost, dict]:
    """By the command, with its diagnostics."""
    folder.mkdir()
    census.to_csv(folder / "census.csv", index=False)
    (folder / "model.toml").write_text(model.to_toml() + '\n[data]\ncensus = "census.csv"\n')
    cost = bayesdemog("fit", folder / "model.toml", "--out", folder / "out", "--seed", 1, "--quiet", may_fail=True)
    return cost, json.loads((folder / "out" / "diagnostics.json").read_text("utf-8"))


def fit_figures(name: str, cost: Cost, found: dict, seconds: float, megabytes: float) -> list[Figure]:
    verdict, least = ("pass", 0) if found["ok"] else ("FAIL", math.inf)
    return [
        Figure(f"`fit` of {name}, by the clock", cost.wall, "s", seconds),
        Figure("its CPU time", cost.cpu, "s"),
        Figure("its memory", cost.megabytes, "MB", megabytes),
        Figure(f"its lowest ESS (diagnostics {verdict})", found["min_ess"], "", least=least),
    ]


def figures_section(title: str, method: str, figures: list[Figure]) -> Section:
    table = pd.DataFrame(
        {
            "what": figure.what,
            "measured": f"{figure.value:,.{0 if figure.value >= 10 or not figure.unit else 2}f} {figure.unit}",
        }
        for figure in figures
    )
    met = all(figure.least <= figure.value <= figure.limit for figure in figures)
    return Section(title, f"Measured on {hardware()}. {method}\n\n{markdown(table)}", met)
