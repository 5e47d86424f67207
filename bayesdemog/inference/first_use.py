"""Compiling a fit's kernels after installing, on several cores.

Numba compiles in one thread. So the work is cut into jobs, and each process that needs the kernels takes those that no
other has begun. They meet in the cache.
"""

import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.compiler.cache import cache_folder, kernels_are_cached
from bayesdemog.compiler.simd import WIDTH
from bayesdemog.compiler.variates import binomials
from bayesdemog.description.transition import Transition, state_symbols
from bayesdemog.engines.gaussian.smoother import Smoother
from bayesdemog.engines.nuts.approximation import Approximation
from bayesdemog.engines.particles.likelihood import Likelihood
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.evidence.families import Lognormal
from bayesdemog.evidence.terms import SIGNAL, Term
from bayesdemog.progress import say

_LONGEST_WAIT = 300  # seconds, for a job that another process has


def _space() -> StateSpace:
    """Any would do, since a model is only data to the kernels."""
    (state,), counts = state_symbols(1), np.ones(2)
    term = Term("census", "all", state, Lognormal(SIGNAL, ex.ONE), ex.ONE, {}, counts > 0, counts)
    return StateSpace([], Transition([state], {(0, 0): ex.ONE}), [ex.ZERO], [ex.ONE], [term], np.zeros((2, 1)))


def _chains() -> None:
    Approximation(_space()).recorded_at(np.zeros((1, 0)))


def _scores() -> None:
    Smoother(_space(), 1).at(np.zeros((1, 0)), np.zeros((1, 2, 1)))
    binomials(np.ones(1), 0.5, np.random.default_rng(0))


def _filter() -> None:
    draw = np.zeros((1, 0)), np.zeros((1, 2, 1)), np.ones(1, bool), np.zeros(1), np.array([WIDTH])
    Likelihood(_space(), 1).filtered(*draw, np.zeros((1, 1), np.uint64))


_JOBS = (_chains, _filter, _scores)  # the longest first


def _share(jobs: Sequence[Callable[[], None]], wait: float) -> None:
    from filelock import FileLock

    for job in jobs:
        # If it is taken, or nothing can be locked here, `load_kernels` sees to it.
        with suppress(OSError, NotImplementedError), FileLock(f"{cache_folder()}/{job.__name__}.lock", timeout=wait):
            job()


def _helper() -> subprocess.Popen[bytes]:
    places = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, sys.path)])
    silent = subprocess.DEVNULL
    command, environment = [sys.executable, "-P", "-m", __name__], os.environ | {"PYTHONPATH": places}
    return subprocess.Popen(command, stdin=silent, stdout=silent, stderr=silent, env=environment)


def _compile(cores: int) -> None:
    with ExitStack() as helpers:
        for _ in range(min(cores, len(_JOBS)) - 1):
            with suppress(OSError):
                helpers.callback(helpers.enter_context(_helper()).kill)
        _share(_JOBS, 0)
        _share(_JOBS, _LONGEST_WAIT)


@cache
def _load() -> None:
    for job in _JOBS:
        job()


def load_kernels(cores: int) -> None:
    if not kernels_are_cached() and not _load.cache_info().currsize:
        if cache_folder():
            say("Compiling the kernels, which happens once after installing and takes about half a minute.")
            _compile(cores)
        else:  # not in the temporary folder, where another user could leave code for this one to run
            say(
                "Compiling the kernels, which takes about a minute. They cannot be kept, since neither the package nor "
                "your cache folder can be written, so every run compiles them. Set NUMBA_CACHE_DIR to keep them."
            )
    _load()


if __name__ == "__main__":
    _share(_JOBS[1:], 0)
