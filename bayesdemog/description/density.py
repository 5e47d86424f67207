"""Density dependence, and the limits that only a simulation can follow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bayesdemog import expression as ex
from bayesdemog import limits
from bayesdemog.description.formulas import Formula
from bayesdemog.description.priors import CORRELATION, POSITIVE, REAL, Parameter, is_by_name, parse_parameter
from bayesdemog.errors import InputError, choice, names, number, section, whole
from bayesdemog.expression import Expr

FORMS = ("gompertz", "ricker", "beverton-holt", "modified-ricker")
REFERENCE = "density_reference"
FEWEST = 0.5  # an empty population is as uncrowded as half an animal


@dataclass(frozen=True)
class Density:
    """The crowding is a weighted sum of classes. A formula's number of other classes is a ratio to it."""

    form: str
    formed: tuple[str, ...]  # the rates that follow the form
    weights: Mapping[int, float]
    reference: float | None
    strengths: Mapping[str, Parameter]
    shape: Parameter | None
    capacity: str | None  # the rate that is k in exp(-(N/k)^shape)
    numbers: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # the classes of each that formulas name
    by_formula: tuple[str, ...] = ()  # the rates whose formulas name one

    @property
    def rates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.formed, *self.by_formula]))

    @property
    def other_numbers(self) -> dict[str, tuple[int, ...]]:
        """Those that are not the crowding itself."""
        return {name: own for name, own in self.numbers.items() if dict.fromkeys(own, 1) != self.weights}

    @property
    def is_in_animals(self) -> bool:
        return bool(self.reference or self.capacity or self.numbers)

    @property
    def phrase(self) -> str:
        ways = {
            f"of {self.form.title().replace('Modified-', 'modified ')} form": self.formed,
            "by formula": self.by_formula,
        }
        return " and ".join(f"{how} in {', '.join(rates)}" for how, rates in ways.items() if rates)

    @property
    def parameters(self) -> list[Parameter]:
        return [*self.strengths.values(), *([self.shape] if self.shape else [])]

    def crowding(self, counts: Sequence[Expr]) -> Expr:
        return ex.total(weight * counts[j] for j, weight in self.weights.items())

    def ratios(self, counts: Sequence[Expr]) -> dict[str, Expr]:
        crowding = ex.maximum(self.crowding(counts), FEWEST)
        return {name: ex.total(counts[j] for j in own) / crowding for name, own in self.other_numbers.items()}

    def numbers_at(self, crowding: Expr, ratios: Mapping[str, Expr]) -> dict[str, Expr]:
        level, others = ex.maximum(crowding, FEWEST), self.other_numbers
        return {
            name: ex.maximum(level * ratios.get(name, len(own) / sum(self.weights.values())), FEWEST)
            if name in others
            else level
            for name, own in self.numbers.items()
        }

    def link_shift(self, rate: str, crowding: Expr) -> Expr:
        """Zero at the reference density, where its slope on ln N is -strength in every form."""
        if rate not in self.strengths:
            return ex.ZERO
        strength = self.strengths[rate].symbol
        relative = ex.maximum(crowding, FEWEST) / ex.symbol(REFERENCE)
        if self.form == "gompertz":
            return -strength * ex.log(relative)
        if self.form == "beverton-holt":
            rising, falling = ex.maximum(-strength, 0), ex.maximum(strength, 0)
            return ex.log(1 + rising * (relative - 1)) - ex.log(1 + falling * (relative - 1))
        if self.shape is None:
            return -strength * (relative - 1)
        return -strength * (ex.exp(self.shape.symbol * ex.log(relative)) - 1) / self.shape.symbol

    def multiplier(self, capacity: Expr, crowding: Expr) -> Expr:
        assert self.shape is not None
        relative = ex.maximum(crowding, FEWEST) / ex.maximum(capacity, 1e-9)
        return ex.exp(-ex.exp(self.shape.symbol * ex.log(relative)))


def _numbers(formulas: Mapping[str, Formula], classes: Sequence[str]) -> dict[str, tuple[int, ...]]:
    return {
        name: tuple(sorted(_indices(list(listed or classes), classes, f"{formula.where}, {name}")))
        for formula in formulas.values()
        for name, listed in formula.numbers.items()
    }


