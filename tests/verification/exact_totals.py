"""Fifty years of complete counts of three classes together, as an endangered species has."""

import time

import numpy as np
import pandas as pd

import bayesdemog as bd
from tests.verification.page import ROOT, Section, markdown
from tests.verification.parallel import rows_of

FOLDER = ROOT / "data" / "simulated_faults" / "exact_totals"


def _row(error: str) -> dict:
    spec, census = bd.load_model(FOLDER / "model.toml").to_dict(), pd.read_csv(FOLDER / "census.csv")
    sections, start = {key: spec[key] for key in ("life_cycle", "rates", "environment")}, time.process_time()
    fit = bd.StructuredModel(**sections, observation={"error": error}).fit(census, seed=1, cores=1, progress=False)
    miss = np.abs(fit.idata.posterior["N"].values - census["count"].to_numpy()).max()
    return {
        "error": error,
        "diagnostics": "passed" if fit.diagnostics.ok else "failed",
        "lowest ESS": f"{fit.diagnostics.min_ess:.0f}",
        "furthest that any draw of N is from its count": f"{miss:g}",
        "CPU seconds": f"{time.process_time() - start:.0f}",
        "met": fit.diagnostics.ok and (error != "exact" or miss == 0),
    }


def run() -> Section:
    table = rows_of(_row, ["lognormal", "exact"])
    text = "Fifty years of complete totals of three classes, growing from 20 animals to 222."
    return Section("Exact totals", f"{text}\n\n{markdown(table.drop(columns='met'))}", bool(table["met"].all()))
