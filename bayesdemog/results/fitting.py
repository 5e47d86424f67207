"""From a model and its data to a `Fit`."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from bayesdemog.errors import InputError, choice
from bayesdemog.inference.pipeline import sample
from bayesdemog.inference.posterior import Posterior
from bayesdemog.inference.problem import Problem
from bayesdemog.inference.settings import ENGINES, Settings, checked_settings
from bayesdemog.inference.sites_problem import SitesProblem
from bayesdemog.inference.specification import Specification
from bayesdemog.machine import seed_to_use
from bayesdemog.progress import Clock, say, showing
from bayesdemog.results import arviz_groups, learning, sites, storage, summary, wording
from bayesdemog.results.contradictions import contradictions
from bayesdemog.results.fit import RECORDED_SETTINGS, Fit
from bayesdemog.tables.data import Data


def _in_stages(
    model: Specification, problem: Problem, settings: Settings, clock: Clock, rng: np.random.Generator
) -> Posterior:
    if not (earlier := model._first_stage(problem.data)):
        return sample(problem, settings, clock, rng)
    say("Fitting the life cycle first, for its reproductive values.")
    first = sample(earlier._problem(problem.data), settings, clock, rng)
    posterior = sample(model._problem(problem.data, first.draws), settings, clock, rng)
    found = posterior.diagnostics
    failures = [f"In the fit of the life cycle that gave v: {text}" for text in first.diagnostics.problems]
    posterior.diagnostics = replace(found, ok=found.ok and not failures, problems=found.problems + failures)
    supplied = learning.mostly_prior(first.problem, first.draws, first.variables.usual_rows(), 0)
    posterior.inherited_prior = [name for name in supplied if name in posterior.problem.supplied]
    return posterior


def _notes(posterior: Posterior) -> list[str]:
    return wording.posterior_notes(posterior) + contradictions(posterior)


def _as_fit(model: Specification, posterior: Posterior, notes: list[str]) -> Fit:
    problem, rows = posterior.problem, posterior.variables.usual_rows()
    notes = notes + (sites.notes_by_site(posterior, _notes) if isinstance(problem, SitesProblem) else _notes(posterior))
    diagnostics = replace(
        posterior.diagnostics, undefined=summary.undefined_shares(rows), notes=notes, reading=problem.reading
    )
    record: dict[str, Any] = {key: getattr(posterior.settings, key) for key in RECORDED_SETTINGS}
    record |= {
        "seed": posterior.seed,
        "mostly_prior": [
            *learning.mostly_prior(problem, posterior.draws, rows, posterior.seed),
            *posterior.inherited_prior,
        ],
    }
    record["priors"] = {parameter.name: parameter.describe() for parameter in problem.parameters}
    record |= {"extension": asdict(posterior.extension)} if posterior.extension else {}
    records = {"run": record, "diagnostics": diagnostics.to_dict(), "versions": storage.library_versions()}
    fit = Fit(storage.build_tree(arviz_groups.stored(posterior), problem.data, model=model._stored_spec(), **records))
    fit._posterior.mixing = posterior.mixing  # already computed, and slow
    fit._posterior.settings = replace(fit._posterior.settings, cores=posterior.settings.cores)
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
        if engine not in ("auto", "pymc"):
            raise InputError(f'A pymc_model is sampled by PyMC, so engine="{engine}" cannot go with it.')
        from bayesdemog.pymc_form.sampling import problem_in

        problem = problem_in(pymc_model, model, data)
    elif problem is None:
        assert data is not None
        problem = model._screened(data)
    notes = list(problem.notes)
    with showing(progress):
        say(wording.paragraphs([*problem.reading, *notes]))
        if pymc_model is not None or engine == "pymc":
            from bayesdemog.pymc_form.sampling import sample_with_pymc
            from bayesdemog.pymc_form.sites import pymc_model_of

            say("Building and compiling the PyMC model.")
            posterior = sample_with_pymc(pymc_model or pymc_model_of(model, problem, "auto"), settings, rng)
        else:
            posterior = _in_stages(model, problem, settings, Clock(settings.time_limit), rng)
    posterior.seed = seed
    return _as_fit(model, posterior, notes)
