"""The report's first sentences beside what is true of simulated populations."""

import re

import numpy as np
import pandas as pd

import bayesdemog as bd
from bayesdemog.output.overview import trend
from tests.verification.exact_autoregression import series
from tests.verification.page import Section, markdown
from tests.verification.parallel import rows_of

YEARS, AHEAD, FALL, SURE = 30, 10, 0.2, 95
SAMPLER = {"draws": 400, "tune": 150, "chains": 2, "cores": 1, "progress": False}
# One in twenty and 95%, with room for chance among so few series; and standard errors.
MOST_FALSE, LEAST_COVERAGE, LARGEST_MISS = 0.1, 0.75, 3
WALKS = {0: 60, 0.2: 40, 0.8: 40}  # series for each true mu_D
POPULATIONS = 20
CULL = pd.DataFrame({"year": 2000 + np.arange(YEARS - 1), "class": "adult", "count": 12})
DENSITY = {"rates": ["f"], "reference": 600}
# The true f, at which s is just above 0 if nothing regulates, and what else sets the population apart.
DESIGNS: dict[str, tuple[float, dict]] = {
    "closed": (0.395, {}),
    "post-breeding, an index": (0.395, {}),
    "culled, regulated": (0.5, {"density": DENSITY, "data": {"removals": CULL}}),
    "open, per capita": (0.24, {"immigration": {"adult": {"per_capita": "omega"}}}),
    "open, a set number, regulated": (0.23, {"immigration": {"adult": {"number": "omega"}}, "density": DENSITY}),
}


def _is_sure_of_a_decline(fit: bd.Fit) -> bool:
    stated = re.search(r"decline with probability \D*(\d+)%", trend(fit))
    return bool(stated and int(stated[1]) >= SURE)


def _walk(task: tuple[float, int]) -> dict:
    mu_d, number = task
    rng = np.random.default_rng([128, int(10 * mu_d), number])
    census = pd.DataFrame(
        {"year": 2000 + np.arange(YEARS), "count": np.exp(series(mu_d, 0.1, 0.1, YEARS, rng)).round()}
    )
    fit = bd.ReproductiveValueModel().fit(census, seed=int(rng.integers(2**31)), **SAMPLER)
    return {"true `mu_D`": mu_d, "sure": _is_sure_of_a_decline(fit)}


def _model(design: str, is_known: bool) -> bd.StructuredModel:
    """The truth, or what is fitted to it: rates known to about a fifth, and default priors on the rest."""
    (f, sections), is_post = DESIGNS[design], design.startswith("post")
    classes: dict = {"newborn": {"survival": "s_young", "to": "young"}} if is_post else {}
    classes["young"] = {"survival": "s_young", "to": "adult"}
    classes["adult"] = {"survival": "s_adult", "to": "adult", "fecundity": "f"}
    rates: dict = {"f": f / 0.6 if is_post else f}
    if "immigration" in sections:
        rates["omega"] = 0.08 if "per capita" in design else 50
    environment: dict = {"rates": ["f"], "autocorrelation": 0}
    if is_known:
        environment["sd"] = 0.4
        sections = sections | {"initial": {"counts": [200] * (len(classes) - 1) + [400]}}
        sections |= {"density": DENSITY | {"strength": 1}} if "density" in sections else {}
    else:
        rates = {name: {"mean": x, "sd": x / 5} for name, x in rates.items()}
    return bd.StructuredModel(
        {"census": "post-breeding" if is_post else "pre-breeding", "classes": classes},
        rates={"s_young": 0.6, "s_adult": 0.75} | rates,
        environment={"year": environment},
        observation={"counted": list(classes)} | ({"sd": 0.1} if is_known else {}),
        **sections,
    )


def _population(task: tuple[str, int]) -> dict:
    design, number = task
    seed = int(np.random.default_rng([129, list(DESIGNS).index(design), number]).integers(2**31))
    truth = _model(design, True)
    tables, quantity = truth.simulate(YEARS + AHEAD, seed=seed, marked=0), "K" if "regulated" in design else "s"
    size = tables["truth"].groupby("year")["animals"].sum().to_numpy()
    census = tables["census"].query(f"year < {2000 + YEARS}")
    if is_index := "index" in design:
        census = {"path": census.assign(count=census["count"] / 70), "index": True}
    fit = _model(design, False).fit(census, seed=seed, **SAMPLER)
    fitted, unit = fit._posterior.draws["N"], size[0] if is_index else 1
    lower, upper = np.quantile(fitted[:, -1] / (fitted[:, 0] if is_index else 1), [0.025, 0.975])
    row = fit.summary().loc[quantity]
    return {
        "design": design,
        "sure": _is_sure_of_a_decline(fit),
        "size": lower <= size[YEARS - 1] / unit <= upper,
        "quantity": row["lower"] <= truth.analyse()[quantity] <= row["upper"],
        "risk": fit.extinction(horizon=AHEAD, decline=FALL, replicates=2000, cores=1).probability(),
        "fell": size[YEARS:].min() <= (1 - FALL) * size[YEARS - 1],
    }


def _tally(own: pd.DataFrame) -> dict:
    miss = abs(own["fell"].sum() - own["risk"].sum()) / np.sqrt((own["risk"] * (1 - own["risk"])).sum())
    return {
        "series": len(own),
        "sure of a decline": own["sure"].sum(),
        "size held": own["size"].sum(),
        "s or K held": own["quantity"].sum(),
        "falls forecast": round(own["risk"].sum(), 1),
        "falls": own["fell"].sum(),
        "met": own["sure"].mean() <= MOST_FALSE
        and min(own["size"].mean(), own["quantity"].mean()) >= LEAST_COVERAGE
        and miss <= LARGEST_MISS,
    }


def run() -> Section:
    fits = rows_of(_population, [(design, i) for design in DESIGNS for i in range(POPULATIONS)])
    groups = [*fits.groupby("design", sort=False), ("all", fits)]
    table = pd.DataFrame([{"population": design} | _tally(own) for design, own in groups])
    claims = rows_of(_walk, [(mu_d, i) for mu_d, size in WALKS.items() for i in range(size)])
    walks = claims.groupby("true `mu_D`")["sure"].agg(**{"series": "size", "sure of a decline": "sum"})
    text = (
        f"Simulated populations of about 600 with no trend, counted for {YEARS} years with an error of sd 0.1 and "
        "fitted in two chains of 400 draws, whatever their diagnostics. The columns count reports that give a decline "
        f"a probability of {SURE}% or more; 95% intervals that hold the last year's size, and s (K, if regulated); and "
        f"falls by {FALL:.0%} within the next {AHEAD} years, as the sum of the stated risks and as they happened. The "
        "trend of a regulated or managed population, or one with a set number of immigrants, has no probability.\n\n"
        f"{markdown(table.drop(columns='met'))}\n\n"
        "The same for a random walk fitted to AR(1) series with no trend and noise of sd 0.1, which is the wrong model "
        f"unless `mu_D` is 0.\n\n{markdown(walks.reset_index())}"
    )
    met = table["met"].all() and (walks["sure of a decline"] <= MOST_FALSE * walks["series"]).all()
    return Section("Headlines", text, bool(met))
