"""What a scenario does to a forecast, year by year."""

from collections.abc import Callable, Sequence
from copy import copy

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.priors import CORRELATION, Draws, Parameter
from bayesdemog.description.seasons import Midway, moment_of
from bayesdemog.description.sites import PAST_S
from bayesdemog.description.year import Add, Event, Survive, Take
from bayesdemog.errors import choice, number, section
from bayesdemog.expression import Array, Expr
from bayesdemog.simulation.scenario import Scenario, change_span, moves_animals
from bayesdemog.simulation.streams import Streams

CAPACITY, OPEN = "capacity factor", "open to immigrants"
MOVING = "scenario moves animals"  # 1 in the years of its harvest and release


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
    scenario: Scenario, draws: Draws, parameters: Sequence[Parameter], worked_out: Sequence[Parameter] = ()
) -> Callable[[int], Draws]:
    """The parameters, the capacity factor and whether immigrants come, by the year ahead that a step leads to.

    Also how those things are `adjusted` that are `worked_out`.
    """
    usual = draws | {CAPACITY: np.array(1.0), OPEN: np.array(1.0)} | unadjusted(worked_out)
    altered = changed_draws(scenario, usual, parameters, worked_out) | {CAPACITY: np.array(scenario.capacity)}
    altered[OPEN] = np.array(1.0 - scenario.closed)
    return lambda year: altered if changes_in(scenario, year) else usual


def changed_draws(
    scenario: Scenario, draws: Draws, parameters: Sequence[Parameter], worked_out: Sequence[Parameter] = ()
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
            x = number(value, f"{key}.{name}", *((lowest, highest) if key == "set" else (0,)))
            if parameter in worked_out:
                times, plus = f"{parameter.name} times", f"{parameter.name} plus"
                new = (0.0, x) if key == "set" else (draws[times] * x, draws[plus] * x)
                draws[times], draws[plus] = map(np.asarray, new)
            elif key == "set":
                draws[parameter.name] = np.full(len(draws[parameter.name]), x)
            else:
                draws[parameter.name] = np.clip(draws[parameter.name] * x, lowest, highest)
    return draws


def _by_class(scenario: Scenario, key: str, classes: Sequence[str]) -> list[tuple[int, float]]:
    return [(classes.index(name), x) for name, x in section(getattr(scenario, key), f"Scenario {key}", classes).items()]


def midway(scenario: Scenario, classes: Sequence[str], seasons: Sequence[str]) -> list[Midway]:
    """The harvest and release, if they lie within the year."""
    if scenario.after is None:
        return []
    moment, moving = moment_of(scenario.after, seasons, "Scenario after"), ex.symbol(MOVING)
    events: list[tuple[int, Event]] = []
    events += [(j, Survive(j, 1 - moving * x)) for j, x in _by_class(scenario, "harvest_share", classes)]
    events += [(j, Take(j, moving * x, at_most=True)) for j, x in _by_class(scenario, "harvest", classes)]
    events += [(j, Add(j, moving * x)) for j, x in _by_class(scenario, "release", classes)]
    return [Midway(moment, j, event) for j, event in events]


def apply_events(scenario: Scenario, counts: Array, classes: Sequence[str], year: int, streams: Streams) -> None:
    """Change `counts` (class × run) in place. They are whole animals, or else an index."""

    def thinned(animals: Array, share: float) -> Array:
        return streams.demography.binomial(animals, share) if animals.dtype.kind == "i" else animals * share

    def by_class(key: str) -> list[tuple[int, float]]:
        return [
            pair for pair in _by_class(scenario, key, classes) if moves_in(scenario, year) and scenario.after is None
        ]

    if scenario.catastrophe_probability:
        struck = streams.uniform(streams.catastrophe, counts.shape[1]) < scenario.catastrophe_probability
        struck &= changes_in(scenario, year)
        counts[:, struck] = thinned(counts[:, struck], scenario.catastrophe_survival)
    for j, share in by_class("harvest_share"):
        counts[j] = thinned(counts[j], 1 - share)
    for j, animals in by_class("harvest"):
        counts[j] = np.maximum(counts[j] - int(animals), 0)
    for j, animals in by_class("release"):
        counts[j] += int(animals)
