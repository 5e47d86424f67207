"""The one reader behind every table: header, columns, selection, numbers and years."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np

from bayesdemog import limits
from bayesdemog.errors import InputError, choice, is_number, quoted, section, suggestion, whole
from bayesdemog.expression import Array
from bayesdemog.tables import cells
from bayesdemog.tables.cells import folded, is_missing, label, parse_year
from bayesdemog.tables.grid import Grid, Row, read_grid
from bayesdemog.tables.layout import GROUPINGS, SYNONYMS, Layout, header_key, layout, square
from bayesdemog.tables.seasons import MONTHS, possible_months, season_start

OPTIONS = (
    "path",
    "sheet",
    "encoding",
    "decimal",
    "columns",
    "select",
    "ignore",
    "missing",
    "year_starts",
    "published",
)
_UNNAMED = re.compile(r"|x|unnamed:\d+|index|rownames?|row|i", re.IGNORECASE)


@dataclass
class Table:
    grid: Grid
    header: list[str]
    rows: list[Row]
    decimal: str | None
    roles: dict[str, int] = field(default_factory=dict)
    selected: set[int] = field(default_factory=set)
    what: str = ""  # its key in [data]
    options: Mapping[str, Any] = field(default_factory=dict)

    def fail(self, row: int, message: str) -> NoReturn:
        raise InputError(f"{self.place(row)}: {message}")

    def refuse(self, wrong: Any, message: str) -> None:
        if np.any(wrong):
            self.fail(int(np.argmax(wrong)), message)

    def refuse_code(self, column: int, values: Array, code: float) -> None:
        self.refuse(
            values == code,
            f'"{self.header[column]}" is {code:g}, far from its other values. That looks like a code for a missing '
            f"value: empty those cells or set missing = [{code:g}] for this table, or missing = [] if it is real.",
        )

    def listed(self, option: str) -> list[Any]:
        given = self.options.get(option, [])
        return list(given) if isinstance(given, list | tuple) else [given]

    def notes(self, unused: Sequence[int] | None = None) -> list[str]:
        """What was decided in reading, and which columns were left out."""
        left_out = [self.header[c] for c in (self.spare() if unused is None else unused)]
        return self.grid.notes + ([f"{self.grid.name}: not used: {quoted(left_out)}."] if left_out else [])

    def place(self, row: int) -> str:
        return self.grid.place(self.rows[row][0])

    def places(self) -> list[str]:
        return [self.place(row) for row in range(len(self.rows))]

    def cells(self, column: int) -> list[Any]:
        return [row[column] for _, row in self.rows]

    def find(self, name: str, where: str) -> int:
        matches = [i for i, h in enumerate(self.header) if h == name]
        matches = matches or [i for i, h in enumerate(self.header) if folded(h) == folded(name)]
        matches = matches or [i for i, h in enumerate(self.header) if header_key(h) == folded(name)]
        if not matches:
            known = suggestion(name, filter(None, self.header))
            raise InputError(f'{self.grid.name} has no column "{name}" ({where}). {known}')
        return matches[0]

    def require(self, *roles: str) -> None:
        for role in roles:
            if role not in self.roles:
                raise InputError(
                    f"{self.grid.name} has no {role} column. Its columns are {quoted(filter(None, self.header))}. "
                    f"If one of them is the {role}, name it in the model file, as in "
                    f'{{ path = "...", columns = {{ {", ".join(f"""{r} = "..." """.strip() for r in roles)} }} }}, '
                    f"or give check the option --column {role}=NAME."
                )

    def spare(self) -> list[int]:
        """Columns that hold something and have no role."""
        taken = {*self.roles.values(), *self.selected}
        return [c for c in range(len(self.header)) if c not in taken and not self._is_filler(c)]

    def _is_filler(self, column: int) -> bool:
        values = self.cells(column)
        if not self.header[column] and all(map(is_missing, values)):
            return True
        unnamed = _UNNAMED.fullmatch(folded(self.header[column])) or self.header[column] in ("...1", "id")
        if folded(self.header[column]) == "index" and not all(label(cell).isdigit() for cell in values):
            return False
        # The row numbers of frames that were stacked repeat.
        numbered = len(set(values)) > 5 and not self.header[column] and all(label(cell).isdigit() for cell in values)
        return bool(unnamed) and column == 0 and (numbered or len(set(values)) == len(values))

    def labels(self, role: str) -> list[str]:
        for row, cell in enumerate(self.cells(self.roles[role])):
            if is_missing(cell):
                self.fail(row, f"the {role} is empty. Fill it in on every row.")
        return [label(cell) for cell in self.cells(self.roles[role])]

    def years(self) -> Array:
        column = self.cells(self.roles["year"])
        parsed = {cell: parse_year(cell) for cell in set(column)}
        for row, cell in enumerate(column):
            year = parsed[cell]
            if year is None or not 0 <= year <= limits.LAST_YEAR:
                self.fail(
                    row,
                    f'"{cell}" is not a year. Give every row a year up to {limits.LAST_YEAR}, as 1998, 1998/99 '
                    "or a date with a four-digit year, and start a comment line with #.",
                )
        years = self._by_season(np.array([parsed[cell] for cell in column], dtype=int))
        distinct = np.unique(years)
        for before, after in pairwise(distinct):
            if after - before > limits.GAP_YEARS or (distinct[-1] < 100 and after - before > 50):
                odd = after if (years >= after).sum() <= (years <= before).sum() else before
                self.fail(
                    int(np.argmax(years == odd)),
                    f"the year {odd} leaves a gap from {before} to {after}. Is it mistyped? Write years in "
                    f"full; a gap may be at most {limits.GAP_YEARS} years.",
                )
        if len(years) and np.ptp(years) >= limits.YEARS:
            raise InputError(f"{self.grid.name} spans more than {limits.YEARS:,} years, the limit.")
        return years

    def _by_season(self, years: Array) -> Array:
        """Months come from dates in the year column, or else from a column of dates or months beside it."""
        dated = possible_months(self.cells(self.roles["year"])) if len(years) else []
        readings = dated
        for column, header in enumerate(self.header if len(years) else ()):
            if not readings and header_key(header) in ("month", "date", "surveydate"):
                readings = possible_months(self.cells(column), bare_numbers=header_key(header) == "month")
        if "year_starts" not in self.options:
            for months in readings:
                if start := season_start(years, months, certain=len(dated) == 1):
                    raise InputError(
                        f"{self.grid.name}: the dates run across New Year, so calendar years would put two seasons in "
                        f"some years and none in others. Name the month in which a year starts: with year_starts = "
                        f"{start} a season is dated by the {MONTHS[start - 1]} before it, and year_starts = 1 keeps "
                        "calendar years (check: --year-starts)."
                    )
            return years
        start = whole(self.options["year_starts"], f"data.{self.what}.year_starts", 1, 12)
        shifted = [years - (months < start) for months in readings]
        if start > 1 and (not shifted or np.any(shifted[0] != shifted[-1])):
            raise InputError(
                f"{self.grid.name}: year_starts needs each row's month, and no doubt which is the day. Write dates as "
                "1998-12-31, or add a month column."
            )
        if start > 1:
            self.grid.notes.append(f"{self.grid.name}: each year starts in {MONTHS[start - 1]}, and is dated by it.")
        return shifted[0] if start > 1 else years

    def whole_numbers(self, role: str) -> Array:
        values = self.numbers(self.roles[role])
        self.refuse(values % 1 > 0, f"{role} is a fraction. Give whole numbers of animals, not rates.")
        return values

    def numbers(self, column: int, *, signed: bool = False, of: Callable[[int], str] | None = None) -> Array:
        """A column as floats, NaN where missing. `of` words a row's value for messages."""
        codes = {
            cells.parse_number(code, ".") or code if isinstance(code, str) else code for code in self.listed("missing")
        }
        values = self.cells(column)
        mark = self._decimal_mark(values, signed)
        parsed, what = np.full(len(values), np.nan), of or (lambda _: f'"{self.header[column]}"')
        for row, cell in enumerate(values):
            if is_missing(cell) or cell in codes:
                continue
            plain = is_number(cell) or (isinstance(cell, str) and cell.isascii() and cell.isdigit())
            value = float(cell) if plain else cells.parse_number(str(cell), mark)
            if value in codes:
                continue
            if value is None or not abs(value) <= limits.ANIMALS:
                self.fail(
                    row,
                    f'{what(row)} is "{cell}", which is not a number (up to {limits.ANIMALS:g}, with "{mark}" as the '
                    "decimal mark). Leave the cell empty if it is unknown.",
                )
            if (value in (-999, -9999, -99999) and "missing" not in self.options) or (value < 0 and not signed):
                hint = "That looks like a code for a missing value" if value <= -9 else "It cannot be negative"
                self.fail(
                    row,
                    f"{what(row)} is {cell}, a negative number. {hint}; leave the cell empty if it was not surveyed, "
                    f"or set missing = [{value:g}].",
                )
            parsed[row] = value
        return parsed

    def _decimal_mark(self, values: list[Any], signed: bool) -> str:
        if self.decimal:
            return self.decimal
        marks = cells.decimal_marks(values) or cells.decimal_marks(c for _, row in self.rows for c in row)
        if len(marks) == 1:
            return marks.pop()
        for row, cell in enumerate(values):
            # A quoted "1,200" between commas is 1200; and a covariate, unlike a count, is seldom grouped by points.
            usual = self.grid.delimiter == "," if "," in str(cell) else signed and self.grid.delimiter != ";"
            if isinstance(cell, str) and cells.AMBIGUOUS.fullmatch(cell) and not usual:
                self.fail(
                    row,
                    f'"{cell}" is ambiguous: the mark may separate thousands or decimals. '
                    'Name the decimal mark with decimal = "." or decimal = "," (check: --decimal).',
                )
        return "."


