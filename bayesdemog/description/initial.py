"""What is known of the first year, and how a forecast from a model file starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdemog import limits
from bayesdemog.errors import InputError, flag, is_number, number, section, whole
from bayesdemog.expression import Array


@dataclass(frozen=True)
class Initial:
    """Lognormal numbers in the first year; a `log_sd` of zero fixes them. None: taken from the counts."""

    median: Array | None
    log_sd: Array | None

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        assert self.median is not None and self.log_sd is not None
        spread = np.exp(self.log_sd * rng.standard_normal((size, self.median.shape[-1])))
        return np.rint(np.minimum(self.median * spread, limits.ANIMALS))


def _by_class(spec: Any, classes: Sequence[str], where: str, highest: float) -> Array:
    if isinstance(spec, Mapping):
        spec = [section(spec, where, classes).get(name, 0) for name in classes]
    listed = [spec] * len(classes) if is_number(spec) and (len(classes) == 1 or "log_sd" in where) else spec
    if not isinstance(listed, list) or len(listed) != len(classes):
        raise InputError(f"{where} needs {len(classes)} numbers, one for each class, as a list or a table by name.")
    return np.array([number(value, where, 0, highest) for value in listed])


def parse_initial(spec: Any, classes: Sequence[str]) -> Initial:
    given = section(spec, "initial", ("median", "log_sd", "counts"))
    if "counts" in given:
        counts = _by_class(given["counts"], classes, "initial.counts", limits.ANIMALS)
        if len(given) > 1 or np.any(counts % 1) or not counts.any():
            raise InputError("initial.counts are whole animals, not all zero, in place of median and log_sd.")
        return Initial(counts, np.zeros(len(classes)))
    log_sd = _by_class(given["log_sd"], classes, "initial.log_sd", 5) if "log_sd" in given else None
    if "median" not in given:
        return Initial(None, log_sd)
    median = _by_class(given["median"], classes, "initial.median", limits.ANIMALS)
    if not median.all():
        raise InputError("initial.median must be positive for every class; 0.5 stands for a class that may be empty.")
    return Initial(median, np.ones(len(classes)) if log_sd is None else log_sd)


@dataclass(frozen=True)
class Experiment:
    """How a forecast from a model file starts, for designs such as Heino and Sabadell's."""

    burn_in: int = 0  # years of demographic noise alone before year 0, repeated if the population dies
    noise_horizon: int = 0  # years over which each factor's expected sample sd equals its sd
    start_noise_at_zero: bool = False


def parse_experiment(spec: Any) -> Experiment:
    given = section(spec, "forecast", ("burn_in", "noise_horizon", "start_noise_at_zero"))
    return Experiment(
        whole(given.get("burn_in", 0), "forecast.burn_in", 0, limits.HORIZON),
        whole(given["noise_horizon"], "forecast.noise_horizon", 2, limits.HORIZON) if "noise_horizon" in given else 0,
        flag(given.get("start_noise_at_zero", False), "forecast.start_noise_at_zero"),
    )
