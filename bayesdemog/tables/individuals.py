"""Individual records: a row for each animal and year."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, choice, flag
from bayesdemog.tables.accounting.identifiers import identifiers
from bayesdemog.tables.accounting.mixtures import refuse_groupings
from bayesdemog.tables.accounting.subtotals import drop_margins
from bayesdemog.tables.data import refuse_rows
from bayesdemog.tables.grid.cells import folded, is_missing, label
from bayesdemog.tables.layout.table import Form, Table
from bayesdemog.tables.layout.vocabulary import DEATHS, FATES, FREQUENCIES, MARKS, says
from bayesdemog.tables.notes import Notes
from bayesdemog.tables.offspring import offspring_columns
from bayesdemog.tables.table import date_rows, needs, open_table

_WORDS = {"true": 1, "yes": 1, "y": 1, "t": 1, "alive": 1, "false": 0, "no": 0, "n": 0, "f": 0, "dead": 0}
_UNKNOWN = {"?", "unknown", "unk", "u", "notknown"}


def _as_fates(table: Table, at: int) -> pd.Series:
    """1 or 0, and NaN where a cell is neither."""
    return pd.Series(table.column(at).labels).str.lower().map(_WORDS | {"1": 1, "0": 0})


def _find_marks_and_fates(table: Table) -> None:
    named = identifiers(table, MARKS)[0]
    if "id" not in table.roles and len(named) == 1:
        table.roles["id"] = named[0]
        table.note(f'"{table.header[named[0]]}" is read as the id.')
    for at in table.spare():
        header, column = table.header[at], table.column(at)
        if says(header, FREQUENCIES) and column.is_whole and column.known.max() > 1:
            table.doubt(
                f'a row is one animal, whatever "{header}" says. Give each its own, or set ignore = ["{header}"].'
            )
        is_binary = 0 < _as_fates(table, at).count() == np.sum(column.labels != "")
        if "survived" not in table.roles and folded(header) in FATES and is_binary:
            table.roles["survived"] = at
            table.note(f'"{header}" is read as whether the animal survived.')


FORM = Form(
    roles=("year", "id", "class", "survived", "offspring", "unsexed", "age", "birth_year", "death_year"),
    measures=("survived", "offspring"),
    options=("female_share", "whole_population", "recruits", "lone_years"),
    steps=(refuse_groupings, _find_marks_and_fates, needs("year", "id", "offspring"), drop_margins, date_rows),
)


def is_newcomer(rows: pd.DataFrame) -> pd.Series:
    """An animal's first record, unless it was there from the start."""
    return (rows["year"] == rows.groupby("id")["year"].transform("min")) & (rows["year"] > rows["year"].min())


def _classes(table: Table, rows: pd.DataFrame) -> tuple[pd.Series, bool]:
    """Each row's class or age as text, empty where it is unknown, and whether these are ages."""
    role = next((role for role in ("class", "age", "birth_year") if role in table.roles), None)
    if role is None:
        return pd.Series("", rows.index), True
    if role == "birth_year":
        born = pd.Series(table.whole_numbers(role))
        table.refuse(rows["year"] < born, "this row is from before the animal's birth. Correct one of the years.")
        labels = pd.Series("", rows.index)
    else:
        cells = table.cells(table.roles[role])
        labels = pd.Series(["" if is_missing(cell) or folded(cell) in _UNKNOWN else label(cell) for cell in cells])
        if role == "class" and folded(table.header[table.roles[role]]) != "age":
            return labels, False
        born = rows["year"] - pd.to_numeric(labels.where(labels.str.fullmatch(r"\d{1,4}")))
    age = rows["year"] - born.groupby(rows["id"]).transform("first")  # one known age settles all of that animal's
    return labels.mask((labels == "") & (age >= 0), age.map(label)), True


