"""What the default prior makes of mu_D in 25 years."""

import numpy as np
import pandas as pd

import bayesdemog as bd
from tests.verification.exact_autoregression import series
from tests.verification.page import Section, markdown
from tests.verification.parallel import rows_of

YEARS, TRUTHS, BLOCK = 25, (0, 0.1, 0.3, 0.5, 0.8), 50
LEAST_COVERAGE, MOST_BIAS, MOST_FALSE = 0.9, 0.06, 0.08
# Lags, counting error, and series for each truth. Only the first is held to the criteria.
DESIGNS = {"exact counts": (1, 0, 400), "counting error": (1, 0.1, 100), "three lags": (3, 0, 100)}


def _series(mu_d: float, error: float, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame({"year": 2000 + np.arange(YEARS), "count": np.exp(series(mu_d, 0.2, error, YEARS, rng))})


def _block(task: tuple[str, float, int]) -> dict:
    design, mu_d, block = task
    lags, error, _ = DESIGNS[design]
    model = bd.AutoregressiveModel(
        {"age_at_maturity": lags}, dynamics={"sigma2_d": 0}, observation={} if error else {"error": "exact"}
    )
    rng, quantiles = np.random.default_rng([lags, int(100 * error), int(10 * mu_d), block]), []
    for _ in range(BLOCK):
        fit = model.fit(
            _series(mu_d, error, rng), seed=int(rng.integers(2**31)), draws=700, tune=150, chains=1, progress=False
        )
        quantiles.append(fit.summary(["mu_D"]).loc["mu_D", ["lower", "median", "upper"]].to_numpy(float))
    return {"design": design, "mu_D": mu_d, "quantiles": quantiles}


def run() -> Section:
    tasks = [(name, mu_d, b) for name, (*_, size) in DESIGNS.items() for mu_d in TRUTHS for b in range(size // BLOCK)]
    rows, met = [], True
    for (design, mu_d), blocks in rows_of(_block, tasks).groupby(["design", "mu_D"], sort=False):
        lower, median, upper = np.concatenate(blocks["quantiles"].tolist()).T
        coverage, called = np.mean((lower <= mu_d) & (mu_d <= upper)), np.mean(lower > 0)
        if design == "exact counts":
            met &= coverage >= LEAST_COVERAGE and (mu_d < 0.3 or abs(np.median(median) - mu_d) <= MOST_BIAS)
            met &= mu_d > 0 or called <= MOST_FALSE
        rows.append(
            {
                "design": f"{design} ({len(lower)} series each)",
                "mu_D": mu_d,
                "cell": f"{np.median(median):.2f}, {coverage:.0%}, {called:.0%}",
            }
        )
    table = pd.DataFrame(rows).pivot(index="design", columns="mu_D", values="cell").rename(columns="true {:g}".format)
    text = (
        f"On series of {YEARS} years with noise sd 0.2, no demographic chance and otherwise default priors: "
        "the median estimate of `mu_D`, the coverage "
        f"of its 95% interval, and the share called regulated (interval above 0). The counting error has sd 0.1 and is "
        f"estimated. With three lags the truth still has one. Each fit is one chain of 700 draws, "
        "and counts whatever its diagnostics. A share of 100 series is uncertain by up to 5 points; "
        "[the test of regulation](#the-test-of-regulation) has the false claims of thousands."
    )
    return Section("Regulation", f"{text}\n\n{markdown(table.rename_axis(columns=None).reset_index())}", bool(met))
