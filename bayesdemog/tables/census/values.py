"""What the numbers of a census mean: logarithms, an index, relative errors, and zeros that stand for gaps."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from statistics import median_low

import numpy as np
import pandas as pd

from bayesdemog import limits
from bayesdemog.errors import InputError, choice, flag
from bayesdemog.expression import Array
from bayesdemog.findings import warning
from bayesdemog.tables.census.columns import CountColumn
from bayesdemog.tables.census.standard_errors import SMALL_INDEX, standard_errors
from bayesdemog.tables.layout import vocabulary
from bayesdemog.tables.layout.table import Table
from bayesdemog.tables.layout.vocabulary import SYNONYMS
from bayesdemog.tables.oddities import missing_value_code, yearly_noise

_BASES = {"e": math.e, "10": 10, "2": 2}
_LARGEST_LOGARITHM = 50
_BASE_VALUES = (1, 100, 1000)  # of an index in its base year
_FINEST_STEP = 10**6  # parts of 1
_TELLING_VALUES = 6  # fewer distinct whole numbers often have a common factor by chance


def _logarithm(table: Table, column: int, is_class: bool) -> vocabulary.Logarithm | None:
    header, stated = table.header[column], table.options.get("logged")
    written = vocabulary.logarithm_in(header)
    if stated is False or (stated is None and (is_class or written is None)):
        return None
    if stated is not None:
        base = _BASES[choice(str(stated), _BASES, f"data.{table.what}.logged (or false)")]
        return vocabulary.Logarithm(base, written.offset if written else 0, header)
    if np.nanmax(table.numbers(column, signed=True), initial=0) > _LARGEST_LOGARITHM:
        return None
    if written and written.base is None:
        raise InputError(
            f'{table.grid.name}: "{header}" seems to hold logarithms, but does not say to which base. Set logged = "e" '
            "or logged = 10 for this table (check: --logged e), or logged = false if they are counts."
        )
    return written


def _base_of_whole_numbers(values: Array) -> str | None:
    """If undoing a logarithm gives whole numbers, within the digits that are written, beyond what chance would."""
    values = np.unique(values[values % 1 > 0])
    if not len(values) or values.max() > _LARGEST_LOGARITHM:
        return None
    digits = next((k for k in range(1, 12) if np.allclose(values, np.round(values, k), rtol=0, atol=1e-13)), 12)
    for name, base in _BASES.items():
        undone = base**values
        leeway = np.minimum(0.6 * 10.0**-digits * math.log(base) * undone, 0.5)
        if np.all(np.abs(undone - np.rint(undone)) <= leeway) and np.prod(2 * leeway) < 1e-6:
            return name
    return None


def counts_and_errors(
    table: Table, at: CountColumn, wording: Callable[[int], str], is_class: bool
) -> tuple[Array, Array]:
    logarithm = _logarithm(table, at.column, is_class)
    counts = table.numbers(at.column, signed=logarithm is not None, of=wording)
    if logarithm:
        assert logarithm.base
        if np.any(huge := counts > math.log(limits.ANIMALS, logarithm.base)):
            table.fail(int(np.argmax(huge)), f"{counts[huge][0]:g} is too large to be a logarithm. Set logged = false.")
        undone = logarithm.base**counts
        counts = np.maximum(
            (np.rint(undone) if _BASES.get(_base_of_whole_numbers(counts) or "") == logarithm.base else undone)
            - logarithm.offset,
            0,
        )
        table.note(
            f'"{table.header[at.column]}" holds logarithms to base '
            f"{'e' if logarithm.base == math.e else logarithm.base}, which are undone."
        )
        return counts, standard_errors(table, at.se, counts, logarithm.base)
    if "logged" not in table.options and (base := _base_of_whole_numbers(counts)):
        table.doubt(
            f'"{table.header[at.column]}" seems to hold logarithms, since {base} to the power of each is a whole '
            f'number. Set logged = "{base}" (check: --logged {base}), or logged = false if it does not.'
        )
    if "missing" not in table.options:
        code = missing_value_code(counts) or 0
        if code >= 999 and set(f"{code:.10g}") <= set("9.") and code > 3 * np.nanmax(counts[counts != code], initial=0):
            table.refuse_code(at.column, counts, code)
    return counts, standard_errors(table, at.se, counts, None)


def small_fractions(cells: pd.DataFrame) -> bool:
    """Whether the counts are fractions and a year's are typically too few to be estimates of animals."""
    if not (cells["count"] % 1 > 0).any():
        return False
    return bool(cells.groupby(["year", "class"])["count"].mean().groupby("year").sum().median() < SMALL_INDEX)


