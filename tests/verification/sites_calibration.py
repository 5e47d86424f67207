"""Simulation-based calibration of a scheme of several sites: of its total, and of the synchrony."""

import numpy as np
import pandas as pd
from scipy import stats

import bayesdemog as bd
from tests.verification.calibration import FALSE_ALARM, MOST_FAILED
from tests.verification.page import Section, markdown
from tests.verification.parallel import rows_of

SCHEMES, SITES, YEARS, MISSING, UNCOUNTED = 100, 5, 15, 0.15, 3
TOTAL = f"N[{YEARS}]"
QUANTITIES = (TOTAL, "synchrony[noise]", "noise_sd", "s", "site_sd[s]")
MODEL = bd.ReproductiveValueModel(
    dynamics={"s": {"mean": 0, "sd": 0.04}, "sd": {"mean": 0.15, "sd": 0.04}},
    observation={"sd": {"mean": 0.08, "sd": 0.03}},
    sites={"by": "site", "pooled": {"s": {"dist": "HalfNormal", "sigma": 0.04}}},
)


def ranks(scheme: int) -> dict:
    """The share of the draws below the truth."""
    tables = MODEL.simulate(YEARS, seed=scheme, first_year=1, sites=SITES, draw_parameters=True)
    census, truth = tables["census"], dict(tables["parameters"].to_numpy())
    truth[TOTAL] = tables["truth"].query("year == @YEARS")["animals"].sum()
    lost = np.random.default_rng([scheme, 1]).random(len(census)) < MISSING
    stopped = census["site"].isin(["site1", "site2"]) & (census["year"] > YEARS - UNCOUNTED)
    census = census.assign(count=census["count"].mask(lost & (census["year"] < YEARS) | stopped))
    fit = MODEL.fit(census, seed=scheme, cores=1, progress=False)
    draws = fit._posterior.rows
    return {name: np.mean(draws[name] < truth[name]) for name in QUANTITIES} | {"ok": fit.diagnostics.ok}


def _row(name: str, found: pd.Series, level: float) -> dict:
    tenths = np.histogram(found, 10, (0, 1))[0]
    inside = {nominal: int(found.between(0.5 - nominal / 2, 0.5 + nominal / 2).sum()) for nominal in (0.5, 0.95)}
    chances = [stats.chisquare(tenths).pvalue, *(stats.binomtest(k, len(found), p).pvalue for p, k in inside.items())]
    return {
        "quantity": "last total N" if name == TOTAL else f"`{name}`",
        **{f"{nominal:.0%}": f"{k / len(found):.2f}" for nominal, k in inside.items()},
        "ranks by tenths": " ".join(map(str, tenths)),
        "met": min(chances) >= level,
    }


def run() -> Section:
    results, tests = rows_of(ranks, range(SCHEMES)), 3 * len(QUANTITIES)
    table = pd.DataFrame([_row(name, results[name], FALSE_ALARM / tests) for name in QUANTITIES])
    astray, failed = ", ".join(table.loc[~table["met"], "quantity"]), int((~results["ok"]).sum())
    text = (
        f"{SCHEMES} schemes of {SITES} sites and {YEARS} years are drawn from the priors of a random walk with pooled "
        f"`s` and a uniform synchrony, and fitted on default settings. {MISSING:.0%} of the counts are missing, and "
        f"two sites lack the last {UNCOUNTED} years, so the total rests on the synchrony. The first year is not drawn "
        "from its prior, which comes from the counts; that prior is about ten times as wide as a count's error or "
        f"more, and so acts as a flat one. Of {tests} tests of coverage and ranks, with a {FALSE_ALARM:.0%} chance of "
        "any false alarm, "
        f"{f'these show a fault: {astray}' if astray else 'none shows a fault'}. "
        f"{failed or 'No'} fits failed their diagnostics."
    )
    passed = not astray and failed < MOST_FAILED * SCHEMES
    return Section("Calibration of several sites", f"{text}\n\n{markdown(table.drop(columns='met'))}", passed)
