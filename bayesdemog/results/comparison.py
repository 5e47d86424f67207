"""Comparing models of the same observations."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import softmax

from bayesdemog.checks.loo import leave_one_out, standard_error
from bayesdemog.checks.refits import refit_clock
from bayesdemog.description.sites import ONLY
from bayesdemog.errors import InputError, names, quoted, whole
from bayesdemog.evidence.terms import Cohorts
from bayesdemog.expression import Array
from bayesdemog.inference.weights import HIGH_K
from bayesdemog.machine import cores_to_use
from bayesdemog.problem.dynamics import Dynamics
from bayesdemog.problem.problem import Problem
from bayesdemog.results.fit import Fit, posterior_of
from bayesdemog.tables.marked.encounters import releases

# A difference counts when it passes both (Sivula, Magnusson, Matamoros and Vehtari 2025).
LEAST_DIFFERENCE, LEAST_ERRORS = 4, 2


def _observations(problem: Problem, table: str) -> list[tuple[Any, ...]]:
    """What is scored of one data set, in a form that does not depend on the model."""
    return sorted((site, _observed_in(x, table)) for site, x in problem.parts.items() if table in x.space.data_sets)


def _observed_in(dynamics: Dynamics, table: str) -> list[tuple[Any, ...]]:
    terms = [term for term in dynamics.space.terms if term.data_set == table]
    if table == "individuals":
        rows = dynamics.data.tables["individuals"]
        return [
            tuple(sorted(term.label for term in terms)),
            *sorted(rows[["year", "id", "survived", "offspring"]].fillna(-1).itertuples(index=False)),
        ]
    if isinstance(terms[0], Cohorts):
        rows = dynamics.data.tables[table]
        each = releases(rows[rows["animals"] > 0]).groupby(["year", "wait", "code"])["animals"].sum()
        return [(dynamics.study.evidence[table].section,), *each.items()]
    if dynamics.study.evidence[table].section and not dynamics.study.evidence[table].counts_animals:
        return sorted(dynamics.data.tables[table].drop(columns="place").itertuples(index=False))
    # Labels matter only among several series: one model's "adult" is another's only count.
    labelled = len({term.label for term in terms}) > 1
    return sorted(
        (int(year), term.label if labelled else "", float(f"{value:.12g}"))
        for term in terms
        for year, value in zip(dynamics.years[term.seen], term.observed[term.seen], strict=True)
    )


def _scored_tables(problems: Mapping[str, Problem], tables: Sequence[str] | None, ahead: int | None) -> list[str]:
    """By default the main one, and the data sets with a section of their own that every fit has."""
    first_name, first = next(iter(problems.items()))
    shared = [e for e in reversed(first.evidence) if all(e.name in x.data_sets for x in problems.values())]
    main = [first.main_table] if any(problem.has_numbers for problem in problems.values()) else []
    usual = main + [e.name for e in shared if e.name not in main and (e.section or not main) and ahead is None]
    scored = usual if tables is None else list(names(tables, [e.name for e in shared], "tables (in every fit)"))
    if ahead is not None and scored != main:
        raise InputError("Scores of years ahead are of the census, or what takes its place, alone.")
    for name, problem in problems.items():
        differing = [
            table
            for table in scored
            if table not in problem.data_sets or _observations(problem, table) != _observations(first, table)
        ]
        if differing or not scored:
            scales = {first.scale, problem.scale}
            why = " ln V is computed from the counts and each model's own v." if "ln V" in scales else ""
            if len(scored) > len(differing):
                why += " `tables` chooses the data sets to score."
            raise InputError(
                f'"{first_name}" and "{name}" were fitted to different observations '
                f"({quoted(differing) or 'none shared'}), "
                f"so their scores cannot be compared.{why}"
            )
    return scored


def _log_counts(problem: Problem, table: str) -> pd.Series:
    """By year, or site and year: what a score holds that depends only on how its model writes the data.

    That is Σ ln count, the Jacobian between a density of ln count and one of the count; or for marked animals the
    multinomial coefficients, which are larger where a model pools more animals in a row.
    """
    each, years = {}, problem.years
    for site, part in problem.parts.items():
        terms = [x for x in part.space.terms if x.data_set == table]
        held = [x.log_orders for x in terms if isinstance(x, Cohorts)]
        held += [np.log(x.observed) * x.seen for x in terms if x.family.scores_logarithm and x.label != "V"]
        each[site] = pd.Series(sum(held, np.zeros(len(years))), years - max((x.lag for x in terms), default=0))
    return each[ONLY] if ONLY in each else pd.concat(each)


def stacking_weights(scores: Array) -> Array:
    """The mixture of models (columns) with the best summed log score (Yao et al. 2018)."""
    density = np.exp(scores - scores.max(axis=1, keepdims=True))

    def loss(logits: Array) -> tuple[float, Array]:
        weights = softmax(logits)
        mixed = density @ weights + 1e-300
        return -np.log(mixed).sum(), -weights * ((density / mixed[:, None]).sum(axis=0) - len(mixed))

    return np.asarray(softmax(minimize(loss, np.zeros(scores.shape[1]), jac=True, tol=1e-9).x))


def need_fits(fits: Any, call: str) -> None:
    if not isinstance(fits, Mapping) or len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError(f'{call} needs at least two fits by name, as in {call}({{"white": fit_a, "red": fit_b}}).')


def common_tables(problems: Mapping[str, Problem]) -> list[str]:
    """Those that are scored by default, of fits whose data sets are all the same."""
    (first_name, first), *others = problems.items()
    for name, problem in others:
        if differing := sorted(set(first.data_sets) ^ set(problem.data_sets)):
            raise InputError(
                f'"{first_name}" and "{name}" were fitted to different data: only one has {quoted(differing)}.'
            )
    _scored_tables(problems, [e.name for e in first.evidence if e.name in first.data_sets], None)
    return _scored_tables(problems, None, None)


def pointwise_scores(
    fits: Mapping[str, Fit], scored: Sequence[str], ahead: int | None, refit: bool, time_limit: float | None
) -> tuple[pd.DataFrame, dict[str, dict[str, Any]], str]:
    """Point × model, with each model's counts of unreliable points, and the scale."""
    posteriors = {name: posterior_of(fit) for name, fit in fits.items()}
    problems = {name: posterior.problem for name, posterior in posteriors.items()}
    first = next(iter(problems.values()))
    by_table: dict[str, dict[str, pd.Series]] = {table: {} for table in scored}
    extra = {}
    for name, fit in fits.items():
        if ahead is None:
            clock = refit_clock(posteriors[name], time_limit)
            scores_of_all = leave_one_out(posteriors[name], refit, cores_to_use(None), clock, scored).data_sets
            each = [(table, loo) for table, loo in scores_of_all.items() if table in scored]
            for table, loo in each:  # models may split a year's animals differently, so its points are added up
                by_table[table][name] = loo.pointwise.groupby(loo.pointwise.index.names)["elpd"].agg(
                    pd.Series.sum, skipna=False
                )
            extra[name] = {k: sum(getattr(loo, k) for _, loo in each) for k in ("p", "n_high_k", "n_failed_refits")}
        else:
            lfo = fit.lfo([whole(ahead, "ahead", 1)], time_limit=time_limit)
            points = pd.DataFrame(lfo.attrs["pointwise"])
            by_table[scored[0]][name] = points.set_index(["site", "year"] if fit.sites else "year")["elpd"]
            extra[name] = {"n_failed_refits": lfo["n_failed_refits"].sum()}
    scale = first.scale if scored[0] == first.main_table else "count"
    for key, columns in by_table.items():
        logs = {name: _log_counts(problem, key) for name, problem in problems.items()}
        if len({round(x.sum(), 6) for x in logs.values()}) > 1:
            by_table[key] = {name: x - logs[name][x.index] for name, x in columns.items()}
            scale = "count" if key == scored[0] else scale
    scores = pd.concat([pd.concat(columns, axis=1, join="inner") for columns in by_table.values()])
    if not np.isfinite(scores.to_numpy()).all():
        remedy = "Allow more time with time_limit (--time-limit)." if refit else "Compare with refit=True."
        raise InputError(f"Some years could not be scored without a refit. {remedy}")
    return scores, extra, scale


