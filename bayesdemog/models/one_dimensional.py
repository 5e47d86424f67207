"""The autoregressive model of adult counts, and the random walk of total reproductive value."""

from collections.abc import Mapping
from typing import Any

from bayesdemog.description.life_cycle import LifeCycle, parse_life_cycle
from bayesdemog.errors import section
from bayesdemog.evidence.registry import sections
from bayesdemog.models.base import Model
from bayesdemog.models.series_definitions import AutoregressionDefinition, WalkDefinition


class AutoregressiveModel(Model):
    """The logarithm of adult numbers, regressed on its last α years, where α is the age at maturity.

    From one series of counts, a fit estimates the strength of regulation `mu_D` (1 less the sum of the coefficients),
    the total density dependence `D`, the rate of return `gamma` and the equilibrium `K`. Each argument holds what the
    section of that name holds in a model file.

    Args:
        life_history: `age_at_maturity`, and `adult_survival` as a number or a prior. The counts say nothing of that
            survival, which turns `mu_D` into `D` and places the default prior of `sigma2_d`.
        dynamics: Numbers or priors for `mu_D` (0 is no regulation), the `growth` at the size `reference`, the effects
            of earlier changes (`lags`), the noise's `sd` and `autocorrelation` (by default 0), and the demographic
            variance `sigma2_d` (by default estimated, and 0 for an index).
        observation: The counting `error` (by default lognormal), with its `sd`.
        data: The tables by name, each a path, a DataFrame, or a dict of `path` and reading options. Paths are relative
            to the working folder. Tables can be passed to `fit` instead.
        title: Heads the printed model, its fits and their reports.
        surveys: Further series of counts or indices, by name.
        covariates: Measured series by name, each with its `effect` on the yearly change in ln N.
        scenarios: By name, the arguments of a `Scenario`. The command and the report compare them.
        sites: Makes it a model of several sites: the column `by` that names them (or `"columns"`), the parameters that
            are each site's `own` or `pooled`, and further `sums`. Each noise then takes a `synchrony`.

    Attributes:
        kind: `"autoregressive"`, the value of `model` in its file.

    Examples:
        >>> model = bd.AutoregressiveModel({"age_at_maturity": 2, "adult_survival": {"mean": 0.7, "sd": 0.05}})

    References:
        Lande, Engen and Sæther (2002). Philosophical Transactions of the Royal Society B 357:1179-1184.
    """

    kind = "autoregressive"
    _definition: AutoregressionDefinition

    def __init__(
        self,
        life_history: Mapping[str, Any],
        *,
        dynamics: Mapping[str, Any] | None = None,
        observation: Mapping[str, Any] | None = None,
        data: Mapping[str, Any] | None = None,
        title: str | None = None,
        surveys: Mapping[str, Any] | None = None,
        covariates: Mapping[str, Any] | None = None,
        scenarios: Mapping[str, Any] | None = None,
        sites: Mapping[str, Any] | None = None,
    ) -> None:
        spec = self._spec(
            title,
            data,
            sites=sites,
            scenarios=scenarios,
            life_history=life_history,
            dynamics=dynamics,
            covariates=covariates,
            observation=observation,
            surveys=surveys,
        )
        self._definition = AutoregressionDefinition(spec, None)

    def analyse(self) -> dict[str, Any]:
        """What the theory gives at the fixed values or prior medians. Nothing is sampled.

        Returns:
            The parameters and derived quantities by name, such as `D`, `gamma`, `generation_time` and each lag's
                `coefficient`. `K` is NaN unless `dynamics` has a `reference`.

        Examples:
            >>> history = {"age_at_maturity": 2, "adult_survival": 0.75}
            >>> round(bd.AutoregressiveModel(history, dynamics={"mu_D": 0.2}).analyse()["D"], 3)
            0.8

        References:
            Lande, Engen and Sæther (2002). Philosophical Transactions of the Royal Society B 357:1179-1184.
        """
        return self._definition.analysis()


