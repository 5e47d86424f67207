"""Each simulated case against its exact posterior."""

import pandas as pd

import bayesdemog as bd
from verification.page import CASE_NAMES, CASES, Section, markdown
from verification.parallel import rows_of

MEAN_LIMIT, SD_LIMIT = 0.2, 0.15


def errors(fit: bd.Fit, case: str) -> tuple[pd.Series, pd.Series]:
    """Errors of the means in exact sds, and relative errors of the sds."""
    exact = pd.read_csv(CASES / case / "posterior.csv", index_col="parameter")
    ours = fit.summary().loc[exact.index]
    return ((ours["mean"] - exact["mean"]) / exact["sd"]).abs(), (ours["sd"] / exact["sd"] - 1).abs()


def _row(task: tuple[str, str]) -> dict:
    case, engine = task
    fit = bd.load_model(CASES / case / "model.toml").fit(seed=1, engine=engine, cores=1, progress=False)
    mean, sd = errors(fit, case)
    return {
        "case": case,
        "engine": f"auto: {fit.diagnostics.engine}" if engine == "auto" else engine,
        "diagnostics": "passed" if fit.diagnostics.ok else "failed",
        "worst mean (sd)": f"{mean.max():.2f}",
        "of": f"`{mean.idxmax()}`",
        "worst sd": f"{sd.max():.0%}",
        "met": fit.diagnostics.ok and mean.max() <= MEAN_LIMIT and sd.max() <= SD_LIMIT,
    }


def run() -> Section:
    chosen = rows_of(_row, [(case, "auto") for case in CASE_NAMES])
    others = rows_of(
        _row, [(row.case, "latent" if "marginal" in row.engine else "marginal") for row in chosen.itertuples()]
    )
    table = pd.concat([chosen, others]).sort_index(kind="stable")
    text = (
        "With default settings, a fit must pass its diagnostics and have every posterior mean within "
        f"{MEAN_LIMIT} sd of the "
        f"reference and every sd within {SD_LIMIT:.0%}. The references are described in [data/](../data/README.md). "
        "Monte Carlo error alone is about 0.04 sd."
    )
    return Section("Exact posteriors", f"{text}\n\n{markdown(table.drop(columns='met'))}", bool(table["met"].all()))
