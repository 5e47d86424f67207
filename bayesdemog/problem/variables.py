"""A posterior as xarray variables, such as `rate` by `rate_name`, and the rows of a table, such as "rate[f]@A"."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesdemog.description.priors import Draws
from bayesdemog.expression import Array
from bayesdemog.tables import TOTAL

type Coords = Mapping[str, list[Any]]
type Layout = dict[str, tuple[tuple[str, ...], Array]]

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
    "partial_correlation", "first_year_level", "first_year_share",
)  # fmt: skip


UNSCALED = "unscaled_"  # marks a variable that is in arbitrary units, and kept only to work with
_NEED_A_SCALE = (
    "N", "n", "surveyed", "ln_V", "sigma2_d", "sigma2_d_absolute", "K", "K_total", "density_reference", "ln_reference",
)  # fmt: skip


SIZES = ("N", "ln_V", "relative_N")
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


def layout(draws: Draws, coords: Coords) -> tuple[Layout, Coords]:
    """Each variable's dimensions, with the names in `draws` that fill it, by site and label; "" where there is none.

    Such draws as "rate[f]@A" go into "rate@site", and "N@north" into "N@sum", with that dimension first.
    """
    kinds = {place: kind for kind in _PLACES for place in coords.get(kind, ())} | {TOTAL: TOTAL}
    grouped: dict[tuple[str, str | None], dict[str | None, dict[str | None, str]]] = {}
    for key in (key for key, array in draws.items() if array.size):
        name, place = split_place(key, kinds if "site" in coords else ())
        stem, bracket, label = name.partition("[")
        by_label = grouped.setdefault((stem, place and kinds[place]), {})
        by_label.setdefault(label[:-1] if bracket else None, {})[place] = key
    found, known = {}, dict(coords)
    for (stem, kind), by_label in grouped.items():
        name, first = f"{stem}@{kind}" if kind else stem, (kind,) if kind in _PLACES else ()
        keys = {
            label: np.array([own.get(x, "") for x in coords[first[0]]] if first else own[kind], dtype=object)
            for label, own in by_label.items()
        }
        if None in keys:
            is_array = draws[next(iter(by_label[None].values()))].ndim > 1
            found[name] = (*first, *(DIMENSIONS[stem] if is_array else ())), keys[None]
            continue
        (dimension,) = DIMENSIONS.get(stem, (f"{stem}_name",))
        if known.setdefault(dimension, list(keys)) != list(keys):
            dimension = f"common_{name}_name" if "site" in coords and not kind else f"{name}_name"
            known[dimension] = list(keys)
        found[name] = (*first, dimension), np.stack(list(keys.values()), axis=-1)
    return found, {name: x for name, x in known.items() if any(name in own for own, _ in found.values())}


def by_chain(arrays: Mapping[str, tuple[tuple[str, ...], Array]], coords: Coords, chains: int) -> xr.Dataset:
    """From arrays whose first axis has the draws of one chain after another, each with its further dimensions."""
    split = {k: (("chain", "draw", *own), x.reshape(chains, -1, *x.shape[1:])) for k, (own, x) in arrays.items()}
    dataset = xr.Dataset(split, coords)
    return dataset.assign_coords({name: np.arange(dataset.sizes.get(name, 0)) for name in ("chain", "draw")})


def labelled(draws: Draws, coords: Coords, chains: int = 1, has_scale: bool = True) -> xr.Dataset:
    """Without a scale, what needs numbers of animals is set aside, and sizes are relative to the first year's."""
    (variables, known), arrays, relative = layout(draws, coords), {}, {}
    draws = dict(draws)  # each is let go once it is stacked, since with many sites they are most of the memory
    for name, (dimensions, keys) in variables.items():
        values = like = draws[next(filter(None, keys.flat))]
        if keys.ndim:
            values = np.stack([draws.pop(key) if key else np.full(like.shape, np.nan) for key in keys.flat], axis=1)
        values = values.reshape(len(like), *keys.shape, *like.shape[1:])
        arrays[name if has_scale or _stem(name) not in _NEED_A_SCALE else UNSCALED + name] = dimensions, values
        if _stem(name) == "N" and not has_scale:
            with np.errstate(all="ignore"):
                relative[f"relative_{name}"] = dimensions, values / values[..., :1]
    return by_chain(arrays | relative, known, chains)


def at_place(variables: xr.Dataset, place: str) -> xr.Dataset:
    """Those of one site or sum, as a fit of one population has them."""
    kind = next(kind for kind in reversed(_PLACES) if place in variables.indexes.get(kind, ()) or kind == "site")
    own = {name: _stem(name) for name in map(str, variables) if name.endswith(f"@{kind}")}
    return variables[list(own)].sel({kind: place}, drop=True).rename_vars(own) if own else xr.Dataset()


def _by_place(variables: xr.Dataset, name: str) -> Iterator[tuple[str, tuple[Any, ...], Array]]:
    """What ends each of its rows, its other dimensions, and its values there."""
    variable = variables.variables[name]
    dimensions, array = variable.dims[2:], variable.values.reshape(-1, *variable.shape[2:])
    if "@" in name and dimensions[:1] == (kind := name.rpartition("@")[2],):
        yield from ((f"@{place}", dimensions[1:], array[:, i]) for i, place in enumerate(variables.indexes[kind]))
    else:
        yield name.removeprefix(_stem(name)), dimensions, array


def rows_of(variables: xr.Dataset, names: Iterable[str]) -> Draws:
    """One series for each element of these variables."""
    rows, coords = {}, {name: index.tolist() for name, index in variables.indexes.items()}
    for name in names:
        for suffix, dimensions, array in _by_place(variables, name):
            for index in np.ndindex(array.shape[1:]):
                labels = ", ".join(str(coords[d][i]) for d, i in zip(dimensions, index, strict=True))
                rows[_stem(name) + (f"[{labels}]" if dimensions else "") + suffix] = array[:, *index]
    return rows


def usual_rows(variables: xr.Dataset) -> Draws:
    """Those of a summary, and those that the diagnostics judge."""
    names = [x for x in map(str, variables) if _stem(x) not in ON_REQUEST and not x.startswith(UNSCALED)]
    return rows_of(variables, sorted(names, key=lambda x: (_stem(x) in SIZES, x.endswith("@site"))))


def as_draws(variables: xr.Dataset) -> Draws:
    """Whole arrays by name, and the elements of the short vectors by the names of their rows."""
    whole, short = dict[str, Array](), []
    for name in map(str, variables):
        places = list(_by_place(variables, name))
        whole |= {_stem(name).removeprefix(UNSCALED) + suffix: array for suffix, _, array in places}
        short += [name] if len(places[0][1]) == 1 and "year" not in places[0][1] else []
    return whole | rows_of(variables, short)


def plain_values(draws: Draws, coords: Coords) -> dict[str, Any]:
    """Of the first draw: vectors by label, and matrices as lists of rows."""
    plain = {}
    for name, variable in labelled(draws, coords).isel(chain=0, draw=0).items():
        values = variable.values.tolist()
        labels = map(str, variable[variable.dims[0]].values) if variable.ndim == 1 else ()
        plain[str(name)] = dict(zip(labels, values, strict=True)) if variable.ndim == 1 else values
    return plain
