"""Growth and its variances, for models drawn at random, beside the forecast of a huge population."""

import itertools

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.description.priors import take
from bayesdemog.simulation.animal_projection import AnimalProjection
from bayesdemog.simulation.scenario import UNCHANGED
from bayesdemog.simulation.streams import Streams
from bayesdemog.theory.growth import growth_quantities
from tests.support import one_class

SOURCES = ("factor", "large noise", "correlated", "formula", "covariate", "resampled", "free years", "seasons")
RUNS, SETTLING, YEARS = 4000, 12, 24


def random_model(sources, rng):
    ages, seasonal = int(rng.integers(1, 4)), "seasons" in sources
    survival = {"summer": "s", "winter": "spared"} if seasonal else ["s", "spared"]
    classes = {f"age{a}": {"survival": survival, "to": f"age{min(a + 1, ages - 1)}"} for a in range(ages)}
    classes[f"age{ages - 1}"]["fecundity"] = "f"
    cycle = {"classes": classes, "census": rng.choice(["pre-breeding", "post-breeding"]).item()}
    rates = {"s": rng.uniform(0.6, 0.85), "spared": rng.uniform(0.85, 0.95), "f": rng.uniform(0.4, 0.7) * ages}
    weather = pd.DataFrame({"year": 2000 + np.arange(25), "rain": rng.gamma(2, size=25), "effort": rng.random(25)})
    sections = {"environment": {}, "covariates": {}, "data": {"covariates": weather}}
    phi = rng.uniform(-0.4, 0.5)
    if "factor" in sources or seasonal:
        sections["environment"]["a"] = {"rates": ["spared", "f"], "sd": rng.uniform(0.1, 0.4), "autocorrelation": phi}
    if "large noise" in sources:
        sections["environment"]["b"] = {"rates": ["f"], "sd": rng.uniform(0.8, 1.2), "autocorrelation": 0}
        rates["f"] /= 1.5
    if "correlated" in sources:
        together = {"sd": {"s": 0.6, "f": 0.25}, "correlation": rng.uniform(-0.8, 0.8), "autocorrelation": phi}
        sections["environment"]["c"] = {"rates": ["s", "f"], **together}
    if "formula" in sources:
        rates["spared"] = {"formula": f"exp(-{rng.uniform(0.1, 0.5)} * effort)"}
    if "covariate" in sources or "resampled" in sources:
        future = "resample" if "resampled" in sources else "stationary"
        sections["covariates"]["rain"] = {"rates": ["s"], "effect": rng.uniform(-0.6, 0.6), "future": future}
    if "free years" in sources:
        rates["f"] = {"mean": rates["f"], "sd": rates["f"] / 3, "each_year": True}
    if not sections["covariates"] and "formula" not in sources:
        del sections["data"]
    cycle |= {"seasons": ["summer", "winter"]} if seasonal else {}
    return bd.StructuredModel(cycle, rates=rates, initial={"counts": [10**9] * ages}, **sections)


def assert_moments(before, after, growth, variance):
    """λ and σ²_e are those of one year, within four standard errors."""
    factor = after / before / growth
    assert abs(factor.mean() - 1) < 4 * factor.std() / len(factor) ** 0.5
    assert abs(factor.var() - variance) < 4 * np.std((factor - 1) ** 2) / len(factor) ** 0.5


@pytest.mark.parametrize("seed", range(24))
def test_growth_and_its_variance_are_those_of_the_forecast(seed):
    rng = np.random.default_rng([39, seed])
    sources = {SOURCES[seed % len(SOURCES)], *rng.choice(SOURCES, seed // len(SOURCES))}
    prior = random_model(sources, rng)._projection(seed)
    draw = take(prior.draws, slice(1))
    found = {name: x[0] for name, x in growth_quantities(prior.population, draw).items()}

    def values(size, runs, years):
        projection = AnimalProjection(prior.population, draw, size * found["stable_structure"][None])
        counts = projection.years(np.zeros(runs, int), Streams.spawned(rng), UNCHANGED)
        return [found["reproductive_value"] @ n for n in itertools.islice(counts, years + 1)]

    value = values(1e9 * np.exp(-found["s"] * (SETTLING + YEARS) / 2), RUNS, SETTLING + YEARS)
    growth = np.log(value[-1] / value[SETTLING]) / YEARS
    assert abs(growth.mean() - found["s"]) < max(0.002, 0.02 * found["sigma2_e"]) + 3 * growth.std() / RUNS**0.5
    assert_moments(*values(1e12, 60_000, 1), found["lambda"], found["sigma2_e"])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.statistics
def test_a_total_has_the_growth_and_variance_of_its_next_year(seed):
    """The sites differ in size, and share part of their years. One is dry when the others are wet."""
    rng = np.random.default_rng([40, seed])
    years, sizes = 2000 + np.arange(6), dict(zip("abc", rng.uniform(1e6, 5e6, 3).round(), strict=True))
    model = one_class(
        0.7,
        0.3,
        environment={"e": {"rates": ["f"], "sd": 0.5, "autocorrelation": 0, "synchrony": rng.uniform(0.1, 0.9)}},
        covariates={"rain": {"rates": ["s"], "effect": 0.7, "future": "resample"}},
        observation={"sd": 0.02},
        sites={"by": "site"},
    )
    census = pd.concat(pd.DataFrame({"site": site, "year": years, "count": n}) for site, n in sizes.items())
    wet = rng.normal(size=5)
    rain = pd.concat(pd.DataFrame({"site": x, "year": years[:-1], "rain": -wet if x == "a" else wet}) for x in sizes)
    fit = model.fit(census, covariates=rain, seed=seed, draws=1500, tune=100, chains=2, progress=False)
    total = fit.trajectories(1, replicates=3000).sum("class").values
    assert_moments(*total.T, *(fit._posterior.draws[f"{name}@total"].mean() for name in ("lambda", "sigma2_e")))


def test_a_rate_on_a_random_walk_has_no_long_run():
    model = one_class(0.7, 0.3, environment={"drift": {"rates": ["f"], "random_walk": True}}, observation={"sd": 0.05})
    counts = pd.DataFrame({"year": 2000 + np.arange(12), "count": 5000 * np.exp(-0.01 * np.arange(12) ** 2)})
    fit = model.fit(counts.round(), seed=1, draws=200, chains=2, progress=False)
    table = fit.summary()
    assert {"s", "sigma2_e", "tau", "long_run_variance"}.isdisjoint(table.index)
    assert table.loc["lambda", "lower"] < np.exp(-0.21) < table.loc["lambda", "upper"] < 0.95
    for refused in (fit.diffusion, fit.noise_autocorrelation):
        with pytest.raises(bd.InputError, match=r"random walk|stationary"):
            refused()
