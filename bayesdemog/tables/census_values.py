"""What the numbers of a census mean: logarithms, an index, relative errors, and zeros that stand for gaps."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bayesdemog import limits
from bayesdemog.errors import InputError, choice, flag
from bayesdemog.expression import Array
from bayesdemog.tables import headers
from bayesdemog.tables.census_columns import CountColumn
from bayesdemog.tables.oddities import missing_value_code, yearly_noise
from bayesdemog.tables.table import Table

_BASES = {"e": math.e, "10": 10, "2": 2}
_SMALL_INDEX = 10
_LARGEST_LOGARITHM = 50


def _logarithm(table: Table, column: int, is_class: bool) -> headers.Logarithm | None:
    header, stated = table.header[column], table.options.get("logged")
    written = headers.logarithm_in(header)
    if stated is False or (stated is None and (is_class or written is None)):
        return None
    if stated is not None:
        base = _BASES[choice(str(stated), _BASES, "data.census.logged (or false)")]
        return headers.Logarithm(base, written.offset if written else 0, header)
    if np.nanmax(table.numbers(column, signed=True), initial=0) > _LARGEST_LOGARITHM:
        return None
    if written and written.base is None:
        raise InputError(
            f'{table.grid.name}: "{header}" seems to hold logarithms, but does not say to which base. Set logged = "e" '
            "or logged = 10 for this table (check: --logged e), or logged = false if they are counts."
        )
    return written


def _standard_errors(table: Table, column: int, counts: Array, base: float | None) -> Array:
    """In the units of the counts."""
    errors, header = table.numbers(column), table.header[column]
    given = (errors > 0) & (counts > 0)
    if "se_unit" in table.options:
        unit = choice(table.options["se_unit"], ("count", "cv", "percent", "log"), "data.census.se_unit")
    elif base or not given.any():
        unit = "log" if base else "count"
    else:
        unit, relative = "count", errors[given] / counts[given]
        tiny = errors[given].max() <= 2 and np.median(relative) < 0.015 and np.median(counts[given]) >= _SMALL_INDEX
        per_cent = 2 < errors[given].max() <= 100 and np.median(relative) < 0.003
        said = "%" in header or {"cv", "percent", "pct"} & set(headers.words(header)) or headers.logarithm_in(header)
        if tiny or per_cent or said:
            table.fail(
                int(np.argmax(given)),
                f'"{header}" is {errors[given][0]:g} beside a count of {counts[given][0]:g}. These look like '
                'coefficients of variation (CVs), not numbers of animals. Say which with se_unit = "cv", "percent", '
                '"log" (the se of ln count) or "count" (check: --se-unit cv).',
            )
    if unit == "count":
        return errors
    table.grid.notes.append(f'{table.grid.name}: "{header}" is read as a relative error (se_unit = "{unit}").')
    if unit == "log":
        return counts * np.sqrt(np.expm1(np.minimum(errors * math.log(base or math.e), 20) ** 2))
    return counts * errors / (100 if unit == "percent" else 1)


def counts_and_errors(
    table: Table, at: CountColumn, wording: Callable[[int], str], is_class: bool
) -> tuple[Array, Array]:
    logarithm = _logarithm(table, at.column, is_class)
    counts = table.numbers(at.column, signed=logarithm is not None, of=wording)
    if logarithm:
        assert logarithm.base
        if np.any(huge := counts > math.log(limits.ANIMALS, logarithm.base)):
            table.fail(int(np.argmax(huge)), f"{counts[huge][0]:g} is too large to be a logarithm. Set logged = false.")
        counts = np.maximum(logarithm.base**counts - logarithm.offset, 0)
        table.grid.notes.append(
            f'{table.grid.name}: "{table.header[at.column]}" holds logarithms to base '
            f"{'e' if logarithm.base == math.e else logarithm.base}, which are undone."
        )
    elif "missing" not in table.options:
        code = missing_value_code(counts) or 0
        if code >= 999 and set(f"{code:.10g}") <= set("9.") and code > 3 * np.nanmax(counts[counts != code]):
            table.refuse_code(at.column, counts, code)
    if at.se is None:
        return counts, np.full(len(counts), np.nan)
    return counts, _standard_errors(table, at.se, counts, logarithm.base if logarithm else None)


def small_fractions(cells: pd.DataFrame) -> bool:
    """Whether the counts are fractions and a year's are typically too few to be estimates of animals."""
    totals = cells.groupby(["year", "class"])["count"].mean().groupby("year").sum()
    return bool((cells["count"] % 1 > 0).any() and totals.median() < _SMALL_INDEX)


def why_an_index(table: Table, cells: pd.DataFrame, written: Sequence[str]) -> str | None:
    """None if the counts are animals. `written` has the headers and labels that are not the model's classes."""
    if "index" in table.options:
        return "the option index says so" if flag(table.options["index"], "data.census.index") else None
    if named := [header for header in written if headers.names_an_index(header)]:
        return f'of the header "{named[0]}"'
    return f"the values are fractions, typically below {_SMALL_INDEX}" if small_fractions(cells) else None


def unlikely_zeros(cells: pd.DataFrame) -> list[int]:
    """The years in which these counts, added up, are zero where their neighbours all but rule that out."""
    totals = cells.groupby(["year", "class"])["count"].min().groupby("year").sum()
    positive = cells[cells["count"] > 0].groupby(["year", "class"])["count"].mean().groupby("year").sum()
    if len(positive) < 5 or positive.quantile(0.1) < 10:
        return []
    around = pd.DataFrame({side: positive.reindex(totals.index, method=side) for side in ("ffill", "bfill")})
    level = around.min(axis=1)
    # At either end a zero may be an extinction or a founding, so it takes more to doubt it.
    least = np.where(around.isna().any(axis=1), 50, 15)
    unlikely = (totals == 0) & (level >= least) & (np.log(2 * level) > 6 * yearly_noise(np.log(positive)))
    return totals.index[unlikely].tolist()


def zeros_message(cells: pd.DataFrame, years: Sequence[int], what: str) -> str:
    place = cells.loc[cells["year"].isin(years) & (cells["count"] == 0), "place"].iloc[0]
    return (
        f"{place}: {what} is 0 in {', '.join(map(str, years))}, among counts of about "
        f"{cells.loc[cells['count'] > 0, 'count'].median():,.0f}. Were there no surveys? Empty those cells, or set "
        'zeros = "missing" to leave out every zero, or zeros = "counted" if none were found (check: --zeros).'
    )


def with_zeros_settled(table: Table, cells: pd.DataFrame) -> pd.DataFrame:
    if "zeros" not in table.options:
        if years := unlikely_zeros(cells):
            raise InputError(zeros_message(cells, years, "the count"))
        return cells
    zero = cells["count"] == 0
    if choice(table.options["zeros"], ("missing", "counted"), "data.census.zeros") == "counted" or not zero.any():
        return cells
    table.grid.notes.append(f"{table.grid.name}: {zero.sum()} zeros are read as missing.")
    return cells[~zero]
