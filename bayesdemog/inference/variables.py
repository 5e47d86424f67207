"""Names and dimensions: between flat draws ("rate[f]") and labelled variables (rate, by rate_name)."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdemog.description.population import Population
from bayesdemog.description.priors import Draws
from bayesdemog.description.series import Autoregression
from bayesdemog.expression import Array
from bayesdemog.tables import TOTAL
from bayesdemog.theory.series import elasticity_labels

MATRICES = ("mean_matrix", "sensitivity", "elasticity")
DIMENSIONS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(["rate", "rate_elasticity"], ("rate_name",)),
    **dict.fromkeys(["environment_sd", "autocorrelation", "synchrony"], ("factor",)),
    **dict.fromkeys(
        ["stable_structure", "reproductive_value", "life_expectancy", "tau_empirical_by_class"], ("class",)
    ),
    **dict.fromkeys(["offspring_dispersion", "dying_mother_ratio"], ("breeder",)),
    **dict.fromkeys(MATRICES, ("to_class", "class")),
    **dict.fromkeys(["N", "ln_V", "relative_N"], ("year",)),
    **dict.fromkeys(["D_by_rate", "density_strength"], ("regulated_rate",)),
    "n": ("year", "class"),
    "surveyed": ("step", "survey"),
    **dict.fromkeys(["environment", "common_environment"], ("year", "factor")),
    "ln_N_variance": ("interval",),
    "coefficient": ("lag",),
    "density_elasticity": ("acting_on",),
}


# In `idata`, and in a summary only when asked for.
ON_REQUEST = (
    "n", "surveyed", "environment", "mean_matrix", "sensitivity", "elasticity", "life_expectancy", "ln_reference",
    "sigma2_e_absolute", "sigma2_d_absolute", "long_run_variance_absolute", "stable_equilibrium", "common_environment",
    "partial_correlation",
    "first_year_level", "first_year_share",  # in fits that version 0.2.0 saved
)  # fmt: skip


UNSCALED = "unscaled_"  # marks a variable that is in arbitrary units, and kept only to work with
_NEED_A_SCALE = (
    "N", "n", "surveyed", "ln_V", "sigma2_d", "sigma2_d_absolute", "K", "K_total", "density_reference", "ln_reference",
)  # fmt: skip


_PLACES = ("site", "sum")


def _stem(variable: str) -> str:
    stem, _, kind = variable.rpartition("@")
    return stem if stem and kind in (*_PLACES, TOTAL) else variable


def split_place(row: str, places: Collection[str]) -> tuple[str, str | None]:
    """A row's name without its "@SITE", and that site. Either may hold an @ of its own."""
    for at in (at for at, character in enumerate(row) if character == "@" and row[at + 1 :] in places):
        if "[" not in row[:at] or row[at - 1] == "]":
            return row[:at], row[at + 1 :]
    return row, None


def _by_place(arrays: Mapping[str | None, Array], places: Sequence[str] | None) -> Array:
    first = next(iter(arrays.values()))
    if places is None:
        return first
    return np.stack([arrays[place] if place in arrays else np.full(first.shape, np.nan) for place in places], axis=1)


def population_coords(population: Population) -> dict[str, list[Any]]:
    classes = list(population.classes)
    return {
        "class": classes,
        "to_class": classes,
        "rate_name": list(population.rates),
        "factor": [factor.name for factor in population.factors],
        "regulated_rate": list(population.density.rates if population.density else ()),
    }


def autoregression_coords(series: Autoregression) -> dict[str, list[Any]]:
    return {"lag": list(range(1, series.lags + 1)), "acting_on": elasticity_labels(series.lags)}


