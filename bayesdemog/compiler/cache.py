"""Compiling kernels, and caching them under a key made from all their sources.

Numba checks only the file that holds a kernel, so one that calls another file's would outlive an upgrade.
"""

import hashlib
import os
import shutil
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

from bayesdemog.files import try_writing

_PACKAGE = Path(__file__).parents[1]
_SOURCES = (  # those with kernels, or with constants that kernels hold
    "compiler/*.py", "engines/gaussian/*.py", "engines/particles/*.py", "engines/nuts/chain.py",
    "engines/nuts/correction.py", "engines/nuts/independence.py", "engines/nuts/shift.py",
    "engines/nuts/target.py", "engines/nuts/transition.py", "pymc_form/guide.py", "pymc_form/look_ahead.py",
    "version.py",
)  # fmt: skip
ROOM_FOR_KERNELS = 130  # characters that Numba adds to the folder's path, of the 259 that Windows allows
_DECORATING = threading.RLock()


def _key() -> str:
    digest = hashlib.sha256(numba.__version__.encode())
    for source in sorted(path for pattern in _SOURCES for path in _PACKAGE.glob(pattern)):
        digest.update(source.read_bytes())
    return f"bayesdemog-kernels-{digest.hexdigest()[:16]}"


@cache
def cache_folder() -> Path | None:
    """The first place that can hold the kernels: Numba's setting, the package, or the user's cache."""
    own = _PACKAGE / "__pycache__"
    users = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    key = _key()
    for parent in filter(None, (numba.config.CACHE_DIR, own, users)):  # type: ignore[attr-defined]
        folder = Path(parent) / key
        try:
            try_writing(folder, ROOM_FOR_KERNELS)
        except OSError:
            continue
        if folder.parent == own:  # any other place may be shared with another installation
            for stale in set(own.glob("bayesdemog-kernels-*")) - {folder}:
                shutil.rmtree(stale, ignore_errors=True)
        return folder
    return None


def kernels_are_cached() -> bool:
    """Whether the two largest that a fit needs have been compiled."""
    folder = cache_folder()
    return bool(folder and all(any(folder.glob(f"*/{name}*")) for name in ("chain.run_chain", "likelihood._estimate")))


def cached(compiler: Callable[..., Any], *arguments: Any, **options: Any) -> Callable[[Any], Any]:
    """`compiler(*arguments, **options)` as a decorator that caches where it can."""

    def decorate(function: Any) -> Any:
        config: Any = numba.config
        with _DECORATING:
            folder, before = cache_folder(), config.CACHE_DIR
            config.CACHE_DIR = str(folder or before)  # read once, as a function is decorated
            try:
                return compiler(*arguments, cache=folder is not None, error_model="numpy", **options)(function)
            finally:
                config.CACHE_DIR = before

    return decorate
