"""The hidden states in PyMC: standard normal `state_noise`, and the trajectory that it drives.

The model is the plain, generative one. The data enter only through the likelihood, and through the transform under
which the sampler sees the noise: the guide of `guide`, which changes no density.
"""

import threading
from typing import Any, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayesdemog.engines.coordinates import Coordinates, own_value
from bayesdemog.engines.gaussian.linearised import linearise
from bayesdemog.engines.nuts.sampler import Sampler
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.expression import Array
from bayesdemog.progress import Clock
from bayesdemog.pymc_form import guide as guided
from bayesdemog.pymc_form.names import STATE_NOISE
from bayesdemog.pymc_form.tensors import Function

_PILOT_DRAWS = 200
_LARGEST = 300.0  # of a state that an extreme prior draw has run away with


class Walks(Protocol):
    """A `Walker`, or one for each site."""

    shape: tuple[int, ...]  # of the noise
    is_guided: bool

    def states(self, vector: Array) -> Array: ...

    def pull_states(self, vector: Array, cotangent: Array) -> Array: ...

    def innovations(self, vector: Array) -> Array: ...

    def pull_innovations(self, vector: Array, cotangent: Array) -> Array: ...

    def unguided(self, vector: Array) -> Array: ...


class Walker(Walks):
    """The kernels' walk through the years, from a vector of the free parameters' values and then the noise."""

    def __init__(self, space: StateSpace, is_guided: bool) -> None:
        pilot = Sampler(space.within_years(), 2, 1, Clock(np.inf), np.random.default_rng(0), {})
        if is_guided:  # a short run places the trajectory that the guide is linearised around
            pilot.find_start(lambda _: None)
            pilot.warm_up(_PILOT_DRAWS, lambda _: None)
        (linear,) = pilot.approximation.parts
        coordinates = Coordinates(space, own_value)
        system = linearise(linear.space, coordinates)
        self.guide = guided.Guide.of(guided.true_dynamics(space, coordinates), system, linear.reference)
        self.shape, self.is_guided = space.guess.shape, is_guided
        self._threads: dict[int, tuple[guided.Guide, dict[bool, bytes], Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_threads": {}}

    def _walk(self, vector: Array, is_guided: bool) -> tuple[guided.Guide, Any]:
        """Each chain has its own workspace. Its last walk serves the trajectory after the guide, and both gradients."""
        guide, last, path = self._threads.get(threading.get_ident()) or (self.guide.fresh(), {}, None)
        if vector.tobytes() != last.get(is_guided):
            path = guided.walk(guide, vector, is_guided)
            plain = vector[: len(vector) - path.innovations.size].tobytes() + path.innovations.tobytes()
            self._threads[threading.get_ident()] = guide, {False: plain, is_guided: vector.tobytes()}, path
        return guide, path

    def _back(
        self, vector: Array, is_guided: bool, by_states: Array, by_innovations: Array, by_jacobian: float
    ) -> Array:
        guide, path = self._walk(vector, is_guided)
        guide.dynamics.tape.adjoints.fill(0.0)
        return guided.walk_back(guide, path, is_guided, by_states, by_innovations, by_jacobian)

    def states(self, vector: Array) -> Array:
        return np.fmin(np.fmax(self._walk(vector, False)[1].states.ravel(), -_LARGEST), _LARGEST)

    def pull_states(self, vector: Array, cotangent: Array) -> Array:
        return self._back(vector, False, cotangent.reshape(self.shape), np.zeros(self.shape), 0.0)

    def innovations(self, vector: Array) -> Array:
        """And last, the log Jacobian."""
        path = self._walk(vector, True)[1]
        return np.append(path.innovations, path.log_jacobian)

    def pull_innovations(self, vector: Array, cotangent: Array) -> Array:
        return self._back(vector, True, np.zeros(self.shape), cotangent[:-1].reshape(self.shape), cotangent[-1])

    def unguided(self, vector: Array) -> Array:
        """The inverse of `innovations`, a year at a time: each year's shift follows from the years before."""
        position, count = vector.copy(), len(vector) - int(np.prod(self.shape))
        noise, wanted = position[count:].reshape(self.shape), vector[count:].reshape(self.shape)
        for t in range(len(noise)):
            guide, path = self._walk(position, True)
            noise[t] = guide.root(t).T @ wanted[t] - path.shift[t]
        return noise.ravel()


class Guided(Transform):
    name = "guided"
    ndim_supp = 2

    def __init__(self, walker: Walks) -> None:
        self.shape, size = walker.shape, int(np.prod(walker.shape))
        self._backward = Function("guide", size + 1, walker.innovations, walker.pull_innovations)
        self._forward = Function("inverse guide", size, walker.unguided)

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self._forward.of(inputs[-1], value).reshape(self.shape)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._backward.of(inputs[-1], pt.specify_shape(value, self.shape))[:-1].reshape(self.shape)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self._backward.of(inputs[-1], pt.specify_shape(value, self.shape))[-1]


def state_noise(walker: Walks, parameters: Any) -> Any:
    """Standard normal, whatever the `parameters`. They are its argument only so that its transform can see them."""
    shape, dims = walker.shape, ("year", "state")
    if not walker.is_guided:
        return pm.Normal(STATE_NOISE, shape=shape, dims=dims)
    transform = Guided(walker)
    return pm.CustomDist(
        STATE_NOISE,
        np.zeros(shape),
        parameters,
        logp=lambda value, mean, _: pm.logp(pm.Normal.dist(mean), value).sum(axis=(-2, -1)),
        random=lambda mean, _, rng=None, size=None: rng.normal(mean, size=(*(size or ()), *shape)),
        support_point=lambda _, __, mean, given: transform.backward(mean, given),
        signature="(t,k),(p)->(t,k)",
        default_transform=transform,
        dims=dims,
        class_name="StandardNormal",
    )
