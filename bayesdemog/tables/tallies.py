"""Tables whose rows add up: so many events in so many trials. And estimates, which are pooled likewise."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError
from bayesdemog.tables.accounting.frequencies import one_a_row, settle_frequencies
from bayesdemog.tables.accounting.intervals import INTERVAL, refuse_periods, settle_intervals
from bayesdemog.tables.accounting.mixtures import refuse_groupings, refuse_mixed_quantities
from bayesdemog.tables.accounting.repeats import settle_repeats
from bayesdemog.tables.accounting.rivals import refuse_rivals
from bayesdemog.tables.accounting.subtotals import drop_subtotals, refuse_unnamed_subtotals
from bayesdemog.tables.grid.cells import folded
from bayesdemog.tables.layout.table import Form, Table
from bayesdemog.tables.layout.vocabulary import CENSORED, DEATHS, header_key, names_a_year, says
from bayesdemog.tables.table import date_rows, needs

type Step = Callable[[Table], None]

OPTIONS = ("duplicates", "lone_years")
FAILURES = "failures"  # the option that lists the columns of the other outcomes, in place of trials
_LARGEST_BROOD = 50  # above that, a row without trials is more likely a total
_TIMES = ("t", "occasion", "step")
_LABELLED_YEAR = re.compile(r"\D{0,12}(19|20)\d\d(\D\d{2,4})?\D{0,12}")  # as "FY2004" or "spring 2004"
_FEWEST_DEGREES = 10  # of freedom, for an sd from single measurements


def tally_steps(*own: Step) -> tuple[Step, ...]:
    """`own` steps see dated rows without named totals, and must leave the table with its measures."""
    return (
        *(refuse_groupings, drop_subtotals, date_rows, *own),
        *(refuse_mixed_quantities, refuse_unnamed_subtotals, refuse_rivals, settle_repeats, settle_frequencies),
    )


def _refuse_unread_years(table: Table) -> None:
    """Rows without years measure the typical rate, so years that were overlooked would go unnoticed."""
    for column in map(table.column, table.spare()) if "year" not in table.roles else ():
        regular = column.holds_years and np.nanmax(column.years) - np.nanmin(column.years) < 5 * len(column.levels)
        named = (names_a_year(column.header) or header_key(column.header) in _TIMES) and not column.is_worded
        if len(column.levels) > 1 and (regular or named or all(map(_LABELLED_YEAR.fullmatch, column.levels))):
            table.doubt(
                f'is "{column.header}" the year? Say so with columns = {{ year = "{column.header}" }}, or to pool all '
                f'rows as one typical year, set ignore = ["{column.header}"].'
            )


def _refuse_unknown_fates(table: Table) -> None:
    """Whoever was at risk and did not survive counts as dead. Columns of the dead or the lost can contradict that."""
    at_risk, survived = (table.column(table.roles[role]).values for role in table.form.measures)
    numeric = [column for column in map(table.column, table.spare()) if column.is_whole]
    dead = [column for column in numeric if says(column.header, DEATHS)]
    if dead and not np.any(np.abs(survived + np.sum([x.values for x in dead], axis=0) - at_risk) > 0):
        return
    for column in (x for x in numeric if says(x.header, CENSORED)):
        if column.known.any() and not np.any(survived + column.values > at_risk):
            table.fail(
                int(np.argmax(column.values > 0)),
                f'the animals under "{column.header}" would count as dead. Take those of unknown fate out of the '
                f'number at risk, and then set ignore = ["{column.header}"].',
            )


def _measurements_as_estimates(table: Table) -> None:
    """Without errors, rows are single measurements: each year's mean has the sd within years over √n."""
    if "se" in table.roles:
        return
    table.require("estimate")
    values = pd.Series(table.numbers(table.roles["estimate"], signed=True))
    years = values.groupby(table.keys())
    number, mean = years.transform("count"), years.transform("mean")
    degrees, squares = values.count() - np.sum(years.count() > 0), np.sum((values - mean) ** 2)
    if degrees < _FEWEST_DEGREES or not squares:
        table.require("se", otherwise=" Single measurements need none, if there are a dozen more of them than years.")
    sd = np.sqrt(squares / (degrees - 2))  # allows for the error of the sd itself, as Student's t does
    table.note(f"there is no se column, so rows are single measurements, with an sd within years of {sd:.3g}.")
    table.set_column("estimate", mean.tolist())
    table.set_column("se", (sd / np.sqrt(number)).tolist())
    table.take(np.flatnonzero(~pd.Series(table.keys()).duplicated() & (number > 0)))


