"""A life table, with yearly survival or with survivorship."""

import re
from typing import Any

import numpy as np

from bayesdemog.errors import InputError, flag
from bayesdemog.expression import Array
from bayesdemog.tables.accounting.mixtures import refuse_groupings
from bayesdemog.tables.accounting.subtotals import drop_margins
from bayesdemog.tables.layout.table import Form, Table
from bayesdemog.tables.layout.vocabulary import header_key
from bayesdemog.tables.table import needs, open_table, without_flags

_ROLES = ("age", "survival", "fecundity")
_FORM = Form(_ROLES, ("survival", "fecundity"), steps=(refuse_groupings, needs(*_ROLES), drop_margins))


def _looks_like_survivorship(ages: Array, values: Array) -> bool:
    """l(x) only falls: from everyone, or in a table that starts later, from few to nearly none."""
    steps = np.diff(values[values > 0])
    falling = len(steps) > 1 and np.all(np.diff(values) <= 0) and np.mean(steps < 0) >= 0.75
    return bool(falling and (values[0] >= 1 or (ages[0] > 0 and values[0] < 0.75 and values[-1] < values[0] / 4)))


def _in_python(message: str) -> str:
    """A life table has no model file, so the options that a message names go in a dict."""
    if not (advice := re.search(r"\b(\w+) = (\{.*?\}|\[.*?\]|\".*?\")", message)):
        return without_flags(message)
    value = re.sub(r'"?([\w ]*\w)"? = ', lambda key: f'"{key[1].strip()}": ', advice[2]).replace(" }", "}")
    return f'{without_flags(message)} Write it as from_life_table({{"path": ..., "{advice[1]}": {value}}}).'


def read_life_table(source: Any, survivorship: bool | None) -> tuple[list[int], Array, Array, bool]:
    """Ages, yearly survival, fecundity, and whether the table held survivorship.

    Survivorship says nothing of the last age's survival, which is then that of the age before.
    """
    try:
        return _read(open_table(source, "life_table", _FORM), survivorship)
    except InputError as error:
        raise InputError(_in_python(str(error))) from None


def _read(table: Table, survivorship: bool | None) -> tuple[list[int], Array, Array, bool]:
    for _, row in table.rows:
        row[table.roles["age"]] = str(row[table.roles["age"]]).rstrip("+")
    ages = table.whole_numbers("age", "The step is a year, so ages must be whole years.")
    header = table.header[table.roles["survival"]]
    survival, fecundity = (table.numbers(table.roles[role]) for role in ("survival", "fecundity"))
    table.refuse(np.isnan(ages + survival + fecundity), "a life table needs every age, survival and fecundity.")
    order = np.argsort(ages)
    if not len(ages) or np.any(np.diff(ages[order]) != 1):
        raise InputError(f"{table.grid.name}: a life table needs one row for each age, with no gaps.")
    if survivorship is None:
        survivorship = header_key(header) in ("lx", "l", "survivorship")
        if not survivorship and _looks_like_survivorship(ages[order], survival[order]):
            raise InputError(
                f'{table.grid.name}: "{header}" only falls with age, so it looks like survivorship, l(x), not yearly '
                "survival. Pass survivorship=True if it is, and survivorship=False if it is not."
            )
    if not flag(survivorship, "survivorship"):
        table.refuse(survival > 1, "survival is above 1. Give the yearly probability, or pass survivorship=True.")
        return ages[order].astype(int).tolist(), survival[order], fecundity[order], False
    ages, alive, fecundity = ages[order], survival[order], fecundity[order]
    if np.any(np.diff(alive) > 0) or np.sum(alive > 0) < 2:
        raise InputError(f'{table.grid.name}: survivorship cannot rise with age, and needs two ages; check "{header}".')
    if alive[0] < 1 and ages[0] == 1:  # shares of the newborn, who have no row
        ages, alive, fecundity = np.append(0, ages), np.append(1, alive), np.append(0, fecundity)
    elif alive[0] < 1:
        raise InputError(f"{table.grid.name}: survivorship starts at {alive[0]:g}. Add the younger ages, from 1.")
    kept = alive > 0
    yearly = alive[kept][1:] / alive[kept][:-1]
    return ages[kept].astype(int).tolist(), np.append(yearly, yearly[-1]), fecundity[kept], True
