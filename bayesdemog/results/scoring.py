"""The groups of a fit's DataTree, with the log-likelihood that has the states integrated out."""

import numpy as np
import xarray as xr

from bayesdemog import expression as ex
from bayesdemog.description.priors import Draws, count
from bayesdemog.engines.marginal import Marginal
from bayesdemog.models.problem import Problem
from bayesdemog.models.variables import Variables
from bayesdemog.results.posterior import scored_years, table_cells
from bayesdemog.results.sampling import Run
from bayesdemog.results.storage import as_dataset


def log_priors(problem: Problem, draws: Draws) -> Draws:
    densities = {p.name: ex.evaluate(p.prior.log_density(p.symbol), draws) for p in problem.parameters if p.prior}
    return {name: np.broadcast_to(values, count(draws)).copy() for name, values in densities.items()}


def groups(problem: Problem, run: Run, cores: int) -> dict[str, xr.Dataset]:
    sampled, space = run.sampled, problem.space
    scores = sampled.scores or Marginal(space).scores_at(sampled.draws, sampled.states, cores)
    years, main = scored_years(problem), space.channels[space.first_main :]
    name, by_year = main[0].table, {"year": problem.years[years].tolist()}
    observed = np.sum([channel.observed * channel.seen for channel in main], axis=0)
    stats = sampled.stats | {"marginal_log_likelihood": scores.log_likelihood}
    variables = {
        "posterior": run.variables,
        "sample_stats": Variables.of(stats, {}),
        "log_likelihood": Variables({name: (("year",), scores.by_year[:, years])}, by_year),
        "log_prior": Variables.of(log_priors(problem, sampled.draws), problem.coords),
    }
    at, channels = table_cells(problem)
    if len(at):
        labels = [
            f"{space.channels[k].label} ({space.channels[k].table}), {problem.years[t]}"
            for t, k in zip(at, channels, strict=True)
        ]
        variables["table_log_likelihood"] = Variables(
            {"tables": (("row",), scores.by_cell[:, at, channels])}, {"row": labels}
        )
    datasets = {group: as_dataset(values, sampled.chains) for group, values in variables.items() if values.values}
    return datasets | {"observed_data": xr.Dataset({name: ("year", observed[years])}, by_year)}
