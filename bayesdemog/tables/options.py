"""What the user says of a table. It applies before anything is guessed or limited."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesdemog.errors import InputError, choice, is_number, quoted, section
from bayesdemog.tables.grid.cells import Row, folded, label, parse_year, spelling
from bayesdemog.tables.grid.source import Grid
from bayesdemog.tables.layout import vocabulary
from bayesdemog.tables.layout.header import is_comment, year_columns
from bayesdemog.tables.layout.table import Table
from bayesdemog.tables.layout.vocabulary import GROUPINGS, SYNONYMS, header_key, says

OPTIONS = (
    "path", "sheet", "encoding", "decimal", "header", "columns", "select", "ignore", "missing", "year_starts",
    "subtotals", "published",
)  # fmt: skip


def stated_header(grid: Grid, names: Any, what: str) -> tuple[list[Any], list[Row]]:
    if not isinstance(names, list | tuple) or not names:
        raise InputError(f'data.{what}.header lists the columns of a file that has no header, as in ["year", "count"].')
    if grid.delimiter is None and not grid.is_sheet:
        raise InputError(f"{grid.name} has headers of its own, so it takes no header. Rename its columns.")
    return list(names), [(line, row) for line, row in grid.rows if any(c != "" for c in row) and not is_comment(row)]


def _is_about_the_survey(header: str) -> bool:
    """Where or when it was made, and not what was seen."""
    is_place = vocabulary.names_a_place(header) and not vocabulary.names_a_taxon(header) and header_key(header) != "sex"
    return is_place or vocabulary.names_a_year(header) or says(header, vocabulary.PERIODS)


def _select(table: Table, selection: Mapping[str, Any]) -> dict[str, list[str]]:
    kept, surveyed, selected = np.ones(len(table.rows), bool), np.ones(len(table.rows), bool), {}
    for name, wanted in selection.items():
        at = table.find(name, "select")
        labels, header = np.array(list(map(label, table.cells(at))), dtype=object), table.header[at]
        known, where = dict.fromkeys(labels[kept]), f"{table.grid.name}, select.{name}"
        listed = wanted if isinstance(wanted, list | tuple) else [wanted]
        selected[header] = [choice(label(value), known, where) for value in listed]
        alike = set(map(spelling, selected[header]))
        if variants := [x for x in known if spelling(x) in alike and x not in selected[header]]:
            table.note(f"select.{name} also keeps {quoted(variants)}, which differ only in case or spacing.")
        kept &= (is_wanted := np.isin(labels, [*selected[header], *variants]))
        surveyed &= is_wanted | (not _is_about_the_survey(header))
    table.unlisted = [table.rows[row] for row in np.flatnonzero(surveyed & ~kept)]
    table.has_zeros = not table.unlisted or any(cell in ("0", 0) for _, row in table.rows for cell in row[1:])
    table.take(np.flatnonzero(kept))
    return selected


def _years_across(table: Table) -> dict[int, int]:
    """Empty if a column is headed as the year and holds years, whatever the other headers are."""
    named = table.options.get("columns", {}).get("year")
    for at, header in enumerate(table.header):
        if (header == named or header_key(header) in SYNONYMS["year"].split()) and table.column(at).holds_years:
            return {}
    return year_columns(table.header) if table.form.may_run_across else {}


def _as_long(table: Table, years: Mapping[int, int]) -> None:
    labels, after = (
        table.header[: min(years)],
        [h for at, h in enumerate(table.header) if at > min(years) and at not in years],
    )
    if unused := [header for header in after if header and header not in table.set_aside]:
        table.note(f"not used: {', '.join(map(repr, unused))}.".replace("'", '"'))
    table.set_aside |= set(filter(None, after))
    free = [header for header in labels if header_key(header) not in GROUPINGS and header not in table.set_aside]
    if free and not any(header_key(header) in SYNONYMS["class"].split() for header in labels):
        table.row_labels = free[-1]
    table.stack({at: table.header[at] if parse_year(table.header[at]) else year for at, year in years.items()}, "year")


def apply_options(table: Table) -> None:
    """`ignore`, `select`, and then years that run across. A selection of those years waits until they are rows."""
    what, selection = table.what, section(table.options.get("select"), f"data.{table.what}.select")
    if any(not isinstance(code, str) and not is_number(code) for code in table.listed("missing")):
        raise InputError(f"data.{what}.missing lists the numbers or words that stand for a missing value.")
    table.set_aside = frozenset(table.header[table.find(label(name), "ignore")] for name in table.listed("ignore"))
    years, headers = _years_across(table), {*map(folded, table.header), *map(header_key, table.header)}
    later = {
        name: x for name, x in selection.items() if years and (folded(name) not in headers or folded(name) == "year")
    }
    table.selected = _select(table, {name: x for name, x in selection.items() if name not in later})
    if years and (len(years) < len(table.header) or len(table.rows) == 1):
        table.header = ["class" if header_key(h) in SYNONYMS["year"].split() else h for h in table.header]
        _as_long(table, {at: year for at, year in years.items() if table.header[at] not in table.set_aside})
    if later:
        table.selected |= _select(table, later)


def stack_surveys(table: Table) -> None:
    """Where `columns.count` lists several, each is a repeated survey."""
    stated = table.options.get("columns", {})
    if isinstance(listed := stated.get("count"), list | tuple) and "survey" in table.form.roles:
        table.stack({table.find(label(name), "columns.count"): label(name) for name in listed}, "repeated survey")
        table.options = {**table.options, "columns": {"survey": "repeated survey", **stated, "count": "count"}}
