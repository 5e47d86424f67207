"""The names of variables in the PyMC form. A fit needs them too, and importing PyMC takes seconds."""

from bayesdemog.description.sites import at_site

STATE_NOISE, COMMON_NOISE = "state_noise", "common_noise"


def plain_name(row: str, site: str | None = None) -> str:
    return of_site(row.replace("[", "_").rstrip("]").replace(":", "_").replace("/", "_"), site)


def of_site(name: str, site: str | None) -> str:
    """PyMC allows no slash in a name."""
    return name if site is None else at_site(name, site).replace("/", "_")


def beta_name(name: str) -> str:
    """Of the variable on (0, 1) behind one on (-1, 1)."""
    return f"{name}_beta"


def deviation_name(pooled: str) -> str:
    return f"{plain_name(pooled)}_deviation"


def state_labels(widths: dict[str, int]) -> list[str]:
    """From the number of states at each site."""
    return [f"{site}, {i}" for site, width in widths.items() for i in range(width)]
