"""Simulating several sites: each is a study of one population, with its own parameters and partly common years."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog import limits
from bayesdemog.description.priors import Draws, Parameter, medians
from bayesdemog.description.sites import Sites
from bayesdemog.errors import InputError, is_number, whole
from bayesdemog.inference.site_parameters import SiteParameters
from bayesdemog.simulation.sites_projection import SiteStreams
from bayesdemog.simulation.streams import Streams
from bayesdemog.tables.grid.cells import label
from bayesdemog.tables.sites import COLUMNS

type Tables = dict[str, pd.DataFrame]

USUAL_SITES = 5


@dataclass(frozen=True)
class SimulatedSite:
    name: str
    values: Draws  # of its parameters
    streams: Streams
    past_years: np.random.Generator  # alike at all sites, so that they take a formula's columns from the same years


def site_names(given: Any, of_the_census: Sequence[str], plan: Sites) -> list[str]:
    summed = list(dict.fromkeys(site for members in plan.sums.values() for site in members))
    if given is None and (of_the_census or summed):
        return list(of_the_census or summed)
    if given is None or is_number(given):
        return [f"site{k + 1}" for k in range(whole(USUAL_SITES if given is None else given, "sites", 1, limits.SITES))]
    names = list(map(label, given)) if isinstance(given, list | tuple) else []
    if not names or len(set(names)) < len(names):
        raise InputError(f"sites is a number of sites, or a list of their distinct names, not {given!r}.")
    return names


def _as_one(by_site: Mapping[str, Tables], by: str) -> Tables:
    column, tables = "site" if by == COLUMNS else by, {}
    for name in dict.fromkeys(name for own in by_site.values() for name in own):
        each = {site: own[name] for site, own in by_site.items() if name in own}
        tables[name] = pd.concat(each, names=[column]).reset_index(column).reset_index(drop=True)
    if by == COLUMNS:
        keys = ["year", "class"] if tables["census"]["class"].nunique() > 1 else ["year"]
        wide = tables["census"].pivot(index=keys, columns=column, values="count")
        tables["census"] = wide[list(by_site)].rename_axis(columns=None).reset_index()
    return tables


def simulate_sites(
    plan: Sites,
    names: Sequence[str],
    parameters: Sequence[Parameter],
    from_priors: Callable[[], Draws] | None,
    rng: np.random.Generator,
    simulate: Callable[[SimulatedSite], Tables],
) -> Tables:
    """Pooled values are always drawn, around the common ones: at their medians the sites would not differ."""
    named = SiteParameters(plan, dict.fromkeys(names, parameters), names, ())
    stated = medians(named.stated)
    if from_priors:
        stated |= {x.name: x.draw(rng, 1) for x in named.stated}
        stated |= {name: x for name, x in from_priors().items() if name in stated}
    values = named.drawn(stated, rng, 1)
    synchrony = {x.name[len("synchrony[") : -1]: values[x.name] for x in parameters if x.name.startswith("synchrony[")}
    by_site, each = {}, SiteStreams.for_sites(Streams.spawned(rng), range(len(names)), synchrony)
    (past_years,) = rng.spawn(1)
    for site, streams in zip(names, each, strict=True):
        own = {x.name: values[named.names[site].get(x.name, x.name)] for x in parameters}
        by_site[site] = simulate(SimulatedSite(site, own, streams, deepcopy(past_years)))
        del by_site[site]["parameters"]
    used = pd.DataFrame({"parameter": list(values), "value": [x[0] for x in values.values()]})
    return _as_one(by_site, plan.by) | {"parameters": used}
