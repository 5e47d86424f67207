"""The prior on the numbers in the first year, as far as the model file leaves it to the counts."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.initial import Initial
from bayesdemog.description.population import Population
from bayesdemog.description.priors import REAL, Draws, Parameter, count, parse_parameter
from bayesdemog.evidence.kind import Groups
from bayesdemog.expression import Array, Expr
from bayesdemog.inference.stable_state import log_shares

_UNSEEN_SD = 0.5  # of a class that is never counted alone, around its share
_FEW_CLASSES = 3  # of more, each is too small a part of the next count to be skewed by it


@dataclass(frozen=True)
class FirstYear:
    """ln n is normal, with `means` that may depend on parameters. The `shared` classes have one more unit normal."""

    typical: Initial  # from the counts and the prior medians
    means: list[Expr]
    sds: Array
    parameters: tuple[Parameter, ...] = ()
    shared: tuple[int, ...] = ()
    unseen: Mapping[int, Expr] = field(default_factory=dict)  # the classes that follow the rates' stable structure
    has_common_factor: bool = False

    @classmethod
    def stated(cls, initial: Initial) -> "FirstYear":
        assert initial.median is not None and initial.log_sd is not None
        return cls(initial, list(map(ex.constant, np.log(np.maximum(initial.median, 1e-3)))), initial.log_sd)

    @property
    def allows_whole_animals(self) -> bool:
        return not any(parameter.name.startswith("first_year_share") for parameter in self.parameters)

    def draw(self, draws: Draws, rng: np.random.Generator) -> Array:
        size = count(draws)
        means = np.stack([np.broadcast_to(x, size) for x in ex.Evaluator(self.means)(draws)], axis=1)
        if self.shared:
            means[:, list(self.shared)] += rng.standard_normal((size, 1))
        return Initial(np.exp(means), self.sds).draw(rng, size)

    def sentence(self, classes: tuple[str, ...]) -> str:
        assert self.typical.median is not None and self.typical.log_sd is not None
        own = [j for j in range(len(classes)) if j not in self.unseen]
        medians, spreads = (
            ", ".join(f"{x:.4g}" for x in values[own]) for values in (self.typical.median, self.typical.log_sd)
        )
        if not self.typical.log_sd.any():
            return f"Numbers in the first year were known ({medians})."
        parts = [f"lognormal priors with medians {medians} and log-scale sds {spreads}"] * bool(own)
        if self.unseen:
            parts.append(
                f"for {', '.join(classes[j] for j in self.unseen)}, lognormal priors (log-scale sd {_UNSEEN_SD}) "
                f"around the first counts shared out by the stable structure of the rates"
                + ", times a common lognormal factor (log-scale sd 1)"
                * self.has_common_factor
            )
        return f"Numbers in the first year had {'; and '.join(parts)}."


def first_year(
    population: Population, groups: Groups, census: pd.DataFrame, trajectory: Array, many: bool, countless: bool
) -> FirstYear:
    """Broad, around the first counts. A class that is never counted alone has the share that the rates give it.

    With `many` animals those shares are parameters and their common level is hidden, so that a closely counted total
    is linear in what is hidden. With few it is the other way round, which suits whole animals. The prior is the same.
    `countless` are too many for whole animals ever to be tried.
    """
    counted = [groups[label] for label in census["class"].unique()]
    unseen = tuple(j for j in range(trajectory.shape[1]) if (j,) not in counted)
    # After a burn-in the stated numbers are long past.
    given = Initial(None, None) if population.experiment.burn_in else population.initial
    prior = FirstYear.stated(
        Initial(
            np.maximum(trajectory[0], 1) if given.median is None else given.median,
            np.where(np.isin(range(trajectory.shape[1]), unseen), _UNSEEN_SD, 1.0)
            if given.log_sd is None
            else given.log_sd,
        )
    )
    if given.log_sd is not None or population.experiment.burn_in or not unseen:
        return prior
    stable = log_shares(population, trajectory, sorted({j for members in counted for j in members} or unseen))
    means = [stable[j] if j in unseen else x for j, x in enumerate(prior.means)]
    follows = {j: stable[j] for j in unseen}
    together = any(len(set(members) & set(unseen)) > 1 for members in counted)
    # Next year's count bounds an uncounted class from above only, a skew that the filter would miss in a hidden state.
    if not (together or (many and countless and len(unseen) <= _FEW_CLASSES)):
        return FirstYear(prior.typical, means, prior.sds, unseen=follows)
    names = [f"first_year_share[{population.classes[j]}]" for j in unseen] if many else ["first_year_level"]
    spec = {"mean": 0, "sd": _UNSEEN_SD if many else 1}
    parameters = tuple(parse_parameter(name, None, REAL, "initial", spec) for name in names)
    for i, j in enumerate(unseen):
        means[j] += parameters[i * many].symbol
    sds = np.where(np.isin(range(len(means)), unseen) & many, 0, prior.sds)
    return FirstYear(prior.typical, means, sds, parameters, unseen * (many and together), follows, together)
