"""Each simulated case against its exact posterior."""

from pathlib import Path

import pandas as pd

import bayesdemog as bd
from bayesdemog.inference.choice import method_of
from verification.page import CASE_NAMES, CASES, Section, markdown
from verification.parallel import rows_of

LIMIT = 0.1


def errors(fit: bd.Fit, exact: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Errors of the means in exact sds, and relative errors of the sds."""
    ours = fit.summary().loc[exact.index]
    return ((ours["mean"] - exact["mean"]) / exact["sd"]).abs(), (ours["sd"] / exact["sd"] - 1).abs()


def agreement(fit: bd.Fit, exact: pd.DataFrame, limit: float) -> dict:
    """Means must be within `limit` sds of the reference, and sds within that share, beyond two Monte Carlo errors."""
    mean, sd = errors(fit, exact)
    chance = 2 * (1 / exact["ess"] + 1 / fit.summary().loc[exact.index, "ess_bulk"]) ** 0.5
    return {
        "method": method_of(fit.diagnostics),
        "diagnostics": "passed" if fit.diagnostics.ok else "failed",
        "lowest ESS": f"{fit.diagnostics.min_ess:.0f}",
        "worst mean (sd)": f"{mean.max():.2f}",
        "of": f"`{mean.idxmax()}`",
        "worst sd": f"{sd.max():.0%}",
        "met": fit.diagnostics.ok and (mean - chance).max() <= limit and (sd - chance / 2**0.5).max() <= limit,
    }


def reference(folder: Path) -> pd.DataFrame:
    return pd.read_csv(folder / "posterior.csv", index_col="parameter")


def _row(task: tuple[str, str]) -> dict:
    case, engine = task
    fit = bd.load_model(CASES / case / "model.toml").fit(seed=1, engine=engine, cores=1, progress=False)
    return {"case": case, "engine": engine} | agreement(fit, reference(CASES / case), LIMIT)


def run() -> Section:
    table = rows_of(_row, [("ten_ages", "latent"), *((case, "auto") for case in CASE_NAMES)]).sort_values(
        ["case", "engine"]
    )
    text = (
        "Fits on default settings against long runs of the exact model, which [data/](../data/README.md) describes. "
        "Errors are the largest over all monitored quantities; chance alone gives about 0.04 sd in each."
    )
    return Section("Exact posteriors", f"{text}\n\n{markdown(table.drop(columns='met'))}", bool(table["met"].all()))
