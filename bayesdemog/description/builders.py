"""The usual life cycles, written out as the class tables of a model file."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesdemog import limits
from bayesdemog.description.labels import aligned_lists, aligned_matrices, by_number
from bayesdemog.description.plain import plain
from bayesdemog.errors import InputError, whole

type Rate = str | float | Sequence[str | float] | None
type Classes = dict[str, dict[str, Any]]


def _names(names: Sequence[str] | None, size: int, stem: str, first: int = 1) -> list[str]:
    listed = [f"{stem}{first + i}" for i in range(size)] if names is None else [str(name) for name in names]
    if len(set(listed)) != size or len(listed) != size:
        raise InputError(f"names must hold {size} different names, one for each class.")
    return listed


def _listed(values: Any, what: str) -> list[Any]:
    if isinstance(values, str) or not np.iterable(values):
        raise InputError(f"{what} must be a list with an entry for each class, not {values!r}.")
    return [plain(value) for value in values]


def _entry(survival: Rate, to: Any, fecundity: Rate, offspring: Any = "poisson") -> dict[str, Any]:
    entry = {"survival": survival, "to": to} if survival else {}
    if fecundity:
        entry["fecundity"] = fecundity
        if offspring != "poisson":
            entry["offspring"] = offspring
    return entry


def leslie(
    survival: Any, fecundity: Any, terminal: bool | None, names: Sequence[str] | None, offspring: Any, first_age: int
) -> Classes:
    fecundity, survival = aligned_lists(names, fecundity=fecundity, survival=survival)
    survival, fecundity = _listed(survival, "survival"), _listed(fecundity, "fecundity")
    size = len(fecundity)
    if len(survival) == size - 1 and not terminal:
        survival.append(0)
    elif len(survival) != size or (terminal is False and survival[-1]):
        raise InputError(
            f"{size} age classes need {size} survivals with a terminal class, or {size - 1} without one; "
            f"there are {len(survival)}."
        )
    ages = _names(names, size, "age", first_age)
    return {age: _entry(survival[i], ages[min(i + 1, size - 1)], fecundity[i], offspring) for i, age in enumerate(ages)}


def stages(survival: Any, advance: Any, fecundity: Any, names: Sequence[str] | None, offspring: Any) -> Classes:
    survival, fecundity, advance = aligned_lists(names, survival=survival, fecundity=fecundity, advance=advance)
    survival, fecundity = _listed(survival, "survival"), _listed(fecundity, "fecundity")
    advance, size = _listed(advance, "advance"), len(survival)
    if len(fecundity) != size or len(advance) != size - 1:
        raise InputError(f"{size} stages need {size} fecundities and {size - 1} probabilities of advancing.")
    order = _names(names, size, "stage")
    moves = [order[i + 1] if p == 1 else {order[i + 1]: p, order[i]: "rest"} for i, p in enumerate(advance)]
    return {name: _entry(survival[i], [*moves, name][i], fecundity[i], offspring) for i, name in enumerate(order)}


def from_matrices(survival: Any, fecundity: Any, names: Sequence[str] | None) -> Classes:
    survival, fecundity, names = aligned_matrices(survival, fecundity, names)
    try:
        moves, births = np.asarray(survival, dtype=float), np.asarray(fecundity, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError("The survival and fecundity matrices must hold numbers.") from error
    if moves.ndim != 2 or moves.shape != births.shape or moves.shape != moves.shape[::-1]:
        raise InputError("The survival and fecundity matrices must be square and of one size.")
    if not (np.all(moves >= 0) and np.all(births >= 0)):
        raise InputError("The survival and fecundity matrices cannot hold negative or missing entries.")
    order = _names(names, len(moves), "stage")

    def split(column: Any) -> dict[str, float]:
        return {order[i]: float(column[i] / column.sum()) for i in np.flatnonzero(column)}

    classes = {}
    for name, lives, young in zip(order, moves.T, births.T, strict=True):
        if lives.sum() > 1 + 1e-9:
            raise InputError(
                f'The transition probabilities out of "{name}" add up to {lives.sum():g}, above 1. Columns are '
                "the class of origin, and offspring belong in the fecundity matrix."
            )
        classes[name] = _entry(min(float(lives.sum()), 1.0), split(lives), float(young.sum()))
        if young.any():
            classes[name]["offspring_to"] = split(young)
    return classes


def _at_age(value: Any, age: int, what: str) -> Any:
    if not isinstance(value, Mapping):
        return plain(by_number(value))
    if 1 not in value:
        raise InputError(f"{what} by age must start at age 1.")
    return plain(by_number(value[max(start for start in value if start <= age)]))


def by_offspring_number(ages: int, survival: Any, transitions: Any, first_litter: Any, young_survival: Rate) -> Classes:
    def split(age: int, shares: Any) -> dict[str, Any]:
        return {f"age{age}_{m}": share for m, share in enumerate(_listed(shares, "transitions")) if share != 0}

    ages = whole(ages, "ages", 1, limits.CLASSES)
    recruits = split(1, by_number(first_litter))
    classes: Classes = {}
    present = list(recruits)
    for age in range(1, ages + 1):
        entered: dict[str, Any] = {}
        for name in sorted(present, key=lambda name: int(name.rpartition("_")[2])):
            litter = int(name.rpartition("_")[2])
            classes[name] = {}
            if age < ages:
                lives, rows = _at_age(survival, age, "survival"), _at_age(transitions, age, "transitions")
                if litter >= len(rows) or (isinstance(lives, list) and litter >= len(lives)):
                    raise InputError(f"transitions and survival need an entry for females with {litter} young.")
                to = split(age + 1, rows[litter])
                classes[name] = _entry(lives[litter] if isinstance(lives, list) else lives, to, None)
                entered |= to
            if litter:
                each = list(young_survival) if isinstance(young_survival, list | tuple) else [young_survival]
                brood = {"dist": "binomial", "litter": litter}
                classes[name] |= {"fecundity": [litter, *each], "offspring": brood, "offspring_to": recruits}
        present = list(entered)
    return classes
