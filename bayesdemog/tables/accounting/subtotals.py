"""Rows and columns that only add up others. Their numbers, not their names alone, show that they do."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from bayesdemog.errors import choice
from bayesdemog.expression import Array
from bayesdemog.tables import TOTAL
from bayesdemog.tables.grid.cells import folded
from bayesdemog.tables.layout.table import Table, group_numbers
from bayesdemog.tables.layout.vocabulary import PERHAPS_SUMS, SUMS, names_a_remark, says, words

_BEYOND_CHANCE = np.log(1e4)
_WHOLE_YEAR = {"annual", "ann", "year", "yearly"}
_MOST_PARTS = 9  # among which every combination is tried


def adds_up(total: Array, parts: Sequence[Array]) -> Array:
    """Row by row."""
    return np.isclose(total, np.nansum(parts, axis=0), rtol=1e-9)


def _stated(table: Table) -> str | None:
    given = table.options.get("subtotals")
    return given and choice(given, ("drop", "keep"), f"data.{table.what}.subtotals")


def _leave_out(table: Table, rows: Array, name: str) -> None:
    table.note(f"{name} adds up other rows, and is left out ({rows.sum()} in all).", int(rows.argmax()))
    table.take(np.flatnonzero(~rows))


def _marks(table: Table, at: int) -> Array:
    """2 where a cell says that its row is a sum, and 1 where it may be one."""
    column, known = table.column(at), set(map(folded, table.classes)) - {TOTAL}
    strength = {
        text: 2 if says(text, SUMS) else int(says(text, PERHAPS_SUMS))
        for text in column.levels
        if len(words(text)) <= 4 and folded(text) not in known
    }
    marks = np.array([strength.get(text, 0) for text in column.labels])
    if at == table.roles.get("year") and not np.isnan(column.years).all():
        return np.where(np.isnan(column.years), np.maximum(marks, 1), 0)
    return marks


def _agrees(total: Array, sums: Array, exactly: bool) -> Array:
    """Where it is not known which columns are the measures, most of them must agree."""
    given = ~np.isnan(total)
    equal = np.isclose(sums[..., given], total[given], rtol=1e-9)
    return equal.sum(axis=-1) >= max(1, given.sum() if exactly else (given.sum() + 1) // 2)


def _drop_named(table: Table, columns: Sequence[int], measures: Sequence[int]) -> None:
    marks = {c: _marks(table, c) for c in columns if table.column(c).is_worded or c == table.roles.get("year")}
    marks = {c: x for c, x in marks.items() if x.any()}
    exactly = bool(measures) or any(role in table.roles for role in table.form.measures)
    if not marks or not (measures := [c for c in measures or table.measures() if c not in marks]):
        return
    strength, values = np.max(list(marks.values()), axis=0), np.column_stack([table.column(c).values for c in measures])
    is_part = strength == 0
    labelled = {*marks, *(c for c in columns if table.column(c).is_worded), table.roles.get("year", min(marks))}
    labels = pd.DataFrame({c: table.column(c).labels for c in labelled})
    # A row of totals covers the parts that share such labels as it has.
    for c in labels:
        is_a_year = ~np.isnan(table.column(c).years) & (c == table.roles.get("year"))
        labels[c] = labels[c].where(labels[c].isin(set(labels.loc[is_part, c])) | is_a_year, "")
    parts, found = pd.DataFrame(np.nan_to_num(values))[is_part], []
    sums: dict[tuple[int, ...], dict[tuple[str, ...], Array]] = {}
    for row, *cells in labels[~is_part].itertuples():
        shared = {c: text for c, text in zip(labels, cells, strict=True) if text}
        if (by := tuple(shared)) not in sums:
            grouped = parts.groupby([np.zeros(len(parts)), *(labels.loc[is_part, c] for c in by)]).sum()
            sums[by] = {tuple(np.atleast_1d(np.array(key, dtype=object))[1:]): x for key, x in grouped.iterrows()}
        if (covered := sums[by].get(tuple(shared.values()))) is None:
            continue
        covered, above = np.asarray(covered), values[max(row - 200, 0) : row][is_part[max(row - 200, 0) : row]]
        running = np.nancumsum(above[::-1], axis=0)[1:]
        agrees = _agrees(values[row], covered, exactly) or (
            strength[row] == 2 and _agrees(values[row], running, exactly).any()
        )
        name = " ".join(filter(None, (table.column(c).labels[row] for c, x in marks.items() if x[row])))
        found.append((row, name, tuple(shared.items()), bool(agrees), np.nansum(values[row]) >= covered.sum()))
    dropped = np.zeros(len(table.rows), dtype=bool)
    for name, own in pd.DataFrame(found, columns=["row", "name", "key", "agrees", "large"]).groupby("name", sort=False):
        is_dated = "year" in table.roles and not np.isnan(table.column(table.roles["year"]).years[own["row"]]).all()
        seems_one = own["agrees"].mean() >= 0.5 or (is_dated and own["large"].mean() > 0.8 and len(own) > 2)
        if not (strength[own["row"]].max() == 2 or (seems_one and not own["key"].duplicated().any())):
            continue
        for row in own.loc[~own["agrees"], "row"] if _stated(table) is None else ():
            table.fail(
                row,
                f'"{name}" reads as a row of totals, but the rows that it covers add up to something else. Correct it, '
                'or set subtotals = "drop" to leave such rows out, or subtotals = "keep" if they are further data.',
            )
        dropped[own["row"]] = True
    if dropped.any():
        first = next(name for row, name, *_ in found if dropped[row])
        _leave_out(table, dropped, f'"{first}"' if first else "this row")


def drop_margins(table: Table, measures: Sequence[int] = ()) -> None:
    """A step: the rows of totals under a table, which have a word in place of their year or mark."""
    if table.rows and _stated(table) != "keep":
        _drop_named(table, [table.roles.get("year", table.roles.get("id", 0))], measures)


def drop_subtotals(table: Table, measures: Sequence[int] = ()) -> None:
    """A step: margins, and the rows that any column calls a total. Ignoring that column does not make them data."""
    if table.rows and _stated(table) != "keep":
        numbers = {*measures, *(table.roles.get(role) for role in table.form.measures)}
        _drop_named(
            table, [c for c, h in enumerate(table.header) if c not in numbers and not names_a_remark(h)], measures
        )


def is_beyond_chance(totals: Array) -> bool:
    totals = np.unique(totals[totals > 0])
    return len(totals) >= 3 and np.log(totals).sum() > _BEYOND_CHANCE


def _sums_of_the_rest(values: pd.Series, groups: Array) -> Array:
    """The rows that, in nearly every group, equal all its other rows together."""
    grouped = values.groupby(groups)
    possible = (values > 0).groupby(groups).transform("sum") >= 3
    is_sum = (possible & np.isclose(2 * values, grouped.transform("sum"), rtol=1e-9)).to_numpy()
    usual = is_sum.sum() >= 0.8 * len(set(groups[possible]))
    return is_sum & (usual and is_beyond_chance(values[is_sum].to_numpy()))


def _sums_of_some(values: pd.Series, groups: Array, labels: Array) -> Array:
    """The rows of a label that always equals some others together, as "antlerless" does cows and calves."""
    if 3 <= len(set(labels)) <= _MOST_PARTS + 1:
        wide = values.groupby([groups, labels]).sum().unstack(fill_value=0)
        for name in wide:
            total, rest = wide[name].to_numpy(), wide.drop(columns=name).to_numpy()[wide[name] > 0].T
            for size in range(2, len(rest) + 1) if is_beyond_chance(total) else ():
                for some in map(list, combinations(range(len(rest)), size)):
                    agrees = adds_up(total[total > 0], list(rest[some])) & ((rest[some] > 0).sum(axis=0) > 1)
                    if agrees.mean() >= 0.8:
                        return labels == name
    return np.zeros(len(values), dtype=bool)


def refuse_unnamed_subtotals(table: Table) -> None:
    """A step, once rows are dated: totals under any other name, or none."""
    if table.row_years is None or _stated(table) == "keep" or not (measures := table.measures()):
        return
    values, years = pd.Series(np.nansum([table.column(c).values for c in measures], axis=0)), table.years()
    others = [c for c in (table.roles.get("class"), *table.spare(), *table.ignored()) if c is not None]
    labels = {c: table.column(c).labels for c in others if c not in measures and len(table.column(c).levels) <= 100}
    rows = _sums_of_the_rest(values, years)
    for own in labels.values():
        rows = rows | _sums_of_some(values, years, own) | _sums_of_the_rest(values, group_numbers(years, own))
    if not rows.any():
        return
    names = [own[rows][0] for own in labels.values() if len(set(own[rows])) == 1 < len(set(own)) and own[rows][0]]
    name = f'"{names[0]}"' if names else "this row"
    _need_leave_to_drop(table, int(rows.argmax()), f"{name} is")
    _leave_out(table, rows, name)


def _need_leave_to_drop(table: Table, row: int, subject: str) -> None:
    if _stated(table) is None:
        table.fail(
            row,
            f"{subject} the sum of other rows of its year, here and in other years, so those would count twice. Set "
            'subtotals = "drop" to leave such rows out, or subtotals = "keep" if they are further data.',
        )


def totals_among(table: Table, values: pd.Series, rows: Array, groups: Array) -> Array:
    """Which of the values that are to be combined by group sum up the others, by a label or by their size."""
    named = np.zeros(len(rows), dtype=bool)
    if _stated(table) == "keep":
        return named
    for column in (table.column(c) for c, h in enumerate(table.header) if not names_a_remark(h)):
        sums = [x for x in column.levels if set(words(x)) and set(words(x)) <= SUMS | _WHOLE_YEAR]
        is_sum = pd.Series(np.isin(column.labels[rows], sums))
        named |= (is_sum & ~is_sum.groupby(groups).transform("all")).to_numpy()
    rest = values.mask(named).groupby(groups)
    agrees = np.any([np.isclose(values, rest.transform(how), rtol=0.02) for how in ("sum", "mean")], axis=0)
    unnamed = _sums_of_the_rest(values, groups) & ~named
    for row in rows[unnamed | (named & (2 * agrees[named].sum() <= named.sum()))][:1]:
        _need_leave_to_drop(table, row, "this row seems to be")
    if (totals := named | unnamed).any():
        table.note(f"this row sums up others, and is left out ({totals.sum()} in all).", rows[totals.argmax()])
    return totals
