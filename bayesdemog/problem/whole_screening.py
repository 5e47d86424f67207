"""Screening all of a problem's data: each site's, and then what only shows over the sites."""

import pandas as pd

from bayesdemog.errors import quoted
from bayesdemog.evidence.sites import naming
from bayesdemog.findings import finding, over_sites, warning
from bayesdemog.problem.confounding import CONFOUNDED
from bayesdemog.problem.impossible_rows import refuse_impossible_rows
from bayesdemog.problem.problem import Problem


def screen(problem: Problem) -> None:
    """Refuse data that were probably misread, and add to `notes`. A saved fit is not screened again."""
    for site, dynamics in problem.sites.items():
        with naming(site):
            dynamics.screen()
    notes = {site: list(dynamics.notes) for site, dynamics in problem.sites.items()}
    # What one site tells apart is told apart at all, unless each has rates of its own.
    if not (problem.plan.own or all(CONFOUNDED in {finding(x).kind for x in own} for own in notes.values())):
        notes = {site: [x for x in own if finding(x).kind != CONFOUNDED] for site, own in notes.items()}
    problem.notes += [note for note in over_sites(notes) if note not in problem.notes]
    problem.notes += [note for evidence in problem.evidence for note in evidence.screen_whole(problem.data)]
    ratios = pd.DataFrame([x.rough.mismatches for x in problem.sites.values() if x.rough], dtype=float)
    for name, ratio in ((str(k), x) for k, x in ratios.median().items() if not 1 / 1.5 < x < 1.5):
        problem.notes.append(
            warning(
                f'"{name}" is about {ratio:.2g} times the other counts in the same years, yet is fitted as '
                "counting the same animals. If it is an index, give "
                f"[{'observation' if name == 'census' else f'surveys.{name}'}] scale = {{}}."
            )
        )
    if problem.common:
        for evidence in problem.common.evidence:
            problem.notes += evidence.screen(problem.common.data, problem.common.structured.process)
        refuse_impossible_rows(problem.common.space, problem.years)
    if problem.is_index and problem.has_numbers and len(problem.sites) > 1:
        problem.notes.append(
            warning(
                "the total adds the sites' indices as they stand. It means something only if they are on one "
                "scale, and not each relative to its own base year."
            )
        )
    if problem.has_numbers and not (problem.plan.own or problem.plan.spreads) and len(problem.sites) > 1:
        problem.notes.append(
            "Every parameter is shared, so the sites differ only by chance and in their first numbers. List those "
            "that may differ in pooled or own."
        )
    stated = {p.name for p in problem.study.parameters if not (p.is_default or p.is_zero)}
    stated |= {p.name for p in problem.study.census.effects.stated}  # asked for, even with their default priors
    if problem.has_numbers and (idle := stated.intersection(*(x.unused for x in problem.parts.values()))):
        problem.notes.append(
            f"The model sets {quoted(sorted(idle))}, which is left out, since no count is fitted with it: those "
            "counts are absent or exact, or records of every animal take their place. A survey has its own error, "
            "in [surveys.NAME]."
        )
