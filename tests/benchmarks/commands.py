"""The commands that sample nothing."""

import tempfile
from pathlib import Path

from tests.benchmarks.measure import Figure, bayesdemog, figures_section
from tests.benchmarks.models import ages
from tests.verification.page import CASES, Section


def run() -> Section:
    case = CASES / "hundreds"
    figures = [
        Figure(
            f"`{' '.join(Path(x).name for x in arguments)}`",
            min(bayesdemog(*arguments).wall for _ in range(3)),
            "s",
            limit,
        )
        for limit, *arguments in (
            (0.3, "--help"),
            (1.2, "check", case / "census.csv"),
            (1.5, "check", case / "model.toml"),
            (1.2, "analyse", case / "model.toml"),
        )
    ]
    with tempfile.TemporaryDirectory() as folder:
        ages(10, 50).save(Path(folder) / "ten.toml")
        command = (
            "extinction",
            f"{folder}/ten.toml",
            "--replicates",
            100_000,
            "--seed",
            1,
            "--out",
            f"{folder}/risk.csv",
        )
        cold, *warm = (bayesdemog(*command, NUMBA_CACHE_DIR=f"{folder}/cache") for _ in range(4))
    figures += [
        Figure("`extinction`: 100,000 runs of 100 years with 10 classes", min(cost.wall for cost in warm), "s", 10),
        Figure("the slowest of those three", max(cost.wall for cost in warm), "s"),
        Figure("once, from an empty kernel cache", cold.wall, "s"),
        Figure("its memory, at most", max(cost.megabytes for cost in (cold, *warm)), "MB", 500),
    ]
    method = (
        "Times are of the whole process by the clock, and the best of three. The forecast is from the priors of a "
        "population of 500, and includes the 60,000 further runs for its band."
    )
    return figures_section("Commands", method, figures)
