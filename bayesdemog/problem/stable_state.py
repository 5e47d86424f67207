"""A population growing as its counts do, as formulas of its rates: its structure, and the fecundity that it needs."""

from collections.abc import Collection, Sequence

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.population import Population
from bayesdemog.description.rates import Rate
from bayesdemog.description.stage import rate_names
from bayesdemog.description.transition import state_symbols
from bayesdemog.description.vitals import Vitals
from bayesdemog.engines.state_space import Ridge
from bayesdemog.expression import ZERO, Array, Expr

_GROWTH = ex.symbol("observed growth")
_LEAST = 1e-30  # entrants to a class, for each recruit: above zero, and below any product of real survivals
_VAGUE = 4  # the ratio of the ends of a prior's 95% range
_COUNTING_ERROR, _DEMOGRAPHIC_VARIANCE = 0.15, 0.3  # usual ones: the width need only be roughly right


def mean_growth(trajectory: Array) -> float:
    totals = trajectory.sum(axis=1)
    return float(np.clip((totals[-1] / totals[0]) ** (1 / (len(totals) - 1)), 0.7, 1.5))


def stable_shares(population: Population, growth: float, size: float) -> list[Expr]:
    """In proportion to the stable structure of the typical survivals, in a population growing by that factor."""
    vitals = population.vitals()
    classes = range(len(vitals.classes))
    native = _filled(vitals, [ex.total(c.recruits.get(j, ZERO) for c in vitals.classes) for j in classes], growth)
    if not population.immigration:
        return native
    arrivals = [vitals.immigrants_per_capita.get(j, ZERO) + vitals.immigrants.get(j, ZERO) / size for j in classes]
    foreign = _filled(vitals, arrivals, growth)
    rest = ex.softplus(10 * (1 - ex.total(foreign))) / 10 / ex.total(native)
    return [rest * own + other for own, other in zip(native, foreign, strict=True)]


def _filled(vitals: Vitals, births: list[Expr], growth: ex.Term) -> list[Expr]:
    """The numbers that such yearly recruits keep up."""
    shares, survival = [ZERO] * len(births), vitals.survival_matrix
    for _ in range(1 if all(i >= j for i, j in survival) else 8):
        for j, born in enumerate(births):
            entering = born + ex.total(x * shares[k] for (i, k), x in survival.items() if i == j != k)
            # A class that empties more slowly than the population shrinks has no stable share, only a large one.
            shares[j] = (entering + _LEAST) / (ex.softplus(50 * (growth - survival.get((j, j), ZERO))) / 50 + 0.01)
    return shares


def log_shares(population: Population, trajectory: Array, counted: Sequence[int]) -> list[Expr]:
    """ln of each class's stable numbers, given the first year's in the `counted` classes."""
    shares = stable_shares(population, mean_growth(trajectory), float(trajectory[0].sum()))
    scale = float(np.log(max(trajectory[0, list(counted)].sum(), 1))) - ex.log(ex.total(shares[j] for j in counted))
    return [ex.log(ex.exp(scale) * share + 0.5) for share in shares]


def _is_vague(rate: Rate) -> bool:
    if (prior := rate.parameter.prior) is None or prior.bounds != (0, np.inf):
        return False
    lower, upper = prior.quantile([0.025, 0.975])
    return bool(upper > _VAGUE * lower)


def growth_ridge(
    population: Population, trajectory: Array, counted: Sequence[int], measured: Collection[str]
) -> Ridge | None:
    """None unless each breeder has a vague fecundity that is not among the `measured` parameters."""
    free = [name for name, rate in population.rates.items() if _is_vague(rate) and rate.parameter.name not in measured]
    free = [name for name in free if not any(x.formula and name in x.formula.names for x in population.rates.values())]
    products = [rate_names(stage.fecundity) for stage in population.stages if stage.breeds]
    chosen = dict.fromkeys(next((name for name in names if name in free), "") for names in products)
    if (
        population.immigration
        or population.dynamic_walks
        or any(sum(name in chosen for name in names) != 1 for names in products)
    ):
        return None
    noise = state_symbols(len(population.factors))
    # Classes that nobody counts crowd too, in numbers that depend on the rates.
    level = np.log(np.maximum(trajectory[:, list(counted)].sum(axis=1), 1))
    usual_counts = [ex.exp(x + float(level.mean() - level[0])) for x in log_shares(population, trajectory, counted)]
    crowded, crowding = population.among(usual_counts)
    rates = crowded.yearly_rates(noise, crowding=crowding)
    for name in (name for name, rate in population.rates.items() if rate.link == "log"):  # at their means over years
        rates[name] *= ex.exp(ex.total(ex.square(f.weights.get(name, ZERO) * f.scale) for f in population.factors) / 2)
    vitals = population.vitals(rates)
    recruits = [
        ex.total(c.recruits.get(j, ZERO) for c in vitals.classes) / len(products) for j in range(len(vitals.classes))
    ]
    kept = _filled(vitals, recruits, _GROWTH)
    output = ex.total(entry * kept[j] for (_, j), entry in vitals.fecundity_matrix.items())
    generation, *by_noise = (ex.derivatives([ex.log(output)], x)[0] for x in (_GROWTH, *noise))
    years, size = len(trajectory), float(np.median(trajectory.sum(axis=1)))
    # What moves ln output in a year: the environment, chance, and counting error in the trend or the crowding.
    variance = ex.square(generation) * (_DEMOGRAPHIC_VARIANCE / size + 12 * (_COUNTING_ERROR / years) ** 2)
    for factor, slope in zip(population.factors, by_noise, strict=True):
        variance += ex.square(slope * factor.scale) * (1.2 + factor.autocorrelation) / (1.2 - factor.autocorrelation)
    for strength in population.density.strengths.values() if population.density else ():
        variance += ex.square(_COUNTING_ERROR * strength.symbol)
    typical = {_GROWTH.payload: mean_growth(trajectory)} | {z.payload: 0.0 for z in noise}
    output, width = ex.substitute([output, ex.sqrt(variance / years + 1e-6)], typical)
    return Ridge([population.rates[name].parameter.name for name in chosen], output, width)
