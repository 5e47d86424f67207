"""Program MARK's input file, as a table of `ch`, `group` and `freq`."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayesdemog import limits
from bayesdemog.errors import InputError, is_number, whole
from bayesdemog.expression import Array
from bayesdemog.tables.grid.cells import label
from bayesdemog.tables.grid.source import Grid, read_bytes, refuse_size
from bayesdemog.tables.grid.text import decode
from bayesdemog.tables.layout.table import Table

_GROUP_LABEL = re.compile(r"glabel\((\d+)\) *=([^;\n]*);", re.IGNORECASE)


def is_mark_file(source: Any) -> bool:
    return isinstance(source, str | Path) and Path(source).suffix.lower() == ".inp"


def _without_comments(grid: Grid, text: str) -> tuple[str, list[str]]:
    """The text with its lines in place, and the comments."""
    kept, comments, at = [], [], 0
    while (start := text.find("/*", at)) >= 0:
        if (end := text.find("*/", start + 2)) < 0:
            line = text.count("\n", 0, start) + 1
            raise InputError(f"{grid.place(line)}: a comment is never closed with */.")
        comments.append(text[start + 2 : end])
        kept.append(text[at:start] + " " + "\n" * comments[-1].count("\n"))
        at = end + 2
    return "".join([*kept, text[at:]]), comments


def _records(grid: Grid, text: str, is_coded: bool) -> list[tuple[int, list[str]]]:
    refuse_size(grid.name, text.count(";"), len(text) // 8)
    records, line = [], 1
    for record in (parts := text.split(";")):
        start = line + record[: len(record) - len(record.lstrip())].count("\n")
        line += record.count("\n")
        if words := record.split():
            records.append((start, words))
    if not records:
        raise InputError(f"{grid.name} holds no histories.")
    width = int(np.bincount([len(words) for _, words in records]).argmax())
    for start, words in records:
        if words[0].lower() in ("recovery", "known") or (words[0][0].isalpha() and not is_coded):
            raise InputError(
                f'{grid.place(start)}: "{words[0]}" is no history. MARK\'s summary formats (recovery matrix, known '
                "fate) are not read; give an m-array as CSV. Letters for states need seen_as."
            )
        if len(words) != width or width < 2 or (parts[-1].strip() and start == records[-1][0]):
            raise InputError(
                f"{grid.place(start)}: each record needs a history, the same number of frequencies and covariates, "
                "and a closing semicolon."
            )
    return records


def _numbers(grid: Grid, records: list[tuple[int, list[str]]]) -> Array:
    values = []
    for line, words in records:
        try:
            values.append([float(word) for word in words[1:]])
        except ValueError:
            raise InputError(f"{grid.place(line)}: after the history come only numbers.") from None
    return np.array(values)


def _is_a_group(earlier: Array, column: Array, distinct: bool) -> bool:
    """Whether `column` behaves like the frequencies whose sum is `earlier`. A covariate is there in every record."""
    if not (column * earlier).any():
        return True
    if earlier.max() <= 1 and not distinct:  # a record for each animal
        return False
    return not column.all() or (len(column) >= 8 and np.corrcoef(column, earlier)[0, 1] > 0.6)


def _how_many_groups(grid: Grid, histories: list[str], values: Array) -> int:
    """Nothing in the file says where frequencies end and covariates begin, but the numbers usually prove it."""
    integers = int(np.append((values % 1 == 0).all(axis=0), False).argmin())
    if integers < 2:
        return 1
    sizes, distinct = np.abs(values[:, :integers]), len(set(histories)) == len(histories)
    sizes = sizes[sizes.any(axis=1)] if sizes.any() else sizes
    used = sizes.cumsum(axis=1)
    needed = 1 + int((used > 0).all(axis=0).argmax())  # for every record to have an animal
    if all(_is_a_group(used[:, j - 1], sizes[:, j], distinct) for j in range(1, needed)):
        animals = used[:, needed - 1]
        if needed == integers or ((animals == 1).all() and not distinct):
            return needed
        alike = np.corrcoef(sizes[:, needed:].T, animals)[-1, :-1] > 0.6 if len(animals) >= 8 else False
        if distinct and np.all(alike) and (sizes[:, needed:].min(axis=0) <= 1).all():
            return integers
    raise InputError(
        f"{grid.name}: the {integers} whole numbers after each history could be the frequencies of groups, or partly "
        'covariates. Say how many are groups, as in groups = 1, or name them, as in groups = ["male", "female"].'
    )


def mark_table(options: Mapping[str, Any], what: str, is_coded: bool) -> Table:
    path, stated = Path(options["path"]), options.get("groups")
    if idle := {"sheet", "decimal", "columns", "header"} & set(options):
        raise InputError(f"data.{what}.{idle.pop()} has no meaning for a MARK file.")
    grid = Grid(path.name, [], " ")
    text, _ = decode(read_bytes(path, limits.FILE_BYTES), path.name, options.get("encoding"))
    text, comments = _without_comments(grid, text)
    labels = [name.strip() for _, name in sorted((int(k), x) for k, x in _GROUP_LABEL.findall(text))]
    records = _records(grid, _GROUP_LABEL.sub("", text), is_coded)
    stated = labels if labels and stated in (None, len(labels)) else stated
    values = _numbers(grid, records)
    if stated is None:
        stated = _how_many_groups(grid, [words[0] for _, words in records], values)
    if is_number(stated):
        stated = list(range(1, whole(stated, f"data.{what}.groups", 1, values.shape[1]) + 1))
    if not isinstance(stated, list | tuple) or not 0 < len(set(map(label, stated))) == len(stated) <= values.shape[1]:
        raise InputError(f"data.{what}.groups is the number of frequency columns, or a list of names for them.")
    if covariates := values.shape[1] - len(stated):
        grid.notes.append(
            f"{grid.name}: the first {len(stated)} number(s) after a history are read as frequencies; the other "
            f"{covariates} are taken for covariates, and not used. The option groups overrides that."
        )
    rows = [
        (line, [words[0], label(group), frequency])
        for (line, words), numbers in zip(records, values.tolist(), strict=True)
        for group, frequency in zip(stated, numbers, strict=False)
        if frequency
    ]
    return Table(grid, ["ch", "group", "freq"], rows, ".", "\n".join(comments))
