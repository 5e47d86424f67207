"""How well the model fits each data set, by a posterior predictive p-value."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesdemog.checks.predictive import replicated
from bayesdemog.checks.returns import return_checks
from bayesdemog.description.priors import Draws, medians
from bayesdemog.evidence.terms import Cohorts, Term
from bayesdemog.expression import Array
from bayesdemog.inference.posterior import Posterior
from bayesdemog.problem.dynamics import Dynamics

_DRAWS = 1000


def _freeman_tukey(counts: Array, expected: Array) -> Array:
    return np.square(np.sqrt(counts) - np.sqrt(expected)).reshape(len(expected), -1).sum(axis=1)


def _of_cohorts(
    dynamics: Dynamics, term: Cohorts, draws: Draws, states: Array, rng: np.random.Generator
) -> list[Array]:
    """Over the cells of the m-array."""
    chances = np.stack([x[:, term.seen] for x in dynamics.space.at(term.chances, draws, states)], axis=2).clip(0)
    chances, animals = chances / chances.sum(axis=2, keepdims=True), term.animals[term.seen]
    released = animals.sum(axis=1).astype(np.int64)
    return [_freeman_tukey(x, released[:, None] * chances) for x in (animals, rng.multinomial(released, chances))]


def _of_term(
    dynamics: Dynamics, term: Term, seen: Array, draws: Draws, states: Array, rng: np.random.Generator
) -> list[Array]:
    """Freeman-Tukey for counts, and squared standardised errors for what is continuous."""
    signal = np.maximum(dynamics.space.signal_at(term, draws, states), -600)
    pair = [term.observed[seen], replicated(dynamics.space, term, signal, draws, states, rng)[:, seen]]
    family = term.widened().family_at(term.signal)
    if family.scores_logarithm:
        variance = dynamics.space.at([family.normal_form(term.value).variance], draws, states)[0][:, seen]
        logs = [np.log(np.maximum(x, term.step / 2)) for x in pair]  # a replicate may round to 0
        return [(np.square(x - signal[:, seen]) / variance).sum(axis=1) for x in logs]
    mean, variance = (np.nan_to_num(x[:, seen]) for x in dynamics.space.at(family.moments(), draws, states))
    return [_freeman_tukey(x, mean) if family.whole else (np.square(x - mean) / variance).sum(axis=1) for x in pair]


def _row(dynamics: Dynamics, terms: Sequence[Term], draws: Draws, rng: np.random.Generator) -> dict[str, float]:
    states, both, points = np.maximum(dynamics.states(draws), -600), np.zeros((2, _DRAWS)), 0
    for term in terms:
        if (seen := term.seen & ~term.exact_years(medians(dynamics.parameters))).any():
            points += int(seen.sum())
            both += term.weight * np.array(
                _of_cohorts(dynamics, term, draws, states, rng)
                if isinstance(term, Cohorts)
                else _of_term(dynamics, term, seen, draws, states, rng)
            )
    observed, again = both if points else both * np.nan
    p_value = np.mean(again > observed) + np.mean(again == observed) / 2 if points else np.nan
    return {"points": points, "discrepancy": observed.mean(), "replicated": again.mean(), "p_value": p_value}


def goodness_of_fit(posterior: Posterior) -> pd.DataFrame:
    dynamics, draws, rng, rows = posterior.dynamics, posterior.some(_DRAWS), posterior.rng("goodness of fit"), {}
    for name in dynamics.space.data_sets:
        rows[name] = _row(dynamics, [term for term in dynamics.space.terms if term.data_set == name], draws, rng)
    for name, check, p_value, _ in return_checks(posterior).itertuples(index=False):
        rows[name][f"p_{check}"] = p_value
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("data_set")
