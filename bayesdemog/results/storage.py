"""A fit as one netCDF file: ArviZ groups, the tables, and JSON attributes. Nothing is pickled.

The root has `bayesdemog_format` and the JSON attributes `model`, `run`, `diagnostics`, `data`, `versions` and
`checksums`; each table that was read is a group `input_NAME` with a variable for each column. That of several sites
has the column `@site`.
"""

import copy
import io
import json
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.errors import InputError
from bayesdemog.evidence.registry import Study
from bayesdemog.files import PathLike, kept_on_failure, replacing
from bayesdemog.inference.variables import Variables
from bayesdemog.results import checksums
from bayesdemog.tables.census.values import small_fractions
from bayesdemog.tables.data import Data
from bayesdemog.version import __version__

FORMAT = 5
_FORMAT_KEY = "bayesdemog_format"
_RECORDS = ("model", "run", "diagnostics", "data", "versions")
_CHECKED = (_FORMAT_KEY, *_RECORDS)
_FIRST_WITH_CHECKSUMS = 4
_TABLE = "input_"


def library_versions() -> dict[str, str]:
    libraries = ("pymc", "nutpie", "arviz", "numba", "numpy", "scipy", "pandas", "xarray")
    return {"bayesdemog": __version__} | {name: version(name) for name in libraries}


def as_dataset(variables: Variables, chains: int) -> xr.Dataset:
    arrays = {
        name: (("chain", "draw", *dimensions), values.reshape(chains, -1, *values.shape[1:]))
        for name, (dimensions, values) in variables.values.items()
    }
    dataset = xr.Dataset(arrays, variables.coords)
    return dataset.assign_coords({name: np.arange(dataset.sizes[name]) for name in ("chain", "draw")})


def as_variables(dataset: xr.Dataset) -> Variables:
    values = {
        str(name): (tuple(map(str, array.dims[2:])), array.values.reshape(-1, *array.shape[2:]))
        for name, array in dataset.data_vars.items()
    }
    return Variables(values, {str(name): coord.values.tolist() for name, coord in dataset.coords.items()})


def build_tree(groups: Mapping[str, xr.Dataset], data: Data, **records: Any) -> xr.DataTree:
    records["data"] = {
        "first_listed_year": data.first_listed_year,
        "whole_population": data.whole_population,
        "notes": data.notes,
        "index_reason": data.index_reason,
        "sites": data.sites,
    }
    attrs = {_FORMAT_KEY: FORMAT} | {name: json.dumps(records[name]) for name in _RECORDS}
    tables = {
        _TABLE + name: xr.Dataset(
            {f"column_{i}": ("row", _storable(table[c]), {"name": c}) for i, c in enumerate(table)}
        )
        for name, table in data.tables.items()
    }
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups, **tables})


def _storable(column: pd.Series) -> np.ndarray:
    return column.to_numpy() if pd.api.types.is_numeric_dtype(column) else column.to_numpy(dtype=str)


def record(tree: xr.DataTree, name: str) -> Any:
    return json.loads(tree.attrs[name])


def stored_data(tree: xr.DataTree) -> Data:
    tables = {
        name.removeprefix(_TABLE): pd.DataFrame(
            {column.attrs["name"]: column.values for column in group.data_vars.values()}
        )
        for name, group in tree.children.items()
        if name.startswith(_TABLE)
    }
    facts = record(tree, "data")
    known = facts["first_listed_year"], facts["whole_population"], tuple(facts["notes"]), (), facts["index_reason"]
    return Data(tables, *known, sites=tuple(facts.get("sites", ())))


def _with_former_defaults(model: dict[str, Any], tree: xr.DataTree) -> dict[str, Any]:
    """The priors that were defaults in format 1, written out."""
    model, data = copy.deepcopy(model), stored_data(tree)
    if model["model"] == "autoregressive" and model.get("dynamics", {}).get("mu_D", {}) == {}:
        model.setdefault("dynamics", {})["mu_D"] = {"dist": "Cauchy", "alpha": 0, "beta": 2 / data.span}
    density = model.get("density", {})
    if density and density.get("form") != "beverton-holt" and "capacity" not in density:
        former, strength = {"dist": "Cauchy", "alpha": 0, "beta": 6 / data.span}, density.get("strength", {})
        rates = [density["rates"]] if isinstance(density["rates"], str) else density["rates"]
        if strength == {}:
            density["strength"] = former
        elif isinstance(strength, dict) and set(strength) <= set(rates):
            density["strength"] = {rate: former if strength.get(rate, {}) == {} else strength[rate] for rate in rates}
    if model["model"] == "structured" and not model.get("initial") and not data.whole_population:
        classes = list(model["life_cycle"]["classes"])
        groups = Study.of(model, classes).census.groups
        counted = {groups[label] for label in data.tables["census"]["class"]}
        if 0.5 in (sds := [1.0 if (j,) in counted else 0.5 for j in range(len(classes))]):
            model["initial"] = {"log_sd": sds}
    return model


