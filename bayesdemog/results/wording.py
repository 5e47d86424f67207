"""Estimates as text, with digits that follow their precision."""

import math
import textwrap
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog.description.density import REFERENCE
from bayesdemog.description.priors import Draws
from bayesdemog.expression import Array
from bayesdemog.findings import finding
from bayesdemog.inference.diagnostics import LEAST_ESS, MOST_R_HAT, Diagnostics
from bayesdemog.inference.posterior import Posterior
from bayesdemog.problem.conditions import GROWTH
from bayesdemog.problem.dynamics import Dynamics
from bayesdemog.problem.variables import SIZES, split_place

_BETWEEN = ("site_sd[", "synchrony[")
_SITES_SHOWN = 12
_DETAIL = (
    "stable_structure[",
    "reproductive_value[",
    "rate_elasticity[",
    "offspring_dispersion[",
    "dying_mother_ratio[",
    "yearly_rate[",
    "group_effect[",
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


def percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.0005 else f"{share:.2%}"


def estimate_texts(summary: pd.DataFrame) -> pd.DataFrame:
    """Median and interval. The spread is the nearer side's, so that a skewed interval keeps its lower limit."""
    rows = {}
    for name, (median, lower, upper) in summary[["median", "lower", "upper"]].iterrows():
        sides = [side for side in (median - lower, upper - median) if side > 0]
        spread = max(min(sides), (upper - lower) / 50) / 2 if sides else 0
        # Where one limit is vastly further off, only it is rounded so coarsely, or the median would read as zero.
        near = min(sides, default=0) / 2
        own = [min(spread, max(abs(x), near)) if near else spread for x in (median, lower, upper)]
        rows[name] = [rounded([median, x], place)[1] for x, place in zip((median, lower, upper), own, strict=True)]
        if lower > 0 and not rows[name][1].strip("0."):  # a positive limit must not read as zero
            rows[name][1] = f"{lower:.1g}"
    return pd.DataFrame.from_dict(rows, orient="index", columns=["median", "lower", "upper"]).rename_axis("parameter")


def _conditions_at(dynamics: Dynamics, rows: Draws) -> dict[str, list[str]]:
    found, listed = dict[str, list[str]](), list(dynamics.conditions)
    if dynamics.management:
        listed.append((f"without {' and '.join(dynamics.management.kinds)}", (*GROWTH, "growth", "K", "K_total")))
    if "s_small_noise" in rows and "s" in rows and np.mean(rows["s"] != rows["s_small_noise"]) > 0.5:
        listed.append(
            (
                "a formula for small noise, and this noise is not",
                ("s_small_noise", "tau", "tau_over_lambda", "long_run_variance"),
            )
        )
    fixed = [p.name for p in dynamics.parameters if not p.prior and p.name not in (REFERENCE, *dynamics.supplied)]
    zero = [
        name
        for name in ("sigma2_e", "tau", "tau_over_lambda", "long_run_variance")
        if np.max(np.abs(rows.get(name, 1))) < 1e-20
    ]
    for text, names in [*listed, ("fixed", fixed), ("zero by the form of the model", zero)]:
        for name in (name for name in names if name in rows):
            found.setdefault(name, []).append(text)
    return found


def conditions(posterior: Posterior, rows: Draws) -> dict[str, list[str]]:
    """What must be said beside a quantity, or it would pass for more than the data show."""
    problem, found = posterior.problem, dict[str, list[str]]()
    by_place: dict[str | None, dict[str, str]] = {}
    for row in rows:
        name, place = split_place(row, [*problem.data.sites, *problem.totals.places])
        by_place.setdefault(place or (posterior.place if posterior.place in problem.totals.sums else None), {})[
            name
        ] = row
    for place, own in by_place.items():
        each = _conditions_at(problem.sites.get(place or "", problem.typical), {k: rows[x] for k, x in own.items()})
        if place in problem.totals.places:
            each = {name: [x for x in texts if x != "fixed"] for name, texts in each.items()}
            for name in (*GROWTH, "sigma2_e", "sigma2_d"):
                each.setdefault(name, []).append(f"at the sites' shares of {problem.years[-1]}")
        if place is None:
            each |= {name: ["common value"] for name in problem.plan.spreads}
            each |= {x.name: ["fixed"] for x in problem.named.stated if x.name.startswith(_BETWEEN) and not x.prior}
        found |= {own[name]: texts for name, texts in each.items() if texts and name in own}
    return found | {row: [text] for row, text in posterior.remarks.items() if row in rows}


def remarks(summary: pd.DataFrame, name: str) -> str:
    if name in summary.attrs["unused"]:
        return "not used: no count is fitted with it"
    notes = ["mostly the prior"] if name in summary.attrs["mostly_prior"] else []
    notes += summary.attrs["conditions"].get(name, [])
    if name == "R2" and summary["lower"][name] < 0:
        notes.append("below 0 where earlier years predict worse than the mean")
    if share := summary.attrs["undefined"].get(name):
        notes.append(f"undefined in {percent(share)} of draws")
        ess, r_hat = summary.loc[name, ["ess_bulk", "ess_tail"]].min(), summary["r_hat"][name]
        if summary["sd"][name] > 0 and not (ess >= LEAST_ESS and r_hat <= MOST_R_HAT):
            notes.append("too few of the rest for a firm interval")
    return "; ".join(notes) or ("constant" if summary.loc[name, "sd"] == 0 else "")


def paragraphs(lines: Sequence[str]) -> str:
    return "\n".join(
        textwrap.fill(line, 100, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False)
        for line in lines
    )


def main_rows(posterior: Posterior, rows: Iterable[str], sites: Collection[str] = ()) -> list[str]:
    """Without vectors by class, and with the last year alone. Of single sites, only what is theirs, and of those."""
    problem, chosen = posterior.problem, []
    last = [f"{size}[{problem.years[-1]}]" for size in SIZES]
    for row in rows:
        name, site = split_place(row, [*problem.data.sites, *problem.totals.sums])
        if site in problem.data.sites:
            chosen += [row] if site in sites and name in (*problem.differing, last[0], last[-1]) else []
        elif name in last or not name.startswith((*_DETAIL, *(f"{size}[" for size in SIZES))):
            chosen.append(row)
    return chosen


def fit_text(title: str, posterior: Posterior, summary: pd.DataFrame) -> str:
    """Of many sites it leaves out the rows and notes of single ones."""
    sites, found = posterior.problem.data.sites, posterior.diagnostics
    shown = main_rows(posterior, summary.index, sites if len(sites) <= _SITES_SHOWN else ())
    if sites:
        local = [note for note in found.notes if finding(note).sites]
        left_out = set(local) - set([note for note in local if finding(note).is_warning][:_SITES_SHOWN])
        notes = [note for note in found.notes if note not in left_out]
        notes += [f"The diagnostics have more notes on single sites ({len(left_out)})."] if left_out else []
        notes.append('The summary has each site\'s rows, as NAME@SITE, and fit.site("SITE") its other results.')
        found = replace(found, notes=notes)
    return _rows_text(title, posterior.problem.years, summary.loc[shown], found)


def _rows_text(title: str, years: Array, summary: pd.DataFrame, diagnostics: Diagnostics) -> str:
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
