"""How often the check of conflict finds lost tags, and how often it invents them."""

import numpy as np
import pandas as pd

import bayesdemog as bd
from tests.verification.page import Section, markdown
from tests.verification.parallel import rows_of

STUDIES, YEARS, MARKED, LOSSES = 20, 15, 80, (0, 0.1, 0.2)
MOST_FALSE, LEAST_FOUND = 2, 18  # the second, at the greatest loss
_SECTIONS = {
    "life_cycle": {"classes": {"adult": {"survival": "s", "to": "adult", "fecundity": "f"}}},
    "recaptures": {"rings": {"marked_as": "adult", "detection": "p"}},
    "samples": {"recruits": {"rate": "f", "error": "poisson"}},
    "observation": {"sd": 0.1},
}
FITTED = bd.StructuredModel(**_SECTIONS)
_TRUTH = bd.StructuredModel(**_SECTIONS, rates={"s": 0.7, "f": 0.3, "p": 0.6}, initial={"counts": [2000]})


def study(seed: int, loss: float) -> dict[str, pd.DataFrame]:
    """Each year a marked animal loses its tag with that probability, and is never recognised again."""
    tables = _TRUTH.simulate(YEARS, seed=seed, marked=MARKED)
    seen = tables["rings"].drop(columns="id")
    age = np.arange(YEARS) - seen.to_numpy().argmax(axis=1)[:, None]
    kept = np.random.default_rng([18, seed]).random((len(seen), 1)) <= (1 - loss) ** np.maximum(age, 0)
    return {"census": tables["census"], "recruits": tables["recruits"], "rings": seen * kept}


def _row(task: tuple[int, float]) -> dict:
    table = FITTED.fit(**study(*task), seed=task[0], cores=1, progress=False).conflict(cores=1)
    return {
        "yearly tag loss": task[1],
        "called a conflict": table["conflict"].any(),
        "with a failed refit": table["refit_problem"].any(),
    }


def run() -> Section:
    table = (
        rows_of(_row, [(seed, loss) for loss in LOSSES for seed in range(1, STUDIES + 1)])
        .groupby("yearly tag loss")
        .sum()
    )
    text = (
        f"`fit.conflict()` on {STUDIES} studies for each rate of tag loss. Each has {YEARS} years of counts of about "
        f"2,000 animals, and {MARKED} newly marked and {MARKED} mothers a year; survival is 0.7, and priors are the "
        f"defaults."
    )
    called = table["called a conflict"]
    met = called.iloc[0] <= MOST_FALSE and called.iloc[-1] >= LEAST_FOUND
    return Section("Conflict", f"{text}\n\n{markdown(table.reset_index())}", bool(met))
