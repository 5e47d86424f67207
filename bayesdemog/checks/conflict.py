"""Whether the data sets agree: what each rate's posterior becomes without each of them.

If all data agree with the model, the full posterior mean differs from that without one data set by chance alone, with
a variance equal to the drop in posterior variance. `z` is the shift in those units, on the rate's link scale.
"""

from operator import methodcaller

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.checks.refits import Refit
from bayesdemog.description.population import Rate
from bayesdemog.errors import InputError, quoted
from bayesdemog.expression import Array
from bayesdemog.inference.posterior import Posterior
from bayesdemog.inference.summary import estimates
from bayesdemog.progress import Clock, phase

LEAST_Z = 3
# Of the variance without the data set. Where it narrows a rate less, Monte Carlo error would pass for conflict.
_LEAST_DROP = 0.2


def _shift(rate: Rate, full: Array, without: Array) -> float:
    link = {"logit": ex.logit, "log": ex.log}.get(rate.link, ex.constant)(ex.symbol("rate"))
    full, without = (ex.evaluate(link, {"rate": x}) for x in (full, without))
    return float((full.mean() - without.mean()) / np.sqrt(max(without.var() - full.var(), _LEAST_DROP * without.var())))


def _verdict(table: pd.DataFrame) -> str:
    found = table[table["conflict"]].reset_index().groupby("without", sort=False)["parameter"]
    sentences = [
        f'"{name}" conflicts with the other data and the priors about {", ".join(rates)}.' for name, rates in found
    ]
    failed = table.index[table["refit_problem"] != ""].unique("without")
    if not sentences:
        sentences.append(f"No conflict: no data set moves a rate by {LEAST_Z} standard errors.")
    if len(failed):
        sentences.append(f"Do not rely on the rows without {quoted(failed)}: that refit failed its diagnostics.")
    return " ".join(sentences)


def conflict(posterior: Posterior, cores: int, clock: Clock) -> pd.DataFrame:
    posterior.need_the_whole("The test of conflict")
    problem, data_sets = posterior.problem, posterior.problem.data_sets
    if not problem.typical.structured or len(data_sets) < 2 or posterior.extension:
        raise InputError(
            "A check of conflict needs a structured model with two or more data sets, not extended in PyMC."
        )
    free = [rate for rate in problem.typical.structured.declared.rates.values() if rate.parameter.prior]
    rates = {x.name: rate for rate in free for x in problem.named.stated_for(rate.parameter.name)}
    if not rates:
        raise InputError("Every rate is fixed, so no data set can move one.")
    full, frames = estimates({name: posterior.draws[name] for name in rates}), {}
    with phase("Refitting without each data set", len(data_sets), clock, announced=False) as advance:
        for name in data_sets:
            rest = problem.changed(methodcaller("without", name))
            again = Refit(rest, posterior.rng(f"refit without {name}"), cores, clock)
            z = np.array([_shift(rate, posterior.draws[key], again.chains.draws[key]) for key, rate in rates.items()])
            frames[name] = estimates({key: again.chains.draws[key] for key in rates}).assign(
                full_median=full["median"], full_lower=full["lower"], full_upper=full["upper"],
                z=z, conflict=np.abs(z) > LEAST_Z, refit_problem=" ".join(again.problems),
            )  # fmt: skip
            advance(1)
    table = pd.concat(frames, names=["without"])
    table.attrs = {"verdict": _verdict(table)}
    return table
