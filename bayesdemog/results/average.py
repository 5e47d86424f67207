"""Forecasts averaged over models."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayesdemog.errors import InputError, number, quoted, section
from bayesdemog.expression import Array
from bayesdemog.machine import generator, seed_to_use
from bayesdemog.problem.specification import definition_of
from bayesdemog.results.assessments import Assessments
from bayesdemog.results.comparison import common_tables, need_fits, pointwise_scores
from bayesdemog.results.fit import Fit, posterior_of
from bayesdemog.results.site_results import seen_as
from bayesdemog.simulation.mixture import Mixture
from bayesdemog.simulation.projection import Projection
from bayesdemog.simulation.scenario import Scenario

_BOOTSTRAPS = 20_000


def pseudo_bma_plus(scores: Array) -> Array:
    """Of the models (columns): the softmax of their elpd, over a Bayesian bootstrap of the points (Yao et al. 2018)."""
    rng = generator(0, "weights of models")
    totals = [len(scores) * rng.dirichlet(np.ones(len(scores)), _BOOTSTRAPS // 20) @ scores for _ in range(20)]
    return np.asarray(softmax(np.concatenate(totals), axis=1).mean(axis=0))


class Average(Assessments):
    """The forecasts of several fits together. Get one from `average`.

    Attributes:
        weights: Each model's, by name. They add up to 1.
    """

    def __init__(self, fits: Mapping[str, Fit], weights: pd.Series) -> None:
        self._fits, self._first, self.weights = dict(fits), next(iter(fits.values())), weights
        self._mixture = Mixture({k: (weights[k], posterior_of(fit).projection()) for k, fit in fits.items()})

    @property
    def _years(self) -> Array:
        return posterior_of(self._first).problem.years

    def _projection(self, seed: int) -> Projection:
        return self._mixture

    def _forecast_seed(self, seed: int | None) -> int:
        return seed_to_use(self._first.seed if seed is None else seed)

    def _stated_scenarios(self) -> Mapping[str, Scenario]:
        found: dict[str, Scenario] = {}
        for name, own in (pair for fit in self._fits.values() for pair in definition_of(fit.model).scenarios.items()):
            if found.setdefault(name, own) != own:
                raise InputError(
                    f'These models state the scenario "{name}" differently. Pass those to compare by name.'
                )
        return found

    def _record(self, sentences: Iterable[str]) -> None:
        listed = list(sentences)
        for fit in self._fits.values():
            posterior_of(fit).record(listed)

    def __repr__(self) -> str:
        return f"Forecasts{self._mixture.subject}."

    def _repr_html_(self) -> str:
        return f"<p>Forecasts averaged over models</p>{self.weights.to_frame().to_html(float_format='{:.2f}'.format)}"


def _stated_weights(weights: Mapping[str, float], models: list[str]) -> Array:
    given = section(dict(weights) if isinstance(weights, pd.Series) else weights, "weights", models)
    if lacking := [name for name in models if name not in given]:
        raise InputError(f"weights has none for {quoted(lacking)}.")
    values = np.array([number(given[name], f"weights.{name}", 0) for name in models])
    if not values.any():
        raise InputError("weights are all zero.")
    return np.asarray(values / values.sum())


def average(fits: Mapping[str, Fit], weights: Mapping[str, float] | None = None) -> Average:
    """Average the forecasts of several models of the same data.

    Each simulated future follows one of the models, as often as its weight says. So a risk's band includes the doubt
    between them.

    Args:
        fits: Two or more fits by name.
        weights: By the same names, in any unit. By default they are pseudo-BMA+ weights, from leave-one-out scores.

    Returns:
        An object with the `weights`, and a fit's `extinction`, `forecast`, `trajectories`, `scenarios`, `sweep`, `iucn`
            and `reduction`. The result of its `extinction` has each model's own risk in `by_model`.

    Raises:
        InputError: If the fits are of different data, or one failed its diagnostics.

    Examples:
        >>> both = bd.average({"one": fit, "another": bd.load_fit("study/out")}, {"one": 3, "another": 1})
        >>> both.extinction(threshold=20, horizon=10, replicates=1000).by_model["weight"].tolist()
        [0.75, 0.25]

    References:
        Yao, Vehtari, Simpson and Gelman (2018). Bayesian Analysis 13:917-1007.
    """
    need_fits(fits, "average")
    if failed := [name for name, fit in fits.items() if not fit.diagnostics.ok]:
        raise InputError(
            f"The fit {quoted(failed)} failed its diagnostics, so it cannot enter an average. Mend it, or leave it out."
        )
    posteriors = {name: posterior_of(fit) for name, fit in fits.items()}
    scored = common_tables({name: x.whole.problem for name, x in posteriors.items()})
    if len({(x.place, *x.problem.years[[0, -1]]) for x in posteriors.values()}) > 1:
        raise InputError("These fits are of different places or years, so they have no average.")
    if weights is None:
        wholes = {name: seen_as(fit, posteriors[name].whole) for name, fit in fits.items()}
        scores, extra, _ = pointwise_scores(wholes, scored, None, True, None)
        if doubtful := [name for name, own in extra.items() if own["n_high_k"] or own["n_failed_refits"]]:
            raise InputError(f"The leave-one-out scores of {quoted(doubtful)} are unreliable. State the weights.")
        values = pseudo_bma_plus(scores[list(fits)].to_numpy())
        for posterior in posteriors.values():
            posterior.record(
                ["Forecasts were averaged with pseudo-BMA+ weights, from leave-one-out scores (Yao et al. 2018)."]
            )
    else:
        values = _stated_weights(weights, list(fits))
    return Average(fits, pd.Series(values, list(fits), name="weight").rename_axis("model"))
