"""Simulates the ringed birds in docs/examples, without bayesdemog: `python -m docs.manual.example_histories`."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from docs.manual.example_data import FOLDER

YEARS = 14
BREEDS_NEXT = {"waiting": 0.4, "B": 0.8, "R": 0.5}
DETECTION = {"waiting": 0, "B": 0.8, "R": 0.35}


def history(rng, first, state, survival):
    """A chick has a survival of 0.5. A fifth of sightings are unsure, and 15% of deaths reported."""
    codes = ["0"] * YEARS
    codes[first] = state
    for t in range(first + 1, YEARS):
        if rng.random() > (0.5 if state == "C" else survival[t - 1]):
            codes[t] = "D" if rng.random() < 0.15 else "0"
            break
        if state != "C" and rng.random() < BREEDS_NEXT[state]:
            state = "B"
        else:
            state = "waiting" if state in ("C", "waiting") else "R"
        if rng.random() < DETECTION[state]:
            codes[t] = "U" if rng.random() < 0.2 else state
    return "".join(codes)


if __name__ == "__main__":
    rng = np.random.default_rng(1)
    survival = expit(logit(0.85) + rng.normal(0, 0.5, YEARS))
    birds = [history(rng, t, state, survival) for t in range(YEARS - 1) for state in "C" * 50 + "B" * 25]
    table = pd.Series(birds, name="ch").value_counts().sort_index(ascending=False).rename("freq")
    text = "# Simulated, not observed\n" + table.to_csv(lineterminator="\n")
    (FOLDER / "breeders.csv").write_text(text, "utf-8", newline="\n")