def migrated(tree: xr.DataTree) -> xr.DataTree:
    """Format 3 adds kinds of data and of process to format 2, and changes nothing that it held.

    Format 4 has the diagnostics of importance weights, checksums, and no draws of the first year's common factor and
    shares. Format 5 adds formulas, seasons, marks that tell the class and sites, and changes nothing that 4 held.
    """
    if tree.attrs[_FORMAT_KEY] == FORMAT:
        return tree
    tree = _from_format_1(tree) if tree.attrs[_FORMAT_KEY] == 1 else tree.copy()
    tree.attrs[_FORMAT_KEY] = FORMAT
    return tree


def _from_format_1(tree: xr.DataTree) -> xr.DataTree:
    """It left it to each release to infer what the records cover, and took every census for animals."""
    tree, model = tree.copy(), record(tree, "model")
    facts = record(tree, "data") | {"index_reason": None}
    if _TABLE + "individuals" in tree.children and model["model"] == "structured":
        facts["whole_population"] = "individuals" in tree["observed_data"]
    tree.attrs["data"] = json.dumps(facts)
    tree.attrs["model"] = json.dumps(_with_former_defaults(model, tree))
    needs_animals = "life_cycle" in model or model.get("dynamics", {}).get("sigma2_d", 0) != 0
    if not needs_animals and small_fractions(stored_data(tree).tables["census"]):
        tree.attrs["data"] = json.dumps(facts | {"index_reason": "the values are small fractions"})
    return tree


def with_checksums(tree: xr.DataTree) -> xr.DataTree:
    return checksums.with_checksums(tree, _CHECKED)


def _mostly_zeros(values: np.ndarray) -> bool:
    """As are the matrices of many classes. Other draws hardly compress, and trying is slow."""
    return values.dtype.kind == "f" and values.ndim > 2 and 2 * int(np.count_nonzero(values)) < values.size


def file_content(tree: xr.DataTree) -> bytes:
    """Made in memory, since HDF5 crashes the process when a disk fills under it."""
    import h5netcdf

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        # `to_netcdf` would load Dask's scheduler, if that is installed, which takes longer than the writing.
        for node in with_checksums(tree).subtree:
            group = file if node.is_root else file.create_group(node.path)
            dataset = node.to_dataset(inherit=False)
            packed = {name: {"zlib": True, "complevel": 1} for name, x in dataset.items() if _mostly_zeros(x.values)}
            dataset.dump_to_store(xr.backends.H5NetCDFStore(group), encoding=packed)
    buffer.seek(0, io.SEEK_END)
    buffer.write(checksums.ending(buffer.getbuffer()))
    return buffer.getvalue()


def write_tree(tree: xr.DataTree, path: PathLike) -> None:
    content = file_content(tree)
    with kept_on_failure({"fit.nc": content}), replacing(path) as scratch:
        scratch.write_bytes(content)


def read_tree(path: PathLike) -> xr.DataTree:
    path = Path(path) / "fit.nc" if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise InputError(f"{path}: no such file. Name a saved fit, or the folder that `bayesdemog fit` wrote.")
    try:
        if checksums.contradicts_its_ending(path):
            raise InputError(f"{path} is damaged: it does not match its checksum. Copy it again, or refit.")
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            written = opened.attrs.get(_FORMAT_KEY)
            tree = opened.load() if written in range(1, FORMAT + 1) else None
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is truncated, damaged or not a fit file. Copy it again, or refit.") from error
    if written is None:
        raise InputError(f"{path} is a netCDF file, but not a fit saved by bayesdemog.")
    if tree is None:
        raise InputError(
            f"{path} is in format {written}, newer than the format {FORMAT} that this release reads. Upgrade "
            "bayesdemog."
        )
    if missing := [name for name in _RECORDS if name not in tree.attrs] + [
        g for g in ("posterior",) if g not in tree.children
    ]:
        raise InputError(f"{path} is damaged: it lacks its {missing[0]}. Copy it again, or refit.")
    has_checksums = written >= _FIRST_WITH_CHECKSUMS or checksums.KEY in tree.attrs
    if has_checksums and (altered := checksums.first_altered(tree, _CHECKED)):
        raise InputError(
            f'{path} is damaged, or was changed by another program: "{altered}" is not as it was saved. Copy it again, '
            "or refit."
        )
    return tree
