"""What differs from one count to the next: the weather, the observer, the method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from bayesdemog import expression as ex
from bayesdemog.description.priors import REAL, SCALE, Draws, Parameter, parse_parameter
from bayesdemog.description.sites import PooledEffect
from bayesdemog.errors import InputError, quoted
from bayesdemog.evidence.terms import by_year
from bayesdemog.expression import Array, Expr
from bayesdemog.findings import warning
from bayesdemog.tables.data import SITE
from bayesdemog.tables.described import column_key
from bayesdemog.tables.grid.cells import spelling
from bayesdemog.tables.oddities import missing_value_code

KEYS = ("covariates", "pooled", "own")
_EFFECT, _SD = {"mean": 0, "sd": 0.5}, {"dist": "HalfNormal", "sigma": 0.5}
_OWN_EFFECT = {"mean": 0, "sd": 1}
_SIMULATED_LABELS = {"pooled": 8, "own": 2}


def _priors(spec: Any, where: str) -> dict[str, Any]:
    """By column, from a list of them or a table of priors."""
    listed = [spec] if isinstance(spec, str) else spec or []
    if not isinstance(listed, Mapping | list) or not all(isinstance(name, str) for name in listed):
        raise InputError(f'{where} lists columns of the table, as in ["wind"], or gives each of them a prior.')
    return dict(listed) if isinstance(listed, Mapping) else dict.fromkeys(listed)


@dataclass(frozen=True)
class CountEffects:
    """They add to the log of the expected count, or to the logit of a binomial detection.

    Where a method takes `whole`, that is the table of all sites, which sets the means, the sds and the first labels.
    """

    table: str
    slopes: Mapping[str, Parameter]  # by column, as are the others
    spreads: Mapping[str, Parameter]
    own: Mapping[str, Parameter]  # the prior of each label after the first

    @classmethod
    def of(cls, table: str, given: Mapping[str, Any], where: str) -> "CountEffects":
        listed = [_priors(given.get(key), f"{where}.{key}") for key in KEYS]
        every = [name for own in listed for name in own]
        for name in (name for name in every if every.count(name) > 1):
            raise InputError(f'{where}: "{name}" is listed twice. A column is a covariate, pooled or own.')
        kinds = (("effect", REAL, _EFFECT), ("group_sd", SCALE, _SD), ("effect", REAL, _OWN_EFFECT))
        parsed = [
            {k: parse_parameter(f"{row}[{table}:{k}]", x, support, f"{where}.{key}.{k}", usual) for k, x in own.items()}
            for key, own, (row, support, usual) in zip(KEYS, listed, kinds, strict=True)
        ]
        return cls(table, *parsed)

    @property
    def columns(self) -> dict[str, bool]:
        """Whether each holds numbers."""
        return dict.fromkeys(self.slopes, True) | dict.fromkeys([*self.spreads, *self.own], False)

    @property
    def stated(self) -> list[Parameter]:
        return [*self.slopes.values(), *self.spreads.values()]

    def _of_labels(self, column: str, cells: pd.DataFrame, whole: pd.DataFrame) -> dict[str, Parameter]:
        """The first label of an `own` column, in the alphabet's order, has none."""
        labels, stem = sorted(cells[column_key(column)].unique()), f"{self.table}:{column}"
        if column in self.spreads:
            return {x: PooledEffect.of(f"group_effect[{stem}:{x}]", self.spreads[column]) for x in labels}
        first, prior = whole[column_key(column)].min(), self.own[column]
        return {
            x: Parameter(f"effect[{stem}:{x}]", REAL, prior.prior, prior.median, prior.is_default)
            for x in labels
            if x != first
        }

    def parameters_for(self, cells: pd.DataFrame, whole: pd.DataFrame) -> list[Parameter]:
        each = (self._of_labels(column, cells, whole) for column in (*self.own, *self.spreads))
        return [*self.stated, *(parameter for own in each for parameter in own.values())]

    def shift(self, rows: pd.DataFrame, whole: pd.DataFrame, years: Array, key: int) -> tuple[Expr, dict[str, Array]]:
        """For the rows of one term, with the columns by year that it holds."""
        parts: list[tuple[Parameter, pd.Series]] = []
        for column, slope in self.slopes.items():
            values = whole[column_key(column)]
            parts.append((slope, (rows[column_key(column)] - values.mean()) / values.std(ddof=0)))
        for column in (*self.own, *self.spreads):
            labels = rows[column_key(column)]
            parts += [(effect, 1.0 * (labels == x)) for x, effect in self._of_labels(column, rows, whole).items()]
        columns = {f"{x.name} in {key}": by_year(rows.assign(value=values), "value", years, 0) for x, values in parts}
        return ex.total(x.symbol * ex.symbol(name) for (x, _), name in zip(parts, columns, strict=True)), columns

    def screen(self, whole: pd.DataFrame, options: Mapping[str, Any]) -> list[str]:
        """Labels can be compared only through counts of the same site and year, or less well, of the same site."""
        for column in (column for column in self.columns if whole[column_key(column)].nunique() < 2):
            raise InputError(
                f'{whole["place"].iloc[0]}: "{column}" is {whole[column_key(column)].iloc[0]} here and for every other '
                "count, so it can have no effect. Leave it out."
            )
        for column in self.slopes if "missing" not in options else ():
            values = whole[column_key(column)]
            if (code := missing_value_code(values.to_numpy())) is not None:
                raise InputError(
                    f'{whole["place"][values == code].iloc[0]}: "{column}" is {code:g}, far from its other values, '
                    "like a code for a missing value. Fill those in, or empty their counts; if it is real, set "
                    "missing = [] for this table."
                )
        notes, sites = [], [SITE] * (SITE in whole)
        for column in (*self.own, *self.spreads):
            labels = pd.Series(whole[column_key(column)].unique())
            if len(alike := labels[labels.map(spelling).duplicated(keep=False)]):
                notes.append(f'"{column}" {quoted(alike)} each have an effect. If some are the same, spell them alike.')
        for column in self.own:
            if apart := _apart(whole, column_key(column), [*sites, "year"]):
                notes.append(
                    f'"{column}" {quoted(apart)} is never used in the same year{" and site" * bool(sites)} as the '
                    "others, so its effect is confounded with the numbers. It rests on their steadiness, and its prior."
                )
        for column in self.spreads if sites else ():
            others = whole.groupby(SITE)[column_key(column)].transform("nunique") > 1
            if alone := sorted(
                set(whole.loc[~others, column_key(column)]) - set(whole.loc[others, column_key(column)])
            ):
                notes.append(
                    f'"{column}" {quoted(alone)} made all the counts of their sites and none beside another, so their '
                    "effects are confounded with those sites' numbers. The trends are not affected."
                )
        return [warning(f"{self.table}: {text}") for text in notes]

    def simulated(self, parameters: Draws, shape: tuple[int, int], rng: np.random.Generator) -> tuple[Array, Draws]:
        """Each count's shift (year × class), and the columns, which are alike for all the counts of a year."""
        shift, columns = np.zeros(shape[0]), {}
        for column, slope in self.slopes.items():
            values = rng.standard_normal(shape[0])
            columns[column] = (values - values.mean()) / values.std()
            shift += parameters[slope.name] * columns[column]
        for column, sd in self.spreads.items():  # each simulated site has observers of its own
            which, first = rng.integers(_SIMULATED_LABELS["pooled"], size=shape[0]), rng.integers(10**6)
            columns[column] = np.char.add(f"{column} ", (first + which).astype(str))
            shift += parameters[sd.name] * rng.standard_normal(_SIMULATED_LABELS["pooled"])[which]
        for column, prior in self.own.items():
            which = rng.integers(_SIMULATED_LABELS["own"], size=shape[0])
            columns[column], shift = np.array(["a", "b"])[which], shift + prior.median * which
        return shift[:, None], {name: np.repeat(x[:, None], shape[1], axis=1) for name, x in columns.items()}

    def sentence(self, scale: str) -> str:
        kinds = {
            "linear effects of the standardised": list(self.slopes),
            "a normal effect of mean 0 for each": list(self.spreads),
            "a free effect for each but the first": list(self.own),
        }
        listed = [f"{words} {' and '.join(names)}" for words, names in kinds.items() if names]
        return f" Each count's {scale} had {', '.join(listed)}." if listed else ""


def _apart(table: pd.DataFrame, column: str, together: Sequence[str]) -> list[str]:
    """The labels that no chain of shared occasions ties to the first."""
    (codes, labels), occasions = pd.factorize(table[column], sort=True), table.groupby(list(together)).ngroup()
    met = coo_array((np.ones(len(table)), (codes, occasions))).tocsr()
    groups = connected_components(met @ met.T)[1]
    return list(labels[groups != groups[0]])
