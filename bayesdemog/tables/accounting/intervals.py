"""Survival over parts of a year, which must not be pooled as if each part were a year."""

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, number
from bayesdemog.expression import Array
from bayesdemog.tables.accounting.identifiers import identifiers
from bayesdemog.tables.grid.cells import folded
from bayesdemog.tables.layout import vocabulary
from bayesdemog.tables.layout.seasons import MONTHS, possible_months
from bayesdemog.tables.layout.table import Table, count_of
from bayesdemog.tables.layout.vocabulary import PERIODS, says

INTERVAL = "interval_months"  # an option, and a role
_MONTHS = frozenset(name.lower()[:length] for name in MONTHS for length in (3, 4, 9))
_A_YEAR = (12, 52, 365, 366)
_OF_DURATIONS = {"in", "of", "length", "n", "followed", "monitored", "tracked", "exposure"}
_MANY_PARTS = 6  # rows a year and class


def _names_other_animals(header: str) -> bool:
    """The rows that it tells apart are of different animals, not of different times."""
    others = vocabulary.RECORDS | vocabulary.SHARED_BY_RECORDS | vocabulary.SAMPLES
    return vocabulary.names_a_place(header) or says(header, others | vocabulary.DEATHS | vocabulary.CENSORED)


def _is_a_time(table: Table, at: int) -> bool:
    column = table.column(at)
    if says(column.header, vocabulary.EVENTS) and not np.any(table.column(table.measures()[0]).values > 1):
        return False  # a date in the life of each row's one animal
    if column.is_worded and all(says(text, _MONTHS | vocabulary.SEASONS | PERIODS) for text in column.levels):
        return True
    evenly_spaced = column.is_whole and len(set(np.diff(np.unique(column.known)))) == 1
    numbered = evenly_spaced and (column.known.min() <= 1 or len(column.levels) >= _MANY_PARTS)
    # Such numbers under an unknown header are periods if they give each row of a year its own.
    counts_off = numbered and not _names_other_animals(column.header) and count_of(table.keys(at)) == len(table.rows)
    return column.holds_dates or says(column.header, PERIODS) or counts_off


def periods_within_years(table: Table) -> list[int]:
    """The columns that divide a year's rows by time."""
    keys, (named, apparent) = table.keys(), identifiers(table, vocabulary.MARKS)
    if any(count_of(table.keys(c)) == len(keys) for c in (*named, *apparent) if not _is_a_time(table, c)):
        return []  # a row for each animal and year, whatever its dates
    dated = [table.roles["year"]] if "year" in table.roles else []
    return [
        c
        for c in (*table.spare(), *dated)
        if count_of(table.keys(c)) > 1.5 * count_of(keys)
        and np.mean(table.column(c).labels != "") > 0.9
        and (c in dated or _is_a_time(table, c))
    ]


def _follow_on(table: Table) -> bool:
    """Whether the survivors of one row are those at risk in the next of its year, or an animal has many rows in one."""
    if "se" in table.form.measures:
        return False
    at_risk, survived = (pd.Series(table.column(table.roles[role]).values) for role in table.form.measures)
    following = at_risk.groupby(table.keys()).shift(-1)
    telling = following.notna() & (survived < at_risk) & (survived > 1)
    chained = telling.sum() >= 5 and (following == survived)[telling].mean() > 0.6
    named = identifiers(table, vocabulary.MARKS)[0]
    return bool(chained) or any(len(table.rows) > 2.5 * count_of(table.keys(c)) for c in named)


def _are_many_and_safe(table: Table) -> bool:
    """Many tallies a year, in which few die, and no column says that they are of different animals."""
    if "se" in table.form.measures:
        return False
    at_risk, survived = (table.column(table.roles[role]).known for role in table.form.measures)
    groups = [c for c in (*table.spare(), *table.settled) if _names_other_animals(table.header[c])]
    labels = [c for c in groups if not says(table.header[c], vocabulary.DEATHS | vocabulary.CENSORED)]
    many = len(table.rows) >= _MANY_PARTS * count_of(table.keys(*labels))
    return many and len(at_risk) > 0 and bool(np.median(at_risk) > 5 and survived.sum() > 0.9 * at_risk.sum())


