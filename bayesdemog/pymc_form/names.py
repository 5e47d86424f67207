"""The names of variables in the PyMC form. A fit needs them too, and importing PyMC takes seconds."""

from typing import Any

from bayesdemog.description.sites import at_site
from bayesdemog.problem.problem import Problem

STATES, STATE_NOISE, COMMON_NOISE = "states", "state_noise", "common_noise"


def plain_name(row: str, site: str | None = None) -> str:
    return of_site(row.replace("[", "_").rstrip("]").replace(":", "_").replace("/", "_"), site)


def of_site(name: str, site: str | None) -> str:
    """PyMC allows no slash in a name."""
    return at_site(name, site).replace("/", "_") if site else name


def beta_name(name: str) -> str:
    """Of the variable on (0, 1) behind one on (-1, 1)."""
    return f"{name}_beta"


def deviation_name(pooled: str) -> str:
    return f"{plain_name(pooled)}_deviation"


def deviation_dimension(problem: Problem, pooled: str) -> str:
    return "site" if tuple(problem.named.families[pooled]) == problem.data.sites else f"{plain_name(pooled)}_label"


def coords_of_noise(problem: Problem) -> dict[str, list[Any]]:
    widths = {site: part.space.guess.shape[1] for site, part in zip(problem.sites, problem.joint.parts, strict=False)}
    states = [f"{site}, {i}" if site else i for site, width in widths.items() for i in range(width)]
    places = {"site": list(problem.data.sites), "common_factor": [noise.name for noise in problem.noises]}
    places |= {deviation_dimension(problem, name): list(own) for name, own in problem.named.families.items()}
    return {"year": problem.years.tolist(), "state": states} | {name: x for name, x in places.items() if x}
