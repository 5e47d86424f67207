"""Data that are large or gappy in ways that real studies are."""

import time

import numpy as np

import bayesdemog as bd
from tests.benchmarks.measure import Figure, figures_section
from tests.benchmarks.models import ages
from tests.verification.page import Section

MOST_SECONDS = 30


def _seconds(model, **tables) -> float:
    model.fit(**tables, seed=1, draws=10, progress=False)  # loads the kernels
    start = time.perf_counter()
    passed = model.fit(**tables, seed=1, progress=False).diagnostics.ok
    return time.perf_counter() - start if passed else np.inf


def _with_surveys(number: int) -> float:
    surveys = {f"survey{k}": {"scale": {"lower": 0.01, "upper": 1}} for k in range(number)}
    model = bd.ReproductiveValueModel(dynamics={"sd": {"lower": 0.05, "upper": 0.2}}, surveys=surveys)
    tables = model.simulate(30, seed=1)
    return _seconds(model, **{name: tables[name] for name in ("census", *surveys)})


def run() -> Section:
    herd = ages(4, 80)
    tables = herd.simulate(25, seed=1, individuals=True)
    sample = {
        "path": tables["individuals"].sort_values("id").query("id % 3 == 0").head(5000),
        "whole_population": False,
    }
    lagged = bd.AutoregressiveModel({"age_at_maturity": 8, "adult_survival": 0.8})
    truth = bd.AutoregressiveModel({"age_at_maturity": 8}, dynamics={"mu_D": 0.2, "sd": 0.15}, observation={"sd": 0.1})
    gappy = truth.simulate(60, seed=1)["census"].sample(frac=0.5, random_state=1).sort_values("year")
    records = _seconds(herd, census=tables["census"], individuals=sample)
    figures = [
        Figure(f"{len(sample['path']):,} individual records as a sample, beside a census", records, "s", MOST_SECONDS),
        Figure("8 lags, with half of 60 years missing", _seconds(lagged, census=gappy), "s", MOST_SECONDS),
        Figure("20 series of counts, over 2", _with_surveys(19) / _with_surveys(1), "×", 12),
        Figure("50 series of counts, over 5", _with_surveys(49) / _with_surveys(4), "×", 12),
    ]
    method = (
        "Times are of `model.fit` on simulated data and default settings, by the clock; a fit that fails shows as inf."
    )
    return figures_section("Awkward data", method, figures)
