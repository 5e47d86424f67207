"""Each simulated case against its exact posterior."""

import pandas as pd

import bayesdemog as bd
from bayesdemog.inference.choice import method_of
from verification.page import CASE_NAMES, CASES, Section, markdown
from verification.parallel import rows_of

MEAN_LIMIT, SD_LIMIT = 0.1, 0.1


def errors(fit: bd.Fit, case: str) -> tuple[pd.Series, pd.Series]:
    """Errors of the means in exact sds, and relative errors of the sds."""
    exact = pd.read_csv(CASES / case / "posterior.csv", index_col="parameter")
    ours = fit.summary().loc[exact.index]
    return ((ours["mean"] - exact["mean"]) / exact["sd"]).abs(), (ours["sd"] / exact["sd"] - 1).abs()


def _row(task: tuple[str, str]) -> dict:
    case, engine = task
    fit = bd.load_model(CASES / case / "model.toml").fit(seed=1, engine=engine, cores=1, progress=False)
    mean, sd = errors(fit, case)
    exact = pd.read_csv(CASES / case / "posterior.csv", index_col="parameter")
    chance = 2 * (1 / exact["ess"] + 1 / fit.summary().loc[exact.index, "ess_bulk"]) ** 0.5
    return {
        "case": case,
        "engine": f"{engine}: {method_of(fit.diagnostics)}",
        "diagnostics": "passed" if fit.diagnostics.ok else "failed",
        "lowest ESS": f"{fit.diagnostics.min_ess:.0f}",
        "worst mean (sd)": f"{mean.max():.2f}",
        "of": f"`{mean.idxmax()}`",
        "worst sd": f"{sd.max():.0%}",
        "met": fit.diagnostics.ok and (mean - chance).max() <= MEAN_LIMIT and (sd - chance / 2**0.5).max() <= SD_LIMIT,
    }


def run() -> Section:
    table = rows_of(_row, [("ten_ages", "latent"), *((case, "auto") for case in CASE_NAMES)]).sort_values(
        ["case", "engine"]
    )
    text = (
        f"Beyond two Monte Carlo errors, every posterior mean must be within {MEAN_LIMIT} sd of the reference and "
        f"every sd within {SD_LIMIT:.0%}. The table has the whole errors, of which chance alone is about 0.04 sd. The "
        f"references are described in [data/](../data/README.md)."
    )
    return Section("Exact posteriors", f"{text}\n\n{markdown(table.drop(columns='met'))}", bool(table["met"].all()))
