"""A table on its way through the reader, and what its kind of data expects of it."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from bayesdemog import limits
from bayesdemog.errors import InputError, is_number, quoted, suggestion
from bayesdemog.expression import Array
from bayesdemog.findings import Finding
from bayesdemog.tables.grid import cells
from bayesdemog.tables.grid.cells import Row, folded, is_missing, label
from bayesdemog.tables.grid.source import Grid
from bayesdemog.tables.layout.column import Column
from bayesdemog.tables.layout.header import Layout, layout
from bayesdemog.tables.layout.vocabulary import header_key

_UNNAMED = re.compile(r"|x|unnamed:\d+|index|rownames?|row|i", re.IGNORECASE)


@dataclass(frozen=True)
class Form:
    """How one kind of data configures the reader."""

    roles: Sequence[str]  # the first shows where the header is; an earlier one has first claim to a column
    measures: Sequence[str] = ()  # the roles that hold what was observed
    options: Sequence[str] = ()  # beyond those of every table
    steps: Sequence[Callable[["Table"], None]] = ()  # from `accounting`, or the kind's own
    layout: Layout = layout
    may_run_across: bool = False  # whether its years may be the headers
    counted: frozenset[str] = frozenset()  # words that name what its `count` is of


@dataclass
class Table:
    grid: Grid
    header: list[str]
    rows: list[Row]
    decimal: str | None
    remarks: str = ""  # its titles and comments
    what: str = ""  # its key in [data]
    form: Form = field(default_factory=lambda: Form(()))
    options: Mapping[str, Any] = field(default_factory=dict)
    classes: Sequence[str] = ()  # the labels that the model knows
    claimed: frozenset[str] = frozenset()  # folded headers that the model names for any of its tables
    roles: dict[str, int] = field(default_factory=dict)
    settled: set[int] = field(default_factory=set)  # columns with no role that are accounted for
    row_years: Array | None = None
    selected: Mapping[str, list[str]] | None = (
        None  # the labels that `select` kept, by header; None until it is applied
    )
    set_aside: frozenset[str] = frozenset()  # the headers that `ignore` names
    unlisted: list[Row] = field(default_factory=list)  # rows of the same surveys that `select` left out
    has_zeros: bool = True  # whether the file has any, where there are such rows
    row_labels: str | None = None  # where the years ran across, the header of what told the rows apart
    _columns: dict[int, Column] = field(default_factory=dict, init=False)

    def fail(self, row: int, message: str) -> NoReturn:
        raise InputError(f"{self.place(row)}: {message}")

    def doubt(self, message: str) -> NoReturn:
        raise InputError(f"{self.grid.name}: {message}")

    def note(self, message: str, row: int | None = None, warning: bool = False) -> None:
        where = self.grid.name if row is None else self.place(row)
        self.grid.notes.append(Finding.of(f"{where}: {message}", is_warning=warning))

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

    def stated(self, role: str) -> bool:
        """Whether the user named its column."""
        return role in self.options.get("columns", {})

    def place(self, row: int) -> str:
        return self.grid.place(self.rows[row][0])

    def places(self) -> list[str]:
        return [self.place(row) for row in range(len(self.rows))]

    def cells(self, column: int) -> list[Any]:
        return [row[column] for _, row in self.rows]

    def column(self, at: int) -> Column:
        if at not in self._columns:
            codes = frozenset(map(label, self.listed("missing")))
            self._columns[at] = Column(self.header[at], self.cells(at), self.decimal, codes)
        return self._columns[at]

    def take(self, rows: Array) -> None:
        """Keep the rows at these positions."""
        self.rows, self._columns = [self.rows[row] for row in rows], {}
        self.row_years = None if self.row_years is None else self.row_years[rows]

    def part(self, rows: Iterable[Row], columns: Sequence[int], unlisted: Iterable[Row] = ()) -> "Table":
        """A table that no role has yet been found in."""
        kept, left = ([(line, [row[c] for c in columns]) for line, row in some] for some in (rows, unlisted))
        grid, header = replace(self.grid, notes=list(self.grid.notes)), [self.header[c] for c in columns]
        return replace(self, grid=grid, header=header, rows=kept, unlisted=left, roles={}, settled=set())

    def stack(self, columns: Mapping[int, Any], label_header: str) -> None:
        """Those columns become one of counts, beside one with the label that each has in `columns`."""
        if len(self.rows) * len(columns) > limits.ROWS:
            raise InputError(f"{self.grid.name} has more than {limits.ROWS:,} counts, the limit. Choose with select.")
        rest = [c for c in range(len(self.header)) if c not in columns]
        self.rows = [
            (line, [*(row[c] for c in rest), x, row[at]]) for line, row in self.rows for at, x in columns.items()
        ]
        self.header, self.unlisted, self._columns = [*(self.header[c] for c in rest), label_header, "count"], [], {}

    def set_column(self, role: str, values: Sequence[Any]) -> None:
        """Give a role values that were worked out, not written."""
        self.rows = [(line, [*row, value]) for (line, row), value in zip(self.rows, values, strict=True)]
        self.settled |= {self.roles[role]} if role in self.roles else set()
        self.roles[role], self.header = len(self.header), [*self.header, role]

    def years(self) -> Array:
        assert self.row_years is not None
        return self.row_years

    def keys(self, *columns: int) -> Array:
        """A number for each row, shared by those of one year and class that agree in `columns` too."""
        labelled = [*columns, *([self.roles["class"]] if "class" in self.roles else [])]
        years = np.zeros(len(self.rows)) if self.row_years is None else self.row_years
        return group_numbers(years, *(self.column(c).labels for c in labelled))

    def measures(self) -> list[int]:
        """The columns of what was observed. In a wide table, any of numbers may be."""
        named = [self.roles[role] for role in self.form.measures if role in self.roles]
        return named or [c for c in self.spare() if len(self.column(c).known) > len(self.rows) / 4]

    def find(self, name: str, where: str) -> int:
        matches = [i for i, h in enumerate(self.header) if h == name]
        matches = matches or [i for i, h in enumerate(self.header) if folded(h) == folded(name)]
        matches = matches or [i for i, h in enumerate(self.header) if header_key(h) == folded(name)]
        matches = matches or [i for i, h in enumerate(self.header) if (h, name) == (self.row_labels, "class")]
        if not matches:
            known = suggestion(name, filter(None, self.header))
            raise InputError(f'{self.grid.name} has no column "{name}" ({where}). {known}{self._lacks_a_header}')
        return matches[0]

    @property
    def _lacks_a_header(self) -> str:
        if sum(map(cells.looks_numeric, self.header)) < 2:
            return ""
        return ' If the file has no header, name its columns, as in header = ["year", "count"] (check: --header).'

    def require(self, *roles: str, otherwise: str = "") -> None:
        if absent := [role for role in roles if role not in self.roles]:
            named = ", ".join(f'{role} = "..."' for role in absent)
            raise InputError(
                f"{self.grid.name} has no {absent[0]} column. Its columns are {quoted(filter(None, self.header))}. "
                f"If one of them is the {absent[0]}, name it with the table's option columns = {{ {named} }} "
                f"(check: --column {absent[0]}=NAME).{otherwise}{self._lacks_a_header}"
            )

    def spare(self) -> list[int]:
        """Columns that hold something, and are not yet accounted for."""
        taken = {*self.roles.values(), *self.settled}
        return [c for c in range(len(self.header)) if c not in taken and not self._is_filler(c)]

    def unexplained(self) -> list[int]:
        """The spare columns for which no other table of the model has a use."""
        return [c for c in self.spare() if folded(self.header[c]) not in self.claimed]

    def ignored(self) -> list[int]:
        return [at for at, header in enumerate(self.header) if header in self.set_aside]

    def _is_filler(self, at: int) -> bool:
        """Empty and unnamed, or the numbers of the rows."""
        header, column = self.header[at], self.column
        if not header and not column(at).levels:
            return True
        if at or not (_UNNAMED.fullmatch(folded(header)) or header in ("...1", "id")):
            return False
        digits, distinct = all(map(str.isdigit, column(at).levels)), len(set(column(at).labels))
        # The row numbers of frames that were stacked repeat.
        stacked = distinct > 5 and not header and digits
        return (digits or folded(header) != "index") and (stacked or distinct == len(self.rows))

    def labels(self, role: str) -> list[str]:
        header, written = self.header[self.roles[role]], self.cells(self.roles[role])
        for row in (row for row, cell in enumerate(written) if is_missing(cell)):
            if header_key(header) == role or self.stated(role):
                self.fail(row, f"the {role} is empty. Fill it in on every row.")
            self.fail(
                row,
                f'"{header}" is taken for the {role}, and is empty here. Fill it in on every row, or if it is not the '
                f'{role}, set ignore = ["{header}"] (check: --ignore {header}).',
            )
        return list(map(label, written))

    def whole_numbers(self, role: str, remedy: str = "Give whole numbers of animals, not rates.") -> Array:
        values = self.numbers(self.roles[role])
        self.refuse(values % 1 > 0, f"{role} is a fraction. {remedy}")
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


def group_numbers(*keys: Array) -> Array:
    """The same for rows that agree in all keys, counting from 0 in the order of appearance."""
    numbers = np.zeros(len(keys[0]), dtype=int)
    for key in keys:
        codes, levels = pd.factorize(key, use_na_sentinel=False)
        numbers = pd.factorize(numbers * len(levels) + codes)[0]
    return numbers


def count_of(groups: Array) -> int:
    """How many different `group_numbers` there are."""
    return int(groups.max(initial=-1)) + 1


def toml_key(header: str) -> str:
    """As advice must write it."""
    return header if re.fullmatch(r"[A-Za-z0-9_-]+", header) else f'"{header}"'
