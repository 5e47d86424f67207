"""Which columns of a census hold counts, of what, and which are left out."""

import difflib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdemog.errors import InputError, quoted, section, suggestion
from bayesdemog.expression import Array
from bayesdemog.tables.accounting.rivals import refuse_rival_populations
from bayesdemog.tables.census.standard_errors import choose_errors
from bayesdemog.tables.grid.cells import folded, is_missing, label, looks_numeric
from bayesdemog.tables.layout import vocabulary
from bayesdemog.tables.layout.table import Table
from bayesdemog.tables.layout.vocabulary import SYNONYMS, VAGUE, header_key

TOTAL_NAMES = {"total", "totals", "sum", "all", "totalcount", "grandtotal", *SYNONYMS["count"].split()}
_REMARKS = {"note", "notes", "comment", "comments", "remark", "remarks", "source", "observers", "method"}


@dataclass(frozen=True)
class CountColumn:
    column: int
    se: int | None
    label: str | None  # None: each row's class, or the total


def _listed(value: Any) -> list[str]:
    return [label(item) for item in (value if isinstance(value, list | tuple) else [value])]


def class_map(table: Table) -> dict[str, str]:
    """The option `classes`, as the class of each header or label."""
    given = section(table.options.get("classes"), f"data.{table.what}.classes")
    pairs = [(folded(written), name) for name, listed in given.items() for written in _listed(listed)]
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"data.{table.what}.classes gives one column or label to two classes.")
    return dict(pairs)


def _values(table: Table, column: int) -> Array:
    """NaN throughout if the column is not one of numbers."""
    try:
        return table.numbers(column, signed=True)
    except InputError:
        return np.full(len(table.rows), np.nan)


def _has_class_columns(table: Table, spare: list[int], known: Collection[str]) -> bool:
    """Whether the count column is only a total beside one column for each class."""
    if any(folded(table.header[c]) in known for c in spare):
        return True
    parts = [_values(table, c) for c in spare if not vocabulary.names_a_measurement(table.header[c])]
    return len(parts) > 1 and bool(np.mean(np.sum(parts, axis=0) == _values(table, table.roles["count"])) > 0.5)


def _is_near_miss(header: str, classes: Sequence[str]) -> bool:
    key = folded(header)
    spelled = any(
        difflib.SequenceMatcher(None, key, folded(name)).ratio() >= 0.75 or folded(name).startswith(key)
        for name in classes
    )
    if vocabulary.names_a_measurement(header):
        return spelled and len(vocabulary.words(header)) == 1 and len(key) > 3
    shares_a_word = any(set(vocabulary.words(header)) >= set(vocabulary.words(name)) for name in classes)
    return spelled or shares_a_word or key[:1].isdigit() or vocabulary.names_a_life_stage(header)


def is_unlike_counts(table: Table, at: int, beside: Collection[int]) -> bool:
    """Negative fractions, as of a climate index; or beside whole animals, a rate, or fractions that are far smaller."""
    values, header = np.nan_to_num(_values(table, at)), table.header[at]
    if vocabulary.logarithm_in(header):
        return False
    whole = [table.column(c) for c in beside if c != at and table.column(c).is_whole]
    animals = [np.median(x.known) for x in whole if not vocabulary.names_a_measurement(x.header)]
    small = np.mean(values % 1 > 0) > 0.5 and values.max() < min(max(animals, default=0) / 10, 5)
    is_rate = "per" in vocabulary.words(header) and any("per" not in vocabulary.words(x.header) for x in whole)
    return bool(np.mean((values < 0) & (values % 1 > 0)) > 0.15 or small or is_rate)


def _class_columns(table: Table, labels: dict[int, str], classes: Sequence[str], known: Collection[str]) -> list[int]:
    """Beside columns that name classes, the others are left out, unless they may be a class misspelt."""
    named = [c for c, name in labels.items() if {folded(name), f"age{folded(name)}"} & {*known, *TOTAL_NAMES}]
    if classes and named:
        return [c for c, name in labels.items() if c in named or _is_near_miss(name, classes)]
    others = [c for c in labels if vocabulary.names_a_measurement(labels[c]) or is_unlike_counts(table, c, labels)]
    return [c for c in labels if c in named or c not in others] or list(labels)