class Comparison(pd.DataFrame):
    """A plain table, which a notebook shows with its verdict."""

    def _repr_html_(self) -> str:
        return f"{self.to_html(float_format='{:.2f}'.format)}<p>{escape(self.attrs['verdict'])}</p>"


def compare(
    fits: Mapping[str, Fit],
    *,
    ahead: int | None = None,
    refit: bool = True,
    tables: Sequence[str] | None = None,
    time_limit: float | None = None,
) -> pd.DataFrame:
    """Rank fits to the same data by their expected log predictive density (elpd).

    Scores are put on one scale, and summed over the years that all models score; with sites, over sites and years.

    Args:
        fits: Two or more fits by name.
        ahead: Score forecasts so many years ahead, by refitting up to each year. By default the scores are
            leave-one-out.
        refit: Whether to refit the points whose leave-one-out score is unreliable.
        tables: The data sets to score: by default the census, and the surveys, marked animals and samples that all fits
            have.
        time_limit: The seconds that the refits of each model share; by default as many as its fit was allowed.

    Returns:
        A row for each model, best first, with `elpd` and its `se`, the difference from the best (`elpd_diff`, `dse`),
            the stacking `weight`, and whether the fit and its scores are sound. `attrs["verdict"]` says in words
            whether the data can tell the models apart.

    Raises:
        InputError: If the fits are to different observations, or some years could not be scored.

    Examples:
        >>> table = bd.compare({"random walk": bd.load_fit("walk.nc"), "regulated": bd.load_fit("regulated.nc")})
        >>> verdict = table.attrs["verdict"]

    References:
        Vehtari, Simpson, Gelman, Yao and Gabry (2024). Journal of Machine Learning Research 25(72):1-58.

        Yao, Vehtari, Simpson and Gelman (2018). Bayesian Analysis 13:917-1007.
    """
    need_fits(fits, "compare")
    if ahead is not None and not refit:
        raise InputError("Scores of years ahead always come from refits, so refit=False goes only with LOO.")
    posteriors = {name: posterior_of(fit) for name, fit in fits.items()}
    problems = {name: posterior.problem for name, posterior in posteriors.items()}
    scored = _scored_tables(problems, tables, ahead)
    scores, extra, scale = pointwise_scores(fits, scored, ahead, refit, time_limit)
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
    table = Comparison(table)
    table.attrs = {"scale": scale, "verdict": _verdict(table, least), "tables": scored, "ahead": ahead}
    if len(scored) > 1:
        table.attrs["verdict"] += f" The scores are of {quoted(scored)} together."
    if ahead is None and _close_rivals(table, least).size and len(set(map(_allows_regulation, problems.values()))) > 1:
        table.attrs["verdict"] += " LOO is weak at detecting regulation; test it with fit.regulation()."
    unscored = [{k: _observations(x, k) for k in set(x.data_sets) - set(scored)} for x in problems.values()]
    if any(other != unscored[0] for other in unscored):
        table.attrs["verdict"] += (
            " The models were given different rate tables or other data, which also affects how well they predict."
        )
    for posterior in posteriors.values():
        posterior.record(_method(list(fits), scored, ahead, refit, least))
    return table


def _method(models: list[str], scored: list[str], ahead: int | None, refit: bool, least: float) -> list[str]:
    if ahead is None:
        doubtful = "were refitted" if refit else "were not refitted"
        how = (
            "leave-one-out cross-validation with the hidden states integrated out, using Pareto smoothed importance "
            "sampling (Vehtari et al. 2024) and a particle filter's correction to the Kalman approximation; points "
            f"with Pareto k above {HIGH_K} or a large Monte Carlo error {doubtful}"
        )
    else:
        how = f"leave-future-out cross-validation: each was refitted up to each year, and scored at year t + {ahead}"
    return [
        f"We compared the models {quoted(models, len(models))} by their expected log predictive density (elpd) for "
        f"{quoted(scored, len(scored))}, from {how}. A model was preferred if it led by at least {round(least, 1):g} "
        f"and by {LEAST_ERRORS} standard errors of the difference.",
        "Model weights are those of stacking (Yao et al. 2018).",
    ]


def _allows_regulation(problem: Problem) -> bool:
    return bool(
        problem.typical.strengths or (problem.typical.structured and problem.typical.structured.declared.numbers)
    )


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
