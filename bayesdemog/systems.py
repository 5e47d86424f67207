"""The designs of Heino and Sabadell (2002) and Lee et al. (2017), for any parameter values."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesdemog.description.life_cycle import LifeCycle
from bayesdemog.description.priors import medians, take
from bayesdemog.errors import InputError, choice, number
from bayesdemog.models.structured import StructuredModel
from bayesdemog.problem.specification import definition_of
from bayesdemog.theory.collapse import collapsed
from bayesdemog.theory.diffusion import mean_whole_years
from bayesdemog.theory.growth import growth_quantities

if TYPE_CHECKING:
    from bayesdemog.results.fit import Fit

__all__ = ["autocorrelation_bias", "equivalent_leslie", "heino_sabadell"]

# Survival by age, which ages breed, lifetime breeding seasons, and the equilibrium structure.
_LIFE_HISTORIES: dict[str, tuple[list[float], list[bool], float, list[float]]] = {
    "annual": ([], [True], 1, [1]),
    "semelparous": ([1], [False, True], 1, [1, 1]),
    "iteroparous": ([1], [True, True], 2, [1, 1]),
    "perennial": ([1, 0.1], [False, True], 1 / 0.9, [0.9, 1]),
}


def heino_sabadell(
    life_history: str,
    *,
    r0: float = 10,
    size: float = 100,
    shape: float = 0.5,
    noise_in: str = "fecundity",
    cv: float = 0.5,
    autocorrelation: float = 0,
    horizon: int = 50,
) -> StructuredModel:
    """A regulated population in coloured noise, from the design of Heino and Sabadell.

    Fecundity falls as exp(-(breeders/k)^shape), with k set so that the equilibrium total is `size`.

    Args:
        life_history: `"annual"`, `"semelparous"`, `"iteroparous"` or `"perennial"`.
        r0: The net reproduction when rare; above 1.
        size: The total at equilibrium. Forecasts start there, with 20 years of demographic noise alone before year 0.
        shape: The exponent of density dependence.
        noise_in: What the additive noise acts on: `"fecundity"`, or `"capacity"` for k.
        cv: The noise's expected sample coefficient of variation over `horizon` years, whatever its autocorrelation.
        autocorrelation: That of the noise from one year to the next; 0 is white, and above 0 is red.
        horizon: The years over which `cv` holds. Give a forecast the same horizon.

    Returns:
        A model with fixed rates and starting numbers, which forecasts without a fit.

    Examples:
        >>> red = bd.systems.heino_sabadell("perennial", autocorrelation=0.9)
        >>> round(red.extinction(horizon=50, replicates=1000, seed=1).probability(), 1)
        0.3

    References:
        Heino and Sabadell (2002). IIASA Interim Report IR-02-056.
    """
    survival, breeds, seasons, structure = _LIFE_HISTORIES[choice(life_history, _LIFE_HISTORIES, "life_history")]
    cycle = LifeCycle.leslie(survival, ["f" if b else 0 for b in breeds])
    counts = number(size, "size", 2) * np.array(structure) / sum(structure)
    capacity = counts[breeds].sum() / math.log(number(r0, "r0", 1.001)) ** (1 / number(shape, "shape", 0.05))
    values = {"f": r0 / seasons, "k": float(capacity)}
    noisy = {"fecundity": "f", "capacity": "k"}[choice(noise_in, ("fecundity", "capacity"), "noise_in")]
    return StructuredModel(
        cycle,
        title=f"Heino and Sabadell: {life_history}",
        rates=values | {noisy: {"value": values[noisy], "link": "identity"}},
        environment={
            "noise": {"rates": [noisy], "sd": number(cv, "cv", 0) * values[noisy], "autocorrelation": autocorrelation}
        },
        density={
            "rates": ["f"],
            "classes": [name for name, b in zip(cycle.classes, breeds, strict=True) if b],
            "form": "modified-ricker",
            "capacity": "k",
            "shape": shape,
        },
        observation={"error": "poisson"},
        initial={"counts": np.rint(counts).astype(int)},
        forecast={"burn_in": 20, "noise_horizon": horizon, "start_noise_at_zero": True},
    )


def _structured(model: Any) -> StructuredModel:
    if not isinstance(model, StructuredModel) or model.life_cycle.census != "pre-breeding":
        raise InputError("This needs a structured model with a pre-breeding census, or a fit of one.")
    return model


def equivalent_leslie(model: StructuredModel) -> LifeCycle:
    """The Leslie cycle with the same means by age, as if a female's past breeding said nothing of her future.

    Args:
        model: One with a pre-breeding census and a single age in each class, as `LifeCycle.by_offspring_number` gives.
            It is taken at its fixed values or prior medians.

    Returns:
        A cycle with fixed rates. Offspring are binomial up to the largest litter if all litters are bounded, and
            otherwise Poisson.

    Examples:
        >>> cycle = bd.LifeCycle.by_offspring_number(
        ...     3, survival=0.85, transitions=[[0.9, 0.1], [0.1, 0.9]], first_litter=[0.5, 0.5], young_survival=0.25
        ... )
        >>> bd.systems.equivalent_leslie(bd.StructuredModel(cycle)).classes
        ('age1', 'age2', 'age3')

    References:
        Lee et al. (2017). Ecology Letters 20:1385-1394.
    """
    population = definition_of(_structured(model)).settled()
    matrix = collapsed(population, medians(population.parameters))["matrix"][0]
    litters = [stage.litter or math.inf for stage in population.stages if stage.breeds]
    offspring = "poisson" if max(litters) == math.inf else {"dist": "binomial", "litter": max(litters)}
    return LifeCycle.leslie(np.minimum(np.diag(matrix, -1), 1).tolist(), matrix[0].tolist(), offspring=offspring)


def autocorrelation_bias(source: "StructuredModel | Fit", start: float = 100, *, seed: int = 0) -> pd.DataFrame:
    """How far a Leslie model errs in σ²_d and the time to extinction, by ignoring the memory of past breeding.

    Times are the mean whole years under the diffusion without environmental noise (eq. 3 of Lee et al.).

    Args:
        source: A model as for `equivalent_leslie`, whose priors are drawn from, or a fit of one, whose posterior is.
        start: The number of females at the start.
        seed: For the 1,000 draws.

    Returns:
        The `median` and 95% interval (`lower`, `upper`) of `sigma2_d` and `years`, of each in the Leslie model, of
            `sigma2_d_bias` (Leslie over full, less 1) and of `years_overstated` (as a share of the Leslie time). A row
            is over the `share_of_draws` in which it is finite: for times, those that decline.

    Examples:
        >>> cycle = bd.LifeCycle.by_offspring_number(
        ...     11, survival=0.85, transitions=[[0.9, 0.1], [0.1, 0.9]], first_litter=[0.5, 0.5], young_survival=0.25
        ... )
        >>> bias = bd.systems.autocorrelation_bias(bd.StructuredModel(cycle), start=100)
        >>> print(bias.loc["sigma2_d_bias", "median"] < 0)
        True

    References:
        Lee et al. (2017). Ecology Letters 20:1385-1394.
    """
    definition = definition_of(_structured(getattr(source, "model", source)))
    if isinstance(source, StructuredModel):
        population = definition.settled()
        draws = population.draw_parameters(np.random.default_rng(seed), 1000)
    else:
        from bayesdemog.results.fit import posterior_of

        projection: Any = posterior_of(source).projection()
        population, draws = projection.population, take(projection.draws, projection.spread_over_draws(1000, seed))
    full, leslie = growth_quantities(population, draws), collapsed(population, draws)["sigma2_d"]
    years, years_leslie = (
        mean_whole_years(number(start, "start", 1), full["r"], x) for x in (full["sigma2_d"], leslie)
    )
    with np.errstate(invalid="ignore"):
        rows = {
            "sigma2_d": full["sigma2_d"],
            "sigma2_d_leslie": leslie,
            "sigma2_d_bias": leslie / full["sigma2_d"] - 1,
            "years": years,
            "years_leslie": years_leslie,
            "years_overstated": (years_leslie - years) / years_leslie,
        }
    table = pd.DataFrame(rows).replace(np.inf, np.nan)
    quantiles = table.quantile([0.5, 0.025, 0.975]).T.set_axis(["median", "lower", "upper"], axis=1)
    return quantiles.assign(share_of_draws=table.notna().mean())
