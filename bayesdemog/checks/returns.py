"""A posterior predictive check of the m-array, for transients and trap dependence.

The tests' own null distributions hold only where all animals are alike. Replicates of the fitted model allow for its
classes, and for whatever it already says of newcomers.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.evidence.recaptures import NEWCOMERS_VANISH, TRANSIENTS, Recaptures
from bayesdemog.evidence.return_rates import excess, trap_response
from bayesdemog.evidence.terms import Cohorts
from bayesdemog.expression import Array
from bayesdemog.findings import finding, warning
from bayesdemog.inference.posterior import Posterior

TRAP_DEPENDENCE = "trap_dependence"
_DRAWS, _LEAST_Z = 1000, 3


def _replicated(released: Array, chances: Array, rng: np.random.Generator) -> Array:
    """Draw × year × wait, of those seen alive again."""
    chances = np.concatenate([chances, 1 - chances.sum(axis=2, keepdims=True)], axis=2).clip(0)
    return rng.multinomial(released.astype(np.int64), chances / chances.sum(axis=2, keepdims=True))[..., :-1]


def _statistics(posterior: Posterior, terms: Sequence[Cohorts], rng: np.random.Generator) -> dict[str, Array]:
    """Of the data, and then of each replicate. They grow with transients, and with trap-happiness."""
    dynamics, draws, pooled, tables = posterior.dynamics, posterior.some(_DRAWS), np.zeros(1), []
    for term in terms:
        is_wait = 1.0 * np.equal.outer(term.live_waits, np.arange(1, term.cells[-1][0] + 1))
        by_wait = [ex.total(term.chances[k] for k in np.flatnonzero(cells).tolist()) for cells in is_wait.T]
        chances = np.stack(dynamics.space.at(by_wait, draws, dynamics.states(draws)), axis=2)
        new, known = (
            np.concatenate([[animals @ is_wait], _replicated(animals.sum(axis=1), chances, rng)])
            for animals in (term.newly_marked, term.animals - term.newly_marked)
        )
        pooled = pooled + new + known
        tables.append([x.sum(axis=-1) for x in (new, term.newly_marked, new + known, term.animals)])
    by_release = (np.concatenate(x, axis=-1) for x in zip(*tables, strict=True))
    return {TRANSIENTS: -excess(*by_release), TRAP_DEPENDENCE: trap_response(pooled)}


def return_checks(posterior: Posterior) -> pd.DataFrame:
    """By table of recaptures and `check`, the `p_value`, and `z` among the replicates. Both need animals to compare."""
    dynamics, rows = posterior.dynamics, []
    for name in (evidence.name for evidence in dynamics.evidence if isinstance(evidence, Recaptures)):
        terms = [term for term in dynamics.space.terms if term.data_set == name and isinstance(term, Cohorts)]
        for check, values in _statistics(posterior, terms, posterior.rng("returns")).items():
            observed, replicated = values[0], np.nan_to_num(values[1:])
            above = np.mean(replicated > observed) + np.mean(replicated == observed) / 2
            p_value = above if check == TRANSIENTS else 2 * min(above, 1 - above)
            z = (observed - replicated.mean()) / max(replicated.std(), 1e-9)
            rows.append((name, check, np.nan if np.isnan(observed) else p_value, z))
    return pd.DataFrame(rows, columns=["data_set", "check", "p_value", "z"])


def return_warnings(posterior: Posterior) -> list[str]:
    warnings = []
    for name, check, p_value, z in return_checks(posterior).itertuples(index=False):
        if not p_value < 0.01:  # where animals are few, z overstates the surprise
            continue
        if check == TRAP_DEPENDENCE and abs(z) > _LEAST_Z:
            often, cause = (
                ("more", "trap-happy, or differ in how easily they are seen") if z > 0 else ("less", "trap-shy")
            )
            warnings.append(
                warning(
                    f"recaptures.{name}: there are signs of trap dependence. Animals seen in one year are seen in the "
                    f"next {often} often than the model allows (z = {z:.1f}). They may be {cause}, which biases "
                    "survival."
                )
            )
        said = any((x.kind, x.subject) == (TRANSIENTS, name) for x in map(finding, posterior.dynamics.notes))
        if check == TRANSIENTS and z > _LEAST_Z and not said:
            warnings.append(
                warning(
                    f"recaptures.{name}: {NEWCOMERS_VANISH}, and more than the model allows (z = {z:.1f}). Some are "
                    "probably transients, which lowers apparent survival."
                )
            )
    return warnings
