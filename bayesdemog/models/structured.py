"""The age- or stage-structured state-space model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesdemog.description.life_cycle import LifeCycle, parse_life_cycle
from bayesdemog.description.population_parsing import check_medians
from bayesdemog.description.priors import medians
from bayesdemog.errors import section
from bayesdemog.evidence.registry import sections
from bayesdemog.models.base import Model
from bayesdemog.models.structured_definition import StructuredDefinition
from bayesdemog.problem.structured import population_coords
from bayesdemog.theory.equilibrium import population_theory
from bayesdemog.theory.fluctuations import structure_fluctuations

FLUCTUATION_LAGS = 10


class StructuredModel(Model):
    """A life cycle whose rates vary with the environment and density, seen through noisy counts.

    With marked animals or samples beside the counts, it is an integrated population model (IPM). A fit estimates the
    rates, the true numbers in each class, and what follows from them, such as λ, the long-run growth rate s, and the
    environmental and demographic variances.

    Each argument holds what the section of that name holds in a model file. Any quantity in one is a number, which
    fixes it, or a prior such as `{"mean": 0.7, "sd": 0.1}`.

    Args:
        life_cycle: A `LifeCycle`, or a dict of its `classes`, `census`, and any `seasons` and `mature`.
        rates: Each named rate in a typical year, at the reference density. `{}` takes the default prior, as all do if
            this is left out. A rate may instead be a `formula` of others, or take its prior in `each_year`.
        environment: AR(1) factors by name, each with the `rates` that it moves, its `sd` and its `autocorrelation`;
            or each a `random_walk`.
        covariates: Measured series by name, each with the `rates` that it moves and its `effect` on their links.
        density: The `rates` that crowding changes, the `classes` that crowd, and its `form` and `strength`.
        immigration: For each class that arrivals enter, their rate `per_capita` or their `number` a year.
        trend: The `rates` that change steadily, and the yearly `effect` on their links.
        observation: The counting `error` of the census (by default lognormal), with its `sd`, `detection` or `scale`.
        initial: The first year's numbers, as a `median` and `log_sd` or as fixed `counts`. By default their prior comes
            from the census.
        ceiling: The `capacity` of some `classes`, above which the surplus dies. It cannot be fitted.
        helpers: Limits the `helped` breeders to the number of animals in `classes`; the others join `otherwise`. It
            cannot be fitted.
        forecast: How a forecast from the model itself starts: `burn_in`, `noise_horizon` and `start_noise_at_zero`.
        data: The tables by name, each a path, a DataFrame, or a dict of `path` and reading options. Paths are relative
            to the working folder. Tables can be passed to `fit` instead.
        title: Heads the printed model, its fits and their reports.
        scenarios: By name, the arguments of a `Scenario`. The command and the report compare them.
        sites: Makes it a model of several sites: the column `by` that names them (or `"columns"`), the parameters that
            are each site's `own` or `pooled`, and further `sums`. Each noise then takes a `synchrony`.
        **data_sets: `surveys`, `recaptures`, `recoveries` or `samples`, each a dict of data sets by name.

    Attributes:
        kind: `"structured"`, the value of `model` in its file.

    Examples:
        >>> cycle = bd.LifeCycle.leslie(["s_young", "s_adult"], [0, "f"], names=["yearling", "adult"])
        >>> model = bd.StructuredModel(
        ...     cycle,
        ...     rates={"s_young": 0.5, "s_adult": {"mean": 0.7, "sd": 0.1}, "f": {"lower": 0.3, "upper": 0.9}},
        ...     environment={"spring": {"rates": ["f"]}},
        ...     data={"census": "study/census.csv"},
        ... )

    References:
        Engen, Lande, Sæther and Festa-Bianchet (2007). Journal of Theoretical Biology 244:208-217.

        Engen et al. (2013). Methods in Ecology and Evolution 4:573-584.
    """

    kind = "structured"
    _definition: StructuredDefinition

    def __init__(
        self,
        life_cycle: LifeCycle | Mapping[str, Any],
        *,
        rates: Mapping[str, Any] | None = None,
        environment: Mapping[str, Any] | None = None,
        covariates: Mapping[str, Any] | None = None,
        density: Mapping[str, Any] | None = None,
        immigration: Mapping[str, Any] | None = None,
        trend: Mapping[str, Any] | None = None,
        observation: Mapping[str, Any] | None = None,
        initial: Mapping[str, Any] | None = None,
        ceiling: Mapping[str, Any] | None = None,
        helpers: Mapping[str, Any] | None = None,
        forecast: Mapping[str, Any] | None = None,
        data: Mapping[str, Any] | None = None,
        title: str | None = None,
        scenarios: Mapping[str, Any] | None = None,
        sites: Mapping[str, Any] | None = None,
        **data_sets: Mapping[str, Any] | None,
    ) -> None:
        cycle = parse_life_cycle(life_cycle, must_breed=not immigration and not any(data_sets.values()))
        spec = self._spec(
            title,
            data,
            sites=sites,
            scenarios=scenarios,
            life_cycle=cycle.to_dict(),
            rates=rates,
            environment=environment,
            covariates=covariates,
            density=density,
            immigration=immigration,
            trend=trend,
            observation=observation,
            initial=initial,
            ceiling=ceiling,
            helpers=helpers,
            forecast=forecast,
            **section(data_sets, "StructuredModel", sections()),
        )
        self._definition = StructuredDefinition(spec, cycle)

    @property
    def life_cycle(self) -> LifeCycle:
        """The classes, and the rates that lead from one to another."""
        return self._definition.cycle

    def analyse(self) -> dict[str, Any]:
        """What the theory gives at the fixed values or prior medians. Nothing is sampled.

        Returns:
            The parameters and derived quantities by name, such as `lambda` of the mean matrix, `s`, `sigma2_e`,
                `sigma2_d`, `tau`, `stable_structure`, `reproductive_value` and `elasticity`, and under regulation `K`
                and `D`. A vector is a dict by label, and a matrix is a list of rows. A random walk is at its start, and
                leaves no `s`, `sigma2_e` or `tau`.

        Examples:
            >>> found = bd.StructuredModel(bd.LifeCycle.leslie([0.25, 0.5], [0, 2])).analyse()
            >>> round(found["lambda"], 3), round(found["reproductive_value"]["age2"], 3)
            (1.0, 2.0)

        References:
            Engen, Lande, Sæther and Festa-Bianchet (2007). Journal of Theoretical Biology 244:208-217.

            Engen et al. (2013). Methods in Ecology and Evolution 4:573-584.
        """
        from bayesdemog.problem.variables import plain_values

        population = self._definition.settled()
        check_medians(population)
        draws = medians(population.parameters)
        with np.errstate(all="ignore"):
            walks = population.dynamic_walks
            fluctuations = {} if walks else structure_fluctuations(population, draws, FLUCTUATION_LAGS)
        coords = population_coords(population) | {"interval": list(range(1, FLUCTUATION_LAGS + 1))}
        return plain_values(draws | population_theory(population, draws) | fluctuations, coords)
