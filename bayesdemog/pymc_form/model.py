"""Building the `pm.Model`."""

from dataclasses import replace
from math import inf
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesdemog import expression as ex
from bayesdemog.description.priors import Parameter, Prior, medians
from bayesdemog.engines.joint_space import JointPart
from bayesdemog.errors import InputError, choice
from bayesdemog.evidence.sites import naming
from bayesdemog.problem.dynamics import Dynamics
from bayesdemog.problem.problem import Problem
from bayesdemog.problem.specification import Specification
from bayesdemog.problem.variables import split_place
from bayesdemog.pymc_form.names import (
    COMMON_NOISE,
    STATES,
    beta_name,
    coords_of_noise,
    deviation_dimension,
    deviation_name,
    of_site,
    plain_name,
)
from bayesdemog.pymc_form.nodes import Nodes, Place
from bayesdemog.pymc_form.observed import observe, with_room
from bayesdemog.pymc_form.states import state_noise
from bayesdemog.pymc_form.tensors import Function, translate
from bayesdemog.pymc_form.walkers import JointWalker


class Trajectory(Function):
    """The states, from the parameters and the noise. It also keeps the model's origin through `pm.do` and copies."""

    def __init__(self, walker: JointWalker, model: Specification, problem: Problem) -> None:
        super().__init__("trajectory", problem.joint.guess.size, walker.states, walker.pull_states)
        self.model, self.problem = model, problem
        self.built: dict[str, str] = {}  # the kind of each variable, as it was handed over
        self.places: dict[str, Place] = {}  # of the free parameters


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


def _random_variable(parameter: Parameter) -> Any:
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


def _refuse(dynamics: Dynamics) -> None:
    typical = medians(dynamics.parameters)
    if any(np.any(term.observed[term.exact_years(typical)] == 0) for term in dynamics.space.terms if term.classes):
        raise InputError(
            "These data need whole animals, since a class is counted exactly and found empty in some year, and PyMC's "
            "NUTS cannot move those. Use `fit`."
        )
    if any(np.ptp(values) > 0 for values in dynamics.held.values()):
        raise InputError(
            "With uncertain rates this model is fitted in two stages, which one PyMC model cannot hold. Fix the "
            "rates, or use the structured model."
        )


def _stated(problem: Problem, parameter: Parameter) -> Any:
    if parameter.prior is None:
        return pt.constant(np.float64(parameter.median))
    name, site = split_place(parameter.name, problem.data.sites)
    return _random_variable(replace(parameter, name=plain_name(name, site)))


def _parameters(problem: Problem) -> dict[str, Any]:
    """A pooled value is the common one, moved on its link by the sd between sites times a standard normal."""
    values = {x.name: _stated(problem, x) for x in problem.named.stated}
    for common, names in problem.named.families.items():
        deviations = pm.Normal(deviation_name(common), dims=deviation_dimension(problem, common))
        for k, name in enumerate(names.values()):
            pooled = problem.named.pooled[name]
            formula = pooled.value(pooled.sd.symbol * ex.symbol("deviation"))
            (values[name],) = translate([formula], values | {"deviation": deviations[k]})
    return values


def _common_effects(problem: Problem, values: dict[str, Any]) -> list[Any]:
    joint, effects = problem.joint, []
    if joint.common:
        noise = pm.Normal(COMMON_NOISE, dims=("year", "common_factor"))
    for k, effect in enumerate(joint.common):
        variance, slope, columns = effect.backwards(joint.years)
        series = ex.carried_back(ex.sqrt(variance) * ex.symbol("common noise"), slope)
        columns |= {ex.EVERY_YEAR.payload: np.ones(joint.years)}
        effects += translate([series], values | columns | {"common noise": noise[:, k]})
    return effects


def _scaled_effects(problem: Problem, part: JointPart, values: dict[str, Any], effects: list[Any]) -> dict[str, Any]:
    gains = zip(part.gains, translate(list(part.gains.values()), values), strict=True)
    return {problem.joint.common[k].symbol.payload: gain * effects[k] for k, gain in gains}


def _observe(problem: Problem, part: JointPart, site: str | None, known: dict[str, Any]) -> dict[str, Any]:
    """Returns all that its formulas may hold."""
    space = with_room(part.space)
    yearly = {x.name: x.median for x in space.parameters if x.prior is None} | known | space.all_columns
    terms = [replace(term, data_set=of_site(term.data_set, site)) for term in space.terms]
    observe(replace(space, terms=terms), problem.years, yearly)
    if space.margins:
        pm.Potential(of_site("formulas_within_range", site), translate([space.wall(space.margins)], yearly)[0].sum())
    return yearly


def _vector(single: list[Any], series: list[Any], years: int) -> Any:
    first = pt.stack([pt.as_tensor(x, dtype="float64") for x in single]) if single else pt.zeros(0)
    return pt.specify_shape(pt.concatenate([first, *series]), len(single) + len(series) * years)


def pymc_model_of(specification: Specification, problem: Problem, engine: str) -> pm.Model:
    """Free variables are named as in `rate_f`; the nodes carry the names and dimensions of `fit.idata`."""
    for site, dynamics in problem.sites.items():
        with naming(site):
            _refuse(dynamics)
    walker = JointWalker(problem, choice(engine, ("auto", "latent"), "engine") != "latent")
    joint, nodes, trajectory = problem.joint, Nodes(problem), Trajectory(walker, specification, problem)
    widths, coords = [part.space.guess.shape[1] for part in joint.parts], coords_of_noise(problem)
    with pm.Model(coords=coords | {"any_state": [*coords["state"], *coords.get("common_factor", ())]}) as model:
        values = nodes.of_parameters(_parameters(problem))
        effects = _common_effects(problem, values)
        scaled = [_scaled_effects(problem, part, values, effects) for part in joint.parts]
        series = [*effects, *(x for own in scaled for x in own.values())]
        every, acting = (
            _vector([values[x.name] if x.name in names else x.median for x in problem.free], series, joint.years)
            for names in (values, walker.acting)
        )
        states = trajectory.of(acting, state_noise(walker, every)).reshape(joint.guess.shape)
        states = pm.Deterministic(STATES, states, dims=("year", "any_state"))
        firsts, yearly = np.cumsum([0, *widths]).tolist(), []
        for part, place, known, first in zip(joint.parts, [*problem.sites, None], scaled, firsts, strict=False):
            known |= {x.name: values[part.names.get(x.name, x.name)] for x in part.space.free}
            known |= {x.payload: states[:, first + i] for i, x in enumerate(part.space.transition.state)}
            yearly.append(_observe(problem, part, place, known))
        nodes.of_the_rest(values, states, yearly)
        penalty = ex.total(dict.fromkeys(part.in_the_whole([part.space.penalty])[0] for part in joint.parts))
        if not penalty.is_constant:
            pm.Potential("transitions_within_one", translate([penalty], values)[0])
    trajectory.built, trajectory.places = variable_kinds(model), nodes.places
    return model
