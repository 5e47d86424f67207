"""Processor cores, memory and seeds."""

import ctypes
import os
import secrets
from contextlib import suppress

from bayesdemog.errors import whole

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _KEPT_BYTES = -1, -2, -3, 2**24


def cores_to_use(requested: int | None) -> int:
    if requested is not None:
        return whole(requested, "cores", 1, 1024)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def seed_to_use(requested: int | None) -> int:
    """The seed as given, or a new one that the result will record."""
    return secrets.randbelow(2**31) if requested is None else whole(requested, "seed", 0, 2**63 - 1)


def keep_freed_memory() -> None:
    """With many classes, glibc would hand each gradient's arrays back to the system, and fault them in again."""
    with suppress(OSError, AttributeError, TypeError):  # other C libraries lack the call
        for option in (_MMAP_THRESHOLD, _TRIM_THRESHOLD, _TOP_PAD):
            ctypes.CDLL(None).mallopt(option, _KEPT_BYTES)


def release_freed_memory() -> None:
    """What the samplers' threads freed is of no use to any other thread until then."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
