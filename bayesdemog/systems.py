"""The designs of Heino and Sabadell (2002) and Lee et al. (2017), for any parameter values."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesdemog.description.life_cycle import LifeCycle
from bayesdemog.description.priors import medians, take
from bayesdemog.errors import InputError, choice, number
from bayesdemog.models.structured import StructuredModel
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
    """An "annual", "semelparous", "iteroparous" or "perennial" population with net reproduction `r0` when rare.

    Fecundity falls as exp(-(breeders/k)^shape), with k set so that the equilibrium total is `size`. Additive noise
    in "fecundity" or "capacity" has the expected sample `cv` over `horizon` years, whatever its autocorrelation.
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
    """The Leslie cycle with the same age-specific means, at the fixed values or prior medians.

    Offspring are binomial up to the largest litter if all litters are bounded, and otherwise Poisson.
    """
    population = _structured(model)._settled()
    matrix = collapsed(population, medians(population.parameters))["matrix"][0]
    litters = [stage.litter or math.inf for stage in population.stages if stage.breeds]
    offspring = "poisson" if max(litters) == math.inf else {"dist": "binomial", "litter": max(litters)}
    return LifeCycle.leslie(np.minimum(np.diag(matrix, -1), 1).tolist(), matrix[0].tolist(), offspring=offspring)


def autocorrelation_bias(source: "StructuredModel | Fit", start: float = 100, *, seed: int = 0) -> pd.DataFrame:
    """σ²_d and the mean years to extinction from `start` females, with and without the memory of past breeding.

    Medians and 95% intervals are over a model's priors or a fit's posterior. Times follow Lee's eq. 3, without
    environmental noise, and are given over the `share_of_draws` that decline.
    """
    population = _structured(getattr(source, "model", source))._population
    if isinstance(source, StructuredModel):
        population = source._settled()
        draws = population.draw_parameters(np.random.default_rng(seed), 1000)
    else:
        projection: Any = source._projection(seed)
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
