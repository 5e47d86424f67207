"""The parameters of several sites as one list: shared, each site's own, or pooled."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.priors import Draws, Parameter, Prior
from bayesdemog.description.sites import Pooled, PooledEffect, Sites, as_stated, at_site
from bayesdemog.expression import Expr


@dataclass(frozen=True, kw_only=True)
class _AroundCommon(Prior):
    pooled: Pooled

    def log_density(self, x: Expr) -> Expr:
        return self.pooled.log_density(x)


class _PooledValue(Parameter):
    def describe(self) -> str:
        assert isinstance(self.prior, _AroundCommon)
        pooled = self.prior.pooled
        centre = pooled.common.name if pooled.common.prior else f"{pooled.common.median:g}"
        return f"normal on the {pooled.scale} scale, around {centre} with sd {pooled.sd.name}"


class SiteParameters:
    """`by_site` has each site's parameters as it would have them alone, the site with the longest series first.

    A shared parameter takes its prior from that one, where the default depends on the data. Those `apart` are each
    site's own whatever the model says, as is a constant that differs between sites.
    """

    def __init__(
        self, sites: Sites, by_site: Mapping[str, Sequence[Parameter]], order: Sequence[str], apart: Collection[str]
    ) -> None:
        each: dict[str, dict[str, Parameter]] = {}
        for site, parameters in by_site.items():
            for parameter in parameters:
                each.setdefault(parameter.name, {})[site] = parameter
        self.plan = sites
        self.stated: list[Parameter] = []  # those with a prior of their own, or fixed
        self.pooled: dict[str, Pooled] = {}
        self.names: dict[str, dict[str, str]] = {site: {} for site in order}
        for name, own in each.items():
            first = next(iter(own.values()))
            differs = first.prior is None and len({x.median for x in own.values()}) > 1
            if isinstance(first, PooledEffect) and first.pooled:
                self.pooled[name] = first.pooled
                continue
            if as_stated(name) in sites.spreads:
                self.stated += [x for x in (first, sites.pooled(first).sd) if x not in self.stated]
                self.pooled |= {at_site(name, site): sites.pooled(first) for site in order}
            elif as_stated(name) in sites.own or name in apart or differs:
                self.stated += [replace(own.get(site, first), name=at_site(name, site)) for site in order]
            else:
                self.stated.append(first)
                continue
            for site in order:
                self.names[site][name] = at_site(name, site)

    def at(self, site: str, draws: Draws, parameters: Sequence[Parameter]) -> Draws:
        """Of these parameters, by the names that the site itself has for them."""
        return {x.name: draws[self.names[site].get(x.name, x.name)] for x in parameters}

    @property
    def families(self) -> dict[str, dict[str, str]]:
        """The pooled values by their common one, each under its site or label."""
        found: dict[str, dict[str, str]] = {}
        for name, pooled in self.pooled.items():
            label = (
                name.removeprefix(at_site(pooled.common.name, " ")[:-1])
                if pooled.common.prior
                else name[len(pooled.common.name) : -1]
            )
            found.setdefault(pooled.common.name, {})[label] = name
        return found

    def stated_for(self, name: str) -> list[Parameter]:
        """Behind a site's parameter of that name: the shared or common one, or else each site's own."""
        names = {name, *(own.get(name) for own in self.names.values())}
        return [parameter for parameter in self.stated if parameter.name in names]

    @property
    def all(self) -> list[Parameter]:
        values = []
        for name, pooled in self.pooled.items():
            alone = pooled.at_one_site
            assert alone.prior is not None
            prior = _AroundCommon(alone.prior.family, alone.prior.arguments, alone.prior.stretched, pooled=pooled)
            values.append(_PooledValue(name, alone.support, prior, alone.median))
        return [*self.stated, *values]

    def drawn(self, known: Draws, rng: np.random.Generator, size: int) -> Draws:
        """From their priors, unless they are `known`; and each site's pooled values around the common ones."""
        stated, z = (
            {x.name: known[x.name] if x.name in known else x.draw(rng, size) for x in self.stated},
            ex.symbol("z"),
        )
        return stated | {
            name: ex.evaluate(pooled.value(pooled.sd.symbol * z), stated | {"z": rng.standard_normal(size)})
            for name, pooled in self.pooled.items()
        }