def _wide(table: Table, spare: list[int], classes: Sequence[str], mapped: dict[str, str]) -> list[CountColumn]:
    numeric = [c for c in spare if any(map(looks_numeric, table.cells(c))) or all(map(is_missing, table.cells(c)))]
    by_name = {folded(table.header[c]): c for c in numeric}
    if len(by_name) < len(numeric) or "" in by_name:
        raise InputError(
            f"{table.grid.name}: a column has no header, or the same one as another ({quoted(table.header)}). "
            "Give each class one named column."
        )
    for written in mapped.keys() - by_name.keys():
        raise InputError(
            f'{table.grid.name} has no column of counts "{written}". Write classes = {{ CLASS = "column" }}. '
            f"{suggestion(written, (table.header[c] for c in numeric))}"
        )
    errors = {c: by_name.get(f"{name}se", by_name.get(f"se{name}")) for name, c in by_name.items()}
    known, labels = {*map(folded, classes), *map(folded, mapped.values())}, {}
    for name, c in by_name.items():
        logarithm = (
            None if name in known or table.options.get("logged") is False else vocabulary.logarithm_in(table.header[c])
        )
        if c not in errors.values() and not (logarithm and folded(logarithm.of) in by_name):
            labels[c] = mapped.get(name, (logarithm.of or "total") if logarithm else table.header[c])
    columns = _class_columns(table, labels, [*classes, *mapped.values()], known)
    if not columns:
        table.require("count")
    if "se" in table.roles:
        if len(columns) > 1:
            raise InputError(
                f"{table.grid.name} has one se column beside {quoted(table.header[c] for c in columns)}. "
                'Name each error after its class, as in "adult_se", or choose with columns = { count = "..." }.'
            )
        errors[columns[0]] = table.roles["se"]
    parts = np.sum([_values(table, c) for c in columns if header_key(labels[c]) not in TOTAL_NAMES], axis=0)
    for c in (c for c in columns if header_key(labels[c]) in VAGUE and folded(labels[c]) not in known):
        if len(columns) > 1 and np.mean(_values(table, c) < parts / 2) > 0.5:
            raise InputError(
                f'{table.grid.name}: "{labels[c]}" is far below the sum of the classes beside it, so it is hardly '
                f'their total. Leave it out with ignore = ["{labels[c]}"], or keep it with classes = '
                f'{{ total = "{labels[c]}" }}.'
            )
    return [CountColumn(c, errors[c], labels[c]) for c in columns]


def count_columns(table: Table, classes: Sequence[str], covariates: Collection[str]) -> list[CountColumn]:
    """Knowing the model's `classes` and its covariate columns settles wide layouts."""
    mapped = class_map(table)
    known = {*map(folded, classes), *mapped}
    for role in ("count", "class", "survey"):
        if role in table.roles and folded(table.header[table.roles[role]]) in known:
            del table.roles[role]
    spare = [c for c in table.spare() if folded(table.header[c]) not in {*_REMARKS, *map(folded, covariates)}]
    single = "class" in table.roles or (
        table.stated("count") and not mapped and not known.intersection(map(folded, table.header))
    )
    if "count" in table.roles and not single and _has_class_columns(table, spare, known):
        spare.append(table.roles.pop("count"))
    if "count" not in table.roles and "class" in table.roles:
        spare = [c for c in spare if not vocabulary.names_a_measurement(table.header[c])] or spare
        if len(spare) != 1:
            table.require("count")
        table.roles["count"] = spare.pop()
    if "count" not in table.roles:
        return _wide(table, spare, classes, mapped)
    refuse_rival_populations(table, spare)
    return [CountColumn(table.roles["count"], table.roles.get("se"), None)]


def with_own_errors(table: Table, at: CountColumn) -> CountColumn:
    """In a file of several indices, errors are named after their column, as in "spring_se" or "spring_cv"."""
    own = folded(table.header[at.column])
    for role in ("se", "cv", "log_se", "lower", "upper"):
        spellings = {text for word in SYNONYMS[role].split() for text in (own + word, word + own)}
        for column in (c for c in table.spare() if folded(table.header[c]) in spellings):
            table.roles[role] = column
    choose_errors(table, by_header=True)
    return CountColumn(at.column, table.roles.get("se"), at.label)
