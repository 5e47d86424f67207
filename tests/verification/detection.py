"""How often an interval claims density dependence that is not there."""

import pandas as pd

import bayesdemog as bd
from tests.verification.page import WORK, Section, markdown

ERROR = {"error": "lognormal", "sd": 0.1}
MOST_FALSE = 0.1
_FULL = {"by": "series", "chains": 2}
QUICK = _FULL | {"draws": 500, "tune": 200}


def series(model, years: int, count: int, first_seed: int = 0) -> pd.DataFrame:
    return pd.concat(
        model.simulate(years, seed=first_seed + i, marked=0)["census"].assign(series=i) for i in range(count)
    )


def autoregression(maturity: int = 1, **sections) -> bd.AutoregressiveModel:
    return bd.AutoregressiveModel({"age_at_maturity": maturity, "adult_survival": 0.7}, **sections)


def walk(**dynamics) -> bd.ReproductiveValueModel:
    return bd.ReproductiveValueModel(dynamics={"s": 0, "sd": 0.1} | dynamics, observation=ERROR)


def two_stages(**sections) -> bd.StructuredModel:
    cycle = bd.LifeCycle.leslie(["s_young", "s_adult"], [0, "f"])
    defaults = {
        "rates": {"s_young": 0.6, "s_adult": 0.7, "f": {"mean": 0.49, "sd": 0.1}},
        "environment": {"year": {"rates": ["f"], "autocorrelation": 0}},
        "observation": {"counted": ["age2"]},
    }
    return bd.StructuredModel(cycle, **(defaults | sections))


def _false_detections() -> pd.DataFrame:
    stages = two_stages(initial={"counts": [1000, 2000]}, observation=ERROR | {"counted": ["age2"]})
    trials = {
        "autoregressive, 1 lag": (autoregression(), walk(), 30, 100, "mu_D", _FULL),
        "autoregressive, 3 lags": (autoregression(3), walk(), 60, 40, "mu_D", QUICK),
        "structured": (
            two_stages(density={"rates": ["f"], "classes": ["age2"]}),
            stages,
            30,
            30,
            "D_at_reference",
            QUICK,
        ),
    }
    rows = []
    for name, (model, truth, years, count, quantity, options) in trials.items():
        table = bd.fit_many(model, series(truth, years, count), out=WORK / "null" / name, **options)
        found = table[table["parameter"] == quantity]
        claims = int((found["lower"] > 0).sum())
        rows.append(
            {
                "model": name,
                "years": years,
                "series": count,
                "quantity": f"`{quantity}`",
                "claims": claims,
                "met": claims <= MOST_FALSE * count and len(found) == count,
            }
        )
    return pd.DataFrame(rows)


def run() -> Section:
    table = _false_detections()
    text = (
        "How many 95% intervals lie above zero on density-independent series with observation error (sd 0.1). Priors "
        "on density dependence are the defaults; fits have two chains, of only 500 draws after the first row."
    )
    return Section("Detection", f"{text}\n\n{markdown(table.drop(columns='met'))}", bool(table["met"].all()))
