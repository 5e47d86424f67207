"""The one error that bad input raises, and the checks that word it."""

import difflib
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any


class InputError(ValueError):
    """A model, table or option that cannot be used. The message names the cause and the remedy.

    Examples:
        >>> try:
        ...     bd.load_model("absent.toml")
        ... except bd.InputError as error:
        ...     print(error)
        absent.toml: no such file.
    """


def quoted(names: Iterable[object], most: int = 12) -> str:
    listed = [f'"{name}"' for name in names]
    return ", ".join(listed[:most]) + (", ..." if len(listed) > most else "")


def suggestion(name: object, known: Iterable[str]) -> str:
    by_lower = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.4)
    guess = f'Did you mean "{by_lower[nearest[0]]}"? ' if nearest else ""
    return f"{guess}Known: {quoted(by_lower.values(), most=24) or 'none'}."


def choice(value: Any, known: Iterable[str], where: str) -> str:
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise InputError(f'{where}: "{value}" is unknown. {suggestion(value, known)}')
    return value


def section(value: Any, where: str, keys: Iterable[str] | None = None) -> dict[str, Any]:
    """A table of a model file, with every key among `keys`."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"{where} must be a table of keys and values, not {value!r}.")
    if keys is not None:
        known = list(keys)
        for key in value:
            if key not in known:
                raise InputError(f'{where}: unknown key "{key}". {suggestion(key, known)}')
    return {str(key): item for key, item in value.items()}


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def number(value: Any, where: str, lowest: float = -math.inf, highest: float = math.inf) -> float:
    if not is_number(value) or not abs(value) < 1e300:
        raise InputError(f"{where} must be a finite number, not {value!r}.")
    if not lowest <= value <= highest:
        limits = f"at least {lowest:,.10g}" if value < lowest else f"at most {highest:,.16g}"
        raise InputError(f"{where} is {value}; it must be {limits}.")
    return float(value)


def whole(value: Any, where: str, lowest: float = 0, highest: float = math.inf) -> int:
    if number(value, where, lowest, highest) % 1:
        raise InputError(f"{where} must be a whole number, not {value!r}.")
    return int(value)


def flag(value: Any, where: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{where} must be true or false, not {value!r}.")
    return value


def names(value: Any, known: Iterable[str], where: str) -> tuple[str, ...]:
    """One name or a list of distinct names, all among `known`."""
    known = list(known)
    listed = [value] if isinstance(value, str) else value
    if not isinstance(listed, list | tuple) or not listed:
        raise InputError(f"{where} must list at least one of {quoted(known)}.")
    chosen = tuple(choice(str(item), known, where) for item in listed)
    if len(set(chosen)) < len(chosen):
        raise InputError(f"{where} has a name twice: {quoted(chosen)}.")
    return chosen