def _trials_from_outcomes(table: Table) -> None:
    """A table that has its trials needs none of those columns, as when it was simulated."""
    listed = list(map(str, table.listed(FAILURES)))
    if not listed or ("trials" in table.roles and set(map(folded, listed)).isdisjoint(map(folded, table.header))):
        return
    table.require("events")
    columns = [table.find(header, FAILURES) for header in listed]
    if len({*columns, table.roles["events"]}) <= len(columns) or table.stated("trials"):
        raise InputError(f"data.{table.what}.{FAILURES} lists each other outcome once, in place of a column of trials.")
    table.settled |= set(columns)
    table.set_column("trials", np.sum([table.numbers(c) for c in (table.roles["events"], *columns)], axis=0).tolist())


def _form(size: str, value: str, steps: Sequence[Step], roles: Sequence[str] = (), options: Sequence[str] = ()) -> Form:
    return Form(("year", "class", size, value, "frequency", *roles), (size, value), (*OPTIONS, *options), steps)


SURVIVAL = _form(
    "at_risk",
    "survived",
    tally_steps(
        needs("year", "survived"),
        partial(one_a_row, role="at_risk", thing="animal", observed="survived", most=1),
        settle_intervals,
        _refuse_unknown_fates,
    ),
    [INTERVAL],
    [INTERVAL],
)
FECUNDITY = _form(
    "mothers",
    "offspring",
    tally_steps(
        needs("year", "offspring"),
        partial(one_a_row, role="mothers", thing="mother", observed="offspring", most=_LARGEST_BROOD),
        refuse_periods,
    ),
    ["unsexed"],
    ["female_share"],
)
COMPOSITION = Form(
    ("year", "total", "count", "frequency"), ("total", "count"), OPTIONS, tally_steps(needs("year", "count", "total"))
)


def sample_form(error: str, of_survival: bool) -> Form:
    """A rate of survival may have been measured over part of a year."""
    interval = [] if error in ("poisson", "negative-binomial") else [INTERVAL]
    timed = [settle_intervals] if of_survival and interval else []
    if error == "normal":
        steps = (refuse_groupings, _refuse_unread_years, date_rows, refuse_mixed_quantities, refuse_rivals)
        last = (*timed, _measurements_as_estimates, needs("se", "estimate"), settle_repeats)
        return Form(
            ("year", "class", "se", "estimate", *interval), ("se", "estimate"), (*OPTIONS, *interval), (*steps, *last)
        )
    most = 1 if error == "binomial" else _LARGEST_BROOD
    trials = partial(one_a_row, role="trials", thing="trial, such as a brood", observed="events", most=most)
    own = tally_steps(_trials_from_outcomes, _refuse_unread_years, trials, needs("trials", "events"), *timed)
    return _form("trials", "events", own, interval, [*interval, *([FAILURES] if error == "binomial" else [])])


def tallied_rows(table: Table, numbers: Mapping[str, Any]) -> pd.DataFrame:
    """The rows that have both measures, with any `year` and `class`, and their places."""
    years = {"year": table.years()} if "year" in table.roles else {}
    labels = table.labels("class") if "class" in table.roles else ""
    rows = pd.DataFrame({**years, "class": labels, **numbers, "place": table.places()})
    given = rows[list(table.form.measures)].notna()
    if len(partial_rows := np.flatnonzero(given.any(axis=1) & ~given.all(axis=1))):
        lacking = " or ".join(table.form.measures)
        table.note(f"{len(partial_rows)} row(s) from here on have no {lacking}, and are left out.", partial_rows[0])
    if (rows := rows.dropna(subset=list(table.form.measures))).empty:
        raise InputError(f"{table.grid.name} has no row with both {' and '.join(table.form.measures)}.")
    return rows
