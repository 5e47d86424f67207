"""The studies that calibration simulates. Priors are tight enough to keep most populations near their size."""

from dataclasses import dataclass

import pandas as pd

import bayesdemog as bd


@dataclass(frozen=True)
class Design:
    description: str
    model: bd.StructuredModel | bd.AutoregressiveModel | bd.ReproductiveValueModel
    size: float
    quantities: tuple[str, ...]
    years: int = 20
    missing: float = 0.0
    replicates: int = 200
    marked: int = 0


def _about(mean: float, sd: float) -> dict[str, float]:
    return {"mean": mean, "sd": sd}


_AGES = bd.LifeCycle.leslie(["s_young", "s_adult", "s_adult"], [0, "f", "f"])
_RATES = {"s_young": _about(0.65, 0.04), "s_adult": _about(0.85, 0.015), "f": _about(0.23, 0.025)}
_NOISE = {"sd": {"lower": 0.1, "upper": 0.4}, "autocorrelation": _about(0.2, 0.3)}
_ENVIRONMENT = {"year": {"rates": ["s_young", "s_adult", "f"], **_NOISE}}
_ERROR = {"lower": 0.05, "upper": 0.25}
_GROWTH = ("s", "sigma2_e", "sigma2_d", "tau", "autocorrelation[year]")
_STRUCTURED = ("rate[s_young]", "rate[s_adult]", "rate[f]", *_GROWTH)


def _ages(size: float, observation: dict, **more: dict) -> bd.StructuredModel:
    initial = {"median": [0.19 * size, 0.12 * size, 0.69 * size], "log_sd": 0.2}
    return bd.StructuredModel(
        _AGES, rates=_RATES, environment=_ENVIRONMENT, observation=observation, initial=initial, **more
    )


_COUNTS = {"error": "negative-binomial", "sd": _ERROR}
_ESTIMATES = {"error": "lognormal", "sd": _ERROR}

DESIGNS = {
    "small": Design(
        "about 30 animals, three ages, negative binomial counts", _ages(30, _COUNTS), 30, _STRUCTURED, years=15
    ),
    "gappy": Design("about 300, a third of the counts missing", _ages(300, _COUNTS), 300, _STRUCTURED, missing=1 / 3),
    "totals": Design(
        "about 5,000, only totals counted",
        _ages(5000, _ESTIMATES | {"counted": list(_AGES.classes)}),
        5000,
        _STRUCTURED,
    ),
    "stages": Design(
        "about 400, post-breeding stages with stasis, lognormal counts",
        bd.StructuredModel(
            bd.LifeCycle.stages(["s_young", "s_adult", "s_adult"], [1, "g"], [0, 0, "f"], census="post-breeding"),
            rates=_RATES | {"f": _about(0.39, 0.04), "g": _about(0.25, 0.04)},
            environment=_ENVIRONMENT,
            observation=_ESTIMATES,
            initial={"median": [75, 135, 190], "log_sd": 0.2},
        ),
        400,
        (*_STRUCTURED, "rate[g]"),
    ),
    "regulated": Design(
        "about 1,000, Gompertz density dependence in fecundity, totals",
        _ages(
            1000,
            _ESTIMATES | {"counted": list(_AGES.classes)},
            density={"rates": ["f"], "reference": 1000, "strength": _about(0.8, 0.2)},
        ),
        1000,
        ("rate[f]", "density_strength", "D", "K", "sigma2_e"),
        replicates=100,
    ),
    "autoregressive": Design(
        "two lags, lognormal counts, a tenth missing",
        bd.AutoregressiveModel(
            {"age_at_maturity": 2, "adult_survival": _about(0.7, 0.05)},
            dynamics={
                "mu_D": _about(0.2, 0.07),
                "growth": _about(0, 0.04),
                "reference": 1000,
                "lags": _about(0, 0.2),
                "sd": _NOISE["sd"],
            },
            observation=_ESTIMATES,
        ),
        1000,
        ("mu_D", "D", "sigma2_e", "observation_sd"),
        years=30,
        missing=0.1,
        replicates=100,
    ),
    "random_walk": Design(
        "ln V with AR(1) and demographic noise, lognormal counts",
        bd.ReproductiveValueModel(
            dynamics={
                "s": _about(0, 0.02),
                "sd": {"lower": 0.05, "upper": 0.2},
                "autocorrelation": _about(0.2, 0.3),
                "sigma2_d": _about(0.5, 0.15),
            },
            observation=_ESTIMATES,
        ),
        1000,
        ("s", "sigma2_e", "sigma2_d", "autocorrelation[noise]"),
        years=30,
        replicates=100,
    ),
}


_PROBABLE = _about(0.6, 0.1)


