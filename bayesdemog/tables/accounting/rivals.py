"""A second column with as good a claim to a role."""

import numpy as np
import pandas as pd

from bayesdemog.expression import Array
from bayesdemog.tables.accounting.identifiers import unknown_numbers
from bayesdemog.tables.accounting.subtotals import adds_up
from bayesdemog.tables.layout import vocabulary
from bayesdemog.tables.layout.table import Table
from bayesdemog.tables.layout.vocabulary import SYNONYMS, VAGUE, header_key, says

_ALSO_COUNTS = ("total", "animals")


def _refuse(table: Table, role: str, other: int, what: str) -> None:
    first, second = table.header[table.roles[role]], table.header[other]
    table.doubt(
        f'either "{first}" or "{second}" could be the {what}, and they disagree. Choose with columns = {{ {role} = '
        f'"{second}" }} or columns = {{ {role} = "{first}" }} (check: --column {role}={second}).'
    )


def names_what_is_counted(table: Table, header: str) -> bool:
    """As "harvest" and "deer shot" do for removals, and "harvest rate", "kill date" and "cows shot" do not."""
    rest = " ".join(word for word in vocabulary.words(header) if word not in table.form.counted)
    aside = vocabulary.names_an_aside(rest) or says(rest, vocabulary.MEASURES | vocabulary.QUANTITIES | {"per", "id"})
    return says(header, table.form.counted) and not aside and not vocabulary.names_a_life_stage(rest)


def _follows_from(table: Table, ours: Array, theirs: Array) -> bool:
    """It is the same, or a running or yearly total."""
    yearly = pd.Series(ours).groupby(table.keys() if table.row_years is None else table.row_years).transform("sum")
    known = ~np.isnan(theirs)
    return any(np.allclose(x[known], theirs[known]) for x in (ours, np.nancumsum(ours), yearly.to_numpy()))


def refuse_rivals(table: Table) -> None:
    """A step for rows that add up. A header that is the role's own name, unless that is "count", leaves no doubt."""
    for role in (role for role in table.form.measures if role in table.roles and not table.stated(role)):
        ours, key = table.column(table.roles[role]).values, header_key(table.header[table.roles[role]])
        if key == header_key(role) != "count" or role not in SYNONYMS:
            continue
        unknown, is_vague = unknown_numbers(table), key in VAGUE or (key == "estimate" and bool(table.form.counted))
        if len(unknown) > 1 and adds_up(ours, [table.column(c).values for c in unknown]).all():
            table.settled |= set(unknown)
            continue
        for other in (c for c in table.spare() if table.column(c).is_numeric):
            header = table.header[other]
            synonym = header_key(header) in {*SYNONYMS[role].split(), *(_ALSO_COUNTS if role == "count" else ())}
            claims = (
                (synonym and header_key(header) not in VAGUE and not says(key, table.form.counted))
                or (role == "count" and names_what_is_counted(table, header))
                or (is_vague and other in unknown and not says(header, vocabulary.QUANTITIES - {"population"}))
            )
            if claims and not _follows_from(table, ours, table.column(other).values):
                _refuse(table, role, other, f"number of {table.what}" if table.form.counted else role)


def _correlation(a: Array, b: Array) -> float:
    return float(np.corrcoef(a, b)[0, 1]) if np.ptp(a) > 0 and np.ptp(b) > 0 else 0.0


def _is_the_population(table: Table, count: int, other: int) -> bool:
    """Whether `other` has as good a claim to be the population, and tells another story."""
    header, ours, theirs = table.header[other], table.column(count).values, table.column(other).values
    both = (ours > 0) & (theirs > 0)
    if (
        vocabulary.names_a_measurement(header)
        or vocabulary.logarithm_in(header)
        or np.any(theirs < 0)
        or both.sum() < 3
    ):
        return False
    ours, theirs = np.log(ours[both]), np.log(theirs[both])
    if np.ptp(theirs) == 0 or np.std(theirs - ours) < 0.02 or np.abs(theirs - ours).mean() < 0.15:
        return False
    if header_key(table.header[count]) not in VAGUE:
        whole_header = header_key(header) in SYNONYMS["count"].split() and header_key(header) not in VAGUE
        estimate = {"estimate", "estimated", "est", "abundance", "hat", "nhat"}.intersection(vocabulary.words(header))
        return bool(whole_header or estimate) and _correlation(ours, theirs) < 0.5
    if vocabulary.names_a_population_size(header) or header_key(header) in ("index", "density", "cpue"):
        return True
    # Under any other name, a population shows by being far the larger and by remembering last year.
    return bool(np.median(theirs - ours) > np.log(3)) and _correlation(theirs[1:], theirs[:-1]) > 0.5


def refuse_rival_populations(table: Table, spare: list[int]) -> None:
    for other in () if table.stated("count") else spare:
        if table.column(other).is_numeric and _is_the_population(table, table.roles["count"], other):
            _refuse(table, "count", other, "population")