def parse_density(
    spec: Any, rates: Sequence[str], classes: Sequence[str], years: int, formulas: Mapping[str, Formula]
) -> Density | None:
    """`rates` are those that move the population."""
    numbers, by_formula = _numbers(formulas, classes), tuple(name for name, x in formulas.items() if x.numbers)
    if spec is None and not numbers:
        return None
    given = section(spec, "density", ("rates", "classes", "form", "reference", "strength", "shape", "capacity"))
    reference = number(given["reference"], "density.reference", FEWEST) if "reference" in given else None
    if numbers and set(given) <= {"reference"}:
        if set(by_formula).isdisjoint(rates):
            raise InputError(
                f"rates.{by_formula[0]} may use number() only if a rate of the life cycle depends on numbers too."
            )
        weights = dict.fromkeys(sorted({j for own in numbers.values() for j in own}), 1.0)
        return Density("", (), weights, reference, {}, None, None, numbers, by_formula)
    form = choice(given.get("form", "gompertz"), FORMS, "density.form")
    affected = names(given.get("rates"), rates, "density.rates")
    exerting = given.get("classes", list(classes))
    exerting = (
        exerting if isinstance(exerting, Mapping) else dict.fromkeys(names(exerting, classes, "density.classes"), 1)
    )
    names(list(exerting), classes, "density.classes")
    if form != "modified-ricker" and {"shape", "capacity"} & set(given):
        raise InputError('density: shape and capacity belong to form = "modified-ricker".')
    shape = None
    if form == "modified-ricker":
        shape = parse_parameter("density_shape", given.get("shape"), POSITIVE, "density.shape", {"mean": 1, "sd": 0.5})
    capacity = given.get("capacity")
    if capacity is not None and (not isinstance(capacity, str) or "strength" in given or capacity in rates):
        raise InputError("density.capacity names a rate of its own in [rates], and takes the place of strength.")
    return Density(
        form,
        affected,
        {classes.index(name): number(w, f"density.classes.{name}", 1e-9) for name, w in exerting.items()},
        reference,
        {} if capacity else _strengths(given.get("strength"), affected, form, years),
        shape,
        capacity,
        numbers,
        by_formula,
    )


def _strengths(spec: Any, rates: Sequence[str], form: str, years: int) -> dict[str, Parameter]:
    # A random walk looks regulated by an amount that shrinks as 1/years; this prior discounts that much.
    default: dict[str, Any] = {"dist": "ArcsinhUniform", "scale": 3 / years, "lower": -3, "upper": 15}
    support = REAL
    if form == "beverton-holt":
        default, support = {"mean": 0, "sd": 0.45}, CORRELATION
    if is_by_name(spec, rates):
        return {
            rate: parse_parameter(
                f"density_strength[{rate}]", spec.get(rate), support, f"density.strength.{rate}", default
            )
            for rate in rates
        }
    return dict.fromkeys(rates, parse_parameter("density_strength", spec, support, "density.strength", default))


@dataclass(frozen=True)
class Ceiling:
    """At most `capacity` animals in `classes`; the surplus, drawn at random, dies."""

    classes: tuple[int, ...]
    capacity: int


@dataclass(frozen=True)
class HelperRule:
    """No more `helped` breeders than there are `helpers`; the surplus joins `otherwise`."""

    helped: int
    helpers: tuple[int, ...]
    otherwise: int


def _indices(spec: Any, classes: Sequence[str], where: str) -> tuple[int, ...]:
    return tuple(classes.index(name) for name in names(spec, classes, where))


def parse_ceiling(spec: Any, classes: Sequence[str]) -> Ceiling:
    given = section(spec, "ceiling", ("classes", "capacity"))
    capacity = whole(given.get("capacity"), "ceiling.capacity", 1, limits.ANIMALS)
    return Ceiling(_indices(given.get("classes", list(classes)), classes, "ceiling.classes"), capacity)


def parse_helpers(spec: Any, classes: Sequence[str]) -> HelperRule:
    given = section(spec, "helpers", ("helped", "classes", "otherwise"))
    helped, otherwise = (classes.index(choice(given.get(k), classes, f"helpers.{k}")) for k in ("helped", "otherwise"))
    return HelperRule(helped, _indices(given.get("classes"), classes, "helpers.classes"), otherwise)