def _open(size: float, immigration: dict, arriving: dict) -> bd.StructuredModel:
    breeder = {"survival": "s_adult", "to": "adult", "fecundity": [0.5, "f", "s_young"]}
    return bd.StructuredModel(
        {"classes": {"recruit": breeder, "adult": breeder}},
        rates={
            "s_young": _about(0.2, 0.02),
            "s_adult": _about(0.55, 0.03),
            "f": _about(3, 0.2),
            "p": _PROBABLE,
            "omega": arriving,
        },
        immigration={"recruit": immigration},
        environment={
            "year": {"rates": ["s_young", "s_adult"], "shared": False, "sd": _NOISE["sd"], "autocorrelation": 0}
        },
        observation={"error": "poisson", "counted": ["recruit", "adult"]},
        initial={"median": [0.45 * size, 0.55 * size], "log_sd": 0.2},
        recaptures={
            "rings": {
                "marked_as": {"chick": "offspring", "adult": "adult"},
                "offspring_survival": "s_young",
                "detection": "p",
            }
        },
        samples={"broods": {"rate": "f", "error": "poisson"}},
    )


_OPEN = (
    "rate[s_young]",
    "rate[s_adult]",
    "rate[omega]",
    "rate[p]",
    "environment_sd[s_young]",
    "lambda_local",
    "sigma2_d",
)
_CULL = pd.DataFrame({"year": range(1, 15), "class": "age3", "count": [0, 20, 50, 80, 30, 0, 60] * 2})
INTEGRATED_DESIGNS = {
    "small_open": Design(
        "about 20 animals, a number of immigrants, recaptures, broods",
        _open(20, {"number": "omega"}, _about(3, 0.7)),
        20, _OPEN, years=12, replicates=60, marked=15,
    ),
    "large_open": Design(
        "about 400, per-capita immigration, recaptures, broods",
        _open(400, {"per_capita": "omega"}, _about(0.14, 0.03)),
        400, _OPEN, years=12, replicates=60, marked=40,
    ),
    "index_and_cull": Design(
        "about 3,000, a yearly index, a cull, two counts in three missing",
        _ages(
            3000, _ESTIMATES | {"counted": list(_AGES.classes)},
            surveys={"index": {"counted": ["age3"], "scale": _about(0.01, 0.01), "sd": _ERROR}},
            data={"removals": _CULL},
        ),
        3000, ("lambda", "sigma2_e", "survey_scale[index]", "survey_sd[index]"),
        years=15, missing=2 / 3, replicates=80,
    ),
}  # fmt: skip
_HUNTED = bd.StructuredModel(
    bd.LifeCycle(
        {
            "young": {"survival": {"hunt": "spared_young", "winter": "s_young"}, "to": "adult"},
            "adult": {"survival": {"hunt": "spared", "winter": "s_adult"}, "to": "adult", "fecundity": "f"},
        },
        census="post-breeding",
        seasons=["hunt", "winter"],
    ),
    rates={
        "q": _about(0.12, 0.025), "naivety": _about(1.7, 0.35), "reported": _about(0.6, 0.15),
        "s_young": _about(0.54, 0.05), "s_adult": _about(0.75, 0.03), "f": _about(0.9, 0.08),
        "spared": {"formula": "exp(-q * effort)"}, "spared_young": {"formula": "spared ^ naivety"},
    },
    environment={"summer": {"rates": ["f"], "sd": _NOISE["sd"], "autocorrelation": 0}},
    observation={"error": "negative-binomial", "sd": _ERROR, "counted": ["young", "adult"]},
    surveys={
        "bag": {"died_in": "hunt", "error": "binomial", "detection": "reported"},
        "lek": {"after": "winter", "error": "poisson"},
    },
    samples={"hunters": {"rate": "reported", "error": "binomial"}},
    initial={"median": [170, 200], "log_sd": 0.3},
    data={"covariates": pd.DataFrame({"year": range(1, 15), "effort": [1.8, 1.2, 0.4, 2, 1.5, 0.7, 1.9] * 2})},
)  # fmt: skip
_BAGGED = ("q", "naivety", "reported", "s_young", "s_adult", "f")
HUNTED_DESIGNS = {
    "hunted": Design(
        "about 370, a bag by age, effort, a count after the winter, two censuses in five missing",
        _HUNTED, 370, (*(f"rate[{name}]" for name in _BAGGED), "environment_sd[summer]", "observation_sd", "lambda"),
        years=15, missing=0.4, replicates=100, marked=10,
    ),
}  # fmt: skip
ALL_DESIGNS = DESIGNS | INTEGRATED_DESIGNS | HUNTED_DESIGNS
