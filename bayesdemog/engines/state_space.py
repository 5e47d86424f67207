"""What a model hands to the engines, and what they hand back."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.priors import Draws, Parameter, take
from bayesdemog.description.transition import Transition, state_symbols
from bayesdemog.description.year import Year
from bayesdemog.evidence.terms import Term, distinct_labels
from bayesdemog.expression import ZERO, Array, Expr

_WALL = 0.005


@dataclass(frozen=True)
class Ridge:
    """Counts fix the growth rate, and leave vague rates on a thin, curved ridge. These formulas straighten it."""

    fecundities: Sequence[str]  # parameters, to whose common factor `output` is proportional
    output: Expr  # young for each recruit, discounted at the observed growth: 1 on the ridge
    width: Expr  # of the ridge, in ln output


@dataclass(frozen=True)
class YearEffect:
    """A factor that the sampler moves, so that to the filters it is given: stationary AR(1), or a random walk."""

    symbol: Expr
    variance: Expr  # in the first year
    autocorrelation: Expr  # 1 for a walk

    def backwards(self, years: int) -> tuple[Expr, Expr, dict[str, Array]]:
        """Each year's variance given the year after, its slope on that year, and the columns in those."""
        order = np.arange(1.0, years + 1)
        columns = {"is the last year": 1.0 * (order == years), "years so far": order}
        last, so_far = map(ex.symbol, columns)
        if self.autocorrelation is ex.ONE:
            slope = so_far / (so_far + 1)
            return self.variance * (last * so_far + (1 - last) * slope), slope, columns
        return self.variance * (1 - (1 - last) * ex.square(self.autocorrelation)), self.autocorrelation, columns


