"""The precision of counts as survey reports give it: standard errors, CVs, errors of logarithms, or limits."""

import math

import numpy as np
from scipy.special import ndtri

from bayesdemog.errors import InputError, choice, number, quoted
from bayesdemog.expression import Array
from bayesdemog.tables.layout import vocabulary
from bayesdemog.tables.layout.table import Table

SMALL_INDEX = 10
ROLES = ("cv", "log_se", "lower", "upper")  # those that can stand in for `se`


def _from_log(counts: Array, errors: Array) -> Array:
    return counts * np.sqrt(np.expm1(np.minimum(errors, 20) ** 2))


def _unit(table: Table, column: int, counts: Array, base: float | None) -> str:
    errors, header = table.numbers(column), table.header[column]
    given, is_cv = (errors > 0) & (counts > 0), column == table.roles.get("cv")
    per_cent = "%" in header or {"percent", "pct"} & set(vocabulary.words(header))
    if "se_unit" in table.options:
        return choice(
            table.options["se_unit"], ("count", "cv", "percent", "log", "variance"), f"data.{table.what}.se_unit"
        )
    is_huge = not base and not is_cv and not per_cent and given.any() and np.median(errors[given] / counts[given]) > 3
    if is_huge or {"var", "variance"} & set(vocabulary.words(header)):
        table.fail(
            int(np.argmax(given)),
            f'"{header}" looks like variances, not standard errors. Set se_unit = "variance" to take their square '
            'roots (check: --se-unit variance), or se_unit = "count" if they are standard errors.',
        )
    if base or column == table.roles.get("log_se"):
        return "log"
    if is_cv and not per_cent:
        table.refuse(errors > 2, f'"{header}" is above 2. Is it in per cent? Say so with se_unit = "percent" or "cv".')
    if is_cv or not given.any():
        return "count" if not is_cv else "percent" if per_cent else "cv"
    relative = errors[given] / counts[given]
    tiny = errors[given].max() <= 2 and np.median(relative) < 0.015 and np.median(counts[given]) >= SMALL_INDEX
    like_per_cent = 2 < errors[given].max() <= 100 and np.median(relative) < 0.003
    if tiny or like_per_cent or per_cent or "cv" in vocabulary.words(header) or vocabulary.logarithm_in(header):
        table.fail(
            int(np.argmax(given)),
            f'"{header}" is {errors[given][0]:g} beside a count of {counts[given][0]:g}. These look like '
            'coefficients of variation (CVs), not numbers of animals. Say which with se_unit = "cv", "percent", '
            '"log" (the se of ln count) or "count" (check: --se-unit cv).',
        )
    return "count"


def _from_limits(table: Table, counts: Array, base: float | None) -> Array:
    """Limits are symmetric about the estimate or about its logarithm, and show which."""
    table.require("lower", "upper")
    lower, upper = (table.numbers(table.roles[role], signed=True) for role in ("lower", "upper"))
    lower, upper = (base**lower, base**upper) if base else (lower, upper)
    table.refuse(np.isnan(lower) != np.isnan(upper), "this count has only one of its limits. Give both or neither.")
    table.refuse((lower > counts * 1.001) | (upper < counts / 1.001), "the count lies outside its own limits.")
    level = number(table.options.get("interval", 0.95), f"data.{table.what}.interval", 0.5, 0.999)
    z, (low, count, high) = ndtri((1 + level) / 2), (x[(lower > 0) & (counts > 0)] for x in (lower, counts, upper))
    logged = np.abs(np.sqrt(low * high) / count - 1).sum() < np.abs((low + high) / 2 / count - 1).sum()
    table.grid.notes.append(
        f"{table.grid.name}: {quoted(table.header[table.roles[role]] for role in ('lower', 'upper'))} are read as "
        f"{level:.0%} limits, symmetric {'on the log scale' if logged else 'about the count'}; `interval` sets the "
        "level."
    )
    with np.errstate(all="ignore"):
        # A lower limit at or below zero has been cut off, so the upper one speaks alone.
        plain = np.where(lower > 0, (upper - lower) / 2, upper - counts) / z
        return np.where(logged & (lower > 0), _from_log(counts, np.log(upper / lower) / (2 * z)), plain)


def standard_errors(table: Table, column: int | None, counts: Array, base: float | None) -> Array:
    """In the units of the counts; NaN where none is given. `base` is that of counts that were logged."""
    if column is None and {"lower", "upper"} & set(table.roles):
        return _from_limits(table, counts, base)
    if "interval" in table.options:
        raise InputError(f"data.{table.what}.interval is the level of lower and upper limits, and none are used.")
    if column is None:
        return np.full(len(counts), np.nan)
    errors, unit = table.numbers(column), _unit(table, column, counts, base)
    if unit == "variance":
        errors, unit = np.sqrt(errors), "log" if base else "count"
    if unit == "count":
        return errors
    table.grid.notes.append(
        f'{table.grid.name}: "{table.header[column]}" is read as a relative error (se_unit = "{unit}").'
    )
    if unit == "log":
        return _from_log(counts, errors * math.log(base or math.e))
    return counts * errors / (100 if unit == "percent" else 1)


def choose_errors(table: Table, by_header: bool) -> None:
    """Keep one form of error: a named one, else the first found. Unless `by_header`, only `se` is found unasked."""
    named = table.options.get("columns", {})
    found = [role for role in ("se", *ROLES) if role in table.roles]
    usable = [role for role in found if role in named] or [role for role in found if by_header or role == "se"]
    kept = ("lower", "upper") if usable[:1] in (["lower"], ["upper"]) else usable[:1]
    if idle := [role for role in found if role in named and role not in kept]:
        raise InputError(f"data.{table.what}.columns names both {kept[0]} and {idle[0]}. Give one form of error.")
    for role in found:
        if role not in kept:
            del table.roles[role]
        elif role in ("cv", "log_se"):
            table.roles["se"] = table.roles[role]
