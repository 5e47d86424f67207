"""`pm.sample` on the PyMC form of a model."""

import sys

from tests.benchmarks.measure import Figure, figures_section, measure
from tests.verification.page import CASES, Section

SCRIPT = """
import sys
import arviz as az, pandas as pd, pymc as pm
import bayesdemog as bd

folder = sys.argv[1]
with bd.load_model(f"{folder}/model.toml").to_pymc():
    trace = pm.sample(nuts_sampler="nutpie", random_seed=1, progressbar=False)
names = {row.partition("[")[0] for row in pd.read_csv(f"{folder}/posterior.csv")["parameter"]}
print("ESS", min(float(x.min()) for x in az.ess(trace, var_names=sorted(names)).data_vars.values()))
"""


def run() -> Section:
    _, warm = (measure(sys.executable, "-c", SCRIPT, CASES / "hundreds") for _ in range(2))
    figures = [
        Figure("`to_pymc` and `pm.sample` on `hundreds`", warm.wall, "s", 60),
        Figure("its lowest bulk ESS", float(warm.output.split("ESS")[-1]), "", least=400),
        Figure("its memory", warm.megabytes, "MB"),
    ]
    method = "The time is of the whole process by the clock, with nutpie on PyMC's default settings and warm caches."
    return figures_section("PyMC", method, figures)
