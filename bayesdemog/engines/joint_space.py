"""Several state-space models that are independent given their parameters and some common year effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.priors import Parameter
from bayesdemog.description.sites import Pooled
from bayesdemog.engines.state_space import StateSpace, YearEffect
from bayesdemog.expression import Array, Expr


@dataclass(frozen=True)
class JointPart:
    space: StateSpace  # its formulas may hold the symbols of the common effects
    names: Mapping[str, str]  # of its parameters in the whole, where they differ
    gains: Mapping[int, Expr]  # for each common effect that acts on it: what multiplies that here, in the whole's names

    def in_the_whole(self, formulas: Sequence[Expr]) -> list[Expr]:
        return ex.substitute(formulas, {own: ex.symbol(name) for own, name in self.names.items()})


@dataclass(frozen=True)
class JointSpace:
    """Its states are those of each part in turn, and then the common effects."""

    parts: Sequence[JointPart]
    parameters: Sequence[Parameter]  # all but the `pooled` values, which have no prior of their own
    pooled: Mapping[str, Pooled]  # by the name of a site's value
    common: Sequence[YearEffect]

    @classmethod
    def of(cls, space: StateSpace) -> "JointSpace":
        return cls([JointPart(space, {}, {})], space.parameters, {}, [])

    @property
    def is_one_space(self) -> bool:
        """Whether its only part holds all that there is to sample."""
        (first, *rest), names = self.parts, [parameter.name for parameter in self.parameters]
        return not (rest or self.common or self.pooled) and names == [
            parameter.name for parameter in first.space.parameters
        ]

    @property
    def years(self) -> int:
        return self.parts[0].space.years

    @property
    def free(self) -> list[Parameter]:
        return [parameter for parameter in self.parameters if parameter.prior is not None]

    @cached_property
    def guess(self) -> Array:
        return np.hstack([*(part.space.guess for part in self.parts), np.zeros((self.years, len(self.common)))])

    def split(self, states: Array) -> list[Array]:
        """Those of each part, and last the common effects."""
        return np.split(states, np.cumsum([part.space.guess.shape[1] for part in self.parts]), axis=-1)

    def seeing(self, seen: Mapping[int, Array]) -> "JointSpace":
        """With only those cells of those parts observed."""
        parts = [replace(x, space=x.space.seeing(seen[k])) if k in seen else x for k, x in enumerate(self.parts)]
        return replace(self, parts=parts)
