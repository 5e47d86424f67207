"""The [rates] section: each rate is a quantity, a quantity of its own in each year, or a formula of others."""

import difflib
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

from bayesdemog import expression as ex
from bayesdemog.description.formulas import Formula, columns_in, formulas_in, is_a_formula
from bayesdemog.description.priors import POSITIVE, PROBABILITY, REAL, Parameter, Support, parse_parameter
from bayesdemog.description.stage import Stage, rate_names
from bayesdemog.errors import InputError, choice, flag, quoted, section, suggestion
from bayesdemog.expression import ZERO, Expr

DEFAULT_RATES = {
    PROBABILITY: {"dist": "Beta", "alpha": 1.5, "beta": 1.5},
    POSITIVE: {"dist": "LogNormal", "mu": math.log(0.5), "sigma": 1.25},
    REAL: {"mean": 0, "sd": 1},
}
_LINKS = {PROBABILITY: "logit", POSITIVE: "log", REAL: "identity"}


@dataclass(frozen=True)
class Rate:
    parameter: Parameter  # for a rate that is worked out, only its name and support
    link: str
    formula: Formula | None = None
    each_year: Parameter | None = None  # the prior of a rate that is free in each year
    by_year: Mapping[int, Parameter] = field(default_factory=dict)  # its values, once the years are known

    @property
    def is_worked_out(self) -> bool:
        """Whether its typical value follows from other parameters."""
        return bool(self.formula or self.by_year)

    def in_years(self, name: str, years: Collection[int]) -> "Rate":
        assert self.each_year is not None
        by_year = {year: replace(self.each_year, name=f"yearly_rate[{name}:{year}]") for year in years}
        return replace(self, parameter=replace(self.parameter, prior=None), by_year=by_year)

    def margins(self, value: Expr) -> list[Expr]:
        """How far a formula's value lies inside the support."""
        support = self.parameter.support
        lower = [value] if support.lower == 0 and value.operation not in ("exp", "expit") else []
        return [*lower, *([1 - value] if support.upper == 1 and value.operation != "expit" else [])]

    def cut_off(self, value: Expr, floor: float) -> Expr:
        """`floor` inside the support."""
        support = self.parameter.support
        if value.operation == "expit":
            return value
        inside = value if support is REAL or value.operation == "exp" else ex.maximum(value, floor)
        return ex.minimum(inside, 1 - floor) if support is PROBABILITY else inside

    def shifted(self, typical: Expr, shift: Expr, floor: float | None) -> Expr:
        """The rate with `shift` added to its link. Additive noise is cut off `floor` inside the support."""
        if shift is ZERO:
            return typical
        if self.link == "logit":
            return ex.expit(ex.logit(typical) + shift)
        value = typical * ex.exp(shift) if self.link == "log" else typical + shift
        if floor is not None and self.link == "identity" and self.parameter.support is not REAL:
            value = ex.maximum(value, floor)
        if floor is not None and self.parameter.support is PROBABILITY:
            value = ex.minimum(value, 1 - floor)
        return value


def in_order_of_need(needs: Mapping[str, Collection[str]]) -> list[str]:
    """Each rate after those that it needs."""
    try:
        return [name for name in TopologicalSorter(needs).static_order() if name in needs]
    except CycleError as error:
        circle = error.args[1][::-1]
        raise InputError(
            f"rates.{circle[0]}: the formulas go in a circle, {' needs '.join(circle)}. Give one a value or a prior."
        ) from None


def _how_to_write(text: str) -> str:
    return f'A formula stands in [rates] under a name of its own, as in my_rate = {{ formula = "{text}" }}.'


