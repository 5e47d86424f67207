"""Values that stand apart from their series: codes for nothing, slips of the hand, and real shocks."""

import re

import numpy as np
import pandas as pd

from bayesdemog.expression import Array
from bayesdemog.findings import warning

_CODE = re.compile(r"-1|-?(9+|8{2,}|7{2,})(\.[789]+)?|-?3276[78]")
_FAR = 5  # robust sds
_OTHER_TREND = 0.05  # a year: how far the growth in a gap may be from that of the counted years


def robust_sd(values: Array) -> float:
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def yearly_noise(log_counts: pd.Series) -> float:
    """The usual change in a year, unmoved by a few shocks. The index is the year."""
    return robust_sd(np.diff(log_counts) / np.sqrt(np.diff(log_counts.index)))


def missing_value_code(values: Array) -> float | None:
    """A value such as -99.9 that lies well clear of all the real ones."""
    known = values[np.isfinite(values)]
    extremes = dict.fromkeys([known.min(), known.max()] if len(known) else [])
    for code in extremes:
        repeats, rest = np.sum(known == code), known[known != code]
        if len(np.unique(rest)) < 4 or code == 0:
            continue
        rest = rest[np.abs(rest - np.median(rest)) <= 10 * max(robust_sd(rest), rest.std() / 10)]  # a second code
        clearance = max(rest.min() - code, code - rest.max()) / (rest.std() or known[known != code].std())
        if not _CODE.fullmatch(f"{code:.10g}"):
            enough = _FAR if repeats > 1 else np.inf
        elif code < 0 <= rest.min() and (repeats > 1 or code < -9):
            enough = 0.75
        else:
            enough = 2 if repeats > 1 or abs(code) > 9.5 else _FAR
        if clearance > enough:
            return float(code)
    return None


def far_from_the_rest(values: pd.Series) -> pd.Series:
    known = values.dropna()
    if known.nunique() < 8 or not robust_sd(known.to_numpy()):
        return known.iloc[:0]
    return known[(known - known.median()).abs() > 2 * _FAR * robust_sd(known.to_numpy())]


def _last_digit(values: Array) -> float:
    """What the values are rounded to; 0 if that is finer than thousandths."""
    return next((unit for unit in (0.1, 0.01, 0.001) if np.allclose(values / unit, np.rint(values / unit), 0, 1e-6)), 0)


def shocks(counts: pd.DataFrame, name: str, are_animals: bool) -> list[str]:
    """Warnings about one class's counts: those far from both neighbours, and sudden lasting changes."""
    by_year = counts.groupby("year").agg(count=("count", "mean"), se=("se", "mean"), place=("place", "first"))
    if len(by_year) < 6:
        return []
    size = by_year["count"].to_numpy()
    # A few territories counted in halves, or an index with one digit, are as coarse as small counts.
    unit = 1 if are_animals or not np.any(counts["count"] * 4 % 1) else _last_digit(counts["count"].to_numpy())
    size = np.where(size > 0, size, unit / 2 or size.max() / 1000 or 1)
    logs = pd.Series(np.log(size), by_year.index)
    error = np.nan_to_num((by_year["se"].to_numpy() / size) ** 2) + unit / size
    gaps = np.diff(logs.index)
    steps = np.diff(logs) - gaps * np.median(np.diff(logs) / gaps)
    noise = np.hypot(yearly_noise(logs) * np.sqrt(gaps), _OTHER_TREND * (gaps - 1))
    usual = np.maximum(noise, np.sqrt(error[1:] + error[:-1]))
    far = (np.abs(steps) > _FAR * usual) & (np.abs(np.diff(logs)) > np.log(1.8))
    warnings: list[str] = []
    t = 0
    while t < len(steps) and len(warnings) < 3:
        before, here = by_year.iloc[t], by_year.iloc[t + 1]
        if far[t] and t + 1 < len(steps) and abs(steps[t] + steps[t + 1]) < abs(steps[t]) / 2:
            warnings.append(
                warning(
                    f"{here['place']}: {name} in {here.name} is {here['count']:,.6g}, far from its neighbours "
                    f"({before['count']:,.6g} and {by_year['count'].iloc[t + 2]:,.6g}). It is fitted as it stands and "
                    "will enlarge the noise; if it is mistyped or the survey failed, correct or empty the cell."
                )
            )
            t += 1
        elif far[t]:
            warnings.append(
                warning(
                    f"{here['place']}: {name} {'jumps' if steps[t] > 0 else 'crashes'} from "
                    f"{before['count']:,.6g} in {before.name} to {here['count']:,.6g} in {here.name}, far more than in "
                    "other years. The fit takes this for ordinary noise; check both counts, and that the method and "
                    "area stayed the same."
                )
            )
        t += 1
    return warnings
