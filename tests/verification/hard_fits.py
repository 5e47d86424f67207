"""Two hard kinds of model against separate programs.

`python -m tests.verification.hard_fits` makes the stored references anew, in six minutes.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

import bayesdemog as bd
from tests.verification import exact_herd
from tests.verification.cases import LIMIT, agreement
from tests.verification.page import CASES, Section, markdown, need

REFERENCES = Path(__file__).with_name("references")
STREAMS = CASES / "small_counts_many_sites"
STUDIES = {"streams": (STREAMS, (3, 3, 3)), "herd": (exact_herd.CASE, exact_herd.MEDIANS)}  # with the first numbers


def write_references() -> None:
    script = Path(__file__).with_name("streams.R")
    subprocess.run(
        [need("Rscript", "jags r-cran-rjags"), script, STREAMS, REFERENCES / "streams.csv", "80000"], check=True
    )
    exact_herd.posterior().to_csv(REFERENCES / "herd.csv", float_format="%.6g")


def _row(name: str) -> dict:
    case, medians = STUDIES[name]
    with tempfile.TemporaryDirectory() as scratch:
        path = shutil.copytree(case, Path(scratch, name)) / "model.toml"
        path.write_text(f"{path.read_text()}\n[initial]\nmedian = {list(medians)}\nlog_sd = 1\n")
        fit = bd.load_model(path).fit(seed=2, progress=False)
    exact = pd.read_csv(REFERENCES / f"{name}.csv", index_col="parameter")
    return {"case": case.name} | agreement(fit, exact, LIMIT) | {"lowest ESS of the reference": exact["ess"].min()}


def run() -> Section:
    table = pd.DataFrame(map(_row, STUDIES))
    text = (
        "A few animals at each of 21 sites against JAGS (`tests/verification/streams.R`), and a herd with seasons and "
        "a free detection each year against a Metropolis sampler (`exact_herd.py`), both with whole animals. The fits "
        "have default settings, and a stated prior on the first numbers. Errors are the largest over the rates, the "
        f"sds of year effects and some years' numbers. Means must be within {LIMIT} sd and sds within {LIMIT:.0%}, "
        "beyond two Monte Carlo errors."
    )
    return Section("Hard fits", f"{text}\n\n{markdown(table.drop(columns='met'))}", bool(table["met"].all()))


if __name__ == "__main__":
    write_references()
