"""Building the `pm.Model` of several sites, or handing one population to `model`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesdemog import expression as ex
from bayesdemog.description.priors import Parameter
from bayesdemog.engines.joint_space import JointPart
from bayesdemog.errors import choice
from bayesdemog.evidence.sites import naming
from bayesdemog.inference.problem import Problem
from bayesdemog.inference.sites_problem import SitesProblem
from bayesdemog.inference.specification import Specification
from bayesdemog.inference.variables import split_place
from bayesdemog.pymc_form.model import Trajectory, build_pymc_model, random_variable, refuse, variable_kinds
from bayesdemog.pymc_form.names import COMMON_NOISE, deviation_name, of_site, plain_name, state_labels
from bayesdemog.pymc_form.observed import observe, with_room
from bayesdemog.pymc_form.site_nodes import Nodes
from bayesdemog.pymc_form.site_states import SitesWalker
from bayesdemog.pymc_form.states import state_noise
from bayesdemog.pymc_form.tensors import translate


def _stated(problem: SitesProblem, parameter: Parameter) -> Any:
    if parameter.prior is None:
        return pt.constant(np.float64(parameter.median))
    name, site = split_place(parameter.name, problem.sites)
    return random_variable(replace(parameter, name=plain_name(name, site)))


def _parameters(problem: SitesProblem) -> dict[str, Any]:
    """A pooled value is the common one, moved on its link by the sd between sites times a standard normal."""
    values, deviations = {x.name: _stated(problem, x) for x in problem.named.stated}, {}
    for name, pooled in problem.named.pooled.items():
        common, site = split_place(name, problem.sites)
        if common not in deviations:
            deviations[common] = pm.Normal(deviation_name(common), dims="site")
        known = values | {"deviation": deviations[common][list(problem.sites).index(str(site))]}
        (values[name],) = translate([pooled.value(pooled.sd.symbol * ex.symbol("deviation"))], known)
    return values


def _common_effects(problem: SitesProblem, values: dict[str, Any]) -> list[Any]:
    joint, effects = problem.joint, []
    if joint.common:
        pm.modelcontext(None).add_coord("common_factor", [noise.name for noise in problem.noises])
        noise = pm.Normal(COMMON_NOISE, dims=("year", "common_factor"))
    for k, effect in enumerate(joint.common):
        variance, slope, columns = effect.backwards(joint.years)
        series = ex.carried_back(ex.sqrt(variance) * ex.symbol("common noise"), slope)
        columns |= {ex.EVERY_YEAR.payload: np.ones(joint.years)}
        effects += translate([series], values | columns | {"common noise": noise[:, k]})
    return effects


def _scaled_effects(
    problem: SitesProblem, part: JointPart, values: dict[str, Any], effects: list[Any]
) -> dict[str, Any]:
    gains = zip(part.gains, translate(list(part.gains.values()), values), strict=True)
    return {problem.joint.common[k].symbol.payload: gain * effects[k] for k, gain in gains}


def _observe(problem: SitesProblem, part: JointPart, site: str | None, known: dict[str, Any]) -> dict[str, Any]:
    """Returns all that its formulas may hold."""
    space = with_room(part.space)
    yearly = {x.name: x.median for x in space.parameters if x.prior is None} | known | space.all_columns
    terms = [replace(term, data_set=of_site(term.data_set, site)) for term in space.terms]
    observe(replace(space, terms=terms), problem.years, yearly)
    if space.margins:
        pm.Potential(of_site("formulas_within_range", site), translate([space.wall(space.margins)], yearly)[0].sum())
    return yearly


def _of_sites(specification: Specification, problem: SitesProblem, engine: str) -> pm.Model:
    for site, own in problem.sites.items():
        with naming(site):
            refuse(own)
    joint, walker, nodes = problem.joint, SitesWalker(problem, engine != "latent"), Nodes(problem)
    trajectory, widths = Trajectory(walker, specification, problem), [x.space.guess.shape[1] for x in joint.parts]
    labels = state_labels(dict(zip(problem.sites, widths, strict=False)))
    with pm.Model(coords={"year": problem.years.tolist(), "site": list(problem.sites), "state": labels}) as model:
        values, names = _parameters(problem), [parameter.name for parameter in problem.free]
        nodes.record(nodes.of_parameters(values))
        values |= nodes.labelled(names)  # so that `pm.do` acts on either
        free, effects = pt.stack([values[x] for x in names]) if names else pt.zeros(0), _common_effects(problem, values)
        scaled = [_scaled_effects(problem, part, values, effects) for part in joint.parts]
        series = [*effects, *(x for own in scaled for x in own.values())]
        given = pt.specify_shape(pt.concatenate([free, *series]), len(names) + len(series) * joint.years)
        states = trajectory.of(given, state_noise(walker, given)).reshape(joint.guess.shape)
        split, yearly = [states[:, end - n : end] for n, end in zip(widths, np.cumsum(widths), strict=True)], []
        for part, place, known, own in zip(joint.parts, [*problem.sites, None], scaled, split, strict=False):
            known |= {x.name: values[part.names.get(x.name, x.name)] for x in part.space.free}
            known |= {x.payload: own[:, i] for i, x in enumerate(part.space.transition.state)}
            yearly.append(_observe(problem, part, place, known))
        nodes.record(*nodes.derived(free, states, yearly, split), nodes.of_parameters(values))
        penalty = ex.total(dict.fromkeys(part.in_the_whole([part.space.penalty])[0] for part in joint.parts))
        if not penalty.is_constant:
            pm.Potential("transitions_within_one", translate([penalty], values)[0])
    trajectory.built = variable_kinds(model)
    return model


def pymc_model_of(specification: Specification, problem: Problem, engine: str) -> pm.Model:
    engine = choice(engine, ("auto", "latent"), "engine")
    if isinstance(problem, SitesProblem):
        return _of_sites(specification, problem, engine)
    return build_pymc_model(specification, problem, engine)
