"""What the data taught: how far each interval has moved from the prior, and how much it leans on it."""

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.priors import Draws, count
from bayesdemog.expression import Array
from bayesdemog.inference.posterior import Posterior
from bayesdemog.inference.problem import Problem
from bayesdemog.inference.variables import Variables
from bayesdemog.results.checks import prior_numbers

LEAST_CONTRACTION = 0.5  # below it, the prior supplies more of the precision than the data do
_POWER = 1.01


def log_priors(problem: Problem, draws: Draws) -> Draws:
    densities = {p.name: ex.evaluate(p.prior.log_density(p.symbol), draws) for p in problem.parameters if p.prior}
    return {name: np.broadcast_to(values, count(draws)).copy() for name, values in densities.items()}


def prior_variables(problem: Problem, seed: int, size: int, with_numbers: bool = False) -> Variables:
    rng = np.random.default_rng([seed, 3])
    draws, n = prior_numbers(problem, size, rng) if with_numbers else (problem.draw_parameters(rng, size), None)
    with np.errstate(all="ignore"):
        draws = draws | problem.theory(draws)
        if n is not None:
            draws["N"] = n.sum(axis=2)
            if "reproductive_value" in draws:
                draws |= {"n": n, "ln_V": np.log(np.einsum("stj,sj->st", n, draws["reproductive_value"]))}
    return Variables.of(draws, problem.coords)


def prior_rows(problem: Problem, seed: int, size: int = 1000) -> Draws:
    return prior_variables(problem, seed, size).usual_rows()


def _quantiles(values: Array) -> Array:
    defined = values[np.isfinite(values)]
    return np.quantile(defined, [0.05, 0.5, 0.95]) if len(defined) > 1 else np.zeros(3)


def contraction(prior: Draws, posterior: Draws) -> pd.DataFrame:
    """1 - (posterior width / prior width)², of the 90% intervals, since some priors have no variance."""
    rows = {}
    for name in (name for name in posterior if name in prior):
        before, after = _quantiles(prior[name]), _quantiles(posterior[name])
        if np.ptp(before) > 1e-12 * np.abs(before).max() + 1e-14:
            shrunk = 1 - (np.ptp(after) / np.ptp(before)) ** 2
            # An interval that has moved far owes that to the data, however wide it still is.
            stayed = abs(after[1] - before[1]) < np.ptp(before) / 2
            rows[name] = (shrunk, bool(shrunk < LEAST_CONTRACTION and stayed))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["contraction", "mostly_prior"]).rename_axis(
        "parameter"
    )


def mostly_prior(problem: Problem, rows: Draws, seed: int) -> list[str]:
    table = contraction(prior_rows(problem, seed), rows)
    return [str(name) for name, flagged in table["mostly_prior"].items() if flagged]


def learned(posterior: Posterior) -> pd.DataFrame:
    """Sensitivities are those of Kallioinen et al. (2024); above 0.05 is noteworthy."""
    from arviz_stats.base import array_stats

    rows = posterior.variables.usual_rows()
    table = contraction(prior_rows(posterior.problem, posterior.seed), rows)
    table = table.reindex([name for name, x in rows.items() if name in table.index or np.ptp(_quantiles(x)) > 0])
    components = {
        "prior_sensitivity": sum(log_priors(posterior.problem, posterior.draws).values(), np.zeros(posterior.size)),
        "likelihood_sensitivity": posterior.stats["marginal_log_likelihood"],
    }
    for column, component in components.items():
        table[column] = np.nan
        for name in table.index:
            defined = np.isfinite(rows[name]) & np.isfinite(component)
            if defined.sum() > 10:
                centred = component[defined] - component[defined].mean()
                # So small a change of power needs no smoothing of the weights.
                lower, upper = (np.exp((power - 1) * centred)[None] for power in (1 / _POWER, _POWER))
                with np.errstate(all="ignore"):
                    sense = array_stats.power_scale_sense(
                        rows[name][defined][None], lower / lower.sum(), upper / upper.sum(), 1 / _POWER, _POWER
                    )
                table.loc[name, column] = float(sense)
    return table.assign(mostly_prior=table["mostly_prior"].eq(True)).rename_axis("parameter")
