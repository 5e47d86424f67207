"""A column that sorts the rows into different populations, or different quantities."""

from typing import NoReturn

import numpy as np
import pandas as pd

from bayesdemog.errors import quoted
from bayesdemog.tables.layout import vocabulary
from bayesdemog.tables.layout.table import Table, count_of, toml_key
from bayesdemog.tables.layout.vocabulary import GROUPINGS, QUANTITIES, SHORT_QUANTITIES, header_key, says, words
from bayesdemog.tables.oddities import robust_sd

_KEYS = ["year", "class", "part"]


def _refuse_mixture(table: Table, at: int, otherwise: str = "", may_be_sites: bool = True) -> NoReturn:
    column = table.column(at)
    name, (first, second, *_) = column.header, column.levels
    pooling = f'If they belong together, set ignore = ["{name}"].' if "survey" not in table.form.roles else ""
    if "combine" in table.form.options and not pooling:
        otherwise += f' To make one value of each year, set combine = "sum", "mean" or "max", and ignore = ["{name}"].'
    together = f'If they are sites, fit them together with [sites] by = "{name}". ' if may_be_sites else ""
    table.fail(
        int(np.argmax(column.labels == second)),
        f'the column "{name}" mixes {quoted(column.levels)}. Choose one with '
        f'select = {{ {toml_key(name)} = "{first}" }} '
        f"(check: --select {name}={first}), or fit each with `bayesdemog batch`. "
        f"{together}{otherwise.strip() or pooling}".rstrip(),
    )


def refuse_groupings(table: Table) -> None:
    """A step: several sites, sexes or species. Once rows are combined, their counts can no longer show a mixture."""
    for column in table.spare():
        header = table.header[column]
        is_taxon = "combine" in table.options and vocabulary.names_a_taxon(header) and table.column(column).is_worded
        if header_key(header) in GROUPINGS or is_taxon:
            if len(table.column(column).levels) > 1:
                _refuse_mixture(table, column)
            table.settled.add(column)


def _quantities_in(text: str) -> frozenset[str]:
    return QUANTITIES & {"ratio" if x.endswith("ratio") else SHORT_QUANTITIES.get(x, x) for x in words(text)}


def _names_quantities(table: Table, at: int) -> bool:
    """As "Parameter" does, or labels such as "survival" and "calf ratio", or "harvest" and "hunters"."""
    column = table.column(at)
    if not column.is_worded or says(column.header, vocabulary.CAUSES) or vocabulary.names_a_remark(column.header):
        return False
    named = {frozenset() if says(text, table.form.counted) else _quantities_in(text) for text in column.levels}
    are_classes = all(map(vocabulary.names_a_life_stage, column.levels))
    return len(named) > 1 or (says(column.header, vocabulary.MEASURES) and not are_classes)


def _differ_in_rate(table: Table, at: int) -> bool:
    """Whether the column gives each year one row a group, and the groups keep different rates."""
    column, keys = table.column(at), table.keys()
    size, value = (table.column(table.roles[role]).values for role in table.form.measures)
    if count_of(table.keys(at)) < 0.9 * len(keys) or (len(column.levels) > len(keys) / 2 and not column.is_worded):
        return False
    estimated = "se" in table.roles
    if not estimated and (vocabulary.names_an_aside(column.header) or not np.any(size > 5)):
        return False
    known = (value > 0) & (size > 0)
    logs = pd.DataFrame({"year": keys, "class": "", "part": "", "group": column.labels})[known]
    logs["log"] = np.log(value[known] / (1 if estimated else size[known]))
    means = logs.groupby([*_KEYS, "group"])["log"].mean()
    in_turn = estimated and column.is_worded and not vocabulary.names_a_remark(column.header) and _switches(means) > 0
    return in_turn or _differ_side_by_side(means, np.log(1.2 if estimated else 1.5))


def _repeats_its_parts(table: Table, at: int) -> bool:
    """An estimate for "all" beside those of the parts, which no sum can show."""
    column, shared = table.column(at), np.bincount(table.keys())[table.keys()] > 2
    whole = [text for text in column.levels if says(text, vocabulary.SUMS | vocabulary.PERHAPS_SUMS)]
    is_label = 0 < len(whole) < len(column.levels) and not vocabulary.names_a_remark(column.header)
    return "se" in table.roles and is_label and bool(np.any(shared & np.isin(column.labels, whole)))


