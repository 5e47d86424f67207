"""How to read the results of a population that is open, regulated or changing."""

from collections.abc import Iterator, Sequence

from bayesdemog.description.population import Population
from bayesdemog.errors import quoted

GROWTH = ("lambda", "r", "s", "s_small_noise")


def _held_still(population: Population) -> Iterator[tuple[str, Sequence[str]]]:
    """What changes between years but is no stationary noise, with the quantities that take one value of it."""
    levels = (*GROWTH, "K", "K_total")
    if population.has_dynamic_trend or population.follows_the_year or population.dynamic_walks:
        yield f"at the rates of {population.year:g}", levels
    for covariate in population.set_covariates:
        yield f"with {covariate.name} held at {covariate.future:g}", (*levels, "sigma2_e", "long_run_variance")
    for name, rate in population.rates.items():
        behind, row = population.behind([name]), [rate.parameter.name]
        if rate.by_year:
            yield "the mean over the years", row
        elif inputs := [x for x in population.input_names if x in behind]:
            yield f"at the mean of {', '.join(inputs)}", row
        if any(factor.walks and not behind.isdisjoint(factor.weights) for factor in population.factors):
            yield "where its random walk starts", row


def conditions_of(population: Population) -> Iterator[tuple[str, Sequence[str]]]:
    """What must be said beside some rows of a summary, with their names."""
    if population.density:
        yield "at the reference density", (*GROWTH, "lambda_local")
        yield "positive by construction", ("D", "gamma")
    if population.immigration.number:
        yield "without the set number of immigrants", (*GROWTH, "sigma2_e", "sigma2_d", "long_run_variance")
        yield "of the rates alone", ["D_at_reference"]
        yield "follows from assuming a set number", ["D_immigration"]
    yield from _held_still(population)


def process_notes(population: Population, last: int) -> list[str]:
    """`last` is the data's last year."""
    notes = []
    if population.immigration.per_capita:
        notes.append(
            "λ, s, V, σ²_e and σ²_d count per-capita immigrants as recruits. lambda_local is the growth without them; "
            "emigrants count as dead in both. Scenario(closed=True) forecasts without immigration."
        )
    if population.immigration.number:
        notes.append(
            "λ, s, V, the stable structure, the elasticities and the variances leave out the set number of immigrants, "
            "so with λ below 1 the population need not decline. Scenario(closed=True) forecasts without them."
        )
        if population.density:
            notes.append(
                "K, D and gamma include the immigrants. D_immigration is the part of D that follows from their number "
                "being set, which is assumed; D_by_rate is what the rates add."
            )
    if population.immigration and population.closed_graph.renews:
        notes.append("The generation time is the mean age of the mothers that were born here.")
    if population.trend:
        notes.append(f"The rows of rates with a trend are for {population.trend.origin:g}.")
    if population.has_dynamic_trend or population.follows_the_year:
        notes.append(f"λ and all that follows from the rates are those of {last}, where forecasts hold them.")
    if population.resampled_inputs:
        notes.append(
            f"λ, s and σ²_e are those of a future that takes {quoted(population.resampled_inputs)} from past years at "
            "random, as forecasts do."
        )
    if population.dynamic_walks:
        notes.append(
            f"A random walk has no long run, and so no s, σ²_e or τ. λ and what follows from it are those of {last}; "
            "forecasts go on from there."
        )
    return notes
