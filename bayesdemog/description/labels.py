"""Rates that come with labels are matched by them, never by position."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayesdemog.errors import InputError, quoted


def _in_pandas(values: Any) -> Any:
    if isinstance(values, Mapping):
        return pd.Series(values, dtype=object)
    return values.to_pandas() if type(values).__module__.startswith("xarray") else values


def _labels(axis: pd.Index, what: str) -> list[str] | None:
    """None for row numbers."""
    if axis.has_duplicates:
        raise InputError(f"{what} has a label twice: {quoted(axis)}.")
    return None if list(axis) == list(range(len(axis))) else list(map(str, axis))


def _order(labels: list[str], names: Sequence[str] | None) -> list[str]:
    return list(map(str, names)) if names is not None and set(map(str, names)) == set(labels) else labels


def aligned_lists(names: Sequence[str] | None, **lists: Any) -> list[Any]:
    """In the order of `names` if they are the labels, and else of the first that has labels."""
    given = {what: _in_pandas(values) for what, values in lists.items()}
    labelled = {what: list(map(str, x.index)) for what, x in given.items() if isinstance(x, pd.Series)}
    if not any(_labels(given[what].index, what) for what in labelled):
        return list(given.values())
    order = _order(max(labelled.values(), key=len), names)
    for what, labels in labelled.items():
        # Columns cut from different rows of a frame carry row numbers, which name no class.
        if set(labels) == set(order[: len(labels)]):
            given[what] = given[what].set_axis(labels)[order[: len(labels)]]
        elif not pd.api.types.is_numeric_dtype(given[what].index):
            raise InputError(f"{what} is labelled {quoted(labels)}, but the classes are {quoted(order)}.")
    return list(given.values())


def _square(matrix: Any, what: str) -> tuple[Any, list[str] | None]:
    """The matrix with its rows in the order of its columns, and their labels."""
    if not isinstance(matrix := _in_pandas(matrix), pd.DataFrame) or matrix.shape != matrix.shape[::-1]:
        return matrix, None
    rows, columns = (_labels(axis, f"The {what} matrix") for axis in matrix.axes)
    if columns and rows is None and set(columns) == set(map(str, matrix.index)):
        rows = list(map(str, matrix.index))
    if rows and columns is None and set(rows) == set(map(str, matrix.columns)):
        columns = list(map(str, matrix.columns))
    if rows and columns and set(rows) == set(columns):
        return matrix.set_axis(rows).set_axis(columns, axis=1).loc[columns], columns
    if rows and columns and set(rows) & set(columns):
        raise InputError(f"The {what} matrix has the rows {quoted(rows)} but the columns {quoted(columns)}.")
    labels = columns or (None if pd.api.types.is_numeric_dtype(matrix.index) else rows)
    return matrix, labels


def aligned_matrices(survival: Any, fecundity: Any, names: Sequence[str] | None) -> tuple[Any, Any, Any]:
    """Both in one order, with the names of the classes."""
    (survival, ours), (fecundity, theirs) = _square(survival, "survival"), _square(fecundity, "fecundity")
    if ours and theirs and all(re.fullmatch(r"U[ ._]?\d+", name) for name in ours):  # COMADRE's U1 and F1 are one class
        theirs = [re.sub(r"^F(?=[ ._]?\d+$)", "U", name) for name in theirs]
    if ours and theirs and set(ours) != set(theirs):
        raise InputError(
            f"The survival matrix has the classes {quoted(ours)}, but the fecundity matrix {quoted(theirs)}. Give "
            "both the same labels, or pass plain arrays."
        )
    if not (labels := ours or theirs):
        numbered = names is None and isinstance(survival, pd.DataFrame)
        return survival, fecundity, list(survival.columns) if numbered else names
    order = _order(labels, names)

    def arranged(matrix: Any, own: list[str] | None) -> Any:
        if own is None:
            return matrix
        at = [own.index(name) for name in order]
        rows = matrix.index.astype(str)
        if (
            ours
            and theirs
            and rows[0] not in own
            and set(rows) == set(survival.index.astype(str))
            and matrix is not survival
        ):
            # Rows are spelled otherwise than columns; the survival matrix shows which goes with which.
            wanted = [str(survival.index[ours.index(name)]) for name in order]
            return matrix.set_axis(rows).loc[wanted].iloc[:, at]
        return matrix.iloc[at, at]

    return arranged(survival, ours), arranged(fecundity, theirs), order if names is None else names


def by_number(values: Any) -> Any:
    """A frame's rows, or a series, labelled by the number of young."""
    if not isinstance(values, pd.DataFrame | pd.Series):
        return values
    for axis in range(values.ndim):
        if sorted(labels := list(map(str, values.axes[axis])), key=lambda x: (len(x), x)) != list(
            map(str, range(len(labels)))
        ):
            raise InputError(f"Labels must be the numbers of young, from 0 up, not {quoted(labels)}.")
        values = values.take([labels.index(str(young)) for young in range(len(labels))], axis=axis)
    return values.to_numpy().tolist()