def _months_apart(table: Table, at: int | None) -> float:
    """The likeliest interval, for the advice."""
    if at is not None:
        is_month = folded(table.header[at]).startswith("mo")
        for months in possible_months(table.cells(at), bare_numbers=is_month)[:1]:
            if count_of(table.keys(at)) <= len(set(zip(table.keys(), months, strict=True))):
                return float(np.diff(np.unique(months), append=months.min() + 12).min())
    own = table.keys() if at is None else table.keys()[~pd.Series(table.keys(at)).duplicated()]
    return 12 / np.bincount(own).max()


def _refuse_durations(table: Table) -> None:
    for column in map(table.column, table.spare()):
        words = set(vocabulary.words(column.header)) - _OF_DURATIONS
        if not (words and words <= vocabulary.DURATIONS and column.is_numeric and column.known.max() <= 2 * 366):
            continue
        if not np.isin(column.known, (*_A_YEAR, *([] if "months" in words else [1]))).all():
            header = column.header
            how = "Say so with" if "months" in words else "Turn it into months, and name it with"
            table.doubt(
                f'is "{header}" how long the animals of each row were followed? {how} columns = {{ {INTERVAL} = '
                f'"{header}" }}, or if each row is a year\'s survival, set ignore = ["{header}"].'
            )


def _refuse_short_spans(table: Table) -> None:
    """Two columns of dates, between which tallies of animals were followed."""
    dated = [c for c in (*table.spare(), table.roles.get("year")) if c is not None and table.column(c).holds_dates]
    if len(dated) != 2 or (
        "se" not in table.form.measures and not np.any(table.column(table.measures()[0]).values > 1)
    ):
        return
    first, second = ([12 * table.column(c).years + x for x in possible_months(table.cells(c))] for c in dated)
    spans = [np.median(np.abs(a - b)) for a in first for b in second]
    if spans and 0 < max(spans) < 10:
        table.doubt(
            f'"{table.header[dated[0]]}" and "{table.header[dated[1]]}" are less than a year apart. Give the months '
            f"that each row covers in a column headed {INTERVAL}, or if each is a year's survival, set {INTERVAL} = 12."
        )


def settle_intervals(table: Table) -> None:
    """A step for survival."""
    if not table.rows:
        return
    periods = periods_within_years(table)
    if INTERVAL in table.options or INTERVAL in table.roles:
        table.settled |= set(periods)
        return
    if periods or ((_follow_on(table) or _are_many_and_safe(table)) and not table.ignored()):
        at = periods[0] if periods else None
        how = "a year's rows look like a series in time" if at is None else f'"{table.header[at]}" divides the year'
        table.doubt(
            f"{how}, so a row seems to be survival over part of one. Give that part in months, as in {INTERVAL} = "
            f"{_months_apart(table, at):.4g}, or in a column headed {INTERVAL}. If every row is a whole year's "
            f"survival, set {INTERVAL} = 12."
        )
    _refuse_durations(table)
    _refuse_short_spans(table)


def refuse_periods(table: Table) -> None:
    """A step for a yearly rate that parts of a year cannot be turned into."""
    size = table.form.measures[0]
    if size in table.roles and np.any(table.column(table.roles[size]).values > 1):
        for header in (table.header[c] for c in periods_within_years(table) if c != table.roles.get("year")):
            table.doubt(
                f'"{header}" divides the year, and pooling its rows would give the rate of one part. Give each year '
                f'one row, with all its young, or if each row has other {size}, set ignore = ["{header}"].'
            )


def intervals(table: Table) -> dict[str, Array]:
    """Each row's `interval` in years, unless all are one."""
    if INTERVAL in table.roles and INTERVAL in table.options:
        raise InputError(f"data.{table.what}.{INTERVAL} is also a column of {table.grid.name}. Keep one.")
    if INTERVAL in table.roles:
        months = table.numbers(table.roles[INTERVAL])
        table.refuse(~((months > 0) & (months <= 12)), "the interval must be above 0, and at most 12 months.")
    else:
        months = np.full(
            len(table.rows), number(table.options.get(INTERVAL, 12), f"data.{table.what}.{INTERVAL}", 0.01, 12)
        )
    if np.all(months == 12):
        return {}
    lengths = f"{months.min():g}" + (f" to {months.max():g}" if np.ptp(months) else "")
    table.note(f"a row is survival over {lengths} month(s), at a risk that is the same all through its year.")
    return {"interval": months / 12}
