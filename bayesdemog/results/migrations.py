"""Saved fits of earlier formats, brought to today's.

A fit stores its model as it was written, without the defaults. So when a default changes, the format does too, and the
former default is written into the models of older fits here.

Formats 3 and 5 only added kinds of data and of process. Format 4 added checksums and the diagnostics of weights.
"""

import json
from typing import Any

import xarray as xr

from bayesdemog.evidence.registry import Study
from bayesdemog.inference.variables import UNSCALED
from bayesdemog.results.storage import FORMAT, FORMAT_KEY, record, stored_data
from bayesdemog.tables.census.values import small_fractions


def migrated(tree: xr.DataTree) -> xr.DataTree:
    written = tree.attrs[FORMAT_KEY]
    if written == FORMAT:
        return tree
    tree = tree.copy()
    for last, step in ((1, _from_format_1), (5, _without_demographic_chance), (5, _least_squares_as_points)):
        if written <= last:
            step(tree)
    tree.attrs[FORMAT_KEY] = FORMAT
    return tree


def _state_priors_of_format_1(model: dict[str, Any], tree: xr.DataTree) -> None:
    data = stored_data(tree)
    if model["model"] == "autoregressive" and model.get("dynamics", {}).get("mu_D", {}) == {}:
        model.setdefault("dynamics", {})["mu_D"] = {"dist": "Cauchy", "alpha": 0, "beta": 2 / data.span}
    density = model.get("density", {})
    if density and density.get("form") != "beverton-holt" and "capacity" not in density:
        former, strength = {"dist": "Cauchy", "alpha": 0, "beta": 6 / data.span}, density.get("strength", {})
        rates = [density["rates"]] if isinstance(density["rates"], str) else density["rates"]
        if strength == {}:
            density["strength"] = former
        elif isinstance(strength, dict) and set(strength) <= set(rates):
            density["strength"] = {rate: former if strength.get(rate, {}) == {} else strength[rate] for rate in rates}
    if model["model"] == "structured" and not model.get("initial") and not data.whole_population:
        classes = list(model["life_cycle"]["classes"])
        groups = Study.of(model, classes).census.groups
        counted = {groups[label] for label in data.tables["census"]["class"]}
        if 0.5 in (sds := [1.0 if (j,) in counted else 0.5 for j in range(len(classes))]):
            model["initial"] = {"log_sd": sds}


def _from_format_1(tree: xr.DataTree) -> None:
    """It left it to each release to infer what the records cover, and took every census for animals."""
    model, facts = record(tree, "model"), record(tree, "data") | {"index_reason": None}
    if "input_individuals" in tree.children and model["model"] == "structured":
        facts["whole_population"] = "individuals" in tree["observed_data"]
    tree.attrs["data"] = json.dumps(facts)
    _state_priors_of_format_1(model, tree)
    tree.attrs["model"] = json.dumps(model)
    needs_animals = "life_cycle" in model or model.get("dynamics", {}).get("sigma2_d", 0) != 0
    if not needs_animals and small_fractions(stored_data(tree).tables["census"]):
        tree.attrs["data"] = json.dumps(facts | {"index_reason": "the values are small fractions"})


def _without_demographic_chance(tree: xr.DataTree) -> None:
    """Without a life cycle σ²_d was 0 by default, and the autoregression had no such term."""
    model = record(tree, "model")
    if "life_cycle" not in model and model.get("dynamics", {}).get("sigma2_d", {}) == {}:
        model.setdefault("dynamics", {})["sigma2_d"] = 0
        tree.attrs["model"] = json.dumps(model)
    if model["model"] == "autoregressive":  # under a name that adds no row to its summary
        posterior = tree["posterior"]
        posterior[UNSCALED + "sigma2_d"] = 0.0 * posterior["chain"] * posterior["draw"]


def _least_squares_as_points(tree: xr.DataTree) -> None:
    """Their draws varied with v and σ²_d alone, which looked like an interval and was far too narrow for one."""
    posterior = tree["posterior"]
    for name, draws in list(posterior.data_vars.items()):
        if str(name).removesuffix("@site") in ("s_least_squares", "sigma2_e_least_squares", "sigma2_e_from_ln_N"):
            posterior[name] = xr.zeros_like(draws) + draws.mean(["chain", "draw"])
