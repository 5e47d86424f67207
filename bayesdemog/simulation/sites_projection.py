"""Several sites carried forward together. They meet the same catastrophes and covariates, and partly the same years."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayesdemog.description.maturity import mature_and_doubtful
from bayesdemog.description.priors import Draws, take
from bayesdemog.errors import choice, quoted
from bayesdemog.expression import Array
from bayesdemog.simulation.changes import at_one_site
from bayesdemog.simulation.projection import Projection
from bayesdemog.simulation.scenario import UNCHANGED, Scenario
from bayesdemog.simulation.streams import Streams


@dataclass(frozen=True, kw_only=True)
class SiteStreams(Streams):
    """Its `environment` and `catastrophe` are seeded alike at every site."""

    common: np.random.Generator  # so is this
    local: np.random.Generator
    synchrony: Draws  # by the name of a noise, for each run

    @classmethod
    def for_sites(cls, streams: Streams, numbers: Sequence[int], synchrony: Draws) -> list["SiteStreams"]:
        """A site's runs depend on its number, and not on which others are simulated with it."""
        sources = streams.start, streams.environment, streams.catastrophe, streams.demography
        start, environment, catastrophe, demography = (int(source.integers(2**63)) for source in sources)
        seeded = np.random.default_rng
        return [
            cls(
                seeded([start, k]), seeded(environment), seeded(catastrophe), seeded([demography, k]), streams.sharing,
                streams.quantiles, common=seeded([environment, 1]), local=seeded([environment, k + 2]),
                synchrony=synchrony,
            )
            for k in numbers
        ]  # fmt: skip

    def noise(self, names: Sequence[str], runs: int, environmental: Array | float = 1.0) -> Array:
        shared = np.zeros((len(names), runs))
        for row, name in zip(shared, names, strict=True):
            row[:] = self.synchrony.get(name, 0.0) * environmental
        common, own = (replace(self, environment=x).weather(len(names), runs) for x in (self.common, self.local))
        return np.sqrt(shared) * common + np.sqrt(1 - shared) * own


@dataclass
class SitesProjection(Projection):
    """Its counts have the classes of each of its `parts` in turn, so their sum is the total."""

    parts: Mapping[str, Projection]
    sites: Sequence[str]  # all of the fit's, of which the parts may be some
    synchrony: Draws
    weights: Mapping[str, float] = field(
        default_factory=dict
    )  # for indices in units of their own, times those `stated`
    sums: Mapping[str, Sequence[str]] = field(default_factory=dict)
    stated: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._first = first = next(iter(self.parts.values()))
        self.draws, self.last_year, self.setting = first.draws, first.last_year, first.setting
        if first.setting.first_size is not None:
            sizes = [self.weights[site] * np.asarray(x.setting.first_size) for site, x in self.parts.items()]
            self.setting = replace(first.setting, first_size=np.sum(sizes, axis=0))

    @property
    def classes(self) -> tuple[str, ...]:
        return self._first.classes * len(self.parts)

    @property
    def site_names(self) -> list[str]:
        return list(self.parts)

    @property
    def site_weights(self) -> Array:
        return np.array([self.stated.get(site, 1.0) for site in self.parts])

    @property
    def sums_of_parts(self) -> dict[str, list[bool]]:
        held = {name: own for name, own in self.sums.items() if set(own) <= set(self.parts)}
        return {name: [site in own for site in self.parts] for name, own in held.items()} | super().sums_of_parts

    @property
    def subject(self) -> str:
        if len(self.parts) == len(self.sites):
            return ""
        return f", for {'the sum of ' if len(self.parts) > 1 else ''}{quoted(self.parts)}"

    @cached_property
    def theory(self) -> Draws:
        """Of several sites, only each one's reproductive values."""
        each = [part.theory for part in self.parts.values()]
        if len(each) == 1:
            return each[0]
        return {"reproductive_value": np.hstack([own["reproductive_value"] for own in each])}

    @property
    def weighted_parts(self) -> list[tuple[float, Projection]]:
        return [(self.weights.get(site, 1.0), part) for site, part in self.parts.items()]

    @cached_property
    def generation_length(self) -> Array:
        """The mean over all parents: each site's, weighted by its mature animals before any decline."""
        lengths, parents = [part.generation_length for part in self.parts.values()], []
        for weight, part in self.weighted_parts:
            past = part.setting.past
            mature = mature_and_doubtful(past.population)[0] if past.population else []
            first = np.ones(self.size) if past.numbers is None else past.animals(mature or past.classes)[:, 0]
            parents.append(weight * first + 1e-100)
        return np.average(lengths, axis=0, weights=parents)

    @property
    def outlook(self) -> Array:
        return np.mean([part.outlook for part in self.parts.values()], axis=0)

    @property
    def is_regulated(self) -> bool:
        return self._first.is_regulated

    @property
    def has_known_additions(self) -> bool:
        return self._first.has_known_additions

    def _scenarios(self, scenario: Scenario) -> dict[str, Scenario]:
        """What each site meets. One that had no removals of its own has none to carry on."""
        known = [*self.sites, *self.sums]
        named = [choice(name, known, "Scenario sites") for name in scenario.sites] or self.sites
        chosen = {site for name in named for site in self.sums.get(name, [name])}
        somewhere = set.union(*(part.features for part in self.parts.values()))
        found = dict.fromkeys(self.parts, UNCHANGED)
        for site in chosen.intersection(self.parts):
            lacking = somewhere - self.parts[site].features
            found[site] = at_one_site(scenario, [name for name in scenario.carry_on if name not in lacking])
        return found

    def check(self, scenario: Scenario) -> None:
        for site, own in self._scenarios(scenario).items():
            self.parts[site].check(own)

    def assumptions(self, scenario: Scenario) -> tuple[str, ...]:
        each = self._scenarios(scenario)
        texts = [text for site, own in each.items() for text in self.parts[site].assumptions(own)]
        if len(each) > 1:
            arrivals = [text for text in texts if text.startswith("Immigration goes on")]
            texts = ["Immigration goes on." if text in arrivals and len(set(arrivals)) > 1 else text for text in texts]
            texts.append("No animal moves between the sites.")
            if scenario.catastrophe_probability:
                texts.append("A catastrophe strikes its sites in the same year.")
        return tuple(dict.fromkeys(texts))

    def years(self, index: Array, streams: Streams, scenario: Scenario) -> Iterator[Array]:
        numbers, scenarios = [self.sites.index(site) for site in self.parts], self._scenarios(scenario)
        own = SiteStreams.for_sites(streams, numbers, take(self.synchrony, index))
        runs = [part.years(index, x, scenarios[site]) for (site, part), x in zip(self.parts.items(), own, strict=True)]
        weights = np.repeat([weight for weight, _ in self.weighted_parts], len(self._first.classes))[:, None]
        for counts in zip(*runs, strict=True):
            yield np.concatenate(counts) if (weights == 1).all() else weights * np.concatenate(counts)
