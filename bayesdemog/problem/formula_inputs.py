"""Holding formulas against the data: the years that use each rate, the columns then, and the ranges."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.inputs import column_key
from bayesdemog.description.population import Population
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.errors import InputError, quoted
from bayesdemog.expression import Array, Expr
from bayesdemog.findings import Finding

_DRAWS = 4000
_LEAST_KEPT = 0.002  # of the prior; with less, it could not be drawn from


def _listed(years: Array) -> str:
    return ", ".join(map(str, years[:8])) + (f" and {len(years) - 8} more years" if len(years) > 8 else "")


def with_known_inputs(population: Population, table: pd.DataFrame | None, years: Array) -> Population:
    """As if every year used every rate, and with whatever values the columns have in those years."""
    columns = {}
    for name in population.columns:
        assert table is not None
        columns[name] = table.set_index("year")[column_key(name)].reindex(years).to_numpy(dtype=float)
        if np.isnan(columns[name]).all():
            raise InputError(f'covariates: "{name}" has no value in any year from {years[0]} to {years[-1]}.')
    return population.with_inputs(years, columns, dict.fromkeys(population.rates, np.ones(len(years), dtype=bool)))


def with_used_inputs(population: Population, uses: Sequence[Mapping[str, Array]]) -> Population:
    """After `with_known_inputs`. Each of `uses` has, by rate, the years in which something uses it.

    A rate that nothing uses in any year is taken to be of the steps.
    """
    assert population.inputs is not None
    years, known = population.inputs.years, population.inputs.columns
    used = {name: np.zeros(len(years), dtype=bool) for name in (*population.rates, *population.input_names)}

    def add(name: str, own: Array) -> None:
        for other in population.behind([name]):
            used[other] = used[other] | own

    for name, own in (pair for use in uses for pair in use.items()):
        add(name, own)
    for name in [name for name in population.rates if not used[name].any()]:
        add(name, years < years[-1])
    for name, values in known.items():
        if len(missing := years[used[name] & np.isnan(values)]):
            users = [rate for rate, x in population.rates.items() if x.formula and name in x.formula.names]
            raise InputError(
                f'covariates: "{name}" has no value for {_listed(missing)}, when the formula of {quoted(users)} needs '
                "it. A formula's columns are not estimated: give a value for each year that uses it."
            )
    return population.with_inputs(years, {name: np.where(used[name], x, np.nan) for name, x in known.items()}, used)


def range_notes(population: Population, space: StateSpace, margins: Mapping[str, list[Expr]]) -> list[str]:
    """How much of the prior the formulas' ranges remove. Crowding is taken at the rough counts."""
    if not any(margins.values()):
        return []
    assert population.inputs is not None
    rng, years = np.random.default_rng(0), population.inputs.years
    draws = {p.name: p.draw(rng, _DRAWS) for p in space.parameters}
    values = {name: x[:, None] for name, x in draws.items()} | space.all_columns
    values |= {x.payload: space.guess[:, i] for i, x in enumerate(space.transition.state)}
    for factor, state in zip(population.factors, space.transition.state, strict=False):
        noise, step = rng.standard_normal((len(years), _DRAWS)), ex.Evaluator(factor.step(state))
        noise[0] *= ex.evaluate(factor.scale, draws)
        for t in range(1, len(years)):
            mean, variance = step(draws | {state.payload: noise[t - 1]})
            noise[t] = mean + np.sqrt(variance) * noise[t]
        values[state.payload] = noise.T
    wrong = {name: x for name, x in population.out_of_range(margins, values, _DRAWS).items() if x.any()}
    for name, cells in wrong.items():
        if (always := cells.all(axis=0)).any():
            raise InputError(
                f"rates.{name}: in {_listed(years[always])} its formula does not give "
                f"{population.rates[name].parameter.support.wording}, whatever the priors draw. Check the formula, its "
                "columns and its priors."
            )
    if not wrong:
        return []
    calm = np.any([x.any(axis=1) for x in population.out_of_range_when_calm(draws).values()], axis=0)
    if calm.mean() > 1 - _LEAST_KEPT:
        raise InputError(
            f"rates: the priors nearly always put the formula of {quoted(wrong)} outside its range in some year. Give "
            "priors that keep it inside, such as a Beta for a share."
        )
    removed = np.any([x.any(axis=1) for x in wrong.values()], axis=0).mean()
    share = "under 1%" if removed < 0.01 else "over 99%" if removed > 0.99 else f"{removed:.0%}"
    ranges = "; ".join(f'"{name}" must be {population.rates[name].parameter.support.wording}' for name in wrong)
    return [
        Finding.of(
            f"Values that put a formula outside its range have no prior mass ({ranges}). "
            f"That removed {share} of the prior.",
            is_warning=bool(removed > 0.9),
        )
    ]
