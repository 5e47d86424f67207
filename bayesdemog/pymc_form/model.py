"""Building the `pm.Model`."""

from math import inf
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesdemog import expression as ex
from bayesdemog.description.priors import Parameter, Prior, medians
from bayesdemog.errors import InputError
from bayesdemog.inference.problem import Problem
from bayesdemog.inference.series_problem import RandomWalkProblem
from bayesdemog.inference.specification import Specification
from bayesdemog.inference.variables import Variables
from bayesdemog.pymc_form.derived import derived_nodes
from bayesdemog.pymc_form.names import beta_name, plain_name
from bayesdemog.pymc_form.observed import observe, with_room
from bayesdemog.pymc_form.states import Walker, Walks, state_noise
from bayesdemog.pymc_form.tensors import Function, translate


class Trajectory(Function):
    """The states, from the parameters and the noise. It also keeps the model's origin through `pm.do` and copies."""

    def __init__(self, walker: Walks, model: Specification, problem: Problem) -> None:
        super().__init__("trajectory", problem.sampled_space.guess.size, walker.states, walker.pull_states)
        self.model, self.problem = model, problem
        self.built: dict[str, str] = {}  # the kind of each variable, as it was handed over


def variable_kinds(model: pm.Model) -> dict[str, str]:
    listed = {"free": model.free_RVs, "observed": model.observed_RVs, "potential": model.potentials}
    kinds = {variable.name: kind for kind, variables in listed.items() for variable in variables}
    return {name: kinds.get(name, "node" if variable.owner else "fixed") for name, variable in model.named_vars.items()}


def _own_distribution(name: str, prior: Prior) -> Any:
    return pm.CustomDist(
        name,
        logp=lambda value: translate([prior.log_density(ex.symbol("x"))], {"x": value})[0],
        random=lambda rng=None, size=None: prior.quantile(rng.uniform(size=size)),
        support_point=lambda variable, _: pt.full_like(variable, float(prior.quantile(0.5))),
        default_transform=pm.distributions.transforms.Interval(*map(np.float64, prior.bounds)),
        class_name=prior.family,
    )


def random_variable(parameter: Parameter) -> Any:
    assert parameter.prior is not None
    name = plain_name(parameter.name)
    arguments: dict[str, Any] = {key: value for key, value in parameter.prior.arguments.items() if abs(value) < inf}
    if parameter.prior.stretched:
        return 2 * pm.Beta(beta_name(name), **arguments) - 1
    if not hasattr(pm, parameter.prior.family):
        return _own_distribution(name, parameter.prior)
    if parameter.prior.family == "LogitNormal":  # PyMC leaves it without a transform
        arguments["default_transform"] = pm.distributions.transforms.logodds
    return getattr(pm, parameter.prior.family)(name, **arguments)


def refuse(problem: Problem) -> None:
    typical = medians(problem.parameters)
    if any(np.any(term.observed[term.exact_years(typical)] == 0) for term in problem.space.terms if term.classes):
        raise InputError(
            "These data need whole animals, since a class is counted exactly and found empty in some year, and PyMC's "
            "NUTS cannot move those. Use `fit`."
        )
    if isinstance(problem, RandomWalkProblem) and problem.structure_is_uncertain:
        raise InputError(
            "With uncertain rates this model is fitted in two stages, which one PyMC model cannot hold. Fix the "
            "rates, or use the structured model."
        )


def _record(tensors: dict[str, Any], template: Variables) -> None:
    """Nodes labelled as in `template`, from tensors by flat names such as "rate[f]"."""
    model = pm.modelcontext(None)
    model.add_coords({name: labels for name, labels in template.coords.items() if name not in model.coords})
    for name, (dimensions, _) in template.values.items():
        if name not in model.named_vars:
            tensor = tensors[name] if name in tensors else pt.stack([tensors[key] for key in template.flat([name])])
            pm.Deterministic(name, tensor, dims=dimensions or None)


def _parameters(problem: Problem) -> dict[str, Any]:
    """Each free one is taken from its labelled node, so that `pm.do` acts on either."""
    model, typical, formulas = pm.modelcontext(None), medians(problem.parameters), problem.worked_out
    template = Variables.of(typical | {name: np.zeros(1) for name in formulas}, problem.coords)
    values = {p.name: random_variable(p) if p.prior else pt.constant(np.float64(p.median)) for p in problem.parameters}
    _record(values | dict(zip(formulas, translate(list(formulas.values()), values), strict=True)), template)
    free = {p.name for p in problem.space.free}
    for name, (dimensions, _) in template.values.items():
        values |= {
            key: model[name][i] if dimensions else model[name]
            for i, key in enumerate(template.flat([name]))
            if key in free
        }
    return values


def build_pymc_model(specification: Specification, problem: Problem, engine: str) -> pm.Model:
    """Free variables are named as in `rate_f`; the nodes carry the names and dimensions of `fit.idata`."""
    refuse(problem)
    space, shape = with_room(problem.space), problem.space.guess.shape
    walker = Walker(space, is_guided=engine != "latent" and shape[1] > 0)
    trajectory = Trajectory(walker, specification, problem)
    with pm.Model(coords={"year": problem.years.tolist(), "state": list(range(shape[1]))}) as model:
        values = _parameters(problem)
        free = pt.stack([values[p.name] for p in space.free]) if space.free else pt.zeros(0)
        states = trajectory.of(free, state_noise(walker, free)).reshape(shape)
        _record(*derived_nodes(problem, values, free, states))
        yearly = values | space.all_columns | {x.payload: states[:, i] for i, x in enumerate(space.transition.state)}
        observe(space, problem.years, yearly)
        if not space.penalty.is_constant:
            pm.Potential("transitions_within_one", translate([space.penalty], values)[0])
        if space.margins:
            pm.Potential("formulas_within_range", translate([space.wall(space.margins)], yearly)[0].sum())
    trajectory.built = variable_kinds(model)
    return model
