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
    draws = None if engine == "auto" else 1000
    fit = bd.load_model(CASES / case / "model.toml").fit(seed=1, engine=engine, draws=draws, cores=1, progress=False)
    mean, sd = errors(fit, case)
    close = mean.max() <= MEAN_LIMIT and sd.max() <= SD_LIMIT
    return {
        "case": case,
        "engine": f"auto: {fit.diagnostics.engine}" if engine == "auto" else engine,
        "diagnostics": "passed" if fit.diagnostics.ok else "failed",
        "lowest ESS": f"{fit.diagnostics.min_ess:.0f}",
        "worst mean (sd)": f"{mean.max():.2f}",
        "of": f"`{mean.idxmax()}`",
        "worst sd": f"{sd.max():.0%}",
        "met": close if fit.diagnostics.ok else engine != "auto",
    }


def run() -> Section:
    latent = [(case, "latent") for case in reversed(CASE_NAMES) if case != "thousands"]
    table = rows_of(_row, [*latent, *((case, "auto") for case in CASE_NAMES)]).sort_values(["case", "engine"])
    text = (
        f"A fit that passes its diagnostics must have every posterior mean within {MEAN_LIMIT} sd of the reference and "
        f"every sd within {SD_LIMIT:.0%}. With default settings it must pass; the latent engine, forced and held "
        "to 1,000 "
        "draws a chain, may instead report failure. That engine does not suit `thousands`, whose large, close counts "
        "make it crawl. The references are described in [data/](../data/README.md). Monte Carlo error alone is "
        "about 0.04 sd."
    )
    return Section("Exact posteriors", f"{text}\n\n{markdown(table.drop(columns='met'))}", bool(table["met"].all()))
