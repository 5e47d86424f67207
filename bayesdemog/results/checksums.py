"""SHA-256 checksums of a saved fit: one of the file, and one of each thing in it.

The file's is tested before HDF5 sees a byte, since damage can send that library into an endless loop. A program that
adds to the file or writes it anew drops that one; the others still vouch for the contents.
"""

import hashlib
import json
import os
from pathlib import Path

import numpy as np
import xarray as xr

KEY = "checksums"
_MARK = b"\nbayesdemog sha256 "  # HDF5 ignores what follows its own end
_ENDING = len(_MARK) + 64


def ending(content: bytes | memoryview) -> bytes:
    return _MARK + hashlib.sha256(content).hexdigest().encode()


def contradicts_its_ending(path: Path) -> bool:
    with path.open("rb") as file:
        size = file.seek(max(file.seek(0, os.SEEK_END) - _ENDING, 0))
        if not (found := file.read()).startswith(_MARK):
            return False
        file.seek(0)
        return found != ending(file.read(size))


def _of_variable(variable: xr.Variable) -> str | None:
    """Of what netCDF keeps, whichever library reads it. None for other kinds of value, which only a user adds."""
    values = variable.values
    if values.dtype.kind in "biuf":
        numbers = np.array(values, "<f8", order="C").reshape(-1)
        numbers[np.isnan(numbers)] = np.nan  # which has many bit patterns
        content: bytes | memoryview = numbers.data
    elif all(isinstance(value, str) for value in values.flat):
        content = json.dumps(values.tolist()).encode()
    else:
        return None
    layout = json.dumps([list(map(str, variable.dims)), variable.shape, str(variable.attrs.get("name", ""))])
    digest = hashlib.sha256(layout.encode())
    digest.update(content)
    return digest.hexdigest()


def _of_contents(tree: xr.DataTree, records: tuple[str, ...]) -> dict[str, str]:
    found = {name: hashlib.sha256(str(tree.attrs.get(name)).encode()).hexdigest() for name in records}
    for path, group in tree.subtree_with_keys:
        variables = group.to_dataset(inherit=False).variables
        found |= {f"{path}/{name}": digest for name, x in variables.items() if (digest := _of_variable(x))}
    return found


def with_checksums(tree: xr.DataTree, records: tuple[str, ...]) -> xr.DataTree:
    """Of every variable, and of the root's attributes that `records` names."""
    tree = tree.copy()
    tree.attrs[KEY] = json.dumps(_of_contents(tree, records))
    return tree


def first_altered(tree: xr.DataTree, records: tuple[str, ...]) -> str | None:
    """The name of something that is missing or is not as it was saved. Additions are allowed."""
    try:
        saved = dict(json.loads(tree.attrs[KEY]))
    except (KeyError, TypeError, ValueError):
        return KEY
    found = _of_contents(tree, records)
    return next((name for name, digest in saved.items() if found.get(name) != digest), None)