def _check_names(given: Mapping[str, Any], used: Collection[str], formulas: Mapping[str, Formula]) -> None:
    for name, entry in given.items():
        if isinstance(entry, str):
            hint = f'Write a formula as {name} = {{ formula = "{entry}" }}.'
            raise InputError(f"rates.{name} must be a number, a prior or a formula, not {entry!r}. {hint}")
    for name in used:
        if name not in given and is_a_formula(name):
            raise InputError(f'"{name}" stands where the name of a rate belongs. {_how_to_write(name)}')
        if name not in given:
            raise InputError(
                f'The rate "{name}" is used but undefined. Add it to [rates]; {name} = {{}} takes the default '
                f"prior. {suggestion(name, given)}"
            )
    needed = set(used)
    for name in reversed(in_order_of_need({name: list(formula.names) for name, formula in formulas.items()})):
        needed |= set(formulas[name].names) if name in needed else set()
    # A formula that nothing uses is still reported, but no data would speak of a rate that only such a one uses.
    if unused := [name for name in given if name not in needed and name not in formulas]:
        columns = columns_in(given)
        for meant in (x for name in unused for x in difflib.get_close_matches(name, columns, n=1, cutoff=0.5)):
            raise columns[meant].unknown(meant, f"not a rate, while {quoted(unused)} is unused", unused)
        raise InputError(
            f"rates: {quoted(unused)} is unused by the life cycle and the data sets. {suggestion(unused[0], used)}"
        )


def _bounds(prior: Any, where: str) -> tuple[float, float] | None:
    """Of a named distribution."""
    parsed = parse_parameter("", prior, REAL, where).prior if isinstance(prior, Mapping) and "dist" in prior else None
    return parsed.bounds if parsed else None


def _is_signed(prior: Any, where: str) -> bool:
    if not isinstance(prior, Mapping) or "dist" not in prior:
        value = prior.get("value") if isinstance(prior, Mapping) else prior
        if isinstance(value, int | float) and value < 0:
            raise InputError(
                f'{where} is {value:g}, but a rate is positive. Write {{ value = {value:g}, link = "identity" }}.'
            )
        return False
    return (_bounds(prior, where) or (0, 0))[0] < 0


def parse_rates(
    spec: Any, stages: Collection[Stage], used: Mapping[str, Support], capacity: str | None
) -> dict[str, Rate]:
    """`used` has the rates that the life cycle and the data sets name. Those that are worked out come last."""
    given = section(spec, "rates") or {name: {} for name in used if not is_a_formula(name)}
    formulas = formulas_in(given)
    _check_names(given, used, formulas)
    in_products = {name for s in stages if len(s.fecundity) > 1 for name in rate_names(s.fecundity)}
    rates = {}
    for name, entry in given.items():
        where = f"rates.{name}"
        keys = dict(entry) if isinstance(entry, Mapping) else {}
        link, each_year = keys.pop("link", None), flag(keys.pop("each_year", False), f"{where}.each_year")
        prior = keys if isinstance(entry, Mapping) else entry
        bounded = keys.get("dist") in ("Beta", "LogitNormal") and name in in_products
        bounded |= name not in used and link is None and _bounds(prior, where) == (0, 1)
        support = PROBABILITY if link == "logit" or bounded else used.get(name, POSITIVE)
        if name not in used and link in (None, "identity") and (link or name in formulas or _is_signed(prior, where)):
            support = REAL
        link = choice(link or _LINKS[support], _LINKS.values(), f"{where}.link")
        if name in formulas:
            if others := [key for key in entry if key not in ("formula", "link")]:
                raise InputError(f"{where}.{others[0]} has no meaning beside a formula, which gives the rate's value.")
            rates[name] = Rate(Parameter(f"rate[{name}]", support, None, math.nan), link, formulas[name])
            continue
        default = None if name == capacity else DEFAULT_RATES[support]
        parameter = parse_parameter(f"rate[{name}]", prior, support, where, default)
        if each_year and parameter.prior is None:
            raise InputError(f"{where}.each_year needs a prior, since a fixed value is the same in every year.")
        rates[name] = Rate(parameter, link, each_year=parameter if each_year else None)
    return dict(sorted(rates.items(), key=lambda item: bool(item[1].formula or item[1].each_year)))