def _inferred_survival(table: Table, rows: pd.DataFrame) -> pd.Series:
    year, last_seen = rows["year"], rows.groupby("id")["year"].transform("max")
    survived = 1.0 * (year < last_seen)
    how = "from later rows: an animal that is never recorded again has died or left"
    if "death_year" in table.roles:
        died = pd.Series(table.whole_numbers("death_year")).groupby(rows["id"]).transform("first")
        table.refuse(year > died, "this row is from after the animal's death. Correct one of the years.")
        # Studies differ in whether an animal still has a row in the year of its death.
        has_row = (died == last_seen).sum() > (died == last_seen + 1).sum()
        survived[(year + 1 < died) | (has_row & (year + 1 == died))] = 1.0
        vanished = rows.loc[died.isna() & (last_seen < year.max()), "id"].nunique()
        how = f'from "{table.header[table.roles["death_year"]]}"' + (
            f"; {vanished} animals that vanish without one count as dead" if vanished else ""
        )
    # Using only the fates that happen to be known in such a year would bias survival.
    censored = ~(year + 1).isin(year)
    table.grid.notes.append(
        f"{table.grid.name} has no survived column, so survival is inferred {how}. Fates after "
        f"{', '.join(map(str, np.unique(year[censored])))} are unknown (censored)."
    )
    return survived.mask(censored)


def _refuse_other_fates(table: Table, inferred: pd.Series) -> None:
    """A column of 0s and 1s that nearly follows the inferred fates probably knows better."""
    for at in table.spare():
        both = pd.DataFrame({"written": _as_fates(table, at), "inferred": inferred}).dropna()
        if len(both) < inferred.count() / 2 or both.nunique().min() < 2 or len(table.column(at).levels) > 3:
            continue
        header, agreement = table.header[at], both["written"].corr(both["inferred"])
        if (0.3 if says(header, FATES | DEATHS) else 0.7) < abs(agreement) < 1 - 1e-9:
            recode = "" if agreement > 0 else "Recode it as 1 for survived and 0 for died. "
            table.doubt(
                f'"{header}" looks like each animal\'s fate, but does not always agree with its later rows. {recode}'
                f'Use it with columns = {{ survived = "{header}" }}, or leave it out with ignore = ["{header}"].'
            )


def _scaled_to_newcomers(rows: pd.DataFrame) -> pd.DataFrame:
    """Each year's young, thinned so that they add up to the next year's newcomers."""
    young = rows.groupby("year")["offspring"].mean() * rows.groupby("year").size()
    newcomers = is_newcomer(rows).groupby(rows["year"] - 1).sum().reindex(young.index)
    paired = newcomers.notna() & (young > 0)
    if not paired.any():
        raise InputError('data.individuals.recruits = "newcomers" needs offspring in some year before the last.')
    share = rows["year"].map((newcomers / young)[paired]).fillna(newcomers[paired].sum() / young[paired].sum())
    return rows.assign(offspring=rows["offspring"] * share, pairs=rows["pairs"] * share**2, share=1.0)


def read_individuals(source: Any, classes: Sequence[str], notes: Notes) -> pd.DataFrame:
    table = open_table(source, "individuals", FORM, classes, notes.claimed)
    flag(table.options.get("whole_population", False), "data.individuals.whole_population")
    if not table.rows:
        raise InputError(f"{table.grid.name} holds no records.")
    rows = pd.DataFrame({"year": table.years(), "class": "", "place": table.places(), "id": table.labels("id")})
    table.refuse(rows.duplicated(["id", "year"]), "this animal already has a row for this year. Keep one.")
    rows["class"], by_age = _classes(table, rows)
    if "survived" in table.roles:
        for _, row in table.rows:
            cell = row[table.roles["survived"]]
            row[table.roles["survived"]] = _WORDS.get(str(cell).lower(), cell)
        rows["survived"] = table.whole_numbers("survived")
    else:
        rows["survived"] = _inferred_survival(table, rows)
        _refuse_other_fates(table, rows["survived"])
    rows = rows.assign(**offspring_columns(table), by_age=by_age)
    table.refuse(rows["survived"] > 1, "survived must be 1 or 0, since a row is one animal in one year.")
    died = rows["id"].map(rows[rows["survived"] == 0].groupby("id")["year"].min())
    refuse_rows(rows, rows["year"] > died, "animal {id} has survived = 0 in an earlier year. Correct one row.")
    recruits = table.options.get("recruits", "offspring")
    if choice(recruits, ("offspring", "newcomers"), "data.individuals.recruits") == "newcomers":
        rows = _scaled_to_newcomers(rows)
        table.note("each year's offspring are scaled to the next year's newcomers.")
    notes.add(table)
    return rows
