"""A model with its data: the dynamics at each site, tied together by parameters and common years.

One population is one site, which has no name.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.priors import Draws, Parameter, count, fixed, medians
from bayesdemog.description.sites import NO_SITES, ONLY, Sites, as_stated, at_site
from bayesdemog.engines.joint_space import JointPart, JointSpace
from bayesdemog.engines.state_space import Chains, StateSpace, YearEffect
from bayesdemog.errors import InputError
from bayesdemog.evidence.kind import Evidence
from bayesdemog.evidence.registry import COVARIATES
from bayesdemog.expression import Array
from bayesdemog.findings import over_sites
from bayesdemog.machine import in_threads
from bayesdemog.problem.dynamics import Dynamics
from bayesdemog.problem.same_years import Builder, over_the_same_years
from bayesdemog.problem.site_parameters import SiteParameters
from bayesdemog.problem.synchrony import with_common_effects, with_common_effects_alone
from bayesdemog.problem.totals import Totals
from bayesdemog.simulation.projection import Projection
from bayesdemog.simulation.scenario import UNCHANGED, Scenario
from bayesdemog.simulation.sites_projection import SitesProjection
from bayesdemog.simulation.streams import Streams
from bayesdemog.tables.data import SITE, Data

COMMON = "all sites"  # in place of a site, for the tables that name none
ONE_AT_A_TIME = 'This is for one population at a time, and the fit has several sites. Choose one with fit.site("NAME").'


class Problem:
    """`common` is the dynamics of the tables that name no site."""

    def __init__(self, plan: Sites, data: Data, sites: Mapping[str, Dynamics], common: Dynamics | None = None) -> None:
        self.plan, self.data, self.common, self.notes = plan, data, common, list(data.notes)
        self.sites, self._alone = dict(sites), sites
        longest = sorted(sites, key=lambda site: -sites[site].data.span)
        self.typical = first = sites[longest[0]]
        self.totals = Totals(plan, data, self.sites, first)
        self.years, self.study, self.scale, self.supplied = first.years, first.study, first.scale, first.supplied
        self.has_numbers, self.has_scale, self.is_index = first.has_numbers, first.has_scale, first.is_index
        for site in (site for site, x in sites.items() if (x.has_scale, x.scale) != (self.has_scale, self.scale)):
            raise InputError(
                f'The data of "{site}" and "{longest[0]}" are of different kinds, so their numbers cannot be added '
                "up. Give every site the table that counts animals."
            )
        absent = {parameter.symbol for parameter in first.parameters if parameter.is_zero}
        self._synchronous = first.noises if data.sites else []
        shared = [x for x in self._synchronous if not x.synchrony.is_zero and x.scale not in absent]
        self.noises = shared if len(self.parts) > 1 else []  # those of which the sites have a part in common
        self._name_parameters(longest)
        self.joint = self._joint_space()

    @classmethod
    def alone(cls, dynamics: Dynamics) -> "Problem":
        return cls(NO_SITES, dynamics.data, {ONLY: dynamics})

    @classmethod
    def of_sites(cls, plan: Sites, data: Data, build: Builder, build_common: Builder) -> "Problem":
        parts = over_the_same_years(plan, data, build, build_common)
        return cls(plan, data, dict(zip(data.sites, parts, strict=False)), *parts[len(data.sites) :])

    def changed(self, change: Callable[[Dynamics], Dynamics], plan: Sites | None = None) -> "Problem":
        """With that change to the dynamics of every part."""
        sites = {site: change(dynamics) for site, dynamics in self._alone.items()}
        return Problem(plan or self.plan, self.data, sites, self.common and change(self.common))

    def _name_parameters(self, longest: Sequence[str]) -> None:
        plan, by_site = self.plan, {site: list(self.sites[site].parameters) for site in longest}
        by_site[longest[0]] += [
            *(noise.synchrony for noise in self._synchronous),
            *(x for x in (self.common.parameters if self.common else ()) if not self._has(x.name)),
        ]
        known = {parameter.name for parameters in by_site.values() for parameter in parameters}
        for name in (name for name in (*plan.own, *plan.spreads) if name not in set(map(as_stated, known))):
            raise InputError(f'sites: "{name}" has no part in a fit of these tables. Leave it out of own and pooled.')
        apart = [x for x in known if x.startswith("covariate[") and SITE in self.data.tables[COVARIATES]]
        self.named = SiteParameters(plan, by_site, list(self.sites), apart)
        alone = [plan.pooled(x).at_one_site if as_stated(x.name) in plan.spreads else x for x in self.named.stated]
        for site, dynamics in self.sites.items():
            self.sites[site] = dynamics.with_parameters(alone)
            for noise in (x for x in self.noises if x.autocorrelation.payload in self.named.names[site]):
                raise InputError(
                    f'sites: "{noise.autocorrelation.payload}" differs between sites, so they cannot have a year '
                    "effect in common. Share it, or set synchrony = 0."
                )

    def _has(self, name: str) -> bool:
        return any(parameter.name == name for x in self.sites.values() for parameter in x.parameters)

    def _joint_space(self) -> JointSpace:
        """A common effect is on the scale of the sites' mean sd, which is the one that their data measure."""
        parts = [
            JointPart(with_common_effects(x.space, self.noises), self.named.names[k], {}) for k, x in self.sites.items()
        ]
        scales = [part.in_the_whole([x.scale for x in self.noises]) for part in parts]
        means = [ex.total(dict.fromkeys(each)) / len(set(each)) for each in zip(*scales, strict=True)]

        def gains(own: Sequence[ex.Expr]) -> dict[int, ex.Expr]:
            return {k: ex.ONE if x is mean else x / mean for k, (x, mean) in enumerate(zip(own, means, strict=True))}

        parts = [replace(part, gains=gains(own)) for part, own in zip(parts, scales, strict=True)]
        if self.common:
            at_common = [
                mean if x.scale.payload in self.plan.own else x.scale
                for x, mean in zip(self.noises, means, strict=True)
            ]
            parts.append(JointPart(self._common_space(self.common), {}, gains(at_common)))
        effects = [
            YearEffect(x.common, ex.square(mean) * x.share, x.autocorrelation)
            for x, mean in zip(self.noises, means, strict=True)
        ]
        return JointSpace([part for part in parts if part.space.terms], self.named.stated, self.named.pooled, effects)

    def _common_space(self, common: Dynamics) -> StateSpace:
        space = with_common_effects_alone(common.space, self.noises)
        density = self.typical.structured.declared.density
        refused = dict.fromkeys(self.plan.own, "each site has its own") | {
            f"rate[{name}]": "it depends on each site's density" for name in (density.rates if density else ())
        }
        used = set()
        for term in space.terms:
            used |= set(ex.symbols_in([term.log_density()]))
            for name in set(map(as_stated, used)).intersection(refused):
                raise InputError(
                    f'data.{term.data_set} names no site, so it measures what is common. But "{name}" has no common '
                    f"value, since {refused[name]}. Give the table a column for the site."
                )
        stated = {parameter.name: parameter for parameter in self.named.stated}
        kept = [stated.get(x.name, x) if x.name in used else fixed(x.name, x.median) for x in space.parameters]
        return replace(space, parameters=kept, penalty=ex.ZERO)

    @property
    def only(self) -> Dynamics:
        """For what is about one population."""
        if ONLY not in self.sites:
            raise InputError(ONE_AT_A_TIME)
        return self.sites[ONLY]

    @property
    def parts(self) -> dict[str, Dynamics]:
        """The sites, and last any tables that name none."""
        return self.sites | ({COMMON: self.common} if self.common else {})

    @property
    def parameters(self) -> Sequence[Parameter]:
        return self.named.all

    @property
    def free(self) -> list[Parameter]:
        return [parameter for parameter in self.parameters if parameter.prior is not None]

    @property
    def differing(self) -> list[str]:
        """The parameters that are pooled or each site's own, apart from those that are free in each year."""
        return [name for name in (*self.plan.spreads, *self.plan.own) if name in next(iter(self.named.names.values()))]

    @property
    def evidence(self) -> list[Evidence]:
        """The main one is last."""
        each = {e.name: e for part in self.parts.values() for e in part.evidence}
        return sorted(each.values(), key=lambda e: e.name == self.main_table)

    @property
    def data_sets(self) -> list[str]:
        """Those with a term in the likelihood, the main one first."""
        return list(
            dict.fromkeys(name for part in (self.typical, *self.parts.values()) for name in part.space.data_sets)
        )

    @property
    def main_table(self) -> str:
        return self.typical.main_table

    @property
    def reading(self) -> list[str]:
        """What the tables were taken to hold."""
        census, (first, last) = self.data.tables.get("census"), self.years[[0, -1]]
        if self.data.sites:
            return [*self.data.reading, f"All sites are followed from {first} to {last}."]
        if census is not None and (first, last) == (census["year"].min(), census["year"].max()):
            return list(self.data.reading)
        return [*self.data.reading, f"The fit runs from {first} to {last}, and forecasts start there."]

    @property
    def unused(self) -> list[str]:
        idle = set.intersection(*(set(x.unused) for x in self.sites.values()))
        idle |= {x.synchrony.name for x in self._synchronous if x not in self.noises and x.synchrony.prior}
        return [x.name for x in (*self.study.parameters, *self.named.stated) if x.name in idle]

    @property
    def prior_notes(self) -> list[str]:
        return over_sites({site: dynamics.prior_notes for site, dynamics in self.sites.items()})

    @property
    def coords(self) -> dict[str, list[Any]]:
        surveys = [label for x in self.sites.values() for label in x.coords.get("survey", ())]
        places = {"site": list(self.data.sites), "sum": list(self.totals.sums)} if self.data.sites else {}
        return self.typical.coords | {"survey": list(dict.fromkeys(surveys))} | places

    def parameters_at(self, site: str, draws: Draws) -> Draws:
        return self.named.at(site, draws, self.sites[site].parameters)

    def common_draws(self, draws: Draws) -> Draws:
        """For the dynamics of the tables that name no site. It has no use for those that are each site's own."""
        assert self.common is not None
        found = {x.name: draws.get(x.name, np.full(count(draws), x.median)) for x in self.common.parameters}
        return found | ({"environment": draws["common_environment"]} if "common_environment" in draws else {})

    def draw_parameters(self, rng: np.random.Generator, size: int) -> Draws:
        """Those of a site are drawn together, since its priors may be cut to what its life cycle allows."""
        return self.named.drawn(self.typical.draw_parameters(rng, size), rng, size)

    @property
    def worked_out(self) -> dict[str, ex.Expr]:
        """The correlations of year effects, where the sites share them."""
        differing = set(self.named.names[next(iter(self.sites))])
        rows = {name: x for name, x in self.typical.worked_out.items() if name.startswith("correlation[")}
        return {name: x for name, x in rows.items() if differing.isdisjoint(ex.symbols_in([x]))}

    def _with_sites(self, draws: Draws, each: Mapping[str, Draws]) -> Draws:
        common = {name: ex.evaluate(x, draws) for name, x in self.worked_out.items()}
        return {at_site(name, site): x for site, own in each.items() for name, x in own.items()} | common

    def theory(self, draws: Draws) -> Draws:
        return self._with_sites(
            draws, {site: x.theory(self.parameters_at(site, draws)) for site, x in self.sites.items()}
        )

    def states_of_parts(self, draws: Draws, states: Array) -> list[Array]:
        """Those of each part's own dynamics, in which a noise is its own part and the common one together."""
        *each, common = self.joint.split(states)
        for k, (part, dynamics) in enumerate(zip(self.joint.parts, self.parts.values(), strict=True)):
            carried = [(e, noise) for e, noise in enumerate(self.noises) if noise.state is not None]
            if dynamics is self.common:
                each[k] = np.zeros((len(common), *dynamics.space.guess.shape))
            elif carried:
                each[k] = each[k].copy()
            for e, noise in carried:
                factor = ex.evaluate(part.gains[e] / part.in_the_whole([noise.unit])[0], draws)
                each[k][:, :, noise.state] += np.reshape(factor, (-1, 1)) * common[:, :, e]
        return each

    def _quantities_at(self, site: str, sampled: Chains, states: Array, rng: np.random.Generator) -> Draws:
        dynamics, draws = self.sites[site], self.parameters_at(site, sampled.draws)
        found = dynamics.quantities(replace(sampled, draws=draws, states=states), rng)
        if "surveyed" in found:  # a site may lack a survey that others have
            labels, own = dynamics.coords["survey"], found["surveyed"]
            padded = np.concatenate([own, np.full((*own.shape[:2], 1), np.nan)], axis=2)
            found["surveyed"] = padded[:, :, [labels.index(x) if x in labels else -1 for x in self.coords["survey"]]]
        return found

    def quantities(self, sampled: Chains, rng: np.random.Generator, cores: int = 1) -> Draws:
        states, sources = self.states_of_parts(sampled.draws, sampled.states), rng.spawn(len(self.sites))
        names = list(self.sites)
        by_site = in_threads(
            cores, lambda _, k: self._quantities_at(names[k], sampled, states[k], sources[k]), len(names)
        )
        each = dict(zip(names, by_site, strict=True))
        found = self.of_totals(sampled.draws, each) | self.totals.numbers(each)
        if self.common:
            known = self.common_draws(sampled.draws)
            scales = [
                np.maximum(ex.evaluate(x.scale, known), 1e-300) + 0 * states[-1][:, 0, 0] for x in self.common.noises
            ]
            found["common_environment"] = states[-1] / np.reshape(scales, (len(scales), len(states[-1]))).T[:, None]
        return found | self._with_sites(sampled.draws, each)

    def of_totals(self, draws: Draws, each: Mapping[str, Draws]) -> Draws:
        """Their theory, from the parameters and all that is derived for `each` site."""
        synchrony = {x.synchrony.name: draws[x.synchrony.name] for x in self._synchronous}
        return self.totals.theory({site: synchrony | self.parameters_at(site, draws) | x for site, x in each.items()})

    def doubts(self, sampled: Chains) -> tuple[str, ...]:
        if sampled.whole_animals:
            return ()
        each = zip(self.sites.items(), self.states_of_parts(sampled.draws, sampled.states), strict=False)
        return tuple(over_sites({
            site: dynamics.doubts(replace(sampled, draws=self.parameters_at(site, sampled.draws), states=own))
            for (site, dynamics), own in each
        }))  # fmt: skip

    def draws_at(self, site: str, posterior: Draws) -> Draws:
        """All that is known of a site, as its own dynamics name it."""
        suffix = at_site("", site)
        own = {name.removesuffix(suffix): x for name, x in posterior.items() if name.endswith(suffix)}
        return (
            {"environment": np.zeros((count(posterior), len(self.years), 0))}
            | own
            | self.parameters_at(site, posterior)
        )

    def _together(
        self, parts: Mapping[str, Projection], draws: Draws, weights: Mapping[str, float], stated: Mapping[str, float]
    ) -> Projection:
        synchrony = {noise.name: draws[noise.synchrony.name] for noise in self.noises}
        return parts.get(ONLY) or SitesProjection(parts, list(self.sites), synchrony, weights, self.totals.sums, stated)

    def projection(self, posterior: Draws, place: str, made: dict[str, Projection]) -> Projection:
        """`made` keeps the sites' own from one call to the next, since their theory is slow to work out."""
        members = self.totals.members(place)
        made |= {x: self.sites[x].projection(self.draws_at(x, posterior)) for x in members if x not in made}
        stated = {} if place in self.sites else self.totals.stated_weights
        weights = {x: self.totals.unit(x) * stated.get(x, 1.0) for x in members}
        return self._together({x: made[x] for x in members}, posterior, weights, stated)

    def _from_the_start(self, draws: Draws, rng: np.random.Generator) -> Projection:
        parts = {site: x.prior_projection(self.parameters_at(site, draws), rng) for site, x in self.sites.items()}
        return self._together(parts, draws, {}, {})

    def try_out(self, scenario: Scenario) -> None:
        """Raise what a forecast under it would."""
        if not self.has_numbers:
            raise InputError("A fit of rates alone has no forecast.")
        rng = np.random.default_rng(0)
        with np.errstate(all="ignore"):
            self._from_the_start(self.draw_parameters(rng, 1) | medians(self.parameters), rng).try_out(scenario)

    def prior_numbers(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """Those that these parameters lead to in the years of the data. `draws` has their theory too."""
        years = self._from_the_start(draws, rng).years(np.arange(count(draws)), Streams.spawned(rng), UNCHANGED)
        animals, each = np.array(list(islice(years, len(self.years))), dtype=float).transpose(2, 0, 1), {}
        for site, n in zip(self.sites, np.split(animals, len(self.sites), axis=2), strict=True):
            each[site] = {"N": n.sum(axis=2)}
            if (value := draws.get(at_site("reproductive_value", site))) is not None:
                each[site] |= {"n": n, "ln_V": np.log(np.einsum("stj,sj->st", n, value))}
        return self.totals.numbers(each) | self._with_sites(draws, each)
