"""Leave-one-out and leave-future-out scores, with the latent states integrated out."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.checks.pointwise import WHOLE_YEAR, pointwise, without
from bayesdemog.checks.refits import Refit, out_of_time
from bayesdemog.evidence.kind import Evidence
from bayesdemog.inference.posterior import Posterior
from bayesdemog.inference.weights import HIGH_K
from bayesdemog.progress import Clock, phase

_LARGEST_ERROR = 0.15  # the Monte Carlo error of a point, past which only a refit can score it
_COLUMNS = ["elpd", "pareto_k", "refitted", "refit_problem", "p"]


def standard_error(scores: Any, ahead: Any = 1) -> float:
    """Of a sum of scores. Forecasts several years `ahead` overlap, so that many lags are allowed for (Newey-West)."""
    centred = np.asarray(scores) - np.mean(scores)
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
    with phase("Refitting for LOO", len(rows), clock, announced=False) as advance:
        for row, (part, time, term) in zip(rows, points.loc[rows, ["part", "time", "term"]].to_numpy(), strict=True):
            if clock.has_run_out:
                points.loc[row, "refit_problem"] = out_of_time(clock)
                continue
            seen = {part: without(posterior.problem.joint.parts[part].space, time, term)}
            again = Refit(posterior.problem, posterior.rng("LOO refit", row), cores, clock, seen)
            scored = again.score(time, None if term == WHOLE_YEAR else term, part)
            points.loc[row, ["elpd", "refit_problem", "refitted"]] = *scored, True
            advance(1)


def leave_one_out(
    posterior: Posterior, refit: bool, cores: int, clock: Clock, only: Collection[str] | None = None
) -> Loo:
    """Refits are made for the data sets in `only`; by default, for all."""
    posterior.need_the_whole("LOO")
    problem, points = posterior.problem, pointwise(posterior, cores).points.assign(refitted=False, refit_problem="")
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
