"""How often the report's first sentence is nearly sure of a decline in a population that has none."""

import re

import numpy as np
import pandas as pd

import bayesdemog as bd
from bayesdemog.output.overview import trend
from verification.detection import two_stages
from verification.exact_autoregression import series
from verification.page import Section, markdown
from verification.parallel import rows_of

YEARS, SURE, MOST_FALSE = 30, 95, 0.1  # one in twenty, with room for chance among so few series
# The model that is fitted, the true mu_D, and the number of series.
DESIGNS = (("random walk", 0, 60), ("random walk", 0.2, 60), ("random walk", 0.8, 60), ("two classes", 0.3, 30))


def _claim(task: tuple[str, float, int]) -> dict:
    kind, mu_d, number = task
    rng = np.random.default_rng([28, int(10 * mu_d), number])
    counts = np.rint(np.exp(series(mu_d, 0.1, 0.1, YEARS, rng)))
    model = bd.ReproductiveValueModel() if kind == "random walk" else two_stages()
    fit = model.fit(
        pd.DataFrame({"year": 2000 + np.arange(YEARS), "count": counts}),
        seed=int(rng.integers(2**31)), draws=400, tune=150, chains=2, cores=1, progress=False,
    )  # fmt: skip
    stated = re.search(r"decline with probability \D*(\d+)%", trend(fit))
    return {"model": kind, "true `mu_D`": mu_d, "sure of a decline": bool(stated and int(stated[1]) >= SURE)}


def run() -> Section:
    claims = rows_of(_claim, [(kind, mu_d, i) for kind, mu_d, size in DESIGNS for i in range(size)])
    table = claims.groupby(["model", "true `mu_D`"], sort=False)["sure of a decline"].agg(series="size", claims="sum")
    text = (
        f"How many reports give a decline a probability of {SURE}% or more, on simulated AR(1) series of {YEARS} years "
        "that have no trend. Noise and counting error have sd 0.1 and are estimated, in two chains of 400 draws. A "
        "model with density dependence gives its trend no probability."
    )
    met = (table["claims"] <= MOST_FALSE * table["series"]).all()
    return Section("Trends", f"{text}\n\n{markdown(table.reset_index())}", bool(met))
