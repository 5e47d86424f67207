"""The Red List in the report: criteria A and E of the total, which for one population is that population."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayesdemog.errors import InputError
from bayesdemog.findings import chance
from bayesdemog.results.fit import Fit, posterior_of
from bayesdemog.simulation import wording
from bayesdemog.simulation.criterion_e import IUCN_CAP, criterion_e, generation_lengths, runs_to_the_cap
from bayesdemog.simulation.extinction import Extinction, Threshold
from bayesdemog.simulation.forecasts import need_a_level
from bayesdemog.simulation.scenario import UNCHANGED
from bayesdemog.tables import TOTAL


def _criterion_a(fit: Fit, generation_time: float | None) -> pd.DataFrame | None:
    try:
        return fit.reduction(generation_time)
    except InputError:
        if generation_time is not None:
            raise
        return None


def _criterion_e(fit: Fit, risk: Extinction, rule: Threshold, generation_time: float | None) -> dict[str, pd.DataFrame]:
    """By place, as `iucn` gives it. Its runs are the forecast's own, if they will do."""
    posterior = posterior_of(fit)
    found, projection, runs = risk.runs, posterior.projection(), len(risk.times)
    try:
        need_a_level(projection, rule.level, "Criterion E")
        generation_lengths(projection, generation_time)
    except InputError:
        return {}
    if risk.threshold != rule or risk.horizon < IUCN_CAP or risk.scenario != UNCHANGED or len(risk.by_model):
        found = runs_to_the_cap(projection, rule, runs, risk.seed, UNCHANGED)
    what = wording.criterion_e(str(rule), projection, generation_time)
    what += ", for the total and for each site" if fit.sites else ""
    posterior.record(wording.forecast_sentences(what, projection, UNCHANGED, runs, risk.seed))
    tables = {}
    for place, times in found.times.items():
        own = posterior.problem.projection(posterior.draws, place, posterior.kept["projections"])
        tables[place] = criterion_e(times, found.index, generation_lengths(own, generation_time))
    return tables


@dataclass(frozen=True)
class RedList:
    """A criterion that the model cannot give is None, or empty."""

    generation_time: float | None  # the user's
    reduction: pd.DataFrame | None
    criterion_e: dict[str, pd.DataFrame]  # by place
    extinct: Threshold | None

    @classmethod
    def of(cls, fit: Fit, risk: Extinction | None, generation_time: float | None) -> "RedList":
        """Extinct means at or below the level of that forecast."""
        reduction = _criterion_a(fit, generation_time)
        if risk is None:
            return cls(generation_time, reduction, {}, None)
        rule = Threshold(risk.threshold.level, classes=risk.threshold.classes, of_index=risk.threshold.of_index)
        return cls(generation_time, reduction, _criterion_e(fit, risk, rule, generation_time), rule)

    def in_words(self) -> str:
        sentences = []
        for period, rows in self.reduction.groupby("period") if self.reduction is not None else ():
            first, likeliest = rows.iloc[0], rows.droplevel("period")["probability"]
            sentences.append(
                f"{'Criterion A: in the past' if period == 'past' else 'In the next'} {first['years']:.0f} years the "
                f"change in numbers is {first['change']:+z,.0%}, most probably {likeliest.idxmax()} "
                f"({chance(likeliest.max())})."
            )
        if self.criterion_e and self.extinct:
            met = next(iter(self.criterion_e[TOTAL].query("met").index), "no category")
            level = f", if {self.extinct.level:g} or fewer count as extinct" if self.extinct.level else ""
            sentences.append(f"Criterion E is met for {met}{level}.")
        return " ".join(sentences)

    def for_page(self) -> dict[str, Any]:
        found: dict[str, Any] = {"extinct": self.extinct}
        if self.reduction is not None:
            periods = [(name, rows.reset_index().to_dict("records")) for name, rows in self.reduction.groupby("period")]
            found["red_list"] = {"periods": periods, **self.reduction.attrs}
        if self.criterion_e:
            found["criterion_e"] = self.criterion_e[TOTAL].reset_index().to_dict("records")
        return found
