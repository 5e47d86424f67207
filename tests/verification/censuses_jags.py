"""Real censuses of regulated populations against JAGS.

`python -m tests.verification.censuses_jags ITERATIONS [NAME ...]` makes the stored references anew. They took 110000.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

import bayesdemog as bd
from tests.verification.cases import LIMIT, agreement
from tests.verification.page import OUTSIDE_DATA, Section, markdown, need, outside_cases
from tests.verification.parallel import rows_of

CENSUSES = ("great_tit", "amur_tiger", "kittiwake", "shag")
REFERENCES = Path(__file__).with_name("references")
SD_LIMIT = 0.15


def _model(name: str) -> bd.StructuredModel:
    return bd.load_model(OUTSIDE_DATA / "censuses" / name / "stated.toml")


def _constants(model: bd.StructuredModel) -> dict[str, float]:
    """What differs between the censuses. The JAGS model states the rest for itself."""
    population = model._definition.screened(model._definition.sources.read()).only.declared
    priors = {p.name: p.prior.arguments for p in population.parameters if p.prior}
    priors.setdefault("rate[s_young]", {"alpha": 1, "beta": 1})  # idle without young classes
    stems = {"young": "rate[s_young]", "adult": "rate[s_adult]", "f": "rate[f]", "strength": "density_strength"}
    return {f"{stem}_{key}": value for stem, name in stems.items() for key, value in priors[name].items()} | {
        "k": len(population.classes) - 1,
        "totals": int(model.to_dict().get("observation", {}).get("counted") != ["adult"]),
        "reference": population.reference,
    }


def write_reference(name: str, iterations: int) -> None:
    model, script = _model(name), Path(__file__).with_suffix(".R")
    with tempfile.TemporaryDirectory() as folder:
        model._definition.sources.read().tables["census"].to_csv(f"{folder}/census.csv", index=False)
        pd.DataFrame([_constants(model)]).to_csv(f"{folder}/constants.csv", index=False)
        subprocess.run(
            [need("Rscript", "jags r-cran-rjags"), script, folder, str(iterations), REFERENCES / f"{name}.csv"],
            check=True,
        )


def _row(name: str) -> dict:
    fit = _model(name).fit(seed=1, cores=1, progress=False)
    exact = pd.read_csv(REFERENCES / f"{name}.csv", index_col="parameter")
    row = {"census": name.replace("_", " ")} | agreement(fit, exact, LIMIT, SD_LIMIT)
    return row | {"lowest ESS of JAGS": exact["ess"].min()}


def run() -> Section:
    outside_cases()
    table = rows_of(_row, CENSUSES)
    text = (
        "Fits of real counts, with density dependence and stated priors on the rates, against long runs of JAGS with "
        "whole animals (`tests/verification/censuses_jags.R`). Errors are the largest over the parameters and the "
        f"numbers in the first, middle and last years. Means must be within {LIMIT} sd and sds within {SD_LIMIT:.0%}, "
        "beyond two Monte Carlo errors. The effective share is that of the draws which the importance weights leave. "
        "The shag's last number has so long a tail that a few draws decide its sd, here and in JAGS; the errors "
        "assume a normal."
    )
    return Section(
        "Real censuses against JAGS", f"{text}\n\n{markdown(table.drop(columns='met'))}", bool(table["met"].all())
    )


if __name__ == "__main__":
    if len(sys.argv) < 2 or not sys.argv[1].isdigit() or not set(sys.argv[2:]) <= set(CENSUSES):
        sys.exit(f"Give the iterations of each chain, and optionally some of {', '.join(CENSUSES)}.")
    outside_cases()
    for census in sys.argv[2:] or CENSUSES:
        write_reference(census, int(sys.argv[1]))
