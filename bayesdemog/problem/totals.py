"""The total of several sites, and the sums of some."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from bayesdemog.description.priors import Draws, joined, take
from bayesdemog.description.sites import Sites, at_site
from bayesdemog.errors import InputError, quoted, suggestion
from bayesdemog.expression import Array
from bayesdemog.problem.dynamics import Dynamics
from bayesdemog.tables import TOTAL
from bayesdemog.tables.data import SITE, Data, refuse_rows
from bayesdemog.tables.described import column_key
from bayesdemog.theory.total import total_quantities

_DRAWS_AT_ONCE = 500  # a site's loadings can be thousands of numbers for each
_IN_ANIMALS = ("K", "K_total", "sigma2_d")


def _sums(sites: Sites, known: Sequence[str]) -> dict[str, tuple[str, ...]]:
    for name, members in sites.sums.items():
        if name in known:
            raise InputError(f'sites.sums: "{name}" already names a site. Choose another name.')
        for site in (site for site in members if site not in known):
            raise InputError(f'sites.sums.{name}: the data have no site "{site}". {suggestion(site, known)}')
    return dict(sites.sums)


def _stated_weights(plan: Sites, data: Data) -> dict[str, float]:
    """As when sites stand for strata of different areas. Empty if none are stated."""
    if (weights := plan.weights) is None:
        return {}
    if isinstance(weights, str):
        if "census" not in data.tables:
            raise InputError("sites.weights names a column of the census, and there is none. Give them by site.")
        cells = data.tables["census"].rename(columns={column_key(weights): "weight", SITE: "site"})
        first = cells.groupby("site")["weight"].transform("first")
        refuse_rows(cells, cells["weight"] <= 0, 'the weight of "{site}" is {weight:g}, and must be above 0.')
        refuse_rows(cells, cells["weight"] != first, 'the weight of "{site}" changes to {weight:g}. A site has one.')
        weights = dict(zip(cells["site"], first, strict=True))
    for site in (site for site in weights if site not in data.sites):
        raise InputError(f'sites.weights: the data have no site "{site}". {suggestion(site, data.sites)}')
    if lacking := [site for site in data.sites if site not in weights]:
        raise InputError(f"sites.weights has none for {quoted(lacking)}. Every site needs one.")
    return dict(weights)


class Totals:
    """`places` are those that add up sites. One population is its own total, and has none."""

    def __init__(self, plan: Sites, data: Data, sites: Mapping[str, Dynamics], typical: Dynamics) -> None:
        self.sums, self.stated_weights = _sums(plan, data.sites), _stated_weights(plan, data)
        self.places = [TOTAL, *self.sums] if data.sites and typical.has_numbers else []
        self._sites, self._typical = sites, typical

    def members(self, place: str) -> tuple[str, ...]:
        """Of the total, a sum or one site."""
        return tuple(self._sites) if place == TOTAL else self.sums.get(place, (place,))

    def unit(self, site: str) -> float:
        """What brings an index that has a unit of its own to the scale of the total."""
        return self._typical.unit / self._sites[site].unit

    def weight(self, site: str) -> float:
        return self.stated_weights.get(site, 1.0) * self.unit(site)

    def theory(self, known: Mapping[str, Draws]) -> Draws:
        """From all that is `known` of each site."""
        if not self.places:
            return {}
        starts = range(0, len(next(iter(known.values()))["N"]), _DRAWS_AT_ONCE)
        parts = (slice(start, start + _DRAWS_AT_ONCE) for start in starts)
        return joined([self._theory({site: take(own, part) for site, own in known.items()}) for part in parts])

    def _theory(self, known: Mapping[str, Draws]) -> Draws:
        has, found = next(iter(known.values())), dict[str, Array]()
        last = {site: np.exp(own["ln_V"][:, -1]) if "ln_V" in own else own["N"][:, -1] for site, own in known.items()}
        loadings = {site: self._sites[site].growth_loadings(own) for site, own in known.items() if "sigma2_e" in has}
        known = {
            site: own | {name: self.stated_weights.get(site, 1.0) * own[name] for name in _IN_ANIMALS if name in own}
            for site, own in known.items()
        }
        for place in self.places:
            members = self.members(place)
            sizes = np.column_stack([self.weight(site) * last[site] for site in members])
            own = total_quantities(sizes, [known[x] for x in members], [loadings[x] for x in members if loadings])
            found |= {at_site(name, place): x for name, x in own.items()}
        return found

    def _added(self, place: str, values: Callable[[str], Array]) -> Array:
        return np.asarray(sum(self.weight(site) * values(site) for site in self.members(place)))

    def numbers(self, each: Mapping[str, Draws]) -> Draws:
        """From those of `each` site."""
        has, found = next(iter(each.values())), dict[str, Array]()
        for place in self.places:
            with np.errstate(all="ignore"):
                numbers = {"N": self._added(place, lambda site: each[site]["N"])}
                if "n" in has:
                    numbers["n"] = self._added(place, lambda site: each[site]["n"])
                if "ln_V" in has:
                    numbers["ln_V"] = np.log(self._added(place, lambda site: np.exp(each[site]["ln_V"])))
                growth = np.log(numbers["N"][:, -1] / numbers["N"][:, 0]) / (len(self._typical.years) - 1)
            found |= {name if place == TOTAL else at_site(name, place): x for name, x in numbers.items()}
            found[at_site("past_growth", place)] = growth
        return found
