"""Running trials on all cores."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from bayesdemog.batch.workers import in_processes
from bayesdemog.machine import cores_to_use


def rows_of(work: Callable[[Any], dict], tasks: Sequence[Any]) -> pd.DataFrame:
    results = dict(in_processes(work, tasks, cores_to_use(None)))
    for result in results.values():
        if isinstance(result, BaseException):
            raise result
    return pd.DataFrame([results[task] for task in tasks])
