"""Kinds of published model that are hard to fit."""

import time

import pandas as pd

import bayesdemog as bd
from tests.benchmarks.hard_models import STUDIES
from tests.benchmarks.measure import hardware
from tests.verification.page import Section, markdown

SEED = 1


def _row(name: str) -> dict:
    (model, tables), start = STUDIES[name](SEED), time.monotonic()
    try:
        found = model.fit(**tables, seed=SEED, progress=False).diagnostics
        outcome = f"{'passes' if found.ok else 'fails'}; lowest ESS {found.min_ess:.0f}"
    except bd.InputError as error:
        outcome = f"stops: {error}"
    print(row := {"study": name, "seconds": f"{time.monotonic() - start:.0f}", "outcome": outcome}, flush=True)
    return row


def run() -> Section:
    table = pd.DataFrame(map(_row, STUDIES))
    text = (
        f"Measured on {hardware()}. Times are of `model.fit` with its reading, by the clock, on default settings and "
        "one seed. The simulated studies are in `tests/benchmarks/hard_models.py`."
    )
    return Section("Hard fits", f"{text}\n\n{markdown(table)}", not table["outcome"].str.startswith("fails").any())
