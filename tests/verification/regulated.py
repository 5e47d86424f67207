"""Coverage for regulated populations with default priors, on studies that no engine was tuned on."""

import json
import time

import numpy as np
import pandas as pd
from scipy.stats import binomtest

import bayesdemog as bd
from tests.verification.defaults import study
from tests.verification.page import WORK, Section, markdown
from tests.verification.parallel import rows_of

NUMBERS = range(12000, 12600, 3)  # every third study is regulated
QUANTITIES = ("lambda", "last N", "D")
COVERAGE, LEAST_PASSING, SIGNIFICANCE = 0.95, 195, 0.01  # fixed before any of these studies was fitted


def _outcome(number: int) -> dict:
    model, census, values, design = study(number)
    truth = {name: values[name] for name in QUANTITIES if np.isfinite(values[name])}  # D needs an equilibrium
    start = time.process_time()
    try:
        fit = model.fit(census, seed=number, cores=1, progress=False)
    except bd.InputError as reason:
        row = dict.fromkeys(truth, False) | {"ok": False, "problems": [str(reason)]}
    else:
        summary = fit.summary().rename({f"N[{census['year'].max()}]": "last N"})
        row = {name: bool(summary.loc[name, "lower"] <= x <= summary.loc[name, "upper"]) for name, x in truth.items()}
        row |= {"ok": bool(fit.diagnostics.ok), "problems": list(fit.diagnostics.problems)}
    return design | row | {"seconds": time.process_time() - start}


def _row(number: int) -> dict:
    path = WORK / "regulated" / f"{number}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(_outcome(number)))
    return json.loads(path.read_text())


def _tally(outcomes: pd.Series) -> tuple[int, int]:
    """The successes, and the studies in which there was something to judge."""
    return int(outcomes.dropna().sum()), int(outcomes.notna().sum())


def run() -> Section:
    results = rows_of(_row, NUMBERS)
    groups = {
        "all": results,
        "totals": results[results["counts"] == "totals"],
        "by class": results[results["counts"] == "by class"],
        "under 400 animals": results[results["animals"] < 400],
        "8 or 12 classes": results[results["classes"] > 5],
    }
    columns = {"passed diagnostics": "ok"} | {name: name for name in QUANTITIES}
    table = pd.DataFrame(
        {"studies": name} | {header: "{}/{}".format(*_tally(own[column])) for header, column in columns.items()}
        for name, own in groups.items()
    )
    p_values = {name: binomtest(*_tally(results[name]), COVERAGE).pvalue for name in QUANTITIES}
    least_p = SIGNIFICANCE / len(QUANTITIES)
    parts = [
        f"How often {COVERAGE:.0%} intervals hold the truth in {len(NUMBERS)} simulated studies with density "
        "dependence in fecundity, fitted with default priors on everything (`tests/verification/regulated.py`). The "
        "designs are those of [Default priors](#default-priors). D is judged where the truth has an equilibrium. "
        "Settings are the defaults. Fits that fail their diagnostics are counted, and a refusal counts as a failure "
        "and as a miss of every quantity.",
        markdown(table),
        f"At least {LEAST_PASSING} fits must pass, and a two-sided exact binomial test of {COVERAGE:.0%} coverage must "
        f"give p ≥ {least_p:.4f} for each quantity. The p-values are "
        f"{', '.join(f'{p:.2g} for {name}' for name, p in p_values.items())}. The median fit took "
        f"{results['seconds'].median():.1f} s of CPU time, and the slowest {results['seconds'].max():.0f} s.",
    ]
    met = results["ok"].sum() >= LEAST_PASSING and min(p_values.values()) >= least_p
    return Section("Regulated populations", "\n\n".join(parts), bool(met))
