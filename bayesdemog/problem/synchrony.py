"""A site's noise as two parts: its own, and a year effect that all sites have in common.

With synchrony ρ, a site's standard noise is √ρ z₀ + √(1 - ρ) z. Its filter integrates out z, and takes z₀ as given.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from bayesdemog import expression as ex
from bayesdemog.description.priors import Parameter
from bayesdemog.description.transition import Transition
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.expression import ONE, ZERO, Expr


@dataclass(frozen=True)
class Noise:
    """One source of good and bad years, in the names of one site's parameters."""

    name: str
    synchrony: Parameter
    scale: Expr  # its sd, and that of the common effect if the synchrony were 1
    autocorrelation: Expr
    state: int | None  # None: white noise that goes straight into the step of ln N
    unit: Expr = ONE  # of that state, on the scale of `scale`

    @property
    def share(self) -> Expr:
        return self.synchrony.symbol if self.synchrony.prior else ex.constant(self.synchrony.median)

    @property
    def common(self) -> Expr:
        return ex.symbol(f"common effect {self.name}")


def _with(formulas: Mapping[tuple[int, int], Expr], known: Mapping[str, Expr]) -> dict[tuple[int, int], Expr]:
    return dict(zip(formulas, ex.substitute(list(formulas.values()), known), strict=True))


def with_common_effects(space: StateSpace, noises: Sequence[Noise]) -> StateSpace:
    """The states of these noises then hold only the site's own part."""
    state, own = space.transition.state, {noise.state: noise for noise in noises}
    whole = {state[i].payload: state[i] + noise.common / noise.unit for i, noise in own.items() if i is not None}
    mean, covariance = ex.substitute(space.transition.mean, whole), _with(space.transition.covariance, whole)
    first = list(space.initial_variance)
    for i, noise in own.items():
        if i is None:
            mean[0] += ex.symbol("started") * noise.common
            covariance = _with(covariance, {noise.scale.payload: noise.scale * ex.sqrt(1 - noise.share)})
        else:
            mean[i], first[i] = space.transition.mean[i], first[i] * (1 - noise.share)
            covariance[i, i] = space.transition.covariance[i, i] * (1 - noise.share)
    return replace(
        space,
        parameters=[*space.parameters, *{noise.synchrony.name: noise.synchrony for noise in noises}.values()],
        transition=Transition(mean, covariance),
        initial_variance=first,
        terms=[term.given(whole) for term in space.terms],
        year=space.year.given(whole) if space.year else None,
        margins=ex.substitute(space.margins, whole),
    )


def with_common_effects_alone(space: StateSpace, noises: Sequence[Noise]) -> StateSpace:
    """For data from all sites together, in which their own parts average out."""
    common = {noise.state: noise.common for noise in noises}
    return space.keeping([], {i: common.get(i, ZERO) for i in range(len(space.transition.mean))})
