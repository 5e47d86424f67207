"""Generation length as the Red List defines it: the mean age of a cohort's parents, Σ x l(x) m(x) / Σ l(x) m(x)."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.life_cycle import Graph
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws, count
from bayesdemog.expression import Array
from bayesdemog.theory.environments import Environments
from bayesdemog.theory.growth import generation_time, life_history


def generation_length(population: Population, draws: Draws, spared_seasons: Collection[int] = ()) -> Array:
    """Of the mean matrices at the reference density, with random walks at their start and covariates as measured.

    Unlike Lande's T it does not discount ages by growth, so it does not lengthen as a population declines. Nobody dies
    in the `spared_seasons`.
    """
    covariates = tuple(covariate.as_measured for covariate in population.covariates)
    years = Environments(replace(population, covariates=covariates))
    vitals = years.reference_vitals()
    if spared_seasons:
        kept = [[x for k, x in enumerate(rates.seasons) if k not in spared_seasons] for rates in vitals.classes]
        spared = (replace(rates, survival=ex.product(x)) for rates, x in zip(vitals.classes, kept, strict=True))
        vitals = replace(vitals, classes=tuple(spared))
    closed = Graph(len(vitals.classes), replace(vitals, immigrants_per_capita={}))
    with np.errstate(all="ignore"):
        lengths = [
            generation_time(closed, [years.mean(x, some) for x in life_history(closed, vitals)], np.ones(count(some)))
            for some in years.chunks(draws)
        ]
    return np.concatenate(lengths)
