"""What a scenario does to a forecast, year by year."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy

import numpy as np

from bayesdemog import expression as ex
from bayesdemog import limits
from bayesdemog.description.priors import CORRELATION, Draws, Parameter, Support, parse_parameter
from bayesdemog.description.seasons import Midway, moment_of
from bayesdemog.description.sites import PAST_S
from bayesdemog.description.year import Add, Event, Survive, Take
from bayesdemog.errors import choice, number, section
from bayesdemog.expression import Array, Expr
from bayesdemog.simulation.scenario import Scenario, amounts, change_span, moves_animals
from bayesdemog.simulation.streams import Streams

CAPACITY, OPEN = "capacity factor", "open to immigrants"
MOVING = "scenario moves animals"  # 1 in the years of its harvest and release


def amount(scenario: Scenario, label: str, quantiles: Mapping[str, Array], support: Support | None = None) -> Array:
    """For each run if it is uncertain, or without `quantiles` its median."""
    stated, usual = amounts(scenario)[label]
    parameter = parse_parameter(label, stated, support or usual, label)
    values = np.asarray(parameter.prior.quantile(quantiles.get(label, 0.5)) if parameter.prior else parameter.median)
    return np.rint(np.minimum(values, limits.ANIMALS)) if label.startswith(("harvest.", "release.")) else values


def adjusted(name: str, value: Expr) -> Expr:
    """What is worked out each year, such as a formula or its column, as a scenario leaves it."""
    return value * ex.symbol(f"{name} times") + ex.symbol(f"{name} plus")


def unadjusted(worked_out: Sequence[Parameter]) -> Draws:
    return {f"{p.name} {key}": np.array(x) for p in worked_out for key, x in (("times", 1.0), ("plus", 0.0))}


def at_one_site(scenario: Scenario, carry_on: Sequence[str]) -> Scenario:
    """Which has only those things to carry on."""
    own = copy(scenario)  # and not `replace`, since what is left may be a scenario that a user could not state
    vars(own).update(sites=(), carry_on=tuple(carry_on), change_years=change_span(scenario))
    return own


def has_events(scenario: Scenario) -> bool:
    return moves_animals(scenario) or bool(scenario.catastrophe_probability)


def changes_in(scenario: Scenario, year: int) -> bool:
    """Whether the changes act on the step that leads to that year ahead."""
    return change_span(scenario)[0] <= year <= change_span(scenario)[1]


def moves_in(scenario: Scenario, year: int) -> bool:
    return scenario.years[0] <= year <= scenario.years[1]


def yearly_values(
    scenario: Scenario,
    streams: Streams,
    draws: Draws,
    parameters: Sequence[Parameter],
    worked_out: Sequence[Parameter] = (),
) -> Callable[[int], Draws]:
    """The parameters, the capacity factor and whether immigrants come, by the year ahead that a step leads to.

    Also how those things are `adjusted` that are `worked_out`.
    """
    usual = draws | {CAPACITY: np.array(1.0), OPEN: np.array(1.0)} | unadjusted(worked_out)
    altered = changed_draws(scenario, streams.quantiles, usual, parameters, worked_out)
    altered[CAPACITY] = amount(scenario, "capacity", streams.quantiles)
    altered[OPEN] = np.array(1.0 - scenario.closed)
    return lambda year: altered if changes_in(scenario, year) else usual


def changed_draws(
    scenario: Scenario,
    quantiles: Mapping[str, Array],
    draws: Draws,
    parameters: Sequence[Parameter],
    worked_out: Sequence[Parameter],
) -> Draws:
    by_name = {p.name: p for p in (*worked_out, *parameters)}
    by_name = {name[5:-1]: p for name, p in by_name.items() if name.startswith("rate[")} | by_name
    by_name |= {"s": by_name[PAST_S]} if PAST_S in by_name else {}
    draws = dict(draws)
    for key in ("set", "multiply"):
        for name, value in section(getattr(scenario, key), key).items():
            parameter = by_name[choice(name, by_name, f"Scenario {key}")]
            edge = 1e-6 if parameter.support is CORRELATION else 0
            lowest, highest = parameter.support.lower + edge, parameter.support.upper - edge
            if key == "set" and not isinstance(value, Mapping):
                number(value, f"set.{name}", lowest, highest)
            x = amount(scenario, f"{key}.{name}", quantiles, parameter.support if key == "set" else None)
            if parameter in worked_out:
                times, plus = f"{parameter.name} times", f"{parameter.name} plus"
                new = (0.0, x) if key == "set" else (draws[times] * x, draws[plus] * x)
                draws[times], draws[plus] = map(np.asarray, new)
            elif key == "set":
                draws[parameter.name] = np.ones(len(draws[parameter.name])) * x
            else:
                draws[parameter.name] = np.clip(draws[parameter.name] * x, lowest, highest)
    return draws


def _by_class(scenario: Scenario, key: str, classes: Sequence[str]) -> list[tuple[int, str]]:
    """Each with the label of its amount."""
    return [
        (classes.index(name), f"{key}.{name}") for name in section(getattr(scenario, key), f"Scenario {key}", classes)
    ]


def midway(scenario: Scenario, classes: Sequence[str], seasons: Sequence[str]) -> list[Midway]:
    """The harvest and release, if they lie within the year. Their amounts are symbols, by their labels."""
    if scenario.after is None:
        return []
    moment, moving = moment_of(scenario.after, seasons, "Scenario after"), ex.symbol(MOVING)

    def each(key: str) -> list[tuple[int, Expr]]:
        return [(j, moving * ex.symbol(label)) for j, label in _by_class(scenario, key, classes)]

    events: list[tuple[int, Event]] = [(j, Survive(j, 1 - x)) for j, x in each("harvest_share")]
    events += [(j, Take(j, x, at_most=True)) for j, x in each("harvest")]
    events += [(j, Add(j, x)) for j, x in each("release")]
    return [Midway(moment, j, event) for j, event in events]


def event_amounts(scenario: Scenario, streams: Streams) -> Draws:
    labels = [label for label in amounts(scenario) if not label.startswith(("set.", "multiply."))]
    return {label: amount(scenario, label, streams.quantiles) for label in labels}


def apply_events(
    scenario: Scenario, sizes: Draws, counts: Array, classes: Sequence[str], year: int, streams: Streams
) -> None:
    """Change `counts` (class × run) in place. They are whole animals, or else an index. `sizes` are `event_amounts`."""

    def thinned(animals: Array, share: Array) -> Array:
        return streams.demography.binomial(animals, share) if animals.dtype.kind == "i" else animals * share

    def by_class(key: str) -> list[tuple[int, Array]]:
        acts = moves_in(scenario, year) and scenario.after is None
        return [(j, sizes[label]) for j, label in _by_class(scenario, key, classes) if acts]

    if scenario.catastrophe_probability:
        struck = streams.uniform(streams.catastrophe, counts.shape[1]) < sizes["catastrophe_probability"]
        struck &= changes_in(scenario, year)
        survival = np.broadcast_to(sizes["catastrophe_survival"], len(struck))
        counts[:, struck] = thinned(counts[:, struck], survival[struck])
    for j, share in by_class("harvest_share"):
        counts[j] = thinned(counts[j], 1 - share)
    for j, animals in by_class("harvest"):
        counts[j] = np.maximum(counts[j] - animals, 0)
    for j, animals in by_class("release"):
        counts[j] = counts[j] + animals
