"""The nodes of a PyMC model of several sites, labelled as in a fit's posterior."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesdemog.description.priors import Draws, medians
from bayesdemog.description.sites import at_site
from bayesdemog.inference.problem import Problem
from bayesdemog.inference.series_problem import SeriesProblem
from bayesdemog.inference.sites_problem import SitesProblem
from bayesdemog.inference.structured_problem import StructuredProblem
from bayesdemog.inference.variables import Variables
from bayesdemog.pymc_form.derived import Recorded, Theory, split_by, with_gradient_of
from bayesdemog.pymc_form.tensors import Function, translate
from bayesdemog.tables import TOTAL


class Source(NamedTuple):
    vector: Any
    example: Draws  # one draw of the quantities in it, in order


def joined(tensors: Mapping[str, Any], example: Draws) -> Source:
    vector = pt.concatenate([pt.zeros(0), *map(pt.flatten, tensors.values())])
    return Source(vector, {name: example[name] for name in tensors})


class Nodes:
    """Each node is one selection from a few long vectors, which keeps the graph small however many sites there are."""

    def __init__(self, problem: SitesProblem) -> None:
        self.problem, self.recording = problem, Recorded(problem)
        self.example = medians(problem.parameters) | self.recording.example

    def record(self, *sources: Source) -> None:
        """Those variables that these sources fill. Where several have a quantity, the last one gives it."""
        model, starts = pm.modelcontext(None), [0]
        places: Draws = {name: -np.ones(x.shape) for name, x in self.example.items()}
        for source in sources:
            starts.append(starts[-1])
            for name, x in source.example.items():
                places[name], starts[-1] = starts[-1] + np.arange(x.size).reshape(x.shape), starts[-1] + x.size
        template = Variables.of({name: 1.0 * places[name] for name in self.example}, self.problem.coords)
        model.add_coords({name: labels for name, labels in template.coords.items() if name not in model.coords})
        for name, (dimensions, (at,)) in template.values.items():
            if name in model.named_vars or np.any(at < 0):
                continue
            # A source without a gradient must stay out of the nodes that do not need it. NaN is where a site has none.
            used = [k for k in range(len(sources)) if np.any((starts[k] <= at) & (at < starts[k + 1]))]
            held = np.concatenate([*(np.arange(starts[k], starts[k + 1]) for k in used), [np.nan]])
            vector = pt.concatenate([*(sources[k].vector for k in used), np.full(1, np.nan)])
            pm.Deterministic(name, vector[np.searchsorted(held, at)], dims=dimensions or None)

    def of_parameters(self, values: Mapping[str, Any]) -> Source:
        """With the rates that formulas work out from them."""
        common = self.problem.worked_out
        tensors = dict(values) | dict(zip(common, translate(list(common.values()), values), strict=True))
        for (site, problem), part in zip(self.problem.sites.items(), self.problem.joint.parts, strict=False):
            formulas = translate(part.in_the_whole(list(problem.worked_out.values())), values)
            tensors |= {at_site(name, site): x for name, x in zip(problem.worked_out, formulas, strict=True)}
        return joined(tensors, self.example)

    def labelled(self, names: Sequence[str]) -> dict[str, Any]:
        """Those parameters, each taken from its node."""
        model, found = pm.modelcontext(None), {}
        numbered = {name: np.full(x.shape, -1.0) for name, x in self.example.items()}
        numbered |= {name: np.array([float(k)]) for k, name in enumerate(names)}
        for name, (_, (at,)) in Variables.of(numbered, self.problem.coords).values.items():
            for index in np.argwhere(at >= 0).tolist():
                found[names[int(at[*index])]] = model[name][*index] if index else model[name]
        return found

    def _numbers_at(self, site: str, problem: Problem, yearly: Mapping[str, Any], states: Any) -> dict[str, Any]:
        if isinstance(problem, SeriesProblem):
            size, ln_v = self.example[at_site("N", site)][0], self.example.get(at_site("ln_V", site))
            (log_size,) = translate([problem.counted_size], yearly)
            if ln_v is None:
                return {"N": pt.exp(log_size)}
            return {"N": pt.exp(log_size) * (size / np.exp(ln_v[0])), "ln_V": log_size}
        assert isinstance(problem, StructuredProblem)
        first = len(problem.population.factors) + len(problem.remembered)
        n = pt.exp(states[:, first : first + len(problem.population.classes)])
        return {"n": n, "N": n.sum(axis=1)}

    def _numbers(self, yearly: Sequence[Mapping[str, Any]], states: Sequence[Any]) -> Source:
        problem = self.problem
        each = {
            x[0]: self._numbers_at(*x, *own) for x, *own in zip(problem.sites.items(), yearly, states, strict=False)
        }
        tensors = {at_site(name, site): x for site, own in each.items() for name, x in own.items()}
        for place in (TOTAL, *problem.sums):
            for name in next(iter(each.values())):
                sizes = [
                    problem.weight(site) * (pt.exp(each[site][name]) if name == "ln_V" else each[site][name])
                    for site in problem.members(place)
                ]
                total = pt.stack(sizes).sum(axis=0)
                tensors[name if place == TOTAL else at_site(name, place)] = pt.log(total) if name == "ln_V" else total
        return joined(tensors, self.example)

    def derived(
        self, free: Any, states: Any, yearly: Sequence[Mapping[str, Any]], split: Sequence[Any]
    ) -> list[Source]:
        """All that a fit derives; and again, with gradients, the sites' theory and the numbers."""
        problem, recording = self.problem, self.recording
        size = sum(x.size for x in recording.example.values())
        sources = [Source(Function("this quantity", size, recording.value).of(free, states), recording.example)]
        if any(getattr(x, "records", None) for x in problem.sites.values()):  # their bootstrap has no gradient
            return sources
        inputs = [parameter.name for parameter in problem.free]
        theory = Theory(problem.smooth_theory, medians(problem.parameters), inputs, problem.parameters)
        size = sum(x.size for x in theory.example.values())
        sources.append(Source(Function("theory", size, theory.value, theory.pull).of(free), theory.example))
        recorded, smooth = (split_by(*source) for source in sources)
        pairs = {at_site("s", site): at_site("s_small_noise", site) for site in problem.sites}
        long_run = {s: with_gradient_of(smooth[x], recorded[s]) for s, x in pairs.items() if x in smooth}
        sources.append(joined(long_run, self.example))
        return [*sources, self._numbers(yearly, split)] if problem.has_numbers else sources
