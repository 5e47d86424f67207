"""The graph of the PyMC form."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.model_graph import ModelGraph
from pytensor.graph.replace import graph_replace

from bayesdemog.problem.variables import as_draws
from tests.pymc_form.test_pymc import MODELS, SLOWLY, built
from tests.support import problem_of, two_classes

pytestmark = pytest.mark.long
DRAWS = 4
IF_THERE_IS_AN_EQUILIBRIUM = ("D", "D_by_rate", "stable_equilibrium")  # which few draws lack


def of_sites():
    model = two_classes(environment={"e": {"rates": ["f"]}}, sites={"by": "site", "pooled": ["f"]})
    return model.to_pymc(census=model.simulate(6, seed=1, sites=["A", "B"])["census"])


def prior_draws(model):
    names = list(model.named_vars)
    return dict(zip(names, pm.draw([model[x] for x in names], DRAWS, random_seed=1, mode=SLOWLY), strict=True))


@pytest.mark.parametrize("name", [*MODELS, "sites"])
def test_something_passes_along_every_edge(name):
    """A parent moves a node's value, or a variable's density, while its other parents are held."""
    model = of_sites() if name == "sites" else built(name)[0]
    draws, graph, idle = prior_draws(model), dict(ModelGraph(model).make_compute_graph()), []
    returning = graph.get("gamma", set()) | graph.get("return_rate", set())
    for child, parents in graph.items():
        node, parents = model[child], sorted(parents)
        output = node if node in model.deterministics else pm.logp(node, draws[child][0])
        given = {model[x]: model[x].type() for x in parents}
        (output,) = graph_replace([output], given, strict=False)
        value = pytensor.function(list(given.values()), output, mode=SLOWLY, on_unused_input="ignore")
        for parent in set(parents) - (returning if child in IF_THERE_IS_AN_EQUILIBRIUM else set()):
            pairs = [[value(*(draws[x][i - k * (x == parent)] for x in parents)) for k in (0, 1)] for i in range(DRAWS)]
            if all(np.allclose(*pair, rtol=1e-10, atol=1e-14, equal_nan=True) for pair in pairs):
                idle.append((parent, child))
    assert not idle


@pytest.mark.parametrize("name", ["stages", "regulated", "autoregressive", "walk"])
def test_no_edge_is_missing_from_the_theory(name):
    model, tables = built(name)
    problem = problem_of(MODELS[name], **tables)
    trace = pm.sample_prior_predictive(DRAWS, model=model, random_seed=1, compile_kwargs={"mode": SLOWLY})
    nodes = as_draws(trace["prior"].to_dataset())
    theory = problem.theory({x.name: nodes[x.name] for x in problem.parameters})
    for key in (key for key, x in theory.items() if x.size and key != "s"):  # s is simulated anew
        np.testing.assert_allclose(nodes[key], theory[key], rtol=1e-6, atol=1e-12, err_msg=key)
