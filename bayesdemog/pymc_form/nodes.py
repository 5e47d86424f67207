"""The deterministic nodes of a PyMC model, labelled as in a fit's posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesdemog.description.priors import Draws, medians
from bayesdemog.description.sites import at_site
from bayesdemog.engines.state_space import Chains
from bayesdemog.problem.problem import Problem
from bayesdemog.problem.variables import layout
from bayesdemog.pymc_form.derived import smooth_nodes
from bayesdemog.pymc_form.names import STATES
from bayesdemog.pymc_form.tensors import translate
from bayesdemog.pymc_form.theory import TRIALS, Tensors, Theory
from bayesdemog.tables import TOTAL

type Place = tuple[str, tuple[int, ...]]  # a node, and an index into it


class Nodes:
    def __init__(self, problem: Problem) -> None:
        self.problem, typical = problem, medians(problem.parameters) | {STATES: problem.joint.guess[None]}
        self.derived = self._quantities(typical)
        self.example = medians(problem.parameters) | self.derived
        self.variables, self.coords = layout(self.example, problem.coords)
        rng, free = np.random.default_rng(0), {parameter.name for parameter in problem.free}
        states = problem.joint.guess + rng.normal(0, 0.1, (TRIALS, *problem.joint.guess.shape))
        self.trials = problem.draw_parameters(rng, TRIALS) | {STATES: states}
        self._all = Theory(self._quantities, typical, self.trials, problem.parameters, has_gradient=False)
        self.places: dict[str, Place] = {
            key: (name, at)
            for name, (_, keys) in self.variables.items()
            for at, key in np.ndenumerate(keys)
            if key in free
        }

    def _quantities(self, draws: Draws) -> Draws:
        """All that a fit derives. A node is a function of its inputs, so they seed what is left to chance."""
        states, parameters = draws[STATES], {x.name: draws[x.name] for x in self.problem.parameters}
        seed = states if states.size else np.array(list(parameters.values()))
        rng = np.random.default_rng(np.frombuffer(seed.tobytes(), np.uint32))
        with np.errstate(all="ignore"):
            return self.problem.quantities(Chains("", 1, parameters, states, {}), rng)

    def _record(self, tensors: Tensors) -> None:
        """Those variables that these tensors fill, and that are not there yet."""
        model = pm.modelcontext(None)
        model.add_coords({name: labels for name, labels in self.coords.items() if name not in model.coords})
        for name, (dimensions, keys) in self.variables.items():
            if name not in model.named_vars and all(key in tensors for key in filter(None, keys.flat)):
                shape = self.example[next(filter(None, keys.flat))].shape[1:]
                each = [tensors[key] if key else np.full(shape, np.nan) for key in keys.flat]
                whole = pt.stack(each).reshape((*keys.shape, *shape)) if keys.ndim else each[0]
                pm.Deterministic(name, whole, dims=dimensions or None)

    def of_parameters(self, values: Tensors) -> Tensors:
        """Records them, with what formulas work out. Each comes back from its node, so `pm.do` acts on either."""
        problem, formulas, model = self.problem, dict(self.problem.worked_out), pm.modelcontext(None)
        for (site, dynamics), part in zip(problem.sites.items(), problem.joint.parts, strict=False):
            own = part.in_the_whole(list(dynamics.worked_out.values()))
            formulas |= {at_site(name, site): x for name, x in zip(dynamics.worked_out, own, strict=True)}
        self._record(values | dict(zip(formulas, translate(list(formulas.values()), values), strict=True)))
        return values | {key: model[name][at] if at else model[name] for key, (name, at) in self.places.items()}

    def of_the_rest(self, values: Tensors, states: Any, yearly: Sequence[Tensors]) -> None:
        """`yearly` has, by site, all that its formulas may hold."""
        problem, each = self.problem, {}
        tensors = self._all.nodes("this quantity", {key: values[key] for key in self.places} | {STATES: states})
        for (site, dynamics), known in zip(problem.sites.items(), yearly, strict=False):
            suffix = at_site("", site)
            example = {name.removesuffix(suffix): x for name, x in self.derived.items() if name.endswith(suffix)}
            recorded = {name: tensors[name + suffix] for name, x in example.items() if x.size}
            each[site] = smooth_nodes(dynamics, known, recorded, example, problem.parameters_at(site, self.trials))
            if problem.noises:  # the site's states then lack the common part
                each[site].pop("environment", None)
            if dynamics.coords.get("survey") != problem.coords["survey"]:
                each[site].pop("surveyed", None)
        tensors |= {at_site(name, site): x for site, own in each.items() for name, x in own.items()}
        for place in problem.totals.places:
            for name in {"N", "n", "ln_V"}.intersection(self.derived):
                sizes = {
                    x: pt.exp(each[x][name]) if name == "ln_V" else each[x][name] for x in problem.totals.members(place)
                }
                total = pt.stack([problem.totals.weight(site) * x for site, x in sizes.items()]).sum(axis=0)
                tensors[name if place == TOTAL else at_site(name, place)] = pt.log(total) if name == "ln_V" else total
        self._record(tensors | values)
