"""Each simulated case against its exact posterior."""

from pathlib import Path

import numpy as np
import pandas as pd

import bayesdemog as bd
from tests.verification.page import CASE_NAMES, CASES, Section, markdown
from tests.verification.parallel import rows_of

LIMIT = 0.1


def errors(fit: bd.Fit | pd.DataFrame, exact: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Errors of the means in exact sds, and relative errors of the sds, of a fit or a summary."""
    ours = (fit if isinstance(fit, pd.DataFrame) else fit.summary()).loc[exact.index]
    return ((ours["mean"] - exact["mean"]) / exact["sd"]).abs(), (ours["sd"] / exact["sd"] - 1).abs()


def agreement(fit: bd.Fit, exact: pd.DataFrame, limit: float, sd_limit: float | None = None) -> dict:
    """Means must be within `limit` sds of the reference, beyond two Monte Carlo errors.

    Sds must be within the share `sd_limit`, by default the same.
    """
    mean, sd = errors(fit, exact)
    weights = fit.diagnostics.approximation
    chance = 2 * (1 / exact.get("ess", np.inf) + 1 / fit.summary().loc[exact.index, "ess_bulk"]) ** 0.5
    return {
        "diagnostics": "passed" if fit.diagnostics.ok else "failed",
        "lowest ESS": f"{fit.diagnostics.min_ess:.0f}",
        "effective share": f"{weights['weights_ess'] / weights['proposals']:.0%}",
        "worst mean (sd)": f"{mean.max():.2f}",
        "of": f"`{mean.idxmax()}`",
        "worst sd": f"{sd.max():.0%}",
        "met": fit.diagnostics.ok
        and (mean - chance).max() <= limit
        and (sd - chance / 2**0.5).max() <= (sd_limit or limit),
    }


def reference(folder: Path) -> pd.DataFrame:
    return pd.read_csv(folder / "posterior.csv", index_col="parameter")


def _row(folder: Path) -> dict:
    fit = bd.load_model(folder / "model.toml").fit(seed=1, cores=1, progress=False)
    return {"case": folder.name} | agreement(fit, reference(folder), LIMIT)


def run() -> Section:
    table = rows_of(_row, [CASES / case for case in (*CASE_NAMES, "regulated", "regulated_by_formula", "observers")])
    text = (
        "Fits on default settings against long runs of the exact model, which [data/](../../data/README.md) describes. "
        "Errors are the largest over all monitored quantities; chance alone gives about 0.04 sd in each. "
        "The effective share is that of the proposals, after weighting."
    )
    return Section("Exact posteriors", f"{text}\n\n{markdown(table.drop(columns='met'))}", bool(table["met"].all()))
