"""What a forecast changes: parameters, capacity, and yearly events."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field

import numpy as np

from bayesdemog import expression as ex
from bayesdemog import limits
from bayesdemog.description.management import RELEASES, REMOVALS
from bayesdemog.description.priors import CORRELATION, Draws, Parameter
from bayesdemog.description.seasons import Midway, moment_of
from bayesdemog.description.sites import PAST_S
from bayesdemog.description.year import Add, Event, Survive, Take
from bayesdemog.errors import InputError, choice, flag, names, number, section, whole
from bayesdemog.expression import Array, Expr

CAPACITY, OPEN = "capacity factor", "open to immigrants"
TREND = "trend"
MOVING = "scenario moves animals"  # 1 in the years of its harvest and release
_ALWAYS = (1, limits.HORIZON)


def adjusted(name: str, value: Expr) -> Expr:
    """What is worked out each year, such as a formula or its column, as a scenario leaves it."""
    return value * ex.symbol(f"{name} times") + ex.symbol(f"{name} plus")


def unadjusted(worked_out: Sequence[Parameter]) -> Draws:
    return {f"{p.name} {key}": np.array(x) for p in worked_out for key, x in (("times", 1.0), ("plus", 0.0))}


@dataclass(frozen=True)
class Streams:
    """Separate sources of chance, so that scenarios meet the same starts, weather and catastrophes."""

    start: np.random.Generator
    environment: np.random.Generator
    catastrophe: np.random.Generator
    demography: np.random.Generator
    sharing: int = 1  # this many consecutive runs share one environment

    @classmethod
    def spawned(cls, rng: np.random.Generator, sharing: int = 1) -> "Streams":
        start, environment, catastrophe, demography = rng.spawn(4)
        return cls(start, environment, catastrophe, demography, sharing)

    def weather(self, rows: int, runs: int) -> Array:
        return np.repeat(self.environment.standard_normal((rows, runs // self.sharing)), self.sharing, axis=1)

    def noise(self, names: Sequence[str], runs: int, environmental: Array | float = 1.0) -> Array:
        """Innovations of the noises of these names. Sites can have in common only that share of each."""
        return self.weather(len(names), runs)

    def uniform(self, source: np.random.Generator, runs: int) -> Array:
        return np.repeat(source.random(runs // self.sharing), self.sharing)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A change to the future, for any forecast.

    After each year's step, just before the census, come catastrophes, `harvest_share`, `harvest` and `release`, in that
    order, unless `after` moves the last three.

    Args:
        set: New values of parameters, by their names in the summary or a rate's bare name; or of a formula, or a
            column that one uses.
        multiply: Factors for parameters, named in the same way. A probability stops at 1.
        capacity: A factor for the density that the habitat supports.
        harvest: The animals to take each year, by class; never more than there are.
        harvest_share: The probability that an animal is taken each year, by class.
        release: The animals to add each year, by class.
        after: The season that `harvest_share`, `harvest` and `release` follow, or `"census"` for just after the count.
        years: The first and the last year ahead in which the scenario acts. Beside a harvest or release it limits only
            those.
        change_years: The same for all else: parameters, capacity, catastrophes, immigration and a trend.
        catastrophe_probability: The yearly probability of a catastrophe.
        catastrophe_survival: The probability that an animal outlives one.
        closed: Whether immigration stops.
        carry_on: What goes on as in the fit. `"removals"` and `"releases"` repeat those of its last five years in turn,
            and a `"trend"` keeps its slope, or a formula's `year` goes on.
        sites: In a fit of several sites, those that it acts on, or sums of them; by default all. A harvest or release
            is of so many animals at each.

    Examples:
        >>> rescue = bd.Scenario(multiply={"f": 1.1}, release={"yearling": 10}, years=(1, 5))
        >>> numbers = fit.forecast(10, scenario=rescue)
    """

    set: Mapping[str, float] = field(default_factory=dict)
    multiply: Mapping[str, float] = field(default_factory=dict)
    capacity: float = 1.0
    harvest: Mapping[str, int] = field(default_factory=dict)
    harvest_share: Mapping[str, float] = field(default_factory=dict)
    release: Mapping[str, int] = field(default_factory=dict)
    after: str | None = None
    years: tuple[int, int] = _ALWAYS
    change_years: tuple[int, int] | None = None
    catastrophe_probability: float = 0.0
    catastrophe_survival: float = 1.0
    closed: bool = False
    carry_on: Sequence[str] = ()
    sites: Sequence[str] = ()

    def __post_init__(self) -> None:
        flag(self.closed, "closed")
        listed = self.sites if isinstance(self.sites, list | tuple) else [self.sites]
        object.__setattr__(self, "sites", tuple(map(str, listed)))
        if self.carry_on not in ((), []):
            object.__setattr__(self, "carry_on", names(self.carry_on, (REMOVALS, RELEASES, TREND), "carry_on"))
        number(self.capacity, "capacity", 1e-6, 1e6)
        chance = number(self.catastrophe_probability, "catastrophe_probability", 0, 1)
        if (chance > 0) != (number(self.catastrophe_survival, "catastrophe_survival", 0, 1) < 1):
            raise InputError("A catastrophe needs both catastrophe_probability and catastrophe_survival.")
        for key, span in (
            ("years", self.years),
            ("change_years", _ALWAYS if self.change_years is None else self.change_years),
        ):
            if np.shape(span) != (2,) or whole(span[0], key, 1) > whole(span[1], key, 1):
                raise InputError(f"{key} is the first and the last year ahead, as in (1, 10).")
        changes = self.set or self.multiply or self.capacity != 1 or self.catastrophe_probability
        changes = changes or self.closed or TREND in self.carry_on
        if tuple(self.years) != _ALWAYS and not self._moves_animals and (self.change_years is not None or not changes):
            raise InputError("years has nothing to limit in this scenario: there is no harvest or release.")
        if self.change_years is not None and not changes:
            raise InputError(
                "change_years limits changes to the rates, the habitat or immigration, and this scenario has none."
            )
        if self.after is not None and not (self.harvest or self.harvest_share or self.release):
            raise InputError("after is the moment of a harvest or release, and this scenario has none.")
        for key in ("harvest", "release"):
            for name, value in section(getattr(self, key), key).items():
                whole(value, f"{key}.{name}", 0, limits.ANIMALS)
        for name, value in section(self.harvest_share, "harvest_share").items():
            number(value, f"harvest_share.{name}", 0, 1)

    def at_one_site(self, carry_on: Sequence[str]) -> "Scenario":
        """Which has only those things to carry on."""
        own = copy(self)  # and not `replace`, since what is left may be a scenario that a user could not state
        vars(own).update(sites=(), carry_on=tuple(carry_on), change_years=self._change_span)
        return own

    @property
    def _moves_animals(self) -> bool:
        return bool(self.harvest or self.harvest_share or self.release or set(self.carry_on) - {TREND})

    @property
    def has_events(self) -> bool:
        return self._moves_animals or bool(self.catastrophe_probability)

    @property
    def _change_span(self) -> tuple[int, int]:
        return self.change_years if self.change_years is not None else _ALWAYS if self._moves_animals else self.years

    def changes_in(self, year: int) -> bool:
        """Whether the changes act on the step that leads to that year ahead."""
        return self._change_span[0] <= year <= self._change_span[1]

    def moves_in(self, year: int) -> bool:
        return self.years[0] <= year <= self.years[1]

    def yearly_values(
        self, draws: Draws, parameters: Sequence[Parameter], worked_out: Sequence[Parameter] = ()
    ) -> Callable[[int], Draws]:
        """The parameters, the capacity factor and whether immigrants come, by the year ahead that a step leads to.

        Also how those things are `adjusted` that are `worked_out`.
        """
        usual = draws | {CAPACITY: np.array(1.0), OPEN: np.array(1.0)} | unadjusted(worked_out)
        changed = self.changed(usual, parameters, worked_out) | {CAPACITY: np.array(self.capacity)}
        changed[OPEN] = np.array(1.0 - self.closed)
        return lambda year: changed if self.changes_in(year) else usual

    def changed(self, draws: Draws, parameters: Sequence[Parameter], worked_out: Sequence[Parameter] = ()) -> Draws:
        by_name = {p.name: p for p in (*worked_out, *parameters)}
        by_name = {name[5:-1]: p for name, p in by_name.items() if name.startswith("rate[")} | by_name
        by_name |= {"s": by_name[PAST_S]} if PAST_S in by_name else {}
        draws = dict(draws)
        for key in ("set", "multiply"):
            for name, value in section(getattr(self, key), key).items():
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

    def _by_class(self, key: str, classes: Sequence[str]) -> list[tuple[int, float]]:
        return [(classes.index(name), x) for name, x in section(getattr(self, key), f"Scenario {key}", classes).items()]

    def midway(self, classes: Sequence[str], seasons: Sequence[str]) -> list[Midway]:
        """The harvest and release, if they lie within the year."""
        if self.after is None:
            return []
        moment, moving = moment_of(self.after, seasons, "Scenario after"), ex.symbol(MOVING)
        events: list[tuple[int, Event]] = []
        events += [(j, Survive(j, 1 - moving * x)) for j, x in self._by_class("harvest_share", classes)]
        events += [(j, Take(j, moving * x, at_most=True)) for j, x in self._by_class("harvest", classes)]
        events += [(j, Add(j, moving * x)) for j, x in self._by_class("release", classes)]
        return [Midway(moment, j, event) for j, event in events]

    def apply_events(self, counts: Array, classes: Sequence[str], year: int, streams: Streams) -> None:
        """Change `counts` (class × run) in place. They are whole animals, or else an index."""

        def thinned(animals: Array, share: float) -> Array:
            return streams.demography.binomial(animals, share) if animals.dtype.kind == "i" else animals * share

        def by_class(key: str) -> list[tuple[int, float]]:
            return [pair for pair in self._by_class(key, classes) if self.moves_in(year) and self.after is None]

        if self.catastrophe_probability:
            struck = streams.uniform(streams.catastrophe, counts.shape[1]) < self.catastrophe_probability
            struck &= self.changes_in(year)
            counts[:, struck] = thinned(counts[:, struck], self.catastrophe_survival)
        for j, share in by_class("harvest_share"):
            counts[j] = thinned(counts[j], 1 - share)
        for j, animals in by_class("harvest"):
            counts[j] = np.maximum(counts[j] - int(animals), 0)
        for j, animals in by_class("release"):
            counts[j] += int(animals)


UNCHANGED = Scenario()