def _assign_roles(table: Table, roles: Sequence[str], named: Mapping[str, Any]) -> None:
    keys = [header_key(header) for header in table.header]
    table.roles = {role: table.find(str(name), f"columns.{role}") for role, name in named.items()}
    for role in roles:
        for synonym in SYNONYMS[role].split() if role not in table.roles else ():
            found = [
                c for c, key in enumerate(keys) if key == synonym and c not in {*table.roles.values(), *table.selected}
            ]
            if role == "count":  # "population" may name the site
                found = [c for c in found if synonym not in GROUPINGS or _is_numeric(table.cells(c))]
            if len(found) > 1:
                raise InputError(
                    f"{table.grid.name} has several {role} columns: {quoted(table.header[c] for c in found)}. "
                    f'Rename them, or choose with columns = {{ {role} = "..." }}.'
                )
            if found:
                table.roles[role] = found[0]
                break
    unnamed = "year" in roles and "year" not in table.roles and table.header[0] == ""
    if unnamed and all((parse_year(cell) or 0) >= 1000 for cell in table.cells(0)):
        table.roles["year"] = 0


def _is_numeric(column: Iterable[Any]) -> bool:
    return all(cells.looks_numeric(cell) or is_missing(cell) for cell in column)


def _select(table: Table, selection: Mapping[str, Any]) -> None:
    for name, wanted in selection.items():
        column = table.find(name, "select")
        present = dict.fromkeys(label(cell) for cell in table.cells(column))
        keep = [label(value) for value in (wanted if isinstance(wanted, list | tuple) else [wanted])]
        for value in keep:
            choice(value, present, f"{table.grid.name}, select.{name}")
        table.rows = [(line, row) for line, row in table.rows if label(row[column]) in keep]
        table.selected.add(column)


