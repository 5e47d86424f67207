"""The risk of extinction from one series on default settings, beside the true risk of populations of whole animals."""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import bayesdemog as bd
from bayesdemog.expression import Array
from tests.verification.page import WORK, Section, markdown
from tests.verification.parallel import rows_of

POPULATIONS, HORIZON, FUTURES = 192, 50, 1000
LOW_RISK, MOST_LOST, LEAST_PASSING = 0.1, 0.12, 0.98
FEWEST, MOST = 20, 2000


@dataclass(frozen=True)
class Species:
    """Adults survive binomially, and a Poisson number of their young join them at the age of maturity."""

    survival: float
    maturity: int
    growth: float  # λ in a typical year, at the starting size
    sd: float  # of the year effect, on logit survival and on log recruitment
    autocorrelation: float
    crowding: float  # the elasticity of recruitment to adult numbers, negated
    start: int

    def lived(self, adults: Array, effect: Array, years: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """`adults` (year × run) with so many more years, and the last year's effect."""
        path, phi = list(adults), self.autocorrelation
        recruitment = (self.growth - self.survival) * self.growth ** (self.maturity - 1)
        for _ in range(years):
            effect = phi * effect + self.sd * np.sqrt(1 - phi**2) * rng.standard_normal(len(effect))
            parents = path[-self.maturity]
            young = parents * recruitment * np.exp(effect) * (np.maximum(parents, 1) / self.start) ** -self.crowding
            survivors = rng.binomial(path[-1], expit(logit(self.survival) + effect))
            path.append(np.minimum(survivors + rng.poisson(young), 10**9))
        return np.array(path), effect


def population(number: int, regulated: bool = False) -> tuple[pd.DataFrame, Species, dict]:
    """Its census, its species, and its design with its true risk."""
    rng = np.random.default_rng([39, number, regulated])
    long_lived, red, small = (bool(number >> bit & 1) for bit in range(3))
    least, most = (FEWEST, 100) if small else (100, MOST)
    while True:
        species = Species(
            survival=rng.uniform(0.85, 0.95) if long_lived else rng.uniform(0.3, 0.6),
            maturity=3 if long_lived else 1,
            growth=np.exp(rng.normal(0, 0.015 if long_lived else 0.03)),
            sd=rng.uniform(0.1, 0.4) if long_lived else rng.uniform(0.05, 0.25),
            autocorrelation=rng.uniform(0.2, 0.6) * red,
            crowding=rng.uniform(0.1, 0.6) * regulated,
            start=round(np.exp(rng.uniform(np.log(least), np.log(most)))),
        )
        if species.growth <= species.survival:
            continue
        years, first = int(rng.integers(20, 41)), np.full((species.maturity, 1), species.start)
        past, effect = species.lived(first, species.sd * rng.standard_normal(1), years, rng)
        if least <= past[-1, 0] <= most and past.min() >= 5:
            break
    future, _ = species.lived(np.tile(past, FUTURES), np.tile(effect, FUTURES), HORIZON, rng)
    counts = np.rint(past[-years:, 0] * rng.lognormal(0, rng.uniform(0.02, 0.15), years))
    design = {"long_lived": long_lived, "red": red, "small": small, "regulated": regulated}
    census = pd.DataFrame({"year": 2000 + np.arange(years), "count": counts})
    return census, species, design | {"true": float(np.mean(future[-1] == 0))}


def _row(task: tuple[str, int]) -> dict:
    """Half of the autoregressions are of regulated populations, and half are told the adult survival."""
    kind, number = task
    path = WORK / "risk" / f"{kind}_{number}.json"
    if not path.exists():
        is_walk = kind == "walk"
        census, species, row = population(number, regulated=not is_walk and bool(number >> 3 & 1))
        history = {"age_at_maturity": species.maturity}
        history |= {"adult_survival": species.survival} if number >> 4 & 1 else {}
        model = bd.ReproductiveValueModel() if is_walk else bd.AutoregressiveModel(history)
        fit = model.fit(census, seed=number, cores=1, progress=False)
        stated = fit.extinction(horizon=HORIZON, replicates=2 * FUTURES, cores=1).probability()
        row |= {"model": kind, "told_survival": "adult_survival" in history and not is_walk}
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(row | {"stated": float(stated), "ok": fit.diagnostics.ok}))
    return json.loads(path.read_text())


def _groups(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    small, long_lived = results["small"], results["long_lived"]
    chosen = {
        "100 to 2,000, short-lived": ~small & ~long_lived,
        "100 to 2,000, long-lived": ~small & long_lived,
        "20 to 100, short-lived": small & ~long_lived,
        "20 to 100, short-lived, unregulated": small & ~long_lived & ~results["regulated"] & results["regulated"].any(),
        "20 to 100, long-lived": small & long_lived,
        "20 to 100, long-lived, survival stated": small & long_lived & results["told_survival"],
        "red noise": results["red"],
        "regulated": results["regulated"],
        "unregulated": ~results["regulated"] & results["regulated"].any(),
    }
    return {"all": results} | {name: results[rows] for name, rows in chosen.items() if rows.any()}


def run() -> Section:
    results = rows_of(_row, [(kind, k) for kind in ("walk", "autoregression") for k in range(POPULATIONS)])
    rows, met = [], results["ok"].mean() >= LEAST_PASSING
    for kind, of_model in results.groupby("model", sort=False):
        for name, own in _groups(of_model).items():
            lost = own.loc[own["stated"] < LOW_RISK, "true"]
            leeway = 0 if name in ("all", "unregulated") else 2 * lost.sem()  # the others have few populations
            met &= not lost.mean() > MOST_LOST + leeway
            rows.append({
                "model": kind,
                "populations": f"{name} ({len(own)})",
                "stated risk": f"{own['stated'].mean():.3f}",
                "true risk": f"{own['true'].mean():.3f}",
                "told under 10%": len(lost),
                "of those, died out": f"{lost.mean():.3f} ± {lost.sem():.3f}",
            })  # fmt: skip
    text = (
        f"The {HORIZON}-year risk from one simulated series of adults, on default settings "
        "(`tests/verification/risk.py`). The animals are whole: survival is binomial, at 0.3 to 0.6 with maturity at "
        "1 or at 0.85 to 0.95 with maturity at 3, and recruits are Poisson. Half of the populations have red noise "
        "(autocorrelation 0.2 to 0.6), which the default model lacks. Each is counted for 20 to 40 years with an "
        f"error of 2 to 15%. Its true risk is from {FUTURES:,} futures at its true rates. Means are given, the last "
        f"with its standard error. {results['ok'].sum()} of {len(results)} fits passed their diagnostics, and all are "
        "counted."
    )
    return Section("Risk from one series", f"{text}\n\n{markdown(pd.DataFrame(rows))}", bool(met))
