"""One simulated case beside TMB, which fits by Laplace's approximation."""

import re
import tempfile
from pathlib import Path

import pandas as pd

from tests.benchmarks.measure import hardware, measure, timed_fit
from tests.verification.cases import errors, reference
from tests.verification.page import CASES, Section, markdown, need

CASE = "hundreds"


def _row(program: str, compiling: str, seconds: float, summary: pd.DataFrame, exact: pd.DataFrame) -> dict:
    mean, sd = errors(summary, exact)
    times = {"program": program, "compiling, for each model": compiling, "fitting": f"{seconds:.1f}"}
    return times | {"worst mean (sd)": f"{mean.max():.2f}", "worst sd": f"{sd.max():.0%}"}


def run() -> Section:
    with tempfile.TemporaryDirectory() as scratch:
        output = measure(need("Rscript", "r-cran-tmb"), Path(__file__).with_name("tmb.R"), CASES / CASE, scratch).output
        theirs = pd.read_csv(f"{scratch}/summary.csv", index_col="parameter")
    compiling, fitting = (float(re.search(rf"{key}=([\d.]+)", output)[1]) for key in ("compiling", "fitting"))
    exact, (fit, seconds) = reference(CASES / CASE).loc[theirs.index], timed_fit(CASES / CASE)
    rows = [_row("TMB", f"{compiling:.0f}", fitting, theirs, exact), _row("ours", "0", seconds, fit.summary(), exact)]
    text = (
        f"Measured on {hardware()}, in CPU seconds, on `{CASE}`. `tests/benchmarks/leslie.cpp` has the Stan model's "
        "continuous numbers and priors. TMB gives a mode and a normal approximation around it, and no draws, so there "
        f"is no ESS to compare. Errors are the largest over the {len(exact)} parameters, against the exact posterior."
    )
    return Section("Beside TMB", f"{text}\n\n{markdown(pd.DataFrame(rows))}", fit.diagnostics.ok)
