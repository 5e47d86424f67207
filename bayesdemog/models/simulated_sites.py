"""Simulating several sites: each is a study of one population, with its own parameters and partly common years."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesdemog.description.priors import Draws, Parameter, medians
from bayesdemog.description.sites import ONLY, Sites
from bayesdemog.problem.site_parameters import SiteParameters
from bayesdemog.simulation.sites_projection import SiteStreams
from bayesdemog.simulation.streams import Streams
from bayesdemog.tables.sites import COLUMNS

type Tables = dict[str, pd.DataFrame]


@dataclass(frozen=True)
class SimulatedSite:
    name: str = ONLY
    values: Draws = field(default_factory=dict)  # of its parameters
    streams: Streams | None = None
    past_years: np.random.Generator | None = (
        None  # alike at all sites, so that they take a formula's columns from the same years
    )


def _as_one(by_site: Mapping[str, Tables], by: Sequence[str]) -> Tables:
    column, tables = "site" if COLUMNS in by or len(by) > 1 else by[0], {}
    for name in dict.fromkeys(name for own in by_site.values() for name in own):
        each = {site: own[name] for site, own in by_site.items() if name in own}
        tables[name] = pd.concat(each, names=[column]).reset_index(column).reset_index(drop=True)
    if COLUMNS in by:
        keys = ["year", "class"] if tables["census"]["class"].nunique() > 1 else ["year"]
        wide = tables["census"].pivot(index=keys, columns=column, values="count")
        tables["census"] = wide[list(by_site)].rename_axis(columns=None).reset_index()
    return tables


def synchronies(values: Draws) -> Draws:
    """By the name of their noise."""
    return {name[len("synchrony[") : -1]: x for name, x in values.items() if name.startswith("synchrony[")}


def simulate_sites(
    plan: Sites,
    names: Sequence[str],
    parameters: Sequence[Parameter],
    together: Draws | None,
    rng: np.random.Generator,
    simulate: Callable[[SimulatedSite], Tables],
) -> Tables:
    """Pooled values are always drawn, around the common ones: at their medians the sites would not differ.

    The other parameters are at their medians, unless there is a draw of those whose priors go `together`.
    """
    named = SiteParameters(plan, dict.fromkeys(names, parameters), names, ())
    values = named.drawn(medians(named.stated) if together is None else together, rng, 1)
    by_site, each = {}, SiteStreams.for_sites(Streams.spawned(rng), range(len(names)), synchronies(values))
    (past_years,) = rng.spawn(1)
    for site, streams in zip(names, each, strict=True):
        own = named.at(site, values, parameters)
        by_site[site] = simulate(SimulatedSite(site, own, streams, deepcopy(past_years)))
        del by_site[site]["parameters"]
    used = pd.DataFrame({"parameter": list(values), "value": [x[0] for x in values.values()]})
    return _as_one(by_site, plan.by) | {"parameters": used}