@dataclass(frozen=True)
class StateSpace:
    parameters: Sequence[Parameter]
    transition: Transition
    initial_mean: Sequence[Expr]
    initial_variance: Sequence[Expr]
    terms: Sequence[Term]  # those that LOO scores a year at a time come last: the census, or else complete records
    guess: Array  # year × state: where the search for a trajectory starts
    columns: Mapping[str, Array] = field(default_factory=dict)
    penalty: Expr = ZERO  # added to the log prior
    year: Year | None = None  # if the last states are logs of animals: their true step, which `transition` matches
    initial_shared: tuple[int, ...] = ()  # states, counted from the end, that share one more normal at first
    shared_variance: Expr = ex.ONE
    ridge: Ridge | None = None
    stable_logs: Mapping[int, Expr] = field(default_factory=dict)  # by state from the end: how the rates shift it
    year_effects: Sequence[YearEffect] = ()
    margins: Sequence[Expr] = ()  # a history in which one is negative, in any year, has no prior mass

    @property
    def log_counts(self) -> int:
        return len(self.year.start) if self.year else 0

    @property
    def tallies(self) -> int:
        """How many of those, at the end, are numbers noted in the step before, and not classes."""
        return len(self.year.tallies) if self.year else 0

    def wall(self, margins: Iterable[Expr]) -> Expr:
        """A log density that keeps a sampler from going far beyond some of the `margins`."""
        return -ex.total(ex.square(ex.minimum(margin, 0) / _WALL) for margin in margins) / 2

    @property
    def data_sets(self) -> list[str]:
        """Those with a term in the likelihood, the main one first."""
        return list(dict.fromkeys(term.data_set for term in reversed(self.terms)))

    @property
    def years(self) -> int:
        return len(self.guess)

    @property
    def initial_covariance(self) -> dict[tuple[int, int], Expr]:
        """On and below the diagonal."""
        size = len(self.initial_variance)
        shared = {
            (size + i, size + j): self.shared_variance
            for i in self.initial_shared
            for j in self.initial_shared
            if i >= j
        }
        return shared | {(i, i): x + shared.get((i, i), ZERO) for i, x in enumerate(self.initial_variance)}

    @property
    def free(self) -> list[Parameter]:
        return [parameter for parameter in self.parameters if parameter.prior is not None]

    @property
    def seen(self) -> Array:
        return np.array([term.seen for term in self.terms], dtype=bool).reshape(-1, self.years).T

    @property
    def side_terms(self) -> int:
        """How many terms come before those of the last data set."""
        return [term.data_set for term in self.terms].index(self.terms[-1].data_set)

    @property
    def all_columns(self) -> dict[str, Array]:
        own = {k: v for term in self.terms for k, v in term.columns.items()}
        return dict(self.columns) | own | {ex.EVERY_YEAR.payload: np.ones(self.years)}

    def _is_linear(self, means: Sequence[Expr], variances: Iterable[Expr]) -> bool:
        state = self.transition.state
        slopes = [slope for x in state for slope in ex.derivatives(means, x)]
        absent = {parameter.name: ZERO for parameter in self.parameters if parameter.is_zero}
        return set(ex.ordered(ex.substitute([*slopes, *variances], absent))).isdisjoint(state)

    @property
    def is_linear_and_normal(self) -> bool:
        """Given the parameters. The Kalman filter is then exact."""
        forms = [form for term in self.terms if term.beyond is ZERO and (form := term.normal_form)]
        if self.year or self.margins or len(forms) < len(self.terms):
            return False
        means = [*self.transition.mean, *(term.signal for term in self.terms)]
        return self._is_linear(means, [*self.transition.covariance.values(), *(form.variance for form in forms)])

    @property
    def spans_years(self) -> bool:
        return any(term.spans_years for term in self.terms)

    def series_labels(self) -> list[str]:
        """Of the last data set's terms."""
        return distinct_labels(self.terms[self.side_terms :])

    def at(self, formulas: Sequence[Expr], draws: Draws, states: Array) -> list[Array]:
        """Each formula by draw × year, from `states` (draw × year × state)."""
        values = {name: x[:, None] for name, x in draws.items() if x.ndim == 1} | self.all_columns
        values |= {x.payload: states[:, :, i] for i, x in enumerate(self.transition.state)}
        return [np.broadcast_to(x, states.shape[:2]) for x in ex.Evaluator(formulas)(values)]

    def signal_at(self, term: Term, draws: Draws, states: Array) -> Array:
        return self.at([term.signal], draws, states)[0]

    def states_in(self, terms: Iterable[Term]) -> list[int]:
        used = set(ex.ordered(x for term in terms for x in (term.signal, term.beyond)))
        return [i for i, x in enumerate(self.transition.state) if x in used]

    def is_local(self, term: Term) -> bool:
        """Whether a filter can take that term a year at a time."""
        return not term.spans_years and term.beyond is ZERO

    @property
    def spanned_factors(self) -> list[int]:
        """The states, other than animals, that a term ties together over several years."""
        spanned = self.states_in(term for term in self.terms if not self.is_local(term))
        return [i for i in spanned if i < len(self.transition.mean) - self.log_counts]

    def keeping(self, kept: Sequence[int], others: Mapping[int, Expr]) -> "StateSpace":
        """With only those states, and with formulas in place of the `others`, on which their steps may depend."""
        state, old = self.transition.state, self.transition.covariance
        renamed = {state[i].payload: x for i, x in (*zip(kept, state_symbols(len(kept)), strict=True), *others.items())}
        covariance = {(kept.index(i), kept.index(j)): x for (i, j), x in old.items() if i in kept and j in kept}
        return replace(
            self,
            transition=Transition(
                ex.substitute([self.transition.mean[i] for i in kept], renamed),
                dict(zip(covariance, ex.substitute(list(covariance.values()), renamed), strict=True)),
            ),
            initial_mean=[self.initial_mean[i] for i in kept],
            initial_variance=[self.initial_variance[i] for i in kept],
            terms=[term.given(renamed) for term in self.terms],
            guess=np.ascontiguousarray(self.guess[:, list(kept)]),
            year=self.year.given(renamed) if self.year else None,
            margins=ex.substitute(self.margins, renamed),
        )

    def given_spanned_factors(self) -> "StateSpace":
        """What is left for a filter to integrate out."""
        state, effects = self.transition.state, {}
        for i in self.spanned_factors:
            (autocorrelation,) = ex.derivatives([self.transition.mean[i]], state[i])
            effects[i] = YearEffect(ex.symbol(f"year effect {i}"), self.initial_variance[i], autocorrelation)
        rest = self.keeping(
            [i for i in range(len(state)) if i not in effects], {i: x.symbol for i, x in effects.items()}
        )
        return replace(rest, year_effects=list(effects.values()))

    def within_years(self) -> "StateSpace":
        """With nothing seen of the terms that tie hidden states together over years."""
        terms = [
            replace(term, signal=ZERO, beyond=ZERO, seen=term.seen & False)
            if not self.is_local(term) and self.states_in([term])
            else term
            for term in self.terms
        ]
        return replace(self, terms=terms)

    def seeing(self, seen: Array) -> "StateSpace":
        """The model with only those cells observed, over as many years as `seen` has."""
        kept = slice(len(seen))
        terms = [term.seeing(seen[:, i]) for i, term in enumerate(self.terms)]
        return replace(self, terms=terms, guess=self.guess[kept], columns=take(self.columns, kept))


@dataclass(frozen=True)
class Chains:
    """Draws, chain after chain."""

    method: str
    chains: int
    draws: Draws
    states: Array  # draw × year × state
    stats: Draws
    whole_animals: bool = False
    weights: Mapping[str, Any] = field(default_factory=dict)  # their diagnostics, if the draws were weighed
    problems: tuple[str, ...] = ()  # that the sampler itself found
    stats_before_resampling: Draws | None = None
    added: Mapping[Any, Any] = field(default_factory=dict)  # a user's own variables, labelled
