"""The random walk of total reproductive value, with its data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.population import Population
from bayesdemog.description.priors import SCALE, Draws, Parameter, count, fixed
from bayesdemog.description.series import RandomWalk
from bayesdemog.description.sites import PAST_S
from bayesdemog.engines.state_space import Chains
from bayesdemog.errors import InputError
from bayesdemog.evidence.counting import ALL
from bayesdemog.evidence.families import Lognormal
from bayesdemog.evidence.kind import Evidence
from bayesdemog.evidence.registry import Study
from bayesdemog.evidence.terms import SIGNAL, Term
from bayesdemog.expression import Array
from bayesdemog.problem.rough_counts import rough_counts
from bayesdemog.problem.series import OneSeries
from bayesdemog.simulation.past import Past
from bayesdemog.tables.data import Data, refuse_rows
from bayesdemog.tables.described import column_key
from bayesdemog.theory import series as theory
from bayesdemog.theory.fluctuations import least_squares

LEAST_SQUARES = ("s_least_squares", "sigma2_e_least_squares", "sigma2_e_from_ln_N")


def _the_census(data: Data) -> pd.DataFrame:
    if "census" not in data.tables:
        raise InputError('This model needs a census. Add census = "FILE" to [data].')
    return data.tables["census"]


class Walk(OneSeries):
    """`structure` holds draws of what a life cycle supplies: v, and perhaps σ²_d, τ and the generation time.

    `recorded` is the census that individual records make, if there is no other.
    """

    series: RandomWalk

    def __init__(
        self,
        series: RandomWalk,
        study: Study,
        data: Data,
        structure: Draws,
        population: Population | None = None,
        recorded: pd.DataFrame | None = None,
    ) -> None:
        self.life_history, self.classes = population, population.classes if population else ()
        self.structure, self.supplied = structure, list(structure)
        means = {name: float(values.mean()) for name, values in structure.items()}
        if "sigma2_d" in means:
            series = replace(series, sigma2_d=Parameter("sigma2_d", SCALE, None, means.pop("sigma2_d")))
        constants = [fixed(name, value) for name, value in means.items()]
        self.by_class: Array | None = None
        super().__init__(series.as_fitted(), study, data)
        if population:
            self.notes.append(
                "The life cycle gives the reproductive values and the rows that are marked as its own. The others, "
                "such as s, lambda and sigma2_e, are those of the random walk of ln V, which the forecasts follow."
            )
        if recorded is not None:
            self.study = replace(study, evidence={**study.evidence, "census": study.census.exactly()})
            self.notes.append(
                "There is no census, so the numbers in each class are those of the records, taken as exact."
            )
            self._observe_value(recorded, constants)
        elif len(self.classes) < 2:
            self._observe_one_series(constants)
        else:
            self._observe_value(_the_census(data), constants)

    @property
    def evidence(self) -> list[Evidence]:
        return (
            [e for e in super().evidence if e.name != "census"] + [self.study.census]
            if self.scale == "ln V"
            else super().evidence
        )

    def _observe_value(self, census: pd.DataFrame, constants: list[Parameter]) -> None:
        names = [f"reproductive_value[{name}]" for name in self.classes]
        self._mean_value = value = np.array([self.structure[name].mean() for name in names])
        observation = self.study.census
        if not observation.scores_logarithms:
            raise InputError('observation.error: ln V of several classes takes "lognormal" or "exact" error.')
        if observation.is_scaled:
            raise InputError("observation.scale: ln V is of animals. Declare an index under [surveys].")
        if set(observation.errors) - {ALL}:
            raise InputError("observation.sd: ln V has one counting error, not one for each class.")
        if not observation.error.takes_se:
            refuse_rows(
                census, census["se"].notna(), 'a standard error (se) can only be used with error = "lognormal".'
            )
        cells = census.assign(variance=census["se"].fillna(0) ** 2).groupby(["year", "class"])
        wide, variance = (
            x.unstack().reindex(columns=self.classes)
            for x in (cells["count"].mean(), cells["variance"].mean() / cells.size())
        )
        complete = wide.loc[:, value > 0].notna().all(axis=1)
        if not complete.any():
            raise InputError(
                "ln V needs years in which every class that can still breed is counted. Use the structured model."
            )
        if not complete.all():
            self.notes.append(
                f"{(~complete).sum()} years lack a class, so they have no ln V; the structured model would use them."
            )
        used = census[census["year"].isin(wide.index[complete])]
        totals = wide[complete].fillna(0) @ value
        refuse_rows(
            used,
            used["year"].map(totals) == 0,
            "reproductive value is zero in {year}, which has no logarithm. Use the structured model.",
        )
        surveys, self.scale = [e for e in self.study.counts(self.data) if e.name != "census"], "ln V"
        self._settle_years([used, *(self.data.tables[e.name] for e in surveys)], value)
        if surveys:
            self.study = rough_counts(self.study, self.data, np.full(len(value), 1 / len(value)), {}).study
            self.notes.append("The surveys are taken to follow V, as totals do apart from changes in age structure.")
        seen, self._per_unit = np.isin(self.years, totals.index), wide.div(totals, axis=0).reindex(self.years)
        self.by_class, errors = (
            x[complete].fillna(0).reindex(self.years, fill_value=1).to_numpy() for x in (wide, variance)
        )
        columns = {
            f"{kind} {j}": x[:, j]
            for kind, x in (("counted", self.by_class), ("variance", errors))
            for j in range(len(names))
        }
        sd = observation.errors.get(ALL)
        columns["inexact"] = ~np.isin(self.years, list(observation.exact_years))
        total = ex.total(ex.symbol(name) * ex.symbol(f"counted {j}") for j, name in enumerate(names))
        spread = ex.total(ex.square(ex.symbol(name)) * ex.symbol(f"variance {j}") for j, name in enumerate(names))
        family = Lognormal.of(
            SIGNAL,
            ex.symbol("inexact") * ex.total(p.symbol for p in observation.parameters_for(self.data) if p is sd),
            ex.log(1 + spread / ex.square(total)),
        )
        shift, described = self._effects_on_value(used)
        value_term = Term(
            "census", "V", self.counted_size + shift, family, total, columns | described, seen, self.by_class @ value,
            shift=shift,
        )  # fmt: skip
        others = self._count_terms([e for e in self.study.counts(self.data) if e.name != "census"])
        self._build(np.log(totals), [*others, value_term], constants)

    def _effects_on_value(self, cells: pd.DataFrame) -> tuple[ex.Expr, dict[str, Array]]:
        census = self.study.census
        if not census.effects.columns:
            return ex.ZERO, {}
        for column in census.effects.columns:
            refuse_rows(
                cells,
                cells.groupby("year")[column_key(column)].transform("nunique") > 1,
                f'"{column.replace("{", "{{").replace("}", "}}")}" differs between the counts of {{year}}, which make '
                "one ln V. Use the structured model.",
            )
        yearly = cells[~census.is_exact(cells)].drop_duplicates("year")
        return census.effects.shift(yearly, self.data.whole("census"), self.years, 0)

    def past(self, posterior: Draws) -> Past:
        if self.by_class is None:
            return replace(super().past(posterior), population=self.life_history)
        return Past(self.life_history, np.exp(posterior["ln_V"])[:, :, None], self._per_unit)

    def formulas_of_states(self) -> dict[str, list[ex.Expr]]:
        return super().formulas_of_states() | {"ln_V": [self.counted_size]}

    @property
    def held(self) -> Draws:
        return self.structure

    @property
    def grows_by_itself(self) -> bool:
        return super().grows_by_itself and all(isinstance(x.future, str) for x in self.series.covariates)

    @property
    def conditions(self) -> list[tuple[str, Sequence[str]]]:
        return [
            *super().conditions,
            ("at the covariates' past means", [PAST_S]),
            ("the life cycle's", list(self.supplied)),
            (f"a point estimate, with sigma2_d at {self._stated_sigma2_d:.2g}", LEAST_SQUARES),
        ]

    @property
    def _stated_sigma2_d(self) -> float:
        return 0.0 if self.series.sigma2_d.is_default else self.series.sigma2_d.median

    def _least_squares(self, seen: Array, counted: Array) -> dict[str, float]:
        """The papers' estimators take v and σ²_d as known, so they are the same in every draw."""
        value = counted if self.by_class is None else self.by_class @ self._mean_value
        of_value, of_count = (
            least_squares(np.log(np.where(seen, x, np.nan))[None], np.array([self._stated_sigma2_d]))
            for x in (value, counted)
        )
        found = {f"{name}_least_squares": x[0] for name, x in of_value.items()}
        return found if self.by_class is None else found | {"sigma2_e_from_ln_N": of_count["sigma2_e"][0]}

    def theory(self, draws: Draws) -> Draws:
        return theory.random_walk_quantities(self.series, draws)

    def quantities(self, sampled: Chains, rng: np.random.Generator) -> Draws:
        draws, size = sampled.draws, self._size(sampled)
        main = self.space.terms[self.space.side_terms :]
        repeats = np.sum([term.seen for term in main], axis=0)
        seen, counted = (
            repeats > 0,
            np.sum([term.observed * term.seen for term in main], axis=0) / np.maximum(repeats, 1),
        )
        value = np.tile(counted, (count(draws), 1))
        if self.by_class is not None:
            value = np.stack([draws[f"reproductive_value[{name}]"] for name in self.classes], axis=1) @ self.by_class.T
            counted = self.by_class.sum(axis=1)
        seen &= counted > 0
        value, counted = np.where(seen, value, np.nan), np.where(seen, counted, np.nan)
        # In a year without a count, N is taken to equal V, as it does on average.
        derived = self.theory(draws) | {"N": size * np.where(seen, counted / value, 1), "ln_V": np.log(size)}
        if seen.sum() > 2 and not self.management:
            derived |= {name: np.full(len(size), x) for name, x in self._least_squares(seen, counted).items()}
        return derived | self._noise(sampled)
