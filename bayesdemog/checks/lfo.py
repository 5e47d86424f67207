"""Leave-future-out scores: refits up to each year, and the density that they give to later counts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesdemog.checks.loo import standard_error
from bayesdemog.checks.pointwise import WHOLE_YEAR, listed
from bayesdemog.checks.refits import Refit, out_of_time
from bayesdemog.errors import InputError, whole
from bayesdemog.expression import Array
from bayesdemog.inference.posterior import Posterior
from bayesdemog.problem.problem import Problem
from bayesdemog.progress import Clock, phase


def _seen_until(problem: Problem, origin: int, last: int) -> dict[int, Array]:
    """By part, over the years up to `last`. A table's row t is about the step to t + 1, which is still the future."""

    def of_numbers(name: str) -> bool:
        return problem.study.evidence[name].section == "surveys" or name == "census"

    seen, years = {}, np.arange(last + 1)[:, None]
    for k, part in enumerate(problem.joint.parts):
        has_origin = [of_numbers(term.data_set) or not of_numbers(problem.main_table) for term in part.space.terms]
        seen[k] = part.space.seen[: last + 1] & (years < origin + np.array(has_origin))
    return seen


def leave_future_out(
    posterior: Posterior, ahead: Sequence[int], min_years: int, cores: int, clock: Clock
) -> pd.DataFrame:
    posterior.need_the_whole("Leave-future-out")
    problem, rows = posterior.problem, []
    if posterior.extension or any(part.space.spans_years for part in problem.parts.values()):
        raise InputError("Leave-future-out cannot refit an extended PyMC model, nor cut short data that span years.")
    steps, points = [whole(h, "ahead", 1) for h in np.atleast_1d(ahead).tolist()], listed(problem)
    points = points[(points["term"] == WHOLE_YEAR) & (points["data_set"] == problem.main_table)]
    origins = range(whole(min_years, "min_years", problem.typical.first_scored + 2) - 1, len(problem.years) - 1)
    targets = {origin: later for origin in origins if len(later := points[(points["time"] - origin).isin(steps)])}
    if not targets:
        raise InputError(f"No counted year lies that far beyond the first {min_years}. Lower min_years or ahead.")
    with phase("Refitting up to each year", len(targets), clock, announced=False) as advance:
        for origin, later in targets.items():
            seen, rng = _seen_until(problem, origin, later["time"].max()), posterior.rng("refit up to", origin)
            again = None if clock.has_run_out else Refit(problem, rng, cores, clock, seen)
            for time, part, site, year in later[["time", "part", "site", "year"]].itertuples(index=False):
                score = again.score(time, part=part) if again else (np.nan, out_of_time(clock))
                rows.append((time - origin, site, year, *score))
            advance(1)
    pointwise = pd.DataFrame(rows, columns=["years_ahead", "site", "year", "elpd", "refit_problem"])
    by_step = pointwise.groupby("years_ahead")
    # Sites err together in a year, so the error is from the years' sums.
    errors = [standard_error(x.groupby("year")["elpd"].sum(skipna=False), h) for h, x in by_step]
    table = pd.DataFrame({"elpd": by_step["elpd"].sum(skipna=False), "se": errors, "n_points": by_step.size()})
    table["n_failed_refits"] = (pointwise["refit_problem"] != "").groupby(pointwise["years_ahead"]).sum()
    pointwise = pointwise if problem.data.sites else pointwise.drop(columns="site")
    table.attrs = {"pointwise": pointwise.to_dict("list"), "scale": problem.scale}
    return table
