"""Estimates as text, with digits that follow their precision."""

import math
import textwrap
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bayesdemog.description.density import REFERENCE
from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws
from bayesdemog.errors import quoted
from bayesdemog.expression import Array
from bayesdemog.inference import harvest
from bayesdemog.inference.diagnostics import LEAST_ESS, MOST_R_HAT, Diagnostics
from bayesdemog.inference.posterior import Posterior
from bayesdemog.inference.problem import Problem
from bayesdemog.inference.series_problem import SeriesProblem
from bayesdemog.inference.structured_problem import StructuredProblem
from bayesdemog.results.covarying import covarying_rates
from bayesdemog.results.learning import contraction
from bayesdemog.tables.oddities import WARNING

_DETAIL = (
    "stable_structure[",
    "reproductive_value[",
    "rate_elasticity[",
    "offspring_dispersion[",
    "dying_mother_ratio[",
    "yearly_rate[",
    "s_small_noise",
)


def rounded(values: list[float], spread: float) -> list[str]:
    """`values` to the place of the second significant digit of `spread`."""
    # A spread of a few millionths is the filter's jitter around a value that is known exactly.
    if not 1e-5 * abs(values[0]) < spread < math.inf:
        return ["–" if math.isnan(x) else f"{x:,.0f}" if 1e4 <= abs(x) < 1e16 else f"{x:.4g}" for x in values]
    places = 1 - math.floor(math.log10(spread))
    return [
        f"{x:.2g}" if places > 8 or not abs(x) < 1e16 else f"{round(x, places) + 0.0:,.{max(places, 0)}f}"
        for x in values
    ]


def chance(probability: float) -> str:
    return "under 1%" if probability < 0.01 else "over 99%" if probability > 0.99 else f"{probability:.0%}"


def _share(share: float) -> str:
    return f"{share:.1%}" if share >= 0.0005 else f"{share:.2%}"


def estimate_texts(summary: pd.DataFrame) -> pd.DataFrame:
    """Median and interval. The spread is the nearer side's, so that a skewed interval keeps its lower limit."""
    rows = {}
    for name, (median, lower, upper) in summary[["median", "lower", "upper"]].iterrows():
        sides = [side for side in (median - lower, upper - median) if side > 0]
        rows[name] = rounded([median, lower, upper], max(min(sides), (upper - lower) / 50) / 2 if sides else 0)
        if lower > 0 and not rows[name][1].strip("0."):  # a positive limit must not read as zero
            rows[name][1] = f"{lower:.1g}"
    return pd.DataFrame.from_dict(rows, orient="index", columns=["median", "lower", "upper"]).rename_axis("parameter")


def headline_rows(summary: pd.DataFrame, last_year: int) -> pd.DataFrame:
    """The summary without its vectors by class and with the last year alone."""
    names = summary.index
    yearly = names.str.startswith(("N[", "ln_V[", "relative_N[")) & ~names.str.endswith(f"[{last_year}]")
    return summary[~(yearly | names.str.startswith(_DETAIL))]


def _held_still(population: Population, growth: Sequence[str]) -> Iterator[tuple[str, Sequence[str]]]:
    """What changes between years but is no stationary noise, with the quantities that take one value of it."""
    levels = (*growth, "K", "K_total")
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


def conditions(problem: Problem, rows: Draws) -> dict[str, list[str]]:
    """What must be said beside a quantity, or it would pass for more than the data show."""
    found: dict[str, list[str]] = {}

    def add(text: str, *names: str) -> None:
        for name in (name for name in names if name in rows):
            found.setdefault(name, []).append(text)

    growth, population = ("lambda", "r", "s", "s_small_noise"), getattr(problem, "population", None)
    if population and population.density:
        add("at the reference density", *growth, "lambda_local")
        add("positive by construction", "D", "gamma")
    if population and population.immigration.number:
        add("without the set number of immigrants", *growth, "sigma2_e", "sigma2_d", "long_run_variance")
        add("of the rates alone", "D_at_reference")
        add("follows from assuming a set number", "D_immigration")
    for text, names in _held_still(population, growth) if population else ():
        add(text, *names)
    for text, names in problem.conditions if isinstance(problem, SeriesProblem) else ():
        add(text, *names)
    if problem.management:
        add(f"without {' and '.join(problem.management.kinds)}", *growth, "growth", "K", "K_total")
    if "s_small_noise" in rows and "s" in rows and np.mean(rows["s"] != rows["s_small_noise"]) > 0.5:
        add("a formula for small noise, and this noise is not", "s_small_noise", "tau", "long_run_variance")
    fixed = [p.name for p in problem.parameters if not p.prior and p.name not in (REFERENCE, *problem.supplied)]
    add("fixed", *fixed)
    variances = ("sigma2_e", "tau", "long_run_variance")
    add("zero by the form of the model", *(name for name in variances if np.max(np.abs(rows.get(name, 1))) < 1e-20))
    return found


def remarks(summary: pd.DataFrame, name: str) -> str:
    if name in summary.attrs["unused"]:
        return "not used: no count is fitted with it"
    notes = ["mostly the prior"] if name in summary.attrs["mostly_prior"] else []
    notes += summary.attrs["conditions"].get(name, [])
    if name == "R2" and summary["lower"][name] < 0:
        notes.append("below 0 where earlier years predict worse than the mean")
    if share := summary.attrs["undefined"].get(name):
        notes.append(f"undefined in {_share(share)} of draws")
        ess, r_hat = summary.loc[name, ["ess_bulk", "ess_tail"]].min(), summary["r_hat"][name]
        if summary["sd"][name] > 0 and not (ess >= LEAST_ESS and r_hat <= MOST_R_HAT):
            notes.append("too few of the rest for a firm interval")
    return "; ".join(notes) or ("constant" if summary.loc[name, "sd"] == 0 else "")


