"""Each site's dynamics, built over the years of all."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayesdemog.description.sites import Sites
from bayesdemog.errors import InputError
from bayesdemog.evidence.registry import COVARIATES
from bayesdemog.evidence.sites import naming
from bayesdemog.problem.dynamics import Dynamics
from bayesdemog.tables.data import Among, Data

type Builder = Callable[[Data], Dynamics]


def over_the_same_years(plan: Sites, data: Data, build: Builder, common: Builder) -> list[Dynamics]:
    """Each site's dynamics, and last that of any common tables. Each needs to know a little of the others."""
    dated = [table["year"] for name, table in data.tables.items() if "year" in table and name != COVARIATES]
    among = Among(tuple(np.unique(np.concatenate(dated)).tolist()) if dated else (), data.tables)

    def built(site: str | None) -> Dynamics:
        if site is None:
            return common(data.common(among, without=()))
        with naming(site):
            return build(data.at(site, among))

    places = [*data.sites, *([None] if set(data.common(among, without=[COVARIATES]).tables) else [])]
    first = {}
    # Those with the most kinds of count come first, since an index that they calibrate is calibrated everywhere.
    for place in sorted(places, key=lambda x: -len(data.at(x, among).tables) if x else 0):
        first[place] = x = built(place)
        if x.has_scale and x.rough:
            own = [e.name for e in x.study.counts(x.data) if e.scale and e.scale.name in plan.own]
            among = replace(
                among, scales={k: v for k, v in x.rough.scales.items() if k not in own} | dict(among.scales)
            )
    parts = [first[place] for place in places]
    spreads = [float(x.log_size.std()) for x in parts if len(x.log_size) > 1]
    years = tuple(range(min(x.years[0] for x in parts), max(x.years[-1] for x in parts) + 1))
    among = replace(among, years=years, log_sd=max(spreads, default=0.0))
    parts = [
        x if len(x.years) == len(years) and len(x.log_size) != 1 else built(site)
        for site, x in zip(places, parts, strict=True)
    ]
    if any(len(x.years) != len(years) for x in parts):
        raise InputError(
            "Records of whole populations must cover the same years at every site. Cut them to those, or set "
            "whole_population = false and give a census."
        )
    return parts
