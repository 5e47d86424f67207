"""From a model and its data to a `Fit`."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from bayesdemog.checks import learning
from bayesdemog.errors import choice
from bayesdemog.findings import fields
from bayesdemog.inference.pipeline import sample
from bayesdemog.inference.posterior import Posterior
from bayesdemog.inference.settings import ENGINES, Settings, checked_settings
from bayesdemog.inference.summary import undefined_shares
from bayesdemog.machine import seed_to_use
from bayesdemog.problem.problem import Problem
from bayesdemog.problem.specification import Specification
from bayesdemog.progress import Clock, say, showing
from bayesdemog.results import arviz_groups, storage, wording
from bayesdemog.results.fit import RECORDED_SETTINGS, Fit, posterior_of
from bayesdemog.results.notes import posterior_notes
from bayesdemog.tables.data import Data


def _in_stages(
    model: Specification, problem: Problem, settings: Settings, clock: Clock, rng: np.random.Generator
) -> Posterior:
    if not (earlier := model.first_stage(problem.data)):
        return sample(problem, settings, clock, rng)
    say("Fitting the life cycle first, for its reproductive values.")
    first = sample(earlier.problem(problem.data), settings, clock, rng)
    posterior = sample(model.problem(problem.data, first.draws), settings, clock, rng)
    found = posterior.diagnostics
    failures = [f"In the fit of the life cycle that gave v: {text}" for text in first.diagnostics.problems]
    posterior.diagnostics = replace(found, ok=found.ok and not failures, problems=found.problems + failures)
    supplied = learning.mostly_prior(first.problem, first.draws, first.rows, 0)
    posterior.mostly_prior = [name for name in supplied if name in posterior.problem.supplied]
    return posterior


def _as_fit(model: Specification, posterior: Posterior, notes: list[str]) -> Fit:
    problem, rows, notes = posterior.problem, posterior.rows, notes + posterior_notes(posterior)
    diagnostics = replace(posterior.diagnostics, undefined=undefined_shares(rows), notes=notes, reading=problem.reading)
    record: dict[str, Any] = {key: getattr(posterior.settings, key) for key in RECORDED_SETTINGS}
    record |= {
        "seed": posterior.seed,
        "mostly_prior": [
            *learning.mostly_prior(problem, posterior.draws, rows, posterior.seed),
            *posterior.mostly_prior,
        ],
        "priors": {parameter.name: parameter.describe() for parameter in problem.parameters},
        "findings": list(map(fields, notes)),
        "remarks": {},
    }
    record |= {"extension": asdict(posterior.extension)} if posterior.extension else {}
    records = {"run": record, "diagnostics": diagnostics.to_dict(), "versions": storage.library_versions()}
    fit = Fit(storage.build_tree(arviz_groups.stored(posterior), problem.data, model=model.stored_spec(), **records))
    kept = posterior_of(fit)
    kept.mixing, kept.settings = posterior.mixing, replace(kept.settings, cores=posterior.settings.cores)
    return fit


def fit_model(
    model: Specification,
    data: Data | None,
    *,
    seed: int | None,
    engine: str,
    progress: bool,
    pymc_model: Any = None,
    problem: Problem | None = None,
    **sampler: Any,
) -> Fit:
    """`data` may be None if `pymc_model` holds them. `problem` is theirs, if they have been screened already."""
    seed, engine = seed_to_use(seed), choice(engine, ENGINES, "engine")
    settings, rng = checked_settings(**sampler), np.random.default_rng(seed)
    if pymc_model is not None:
        from bayesdemog.pymc_form.sampling import problem_in

        problem = problem_in(pymc_model, model, data)
    elif problem is None:
        assert data is not None
        problem = model.screened(data)
    notes = list(problem.notes)
    with showing(progress):
        say(wording.paragraphs([*problem.reading, *notes]))
        if pymc_model is not None or engine == "pymc":
            from bayesdemog.pymc_form.model import pymc_model_of
            from bayesdemog.pymc_form.sampling import sample_with_pymc

            say("Building and compiling the PyMC model.")
            posterior = sample_with_pymc(pymc_model or pymc_model_of(model, problem, "auto"), settings, rng)
        else:
            posterior = _in_stages(model, problem, settings, Clock(settings.time_limit), rng)
    posterior.seed = seed
    return _as_fit(model, posterior, notes)
