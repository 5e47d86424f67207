"""The integrated cases beside their own JAGS or Stan programs, and a very large table of marked animals."""

import re
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bayesdemog as bd
from tests.benchmarks.measure import bayesdemog, hardware, measure, sampling_rate
from tests.verification.page import Section, markdown, need, outside_cases

MOST_SECONDS, MOST_MEGABYTES = 60, 1000
LEAST_WHOLE, LEAST_SAMPLING = {"regulated": 10, "hoopoe": 5, "peregrine": 30}, {"ringed": 20}
ITERATIONS = {"hoopoe": 10_000, "peregrine": 10_000, "skate": 20_000, "culled": 20_000, "ringed": 500}
ITERATIONS |= {"regulated": 20_000, "hunted": 20_000, "breeders": 10_000, "colonies": 5000}
HISTORIES, YEARS = 100_000, 50


def _row(case: str) -> dict:
    folder = outside_cases() / case
    script = "setwd(commandArgs(TRUE)[3]); source('reference.R')"
    with tempfile.TemporaryDirectory() as scratch:
        ess, sampling = sampling_rate(folder)
        cost = bayesdemog("fit", folder / "model.toml", "--out", scratch, "--seed", 1, "--quiet")
        peer = measure(
            need("Rscript", "jags r-cran-rjags"), "-e", script, ITERATIONS[case], f"{scratch}/peer.csv", folder
        )
    theirs, rate = (float(re.search(rf"{key}=([\d.]+)", peer.output)[1]) for key in ("min_ess", "ess_per_cpu_second"))
    return {
        "case": case,
        "s": f"{cost.wall:.0f}",
        "MB": f"{cost.megabytes:.0f}",
        "ESS/s (ESS)": f"{ess / cost.cpu:.0f} ({ess:.0f})",
        "peer": "Stan" if case == "ringed" else "JAGS",
        "its ESS/s (ESS)": f"{rate:.1f} ({theirs:.0f})",
        "whole process × peer": f"{ess / cost.cpu / rate:.1f}",
        "sampling × peer": f"{sampling / rate:.1f}",
        "met": cost.wall <= MOST_SECONDS
        and cost.megabytes <= MOST_MEGABYTES
        and ess / cost.cpu / rate >= LEAST_WHOLE.get(case, 0)
        and sampling / rate >= LEAST_SAMPLING.get(case, 0),
    }


def _seconds_to_read() -> float:
    model = bd.StructuredModel(
        {"classes": {"adult": {"survival": "s", "to": "adult"}}},
        recaptures={"rings": {"marked_as": "adult", "detection": "p"}},
    )
    rng = np.random.default_rng(1)
    age = np.arange(YEARS) - rng.integers(YEARS, size=(HISTORIES, 1))
    seen = (age == 0) | ((age > 0) & (age < rng.geometric(0.2, (HISTORIES, 1))) & (rng.random(age.shape) < 0.5))
    with tempfile.TemporaryDirectory() as scratch:
        pd.DataFrame(1 * seen, columns=1970 + np.arange(YEARS)).to_csv(
            path := Path(scratch) / "rings.csv", index_label="id"
        )
        start = time.perf_counter()
        model._definition.screened(model._definition.sources.read(rings=path))
        return time.perf_counter() - start


def run() -> Section:
    table, seconds = pd.DataFrame(map(_row, ITERATIONS)), _seconds_to_read()
    parts = [
        f"Measured on {hardware()}. Our times and rates are of the whole `bayesdemog fit` process on a warm cache, "
        "with imports, forecast and report. "
        "The peer is each case's own `reference.R`, timed for sampling alone, with coda's ESS. "
        "Rates are the lowest ESS per CPU second, and rough where the ESS is small.",
        markdown(table.drop(columns="met")),
        f"Reading and checking {HISTORIES:,} capture histories over {YEARS} years takes {seconds:.1f} s. The fit then "
        "costs what it does for any number of animals.",
    ]
    return Section("Integrated models", "\n\n".join(parts), bool(table["met"].all() and seconds < 10))
