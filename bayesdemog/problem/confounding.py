"""Which rates the data cannot tell apart, from the rank of the likelihood's slopes.

Counts are taken to show λ, and the stable shares of the classes that they compare. Their transients say a little more.
"""

from collections.abc import Sequence

import numpy as np

from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws, count
from bayesdemog.description.stage import rate_names
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.errors import InputError, quoted
from bayesdemog.evidence.kind import Evidence
from bayesdemog.evidence.terms import Cohorts
from bayesdemog.expression import Array
from bayesdemog.findings import warning
from bayesdemog.theory.environments import Environments
from bayesdemog.theory.perron import perron

CONFOUNDED = "confounded"
_STEP = 1e-4

type Compared = Sequence[Sequence[tuple[int, ...]]]


def _shown(space: StateSpace, population: Population, compared: Compared, draws: Draws) -> Array:
    """Draw × each thing that the data measure."""
    states, measured = np.broadcast_to(space.guess, (count(draws), *space.guess.shape)), []
    for term in space.terms:
        measured.append((term.signal, term.seen))
        if isinstance(term, Cohorts):  # `afterwards` is a sum over animals, and so far larger than a chance
            later = term.afterwards / float(term.animals.sum())
            measured += [(x, term.seen) for x in (*term.chances, later) if not x.is_constant]
    values = space.at([formula for formula, _ in measured], draws, states)
    shown = [x[:, seen] for x, (_, seen) in zip(values, measured, strict=True)]
    if any(compared):
        years = Environments(population)
        eigen = perron(years.mean(years.matrix, draws), population.graph, with_lingering=True)
        if compared[0]:
            shown.append(np.log(eigen.root)[:, None])
        for groups in filter(None, compared):
            shares = np.log(np.stack([eigen.structure[:, list(x)].sum(axis=1) for x in groups], axis=1) + 1e-12)
            shown.append(shares - shares[:, :1])
    return np.nan_to_num(np.hstack(shown))


def confounding_warnings(
    space: StateSpace, population: Population, evidence: Sequence[Evidence], compared: Compared
) -> list[str]:
    """A detection rate that nothing informs is refused."""
    arrivals = {name for factors in population.immigration.number.values() for name in rate_names(factors)}
    free = [name for name, rate in population.rates.items() if rate.parameter.prior and name not in arrivals]
    draws = {p.name: np.full(2 * len(free), p.median) for p in space.parameters}
    for i, name in enumerate(free):  # each a little off its median, where equal values could cancel by chance
        draws[f"rate[{name}]"] *= 0.95 - 0.01 * (i % 7)
        draws[f"rate[{name}]"][[i, len(free) + i]] *= (1 + _STEP, 1 - _STEP)
    if not free:
        return []
    with np.errstate(all="ignore"):
        above, below = np.split(_shown(space, population, compared, draws), 2)
    slopes = (above - below) / (2 * _STEP)
    sizes = np.linalg.norm(slopes, axis=1)
    informed = [name for name, size in zip(free, sizes, strict=True) if size > 1e-8]
    for each in evidence:
        if idle := [name for name in each.detection_rates if name in free and name not in informed]:
            raise InputError(
                f"{each.section}.{each.name}: no data inform the rate {quoted(idle)}, since no marked animal is ever "
                "at risk of being found with it. Remove it, or check the classes at marking and those that it is given "
                "for."
            )
    scaled = slopes[sizes > 1e-8] / sizes[sizes > 1e-8, None]
    strengths, directions = np.linalg.eigh(scaled @ scaled.T)
    tangled = np.linalg.norm(directions[:, strengths < 1e-10], axis=1) > 0.02
    notes = []
    if tangled.any():
        notes.append(
            warning(
                f"the rates {quoted(np.array(informed)[tangled])} are confounded: the data show only combinations "
                "of them, so each one's own interval rests on the priors. Add data on one of them, or fix one.",
                CONFOUNDED,
            )
        )
    strays = [name for name in informed if name not in population.dynamic_rates]
    finding = [name for each in evidence for name in (each.rates if each.counts_animals else each.detection_rates)]
    strays = [name for name in strays if name not in population.behind(finding)]
    if strays:
        notes.append(
            f"The rates {quoted(strays)} are not in the life cycle, so they have no part in λ or the forecast."
        )
    return notes
