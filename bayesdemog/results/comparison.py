"""Comparing models of the same observations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import softmax

from bayesdemog.errors import InputError, quoted, whole
from bayesdemog.expression import Array
from bayesdemog.results.fit import Fit
from bayesdemog.results.loo import standard_error

# A difference counts when it passes both (Sivula, Magnusson, Matamoros and Vehtari 2025).
LEAST_DIFFERENCE, LEAST_ERRORS = 4, 2


def _observations(fit: Fit) -> list[tuple[Any, ...]]:
    problem = fit._problem
    main = problem.space.terms[problem.space.side_terms :]
    if problem.scale == "records":
        rows = problem.data.tables["individuals"]
        return [
            tuple(sorted(term.label for term in main)),
            *sorted(rows[["year", "id", "survived", "offspring"]].fillna(-1).itertuples(index=False)),
        ]
    # Labels matter only among several series: one model's "adult" is another's only count.
    labelled = len({term.label for term in main}) > 1
    return sorted(
        (int(year), term.label if labelled else "", float(f"{value:.12g}"))
        for term in main
        for year, value in zip(problem.years[term.seen], term.observed[term.seen], strict=True)
    )


def _log_counts(fit: Fit) -> pd.Series:
    """Σ ln count by year: the Jacobian between a density of ln count and one of the count."""
    problem = fit._problem
    logs = [np.log(term.observed) * term.seen for term in problem.counts if term.family.scores_logarithm]
    return pd.Series(sum(logs, np.zeros(len(problem.years))), problem.years)


def stacking_weights(scores: Array) -> Array:
    """The mixture of models (columns) with the best summed log score (Yao et al. 2018)."""
    density = np.exp(scores - scores.max(axis=1, keepdims=True))

    def loss(logits: Array) -> tuple[float, Array]:
        weights = softmax(logits)
        mixed = density @ weights + 1e-300
        return -np.log(mixed).sum(), -weights * ((density / mixed[:, None]).sum(axis=0) - len(mixed))

    return np.asarray(softmax(minimize(loss, np.zeros(scores.shape[1]), jac=True, tol=1e-9).x))


def compare(fits: Mapping[str, Fit], *, ahead: int | None = None, refit: bool = True) -> pd.DataFrame:
    """Rank fits to the same census by LOO, or by leave-future-out scores so many years `ahead`.

    Scores are put on one scale and summed over the years that all models score. `attrs["verdict"]` says in a
    sentence whether the data can tell the models apart.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError('compare needs at least two fits by name, as in compare({"white": fit_a, "red": fit_b}).')
    if ahead is not None and not refit:
        raise InputError("Scores of years ahead always come from refits, so refit=False goes only with LOO.")
    (first_name, first), *others = fits.items()
    for name, fit in others:
        if _observations(fit) != _observations(first):
            scales = {first._problem.scale, fit._problem.scale}
            why = " ln V is computed from the counts and each model's own v." if "ln V" in scales else ""
            raise InputError(
                f'"{first_name}" and "{name}" were fitted to different observations, so their scores cannot be '
                f"compared.{why}"
            )
    columns, extra = {}, {}
    for name, fit in fits.items():
        if ahead is None:
            loo = fit.loo(refit=refit)
            columns[name], extra[name] = (
                loo.pointwise["elpd"],
                {"p": loo.p, "n_high_k": loo.n_high_k, "n_failed_refits": loo.n_failed_refits},
            )
        else:
            lfo = fit.lfo([whole(ahead, "ahead", 1)])
            columns[name] = pd.DataFrame(lfo.attrs["pointwise"]).set_index("year")["elpd"]
            extra[name] = {"n_failed_refits": lfo["n_failed_refits"].sum()}
    scale = first._problem.scale
    if len({(fit._problem.scale, round(_log_counts(fit).sum(), 6)) for fit in fits.values()}) > 1:
        scale, columns = "count", {name: x - _log_counts(fits[name])[x.index] for name, x in columns.items()}
    scores = pd.concat(columns, axis=1, join="inner")
    if not np.isfinite(scores.to_numpy()).all():
        raise InputError("Some years could not be scored without a refit. Compare with refit=True.")
    scores = scores[scores.sum().sort_values(ascending=False, kind="stable").index]
    behind = scores.rsub(scores.iloc[:, 0], axis=0)
    table = pd.DataFrame({
        "elpd": scores.sum(),
        "se": scores.apply(standard_error, ahead=ahead or 1),
        "elpd_diff": 0 - behind.sum(),
        "dse": behind.apply(standard_error, ahead=ahead or 1),
        "weight": stacking_weights(scores.to_numpy()),
        "n_points": len(scores),
    }).join(pd.DataFrame.from_dict(extra, orient="index")).rename_axis("model")  # fmt: skip
    table["diagnostics_ok"] = [fits[name].diagnostics.ok for name in table.index]
    # Forecasts that overlap score each year's change several times, so chance alone gives larger leads.
    least = LEAST_DIFFERENCE * np.sqrt(ahead or 1)
    table.attrs = {"scale": scale, "verdict": _verdict(table, least)}
    if ahead is None and _close_rivals(table, least).size and len(set(map(_allows_regulation, fits.values()))) > 1:
        table.attrs["verdict"] += " LOO is weak at detecting regulation; compare forecasts 5 years ahead as well."
    if len({len(fit._problem.space.terms[: fit._problem.space.side_terms]) for fit in fits.values()}) > 1:
        table.attrs["verdict"] += (
            " The models were given different rate tables, which also affects how well they predict."
        )
    return table


def _allows_regulation(fit: Fit) -> bool:
    return any((np.abs(fit._draws[name]) > 1e-9).any() for name in ("D_at_reference", "mu_D") if name in fit._draws)


def _close_rivals(table: pd.DataFrame, least: float) -> pd.Index:
    rest = table.iloc[1:]
    return rest.index[(-rest["elpd_diff"] < least) | (-rest["elpd_diff"] < LEAST_ERRORS * rest["dse"])]


def _verdict(table: pd.DataFrame, least: float) -> str:
    best, rest, close = table.index[0], table.iloc[1:], _close_rivals(table, least)
    if len(close):
        verdict = (
            f'The data cannot tell "{best}" from {quoted(close)}: the difference is under {round(least, 1):g} or '
            f"under {LEAST_ERRORS} standard errors."
        )
    else:
        lead, error = -rest["elpd_diff"].iloc[0], rest["dse"].iloc[0]
        verdict = f'The data favour "{best}": it leads by {lead:.1f} (standard error {error:.1f}).'
    doubtful = table.index[~table["diagnostics_ok"] | (table.get("n_high_k", 0) + table["n_failed_refits"] > 0)]
    return verdict + (
        f" Do not rely on this: {quoted(doubtful)} failed diagnostics or has unreliable scores."
        if len(doubtful)
        else ""
    )
