"""Which columns of a census hold counts, of what, and which are left out."""

import difflib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdemog.errors import InputError, quoted, section, suggestion
from bayesdemog.expression import Array
from bayesdemog.tables import headers
from bayesdemog.tables.cells import folded, is_missing, label, looks_numeric
from bayesdemog.tables.layout import SYNONYMS, header_key
from bayesdemog.tables.standard_errors import choose_errors
from bayesdemog.tables.table import Table

TOTAL_NAMES = {"total", "totals", "sum", "all", "totalcount", "grandtotal", *SYNONYMS["count"].split()}
_REMARKS = {"note", "notes", "comment", "comments", "remark", "remarks", "source", "observers", "method"}
_VAGUE = ("n", "number", "numbers", "nobs", "individuals")  # as often a sample size as a population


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
    parts = [_values(table, c) for c in spare if not headers.names_a_measurement(table.header[c])]
    return len(parts) > 1 and bool(np.mean(np.sum(parts, axis=0) == _values(table, table.roles["count"])) > 0.5)


def _correlation(a: Array, b: Array) -> float:
    return float(np.corrcoef(a, b)[0, 1]) if np.ptp(a) > 0 and np.ptp(b) > 0 else 0.0


def _is_rival(table: Table, count: int, other: int) -> bool:
    """Whether `other` has as good a claim to be the population, and tells another story."""
    header, ours, theirs = table.header[other], _values(table, count), _values(table, other)
    both = (ours > 0) & (theirs > 0)
    if headers.names_a_measurement(header) or headers.logarithm_in(header) or np.any(theirs < 0) or both.sum() < 3:
        return False
    ours, theirs = np.log(ours[both]), np.log(theirs[both])
    if np.ptp(theirs) == 0 or np.std(theirs - ours) < 0.02 or np.abs(theirs - ours).mean() < 0.15:
        return False
    if header_key(table.header[count]) not in _VAGUE:
        whole_header = header_key(header) in SYNONYMS["count"].split() and header_key(header) not in _VAGUE
        estimate = {"estimate", "estimated", "est", "abundance", "hat", "nhat"}.intersection(headers.words(header))
        return bool(whole_header or estimate) and _correlation(ours, theirs) < 0.5
    if headers.names_a_population_size(header) or header_key(header) in ("index", "density", "cpue"):
        return True
    # Under any other name, a population shows by being far the larger and by remembering last year.
    return bool(np.median(theirs - ours) > np.log(3)) and _correlation(theirs[1:], theirs[:-1]) > 0.5


def _refuse_rivals(table: Table, spare: list[int]) -> None:
    count = table.roles["count"]
    for other in spare if "count" not in table.options.get("columns", {}) else ():
        if _is_rival(table, count, other):
            first, second = table.header[count], table.header[other]
            raise InputError(
                f'{table.grid.name}: either "{first}" or "{second}" could be the population, and they disagree. '
                f'Choose with columns = {{ count = "{second}" }} or columns = {{ count = "{first}" }} (check: '
                f"--column count={second})."
            )


def _is_near_miss(header: str, classes: Sequence[str]) -> bool:
    key = folded(header)
    spelled = any(
        difflib.SequenceMatcher(None, key, folded(name)).ratio() >= 0.75 or folded(name).startswith(key)
        for name in classes
    )
    if headers.names_a_measurement(header):
        return spelled and len(headers.words(header)) == 1 and len(key) > 3
    shares_a_word = any(set(headers.words(header)) >= set(headers.words(name)) for name in classes)
    return spelled or shares_a_word or key[:1].isdigit() or headers.names_a_life_stage(header)


def _class_columns(table: Table, labels: dict[int, str], classes: Sequence[str], known: Collection[str]) -> list[int]:
    """Beside columns that name classes, the others are left out, unless they may be a class misspelt."""
    named = [c for c, name in labels.items() if {folded(name), f"age{folded(name)}"} & {*known, *TOTAL_NAMES}]
    if classes and named:
        return [c for c, name in labels.items() if c in named or _is_near_miss(name, classes)]
    signed = [c for c in labels if np.mean(np.nan_to_num(_values(table, c)) % 1 * (_values(table, c) < 0) > 0) > 0.15]
    others = [
        c
        for c in labels
        if headers.names_a_measurement(labels[c]) or (c in signed and not headers.logarithm_in(table.header[c]))
    ]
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
            None if name in known or table.options.get("logged") is False else headers.logarithm_in(table.header[c])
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
    for c in (c for c in columns if header_key(labels[c]) in _VAGUE and folded(labels[c]) not in known):
        if len(columns) > 1 and np.mean(_values(table, c) < parts / 2) > 0.5:
            raise InputError(
                f'{table.grid.name}: "{labels[c]}" is far below the sum of the classes beside it, so it is hardly '
                f'their total. Leave it out with ignore = ["{labels[c]}"], or keep it with classes = '
                f'{{ total = "{labels[c]}" }}.'
            )
    return [CountColumn(c, errors[c], labels[c]) for c in columns]


def count_columns(table: Table, classes: Sequence[str], covariates: Collection[str]) -> list[CountColumn]:
    """Knowing the model's `classes` and its covariate columns settles wide layouts."""
    mapped, stated = class_map(table), table.options.get("columns", {})
    known = {*map(folded, classes), *mapped}
    for role in ("count", "class", "survey"):
        if role in table.roles and folded(table.header[table.roles[role]]) in known:
            del table.roles[role]
    spare = [c for c in table.spare() if folded(table.header[c]) not in {*_REMARKS, *map(folded, covariates)}]
    single = "class" in table.roles or (
        "count" in stated and not mapped and not known.intersection(map(folded, table.header))
    )
    if "count" in table.roles and not single and _has_class_columns(table, spare, known):
        spare.append(table.roles.pop("count"))
    if "count" not in table.roles and "class" in table.roles:
        spare = [c for c in spare if not headers.names_a_measurement(table.header[c])] or spare
        if len(spare) != 1:
            table.require("count")
        table.roles["count"] = spare.pop()
    if "count" not in table.roles:
        return _wide(table, spare, classes, mapped)
    _refuse_rivals(table, spare)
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
