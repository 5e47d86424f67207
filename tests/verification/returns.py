"""How often the check of the m-array finds transients and trap dependence, and how often it invents them."""

import numpy as np
import pandas as pd

import bayesdemog as bd
from tests.verification.page import Section, markdown
from tests.verification.parallel import rows_of

YEARS, MARKED, CLEAN, PLANTED = 12, 100, 50, 20
MOST_FALSE, MOST_WARNED, LEAST_FOUND = 6, 2, 18
# The share of new animals that leave at once, and the change in detection in the year after a sighting.
FAULTS = {"none": (0, 0), "transients": (0.3, 0), "trap-happy": (0, 0.2), "trap-shy": (0, -0.2)}
_TWO = {
    "breeder": {"survival": "s", "to": {"resting": "skips", "breeder": "rest"}},
    "resting": {"survival": "s", "to": {"breeder": "returns", "resting": "rest"}},
}
_TOLD = {"seen_as": {"B": "breeder", "R": "resting"}, "detection": {"breeder": "p", "resting": "q"}}
MODELS = {
    "one class": bd.StructuredModel(
        {"classes": {"adult": {"survival": "s", "to": "adult"}}},
        recaptures={"rings": {"marked_as": "adult", "detection": "p"}},
    ),
    "two classes": bd.StructuredModel(
        {"classes": _TWO}, recaptures={"rings": _TOLD | {"found_dead": "D", "reporting": "r"}}
    ),
}


def histories(design: str, fault: str, seed: int) -> pd.DataFrame:
    rng, (passing, response), is_told = np.random.default_rng([30, seed]), FAULTS[fault], design == "two classes"
    first = np.repeat(np.arange(YEARS - 1), MARKED)

    def happens(chance: float | np.ndarray) -> np.ndarray:
        return rng.random(len(first)) < chance

    resting, present, seen, columns = happens(0.3) & is_told, ~happens(passing), first < 0, {}
    for t in range(YEARS):
        at_large = present & (first < t)
        dies = at_large & happens(0.2)
        present &= ~dies
        resting ^= at_large & is_told & happens(np.where(resting, 0.4, 0.2))
        seen = (first == t) | (at_large & ~dies & happens(np.where(resting, 0.3, 0.55) + response * seen))
        alive = np.where(resting, "R", "B") if is_told else "1"
        columns[str(2001 + t)] = np.where(seen, alive, np.where(dies & happens(0.1) & is_told, "D", "0"))
    return pd.DataFrame(columns)


def _row(task: tuple[str, str, int]) -> dict:
    fit = MODELS[task[0]].fit(rings=histories(*task), seed=task[2], draws=300, chains=2, cores=1, progress=False)
    found = fit.goodness_of_fit().loc["rings"]
    return {
        "model": task[0],
        "fault": task[1],
        "studies": 1,
        "transients, p < 0.05": found["p_transients"] < 0.05,
        "trap dependence, p < 0.05": found["p_trap_dependence"] < 0.05,
        "warned": bool(fit.diagnostics.warnings),
    }


def run() -> Section:
    tasks = [
        (x, fault, seed) for x in MODELS for fault in FAULTS for seed in range(CLEAN if fault == "none" else PLANTED)
    ]
    table = rows_of(_row, tasks).groupby(["model", "fault"], sort=False, as_index=False).sum()
    clean, planted = (table[table["fault"].eq("none") == is_clean] for is_clean in (True, False))
    found = np.where(planted["fault"] == "transients", planted.iloc[:, 3], planted.iloc[:, 4])
    met = clean.iloc[:, 3:5].max(axis=None) <= MOST_FALSE and clean["warned"].max() <= MOST_WARNED
    text = (
        f"`fit.goodness_of_fit()` on simulated studies of {YEARS} years, with {MARKED} animals marked a year and a "
        "survival of 0.8. Detection is 0.55; with two classes it is 0.3 for resting animals, and a tenth of the dead "
        "are found. Transients are 30% of new animals. Trap dependence moves detection by 0.2 in the year after a "
        "sighting. Fits have default priors, and two chains of 300 draws."
    )
    return Section(
        "Transients and trap dependence", f"{text}\n\n{markdown(table)}", bool(met and found.min() >= LEAST_FOUND)
    )
