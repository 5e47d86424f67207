"""Processor cores and seeds."""

import os
import secrets

from bayesdemog.errors import whole


def cores_to_use(requested: int | None) -> int:
    if requested is not None:
        return whole(requested, "cores", 1, 1024)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def seed_to_use(requested: int | None) -> int:
    """The seed as given, or a new one that the result will record."""
    return secrets.randbelow(2**31) if requested is None else whole(requested, "seed", 0, 2**63 - 1)
