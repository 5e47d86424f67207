"""σ²_e from individual records, when more rates vary than the model names."""

import numpy as np
import pandas as pd

import bayesdemog as bd
from tests.verification.page import Section, markdown
from tests.verification.parallel import rows_of

STUDIES, YEARS = 8, 25
CYCLE = bd.LifeCycle.leslie(["s_young", "s_adult"], [0, "f"], names=["young", "adult"])
SDS = {"s_young": 0.8, "s_adult": 0.7, "f": 0.35}
FACTORS = {"fecundity alone": [["f"]], "one for all rates": [list(SDS)], "one for each rate": [[rate] for rate in SDS]}
TRUTH = bd.StructuredModel(
    CYCLE,
    rates={"s_young": 0.6, "s_adult": 0.75, "f": 0.47},
    environment={rate: {"rates": [rate], "sd": sd, "autocorrelation": 0} for rate, sd in SDS.items()},
    initial={"counts": [90, 180]},
)


def moment_estimate(records: pd.DataFrame, theory: dict) -> float:
    """Engen et al. (2007): the variance over years of mean individual value, less its sampling variance."""
    value, share = theory["reproductive_value"], pd.Series(theory["stable_structure"])
    worth = records["survived"] * value["adult"] + records["offspring"] * value["young"]
    cells = worth.groupby([records["year"], records["class"]])
    yearly, sampling = cells.mean().unstack() @ share, (cells.var() / cells.size()).unstack() @ share**2
    return float((yearly.var() - sampling.mean()) / theory["lambda"] ** 2)


def _row(task: tuple[str, int]) -> dict:
    factors, seed = task
    records = TRUTH.simulate(YEARS, seed=seed, individuals=True)["individuals"]
    environment = {rates[0]: {"rates": rates, "autocorrelation": 0} for rates in FACTORS[factors]}
    fit = bd.StructuredModel(CYCLE, environment=environment).fit(
        individuals=records, seed=seed, draws=400, chains=2, cores=1, progress=False
    )
    return {
        "factors": factors,
        "fitted": fit.summary().loc["sigma2_e", "median"],
        "moments": moment_estimate(records, TRUTH.analyse()),
        "warned": any("cannot hold" in warning for warning in fit.diagnostics.warnings),
    }


def run() -> Section:
    results, truth = rows_of(_row, [(f, seed) for f in FACTORS for seed in range(STUDIES)]), TRUTH.analyse()["sigma2_e"]
    by_model = results.groupby("factors", sort=False).agg(fitted=("fitted", "mean"), warned=("warned", "sum"))
    table = by_model.round(4).set_axis(["mean σ²_e", "fits with a warning"], axis=1).reset_index()
    text = (
        f"{STUDIES} whole populations of about 270 animals over {YEARS} years, in which three rates vary "
        f"independently, fitted with two chains of 400 draws. The true σ²_e is {truth:.4f}, and the moment estimator "
        f"of Engen et al. (2007) averages {results['moments'].mean():.4f}. A model holds only the variance of the "
        f"factors that it names."
    )
    full, narrow = by_model.loc["one for each rate"], by_model.loc["fecundity alone"]
    met = abs(np.log(full["fitted"] / truth)) < 0.25 and full["warned"] <= 1 and narrow["warned"] >= STUDIES - 1
    return Section("Variance from records", f"{text}\n\n{markdown(table)}", bool(met))
