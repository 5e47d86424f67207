"""The model as an ordinary PyMC model, for users to extend and sample themselves."""

import threading
from collections.abc import Callable
from math import inf
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify

from bayesdemog import expression as ex
from bayesdemog.description.priors import Draws, Parameter
from bayesdemog.engines import latent, linearised
from bayesdemog.engines.marginal import Marginal
from bayesdemog.engines.refinement import refine
from bayesdemog.engines.settings import ENGINES, Settings
from bayesdemog.engines.state_space import Coordinates, Sampled
from bayesdemog.engines.tape import PARAMETERS, record, rows_of, run
from bayesdemog.errors import InputError, choice
from bayesdemog.expression import Array
from bayesdemog.models.problem import Problem
from bayesdemog.models.series_problem import RandomWalkProblem
from bayesdemog.models.variables import Variables


class _Kernel(Op):
    """Calls `function` on one vector and returns one vector."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self.function = function

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(inputs[0]).astype("float64")], [pt.dvector()])

    def of(self, vector: Any) -> Any:
        return self(vector)

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = self.function(inputs[0])


class _LogDensity(_Kernel):
    """The vector is a log density followed by its gradient."""

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0][0] * outputs[0][1:]]


@numba_funcify.register(_Kernel)
def _call_from_numba(op: _Kernel, node: Any = None, **_: Any) -> Any:
    function = op.function

    @numba.njit
    def call(vector: Array) -> Array:
        with numba.objmode(result="float64[::1]"):
            result = function(vector)
        return result

    return call


class _Evaluation:
    """The likelihood and the derived quantities at a vector of parameter values followed by noise."""

    def __init__(self, problem: Problem, engine: str) -> None:
        self.problem, self.lock = problem, threading.Lock()
        self.engine = Marginal(problem.space) if engine == "marginal" else latent.Latent(problem.space)
        self.engine.prepare(Settings(), np.random.default_rng(0))
        self.coordinates: Coordinates = self.engine.coordinates
        self.free = problem.space.free
        values = self.coordinates.bind([parameter.symbol for parameter in self.free])
        prior = self.coordinates.log_prior - self.coordinates.bind([problem.space.penalty])[0]
        slopes = [ex.derivatives([x], u)[0] for x, u in zip(values, self.coordinates.symbols, strict=True)]
        symbols = self.coordinates.symbols
        terms = [prior, *(ex.derivatives([prior], u)[0] for u in symbols), *slopes]
        self._prior, rows = record(terms, dict.fromkeys(symbols, PARAMETERS), {}, 1, symbols)
        self._prior_inputs, self._prior_terms = rows_of(rows, symbols), rows_of(rows, terms)
        self.noise_shape = self.engine.noise_shape if isinstance(self.engine, Marginal) else problem.space.guess.shape

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, lock=threading.Lock())

    def _position(self, vector: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.coordinates.positions({p.name: vector[i] for i, p in enumerate(self.free)}, 1)[0]

    def log_likelihood(self, vector: Array) -> Array:
        """The engine's density less the priors, which PyMC adds itself, and its gradient by the values."""
        position, size = self._position(vector), len(self.free)
        noise = vector[size:]
        with self.lock:
            if isinstance(self.engine, Marginal):
                total, slope = linearised.log_density(self.engine.system, self.engine.reference, position)
            else:
                total, slope = latent.log_density(self.engine.density, np.append(position, noise))
            self._prior.values[self._prior_inputs, 0] = position
            run(self._prior, PARAMETERS, PARAMETERS)
            terms = self._prior.values[self._prior_terms, 0]
        with np.errstate(all="ignore"):
            by_value = (slope[:size] - terms[1 : size + 1]) / terms[size + 1 :]
        total += noise @ noise / 2 - terms[0]
        return np.concatenate([[total if np.isfinite(total) else -inf], by_value, slope[size:] + noise])

    def variables(self, vector: Array) -> Variables:
        position, noise = self._position(vector), vector[len(self.free) :]
        with self.lock:
            if isinstance(self.engine, Marginal):
                states = refine(
                    self.engine.system, self.engine.reference, position, noise.reshape(self.noise_shape).copy()
                ).states
            else:
                states = self.engine.states(np.append(position, noise))
        draws: Draws = self.coordinates.draws(position[None])
        rng = np.random.default_rng(
            np.frombuffer(vector.tobytes(), np.uint32)
        )  # a node must be a function of its inputs
        with np.errstate(all="ignore"):
            return Variables.of(
                draws | self.problem.quantities(Sampled("", 1, draws, states[None], {}), rng), self.problem.coords
            )

    def flattened(self, vector: Array) -> Array:
        return np.concatenate(
            [values.ravel() for _, values in self.variables(np.array(vector)).values.values()]
        ).astype(float)


def _random_variable(parameter: Parameter, name: str) -> Any:
    assert parameter.prior is not None
    arguments = {key: value for key, value in parameter.prior.arguments.items() if abs(value) < inf}
    if parameter.prior.stretched:
        return 2 * pm.Beta(f"{name}_beta", **arguments) - 1
    start = {"initval": parameter.median} if parameter.prior.family in ("InverseGamma", "Weibull") else {}
    return getattr(pm, parameter.prior.family)(name, **arguments, **start)


def build_pymc_model(problem: Problem, engine: str) -> pm.Model:
    """Free variables are named as in `rate_f`; the nodes carry the names and dimensions of `fit.idata`."""
    engine = choice(engine, ENGINES, "engine")
    if problem.marginal_refusal:
        raise InputError(
            f"These data need whole animals, since {problem.marginal_refusal}, and PyMC's NUTS cannot move those. "
            "Use `fit`."
        )
    if isinstance(problem, RandomWalkProblem) and problem.structure_is_uncertain:
        raise InputError(
            "With uncertain rates this model is fitted in two stages, which one PyMC model cannot hold. Fix the "
            "rates, or use the structured model."
        )
    if engine == "auto":
        engine = "latent" if problem.scale == "records" else "marginal"
    if engine == "latent" and any(counts.error == "exact" for counts in problem.counts):
        raise InputError('Continuous latent states cannot follow exact counts. Use engine="marginal".')
    evaluation = _Evaluation(problem, engine)
    typical = np.append([p.median for p in evaluation.free], np.zeros(evaluation.noise_shape))
    template = evaluation.variables(typical)
    with pm.Model(coords=template.coords) as model:
        free = {
            p.name: _random_variable(p, p.name.replace("[", "_").rstrip("]").replace(":", "_").replace("/", "_"))
            for p in evaluation.free
        }
        values = pt.stack(list(free.values())) if free else pt.zeros(0)
        # Under the marginal engine this noise is absent from the likelihood; it only draws the states.
        noise = pm.Normal("state_noise", shape=evaluation.noise_shape)
        everything = pt.concatenate([values, noise.ravel()])
        pm.Potential(
            "likelihood", _LogDensity(evaluation.log_likelihood).of(values if engine == "marginal" else everything)[0]
        )
        derived, start = _Kernel(evaluation.flattened).of(everything), 0
        for name, (dimensions, example) in template.values.items():
            node = derived[start : start + example.size].reshape(example.shape[1:])
            start += example.size
            own = template.flat([name])
            if set(own) <= {p.name for p in problem.parameters}:  # parameters keep their gradients
                parts = [free.get(key, pt.as_tensor(np.float64(x[0]))) for key, x in own.items()]
                node = pt.stack(parts) if dimensions else parts[0]
            if name not in model.named_vars:
                pm.Deterministic(name, node, dims=dimensions or None)
    return model
