"""What a finished fit has to say of itself."""

import numpy as np

from bayesdemog.checks.contradictions import contradictions
from bayesdemog.checks.covarying import covarying_rates
from bayesdemog.checks.learning import contraction
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws
from bayesdemog.errors import quoted
from bayesdemog.findings import over_sites, warning
from bayesdemog.inference.posterior import Posterior
from bayesdemog.problem import harvest
from bayesdemog.problem.conditions import process_notes
from bayesdemog.problem.problem import COMMON
from bayesdemog.results.wording import percent


def _unknown_years(population: Population, draws: Draws) -> list[str]:
    """A rate that is free in each year borrows nothing from the others."""
    yearly = [p for name, x in population.rates.items() if name in population.dynamic_rates for p in x.by_year.values()]
    table = contraction({p.name: p.draw(np.random.default_rng(0), 1000) for p in yearly}, draws)
    if not len(vague := table.index[table["mostly_prior"].astype(bool)]):
        return []
    return [
        warning(
            f"the data say little about {quoted(name.removeprefix('yearly_rate[')[:-1] for name in vague)}. The prior "
            "of such a year goes into the rate's mean, λ and the forecasts. Year effects from an [environment] would "
            "draw it towards the other years."
        )
    ]


def _of_one_site(posterior: Posterior) -> list[str]:
    draws, unused = posterior.draws, [name for name in posterior.dynamics.unused if name in posterior.draws]
    notes = [
        f"{name} is not used, since no count is fitted with it; its row only repeats the prior." for name in unused
    ]
    if posterior.extension:
        notes.append(f"The PyMC model was changed by hand: {'; '.join(posterior.extension.changes)}.")
    if management := posterior.dynamics.management:
        notes.append(
            f"Growth rates and any K are those without {' and '.join(management.kinds)}. Forecasts assume none, unless "
            "a scenario carries them on."
        )
    if dynamics := posterior.dynamics.structured:
        notes += process_notes(dynamics.population, dynamics.years[-1])
        notes += _unknown_years(dynamics.declared, draws) + covarying_rates(dynamics.declared, draws)
        if dynamics.has_numbers and dynamics.has_scale:
            notes += harvest.trade_off_warnings(dynamics.declared, dynamics.evidence, dynamics.space, draws)
    if "density_reference" in draws and posterior.dynamics.has_scale:
        notes.append(
            f"λ, v and the variances are taken at the reference density of {draws['density_reference'][0]:,.4g}; "
            "D, gamma and K at the equilibrium."
        )
    if "stable_equilibrium" in draws:
        share = 1 - draws["stable_equilibrium"].mean()
        unstable = f"{percent(share)} of draws have no stable equilibrium. They stay in all forecasts."
        notes.append(unstable if share else "Every draw has a stable equilibrium.")
    if "D_at_reference" in draws:
        notes.append(
            "D is taken at an equilibrium, so it is positive wherever it is defined, and no evidence of regulation. "
            "fit.regulation() tests that."
        )
    return notes + contradictions(posterior)


def posterior_notes(posterior: Posterior) -> list[str]:
    each = {place: _of_one_site(own) for place, own in posterior.each_site()}
    common = each.pop(COMMON, [])
    return list(dict.fromkeys([*over_sites(each), *common]))
