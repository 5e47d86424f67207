"""The deterministic nodes of a PyMC model, labelled as in a fit's posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesdemog.description.priors import Draws, medians
from bayesdemog.description.sites import at_site
from bayesdemog.engines.state_space import Chains
from bayesdemog.expression import Array
from bayesdemog.problem.problem import Problem
from bayesdemog.problem.variables import layout
from bayesdemog.pymc_form.derived import Tensors, side_by_side, smooth_nodes, split_by
from bayesdemog.pymc_form.tensors import Function, translate
from bayesdemog.tables import TOTAL


class Nodes:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.derived = self._quantities(np.append([p.median for p in problem.free], problem.joint.guess))
        self.example = medians(problem.parameters) | self.derived
        self.variables, self.coords = layout(self.example, problem.coords)

    def _quantities(self, vector: Array) -> Draws:
        """All that a fit derives from one draw."""
        problem, free = self.problem, self.problem.free
        draws = medians(problem.parameters) | {p.name: vector[[i]] for i, p in enumerate(free)}
        states = vector[len(free) :].reshape(1, *problem.joint.guess.shape)
        rng = np.random.default_rng(np.frombuffer(vector.tobytes(), np.uint32))  # a node is a function of its inputs
        with np.errstate(all="ignore"):
            return problem.quantities(Chains("", 1, draws, states, {}), rng)

    def _vector(self, vector: Array) -> Array:
        return side_by_side(self._quantities(vector), list(self.derived))[0]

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
        free, found = {parameter.name for parameter in problem.free}, dict(values)
        for name, (_, keys) in self.variables.items():
            found |= {key: model[name][at] if at else model[name] for at, key in np.ndenumerate(keys) if key in free}
        return found

    def of_the_rest(self, values: Tensors, free: Any, states: Any, yearly: Sequence[Tensors]) -> None:
        """`yearly` has, by site, all that its formulas may hold."""
        problem, size = self.problem, sum(x.size for x in self.derived.values())
        tensors, each = split_by(Function("this quantity", size, self._vector).of(free, states), self.derived), {}
        for (site, dynamics), known in zip(problem.sites.items(), yearly, strict=False):
            suffix = at_site("", site)
            example = {name.removesuffix(suffix): x for name, x in self.derived.items() if name.endswith(suffix)}
            each[site] = smooth_nodes(dynamics, known, {name: tensors[name + suffix] for name in example}, example)
            if problem.noises:  # the site's states then lack the common part
                each[site].pop("environment", None)
            if dynamics.coords.get("survey") != problem.coords["survey"]:
                each[site].pop("surveyed", None)
        tensors |= {at_site(name, site): x for site, own in each.items() for name, x in own.items()}
        for place in problem.totals:
            for name in {"N", "n", "ln_V"}.intersection(self.derived):
                sizes = {x: pt.exp(each[x][name]) if name == "ln_V" else each[x][name] for x in problem.members(place)}
                total = pt.stack([problem.weight(site) * x for site, x in sizes.items()]).sum(axis=0)
                tensors[name if place == TOTAL else at_site(name, place)] = pt.log(total) if name == "ln_V" else total
        self._record(tensors | values)
