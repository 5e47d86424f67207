"""Two hard kinds of model against separate programs.

`python -m tests.verification.hard_fits` makes the stored references anew, in six minutes.
"""

import shutil
import tempfile
from pathlib import Path

import pandas as pd

import bayesdemog as bd
from tests.verification import exact_herd, exact_streams
from tests.verification.cases import LIMIT, agreement
from tests.verification.page import Section, markdown

REFERENCES = Path(__file__).with_name("references")
STUDIES = {  # the case, and the medians of its first numbers
    "streams": (exact_streams.CASE, [exact_streams.MEDIAN] * 3),
    "herd": (exact_herd.CASE, list(exact_herd.MEDIANS)),
}


def _fit(name: str, seed: int) -> bd.Fit:
    case, medians = STUDIES[name]
    with tempfile.TemporaryDirectory() as scratch:
        path = shutil.copytree(case, Path(scratch, name)) / "model.toml"
        path.write_text(f"{path.read_text()}\n[initial]\nmedian = {medians}\nlog_sd = 1\n")
        return bd.load_model(path).fit(seed=seed, progress=False)


def write_references() -> None:
    rates = _fit("streams", seed=3).idata["posterior"]["rate"]
    rough = rates.sel({rates.dims[-1]: list(exact_streams.RATES)}).to_numpy().reshape(-1, len(exact_streams.RATES))
    for name, table in (("streams", exact_streams.posterior(rough)), ("herd", exact_herd.posterior())):
        table.to_csv(REFERENCES / f"{name}.csv", float_format="%.6g")


def _row(name: str) -> dict:
    (case, _), fit = STUDIES[name], _fit(name, seed=2)
    exact = pd.read_csv(REFERENCES / f"{name}.csv", index_col="parameter")
    return {"case": case.name} | agreement(fit, exact, LIMIT) | {"lowest ESS of the reference": exact["ess"].min()}


def run() -> Section:
    table = pd.DataFrame(map(_row, STUDIES))
    text = (
        "A few animals at each of 21 sites against an exact filter (`tests/verification/exact_streams.py`), and a herd "
        "with seasons and a free detection each year against Metropolis with whole animals (`exact_herd.py`). The fits "
        "have default settings, and a stated prior on the first numbers. Errors are the largest over the rates, and "
        f"for the herd the sds of year effects and three years' numbers. Means must be within {LIMIT} sd and sds "
        f"within {LIMIT:.0%}, beyond two Monte Carlo errors."
    )
    return Section("Hard fits", f"{text}\n\n{markdown(table.drop(columns='met'))}", bool(table["met"].all()))


if __name__ == "__main__":
    write_references()
