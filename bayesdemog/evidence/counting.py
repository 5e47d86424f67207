"""The keys of [observation] and of a survey that say what is counted, and how well."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from bayesdemog.description.priors import POSITIVE, PROBABILITY, Parameter, is_by_name, parse_parameter
from bayesdemog.description.stage import Product, parse_product, rate_names
from bayesdemog.errors import InputError, choice, names, section
from bayesdemog.evidence.families import (
    COUNTING_ERRORS,
    CountingError,
    Lognormal,
)
from bayesdemog.evidence.kind import Groups
from bayesdemog.tables import TOTAL

ALL = ""  # the key of an error that holds for every label
_SCALE_SPREAD = 2  # of the default prior, on the log scale, around the ratio that the counts suggest
_BY_MEMBER = {"detection": {"dist": "Uniform"}, "scale": {"dist": "LogNormal", "mu": 0, "sigma": 1}}


def parse_scale(name: str, spec: Any, where: str, usual: float = 1.0) -> Parameter:
    default = {"dist": "LogNormal", "mu": math.log(usual), "sigma": _SCALE_SPREAD}
    scale = parse_parameter(name, spec, POSITIVE, f"{where}.scale", default)
    if scale.is_zero:
        raise InputError(f"{where}.scale must be above 0.")
    return scale


def named_share(given: Mapping[str, Any], where: str, structured: bool) -> tuple[str | None, Product]:
    """Which of `detection` and `scale` names a rate, if either does, and its factors."""
    for key in ("detection", "scale"):
        spec = given.get(key)
        if isinstance(spec, str | list) or (isinstance(spec, Mapping) and "formula" in spec):
            factors = parse_product(spec, f"{where}.{key}", 1 if key == "detection" else math.inf)
            if not rate_names(factors) or 0 in factors:
                raise InputError(f"{where}.{key} must be a quantity, name a rate, or list one among factors above 0.")
            if not structured:
                raise InputError(f"{where}.{key} names a rate, which needs a structured model. Give a number or prior.")
            return key, factors
    return None, ()


def parse_errors(
    given: Mapping[str, Any], labels: Sequence[str], where: str, stem: str, structured: bool
) -> tuple[type[CountingError], dict[str, Parameter]]:
    """`stem` names the sd, with a place for its label."""
    offered = [name for name, family in COUNTING_ERRORS.items() if family.in_one_dimension or structured]
    error = COUNTING_ERRORS[choice(given.get("error", Lognormal.name), offered, f"{where}.error")]
    if unused := {"sd", "detection"} & set(given) - {error.key}:
        key = min(unused)
        other = ", or give it as scale, which multiplies the mean" if key == "detection" and error.takes_scale else ""
        raise InputError(f'{where}.{key} has no meaning with error = "{error.name}". Remove one or the other{other}.')
    spec = given.get(error.key or "")
    if named_share(given, where, structured)[0] == "detection":
        return error, {}
    if error.key == "sd" and is_by_name(spec, labels):
        name = stem.replace("]", ":{}]") if "[" in stem else stem + "[{}]"
        parsed = {k: error.parse(x, f"{where}.sd.{k}", name.replace("{}", k))[1] for k, x in spec.items()}
        return error, {label: parameter for label, parameter in parsed.items() if parameter}
    error, parameter = error.parse(spec, f"{where}.{error.key}", stem)
    return error, {ALL: parameter} if parameter else {}


def parse_by_member(
    given: Mapping[str, Any], spec: Mapping[str, Any], classes: Sequence[str], where: str, stem: str
) -> tuple[Mapping[str, Any], dict[int, Parameter]]:
    """A detection or scale that is a table by class, and the section with a number in its place."""
    for key, support in (("detection", PROBABILITY), ("scale", POSITIVE)):
        if is_by_name(table := given.get(key), classes):
            if spec["model"] != "structured":
                raise InputError(f"{where}.{key} by class needs a structured model.")
            name = stem.replace("_sd", f"_{key}", 1)
            name, usual = name.replace("]", ":{}]") if "[" in name else name + "[{}]", _BY_MEMBER[key]
            own = {
                classes.index(k): parse_parameter(name.replace("{}", k), x, support, f"{where}.{key}.{k}", usual)
                for k, x in table.items()
            }
            return {**given, key: 0.5 if key == "detection" else 1.0}, own
    return given, {}


def parse_groups(given: Mapping[str, Any], classes: Sequence[str], where: str) -> Groups:
    sums = section(given.get("sums"), f"{where}.sums")
    if clash := set(sums) & {*classes, TOTAL}:
        raise InputError(f'{where}.sums: "{clash.pop()}" already names a class or the total. Choose another name.')
    members = {TOTAL: given.get("counted", list(classes)), **{name: [name] for name in classes}, **sums}
    return {
        label: tuple(sorted(map(classes.index, names(listed, classes, f"{where} (counted or sums), {label}"))))
        for label, listed in members.items()
    }