def paragraphs(lines: Sequence[str]) -> str:
    return "\n".join(
        textwrap.fill(line, 100, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False)
        for line in lines
    )


def _process_notes(problem: Problem) -> list[str]:
    """How to read the growth rates of a population that is open, managed or changing."""
    notes, population = [], getattr(problem, "population", None)
    if problem.management:
        kinds = " and ".join(problem.management.kinds)
        notes.append(
            f"Growth rates and any K are those without {kinds}. Forecasts assume none, unless a scenario carries "
            "them on."
        )
    if population and population.immigration.per_capita:
        notes.append(
            "λ, s, V, σ²_e and σ²_d count per-capita immigrants as recruits. lambda_local is the growth without them; "
            "emigrants count as dead in both. Scenario(closed=True) forecasts without immigration."
        )
    if population and population.immigration.number:
        notes.append(
            "λ, s, V, the stable structure, the elasticities and the variances leave out the set number of immigrants, "
            "so with λ below 1 the population need not decline. Scenario(closed=True) forecasts without them."
        )
        if population.density:
            notes.append(
                "K, D and gamma include the immigrants. D_immigration is the part of D that follows from their number "
                "being set, which is assumed; D_by_rate is what the rates add."
            )
    if population and population.immigration and population.life_cycle._graph.renews:
        notes.append("The generation time is the mean age of the mothers that were born here.")
    last = problem.years[-1]
    if population and population.trend:
        notes.append(f"The rows of rates with a trend are for {population.trend.origin:g}.")
    if population and (population.has_dynamic_trend or population.follows_the_year):
        notes.append(f"λ and all that follows from the rates are those of {last}, where forecasts hold them.")
    if population and population.resampled_inputs:
        notes.append(
            f"λ, s and σ²_e are those of a future that takes {quoted(population.resampled_inputs)} from past years at "
            "random, as forecasts do."
        )
    if population and population.dynamic_walks:
        notes.append(
            f"A random walk has no long run, and so no s, σ²_e or τ. λ and what follows from it are those of {last}; "
            "forecasts go on from there."
        )
    return notes


def _unknown_years(population: Population, draws: Draws) -> list[str]:
    """A rate that is free in each year borrows nothing from the others."""
    yearly = [p for name, x in population.rates.items() if name in population.dynamic_rates for p in x.by_year.values()]
    table = contraction({p.name: p.draw(np.random.default_rng(0), 1000) for p in yearly}, draws)
    if not len(vague := table.index[table["mostly_prior"].astype(bool)]):
        return []
    return [
        f"{WARNING}the data say little about {quoted(name.removeprefix('yearly_rate[')[:-1] for name in vague)}. The "
        "prior of such a year goes into the rate's mean, λ and the forecasts. Year effects from an [environment] would "
        "draw it towards the other years."
    ]


def posterior_notes(posterior: Posterior) -> list[str]:
    draws, unused = posterior.draws, [name for name in posterior.problem.unused if name in posterior.draws]
    notes = [
        f"{name} is not used, since no count is fitted with it; its row only repeats the prior." for name in unused
    ]
    if posterior.extension:
        notes.append(f"The PyMC model was changed by hand: {'; '.join(posterior.extension.changes)}.")
    notes += _process_notes(problem := posterior.problem)
    if isinstance(problem, StructuredProblem):
        notes += _unknown_years(problem.declared, draws) + covarying_rates(problem.declared, draws)
        if problem.has_numbers and problem.has_scale:
            notes += harvest.trade_off_warnings(problem.declared, problem.evidence, problem.space, draws)
    if "density_reference" in draws and posterior.problem.has_scale:
        notes.append(
            f"λ, v and the variances are taken at the reference density of {draws['density_reference'][0]:,.4g}; "
            "D, gamma and K at the equilibrium."
        )
    if "stable_equilibrium" in draws:
        share = 1 - draws["stable_equilibrium"].mean()
        unstable = f"{_share(share)} of draws have no stable equilibrium. They stay in all forecasts."
        notes.append(unstable if share else "Every draw has a stable equilibrium.")
    if "D_at_reference" in draws:
        notes.append(
            "D is taken at an equilibrium, so it is positive wherever it is defined, and no evidence of regulation. "
            "fit.regulation() tests that."
        )
    return notes


def fit_text(title: str, years: Array, summary: pd.DataFrame, diagnostics: Diagnostics) -> str:
    return rows_text(title, years, headline_rows(summary, years[-1]), diagnostics)


def rows_text(title: str, years: Array, summary: pd.DataFrame, diagnostics: Diagnostics) -> str:
    texts = estimate_texts(summary)
    cells = [("", "median", "95% interval", "")]
    cells += [
        (str(name), m, "" if lo == hi else f"{lo} to {hi}", remarks(summary, str(name)))
        for name, (m, lo, hi) in texts.iterrows()
    ]
    widths = [max(len(row[i]) for row in cells) for i in range(3)]
    lines = [f"{a:<{widths[0]}}  {b:>{widths[1]}}  {c:<{widths[2]}}  {d}".rstrip() for a, b, c, d in cells]
    notes = [note for note in diagnostics.notes if note not in diagnostics.warnings]
    parts = [[f"{title}, {years[0]}-{years[-1]}", *diagnostics.reading], [*repr(diagnostics).split("\n"), *notes]]
    return "\n\n".join([paragraphs(parts[0]), "\n".join(lines), paragraphs(parts[1])])
