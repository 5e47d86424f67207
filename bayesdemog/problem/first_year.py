"""The prior on the numbers in the first year, as far as the model file leaves it to the counts."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.initial import Initial
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws, count
from bayesdemog.description.sites import PooledStart
from bayesdemog.evidence.kind import Groups
from bayesdemog.expression import Array, Expr
from bayesdemog.problem.stable_state import log_shares, mean_growth, stable_shares

_UNSEEN_SD = 0.5  # of a class that is never counted alone, around its share


@dataclass(frozen=True)
class FirstYear:
    """ln n is normal, with `means` that may depend on parameters. The `shared` classes have one more normal."""

    typical: Initial  # from the counts and the prior medians
    means: list[Expr]
    sds: list[Expr]
    shared: tuple[int, ...] = ()
    unseen: Mapping[int, Expr] = field(default_factory=dict)  # the classes that follow the rates' stable structure
    shared_sd: Expr = ex.ONE

    @classmethod
    def stated(cls, initial: Initial) -> "FirstYear":
        assert initial.median is not None and initial.log_sd is not None
        return cls(
            initial,
            list(map(ex.constant, np.log(np.maximum(initial.median, 1e-3)))),
            list(map(ex.constant, initial.log_sd)),
        )

    def draw(self, draws: Draws, rng: np.random.Generator) -> Array:
        size = count(draws)
        means, sds, common = (
            np.stack([np.broadcast_to(x, size) for x in ex.Evaluator(each)(draws)], axis=1)
            for each in (self.means, self.sds, [self.shared_sd])
        )
        if self.shared:
            means[:, list(self.shared)] += common * rng.standard_normal((size, 1))
        return Initial(np.exp(means), sds).draw(rng, size)

    def sentence(self, classes: tuple[str, ...]) -> str:
        assert self.typical.median is not None and self.typical.log_sd is not None
        own = [j for j in range(len(classes)) if j not in self.unseen]
        medians, spreads = (
            ", ".join(f"{x:.4g}" for x in values[own]) for values in (self.typical.median, self.typical.log_sd)
        )
        if not self.typical.log_sd.any():
            return f"Numbers in the first year were known ({medians})."
        parts = [f"lognormal priors with medians {medians} and log-scale sds {spreads}"] if own else []
        if self.unseen:
            parts.append(
                f"for {', '.join(classes[j] for j in self.unseen)}, lognormal priors (log-scale sd {_UNSEEN_SD}) "
                f"around the first counts shared out by the stable structure of the rates"
                + (", times a common lognormal factor (log-scale sd 1)" if self.shared else "")
            )
        return f"Numbers in the first year had {'; and '.join(parts)}."


def pooled_first_year(population: Population, start: PooledStart, trajectory: Array) -> FirstYear:
    """Each class is around its stable share of the site's number."""
    classes, typical = (
        tuple(range(trajectory.shape[1])),
        Initial(np.maximum(trajectory[0], 1), np.ones(trajectory.shape[1])),
    )
    if len(classes) == 1:
        return FirstYear(typical, [ex.log(start.median.symbol)], [start.sd.symbol])
    shares = stable_shares(population, mean_growth(trajectory), float(trajectory[0].sum()))
    means = [ex.log(start.median.symbol * share / ex.total(shares)) for share in shares]
    return FirstYear(typical, means, [ex.constant(_UNSEEN_SD)] * len(classes), classes, shared_sd=start.sd.symbol)


def first_year(population: Population, groups: Groups, census: pd.DataFrame, trajectory: Array) -> FirstYear:
    """Broad, around the first counts. A class that is never counted alone has the share that the rates give it."""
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
    return FirstYear(prior.typical, means, prior.sds, unseen if together else (), follows)
