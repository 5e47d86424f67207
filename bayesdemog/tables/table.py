"""The one reader behind every table: header, columns, selection, numbers and years."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np

from bayesdemog import limits
from bayesdemog.errors import InputError, choice, is_number, quoted, section, suggestion
from bayesdemog.expression import Array
from bayesdemog.tables import cells
from bayesdemog.tables.cells import folded, is_missing, label, parse_year
from bayesdemog.tables.grid import Grid, Row, read_grid

# Earlier names win when a table has several.
SYNONYMS = {
    "year": "year years yr censusyear surveyyear season date surveydate time år jahr année annee año jaar",
    "class": "class ageclass stage stageclass agegroup lifestage category age klass klasse classe",
    "count": "count counts abundance n number numbers pop population populationsize popsize estimate "
    "individuals nobs antal anzahl",
    "se": "se stderr standarderror stderror secount countse",
    "at_risk": "atrisk natrisk marked released",
    "survived": "survived survivors nsurvived surviving alive",
    "mothers": "mothers females nmothers nfemales",
    "offspring": "offspring young recruits noffspring daughters",
    "id": "id animal animalid individual individualid ring tag",
    "age": "age x",
    "survival": "survival surv sx px s p",
    "fecundity": "fecundity fec fertility fx mx f m",
    "survey": "survey visit replicate repeat date surveydate month observer",
    "unsexed": "",
}
GROUPINGS = ("site", "sites", "sex", "population", "location", "colony", "region", "species", "area", "plot")
OPTIONS = ("path", "sheet", "encoding", "decimal", "columns", "select", "published")
_UNNAMED = re.compile(r"|x|unnamed:\d+|index|rownames?|row|i", re.IGNORECASE)


def _key(header: Any) -> str:
    """A header without a bracketed unit: "Count (pairs)" is a count."""
    return folded(re.sub(r"(?<=\w)\s*[(\[].*[)\]]$", "", label(header)).lstrip("# "))


@dataclass
class Table:
    grid: Grid
    header: list[str]
    rows: list[Row]
    decimal: str | None
    roles: dict[str, int] = field(default_factory=dict)
    selected: set[int] = field(default_factory=set)

    def fail(self, row: int, message: str) -> NoReturn:
        raise InputError(f"{self.place(row)}: {message}")

    def place(self, row: int) -> str:
        return self.grid.place(self.rows[row][0])

    def places(self) -> list[str]:
        return [self.place(row) for row in range(len(self.rows))]

    def cells(self, column: int) -> list[Any]:
        return [row[column] for _, row in self.rows]

    def find(self, name: str, where: str) -> int:
        matches = [i for i, h in enumerate(self.header) if h == name]
        matches = matches or [i for i, h in enumerate(self.header) if folded(h) == folded(name)]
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
        return bool(unnamed) and column == 0 and len(set(values)) == len(values)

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
        years = np.array([parsed[cell] for cell in column], dtype=int)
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

    def numbers(self, column: int, *, signed: bool = False, of: Sequence[str] | None = None) -> Array:
        """A column as floats, NaN where missing. `of` words each row's value for messages."""
        values = self.cells(column)
        mark = self._decimal_mark(values, signed)
        parsed = np.full(len(values), np.nan)
        for row, cell in enumerate(values):
            if is_missing(cell):
                continue
            plain = is_number(cell) or (isinstance(cell, str) and cell.isascii() and cell.isdigit())
            value = float(cell) if plain else cells.parse_number(str(cell), mark)
            what = of[row] if of else f'"{self.header[column]}"'
            if value is None or not abs(value) <= limits.ANIMALS:
                self.fail(
                    row,
                    f'{what} is "{cell}", which is not a number (up to {limits.ANIMALS:g}, with "{mark}" as the '
                    "decimal mark). Leave the cell empty if it is unknown.",
                )
            if value in (-999, -9999, -99999) or (value < 0 and not signed):
                hint = "That looks like a code for a missing value" if value <= -9 else "It cannot be negative"
                self.fail(row, f"{what} is {cell}, a negative number. {hint}; leave the cell empty if it was "
                               "not surveyed.")  # fmt: skip
            parsed[row] = value
        return parsed

    def _decimal_mark(self, values: list[Any], signed: bool) -> str:
        if self.decimal:
            return self.decimal
        marks = cells.decimal_marks(values) or cells.decimal_marks(c for _, row in self.rows for c in row)
        if len(marks) == 1:
            return marks.pop()
        texts = [(row, cell) for row, cell in enumerate(values) if isinstance(cell, str)]
        among_whole = not signed and any(cell.isdigit() and cell != "0" for _, cell in texts)
        for row, cell in texts:
            usual = self.grid.delimiter == "," if "," in cell else self.grid.delimiter != ";" and not among_whole
            if cells.AMBIGUOUS.fullmatch(cell) and not usual:
                self.fail(
                    row,
                    f'"{cell}" is ambiguous: the mark may separate thousands or decimals. '
                    'Name the decimal mark with decimal = "." or decimal = "," (check: --decimal).',
                )
        return "."


def _find_header(rows: list[Row], first_role: str, wanted: set[str]) -> int | None:
    """The first row that names the key column and has a year or age under it."""
    for i, (_, row) in enumerate(rows[:200]):
        for column, cell in enumerate(row):
            if _key(cell) in wanted and sum(c != "" for c in row) > 1:
                below = [r[column : column + 2] for _, r in rows[i + 1 : i + 4] if not _is_comment(r)]
                across = first_role == "year" and _years_across(row) is not None
                if not across and (not below or any(parse_year(c) is not None for r in below for c in r)):
                    return i
    return None


