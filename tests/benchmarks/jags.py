"""Each simulated case beside JAGS."""

import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from bayesdemog.inference.convergence import convergence
from tests.benchmarks.measure import bayesdemog, hardware, measure, sampling_rate
from tests.verification.page import CASE_NAMES, CASES, Section, markdown, need

ITERATIONS = dict.fromkeys(CASE_NAMES, 8000) | {"ten_ages": 3000}
LEAST_SAMPLING, LEAST_WHOLE = {"few": 15}, {"few": 10, "hundreds": 25}


def _jags(case: str, scratch: Path) -> tuple[float, float, float]:
    """Lowest bulk ESS, that per CPU second, and megabytes."""
    script = Path(__file__).with_name("exact_posterior.R")
    cost = measure("Rscript", script, CASES / case, ITERATIONS[case], scratch / "summary.csv", scratch / "draws.csv")
    draws = pd.read_csv(scratch / "draws.csv").to_numpy()
    ess = np.nanmin(convergence(draws.reshape(2, -1, draws.shape[1]))["ess_bulk"])
    return ess, ess / float(re.search(r"cpu_seconds=([\d.]+)", cost.output)[1]), cost.megabytes


def _row(case: str) -> dict:
    model = CASES / case / "model.toml"
    with tempfile.TemporaryDirectory() as folder:
        jags_ess, jags_rate, jags_memory = _jags(case, Path(folder))
        ess, rate = sampling_rate(CASES / case)
        warm = bayesdemog("fit", model, "--out", folder, "--seed", 1, "--quiet")
    ratio, whole = rate / jags_rate, ess / warm.cpu / jags_rate
    return {
        "case": case,
        "JAGS ESS/s (ESS)": f"{jags_rate:.1f} ({jags_ess:.0f})",
        "sampling ESS/s (ESS)": f"{rate:.0f} ({ess:.0f})",
        "× JAGS": f"{ratio:.1f}",
        "whole process × JAGS": f"{whole:.1f}",
        "s": f"{warm.wall:.0f}",
        "MB, ours / JAGS": f"{warm.megabytes:.0f} / {jags_memory:.0f}",
        "met": ratio >= LEAST_SAMPLING.get(case, 10) and whole >= LEAST_WHOLE.get(case, 0),
    }


def run() -> Section:
    need("Rscript", "jags r-cran-rjags")
    table = pd.DataFrame([_row(case) for case in CASE_NAMES])
    text = (
        f"Measured in one run on {hardware()}. ESS is ArviZ's lowest bulk ESS over the parameters of "
        "`posterior.csv`, for both "
        "programs, and rates are per CPU second with warm-up included. *Sampling* is all of `model.fit` with "
        "default settings, "
        "derived quantities and diagnostics included. The *whole process* is `bayesdemog fit`, with imports, "
        "forecast and report; "
        "its seconds are by the clock, on a warm cache. JAGS runs two chains of "
        f"{ITERATIONS['few']:,} iterations ({ITERATIONS['ten_ages']:,} for `ten_ages`). Its model is the "
        "whole-animal one, which large "
        "populations handicap, and a rate that rests on a small ESS is rough."
    )
    return Section("Beside JAGS", f"{text}\n\n{markdown(table.drop(columns='met'))}", bool(table["met"].all()))
