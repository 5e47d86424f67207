"""What a forecast changes: parameters, capacity, and yearly events."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from bayesdemog import limits
from bayesdemog.description.management import RELEASES, REMOVALS
from bayesdemog.description.priors import POSITIVE, PROBABILITY, REAL, Support, parse_parameter
from bayesdemog.errors import InputError, flag, names, number, section, whole

TREND = "trend"
_ALWAYS = (1, limits.HORIZON)
# The fields that hold amounts, which may be uncertain, each with the values that it can take.
BY_NAME = {"set": REAL, "multiply": POSITIVE, "harvest": POSITIVE, "harvest_share": PROBABILITY, "release": POSITIVE}
SINGLE = {"capacity": POSITIVE, "catastrophe_probability": PROBABILITY, "catastrophe_survival": PROBABILITY}

type Amount = float | Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A change to the future, for any forecast.

    After each year's step, just before the census, come catastrophes, `harvest_share`, `harvest` and `release`, in that
    order, unless `after` moves the last three.

    Any amount may be a prior, such as `{"mean": 1.1, "sd": 0.05}`. Each run draws one value, and keeps it.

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

    set: Mapping[str, Amount] = field(default_factory=dict)
    multiply: Mapping[str, Amount] = field(default_factory=dict)
    capacity: Amount = 1.0
    harvest: Mapping[str, Amount] = field(default_factory=dict)
    harvest_share: Mapping[str, Amount] = field(default_factory=dict)
    release: Mapping[str, Amount] = field(default_factory=dict)
    after: str | None = None
    years: tuple[int, int] = _ALWAYS
    change_years: tuple[int, int] | None = None
    catastrophe_probability: Amount = 0.0
    catastrophe_survival: Amount = 1.0
    closed: bool = False
    carry_on: Sequence[str] = ()
    sites: Sequence[str] = ()

    def __post_init__(self) -> None:
        flag(self.closed, "closed")
        listed = self.sites if isinstance(self.sites, list | tuple) else [self.sites]
        object.__setattr__(self, "sites", tuple(map(str, listed)))
        if self.carry_on not in ((), []):
            object.__setattr__(self, "carry_on", names(self.carry_on, (REMOVALS, RELEASES, TREND), "carry_on"))
        for label, (amount, support) in amounts(self).items():
            if isinstance(amount, Mapping):
                parse_parameter(label, amount, support, label)
            elif label.startswith(("harvest.", "release.")):
                whole(amount, label, 0, limits.ANIMALS)
            else:
                number(amount, label, *((1e-6, 1e6) if label == "capacity" else (support.lower, support.upper)))
        if (self.catastrophe_probability != 0) != (self.catastrophe_survival != 1):
            raise InputError("A catastrophe needs both catastrophe_probability and catastrophe_survival.")
        for key, span in (
            ("years", self.years),
            ("change_years", _ALWAYS if self.change_years is None else self.change_years),
        ):
            if np.shape(span) != (2,) or whole(span[0], key, 1) > whole(span[1], key, 1):
                raise InputError(f"{key} is the first and the last year ahead, as in (1, 10).")
        changes = self.set or self.multiply or self.capacity != 1 or self.catastrophe_probability
        changes = changes or self.closed or TREND in self.carry_on
        if tuple(self.years) != _ALWAYS and not moves_animals(self) and (self.change_years is not None or not changes):
            raise InputError("years has nothing to limit in this scenario: there is no harvest or release.")
        if self.change_years is not None and not changes:
            raise InputError(
                "change_years limits changes to the rates, the habitat or immigration, and this scenario has none."
            )
        if self.after is not None and not (self.harvest or self.harvest_share or self.release):
            raise InputError("after is the moment of a harvest or release, and this scenario has none.")


def amounts(scenario: Scenario) -> dict[str, tuple[Amount, Support]]:
    """By a field, or a field and a name, as in "harvest.adult"."""
    found = {key: (getattr(scenario, key), support) for key, support in SINGLE.items()}
    for key, support in BY_NAME.items():
        found |= {f"{key}.{name}": (x, support) for name, x in section(getattr(scenario, key), key).items()}
    return found


def uncertain(scenario: Scenario) -> dict[str, Mapping[str, Any]]:
    return {label: amount for label, (amount, _) in amounts(scenario).items() if isinstance(amount, Mapping)}


def with_amount(scenario: Scenario, name: str, amount: Any, classes: Sequence[str]) -> Scenario:
    """`name` is as in `amounts`, or else a parameter to set. A population of one class need not name it."""
    key, _, rest = name.partition(".")
    if name in SINGLE:
        stated = {x: getattr(scenario, x) for x in SINGLE} | {name: amount}
        harmless = stated["catastrophe_probability"] == 0 or stated["catastrophe_survival"] == 1
        calm: dict[str, Any] = {"catastrophe_probability": 0, "catastrophe_survival": 1}
        return replace(scenario, **stated | (calm if harmless and scenario.catastrophe_probability else {}))
    if key not in BY_NAME:
        key, rest = "set", name
    if not rest and (key in ("set", "multiply") or len(classes) > 1):
        raise InputError(
            f'Say what {key} acts on, as in "{key}.{"NAME" if key in ("set", "multiply") else classes[-1]}".'
        )
    return replace(scenario, **{key: {**getattr(scenario, key), rest or classes[0]: amount}})  # type: ignore[arg-type]


def parse_scenarios(spec: Any) -> dict[str, Scenario]:
    """Those of a model file."""
    found = {}
    for name, keys in section(spec, "scenarios").items():
        given = section(keys, f"scenarios.{name}", [x.name for x in fields(Scenario)])
        try:
            found[name] = Scenario(**given)
        except InputError as error:
            raise InputError(f"scenarios.{name}: {error}") from error
    return found


def moves_animals(scenario: Scenario) -> bool:
    return bool(scenario.harvest or scenario.harvest_share or scenario.release or set(scenario.carry_on) - {TREND})


def change_span(scenario: Scenario) -> tuple[int, int]:
    return (
        scenario.change_years
        if scenario.change_years is not None
        else _ALWAYS
        if moves_animals(scenario)
        else scenario.years
    )


UNCHANGED = Scenario()