def _years_across(row: list[Any]) -> int | None:
    """The column at which a header's years start, if that is what it holds."""
    years = [(parse_year(cell) or 0) >= 1000 for cell in row]
    if sum(years) < 2 or any(cells.looks_numeric(c) and not y for c, y in zip(row, years, strict=True)):
        return None
    start = years.index(True)
    return start if all(y or c == "" for c, y in zip(row[start:], years[start:], strict=True)) else None


def _is_comment(row: list[Any]) -> bool:
    return str(row[0]).startswith("#") and not is_missing(row[0])


def _unpivot(grid: Grid, header: list[Any], body: list[Row], start: int) -> tuple[list[Any], list[Row]]:
    """Years across as a long table."""
    names = [label(h) for h in header[:start]]
    body = [(line, row + [""] * (len(header) - len(row))) for line, row in body]
    for line, row in body:
        if any(c != "" for c in row[len(header) :]):
            raise InputError(f"{grid.place(line)}: this row has more cells than there are years.")
    if names and not any(_key(name) in SYNONYMS["class"].split() for name in names):
        free = [i for i, name in enumerate(names) if _key(name) not in GROUPINGS]
        if free:
            names[free[-1]] = "class"
    long = [(line, [*row[:start], year, cell]) for line, row in body
            for year, cell in zip(header[start:], row[start:], strict=False) if year != ""]  # fmt: skip
    return [*names, "year", "count"], long


def _layout(grid: Grid, first_role: str, named: str | None, wide: bool) -> tuple[list[Any], list[Row]]:
    rows = [(line, row) for line, row in grid.rows if any(cell != "" for cell in row)]
    if not rows:
        raise InputError(f"{grid.name} is empty.")
    wanted = {_key(named)} if named else set(SYNONYMS[first_role].split())
    plain = [row for row in rows if not _is_comment(row[1])]
    for candidates in (plain, rows):
        if (at := _find_header(candidates, first_role, wanted)) is not None:
            return candidates[at][1], [row for row in candidates[at + 1 :] if not _is_comment(row[1])]
    at = next((i for i, (_, row) in enumerate(plain) if sum(c != "" for c in row) > 1), 0)
    for i, (_, row) in enumerate(plain[at : at + 10], start=at):
        if wide and (start := _years_across(row)) is not None and (start or len(plain) == i + 2):
            return _unpivot(grid, row, plain[i + 1 :], start)
        if sum(map(cells.looks_numeric, row)) > 1:
            break
    return (plain or rows)[at][1], plain[at + 1 :]


def _square(grid: Grid, header: list[Any], body: list[Row]) -> tuple[list[str], list[Row]]:
    """Rows as wide as the header. A cell that would be lost or shifted is an error."""
    numbered = body and all(len(row) == len(header) + 1 and label(row[0]).isdigit() for _, row in body)
    if numbered and min(int(label(row[0])) for _, row in body) < 1000 and any(r[-1] != "" for _, r in body):
        header = ["", *header]  # R leaves its row names without a header
    width = len(header)
    rows = []
    for line, row in body:
        if row[:width] == header or all(map(is_missing, row)):
            continue
        if any(cell != "" for cell in row[width:]) or (grid.delimiter == " " and len(row) < width):
            raise InputError(
                f"{grid.place(line)}: {len(row)} cells under {width} headers. Quote any cell that holds the "
                'separator, as in "1,200", write NA for a missing value, and start a comment line with #.'
            )
        rows.append((line, row[:width] + [""] * (width - len(row))))
    return [label(cell) for cell in header], rows


def _assign_roles(table: Table, roles: Sequence[str], named: Mapping[str, Any]) -> None:
    keys = [_key(header) for header in table.header]
    table.roles = {role: table.find(str(name), f"columns.{role}") for role, name in named.items()}
    for role in roles:
        for synonym in SYNONYMS[role].split() if role not in table.roles else ():
            found = [c for c, key in enumerate(keys) if key == synonym and c not in table.roles.values()]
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
    if "year" in roles and "year" not in table.roles and table.header[0] == "":
        if all((parse_year(cell) or 0) >= 1000 for cell in table.cells(0)):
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


def open_table(
    source: Any, what: str, roles: Sequence[str], extra_options: Sequence[str] = (), *, grouped: bool = False
) -> Table:
    """Read `source`: a path, frame or array, or a mapping of `path` (any of those) and reading options."""
    options = source if isinstance(source, Mapping) else {"path": source}
    options = section(options, f"data.{what}", (*OPTIONS, *extra_options))
    if options.get("path") is None:
        raise InputError(f'data.{what} needs a path, as in {what} = "{what}.csv".')
    named = section(options.get("columns"), f"data.{what}.columns", roles)
    encoding = options.get("encoding")
    grid = read_grid(options["path"], what, options.get("sheet"), None if encoding is None else str(encoding))
    decimal = options.get("decimal") and choice(options["decimal"], ".,", f"data.{what}.decimal")
    header, body = _layout(grid, roles[0], named.get(roles[0]), wide=what == "census")
    table = Table(grid, *_square(grid, header, body), decimal)
    _assign_roles(table, roles, named)
    _select(table, section(options.get("select"), f"data.{what}.select"))
    for column in () if grouped else table.spare():
        if _key(table.header[column]) in GROUPINGS:
            refuse_mixture(table, column)
            table.selected.add(column)
    return table
