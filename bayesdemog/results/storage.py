"""A fit as one netCDF file: ArviZ groups, the tables, and JSON attributes. Nothing is pickled.

The root has `bayesdemog_format` and the JSON attributes `model`, `run`, `diagnostics`, `data` and `versions`;
each table that was read is a group `input_NAME` with a variable for each column. That of several sites
has the column `@site`. The file ends with the SHA-256 of its earlier bytes, unless another program wrote it.
"""

import hashlib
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
from bayesdemog.files import PathLike, kept_on_failure, replacing
from bayesdemog.tables.data import Data
from bayesdemog.version import __version__

FORMAT = 7
FORMAT_KEY = "bayesdemog_format"
FOR_PYMC = "for_pymc"  # the attribute of a variable that only repeats others, in the form that `to_pymc` has
_RECORDS = ("model", "run", "diagnostics", "data", "versions")
_MARK = b"\nbayesdemog sha256 "  # HDF5 ignores what follows its own end
_TABLE = "input_"


def library_versions() -> dict[str, str]:
    libraries = ("pymc", "nutpie", "arviz", "numba", "numpy", "scipy", "pandas", "xarray")
    return {"bayesdemog": __version__} | {name: version(name) for name in libraries}


def build_tree(groups: Mapping[str, xr.Dataset], data: Data, **records: Any) -> xr.DataTree:
    records["data"] = {
        "first_listed_year": data.first_listed_year,
        "whole_population": data.whole_population,
        "index_reason": data.index_reason,
        "sites": data.sites,
    }
    attrs = {FORMAT_KEY: FORMAT} | {name: json.dumps(records[name]) for name in _RECORDS}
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


def stored_variables(tree: xr.DataTree) -> xr.Dataset:
    posterior = tree["posterior"].to_dataset()
    return posterior.drop_vars([name for name, x in posterior.items() if FOR_PYMC in x.attrs])


def stored_data(tree: xr.DataTree) -> Data:
    tables = {
        name.removeprefix(_TABLE): pd.DataFrame(
            {column.attrs["name"]: column.values for column in group.data_vars.values()}
        )
        for name, group in tree.children.items()
        if name.startswith(_TABLE)
    }
    facts = record(tree, "data")
    known = facts["first_listed_year"], facts["whole_population"], (), (), facts["index_reason"]
    return Data(tables, *known, sites=tuple(facts["sites"]))


def _ending(content: bytes | memoryview) -> bytes:
    return _MARK + hashlib.sha256(content).hexdigest().encode()


def _is_damaged(content: bytes) -> bool:
    """Asked before HDF5 sees a byte, since damage can send that library into an endless loop."""
    size = len(content) - len(_ending(b""))
    return content.startswith(_MARK, size) and content[size:] != _ending(memoryview(content)[:size])


def _mostly_zeros(values: np.ndarray) -> bool:
    """As are the matrices of many classes. Other draws hardly compress, and trying is slow."""
    return values.dtype.kind == "f" and values.ndim > 2 and 2 * int(np.count_nonzero(values)) < values.size


def file_content(tree: xr.DataTree) -> bytes:
    """Made in memory, since HDF5 crashes the process when a disk fills under it."""
    import h5netcdf

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        # `to_netcdf` would load Dask's scheduler, if that is installed, which takes longer than the writing.
        for node in tree.subtree:
            group = file if node.is_root else file.create_group(node.path)
            dataset = node.to_dataset(inherit=False)
            packed = {name: {"zlib": True, "complevel": 1} for name, x in dataset.items() if _mostly_zeros(x.values)}
            dataset.dump_to_store(xr.backends.H5NetCDFStore(group), encoding=packed)
    buffer.seek(0, io.SEEK_END)
    buffer.write(_ending(buffer.getbuffer()))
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
        if _is_damaged(path.read_bytes()):
            raise InputError(f"{path} is damaged: it does not match its checksum. Copy it again, or refit.")
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            written = opened.attrs.get(FORMAT_KEY)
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
    return tree