@dataclass(frozen=True)
class Variables:
    values: dict[str, tuple[tuple[str, ...], Array]]  # the dimensions after the first, which is the draw
    coords: dict[str, list[Any]]

    @classmethod
    def of(cls, draws: Draws, coords: Mapping[str, list[Any]]) -> "Variables":
        """Such draws as "rate[f]@A" go into "rate@site", and "N@north" into "N@sum", with that dimension first."""
        kinds = {place: kind for kind in _PLACES for place in coords.get(kind, ())} | {TOTAL: TOTAL}
        grouped: dict[tuple[str, str | None], dict[str | None, dict[str | None, Array]]] = {}
        for flat, array in draws.items():
            name, place = split_place(flat, kinds if "site" in coords else ())
            stem, bracket, label = name.partition("[")
            by_label = grouped.setdefault((stem, place and kinds[place]), {})
            by_label.setdefault(label[:-1] if bracket else None, {})[place] = array
        values, known = {}, dict(coords)
        for (stem, kind), by_label in grouped.items():
            name, first = f"{stem}@{kind}" if kind else stem, (kind,) if kind in _PLACES else ()
            parts = {
                label: _by_place(own, coords[kind] if kind in _PLACES else None) for label, own in by_label.items()
            }
            if None in parts:
                values[name] = ((*first, *(DIMENSIONS[stem] if parts[None].ndim > 1 + len(first) else ())), parts[None])
                continue
            (dimension,) = DIMENSIONS.get(stem, (f"{stem}_name",))
            if known.setdefault(dimension, list(parts)) != list(parts):
                dimension = f"common_{name}_name" if "site" in coords and not kind else f"{name}_name"
                known[dimension] = list(parts)
            values[name] = ((*first, dimension), np.stack(list(parts.values()), axis=-1))
        values = {name: entry for name, entry in values.items() if entry[1].size}
        used = {dimension for dimensions, _ in values.values() for dimension in dimensions}
        return cls(values, {name: labels for name, labels in known.items() if name in used})

    def without_scale(self) -> "Variables":
        """What needs numbers of animals is set aside, and sizes are given relative to the first year's."""
        values = {UNSCALED + name if _stem(name) in _NEED_A_SCALE else name: x for name, x in self.values.items()}
        for name, (dimensions, size) in self.values.items():
            if _stem(name) == "N":
                with np.errstate(all="ignore"):
                    values[f"relative_{name}"] = dimensions, size / size[..., :1]
        return Variables(values, self.coords)

    def _by_place(self, name: str) -> Iterator[tuple[str, tuple[str, ...], Array]]:
        """What ends each of its rows, its other dimensions, and its values there."""
        dimensions, array = self.values[name]
        if "@" in name and dimensions[:1] == (kind := name.rpartition("@")[2],):
            yield from ((f"@{place}", dimensions[1:], array[:, i]) for i, place in enumerate(self.coords[kind]))
        else:
            yield name.removeprefix(_stem(name)), dimensions, array

    def at(self, place: str) -> "Variables":
        """Those of one site or sum, as a fit of one population has them."""
        each = ((_stem(name), own) for name in self.values for own in self._by_place(name))
        return Variables({name: (dims, x) for name, (suffix, dims, x) in each if suffix == f"@{place}"}, self.coords)

    def flat(self, names: list[str]) -> Draws:
        """One series for each element of these variables."""
        flat = {}
        for name in names:
            for suffix, dimensions, array in self._by_place(name):
                for index in np.ndindex(array.shape[1:]):
                    labels = ", ".join(str(self.coords[d][i]) for d, i in zip(dimensions, index, strict=True))
                    flat[_stem(name) + (f"[{labels}]" if dimensions else "") + suffix] = array[:, *index]
        return flat

    def usual_rows(self) -> Draws:
        """Those of a summary, and those that the diagnostics judge."""
        names = [name for name in self.values if _stem(name) not in ON_REQUEST and not name.startswith(UNSCALED)]
        return self.flat(sorted(names, key=lambda x: (_stem(x) in ("N", "ln_V", "relative_N"), x.endswith("@site"))))

    def draws(self) -> Draws:
        """Whole arrays by name, and the elements of the short vectors by flat name."""
        whole, short = dict[str, Array](), []
        for name in self.values:
            places = list(self._by_place(name))
            whole |= {_stem(name).removeprefix(UNSCALED) + suffix: array for suffix, _, array in places}
            dimensions = places[0][1]
            short += [name] if len(dimensions) == 1 and "year" not in dimensions else []
        return whole | self.flat(short)

    def first(self) -> dict[str, Any]:
        """The first draw as plain values: vectors by label, matrices as lists of rows."""
        plain = {}
        for name, (dimensions, array) in self.values.items():
            row = array[0].tolist()
            plain[name] = (
                dict(zip(map(str, self.coords[dimensions[0]]), row, strict=True)) if len(dimensions) == 1 else row
            )
        return plain
