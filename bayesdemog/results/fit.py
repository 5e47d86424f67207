"""A fitted model."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.description.priors import Draws
from bayesdemog.engines.settings import ENGINES, checked_settings
from bayesdemog.errors import InputError, choice, names, whole
from bayesdemog.files import PathLike, csv_text
from bayesdemog.machine import cores_to_use, seed_to_use
from bayesdemog.models.base import Model
from bayesdemog.models.model_file import model_from_spec
from bayesdemog.models.one_dimensional import ReproductiveValueModel
from bayesdemog.models.problem import Problem
from bayesdemog.models.variables import Variables
from bayesdemog.results import checks, learning, sampling, scoring, storage, summary, wording
from bayesdemog.results.contradictions import contradictions
from bayesdemog.results.diagnostics import Diagnostics
from bayesdemog.results.loo import Loo, leave_future_out, leave_one_out
from bayesdemog.results.posterior import Posterior
from bayesdemog.simulation.forecasts import Forecasts
from bayesdemog.simulation.projection import Projection
from bayesdemog.tables.data import Data
from bayesdemog.theory.growth import without_rounding_error


def _all_draws(variables: Variables) -> Draws:
    draws = variables.draws()
    return {"environment": np.zeros((*draws["N"].shape, 0))} | draws


class Fit(Forecasts):
    """The posterior of a model given its data. Made by `model.fit` or `load_fit`.

    Everything is held in `idata`, so a loaded fit behaves exactly as the original did.
    """

    def __init__(self, idata: xr.DataTree) -> None:
        self.idata = storage.migrated(idata)
        self.model = model_from_spec(storage.record(idata, "model"))
        self.diagnostics = Diagnostics(**storage.record(idata, "diagnostics"))
        self.versions: dict[str, str] = storage.record(idata, "versions")
        self._run = storage.record(idata, "run")
        self.seed: int = self._run["seed"]

    @cached_property
    def _variables(self) -> Variables:
        variables = storage.as_variables(self.idata["posterior"].to_dataset())
        if "tau" in variables.values:
            variables.values["tau"] = ((), without_rounding_error(variables.values["tau"][1]))
        return variables

    @cached_property
    def _draws(self) -> Draws:
        return _all_draws(self._variables)

    @cached_property
    def _problem(self) -> Problem:
        return self.model._problem(storage.stored_data(self.idata), self._draws)

    @cached_property
    def _posterior(self) -> Posterior:
        stats = storage.as_variables(self.idata["sample_stats"].to_dataset()).draws()
        return Posterior(self._problem, self._draws, stats, self.diagnostics.engine, self._run["chains"], self.seed)

    @cached_property
    def _mixing(self) -> pd.DataFrame:
        return summary.mixing(summary.usual_rows(self._variables), self._run["chains"])

    def _projection(self, seed: int) -> Projection:
        return self._problem.projection(self._draws)

    def _forecast_seed(self, seed: int | None) -> int:
        return seed_to_use(self.seed if seed is None else seed)

    def summary(
        self, variables: Sequence[str] | None = None, *, probability: float = 0.95, interval: str = "equal-tailed"
    ) -> pd.DataFrame:
        """Estimates, intervals ("equal-tailed" or "hdi") and convergence, by parameter. Nothing is rounded.

        `variables` chooses among those of `idata.posterior`. `attrs` has the share of draws in which a quantity
        is `undefined`, the quantities whose interval is `mostly_prior`, and the parameters that are `unused`.
        """
        if variables is None:
            rows, mixing = summary.usual_rows(self._variables), self._mixing
        else:
            rows = self._variables.flat(list(names(variables, self._variables.values, "variables")))
            mixing = summary.mixing(rows, self._run["chains"])
        table = summary.estimates(rows, probability, interval).join(mixing)
        table.attrs = {
            "undefined": summary.undefined_shares(rows),
            "mostly_prior": [name for name in self._run["mostly_prior"] if name in rows],
            "unused": [name for name in self._problem.unused if name in rows],
        }
        return table

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, atomically."""
        storage.write_tree(self.idata, path)

    def loo(self, *, refit: bool = True, cores: int | None = None) -> Loo:
        """Leave-one-out scores by year, with the states integrated out; unreliable points are refitted."""
        groups = [
            self.idata[name] for name in ("log_likelihood", "table_log_likelihood") if name in self.idata.children
        ]
        pointwise = [next(iter(storage.as_variables(group.to_dataset()).draws().values())) for group in groups]
        return leave_one_out(self._posterior, pointwise, refit, cores_to_use(cores))

    def lfo(self, ahead: Sequence[int] = (1, 5), *, min_years: int = 10, cores: int | None = None) -> pd.DataFrame:
        """Leave-future-out scores: refit up to each year, and score the census so many years `ahead`."""
        return leave_future_out(self._posterior, ahead, min_years, cores_to_use(cores))

    def predictive(self, kind: str = "posterior", *, replicates: int = 1000) -> pd.DataFrame:
        """Each count beside the 95% interval of its replicates, from the "posterior" or the "prior"."""
        return checks.predictive(
            self._posterior, choice(kind, ("posterior", "prior"), "kind"), whole(replicates, "replicates", 2, 100_000)
        )

    def residuals(self) -> pd.DataFrame:
        """Standardised one-step prediction errors by year and class; NaN where nothing was counted."""
        return checks.residuals(self._posterior)

    def residual_autocorrelation(self, lags: int = 5) -> pd.DataFrame:
        """Of `residuals`, by lag, over the pairs of years that were both counted."""
        return checks.autocorrelation(self.residuals(), whole(lags, "lags", 1, len(self._problem.years) - 2))

    def loo_pit(self) -> pd.DataFrame:
        """Where each count falls in its prediction from the other years. Uniform if the model is right."""
        return checks.loo_pit(self._posterior)

    def noise_autocorrelation(self, lags: int = 5) -> pd.DataFrame:
        """ρ_h of Engen et al. (2013): the autocorrelation of the environmental noise in ln V."""
        return checks.noise_autocorrelation(self._posterior, whole(lags, "lags", 1, len(self._problem.years) - 2))

    def learned(self) -> pd.DataFrame:
        """For each quantity, the contraction from prior to posterior, and power-scaling sensitivities."""
        return learning.learned(self._posterior, self._variables)

    def individual_values(self) -> pd.DataFrame:
        """Each recorded animal's contribution to next year's total reproductive value, with its interval."""
        return checks.individual_values(self._posterior)

    def __repr__(self) -> str:
        return wording.fit_text(self.model.title, self._problem.years, self.summary(), self.diagnostics)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def load_fit(path: PathLike) -> Fit:
    """Open a saved fit: its file, or the folder that `bayesdemog fit` wrote."""
    tree = storage.read_tree(path)
    try:
        return Fit(tree)
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or from a newer release: {error}") from error


