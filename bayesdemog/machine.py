"""Processor cores and seeds."""

import os
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from bayesdemog.errors import whole

if TYPE_CHECKING:
    import numpy as np

# The matrices are tiny: threads in the linear algebra libraries would only spin. The last is Apple's.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1")


def cores_to_use(requested: int | None) -> int:
    if requested is not None:
        return whole(requested, "cores", 1, 1024)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def seed_to_use(requested: int | None) -> int:
    """The seed as given, or a new one that the result will record."""
    return secrets.randbelow(2**31) if requested is None else whole(requested, "seed", 0, 2**63 - 1)


def generator(seed: int, purpose: str) -> "np.random.Generator":
    """Spawned from the seed by its purpose, so that what else has been drawn does not matter."""
    import numpy as np

    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=tuple(purpose.encode())))


def block_size(draws: int, threads: int) -> int:
    """For a thread at a time: enough draws to repay a call, unless that would leave another thread idle."""
    return min(max(draws // (4 * threads), 1), 20) if threads > 1 else 200


def in_threads[T](cores: int, work: Callable[[int, int], T], count: int) -> list[T]:
    """work(thread, item) for each item. An error or an interrupt stops the other threads after their item."""
    items, stopped, results = iter(range(count)), threading.Event(), dict[int, T]()

    def run(thread: int) -> None:
        for item in items:
            if stopped.is_set():
                break
            results[item] = work(thread, item)

    if (threads := min(cores, count)) <= 1:
        run(0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            try:
                list(pool.map(run, range(threads)))
            finally:
                stopped.set()
    return [results[item] for item in range(count)]
