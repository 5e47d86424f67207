"""Saved fits of earlier formats, brought to today's.

A fit stores its model as it was written, without the defaults. So when a default changes, the format does too, and the
former default is written into the models of older fits here.

Formats 3 and 5 only added kinds of data and of process. Format 4 added checksums and the diagnostics of weights.
"""

import json
from typing import Any

import numpy as np
import xarray as xr

from bayesdemog.description.formulas import formulas_in
from bayesdemog.description.priors import Draws, count, take
from bayesdemog.description.sites import at_site
from bayesdemog.evidence.registry import Study
from bayesdemog.findings import WARNING, warning
from bayesdemog.inference.summary import undefined_shares
from bayesdemog.problem.problem import Problem
from bayesdemog.problem.specification import definition_of, model_from
from bayesdemog.problem.variables import UNSCALED, as_draws, labelled, usual_rows
from bayesdemog.problem.walk import LEAST_SQUARES
from bayesdemog.results.storage import FORMAT, FORMAT_KEY, record, stored_data, stored_variables
from bayesdemog.tables.census.values import small_fractions
from bayesdemog.theory.growth import without_rounding_error

_DERIVED = ("lambda", "r", "s", "sigma2_e", "tau", "long_run_variance", "K", "K_total", "D")
_OF_EQUILIBRIUM = ("generation_time", "K", "D", "gamma", "stable_equilibrium")
_DRAWS_CHECKED = 100
_NOTABLE = 0.25  # posterior sds


def migrated(tree: xr.DataTree) -> xr.DataTree:
    written = tree.attrs[FORMAT_KEY]
    if written == FORMAT:
        return tree
    tree = tree.copy()
    tree.attrs["data"] = json.dumps({"sites": []} | record(tree, "data"))
    steps = {
        1: [_from_format_1],
        5: [
            _with_log_links,
            _without_demographic_chance,
            _least_squares_as_points,
            _without_scores,
            _with_theory_checked,
        ],
        6: [_with_findings],
    }
    for step in (step for last, own in steps.items() if written <= last for step in own):
        step(tree)
    tree.attrs[FORMAT_KEY] = FORMAT
    return tree


def _with_findings(tree: xr.DataTree) -> None:
    """A note was a sentence, and only its start told a warning."""
    run, diagnostics = record(tree, "run"), record(tree, "diagnostics")
    run["findings"] = [
        {"text": x.removeprefix(WARNING), "is_warning": x.startswith(WARNING)} for x in diagnostics["notes"]
    ]
    run["remarks"] = dict.fromkeys(run.pop("outdated", ()), "as an earlier release defined it")
    diagnostics.pop("reason", None)
    if "leaps" in (figures := diagnostics.get("approximation", {})):
        figures["independence_moves"] = figures.pop("leaps")
    tree.attrs.update(run=json.dumps(run), diagnostics=json.dumps(diagnostics))
    tree.attrs.pop("checksums", None)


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


def _with_log_links(tree: xr.DataTree) -> None:
    """A rate that only formulas used took the log link, even under a prior on (0, 1)."""
    model = record(tree, "model")
    if model["model"] == "structured" and formulas_in(model.get("rates", {})):
        definition = definition_of(model_from(model))
        used = {*definition.cycle.rate_names, *definition.study.rates, *definition.population.immigration.rate_names}
        for name, rate in definition.population.rates.items():
            if name not in used and rate.link == "logit":
                model["rates"][name].setdefault("link", "log")
        tree.attrs["model"] = json.dumps(model)


def _least_squares_as_points(tree: xr.DataTree) -> None:
    """Their draws varied with v and σ²_d alone, which looked like an interval and was far too narrow for one."""
    posterior = tree["posterior"]
    for name, draws in list(posterior.data_vars.items()):
        if str(name).removesuffix("@site") in LEAST_SQUARES:
            posterior[str(name)] = xr.zeros_like(draws) + draws.mean(["chain", "draw"])


def _without_scores(tree: xr.DataTree) -> None:
    """They were the Kalman filter's alone, and a pooled value's density passed for a prior. Both are made anew."""
    for name in {"log_likelihood", "table_log_likelihood", "log_prior"}.intersection(tree.children):
        del tree[name]


def _as_today(problem: Problem, draws: Draws) -> Draws:
    """What follows from the rates, as this release defines it."""
    stored = {site: problem.draws_at(site, draws) for site in problem.sites}
    each = {site: x.theory(stored[site] | x.last_levels(stored[site])) for site, x in problem.sites.items()}
    found = {at_site(name, site): x for site, own in each.items() for name, x in own.items()}
    kept = {site: {x: own[x] for x in own if x not in _DERIVED} | each[site] for site, own in stored.items()}
    return found | problem.of_totals(draws, kept)


def _with_theory_checked(tree: xr.DataTree) -> None:
    """A saved fit keeps its results. Those that this release would give otherwise are marked, beside today's values.

    Up to format 4, a set number of immigrants made those of the equilibrium and the generation time plainly wrong. They
    are worked out again.
    """
    posterior, run, diagnostics = tree["posterior"], record(tree, "run"), record(tree, "diagnostics")
    for name in {"tau", "tau@site"}.intersection(posterior.data_vars):
        tau = posterior.to_dataset()[name]
        posterior[name] = tau.copy(data=without_rounding_error(tau.data.reshape(-1, *tau.shape[2:])).reshape(tau.shape))
    draws = as_draws(stored_variables(tree))
    problem = definition_of(model_from(record(tree, "model"))).problem(stored_data(tree), draws)
    draws, structured = (
        {"environment": np.zeros((count(draws), len(problem.years), 0))} | draws,
        problem.typical.structured,
    )
    if tree.attrs[FORMAT_KEY] <= 4 and structured and structured.declared.immigration.number:
        again = {name: x for name, x in _as_today(problem, draws).items() if name.startswith(_OF_EQUILIBRIUM)}
        posterior.update(labelled(again, problem.coords, posterior.sizes["chain"]))
        draws |= again
        diagnostics["undefined"] = undefined_shares(usual_rows(stored_variables(tree)))
        diagnostics["notes"].append("The generation time, and any K, D and gamma, were worked out again on opening.")
    some = take(draws, np.linspace(0, count(draws) - 1, _DRAWS_CHECKED).astype(int))
    today, changes = _as_today(problem, some), dict[str, str]()
    for name in (name for name in some if name.partition("@")[0] in _DERIVED):
        then, now = np.ma.masked_invalid(some[name]), np.ma.masked_invalid(today.get(name, np.nan))
        if name not in today and name not in problem.supplied and not any(p.name == name for p in problem.parameters):
            changes[name] = "none"
        elif np.ma.median(abs(now - then)) > _NOTABLE * then.std() + 1e-3 * abs(then).mean() + 1e-9:
            changes[name] = f"{np.ma.median(now):.3g}"
    if changes:
        run["outdated"], medians = list(changes), [f"{name}: {value}" for name, value in changes.items()]
        diagnostics["notes"].append(
            warning(
                f"some rows are as an earlier release defined them, and do not describe what is forecast, so fit "
                f"the model again. Their medians would now be {'; '.join(medians[:12])}."
            )
        )
    tree.attrs.update(run=json.dumps(run), diagnostics=json.dumps(diagnostics))
