"""A one-dimensional model carried forward."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayesdemog import expression as ex
from bayesdemog import limits
from bayesdemog.description.environment import Covariate, CovariateSeries
from bayesdemog.description.priors import Draws, Parameter, take
from bayesdemog.description.transition import Transition
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.simulation.changes import CAPACITY, apply_events, event_amounts, has_events, yearly_values
from bayesdemog.simulation.covariates import future_covariates
from bayesdemog.simulation.projection import Projection, Setting, whole_at_random
from bayesdemog.simulation.scenario import Scenario
from bayesdemog.simulation.streams import Streams
from bayesdemog.tables import TOTAL


@dataclass
class SeriesProjection(Projection):
    """A one-dimensional model, whose state `size_index` is ln N. A population below one animal is gone."""

    transition: Transition
    parameters: Sequence[Parameter]
    draws: Draws
    states: Array  # draw × state
    size_index: int
    quantities: Draws
    last_year: int | None = None
    setting: Setting = field(default_factory=Setting)
    covariates: Sequence[Covariate] = ()
    covariate_series: CovariateSeries | None = None
    covariates_known: int = 0  # see `future_covariates`

    @property
    def classes(self) -> tuple[str, ...]:
        return (TOTAL,)

    @property
    def is_regulated(self) -> bool:
        return CAPACITY in ex.symbols_in(self.transition.mean)

    @property
    def theory(self) -> Draws:
        return self.quantities | {"reproductive_value": np.ones((self.size, 1))}

    def years(self, index: Array, streams: Streams, scenario: Scenario) -> Iterator[Array]:
        return (counts for counts, _ in self.history(index, streams, scenario))

    def history(self, index: Array, streams: Streams, scenario: Scenario) -> Iterator[tuple[Array, Draws]]:
        """Each year's counts, with the covariates that act on the step from it."""
        if scenario.after is not None:
            raise InputError("Scenario after: only a structured model has moments within the year. Leave it out.")
        acting = self.setting.acting(self.covariates)
        future = future_covariates(acting, self.covariate_series, self.covariates_known, len(index), streams)
        innovations = [ex.symbol(f"innovation {i}") for i in range(self.states.shape[1])]
        step = ex.Evaluator(self.transition.driven_by(innovations))
        # White noise shares its innovation with demographic chance.
        variance = ex.maximum(self.transition.covariance[0, 0], 1e-300)
        environmental = ex.Evaluator([ex.ONE if self.size_index else ex.square(ex.symbol("noise_sd")) / variance])
        used = ex.symbols_in(step.outputs)
        values = yearly_values(
            scenario, streams, take(self.draws, index), [p for p in self.parameters if p.name in used]
        )
        sizes = event_amounts(scenario, streams)
        state, at, alive = self.states[index].T.copy(), self.size_index, np.ones(len(index), dtype=bool)
        for year in range(limits.HORIZON + 2):
            state[at] = np.fmin(state[at], np.log(limits.ANIMALS))
            counts = np.exp(state[at : at + 1]) * alive
            if year and (has_events(scenario) or (self.setting.replays and self.management)):
                struck = counts if self.is_index else whole_at_random(counts, streams.demography)
                apply_events(scenario, sizes, struck, self.classes, year, streams)
                self._manage(struck, year, scenario)
                counts = struck.astype(float)
            least = 1e-300 if self.is_index else 1
            alive = counts[0] >= least * (1 - 1e-4)
            state[at] = np.log(np.maximum(counts[0], least))
            yield counts * alive, (covariates := next(future))
            now = values(year + 1) | covariates
            now |= {x.payload: row for x, row in zip(self.transition.state, state, strict=True)}
            shocks = streams.noise(["noise", *[""] * (len(state) - 1)], len(index), environmental(now)[0])
            now |= {x.payload: row for x, row in zip(innovations, shocks, strict=True)}
            state = np.array([np.broadcast_to(x, len(index)) for x in step(now)])
