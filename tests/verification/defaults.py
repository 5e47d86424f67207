"""Coverage with default priors and no [initial], on plausible truths that are not drawn from those priors."""

import json
import time

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import bayesdemog as bd
from tests.verification.page import WORK, Section, markdown
from tests.verification.parallel import rows_of

STUDIES, LEAST_COVERAGE, LEAST_PASSING = 40, 0.9, 0.95
FIRST_STUDY = 300  # the engines were tuned on earlier ones
QUANTITIES = ("lambda", "s", "sigma2_e", "last N", "D")


def study(number: int) -> tuple[bd.StructuredModel, pd.DataFrame, dict, dict]:
    """The model to fit, its census, the truth, and the design."""
    rng = np.random.default_rng([15, number])
    classes, totals, regulated = (2, 3, 5, 8, 12)[number % 5], number % 2 == 0, number % 3 == 0
    size, years = float(np.exp(rng.uniform(np.log(20), np.log(1e5)))), int(rng.integers(15, 51))
    young = min(classes - 1, int(rng.integers(1, 4)))
    cycle = bd.LifeCycle.leslie(["s_young", *["s_adult"] * (classes - 1)], [0] * young + ["f"] * (classes - young))
    survival, growth = {"s_young": rng.uniform(0.4, 0.8), "s_adult": rng.uniform(0.7, 0.93)}, rng.uniform(0.99, 1.03)
    fitted = {"environment": {"year": {"rates": ["s_young", "f"]}}, "observation": {"error": "negative-binomial"}}
    fitted["observation"] |= {"counted": list(cycle.classes)} if totals else {}
    fitted |= {"density": {"rates": ["f"], "reference": size}} if regulated else {}
    true = {
        "environment": {
            "year": {"rates": ["s_young", "f"], "sd": rng.uniform(0.1, 0.5), "autocorrelation": rng.uniform(0, 0.4)}
        },
        "observation": fitted["observation"] | {"sd": rng.uniform(0.05, 0.2)},
        **({"density": fitted["density"] | {"strength": rng.uniform(0.5, 2)}} if regulated else {}),
    }

    def truth(fecundity: float, **more: dict) -> bd.StructuredModel:
        return bd.StructuredModel(cycle, rates=survival | {"f": fecundity}, **true, **more)

    fecundity = brentq(lambda f: truth(f).analyse()["lambda"] - growth, 0.01, 10, xtol=1e-4)
    values = truth(fecundity).analyse()
    start = size * np.array(list(values["stable_structure"].values())) * rng.lognormal(0, 0.3, classes)
    tables = truth(fecundity, initial={"counts": np.ceil(start)}).simulate(years, seed=number, marked=0)
    lost = 2000 + rng.choice(np.arange(1, years - 1), years // 7, replace=False)
    census, animals = tables["census"], tables["truth"].groupby("year")["animals"].sum()
    values = {name: values[name] for name in QUANTITIES if name in values} | {"last N": animals.iloc[-1]}
    design = {"classes": classes, "counts": "totals" if totals else "by class", "animals": size, "years": years}
    return bd.StructuredModel(cycle, **fitted), census[~census["year"].isin(lost)], values, design


def _row(number: int) -> dict:
    path = WORK / "defaults" / f"{number}.json"
    if not path.exists():
        (model, census, truth, row), start = study(number), time.process_time()
        try:
            fit = model.fit(census, seed=number, cores=1, progress=False)
        except bd.InputError as reason:
            row |= dict.fromkeys(truth, False) | {"ok": False, "attempts": [str(reason)]}
        else:
            summary = fit.summary().rename({f"N[{census['year'].max()}]": "last N"})
            row |= {
                name: bool(summary.loc[name, "lower"] <= x <= summary.loc[name, "upper"]) for name, x in truth.items()
            }
            row |= {"ok": fit.diagnostics.ok, "attempts": fit.diagnostics.attempts, "warned": fit.diagnostics.warnings}
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(row | {"seconds": time.process_time() - start}))
    return json.loads(path.read_text())


def run() -> Section:
    results = rows_of(_row, range(FIRST_STUDY, FIRST_STUDY + STUDIES))
    groups = {"all": results} | dict(list(results.groupby("counts")))
    groups |= {
        "under 400 animals": results[results["animals"] < 400],
        "8 or 12 classes": results[results["classes"] > 5],
    }
    table = pd.DataFrame(
        {"studies": name, "passed diagnostics": f"{own['ok'].sum()}/{len(own)}"}
        | {q: f"{own[q].dropna().sum()}/{own[q].notna().sum()}" for q in QUANTITIES}
        for name, own in groups.items()
    )
    text = (
        "How often 95% intervals hold the truth with default priors on everything and no `[initial]`. The studies have "
        "2 to 12 ages, 20 to 100,000 animals, 15 to 50 years with a seventh missing, and negative binomial counts; a "
        "third are regulated (`tests/verification/defaults.py`). Fits that fail their diagnostics are counted. "
        f"On one core, half took under {results['seconds'].median():.0f} s, and the slowest "
        f"{results['seconds'].max():.0f} s. "
        f"With {STUDIES} studies, a share is known to about {np.sqrt(0.95 * 0.05 / STUDIES):.2f}."
    )
    met = results["ok"].mean() >= LEAST_PASSING and all(
        results[q].dropna().mean() >= LEAST_COVERAGE for q in QUANTITIES
    )
    return Section("Default priors", f"{text}\n\n{markdown(table)}", bool(met))