def refuse_mixture(table: Table, column: int) -> None:
    groups = dict.fromkeys(label(cell) for cell in table.cells(column) if not is_missing(cell))
    if len(groups) > 1:
        name, (first, second, *_) = table.header[column], groups
        table.fail(
            [label(cell) for cell in table.cells(column)].index(second),
            f'the column "{name}" mixes {quoted(groups)}. Choose one with select = {{ {name} = "{first}" }} '
            f"(check: --select {name}={first}), or fit each with `bayesdemog batch`.",
        )


def unlabelled_table(options: Mapping[str, Any], what: str, first_role: str, find: Layout = layout) -> Table:
    """Header and rows, before any column has a role."""
    source, encoding = options.get("path"), options.get("encoding")
    if source is None:
        raise InputError(f'data.{what} needs a path, as in {what} = "{what}.csv".')
    if isinstance(source, Table):
        return source
    grid = read_grid(source, what, options.get("sheet"), None if encoding is None else str(encoding))
    decimal = options.get("decimal") and choice(options["decimal"], ".,", f"data.{what}.decimal")
    named = section(options.get("columns"), f"data.{what}.columns").get(first_role)
    if grid.delimiter is None and encoding is not None:
        raise InputError(f"{grid.name} is not a text file, so it has no encoding to choose.")
    return Table(grid, *square(grid, *find(grid, first_role, named)), decimal)


def open_table(
    source: Any,
    what: str,
    roles: Sequence[str],
    extra_options: Sequence[str] = (),
    find: Layout = layout,
    pools: bool = False,
) -> Table:
    """Read `source`: a path, frame or array, or a mapping of `path` (any of those) and reading options.

    Rows of several sites or sexes are refused, unless the caller `pools` them.
    """
    options = source if isinstance(source, Mapping) else {"path": source}
    options = section(options, f"data.{what}", (*OPTIONS, *extra_options))
    table = unlabelled_table(options, what, roles[0], find)
    table.what, table.options = what, {key: value for key, value in options.items() if value is not None}
    if any(not isinstance(code, str) and not is_number(code) for code in table.listed("missing")):
        raise InputError(f"data.{what}.missing lists the numbers or words that stand for a missing value.")
    table.selected = {table.find(label(name), "ignore") for name in table.listed("ignore")}
    _assign_roles(table, roles, section(options.get("columns"), f"data.{what}.columns", roles))
    _select(table, section(options.get("select"), f"data.{what}.select"))
    for column in () if pools else table.spare():
        if header_key(table.header[column]) in GROUPINGS:
            refuse_mixture(table, column)
            table.selected.add(column)
    return table
