"""How often density dependence and red noise are found, when they are there and when they are not."""

import pandas as pd

import bayesdemog as bd
from verification.page import WORK, Section, markdown

ERROR = {"error": "lognormal", "sd": 0.1}
MOST_FALSE, LEAST_POWER, SERIES = 0.1, 0.8, 20
_FULL = {"by": "series", "chains": 2}
_QUICK = _FULL | {"draws": 500, "tune": 200, "engine": "marginal"}


def _series(model, years: int, count: int) -> pd.DataFrame:
    return pd.concat(model.simulate(years, seed=i, marked=0)["census"].assign(series=i) for i in range(count))


def _autoregression(maturity: int = 1, **sections) -> bd.AutoregressiveModel:
    return bd.AutoregressiveModel({"age_at_maturity": maturity, "adult_survival": 0.7}, **sections)


def _walk(**dynamics) -> bd.ReproductiveValueModel:
    return bd.ReproductiveValueModel(dynamics={"s": 0, "sd": 0.1} | dynamics, observation=ERROR)


def _two_stages(**sections) -> bd.StructuredModel:
    cycle = bd.LifeCycle.leslie(["s_young", "s_adult"], [0, "f"])
    defaults = {
        "rates": {"s_young": 0.6, "s_adult": 0.7, "f": {"mean": 0.49, "sd": 0.1}},
        "environment": {"year": {"rates": ["f"], "autocorrelation": 0}},
        "observation": {"counted": ["age2"]},
    }
    return bd.StructuredModel(cycle, **(defaults | sections))


def _false_detections() -> pd.DataFrame:
    stages = _two_stages(initial={"counts": [1000, 2000]}, observation=ERROR | {"counted": ["age2"]})
    trials = {
        "autoregressive, 1 lag": (_autoregression(), _walk(), 30, 100, "mu_D", _FULL),
        "autoregressive, 3 lags": (_autoregression(3), _walk(), 60, 40, "mu_D", _QUICK),
        "structured": (
            _two_stages(density={"rates": ["f"], "classes": ["age2"]}),
            stages,
            30,
            30,
            "D_at_reference",
            _QUICK,
        ),
    }
    rows = []
    for name, (model, truth, years, count, quantity, options) in trials.items():
        table = bd.fit_many(model, _series(truth, years, count), out=WORK / "null" / name, **options)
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


def _comparisons() -> pd.DataFrame:
    regulation = {"richer": _autoregression(), "null": _autoregression(dynamics={"mu_D": 0})}
    colour = {
        "richer": bd.ReproductiveValueModel(dynamics={"autocorrelation": {}}),
        "null": bd.ReproductiveValueModel(),
    }
    known_error = {
        "richer": _autoregression(observation=ERROR),
        "null": _autoregression(dynamics={"mu_D": 0}, observation=ERROR),
    }
    regulated = _autoregression(dynamics={"mu_D": 0.8, "growth": 0, "sd": 0.3}, observation=ERROR)
    red = bd.ReproductiveValueModel(
        dynamics={"s": 0.03, "sd": 0.2, "autocorrelation": 0.8}, observation=ERROR | {"sd": 0.03}
    )
    trials = [
        ("regulation, error estimated", "mu_D 0.8, noise sd 0.3, error sd 0.1", regulation, regulated, None),
        ("regulation, error estimated", "random walk, noise sd 0.1, error sd 0.1", regulation, _walk(), False),
        ("red noise", "autocorrelation 0.8, noise sd 0.2, error sd 0.03", colour, red, True),
        ("red noise", "random walk, noise sd 0.1, error sd 0.1", colour, _walk(), False),
        ("regulation, error known", "mu_D 0.8, noise sd 0.3, error sd 0.1", known_error, regulated, True),
        ("regulation, error known", "random walk, noise sd 0.1, error sd 0.1", known_error, _walk(), False),
    ]
    rows = []
    for i, (question, description, models, truth, present) in enumerate(trials):
        out = WORK / "comparison" / str(i)
        folders = (
            bd.fit_many(models, _series(truth, 60, SERIES), out=out, **_QUICK)
            .groupby(["population", "model"])["folder"]
            .first()
        )
        tables = [
            bd.compare({name: bd.load_fit(out / folders[str(k), name]) for name in models}) for k in range(SERIES)
        ]
        claims = sum(table.attrs["verdict"].startswith('The data favour "richer"') for table in tables)
        rows.append(
            {
                "question": question,
                "truth": description,
                "ranked first": sum(table.index[0] == "richer" for table in tables),
                "claimed": claims,
                "met": present is None
                or (claims >= LEAST_POWER * SERIES if present else claims <= MOST_FALSE * SERIES),
            }
        )
    return pd.DataFrame(rows)


def run() -> Section:
    intervals, comparisons = _false_detections(), _comparisons()
    parts = [
        f"On density-independent series with observation error (sd 0.1), at most {MOST_FALSE:.0%} of 95% "
        "intervals may lie above "
        "zero. Priors on density dependence are the defaults; fits have two chains, of only 500 draws after the "
        "first row.",
        markdown(intervals.drop(columns="met")),
        f"`compare` on {SERIES} series of 60 years, between a model with the feature and one without. Its verdict "
        "must claim the "
        f"feature in at least {LEAST_POWER:.0%} of series that have it, and at most {MOST_FALSE:.0%} of those "
        "that do not.",
        markdown(comparisons.drop(columns="met")),
        "The first row would miss that criterion, and is exempt from it: a strongly regulated series looks like a "
        "constant population counted with error, so no score can separate them unless the counting error is known.",
    ]
    return Section("Detection", "\n\n".join(parts), bool(intervals["met"].all() and comparisons["met"].all()))
