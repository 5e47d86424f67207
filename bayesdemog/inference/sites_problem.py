"""Several sites with their data. Each is a problem of its own, tied to the rest by parameters and common years."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from bayesdemog import expression as ex
from bayesdemog.description.priors import Draws, Parameter, count, fixed, joined, take
from bayesdemog.description.sites import Sites, as_stated, at_site
from bayesdemog.engines.joint_space import JointPart, JointSpace
from bayesdemog.engines.state_space import Chains, YearEffect
from bayesdemog.errors import InputError, suggestion
from bayesdemog.evidence.kind import Evidence
from bayesdemog.evidence.registry import COVARIATES
from bayesdemog.evidence.sites import merged_notes, naming
from bayesdemog.expression import Array
from bayesdemog.inference.impossible_rows import refuse_impossible_rows
from bayesdemog.inference.problem import Problem
from bayesdemog.inference.site_parameters import SiteParameters
from bayesdemog.inference.synchrony import (
    common_noises,
    growth_loadings,
    noises_of,
    with_common_effects,
    with_common_effects_alone,
)
from bayesdemog.simulation.projection import Projection
from bayesdemog.simulation.sites_projection import SitesProjection
from bayesdemog.tables import TOTAL
from bayesdemog.tables.data import SITE, Among, Data
from bayesdemog.tables.oddities import WARNING
from bayesdemog.theory.total import total_quantities

type Builder = Callable[[Data], Problem]

_DRAWS_AT_ONCE = 500  # a site's loadings can be thousands of numbers for each
ONE_AT_A_TIME = 'This is for one population at a time, and the fit has several sites. Choose one with fit.site("NAME").'


def _over_the_same_years(sites: Sequence[str], data: Data, build: Builder, common: Builder) -> list[Problem]:
    """Each site's problem, and last that of any common tables. Each needs to know a little of the others."""
    dated = [table["year"] for name, table in data.tables.items() if "year" in table and name != COVARIATES]
    among = Among(tuple(np.unique(np.concatenate(dated)).tolist()) if dated else ())

    def built(site: str | None) -> Problem:
        if site is None:
            return common(data.common(among, without=()))
        with naming(site):
            return build(data.at(site, among))

    places = [*sites, *([None] if set(data.common(among, without=[COVARIATES]).tables) else [])]
    problems = list(map(built, places))
    spreads = [float(x.log_size.std()) for x in problems if len(x.log_size) > 1]
    years = tuple(range(min(x.years[0] for x in problems), max(x.years[-1] for x in problems) + 1))
    among = Among(years, max(spreads, default=0.0))
    problems = [
        x if len(x.years) == len(years) and len(x.log_size) != 1 else built(site)
        for site, x in zip(places, problems, strict=True)
    ]
    if any(len(x.years) != len(years) for x in problems):
        raise InputError(
            "Records of whole populations must cover the same years at every site. Cut them to those, or set "
            "whole_population = false and give a census."
        )
    return problems


def _sums(sites: Sites, known: Sequence[str]) -> dict[str, tuple[str, ...]]:
    for name, members in sites.sums.items():
        if name in known:
            raise InputError(f'sites.sums: "{name}" already names a site. Choose another name.')
        for site in (site for site in members if site not in known):
            raise InputError(f'sites.sums.{name}: the data have no site "{site}". {suggestion(site, known)}')
    return dict(sites.sums)


