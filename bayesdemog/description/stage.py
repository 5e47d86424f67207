"""One class of a life cycle, parsed from its entry in a model file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bayesdemog import expression as ex
from bayesdemog import limits
from bayesdemog.description.year import ClassRates, Shares
from bayesdemog.errors import InputError, choice, number, section, whole
from bayesdemog.expression import ZERO, Expr

type Product = tuple[str | float, ...]
type Split = dict[int, Product | None]  # None takes the rest

NEVER: Product = (0.0,)


@dataclass(frozen=True)
class Stage:
    name: str
    survival: Product  # of the whole year
    to: Split
    fecundity: Product
    offspring_to: Split
    litter: int | None  # the most young that one mother can have
    dispersion: float
    seasons: tuple[Product, ...]  # the survival in each

    @property
    def breeds(self) -> bool:
        return 0 not in self.fecundity

    def probability_names(self) -> list[str]:
        products = [self.survival, *self.to.values(), *self.offspring_to.values()]
        products += [self.fecundity] if self.litter else []
        return [name for factors in products for name in rate_names(factors or ())]

    def rates(self, values: Mapping[str, Expr]) -> ClassRates:
        return ClassRates(
            multiply(self.survival, values),
            _shares(self.to, values),
            multiply(self.fecundity, values),
            _shares(self.offspring_to, values),
            ex.constant(self.dispersion),
            seasons=tuple(multiply(factors, values) for factors in self.seasons),
        )

    def splits(self) -> dict[str, Split]:
        return {"to": self.to, "offspring_to": self.offspring_to}


def rate_names(factors: Product) -> list[str]:
    return [factor for factor in factors if isinstance(factor, str)]


def _constant_part(factors: Product) -> float:
    return math.prod(factor for factor in factors if not isinstance(factor, str))


def multiply(factors: Product, values: Mapping[str, Expr]) -> Expr:
    return ex.product(values[factor] if isinstance(factor, str) else factor for factor in factors)


def stated_total(split: Split, values: Mapping[str, Expr]) -> Expr:
    return ex.total(multiply(factors, values) for factors in split.values() if factors is not None)


def _shares(split: Split, values: Mapping[str, Expr]) -> Shares:
    stated = stated_total(split, values)
    # Several varying shares can pass 1 in an extreme year; they are then scaled back to 1.
    scale = ex.maximum(stated, 1) if len(split) > 2 or None not in split.values() else ex.ONE
    shares = {i: 1 - stated / scale if f is None else multiply(f, values) / scale for i, f in split.items()}
    return {i: share for i, share in shares.items() if share is not ZERO}


def parse_product(spec: Any, where: str, highest: float = math.inf) -> Product:
    """A rate's name, a number, or a list of those to multiply."""
    listed = spec if isinstance(spec, list | tuple) and spec else [spec]
    if any(isinstance(item, Mapping) and "formula" in item for item in listed):
        raise InputError(f"{where}: a formula stands in [rates] under a name of its own. Write that name here.")
    return tuple(item if isinstance(item, str) else number(item, where, 0, highest) for item in listed)


def _split(spec: Any, classes: Sequence[str], where: str) -> Split:
    table = section(spec, where) if isinstance(spec, Mapping) else {str(spec): "rest"}
    split = {
        classes.index(choice(name, classes, where)): (
            None if share == "rest" else parse_product(share, f"{where}.{name} (a transition probability)", 1)
        )
        for name, share in table.items()
    }
    rests = list(split.values()).count(None)
    known = sum(_constant_part(f) for f in split.values() if f is not None and not rate_names(f))
    if known > 1 + 1e-9:
        raise InputError(f"{where}: the transition probabilities add up to {known:g}, which is above 1.")
    if rests > 1 or (rests == 0 and (known < 1 - 1e-9 or any(rate_names(f or ()) for f in split.values()))):
        raise InputError(f'{where}: the probabilities must add up to 1, so make exactly one of them "rest".')
    return {i: factors for i, factors in split.items() if factors is None or 0 not in factors}