def _has_width(table: Table) -> Array:
    """The rows with an upper limit above a lower one, whether or not those are used."""
    keys = list(map(vocabulary.header_key, table.header))
    lower, upper = ([c for c, key in enumerate(keys) if key in SYNONYMS[x].split()] for x in ("lower", "upper"))
    if not (lower and upper):
        return np.zeros(len(table.rows), dtype=bool)
    return table.column(upper[0]).values > table.column(lower[0]).values


def why_an_index(table: Table, cells: pd.DataFrame, written: Sequence[str]) -> str | None:
    """None if the counts are animals. `written` has the headers and labels that are not the model's classes."""
    if "index" in table.options:
        return "the option index says so" if flag(table.options["index"], f"data.{table.what}.index") else None
    if "effort" in cells:
        return "they are counts for each unit of effort"
    if named := [header for header in written if vocabulary.names_an_index(header)]:
        return f'of the header "{named[0]}"'
    uncertain = (cells["se"] > 0) | _has_width(table)[cells["row"]]
    base, others = cells[cells["count"].isin(_BASE_VALUES) & ~uncertain], cells[uncertain]
    if base["year"].nunique() == 1 and len(base) + len(others) == len(cells) > 2 * len(base):
        return f"{base['year'].iloc[0]} is exactly {base['count'].iloc[0]:g} with no error, like a base year"
    return f"the values are fractions, typically below {SMALL_INDEX}" if small_fractions(cells) else None


def unit_warnings(table: Table, cells: pd.DataFrame, headers: Sequence[str]) -> list[str]:
    """For counts that are read as single animals, and may be thousands or per cent of a base year."""
    base = cells[(cells["count"] == 100) & ~(cells["se"] > 0)]
    if multiples := list(filter(vocabulary.names_a_multiple, headers)):
        doubt = f'{table.grid.name}: "{multiples[0]}" names a larger unit'
    elif len(base) and np.mean(cells["count"] % 1 > 0) >= 0.5:
        doubt = f"{base['place'].iloc[0]}: exactly 100 among fractions, like the base year of an index"
    else:
        return []
    remedy = "Set index = true if they are not, or index = false if they are (check: --index)."
    return [] if "index" in table.options else [warning(f"{doubt}, but the counts are read as animals. {remedy}")]


def unlikely_zeros(cells: pd.DataFrame) -> list[int]:
    """The years in which these counts, added up, are zero where their neighbours all but rule that out."""
    if cells["count"].all():
        return []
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


def with_zeros_settled(table: Table, cells: pd.DataFrame, of_dead: bool = False) -> pd.DataFrame:
    if "zeros" not in table.options:
        if (years := unlikely_zeros(cells)) and of_dead:
            table.note(f"no deaths were counted in {', '.join(map(str, years))}. Empty those cells if nobody looked.")
        elif years:
            raise InputError(zeros_message(cells, years, "the count"))
        return cells
    zero = cells["count"] == 0
    if (
        choice(table.options["zeros"], ("missing", "counted", "unlisted"), f"data.{table.what}.zeros") != "missing"
        or not zero.any()
    ):
        return cells
    table.note(f"{zero.sum()} zeros are read as missing.")
    return cells[~zero]


def rounding_step(counts: Array) -> float:
    """What the counts were rounded to, such as 1, 0.1 or 10: the largest number that divides them. 0 if there is none.

    That is the median over runs of distinct values, so that a count which was filled in or corrected does not decide.
    """
    values = [Fraction(x).limit_denominator(_FINEST_STEP) for x in np.unique(counts[counts > 0])]
    if len(values) < _TELLING_VALUES:
        values.append(Fraction(1))
    runs = [values[i : i + _TELLING_VALUES] for i in range(max(len(values) - _TELLING_VALUES, 0) + 1)]
    steps = [math.gcd(*(x.numerator for x in run)) / math.lcm(*(x.denominator for x in run)) for run in runs]
    step = median_low(steps)
    return step if step >= 1 / _FINEST_STEP else 0.0
