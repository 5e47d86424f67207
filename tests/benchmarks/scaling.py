"""Long series, many classes and many populations."""

import tempfile
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

import bayesdemog as bd
from bayesdemog.engines.nuts.approximation import Approximation
from tests.benchmarks.measure import Figure, cpu_seconds, figures_section, fit_figures, fitted
from tests.benchmarks.models import ages
from tests.verification.page import Section

POPULATIONS, ALONE = 100, 20


def _gradient(years: int) -> Callable[[], object]:
    model = ages(3, 1e5)
    approximation = Approximation(
        model._definition.dynamics(model._definition.sources.read(census=model.simulate(years, seed=1)["census"])).space
    )
    return partial(approximation.density(), approximation.coordinates.start)


def _gradient_ratio() -> float:
    """The two are timed in turn, so that a busy spell of the machine slows both."""
    calls = [_gradient(30), _gradient(300)]
    seconds = pd.DataFrame([[timeit.timeit(gradient, number=50) for gradient in calls] for _ in range(50)]).min()
    return seconds[1] / seconds[0]


def _batch_overhead(out: Path) -> float:
    model = ages(2, 1000)
    censuses = [model.simulate(15, seed=i)["census"] for i in range(POPULATIONS)]
    table = pd.concat(census.assign(site=i) for i, census in enumerate(censuses))

    def alone(some: list[pd.DataFrame]) -> float:
        return cpu_seconds(lambda: [model.fit(census, seed=1, cores=1, progress=False) for census in some])

    alone(censuses[:1])  # loads the kernels
    before = alone(censuses[: ALONE // 2])
    together = cpu_seconds(lambda: bd.fit_many(model, table, by="site", out=out, progress=False))
    return together / POPULATIONS / ((before + alone(censuses[ALONE // 2 : ALONE])) / ALONE)


def _large(classes: int, size: float, seconds: float, megabytes: float, folder: Path) -> list[Figure]:
    model = ages(classes, size)
    census = model.simulate(100, seed=1)["census"]
    name = f"{classes} classes over 100 years, with counts from {census['count'].min():,.0f} up"
    return fit_figures(name, *fitted(model, census, folder), seconds, megabytes)


def run() -> Section:
    with tempfile.TemporaryDirectory() as folder:
        figures = [
            Figure("a gradient with 300 years, over one with 30", _gradient_ratio(), "×", 12),
            *_large(30, 1e5, 30, 1000, Path(folder) / "30"),
            *_large(100, 1e7, 300, 2000, Path(folder) / "100"),
            Figure(
                f"a population in a batch of {POPULATIONS}, over one alone",
                _batch_overhead(Path(folder) / "batch"),
                "×",
                1.5,
            ),
        ]
    method = (
        "The cache is warm, the data simulated, and settings the defaults. Every class is counted in every year. "
        "A gradient's time includes its call from "
        "Python, which lowers that ratio. The batch has two classes and 15 years. Its "
        f"CPU time, with the workers' start and all files, is set against that of `model.fit` on {ALONE} of its "
        "populations."
    )
    return figures_section("Scaling", method, figures)