def _offspring(spec: Any, fecundity: Product, where: str) -> tuple[int | None, float]:
    keys = {"poisson": [], "bernoulli": [], "binomial": ["litter"], "negative-binomial": ["size"]}
    given = spec if isinstance(spec, Mapping) else {"dist": spec}
    family = choice(given.get("dist"), keys, where)
    if len(section(given, where, ["dist", *keys[family]])) <= len(keys[family]):
        raise InputError(f'{where}: write {{ dist = "{family}", {keys[family][0]} = 2 }}, with your own number.')
    if family == "poisson":
        return None, 0.0
    if family == "negative-binomial":
        return None, 1 / number(given["size"], f"{where}.size", 1e-3, 1e6)
    litter = whole(given.get("litter", 1), f"{where}.litter", 1, 1e6)
    if _constant_part(fecundity) > litter:
        raise InputError(f"{where}: the fecundity is above the {litter} young that a mother can have.")
    if litter > 1 and rate_names(fecundity) and litter not in fecundity:
        raise InputError(f'{where}: with a fixed litter, write fecundity = [{litter}, "survival of one young"].')
    return litter, -1 / litter


def _by_season(spec: Any, seasons: Sequence[str], where: str) -> tuple[Product, ...]:
    """A single value acts in the last season."""
    if not isinstance(spec, Mapping) or ("formula" in spec and "formula" not in seasons):
        return (*[()] * (len(seasons) - 1), parse_product(spec, f"{where} (a probability)", 1))
    if not seasons or not spec:
        raise InputError(f"{where}: a table gives the survival in some of the seasons that life_cycle.seasons lists.")
    given = section(spec, where, seasons)
    return tuple(parse_product(given[k], f"{where}.{k} (a probability)", 1) if k in given else () for k in seasons)


def with_ages_written_out(classes: Mapping[str, Any], seasons: Sequence[str]) -> dict[str, Any]:
    """A class with `ages` stands for one of each age. Each moves on to the next, and the last goes `to`, or dies."""
    written: dict[str, Any] = {}
    for name, spec in classes.items():
        own, where = {name: spec}, f"life_cycle.classes.{name}.ages"
        if isinstance(spec, Mapping) and "ages" in spec:
            entry = {key: value for key, value in spec.items() if key != "ages"}
            if not isinstance(spec["ages"], list) or len(spec["ages"]) != 2 or "survival" not in entry:
                raise InputError(f"{where} is the first and the last age, as in [2, 16], and goes with a survival.")
            first = whole(spec["ages"][0], where, 0, limits.LAST_YEAR)
            last = whole(spec["ages"][1], where, first, first + limits.CLASSES - 1)
            own = {f"{name}{age}": entry | {"to": f"{name}{age + 1}"} for age in range(first, last)}
            by_season = seasons and isinstance(entry["survival"], Mapping)
            dying = {"survival": entry["survival"] | {seasons[-1]: 0} if by_season else 0}
            own[f"{name}{last}"] = entry if "to" in entry else entry | dying
        if twice := [label for label in own if label in written]:
            raise InputError(f'life_cycle.classes: "{twice[0]}" is declared twice, since a range of ages has it.')
        written |= own
        if len(written) > limits.CLASSES:
            break
    return written


def parse_stage(name: str, spec: Any, classes: Sequence[str], seasons: Sequence[str] = ()) -> Stage:
    where = f"life_cycle.classes.{name}"
    given = section(spec, where, ("survival", "to", "fecundity", "offspring", "offspring_to", "ages"))
    by_season = _by_season(given.get("survival", 0), seasons, f"{where}.survival")
    survival = tuple(factor for factors in by_season for factor in factors)
    if ("survival" in given) != ("to" in given) and not ("survival" in given and 0 in survival):
        raise InputError(f"{where}: survival and to go together. Leave both out for a class that always dies.")
    if "fecundity" not in given and {"offspring", "offspring_to"} & set(given):
        raise InputError(f"{where} describes offspring but has no fecundity.")
    fecundity = parse_product(given.get("fecundity", 0), f"{where}.fecundity")
    to = _split(given["to"], classes, f"{where}.to") if "to" in given else {}
    recruits = _split(given.get("offspring_to", classes[0]), classes, f"{where}.offspring_to")
    return Stage(
        name,
        survival,
        {} if 0 in survival else to,
        fecundity,
        {} if 0 in fecundity else recruits,
        *_offspring(given.get("offspring", "poisson"), fecundity, f"{where}.offspring"),
        by_season if seasons else (),
    )