def result_files(fit: Fit) -> dict[str, bytes]:
    """What a fit's folder holds, apart from the forecast and the report."""
    with tempfile.TemporaryDirectory() as scratch:
        fit.save(Path(scratch) / "fit.nc")
        saved = (Path(scratch) / "fit.nc").read_bytes()
    table = csv_text(fit.summary().reset_index())
    return {"fit.nc": saved, "summary.csv": table.encode(), "diagnostics.json": fit.diagnostics.to_json().encode()}


def fit_model(
    model: Model,
    data: Data,
    *,
    seed: int | None,
    draws: int | None,
    tune: int | None,
    chains: int,
    engine: str,
    cores: int | None,
    progress: bool,
) -> Fit:
    seed, engine = seed_to_use(seed), choice(engine, ENGINES, "engine")
    settings = checked_settings(draws, tune, chains, cores, progress)
    rng, problem = np.random.default_rng(seed), model._screened(data)
    notes, failures = problem.notes, []
    sampling.say(settings, wording.paragraphs([*problem.reading, *notes]))
    if isinstance(model, ReproductiveValueModel) and (structured := model._first_stage(data)):
        sampling.say(settings, "Fitting the life cycle first, for its reproductive values.")
        first = sampling.sample(structured._problem(data), "auto", settings, rng)
        failures = [f"In the fit of the life cycle that gave v: {text}" for text in first.diagnostics.problems]
        problem = model._problem(data, first.variables.draws())
    run = sampling.sample(problem, engine, settings, rng)
    groups = scoring.groups(problem, run, settings.cores)
    rows = summary.usual_rows(run.variables)
    posterior = Posterior(problem, _all_draws(run.variables), {}, run.diagnostics.engine, settings.chains, seed)
    diagnostics = replace(
        run.diagnostics,
        ok=run.diagnostics.ok and not failures,
        problems=run.diagnostics.problems + failures,
        undefined=summary.undefined_shares(rows),
        notes=notes + wording.posterior_notes(posterior.draws, problem.unused) + contradictions(posterior),
        reading=problem.reading,
    )
    record: dict[str, Any] = {key: getattr(run.settings, key) for key in ("draws", "tune", "chains", "target_accept")}
    record |= {"seed": seed, "mostly_prior": learning.mostly_prior(problem, rows, seed)}
    record["priors"] = {parameter.name: parameter.describe() for parameter in problem.parameters}
    versions = storage.library_versions()
    fit = Fit(
        storage.build_tree(
            groups,
            problem.data,
            model=model._stored_spec(),
            run=record,
            diagnostics=diagnostics.to_dict(),
            versions=versions,
        )
    )
    vars(fit).update(_mixing=run.mixing)  # already computed, and slow
    return fit
