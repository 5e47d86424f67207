"""Arrivals from outside the population."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bayesdemog.description.stage import Product, multiply, parse_product, rate_names
from bayesdemog.description.year import Shares
from bayesdemog.errors import InputError, section
from bayesdemog.expression import Expr


@dataclass(frozen=True)
class Immigration:
    """By the class that arrivals enter: their mean for each animal present, or their mean number."""

    per_capita: Mapping[int, Product] = field(default_factory=dict)
    number: Mapping[int, Product] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.per_capita or self.number)

    @property
    def rate_names(self) -> list[str]:
        return [name for factors in (*self.per_capita.values(), *self.number.values()) for name in rate_names(factors)]

    def means(self, values: Mapping[str, Expr]) -> tuple[Shares, Shares]:
        per_capita, number = ({i: multiply(x, values) for i, x in by.items()} for by in (self.per_capita, self.number))
        return per_capita, number

    def phrases(self, classes: Sequence[str]) -> list[str]:
        return [
            f"into {classes[i]}, {' × '.join(map(str, factors))} {unit}"
            for unit, by in (("for each animal present", self.per_capita), ("animals a year", self.number))
            for i, factors in by.items()
        ]


def parse_immigration(spec: Any, classes: Sequence[str]) -> Immigration:
    forms: dict[str, dict[int, Product]] = {"per_capita": {}, "number": {}}
    for name, entry in section(spec, "immigration", classes).items():
        where = f"immigration.{name}"
        if not isinstance(entry, Mapping) or len(section(entry, where, forms)) != 1:
            raise InputError(f'{where}: write either {{ per_capita = "RATE" }} or {{ number = "RATE" }}.')
        ((form, rate),) = entry.items()
        forms[form][classes.index(name)] = parse_product(rate, f"{where}.{form}")
    return Immigration(**forms)
