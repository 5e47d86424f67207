"""How long a user waits for a simple fit: the first after installing, a later one, and where that time goes."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.measure import Figure, bayesdemog, figures_section, measure
from tests.verification.page import CASES, Section, outside_cases

MODEL = CASES / "hundreds" / "model.toml"
OTHER_KINDS = ("grey_heron_regulated", "grey_heron_ar", "hoopoe", "skate", "hunted", "breeders", "penguin")


def _phases(scratch: str) -> list[Figure]:
    lines = measure(sys.executable, Path(__file__).with_name("phases.py"), MODEL, scratch).output.strip().split("\n")
    names, ends = zip(*(line.split("\t") for line in lines), strict=True)
    seconds = np.diff([0, *map(float, ends)])
    return [Figure(f"on one core: {name}", own, "CPU s") for name, own in zip(names, seconds, strict=True)]


def run() -> Section:
    with tempfile.TemporaryDirectory() as scratch:
        cache, options = Path(scratch) / "cache", ("--out", scratch, "--seed", 1, "--quiet")
        first, *later = (bayesdemog("fit", MODEL, *options, NUMBA_CACHE_DIR=str(cache)) for _ in range(6))
        compiled, warm = len(list(cache.rglob("*.nbc"))), np.median([cost.wall for cost in later])
        for case in OTHER_KINDS:
            command = "fit", outside_cases() / case / "model.toml", *options, "--draws", 10, "--tune", 10
            bayesdemog(*command, may_fail=True, NUMBA_CACHE_DIR=str(cache))
        figures = [
            Figure("`bayesdemog fit` on `hundreds`", warm, "s", 5),
            Figure("the fastest of those five", min(cost.wall for cost in later), "s"),
            *_phases(scratch),
            Figure("the first fit after installing takes longer by", first.wall - warm, "s", 15),
            Figure("its memory", first.megabytes, "MB"),
            Figure(
                f"further kernels that {len(OTHER_KINDS)} other kinds of model compile",
                len(list(cache.rglob("*.nbc"))) - compiled,
                "",
                0,
            ),
        ]
        censuses = sorted(outside_cases().parent.glob("censuses/*/*.toml"))
        walls = [bayesdemog("fit", model, *options, may_fail=True).wall for model in censuses]
    figures += [
        Figure(
            f"the median of {len(censuses)} [real censuses](../verification/results.md#real-censuses)",
            np.median(walls),
            "s",
            10,
        ),
        Figure("the slowest of them", max(walls), "s"),
    ]
    method = "Times are of the whole process by the clock, with forecast and report. The first is the median of five."
    return figures_section("A simple fit", method, figures)
