"""Which rate moved the population, in words."""

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.errors import InputError
from bayesdemog.findings import chance
from bayesdemog.problem import harvest
from bayesdemog.problem.structured import Structured
from bayesdemog.results.fit import Fit, posterior_of
from bayesdemog.results.ltre import NONLINEAR, NOT_CAUSES, contributions


def measured_rates(dynamics: Structured) -> set[str]:
    """Those whose yearly values some data show, apart from the growth of the population as a whole."""
    if sum(len(term.classes) == 1 for term in dynamics.counts) == len(dynamics.declared.classes) > 1:
        return {f"rate[{name}]" for name in dynamics.declared.rates}
    sets = dynamics.study.evidence
    seen = set(ex.ordered(term.signal for term in dynamics.space.terms if not sets[term.data_set].counts_animals))
    population, bags = dynamics.declared, harvest.bags_in(dynamics.evidence)
    direct = {name for name, x in dynamics.process.rates.items() if population.rates[name].is_worked_out and x in seen}
    direct |= {name for bag in bags for name in harvest.rates_of(bag, population)}
    rows = {*ex.symbols_in(seen), *(f"rate[{name}]" for name in direct)}
    return rows | {f"rate[{k}]" for k in population.rates if any(f"rate[{x}]" in rows for x in population.behind([k]))}


def driver(fit: Fit) -> str:
    dynamics = posterior_of(fit).dynamics.structured
    try:
        parts = pd.DataFrame(contributions(posterior_of(fit), None)).dropna()
    except InputError:
        return "This fit cannot say which rate drives the population: that needs a life cycle and counts."
    causes, shares = parts.drop(columns=list(NOT_CAUSES), errors="ignore"), parts.mean() / parts["total"].mean()
    if causes.empty:
        return (
            "No rate varies between years in this model, so it puts all ups and downs down to chance and age structure."
        )
    row = str(causes.mean().idxmax())
    name, measured = row.removeprefix("rate[").removesuffix("]"), measured_rates(dynamics)
    if not shares[row] > 0:
        return "Of what varies, nothing adds to the variance in yearly growth."
    share = f"about {shares[row]:.0%}" if shares[row] < 1 else "all"
    share += " of the variance in yearly growth"
    if causes.shape[1] == 1:
        text = (
            f"Of what varies, {name} is the only cause that the model allows, so its lead is assumed, not found. It "
            f"accounts for {share}."
        )
    elif name != row and measured.isdisjoint(causes):
        text = (
            f"Of what varies, the model gives {name} the largest part, {share}. That is assumed, not found: no data "
            "measure these rates year by year, so the split follows from the life cycle and the priors."
        )
    else:
        leads = chance(np.mean(causes.idxmax(axis=1) == row))
        text = f"Of what varies, {name} moved the population most (probability {leads}), with {share}."
        if name != row and row not in measured:
            text += " No data measure it directly, so it also takes up whatever the other rates miss."
    if (density := dynamics.declared.density) and name in density.rates:
        text += " That includes its response to density."
    if shares.get("size", 0) > 0.25:
        text += (
            f" About {shares['size']:.0%} follows from assuming a set number of immigrants, who add more to the growth "
            "of a smaller population."
        )
    if shares["remainder"] > 0.25:
        is_chance = shares[NONLINEAR] < shares["remainder"] / 2
        cause = "chance in the fates of single animals" if is_chance else "the rates' nonlinear interaction"
        text += f" About {shares['remainder']:.0%} is unexplained, mostly {cause}."
    return text
