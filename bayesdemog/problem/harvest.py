"""A bag is a harvest rate times a population. Whether the data tell the two apart."""

from collections.abc import Sequence

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws
from bayesdemog.description.stage import rate_names
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.errors import quoted
from bayesdemog.evidence.census import Census
from bayesdemog.evidence.kind import Evidence
from bayesdemog.expression import Array
from bayesdemog.findings import warning
from bayesdemog.problem.rough_counts import FIRM

_TRADED = -0.6  # a correlation between the logarithms of size and of the harvest rate
_UNLEARNED = 0.7  # of the prior's sd: the posterior has more than half its variance
_REMEDY = (
    "A large population that is lightly hunted gives the same bag as a small one that is heavily hunted. Add a count "
    "of the living, or the fates of marked animals in that season."
)


def bags_in(evidence: Sequence[Evidence]) -> list[Census]:
    return [each for each in evidence if isinstance(each, Census) and each.of_dead]


def bag_seasons(evidence: Sequence[Evidence]) -> list[int]:
    return sorted({bag.within_step[0] - 1 for bag in bags_in(evidence) if bag.within_step})


def rates_of(bag: Census, population: Population) -> set[str]:
    """Those that the life cycle names in its season."""
    assert bag.within_step is not None
    return {name for stage in population.stages for name in rate_names(stage.seasons[bag.within_step[0] - 1])}


def unanchored_warnings(population: Population, evidence: Sequence[Evidence], space: StateSpace) -> list[str]:
    """Before sampling: only the dead are counted, and no other data speak of their chance of dying."""
    bags = bags_in(evidence)
    if not bags or any(each.counts_animals and each not in bags for each in evidence):
        return []
    names = population.behind(name for bag in bags for name in rates_of(bag, population)) & set(population.rates)
    parameters = [
        p for name in names for p in (population.rates[name].parameter, *population.rates[name].by_year.values())
    ]
    unknown = {p.name for p in parameters if p.prior}
    measured = ex.symbols_in(term.signal for term in space.terms if not term.lag)
    if not unknown or not unknown.isdisjoint(measured):
        return []
    return [
        warning(
            f"the harvest rate and the population's size cannot be told apart, since only the dead are counted "
            f"({quoted(bag.name for bag in bags)}). Both rest mostly on the priors, that of the first year among them. "
            f"{_REMEDY}"
        )
    ]


def _log_harvest_rate(bag: Census, population: Population, draws: Draws) -> Array:
    """In a typical year, averaged over the classes."""
    assert bag.within_step is not None
    classes = population.vitals().classes
    dying = ex.total(1 - x.seasons[bag.within_step[0] - 1] for x in classes if x.moves or len(classes) == 1)
    return np.ravel(ex.evaluate(ex.safe_log(dying), draws))


def trade_off_warnings(
    population: Population, evidence: Sequence[Evidence], space: StateSpace, draws: Draws
) -> list[str]:
    """After sampling: size and harvest rate offset each other, and either is little known."""
    if not (bags := bags_in(evidence)) or unanchored_warnings(population, evidence, space):
        return []
    log_size, prior = (
        np.log(np.maximum(draws["N"].mean(axis=1), 1)),
        population.draw_parameters(np.random.default_rng(0), 1000),
    )
    lower, upper = np.exp(np.quantile(log_size, [0.025, 0.975]))
    for bag in bags:
        before, after = (_log_harvest_rate(bag, population, x) for x in (prior, draws))
        if np.ptp(after) == 0 or lower == upper or (correlation := np.corrcoef(log_size, after)[0, 1]) > _TRADED:
            continue
        if upper > FIRM * lower or after.std() > _UNLEARNED * before.std():
            return [
                warning(
                    f'the harvest rate behind "{bag.name}" and the population\'s size cannot be told apart (their '
                    f"correlation is {correlation:.2f}). The mean size, {lower:,.0f} to {upper:,.0f}, leans on the "
                    f"priors. {_REMEDY}"
                )
            ]
    return []
