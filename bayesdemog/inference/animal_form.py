"""The exact probability of a history of whole animals."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.management import Management
from bayesdemog.description.transition import Transition
from bayesdemog.description.vitals import ClassRates, Vitals
from bayesdemog.engines.animal_moves import BIRTH
from bayesdemog.engines.innovations import FIRST_YEAR
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.engines.whole_animals import Animals, Constraint
from bayesdemog.evidence.families import IMPOSSIBLE, rounded_lognormal
from bayesdemog.evidence.terms import Term
from bayesdemog.expression import ZERO, Array, Expr, Values

_MOST_YOUNG = 10_000  # per mother, only so that no mothers means no young in the search for a start


def count_symbols(size: int) -> list[Expr]:
    return [ex.symbol(f"animals {j}") for j in range(size)]


def environment_only(space: StateSpace, log_counts: Sequence[Expr]) -> StateSpace:
    """`space` without its animals: what its terms see of them is `log_counts`."""
    size = len(space.transition.mean) - len(log_counts)
    known = {x.payload: n for x, n in zip(space.transition.state[size:], log_counts, strict=True)}
    covariance = {at: entry for at, entry in space.transition.covariance.items() if at[0] < size}
    return replace(
        space,
        transition=Transition(space.transition.mean[:size], covariance),
        initial_mean=space.initial_mean[:size],
        initial_variance=space.initial_variance[:size],
        terms=[term.given(known) for term in space.terms],
        guess=space.guess[:, :size],
        log_counts=0,
        ridge=None,
        stable_logs={},
    )


@dataclass
class _Flows:
    symbols: list[Expr] = field(default_factory=list)
    sources: list[int] = field(default_factory=list)
    destinations: list[int] = field(default_factory=list)
    means: list[Expr] = field(default_factory=list)
    log_density: Expr = ZERO
    nonnegative: list[Expr] = field(default_factory=list)  # linear in counts and flows

    def add(self, source: int, destination: int, mean: Expr, log_weight: Expr) -> Expr:
        flow = ex.symbol(f"flow {len(self.symbols)}")
        self.symbols.append(flow)
        self.sources.append(source)
        self.destinations.append(destination)
        self.means.append(mean)
        self.log_density += flow * log_weight - ex.log_factorial(flow)
        return flow

    def fates(self, j: int, animals: Expr, rates: ClassRates, immortal: bool) -> dict[int, Expr]:
        """A multinomial over the classes entered and death."""
        chances = {i: rates.survival * share for i, share in rates.moves.items()}
        moved = {i: self.add(j, i, animals * p, ex.safe_log(p)) for i, p in chances.items()}
        deaths = animals - ex.total(moved.values())
        self.log_density += (
            ex.log_factorial(animals) - ex.log_factorial(deaths) + deaths * ex.safe_log(1 - rates.survival)
        )
        self.nonnegative += [deaths, -deaths] if immortal else [deaths]
        return moved

    def brood(self, mothers: Expr, rates: ClassRates) -> None:
        """A binomial or negative binomial total, split among the classes that young enter."""
        size, f = 1 / abs(rates.dispersion.payload), rates.fecundity
        young = ex.total(self.add(BIRTH, i, mothers * f * q, ex.safe_log(f * q)) for i, q in rates.recruits.items())
        if rates.dispersion.payload < 0:
            litter = round(size)
            failed = litter * mothers - young
            self.log_density += ex.log_factorial(litter * mothers) - ex.log_factorial(failed)
            self.log_density += failed * ex.safe_log(1 - f / litter) - young * ex.log(litter)
        else:
            shape = ex.maximum(size * mothers, 1e-300)
            self.log_density += ex.log_gamma(young + shape) - ex.log_gamma(shape)
            self.log_density += shape * ex.log(size) - (shape + young) * ex.log(size + f)
        self.nonnegative.append((round(size) if rates.dispersion.payload < 0 else _MOST_YOUNG) * mothers - young)


def _flows(vitals: Vitals, counts: Sequence[Expr], typical: Values) -> _Flows:
    flows = _Flows()
    moved = [
        flows.fates(j, counts[j], c, bool(np.all(ex.evaluate(c.survival, typical) == 1)))
        for j, c in enumerate(vitals.classes)
    ]
    mothers = [ex.total(m.get(j, ZERO) for m in moved) for j in range(len(counts))] if vitals.post_breeding else counts
    for j, rates in enumerate(vitals.classes):
        if rates.recruits and rates.dispersion is not ZERO:
            flows.brood(mothers[j], rates)
    for i in range(len(counts)):
        parents = [(mothers[j], c) for j, c in enumerate(vitals.classes) if i in c.recruits and c.dispersion is ZERO]
        sources = [(n, c.fecundity * c.recruits[i]) for n, c in parents]
        if i in vitals.immigrants_per_capita:
            sources.append((ex.total(counts), vitals.immigrants_per_capita[i]))
        if sources or i in vitals.immigrants:
            mean = ex.total(n * each for n, each in sources) + vitals.immigrants.get(i, ZERO)
            recruits = flows.add(BIRTH, i, mean, ex.safe_log(mean))
            flows.log_density -= mean
            if i not in vitals.immigrants:
                flows.nonnegative.append(_MOST_YOUNG * ex.total(n for n, _ in sources) - recruits)
    return flows


def whole_log_density(term: Term, animals: Expr) -> Expr:
    """Of a count of `animals` that are whole, on the same scale as the term's own density."""
    return term.family_at(ex.safe_log(animals)).of_whole_animals(term.value, animals, not np.any(term.observed % 1))


