"""Leave-one-out and leave-future-out scores, with the latent states integrated out."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.engines.joint_space import JointSpace
from bayesdemog.errors import InputError, whole
from bayesdemog.evidence.kind import Evidence
from bayesdemog.inference.posterior import Posterior, scored_years
from bayesdemog.inference.weights import HIGH_K
from bayesdemog.progress import Clock, phase
from bayesdemog.results.pointwise import WHOLE_YEAR, Pointwise, without
from bayesdemog.results.refits import Refit, out_of_time

_LARGEST_ERROR = 0.15  # the Monte Carlo error of a point, past which only a refit can score it
_COLUMNS = ["elpd", "pareto_k", "refitted", "refit_problem", "p"]


def standard_error(pointwise: Any, ahead: Any = 1) -> float:
    """Of a sum of scores. Forecasts several years `ahead` overlap, so that many lags are allowed for (Newey-West)."""
    centred = np.asarray(pointwise) - np.mean(pointwise)
    lagged = sum(2 * (1 - h / ahead) * centred[h:] @ centred[:-h] for h in range(1, min(ahead, len(centred))))
    return float(np.sqrt(max(centred @ centred + lagged, 0)))


@dataclass(frozen=True)
class Loo:
    """Leave-one-out scores, from `Fit.loo`. Its own figures are of the census, or what takes its place.

    Attributes:
        pointwise: By year, or by site and year, each point's `elpd`, `p`, `pareto_k`, whether it was `refitted`, and
            any `refit_problem`. A Pareto k of infinity marks a point that only a refit can score.
        scale: What the density is of, such as `"count"` or `"ln count"`. Scores on different scales do not compare.
        tables: The scores of all other data sets together, if there are any.
        unit: What one point is, in words.
        data_sets: The scores of every data set, by name.

    Examples:
        >>> scores = fit.loo(refit=False)
        >>> worst_year = scores.pointwise["elpd"].idxmin()
        >>> sorted(scores.data_sets)
        ['census', 'fecundity', 'survival']
    """

    pointwise: pd.DataFrame
    scale: str
    tables: "Loo | None" = None
    unit: str = ""
    data_sets: dict[str, "Loo"] = field(default_factory=dict)

    @property
    def elpd(self) -> float:
        """The expected log predictive density, summed over the points. Higher is better."""
        return float(self.pointwise["elpd"].sum(skipna=False))

    @property
    def se(self) -> float:
        """The standard error of `elpd`, from the spread among the points."""
        return standard_error(self.pointwise["elpd"])

    @property
    def p(self) -> float:
        """The effective number of parameters: how much better the points score within the sample than left out."""
        return float(self.pointwise["p"].sum())

    @property
    def n_points(self) -> int:
        """How many points were scored."""
        return len(self.pointwise)

    @property
    def n_refitted(self) -> int:
        """How many points were scored by a refit."""
        return int(self.pointwise["refitted"].sum())

    @property
    def n_high_k(self) -> int:
        """How many points are unreliable: their Pareto k is above 0.7, and they were not refitted."""
        return int(((self.pointwise["pareto_k"] > HIGH_K) & ~self.pointwise["refitted"]).sum())

    @property
    def n_failed_refits(self) -> int:
        """How many refits failed their diagnostics, or found no time."""
        return int((self.pointwise["refit_problem"] != "").sum())

    def to_dict(self) -> dict[str, Any]:
        """The scores as plain values, for JSON.

        Returns:
            The totals, counts, `scale` and `unit`, and the same for `tables` and `data_sets`; nothing pointwise.

        Examples:
            >>> fit.loo(refit=False).to_dict()["n_refitted"]
            0
        """
        figures = {
            name: getattr(self, name)
            for name in ("elpd", "se", "p", "n_points", "n_refitted", "n_high_k", "n_failed_refits", "scale")
        }
        others = {"tables": self.tables.to_dict()} if self.tables else {}
        each = {name: scores.to_dict() for name, scores in self.data_sets.items()}
        return figures | {"unit": self.unit} | others | ({"data_sets": each} if each else {})

    def __repr__(self) -> str:
        text = (
            f"elpd {self.elpd:.2f} (se {self.se:.2f}), p {self.p:.2f}, over {self.n_points} points on the scale of "
            f"{self.scale}; {self.n_refitted} refitted, {self.n_high_k} left with Pareto k above {HIGH_K}. A point is "
            f"{self.unit}."
        )
        if self.n_failed_refits:
            text += f" DO NOT RELY ON THIS: {self.n_failed_refits} refits failed their diagnostics; see `pointwise`."
        return "\n".join(f"{name}: {scores!r}" for name, scores in self.data_sets.items()) if self.tables else text


def _refit(posterior: Posterior, points: pd.DataFrame, rows: Sequence[int], cores: int, clock: Clock) -> None:
    """Puts the score of a refit without it in each of those `rows`."""
    sampled = posterior.problem.sampled_space
    with phase("Refitting for LOO", len(rows), clock, announced=False) as advance:
        for row, (part, time, term) in zip(rows, points.loc[rows, ["part", "time", "term"]].to_numpy(), strict=True):
            if clock.has_run_out:
                points.loc[row, "refit_problem"] = out_of_time(clock)
                continue
            seen = without(posterior.problem.parts[part].space, time, term)
            space = sampled.seeing({part: seen}) if isinstance(sampled, JointSpace) else sampled.seeing(seen)
            again = Refit(posterior, space, posterior.rng(1000 + row), cores, clock)
            scored = again.score(time, None if term == WHOLE_YEAR else term, part)
            points.loc[row, ["elpd", "refit_problem", "refitted"]] = *scored, True
            advance(1)


def leave_one_out(
    posterior: Posterior, scores: Pointwise, refit: bool, cores: int, clock: Clock, only: Collection[str] | None = None
) -> Loo:
    """Refits are made for the data sets in `only`; by default, for all."""
    problem, points = posterior.problem, scores.points.assign(refitted=False, refit_problem="")
    points.loc[~(points["mc_error"] <= _LARGEST_ERROR), "pareto_k"] = np.inf
    doubtful = (points["pareto_k"] > HIGH_K) & points["data_set"].isin(points["data_set"] if only is None else only)
    if refit and not posterior.extension:  # a refit would be of the model without it
        _refit(posterior, points, points.index[doubtful].tolist(), cores, clock)
    points = points.set_index(["site", "year"] if problem.data.sites else "year")
    where = " at one site" if problem.data.sites else ""
    *others, main = (e for e in problem.evidence if (points["data_set"] == e.name).any())

    def of(sets: Sequence[Evidence]) -> Loo:
        own = points[points["data_set"].isin([e.name for e in sets])]
        logged = len(sets) == 1 and own["is_logged"].all()
        unit = " or ".join(dict.fromkeys(e.unit + where for e in sets))
        return Loo(own[[*_COLUMNS, "of", "data_set"]], "ln count" if logged else "count", unit=unit)

    unit = "a year's counts" if main.counts_animals else main.unit if problem.has_numbers else f"a year of {main.name}"
    first = Loo(of([main]).pointwise[_COLUMNS], problem.scale, unit=unit + where)
    each = {main.name: first} | {e.name: of([e]) for e in others}
    return replace(first, tables=of(others) if others else None, data_sets=each)


def leave_future_out(
    posterior: Posterior, ahead: Sequence[int], min_years: int, cores: int, clock: Clock
) -> pd.DataFrame:
    problem, space = posterior.problem, posterior.problem.space
    if posterior.extension or space.spans_years:
        raise InputError("Leave-future-out cannot refit an extended PyMC model, nor cut short data that span years.")
    steps = sorted({whole(h, "ahead", 1) for h in np.atleast_1d(ahead).tolist()})
    years, rows = set(scored_years(problem).tolist()), []
    origins = range(whole(min_years, "min_years", problem.first_scored + 2) - 1, len(problem.years) - 1)
    targets = {origin: later for origin in origins if (later := [origin + h for h in steps if origin + h in years])}
    if not targets:
        raise InputError(f"No counted year lies that far beyond the first {min_years}. Lower min_years or ahead.")
    # A table's row t is about the step to t + 1, so the origin's own row is still the future.
    of_numbers = np.array(
        [problem.study.evidence[x.data_set].section == "surveys" or x.data_set == "census" for x in space.terms]
    )
    with phase("Refitting up to each year", len(targets), clock, announced=False) as advance:
        for origin, later in targets.items():
            if clock.has_run_out:
                rows += [
                    (t - origin, problem.years[t] - space.terms[-1].lag, np.nan, out_of_time(clock)) for t in later
                ]
                continue
            seen = space.seen & (np.arange(len(problem.years))[:, None] < origin + (of_numbers | ~of_numbers[-1]))
            again = Refit(posterior, space.seeing(seen[: later[-1] + 1]), posterior.rng(100_000 + origin), cores, clock)
            rows += [(t - origin, problem.years[t] - space.terms[-1].lag, *again.score(t)) for t in later]
            advance(1)
    pointwise = pd.DataFrame(rows, columns=["years_ahead", "year", "elpd", "refit_problem"])
    by_step = pointwise.groupby("years_ahead")["elpd"]
    table = pd.DataFrame(
        {
            "elpd": by_step.sum(skipna=False),
            "se": [standard_error(x, h) for h, x in by_step],
            "n_points": by_step.size(),
        }
    )
    table["n_failed_refits"] = (pointwise["refit_problem"] != "").groupby(pointwise["years_ahead"]).sum()
    table.attrs = {"pointwise": pointwise.to_dict("list"), "scale": problem.scale}
    return table
