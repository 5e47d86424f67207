"""The hidden states in PyMC: standard normal `state_noise`, and the trajectory that it drives.

The model is the plain, generative one. The data enter only through the likelihood, and through the transform under
which the sampler sees the noise: the guide of `guide`, which changes no density.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.traversal import ancestors

from bayesdemog.pymc_form.names import STATE_NOISE
from bayesdemog.pymc_form.tensors import Function
from bayesdemog.pymc_form.walkers import JointWalker


class _ForTheGuide(Function):
    """The parameters, of which the noise takes only the shape: PyMC draws no edge for that."""

    def __init__(self) -> None:
        super().__init__("parameters for the guide", None, np.asarray)


def _parameters_behind(shape: Any) -> Any:
    return next(x.owner.inputs[0] for x in ancestors([shape]) if x.owner and isinstance(x.owner.op, _ForTheGuide))


class Guided(Transform):
    name = "guided"
    ndim_supp = 2

    def __init__(self, walker: JointWalker) -> None:
        self.shape, size = walker.shape, int(np.prod(walker.shape))
        self._backward = Function("guide", size + 1, walker.innovations, walker.pull_innovations)
        self._forward = Function("inverse guide", size, walker.unguided)

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self._forward.of(_parameters_behind(inputs[-1]), value).reshape(self.shape)

    def _noise_and_jacobian(self, value: Any, shape: Any) -> Any:
        return self._backward.of(_parameters_behind(shape), pt.specify_shape(value, self.shape))

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._noise_and_jacobian(value, inputs[-1])[:-1].reshape(self.shape)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self._noise_and_jacobian(value, inputs[-1])[-1]


def state_noise(walker: JointWalker, parameters: Any) -> Any:
    """Standard normal, whatever the `parameters`. Only its transform sees them."""
    shape, dims = walker.shape, ("year", "state")
    if not walker.is_guided:
        return pm.Normal(STATE_NOISE, shape=shape, dims=dims)
    transform = Guided(walker)
    return pm.CustomDist(
        STATE_NOISE,
        np.zeros(shape),
        _ForTheGuide().of(parameters).shape,
        logp=lambda value, mean, _: pm.logp(pm.Normal.dist(mean), value).sum(axis=(-2, -1)),
        random=lambda mean, _, rng=None, size=None: rng.normal(mean, size=(*(size or ()), *shape)),
        support_point=lambda _, __, mean, given: transform.backward(mean, given),
        signature="(t,k),(p)->(t,k)",
        default_transform=transform,
        dims=dims,
        class_name="StandardNormal",
    )