def animal_form(
    space: StateSpace,
    vitals: Vitals,
    typical: Values,
    management: Management | None,
) -> Animals:
    """`vitals` are in terms of `count_symbols`; `typical` has usual values of all other symbols."""
    size, years = len(vitals.classes), space.years
    counts, first = count_symbols(size), [ex.symbol(f"first animals {j}") for j in range(size)]
    values = dict(typical) | {n.payload: np.exp(x) for n, x in zip(counts, space.guess[:, -size:].T, strict=True)}
    flows = _flows(vitals, counts, values)
    for flow, mean in zip(flows.symbols, flows.means, strict=True):
        values[flow.payload] = ex.evaluate(mean, values) * np.ones(years)
    variables, year = [*counts, *flows.symbols], np.arange(years)

    def rule(linear: Expr, lower: Array, upper: Array) -> Constraint:
        return Constraint(np.array([ex.derivatives([linear], x)[0].payload for x in variables]), lower, upper)

    unbounded = np.full(years, np.inf)
    constraints = [rule(linear, np.where(year < years - 1, 0, -np.inf), unbounded) for linear in flows.nonnegative]
    log_density = ex.symbol("has next year") * flows.log_density
    for n, start, mean, variance in zip(
        counts, first, space.initial_mean[-size:], space.initial_variance[-size:], strict=True
    ):
        if variance is not ZERO:
            log_density += FIRST_YEAR * rounded_lognormal(start, mean, ex.sqrt(variance))
            continue
        known = round(np.exp(mean.payload))
        log_density += FIRST_YEAR * IMPOSSIBLE * ex.absolute(start - known)
        constraints.append(rule(n, np.where(year, 0, known), np.where(year, np.inf, known)))
    columns = dict(space.columns) | {"has next year": year < years - 1}
    for j, released in enumerate(np.roll(management.released, 1, axis=0).T if management else ()):
        if released.any():  # removals come first, so released animals cannot make up for too few to remove
            columns[f"just released {j}"] = released
            log_density += IMPOSSIBLE * ex.maximum(ex.symbol(f"just released {j}") - counts[j], 0)
            constraints.append(rule(counts[j], released, unbounded))
    for k, term in enumerate(term for term in space.terms if term.classes):
        animals = ex.total(counts[j] for j in term.classes)
        log_density += ex.symbol(f"counted {k}") * whole_log_density(term, animals)
        exact, counted = term.exact_years(typical), np.rint(term.observed)
        fewest = np.where(exact, counted, term.family_at(ZERO).fewest_animals(term.observed)) * term.seen
        constraints.append(rule(animals, fewest, np.where(exact, counted, np.inf)))
        columns |= {**term.columns, f"counted {k}": term.seen}
    tables = [term for term in space.terms if not term.classes]
    return Animals(
        environment_only(replace(space, terms=tables, columns=columns), [ex.safe_log(n) for n in counts]),
        counts,
        flows.symbols,
        first,
        np.array(flows.sources, dtype=np.int64),
        np.array(flows.destinations),
        log_density,
        np.stack([values[x.payload] for x in variables], axis=1),
        constraints,
        any(len(term.classes) > 1 and term.family.sharp for term in space.terms),
        management.net if management else np.zeros((years, size)),
    )
