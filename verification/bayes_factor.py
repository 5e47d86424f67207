"""How often `fit.regulation()` claims regulation that is not there, and finds that which is."""

import time
from contextlib import suppress

import numpy as np
import pandas as pd

import bayesdemog as bd
from bayesdemog.results.regulation import STRONG, SUGGESTIVE, rough_regulation
from verification import exact_autoregression as exact
from verification.detection import ERROR, autoregression, two_stages
from verification.page import Section, markdown
from verification.parallel import rows_of

YEARS, MOST_FALSE, LARGEST_GAP, LARGEST_ROUGH_GAP = 25, 0.05, 0.25, 0.15
SAMPLER = {"cores": 1, "progress": False}
# The model, the true strength (mu_D, or that in fecundity), and the number of series.
FITTED = (("autoregressive", 0, 30), ("autoregressive", 0.8, 10), ("structured", 0, 50), ("structured", 2, 15))
# mu_D, the sd between populations of their drift, noise sd, counting error, whether that is estimated, and series.
EXACT = (
    (0, 0, 0.2, 0, False, 2000),
    (0, 0, 0.2, 0.1, False, 2000),
    (0, 0, 0.2, 0.1, True, 3000),
    (0, 0, 0.1, 0.1, True, 1000),
    (0, 0, 0.1, 0.2, True, 1000),
    (0, 0.05, 0.2, 0.1, True, 1000),
    (0, 0.05, 0.1, 0.1, True, 1000),
    (0, 0.3, 0.2, 0.1, True, 1000),
    *((mu_d, 0, 0.2, 0.1, True, 400) for mu_d in (0.3, 0.5, 0.8)),
)


def _two_stages(strength: float, seed: int) -> tuple[bd.StructuredModel, pd.DataFrame]:
    density = {"rates": ["f"], "classes": ["age2"]}
    truth = two_stages(
        rates={"s_young": 0.6, "s_adult": 0.7, "f": 0.44},
        environment={"year": {"rates": ["f"], "sd": 0.6, "autocorrelation": 0}},
        density=density | {"strength": strength, "reference": 2000},
        initial={"counts": [1000, 2000]},
        observation=ERROR | {"counted": ["age2"]},
    )
    return two_stages(density=density), truth.simulate(YEARS, seed=seed, marked=0)["census"]


def _fitted(task: tuple[str, float, int]) -> dict:
    kind, strength, number = task
    rng, gap = np.random.default_rng([126, int(10 * strength), number]), np.nan
    seed = int(rng.integers(2**31))
    if kind == "structured":
        model, census = _two_stages(strength, seed)
    else:
        log_counts = exact.series(strength, 0.2, 0.1, YEARS, rng)
        model, census = autoregression(), pd.DataFrame({"year": 2000 + np.arange(YEARS), "count": np.exp(log_counts)})
    fit = model.fit(census, seed=seed, **SAMPLER)
    start = time.process_time()
    found, rough = fit.regulation(cores=1), np.nan
    seconds = time.process_time() - start
    with suppress(bd.InputError):
        rough = rough_regulation(fit._posterior)["probability"]
    if kind == "autoregressive":
        prior = exact.default_quantile(YEARS, exact.HIGHEST)
        gap = abs(np.log(found["bayes_factor"]) - exact.log_bayes_factor(log_counts, None, prior, 40))
    return found | {"model": kind, "strength": strength, "gap": gap, "rough": rough, "seconds": seconds}


def _exact(design: tuple[float, float, float, float, bool, int]) -> dict:
    mu_d, drift, noise, error, estimated, size = design
    rng = np.random.default_rng([127, EXACT.index(design)])
    counts = [exact.series(mu_d, noise, error, YEARS, rng, rng.normal(0, drift)) for _ in range(size)]
    probability, below = np.transpose([exact.summary(x, None if estimated else error) for x in counts])
    return {
        "true `mu_D`": mu_d,
        "sd of drifts": drift,
        "noise sd": noise,
        "counting error": f"{error}, {'estimated' if estimated else 'known'}",
        "series": size,
        f"over {SUGGESTIVE}": f"{np.mean(probability > SUGGESTIVE):.1%}",
        f"over {STRONG}": f"{np.mean(probability > STRONG):.1%}",
        "interval above 0": f"{np.mean(below < 0.025):.1%}",
        "met": mu_d > 0 or np.mean(probability > SUGGESTIVE) <= MOST_FALSE,
    }


def run() -> Section:
    fits = rows_of(_fitted, [(kind, strength, i) for kind, strength, size in FITTED for i in range(size)])
    rows = [
        {
            "model": kind,
            "true strength": strength,
            "series": len(own),
            "failed": int((~own["ok"]).sum()),
            **{f"over {level}": int((own["probability"] > level).sum()) for level in (SUGGESTIVE, STRONG)},
            "median CPU s": round(own["seconds"].median(), 1),
            "met": strength > 0 or np.mean(own["probability"] > SUGGESTIVE) <= MOST_FALSE,
        }
        for (kind, strength), own in fits.groupby(["model", "strength"], sort=False)
    ]
    tables, rough = (pd.DataFrame(rows), rows_of(_exact, EXACT)), (fits["rough"] - fits["probability"]).abs()
    text = (
        f"The probability of `fit.regulation()` on simulated series of {YEARS} years, with default priors on "
        "regulation and noise, and a counting error of sd 0.1 that is estimated. The autoregression has noise sd 0.2. "
        "The structured population has two classes, about 2,000 counted adults, and noise of sd 0.6 and Gompertz "
        "density dependence in fecundity. *Failed* tests count too.\n\n"
        f"{markdown(tables[0].drop(columns='met'))}\n\n"
        f"The report's rough probability, given for {rough.count()} of these, is within {rough.max():.2f} of the "
        f"test's (median {rough.median():.2f}). In the autoregression, ln Bayes factor is within "
        f"{fits['gap'].max():.2f} of that from quadrature (median {fits['gap'].median():.2f}). Quadrature allows many "
        "more series. Each draws its yearly drift from a normal around zero, and the last column is about the 95% "
        f"interval of `mu_D`.\n\n{markdown(tables[1].drop(columns='met'))}"
    )
    agrees = fits["gap"].max() <= LARGEST_GAP and rough.max() <= LARGEST_ROUGH_GAP
    return Section("The test of regulation", text, bool(agrees and all(table["met"].all() for table in tables)))
