"""How often `fit.regulation()` claims regulation that is not there, and finds that which is."""

import numpy as np
import pandas as pd
from scipy.special import logit

import bayesdemog as bd
from bayesdemog.results.regulation import STRONG, SUGGESTIVE
from verification import exact_autoregression as exact
from verification.detection import ERROR, autoregression, two_stages
from verification.page import Section, markdown
from verification.parallel import rows_of

YEARS, MOST_FALSE, LARGEST_GAP = 25, 0.05, 0.25
SAMPLER = {"draws": 600, "tune": 200, "cores": 1, "progress": False}
# The model, the true strength (mu_D, or that in fecundity), and the number of series.
FITTED = (("autoregressive", 0, 60), ("autoregressive", 0.8, 20), ("structured", 0, 40), ("structured", 2, 15))
# mu_D, noise sd, counting error, whether that is estimated, and the number of series.
EXACT = (
    (0, 0.2, 0, False, 2000),
    (0, 0.2, 0.1, False, 2000),
    (0, 0.2, 0.1, True, 2000),
    (0, 0.1, 0.1, True, 500),
    (0, 0.1, 0.2, True, 500),
    (0, 0.1, 0.2, False, 2000),
    *((mu_d, 0.2, 0.1, True, 300) for mu_d in (0.3, 0.5, 0.8)),
    (0.8, 0.2, 0.1, False, 2000),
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
    rng, gap = np.random.default_rng([26, int(10 * strength), number]), np.nan
    seed = int(rng.integers(2**31))
    if kind == "structured":
        model, census = _two_stages(strength, seed)
    else:
        log_counts = exact.series(strength, 0.2, 0.1, YEARS, rng)
        model, census = autoregression(), pd.DataFrame({"year": 2000 + np.arange(YEARS), "count": np.exp(log_counts)})
    found = model.fit(census, seed=seed, **SAMPLER).regulation(cores=1)
    if kind == "autoregressive":
        prior = exact.default_quantile(YEARS, exact.HIGHEST)
        gap = abs(logit(found["probability"]) - exact.log_bayes_factor(log_counts, None, prior, 40))
    return {"model": kind, "strength": strength, "probability": found["probability"], "ok": found["ok"], "gap": gap}


def _exact(design: tuple[float, float, float, bool, int]) -> dict:
    mu_d, noise, error, estimated, size = design
    rng = np.random.default_rng([27, EXACT.index(design)])
    probability, below = np.transpose(
        [exact.summary(exact.series(mu_d, noise, error, YEARS, rng), None if estimated else error) for _ in range(size)]
    )
    return {
        "true `mu_D`": mu_d,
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
            "met": strength > 0 or np.mean(own["probability"] > SUGGESTIVE) <= MOST_FALSE,
        }
        for (kind, strength), own in fits.groupby(["model", "strength"], sort=False)
    ]
    tables = pd.DataFrame(rows), rows_of(_exact, EXACT)
    text = (
        f"The probability of `fit.regulation()` on simulated series of {YEARS} years, with default priors on "
        "regulation and noise, and a counting error of sd 0.1 that is estimated. The autoregression has noise sd 0.2. "
        "The structured population has two classes, about 2,000 counted adults, and noise of sd 0.6 and Gompertz "
        "density dependence in fecundity. *Failed* tests count too.\n\n"
        f"{markdown(tables[0].drop(columns='met'))}\n\n"
        f"In the autoregression, ln Bayes factor is within {fits['gap'].max():.2f} of that from quadrature (median "
        f"{fits['gap'].median():.2f}). Quadrature allows many more series; the last column is about the 95% interval "
        f"of `mu_D`.\n\n{markdown(tables[1].drop(columns='met'))}"
    )
    met = all(table["met"].all() for table in tables) and fits["gap"].max() <= LARGEST_GAP
    return Section("The test of regulation", text, bool(met))