class SitesProblem(Problem):
    """`build` makes one site's problem, and `build_common` that of the tables that name no site."""

    def __init__(self, sites: Sites, data: Data, build: Builder, build_common: Builder) -> None:
        self.plan, self.data, self.notes = sites, data, list(data.notes)
        self._parts = _over_the_same_years(data.sites, data, build, build_common)
        self.sites = dict(zip(data.sites, self._parts, strict=False))
        self.common = self._parts[-1] if len(self._parts) > len(self.sites) else None
        self.sums = _sums(sites, data.sites)
        longest = dict(sorted(self.sites.items(), key=lambda item: -item[1].data.span))
        self.typical = first = next(iter(longest.values()))
        self.years, self.study, self.scale, self.first_scored = (
            first.years,
            first.study,
            first.scale,
            first.first_scored,
        )
        self.has_numbers, self.has_scale, self.supplied = first.has_numbers, first.has_scale, first.supplied
        self.management = next((x.management for x in self.sites.values() if x.management), None)
        self.log_size = pd.Series(dtype=float)
        for site in (site for site, x in self.sites.items() if (x.has_scale, x.scale) != (self.has_scale, self.scale)):
            raise InputError(
                f'The data of "{site}" and "{next(iter(longest))}" are of different kinds, so their numbers cannot be '
                "added up. Give every site the table that counts animals."
            )
        self.noises = common_noises(first) if len(self._parts) > 1 else []
        self._name_parameters(longest)
        self.joint = self._joint_space()

    def _name_parameters(self, longest: Mapping[str, Problem]) -> None:
        sites, by_site = self.plan, {site: list(x.parameters) for site, x in longest.items()}
        by_site[next(iter(longest))] += [
            *(noise.synchrony for noise in noises_of(self.typical)),
            *(x for x in (self.common.parameters if self.common else ()) if not self._has(x.name)),
        ]
        known = {parameter.name for parameters in by_site.values() for parameter in parameters}
        for name in (name for name in (*sites.own, *sites.spreads) if name not in set(map(as_stated, known))):
            raise InputError(f'sites: "{name}" has no part in a fit of these tables. Leave it out of own and pooled.')
        apart = [x for x in known if x.startswith("covariate[") and SITE in self.data.tables[COVARIATES]]
        self.named = SiteParameters(sites, by_site, list(self.sites), apart)
        stated = {parameter.name: parameter for parameter in self.named.stated}
        for site, problem in self.sites.items():
            own = [
                sites.pooled(stated[x.name]).at_one_site
                if as_stated(x.name) in sites.spreads
                else stated.get(x.name, x)
                for x in problem.parameters
            ]
            problem.space = replace(problem.space, parameters=own)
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
        return JointSpace(parts, self.named.stated, self.named.pooled, effects)

    def _common_space(self, common: Problem) -> Any:
        space = with_common_effects_alone(common.space, self.noises)
        density = getattr(getattr(self.typical, "declared", None), "density", None)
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
    def space(self) -> NoReturn:  # type: ignore[override]
        raise InputError(ONE_AT_A_TIME)

    @property
    def sampled_space(self) -> JointSpace:
        return self.joint

    @property
    def parts(self) -> Sequence[Problem]:
        return self._parts

    @property
    def parameters(self) -> Sequence[Parameter]:
        return self.named.all

    @property
    def evidence(self) -> list[Evidence]:
        """The main one is last."""
        each = {e.name: e for part in self._parts for e in part.evidence}
        return sorted(each.values(), key=lambda e: e.name == self.main_table)

    @property
    def main_table(self) -> str:
        return self.typical.main_table

    @property
    def is_index(self) -> bool:
        return self.typical.is_index

    @property
    def reading(self) -> list[str]:
        return [*self.data.reading, f"All sites are followed from {self.years[0]} to {self.years[-1]}."]

    @property
    def unused(self) -> list[str]:
        idle = set.intersection(*(set(x.unused) for x in self.sites.values()))
        idle |= {x.synchrony.name for x in noises_of(self.typical) if x not in self.noises}
        return [parameter.name for parameter in self.named.stated if parameter.name in idle and parameter.prior]

    def screen(self) -> None:
        for site, problem in self.sites.items():
            with naming(site):
                problem.screen()
        self.notes += merged_notes({site: problem.notes for site, problem in self.sites.items()})
        if self.common:
            for evidence in self.common.evidence:
                self.notes += evidence.screen(self.common.data, self.common.process)  # type: ignore[attr-defined]
            refuse_impossible_rows(self.common.space, self.years)
        if self.is_index and self.has_numbers and len(self.sites) > 1:
            self.notes.append(
                f"{WARNING}the total adds the sites' indices as they stand. It means something only if they are on "
                "one scale, and not each relative to its own base year."
            )
        if self.has_numbers and not (self.plan.own or self.plan.spreads) and len(self.sites) > 1:
            self.notes.append(
                "Every parameter is shared, so the sites differ only by chance and in their first numbers. List those "
                "that may differ in pooled or own."
            )

    @property
    def prior_notes(self) -> list[str]:
        return merged_notes({site: problem.prior_notes for site, problem in self.sites.items()})

    @property
    def coords(self) -> dict[str, list[Any]]:
        surveys = [label for x in self.sites.values() for label in x.coords.get("survey", ())]
        return self.typical.coords | {
            "survey": list(dict.fromkeys(surveys)),
            "site": list(self.sites),
            "sum": list(self.sums),
        }

    def members(self, place: str) -> tuple[str, ...]:
        """Of the total, a sum or one site."""
        return tuple(self.sites) if place == TOTAL else self.sums.get(place, (place,))

    def parameters_at(self, site: str, draws: Draws) -> Draws:
        """By the names that the site's own problem has for them."""
        names = self.named.names[site]
        return {x.name: draws[names.get(x.name, x.name)] for x in self.sites[site].parameters}

    def common_draws(self, draws: Draws) -> Draws:
        """For the problem of the tables that name no site. It has no use for those that are each site's own."""
        assert self.common is not None
        found = {x.name: draws.get(x.name, np.full(count(draws), x.median)) for x in self.common.parameters}
        return found | ({"environment": draws["common_environment"]} if "common_environment" in draws else {})

    def draw_parameters(self, rng: np.random.Generator, size: int) -> Draws:
        """Those of a site are drawn together, since its priors may be cut to what its life cycle allows."""
        stated = {parameter.name: parameter.draw(rng, size) for parameter in self.named.stated}
        together = self.typical.draw_parameters(rng, size) if not self.plan.spreads else {}
        return self.named.drawn(stated | {name: x for name, x in together.items() if name in stated}, rng, size)

    @property
    def worked_out(self) -> dict[str, ex.Expr]:
        """The correlations of year effects, where the sites share them."""
        differing = set(self.named.names[next(iter(self.sites))])
        rows = {name: x for name, x in self.typical.worked_out.items() if name.startswith("correlation[")}
        return {name: x for name, x in rows.items() if differing.isdisjoint(ex.symbols_in([x]))}

    def _with_sites(self, draws: Draws, each: Mapping[str, Draws]) -> Draws:
        common = {name: ex.evaluate(x, draws) for name, x in self.worked_out.items()}
        return common | {at_site(name, site): x for site, own in each.items() for name, x in own.items()}

    def theory(self, draws: Draws) -> Draws:
        return self._with_sites(
            draws, {site: x.theory(self.parameters_at(site, draws)) for site, x in self.sites.items()}
        )

    def smooth_theory(self, draws: Draws) -> Draws:
        each = {site: x.smooth_theory(self.parameters_at(site, draws)) for site, x in self.sites.items()}
        return self._with_sites(draws, each)

    def _whole_states(self, sampled: Chains) -> list[Array]:
        """Those of each part's own problem, in which a noise is its own part and the common one together."""
        *each, common = self.joint.split(sampled.states)
        for k, (part, problem) in enumerate(zip(self.joint.parts, self._parts, strict=True)):
            carried = [(e, noise) for e, noise in enumerate(self.noises) if noise.state is not None]
            if problem is self.common:
                each[k] = np.zeros((len(common), *problem.space.guess.shape))
            elif carried:
                each[k] = each[k].copy()
            for e, noise in carried:
                factor = ex.evaluate(part.gains[e] / part.in_the_whole([noise.unit])[0], sampled.draws)
                each[k][:, :, noise.state] += np.reshape(factor, (-1, 1)) * common[:, :, e]
        return each

    def quantities(self, sampled: Chains, rng: np.random.Generator) -> Draws:
        each, states, surveys = {}, self._whole_states(sampled), self.coords["survey"]
        for (site, problem), own in zip(self.sites.items(), states, strict=False):
            draws = self.parameters_at(site, sampled.draws)
            each[site] = problem.quantities(replace(sampled, draws=draws, states=own), rng)
            if "surveyed" in each[site]:  # a site may lack a survey that others have
                labels, own = problem.coords["survey"], each[site]["surveyed"]
                padded = np.concatenate([own, np.full((*own.shape[:2], 1), np.nan)], axis=2)
                each[site]["surveyed"] = padded[:, :, [labels.index(x) if x in labels else -1 for x in surveys]]
        found = self.totals(sampled.draws, each) if self.has_numbers else {}
        if self.common:
            known = self.common_draws(sampled.draws)
            scales = [
                np.maximum(ex.evaluate(x.scale, known), 1e-300) + 0 * states[-1][:, 0, 0]
                for x in noises_of(self.common)
            ]
            found["common_environment"] = states[-1] / np.reshape(scales, (len(scales), len(states[-1]))).T[:, None]
        return found | self._with_sites(sampled.draws, each)

    def _total_theory(self, known: Mapping[str, Draws]) -> Draws:
        """Of the total and each sum, from all that is `known` of each site."""
        has, found = next(iter(known.values())), dict[str, Array]()
        last = {site: np.exp(own["ln_V"][:, -1]) if "ln_V" in own else own["N"][:, -1] for site, own in known.items()}
        loadings = {site: growth_loadings(self.sites[site], own) for site, own in known.items() if "sigma2_e" in has}
        for place in (TOTAL, *self.sums):
            members = self.members(place)
            sizes = np.column_stack([self.weight(site) * last[site] for site in members])
            own = total_quantities(sizes, [known[x] for x in members], [loadings[x] for x in members if loadings])
            found |= {at_site(name, place): x for name, x in own.items()}
        return found

    def _added(self, place: str, values: Callable[[str], Array]) -> Array:
        return np.asarray(sum(self.weight(site) * values(site) for site in self.members(place)))

    def totals(self, draws: Draws, each: Mapping[str, Draws]) -> Draws:
        """Of the total and each sum, from the parameters and all that is derived for `each` site."""
        has = next(iter(each.values()))
        synchrony = {x.synchrony.name: draws[x.synchrony.name] for x in noises_of(self.typical)}
        known = {site: synchrony | self.parameters_at(site, draws) | own for site, own in each.items()}
        parts = (slice(start, start + _DRAWS_AT_ONCE) for start in range(0, count(draws), _DRAWS_AT_ONCE))
        found = joined([self._total_theory({site: take(own, part) for site, own in known.items()}) for part in parts])
        for place in (TOTAL, *self.sums):
            with np.errstate(all="ignore"):
                numbers = {"N": self._added(place, lambda site: each[site]["N"])}
                if "n" in has:
                    numbers["n"] = self._added(place, lambda site: each[site]["n"])
                if "ln_V" in has:
                    numbers["ln_V"] = np.log(self._added(place, lambda site: np.exp(each[site]["ln_V"])))
                growth = np.log(numbers["N"][:, -1] / numbers["N"][:, 0]) / (len(self.years) - 1)
            found |= {name if place == TOTAL else at_site(name, place): x for name, x in numbers.items()}
            found[at_site("past_growth", place)] = growth
        return found

    def weight(self, site: str) -> float:
        """What brings its numbers to the scale of the others', where nothing fixes that in animals."""
        return getattr(self.typical, "unit", 1.0) / getattr(self.sites[site], "unit", 1.0)

    def doubts(self, sampled: Chains) -> tuple[str, ...]:
        if sampled.whole_animals:
            return ()
        each = zip(self.sites.items(), self._whole_states(sampled), strict=False)
        return tuple(merged_notes({
            site: problem.doubts(replace(sampled, draws=self.parameters_at(site, sampled.draws), states=own))
            for (site, problem), own in each
        }))  # fmt: skip

    def states(self, posterior: Draws) -> NoReturn:
        raise InputError(ONE_AT_A_TIME)

    def draws_at(self, site: str, posterior: Draws) -> Draws:
        """All that is known of a site, as its own problem names it."""
        suffix = at_site("", site)
        own = {name.removesuffix(suffix): x for name, x in posterior.items() if name.endswith(suffix)}
        return (
            {"environment": np.zeros((count(posterior), len(self.years), 0))}
            | own
            | self.parameters_at(site, posterior)
        )

    def projection(
        self, posterior: Draws, place: str = TOTAL, made: dict[str, Projection] | None = None
    ) -> SitesProjection:
        """`made` keeps the sites' own from one call to the next, since their theory is slow to work out."""
        members, made = self.members(place), {} if made is None else made
        made |= {x: self.sites[x].projection(self.draws_at(x, posterior)) for x in members if x not in made}
        parts = {site: made[site] for site in members}
        synchrony = {noise.name: posterior[noise.synchrony.name] for noise in self.noises}
        return SitesProjection(
            parts, list(self.sites), synchrony, {site: self.weight(site) for site in members}, self.sums
        )

    def prior_states(self, size: int, rng: np.random.Generator) -> NoReturn:
        raise InputError(ONE_AT_A_TIME)

    def prior_projection(self, size: int, rng: np.random.Generator) -> NoReturn:
        raise InputError(ONE_AT_A_TIME)
