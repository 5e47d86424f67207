"""The ways in which a kernel is compiled."""

from typing import Any

import numba
from numba.core.compiler import Compiler

from bayesdemog.compiler.cache import cached

_LAST_TESTED = (0, 68)


class _Lightly(Compiler):
    """The kernels spell out their vectors, so they gain nothing from the optimisations that take most time."""

    def compile_extra(self, func: Any) -> Any:
        config: Any = numba.config
        before = config.OPT, config.LOOP_VECTORIZE
        config.OPT, config.LOOP_VECTORIZE = type(config.OPT)(min(config.OPT, 1)), 0
        try:
            return super().compile_extra(func)
        finally:
            config.OPT, config.LOOP_VECTORIZE = before


_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "nsz"}, "nogil": True, "pipeline_class": _Lightly}
# Numba does not document these options, so a release that was never tested gets none, and is only slower.
_IS_TESTED = tuple(map(int, numba.__version__.split(".")[:2])) <= _LAST_TESTED
_CALLED_FROM_PYTHON = _OPTIONS | ({"no_cfunc_wrapper": True} if _IS_TESTED else {})
_CALLED_FROM_KERNELS = _CALLED_FROM_PYTHON | ({"no_cpython_wrapper": True} if _IS_TESTED else {})
_UNCOUNTED: dict[str, Any] = {"_nrt": False} if _IS_TESTED else {}

kernel = cached(numba.njit, **_CALLED_FROM_PYTHON)
# Only kernels may call the next three.
inner = cached(numba.njit, **_CALLED_FROM_KERNELS)
# For one that allocates nothing: counting references to its arguments would cost more than a short call does.
leaf = cached(numba.njit, **_UNCOUNTED, **_CALLED_FROM_KERNELS)
within = cached(numba.njit, forceinline=True, **_UNCOUNTED, **_CALLED_FROM_KERNELS)  # a leaf of a few lines
# A leaf that Python calls too.
open_leaf = cached(numba.njit, **_UNCOUNTED, **_CALLED_FROM_PYTHON)
# Each kernel compiles all that it calls once more, so one that is thin or has a single caller is pasted into it.
inlined = cached(numba.njit, inline="always", **_CALLED_FROM_PYTHON)