def refuse_mixed_quantities(table: Table) -> None:
    """A step for rows that are pooled or added, and so must all be of one thing."""
    pooled = [table.roles["class"]] if "class" in table.roles and len(table.classes) < 2 else []
    is_rate = not table.form.counted and all(role in table.roles for role in table.form.measures)
    for at in (*table.unexplained(), *(c for c in pooled if c not in table.settled)):
        if 2 <= len(table.column(at).levels) <= max(len(table.rows) / 2, 12) and (
            _names_quantities(table, at)
            or _repeats_its_parts(table, at)
            or (is_rate and at not in pooled and _differ_in_rate(table, at))
        ):
            _refuse_mixture(table, at, may_be_sites=not _names_quantities(table, at))


def _differ_side_by_side(logs: pd.Series, least: float, chance: float = 0) -> bool:
    """Whether the groups keep different levels in the years that they share. `chance` is the least sd of a log."""
    cells = logs.groupby(level=_KEYS)
    apart = (logs - cells.transform("mean"))[cells.transform("size") > 1]
    if apart.empty:
        return False
    levels, shared = apart.groupby(level="group").mean(), apart.groupby(level="group").size().min()
    scatter = (apart - apart.groupby(level="group").transform("mean")).std() if shared > 1 else 0.15
    return bool(np.ptp(levels) > max(least, 6 * max(scatter, chance) / np.sqrt(shared)))


def _switches(logs: pd.Series, chance: float = 0) -> int:
    """How often the group changes from one year to the next, if the level leaps just then; else 0."""
    rows = logs.reset_index(name="log").drop_duplicates(_KEYS)
    before = rows.groupby(["class", "part"])[["log", "group"]].shift()
    steps, switched = (rows["log"] - before["log"]).dropna(), rows["group"] != before["group"]
    within, across = steps[~switched[steps.index]], steps[switched[steps.index]]
    if rows.groupby("group")["year"].nunique().nlargest(2).min() < 3 or across.empty:
        return 0
    own_steps = rows.groupby(["class", "part", "group"])["log"].diff().dropna()
    noise = robust_sd((within if len(within) > 4 else own_steps).to_numpy())
    return len(across) if across.abs().median() > max(np.log(1.8), 5 * noise, 4 * chance) else 0


def refuse_mixed_populations(table: Table, cells: pd.DataFrame, columns: list[int]) -> None:
    """Rows are one population, unless one of `columns` sorts them into groups that the counts bear out."""
    survey = table.roles.get("survey")
    if survey is not None and not table.stated("survey"):
        columns = [*columns, survey]
    repeated, seen = cells.duplicated(_KEYS, keep=False), cells.loc[cells["count"] > 0, "count"]
    chance = 0 if (seen % 1).any() else np.sqrt((1 / seen).mean())  # Poisson: two counts of a few differ many times
    for column in columns:
        header, written = table.header[column], table.column(column)
        labels = written.labels
        if not 2 <= len(written.levels) <= len(labels) / 2:
            continue
        rows = cells.assign(group=labels[cells["row"]])
        tells_apart = (
            repeated.any() and not rows.drop_duplicates([*_KEYS, "group", "count"]).duplicated([*_KEYS, "group"]).any()
        )
        logs = np.log(rows[rows["count"] > 0].groupby([*_KEYS, "group"])["count"].mean())
        named = vocabulary.names_populations(header) and not vocabulary.names_a_measurement(header)
        may_switch = (named or written.is_worded) and "" not in labels and "weather" not in vocabulary.words(header)
        aside = column == survey or vocabulary.names_a_remark(header)
        if (
            (named and (tells_apart or not repeated.any()) and not len(written.known))
            or (tells_apart and survey is None and not aside and repeated.mean() >= 0.5)
            or (tells_apart and _differ_side_by_side(logs, np.log(2 if aside else 1.2), chance))
            or (may_switch and _switches(logs, chance) > aside)
        ):
            _refuse_mixture(
                table,
                column,
                f'If it holds classes or repeated surveys, say so with columns = {{ class = "{header}" }} or columns = '
                f'{{ survey = "{header}" }}; if it does not matter, ignore = ["{header}"].',
            )
        if tells_apart and not aside:
            table.note(
                f'rows that "{header}" tells apart are taken as repeated surveys of one population. If they are not, '
                f'choose with select = {{ {toml_key(header)} = "..." }}, or if they are sites, use [sites] '
                f'by = "{header}" or `bayesdemog batch`.',
                warning=True,
            )