class ReproductiveValueModel(Model):
    """A random walk with drift for ln V, the logarithm of total reproductive value.

    Δln V is normal, with mean s - σ²_d/2V and variance σ²_e + σ²_d/V. A fit estimates the long-run growth rate `s` and
    the environmental variance `sigma2_e`. Without a life cycle V is the number of animals, and this is the count-based
    population viability analysis. Each argument holds what the section of that name holds in a model file.

    Args:
        life_cycle: Supplies σ²_d, and the reproductive values that turn counts by class into V. If its rates are not
            all fixed, it is first fitted as a structured model.
        rates: Those of the life cycle, as for `StructuredModel`.
        environment: The noise in those rates. By default each uncertain rate has white noise of its own.
        initial: The life cycle's numbers in the first year.
        dynamics: Numbers or priors for `s`, the noise's `sd` and `autocorrelation` (by default 0), and `sigma2_d` (by
            default the life cycle's, or else estimated, and 0 for an index).
        covariates: Measured series by name, each with its `effect` on the yearly change in ln V.
        observation: The counting `error` (by default lognormal), with its `sd`.
        data: The tables by name, each a path, a DataFrame, or a dict of `path` and reading options. Paths are relative
            to the working folder. Tables can be passed to `fit` instead.
        title: Heads the printed model, its fits and their reports.
        scenarios: By name, the arguments of a `Scenario`. The command and the report compare them.
        sites: Makes it a model of several sites: the column `by` that names them (or `"columns"`), the parameters that
            are each site's `own` or `pooled`, and further `sums`. Each noise then takes a `synchrony`.
        **data_sets: `surveys`, and with a life cycle `recaptures`, `recoveries` or `samples`, each a dict of data sets
            by name.

    Attributes:
        kind: `"reproductive_value"`, the value of `model` in its file.

    Examples:
        >>> model = bd.ReproductiveValueModel(dynamics={"sigma2_d": 0.4}, observation={"error": "exact"})

    References:
        Engen, Lande, Sæther and Festa-Bianchet (2007). Journal of Theoretical Biology 244:208-217.

        Dennis, Munholland and Scott (1991). Ecological Monographs 61:115-143.
    """

    kind = "reproductive_value"
    _definition: WalkDefinition

    def __init__(
        self,
        life_cycle: LifeCycle | Mapping[str, Any] | None = None,
        *,
        rates: Mapping[str, Any] | None = None,
        environment: Mapping[str, Any] | None = None,
        initial: Mapping[str, Any] | None = None,
        dynamics: Mapping[str, Any] | None = None,
        covariates: Mapping[str, Any] | None = None,
        observation: Mapping[str, Any] | None = None,
        data: Mapping[str, Any] | None = None,
        title: str | None = None,
        scenarios: Mapping[str, Any] | None = None,
        sites: Mapping[str, Any] | None = None,
        **data_sets: Mapping[str, Any] | None,
    ) -> None:
        cycle = None if life_cycle is None else parse_life_cycle(life_cycle).to_dict()
        spec = self._spec(
            title,
            data,
            sites=sites,
            scenarios=scenarios,
            life_cycle=cycle,
            rates=rates,
            environment=environment,
            initial=initial,
            dynamics=dynamics,
            covariates=covariates,
            observation=observation,
            **section(data_sets, "ReproductiveValueModel", sections()),
        )
        self._definition = WalkDefinition(spec)

    def analyse(self) -> dict[str, Any]:
        """What the theory gives at the fixed values or prior medians. Nothing is sampled.

        Returns:
            The parameters and derived quantities by name, such as `r` and `sigma2_e`. With a life cycle they are those
                of `StructuredModel.analyse`, in which `dynamics` has no part.

        Examples:
            >>> round(bd.ReproductiveValueModel(dynamics={"s": 0.01, "sd": 0.2}).analyse()["r"], 3)
            0.03
        """
        return self._definition.analysis()
