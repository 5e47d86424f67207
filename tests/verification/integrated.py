"""Integrated models against JAGS and Stan, and against the published fits."""

import math
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

import bayesdemog as bd
from tests.verification.cases import agreement, reference
from tests.verification.page import INTEGRATED_CASES, OUTSIDE_DATA, Section, case_folder, markdown, need, outside_cases
from tests.verification.parallel import rows_of

LIMIT = 0.15
# The census, the first numbers, and the adults moved every other year.
MANAGED = {"releases": ("post-breeding", [40, 90], 12), "removals": ("pre-breeding", [6, 14], 2)}
PUBLISHED = {
    "hoopoe": {
        "rate[s_juvenile]": "mean.phij", "rate[s_adult]": "mean.phia", "rate[omega]": "mean.omega",
        "rate[f_first]": "mean.f1", "rate[f_later]": "mean.f2", "observation_sd": "sigma",
    },
    "peregrine": {
        "rate[s_juvenile]": "mean.s[1]", "rate[s_adult]": "mean.s[2]", "rate[early]": "mean.alpha",
        "rate[f]": "mean.rho", "trend[found]": "beta[2]",
    },
}  # fmt: skip


def _managed(kind: str) -> dict:
    census, first, animals = MANAGED[kind]
    moved = pd.DataFrame({"year": range(2001, 2014, 2), "class": "adult", "count": animals})
    model = bd.StructuredModel(
        bd.LifeCycle.leslie(["s_young", "s_adult"], [0, "f"], names=["young", "adult"], census=census),
        rates={
            "s_young": {"dist": "Beta", "alpha": 12, "beta": 8},
            "s_adult": {"dist": "Beta", "alpha": 16, "beta": 4},
            "f": {"dist": "LogNormal", "mu": math.log(0.45), "sigma": 0.3},
        },
        environment={"year": {"rates": ["f"], "sd": {"dist": "HalfNormal", "sigma": 0.3}, "autocorrelation": 0}},
        observation={"error": "poisson"},
        initial={"median": first, "log_sd": 0.3},
        data={kind: moved},
    )
    tables = model.simulate(15, seed=1, marked=0) | {"initial": pd.DataFrame({"median": first})}
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            table.to_csv(f"{folder}/{name}.csv", index=False)
        subprocess.run(
            [need("Rscript", "jags r-cran-rjags"), Path(__file__).with_name("managed.R"), kind, folder], check=True
        )
        exact = reference(Path(folder))
    fit = model.fit(tables["census"], **{kind: tables[kind]}, seed=1, cores=1, progress=False)
    return {"case": f"{sum(first)} animals at first, {census}, {kind}"} | agreement(fit, exact, LIMIT)


def _row(case: str) -> dict:
    if case in MANAGED:
        return _managed(case)
    fit = bd.load_model(case_folder(case) / "model.toml").fit(seed=1, cores=1, progress=False)
    return {"case": case, "summary": fit.summary()} | agreement(fit, reference(case_folder(case)), LIMIT)


def _beside_published(case: str, ours: pd.DataFrame) -> list[dict]:
    theirs = (
        pd.read_csv(OUTSIDE_DATA / "data" / case / "published.csv").drop_duplicates("parameter").set_index("parameter")
    )
    text = "{0[mean]:.3f} ({0[sd]:.3f})".format
    return [
        {"case": case, "parameter": f"`{name}`", "ours": text(ours.loc[name]), "published": text(theirs.loc[printed])}
        for name, printed in PUBLISHED[case].items()
    ]


def run() -> Section:
    outside_cases()
    table = rows_of(_row, [*INTEGRATED_CASES, *MANAGED])
    published = [row for case in PUBLISHED for row in _beside_published(case, table.set_index("case")["summary"][case])]
    parts = [
        "Fits on default settings against long runs of JAGS with whole animals (for `ringed`, of Stan). The hoopoe, "
        "peregrine and skate data are real. The last two references are `tests/verification/managed.R`.",
        markdown(table.drop(columns=["met", "summary"])),
        "Means (sds) beside those of Schaub and Kéry (2022), *Integrated Population Models*, whose priors on "
        "first-year numbers and reporting differ:",
        markdown(pd.DataFrame(published)),
    ]
    return Section("Integrated models", "\n\n".join(parts), bool(table["met"].all()))
