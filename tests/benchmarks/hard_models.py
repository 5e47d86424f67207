"""Kinds of published model that are hard to fit, each with simulated data."""

from collections.abc import Callable

import numpy as np
import pandas as pd

import bayesdemog as bd
from tests.benchmarks.models import ages
from tests.benchmarks.sites import YEARS, colonies
from tests.verification.page import CASES

type Study = tuple[bd.StructuredModel | bd.ReproductiveValueModel, dict[str, pd.DataFrame]]


def _given(name: str) -> Study:
    return bd.load_model(CASES / name / "model.toml"), {}


def structured_sites(sites: int, seed: int) -> Study:
    return colonies(), {"census": colonies(0.15).simulate(YEARS, seed=seed, sites=sites, marked=0)["census"]}


def regulated_herds(seed: int) -> Study:
    """Eight herds with pooled rates, counted in all and classified in samples."""

    def model(between: dict, strength: object, sd: object, error: object, **more: object) -> bd.StructuredModel:
        return bd.StructuredModel(
            bd.LifeCycle.leslie(["s_calf", "s_adult", "s_adult"], [0, 0, "f"], names=["calf", "yearling", "adult"]),
            rates={
                "s_calf": {"mean": 0.7, "sd": 0.12},
                "s_adult": {"mean": 0.87, "sd": 0.06},
                "f": {"mean": 0.24, "sd": 0.1},
            },
            environment={"winter": {"rates": ["f", "s_calf"], "sd": sd, "autocorrelation": 0}},
            density={"rates": ["f"], "form": "ricker"} | ({"strength": strength, "reference": 350} if strength else {}),
            observation={"counted": ["calf", "yearling", "adult"], "sd": error},
            surveys={"classified": {"counted": ["calf"], "among": ["calf", "yearling", "adult"]}},
            sites={"by": "herd", "pooled": between},
            **more,
        )

    truth = model({"f": 0.2, "s_adult": 0.2}, 0.5, 0.3, 0.15, initial={"median": [60, 40, 250], "log_sd": 0.3})
    tables = truth.simulate(25, seed=seed, sites=8)
    return model({"f": {}, "s_adult": {}}, None, {}, {}), {name: tables[name] for name in ("census", "classified")}


def index_and_bag(seed: int) -> Study:
    """A regulated quarry species, with an index of unknown scale and a bag that is estimated with error."""

    def model(known: bool) -> bd.StructuredModel:
        def either(truth: float, prior: dict) -> object:
            return truth if known else prior

        hunted = {"hunt": "spared"}
        return bd.StructuredModel(
            bd.LifeCycle(
                {
                    "young": {"survival": hunted | {"winter": "s_young"}, "to": "adult"},
                    "adult": {"survival": hunted | {"winter": "s_adult"}, "to": "adult", "fecundity": "f"},
                },
                census="post-breeding",
                seasons=["hunt", "winter"],
            ),
            rates={
                "spared": either(0.85, {"dist": "Uniform", "lower": 0.5, "upper": 1}),
                "s_young": either(0.55, {"mean": 0.55, "sd": 0.12}),
                "s_adult": either(0.8, {"mean": 0.8, "sd": 0.08}),
                "f": either(1.05, {"mean": 1, "sd": 0.4}),
            },
            environment={
                "spring": {"rates": ["f"], "sd": either(0.2, {}), "autocorrelation": 0},
                "effort": {"rates": ["spared"], "sd": either(0.3, {}), "autocorrelation": 0},
            },
            density={"rates": ["f"], "form": "ricker"} | ({"strength": 0.6, "reference": 50000} if known else {}),
            surveys={
                "index": {"counted": ["adult"], "scale": either(0.002, {}), "sd": either(0.1, {})},
                "bag": {"died_in": "hunt", "counted": ["young", "adult"], "sd": either(0.15, {})},
            },
            **({"initial": {"median": [10000, 12000], "log_sd": 0.1}} if known else {}),
        )  # fmt: skip

    tables = model(known=True).simulate(35, seed=seed, marked=0)
    return model(known=False), {name: tables[name] for name in ("index", "bag")}


def scheme(routes: int, seed: int) -> Study:
    """Each route has two observers of its own in turn, and then one from anywhere. 15% of the counts are missing."""
    rng = np.random.default_rng(seed)
    skill, common, rows = rng.normal(0, 0.25, 2 * routes), rng.normal(0, 0.05, YEARS), []
    for route in range(routes):
        growth = rng.normal(-0.01, 0.015) + common + rng.normal(0, 0.07, YEARS)
        turn = np.searchsorted(np.sort(rng.integers(4, YEARS - 3, 2)), np.arange(YEARS))
        who, wind = np.array([2 * route, 2 * route + 1, rng.integers(2 * routes)])[turn], rng.normal(size=YEARS)
        seen = np.exp(rng.normal(4, 0.7) + growth.cumsum() + skill[who] - 0.1 * wind + rng.normal(0, 0.2, YEARS))
        counts = {"year": 1990 + np.arange(YEARS), "count": np.maximum(np.rint(seen), 1), "wind": wind}
        table = pd.DataFrame(counts | {"route": f"r{route}", "observer": [f"o{k}" for k in who]})
        rows.append(table[rng.random(YEARS) < 0.85])
    model = bd.ReproductiveValueModel(
        observation={"covariates": ["wind"], "pooled": ["observer"]}, sites={"by": "route", "pooled": ["s"]}
    )
    return model, {"census": pd.concat(rows)}


def tiny_counts(seed: int) -> Study:
    model = ages(100, 1e5)
    return model, {"census": model.simulate(100, seed=seed)["census"]}


STUDIES: dict[str, Callable[[int], Study]] = {
    "a few animals at each of 21 sites": lambda _: _given("small_counts_many_sites"),
    "a herd with free detections": lambda _: _given("herd_with_poisson_counts"),
    "30 structured sites": lambda seed: structured_sites(30, seed),
    "8 regulated herds": regulated_herds,
    "100 structured sites": lambda seed: structured_sites(100, seed),
    "an index and a bag": index_and_bag,
    "100 classes with tiny counts": tiny_counts,
}
