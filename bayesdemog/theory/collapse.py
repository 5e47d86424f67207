"""A life cycle seen by age alone, as if a female's past breeding said nothing of her future (Lee et al. 2017)."""

import numpy as np

from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws
from bayesdemog.errors import InputError
from bayesdemog.expression import Array
from bayesdemog.theory.environments import Environments
from bayesdemog.theory.perron import perron


def class_ages(population: Population) -> Array:
    """Years since entering the population, for a cycle in which each class has a single age."""
    stages = population.stages
    ages = {i: 0 for stage in stages for i in stage.offspring_to}
    for _ in stages:
        ages = {i: ages[j] + 1 for j in ages for i in stages[j].to} | ages
    if len(ages) < len(stages) or any(ages[i] != ages[j] + 1 for j in ages for i in stages[j].to):
        raise InputError("Only a life cycle whose classes each hold one age can be collapsed to a Leslie model.")
    return np.array([ages[j] for j in range(len(stages))])


def collapsed(population: Population, draws: Draws) -> Draws:
    """The Leslie `matrix` and its `sigma2_d`. An age has the mixture of its classes, in their stable proportions."""
    years, ages = Environments(population), class_ages(population)
    vitals, member = years.reference_vitals(), 1.0 * (ages == np.arange(ages.max() + 1)[:, None])
    full = years.mean(vitals.matrix, draws)
    eigen = perron(full, population.graph)
    by_age = eigen.structure @ member.T
    within = eigen.structure / by_age[:, ages]
    matrix = member @ (full * within[:, None, :]) @ member.T
    value = (eigen.value * within) @ member.T  # with the same u and λ, an age's mean value solves the Leslie model
    own = value[:, ages]
    expected = np.einsum("si,sij->sj", own, full)
    variance = (expected - ((expected * within) @ member.T)[:, ages]) ** 2
    for j in range(len(ages)):
        lower = years.mean(vitals.contribution_covariance(j), draws)
        variance[:, j] += np.einsum("sa,sab,sb->s", own, lower + np.tril(lower, -1).mT, own)
    return {"matrix": matrix, "sigma2_d": (eigen.structure * variance).sum(axis=1) / eigen.root**2}
