"""Many sites in one model."""

import tempfile
import timeit
from functools import partial
from pathlib import Path

import pandas as pd

import bayesdemog as bd
from bayesdemog.engines.nuts.joint import JointApproximation
from tests.benchmarks.measure import Figure, figures_section, fit_figures, fitted
from tests.verification.page import Section

YEARS = 30


def walks(**dynamics: object) -> bd.ReproductiveValueModel:
    return bd.ReproductiveValueModel(dynamics=dynamics, sites={"by": "site", "pooled": ["s"]})


def scheme(sites: int) -> pd.DataFrame:
    """A fifth of the counts are missing."""
    truth = bd.ReproductiveValueModel(
        dynamics={"s": {"mean": -0.01, "sd": 0.1}, "sd": 0.15, "synchrony": 0.4},
        observation={"sd": 0.1},
        sites={"by": "site", "pooled": {"s": 0.03}},
    )
    return truth.simulate(YEARS, seed=1, sites=sites)["census"].sample(frac=0.8, random_state=1).sort_index()


def colonies(between: object = None) -> bd.StructuredModel:
    return bd.StructuredModel(
        bd.LifeCycle.leslie(["s_young", "s_adult"], [0, "f"], names=["yearling", "adult"]),
        rates={
            "s_young": {"mean": 0.6, "sd": 0.05},
            "s_adult": {"mean": 0.75, "sd": 0.04},
            "f": {"mean": 0.43, "sd": 0.1},
        },
        environment={"spring": {"rates": ["f"]}},
        observation={"counted": ["adult"], "error": "negative-binomial"},
        sites={"by": "site", "pooled": {"f": between or {}}},
    )


def _gradient_ratio() -> float:
    """The two are timed in turn, so that a busy spell of the machine slows both."""
    each = [
        JointApproximation(walks()._definition.problem(walks()._definition.sources.read(census=scheme(n))).joint)
        for n in (20, 200)
    ]
    calls = [partial(x.density(), x.coordinates.start) for x in each]
    seconds = pd.DataFrame([[timeit.timeit(gradient, number=5) for gradient in calls] for _ in range(30)]).min()
    return seconds[1] / seconds[0]


def run() -> Section:
    figures = [Figure("a gradient with 200 sites, over one with 20", _gradient_ratio(), "×", 13)]
    with tempfile.TemporaryDirectory() as folder:
        figures += fit_figures("200 random walks", *fitted(walks(), scheme(200), Path(folder) / "walks"), 600, 2000)
    method = (
        f"It is the whole process on a warm cache and default settings, with forecasts and report. The {YEARS} years "
        "of counts are simulated, with pooled growth and synchrony."
    )
    return figures_section("Sites", method, figures)
