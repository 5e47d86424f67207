"""Kinds of published model that are hard to fit."""

import time

import pandas as pd

import bayesdemog as bd
from tests.benchmarks.hard_models import STUDIES
from tests.benchmarks.measure import hardware
from tests.verification.page import Section, markdown

SEEDS = (1, 2, 3)  # of the data and of the fit


def _timed(name: str, seed: int) -> dict:
    (model, tables), start = STUDIES[name](seed), time.monotonic()
    try:
        found = model.fit(**tables, seed=seed, progress=False).diagnostics
        outcome, ess = "passes" if found.ok else "fails", f"{found.min_ess:.0f}"
    except bd.InputError as error:
        outcome, ess = "stops", "none"
        print(error)
    row = {"study": name, "seconds": f"{time.monotonic() - start:.0f}", "outcome": outcome, "lowest ESS": ess}
    print(row, flush=True)
    return row


def run() -> Section:
    fits = pd.DataFrame(_timed(name, seed) for name in STUDIES for seed in SEEDS)
    table = fits.groupby("study", sort=False).agg(", ".join).reset_index()
    text = (
        f"Measured on {hardware()}. Times are of `model.fit` with its reading, by the clock, on default settings. "
        "Each of three seeds has its own simulated data, from `tests/benchmarks/hard_models.py`. A fit that stops "
        "does so before it samples, and says why."
    )
    return Section("Hard fits", f"{text}\n\n{markdown(table)}", not fits["outcome"].eq("fails").any())
