"""Holding a finished fit against its census: a sound computation may still give a suspect answer."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayesdemog import expression as ex
from bayesdemog.checks import predictive
from bayesdemog.checks.returns import return_warnings
from bayesdemog.description.priors import Draws
from bayesdemog.errors import quoted
from bayesdemog.evidence.counting import ALL
from bayesdemog.evidence.families import Normal
from bayesdemog.evidence.terms import SIGNAL
from bayesdemog.findings import warning
from bayesdemog.inference.posterior import Posterior
from bayesdemog.problem.dynamics import Dynamics
from bayesdemog.tables.census.counts import per_effort
from bayesdemog.tables.data import SITE
from bayesdemog.theory.fluctuations import observed_growth

_LEAST_YEARS = 8


def growth_contradiction(dynamics: Dynamics, draws: Draws) -> list[str]:
    log_size = dynamics.log_size
    counted = dynamics.scale == "records" or any(evidence.counts_animals for evidence in dynamics.evidence)
    if "D" in draws or len(log_size) < 5 or not counted or not dynamics.grows_by_itself:
        return []
    trend, error = observed_growth(log_size)
    # Demographic chance slows a small population's growth on the log scale.
    expected = draws["s"] - draws["sigma2_d"] * np.mean(np.exp(-log_size)) / 2
    gap = abs(np.median(expected) - trend)
    if gap < max(0.02, 2.6 * np.hypot(error, np.std(expected))):
        return []
    return [
        warning(
            f"the fitted λ is {np.median(draws['lambda']):.3f}, but the population that was counted changed by a "
            f"factor of {np.exp(trend):.3f} a year. The rates and the counts contradict each other, so do not use λ "
            "or the forecast until you know why."
        )
    ]


def _strays(label: str, cells: pd.DataFrame) -> list[str]:
    """Counting errors are independent, so counts should neither miss their intervals nor stay on one side."""
    outside = ~cells["count"].between(
        0.99 * cells["lower"] - 0.5 * (cells["lower"] >= 1), 1.01 * cells["upper"] + 0.5 * (cells["upper"] >= 1)
    )
    floor = cells["count"].max() / 100 + 1e-300
    miss = np.log((cells["count"] + floor) / (cells["median"] + floor)).groupby(cells["year"]).mean().to_numpy()
    if len(miss) < _LEAST_YEARS or (size := np.sqrt(np.mean(miss**2))) < 0.05:
        return []
    persistence = miss[1:] @ miss[:-1] / (miss @ miss)
    if outside.mean() < 0.3 and persistence < max(0.5, 3 / np.sqrt(len(miss))) - 1 / len(miss):
        return []
    return [
        warning(
            f'the fitted trajectory does not follow the counts of "{label}": it misses them by {np.expm1(size):.0%} '
            "on average, "
            f"{'often outside their intervals' if outside.mean() >= 0.3 else 'on one side for years at a time'}. The "
            "life cycle, its priors or its environment cannot produce these counts."
        )
    ]


def _swallowed(posterior: Posterior) -> list[str]:
    """An error that the sites share is held against all their counts, since some sites are steady by chance."""
    census, is_own = posterior.dynamics.study.census, "observation_sd" in posterior.whole.problem.differing
    sd = census.errors.get(ALL) if census.error is not Normal and posterior.dynamics.main_table == "census" else None
    if sd is None or sd.name != "observation_sd" or sd.prior is None:
        return []
    cells = per_effort((posterior if is_own else posterior.whole).problem.data.tables["census"])
    if cells["year"].nunique() < _LEAST_YEARS:
        return []
    positive = cells[cells["count"] > 0]
    spread = np.log(positive["count"]).groupby([positive[key] for key in (SITE, "class") if key in cells]).var().mean()
    error = float(np.median(posterior.draws[sd.name]))
    if error < 0.6 and (error < 0.2 or error**2 < 0.7 * spread):
        return []
    return [
        warning(
            f"counting error has swallowed much of the signal: observation_sd is {error:.2f}, beside an sd of "
            f"{np.sqrt(spread):.2f} in the log counts, so σ²_e and the risk may be far too low. If the counts are "
            "better than that, look for a wrong count, or state observation.sd."
        )
    ]


def _unheld_variation(posterior: Posterior) -> list[str]:
    """Pearson's χ² of each measured rate about its fitted yearly values."""
    dynamics, draws, loose = posterior.dynamics, posterior.some(200), []
    values = {name: x[:, None] for name, x in draws.items() if x.ndim == 1} | dynamics.space.all_columns
    states = dynamics.states(draws)
    for term in dynamics.space.terms:
        if not dynamics.study.evidence[term.data_set].counts_animals and (years := term.seen.sum()) >= _LEAST_YEARS:
            signal = dynamics.space.signal_at(term, draws, states)
            mean, variance = ex.Evaluator(term.family.moments())(values | {SIGNAL.payload: signal})
            # Half an animal of leeway, since χ² overstates the surprise of one rare event.
            leeway = 0.5 * term.family.whole
            squares = (np.maximum(np.abs(term.observed - mean) - leeway, 0) ** 2 / (variance + leeway**2))[:, term.seen]
            # Moves between stages that are really ages come in cohorts, which says nothing of the environment.
            if " to " not in term.label and np.mean(chdtrc(years, term.weight * squares.sum(axis=1))) < 0.005:
                named = dynamics.study.evidence[term.data_set].section
                loose.append(f'data "{term.data_set}" ({term.label})' if named else term.label)
    if not loose:
        return []
    return [
        warning(
            f"the model's factors cannot hold the variation between years in the {', '.join(loose)}, so σ²_e and the "
            "risk are probably too low. Give each such rate its own year effect: list it in an [environment] section "
            "with correlation = {}."
        )
    ]


def _impossible_spread(dynamics: Dynamics, draws: Draws) -> list[str]:
    """Mothers who never have a second young cannot have two on average."""
    if not dynamics.structured:
        return []
    population = dynamics.structured.population
    rates = population.vitals().classes
    impossible = [
        population.classes[j]
        for j in population.recorded_breeders
        if np.mean(ex.evaluate(rates[j].dispersion * rates[j].fecundity, draws) < -1) > 0.1
    ]
    if not impossible:
        return []
    return [
        warning(
            f"the recorded young of {quoted(impossible)} vary less between mothers than is possible at the fitted "
            "fecundity, so σ²_d and the risk are probably too low. That happens when many young have no known mother. "
            "Their variance is taken as zero there."
        )
    ]


def contradictions(posterior: Posterior) -> list[str]:
    warnings = growth_contradiction(posterior.dynamics, posterior.draws) + _unheld_variation(posterior)
    warnings += _impossible_spread(posterior.dynamics, posterior.draws) + return_warnings(posterior)
    for series in (e for e in posterior.dynamics.evidence if e.counts_animals):
        cells = predictive.predictive(posterior, "posterior", 400, series.name)
        prefix = f"{series.name}: " if series.section else ""
        strays = [text for k, own in cells.groupby("class", sort=False) for text in _strays(f"{prefix}{k}", own)]
        warnings += strays[:2] + ([] if series.section else _swallowed(posterior))
    return warnings
