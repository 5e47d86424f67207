"""Simulated populations with removals before breeding, a yearly detection and a bag, against JAGS."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd

import bayesdemog as bd
from tests.verification.cases import agreement
from tests.verification.page import WORK, Section, markdown, need
from tests.verification.parallel import rows_of

YEARS, ITERATIONS, LIMIT = np.arange(2000, 2018), 60_000, 0.15
_HALF_NORMAL = {"dist": "HalfNormal", "sigma": 0.5}
_SIGHTED = {"sighted": {"rate": "p", "error": "binomial"}}
_RATES = {
    "s_young": {"dist": "Beta", "alpha": 12, "beta": 8},
    "s_adult": {"dist": "Beta", "alpha": 16, "beta": 4},
    "f": {"dist": "LogNormal", "mu": np.log(0.6), "sigma": 0.3},
}
_DETECTION = {"p": {"dist": "Beta", "alpha": 6, "beta": 4}}


def _model(census, survival=lambda rate: rate, seasons=None, rates=(), environment=(), data=(), **sections):
    classes = {
        "young": {"survival": survival("s_young"), "to": "adult"},
        "adult": {"survival": survival("s_adult"), "to": "adult", "fecundity": "f"},
    }
    taken = np.random.default_rng(0).poisson([3, 7], (len(YEARS) - 1, 2))
    removals = pd.DataFrame(
        {"year": np.repeat(YEARS[:-1], 2), "class": list(classes) * len(taken), "count": taken.ravel()}
    )
    spring = {"rates": ["f"], "sd": {"dist": "HalfNormal", "sigma": 0.3}, "autocorrelation": 0}
    return bd.StructuredModel(
        bd.LifeCycle(classes, census=census, seasons=seasons),
        rates=_RATES | dict(rates),
        environment={"spring": spring} | dict(environment),
        initial={"median": [50, 110], "log_sd": 0.3},
        data={"removals": {"path": removals, "after": "census"}} | dict(data),
        **sections,
    )


DESIGNS = {
    "before_breeding": _model(
        "pre-breeding",
        rates=_DETECTION,
        environment={"weather": {"rates": ["p"], "sd": _HALF_NORMAL, "autocorrelation": 0}},
        observation={"error": "binomial", "detection": "p"},
        samples=_SIGHTED,
    ),
    "after_breeding": _model(
        "post-breeding",
        rates={
            "a": {"dist": "Normal", "mu": 0.5, "sigma": 1},
            "b": {"dist": "Normal", "mu": -1, "sigma": 1},
            "p": {"formula": "ilogit(a + b * wind)"},
        },
        data={"covariates": pd.DataFrame({"year": YEARS, "wind": np.random.default_rng(1).normal(0, 1, len(YEARS))})},
        observation={"error": "poisson", "scale": "p", "counted": ["young", "adult"]},
        surveys={"adults": {"counted": ["adult"], "error": "binomial", "detection": "p"}},
    ),
    "within_the_year": _model(
        "pre-breeding",
        lambda rate: {"hunt": "spared", "winter": rate},
        ["hunt", "winter"],
        rates=_DETECTION | {"h": {"dist": "LogNormal", "mu": np.log(0.08), "sigma": 1}, "spared": {"formula": "1 - h"}},
        environment={"weather": {"rates": ["p"], "sd": _HALF_NORMAL, "autocorrelation": 0.5}},
        data={"releases": {"path": pd.DataFrame({"year": YEARS[:-1], "class": "young", "count": 6}), "after": "hunt"}},
        density={"rates": ["f"], "strength": {"mean": 0.3, "sd": 0.2}, "reference": 120},
        observation={"error": "poisson", "counted": ["young", "adult"]},
        surveys={
            "bag": {"died_in": "hunt", "error": "binomial", "detection": "p"},
            "autumn": {"after": "hunt", "error": "binomial", "detection": {"dist": "Beta", "alpha": 16, "beta": 4}},
        },
        samples=_SIGHTED,
    ),
}


def _row(name: str) -> dict:
    model, folder = DESIGNS[name], WORK / "seasons" / name
    tables = model.simulate(len(YEARS), seed=1)
    tables |= {
        key: source["path"] for key, source in model.to_dict()["data"].items() if key in ("removals", "releases")
    }
    folder.mkdir(parents=True, exist_ok=True)
    for key, table in tables.items():
        table.to_csv(folder / f"{key}.csv", index=False)
    observed = {key: x for key, x in tables.items() if key not in ("truth", "parameters", "survival", "fecundity")}
    fit = model.fit(**observed, seed=1, cores=1, progress=False)
    script = Path(__file__).with_suffix(".R")
    subprocess.run([need("Rscript", "jags r-cran-rjags"), script, name, folder, str(ITERATIONS)], check=True)
    exact = pd.read_csv(folder / "posterior.csv", index_col="parameter")
    row = {"design": name.replace("_", " ")} | agreement(fit, exact, LIMIT, LIMIT)
    return row | {"lowest ESS of JAGS": round(exact["ess"].min())}


def run() -> Section:
    table = rows_of(_row, list(DESIGNS))
    text = (
        f"Three simulated studies of {len(YEARS)} years, with removals just after each census, against JAGS with "
        "whole animals (`tests/verification/seasons.R`). The first has a binomial census before breeding, whose "
        "detection has year effects. The second has Poisson and binomial counts after breeding, with a detection that "
        "is a formula of the wind. The third has a small bag whose reporting is autocorrelated, a count and releases "
        f"after the hunt, and density dependence. Means must be within {LIMIT} sd and sds within {LIMIT:.0%}, beyond "
        "two Monte Carlo errors."
    )
    return Section("Seasons against JAGS", f"{text}\n\n{markdown(table.drop(columns='met'))}", bool(table["met"].all()))
