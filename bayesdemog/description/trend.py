"""A steady change in rates over the years."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bayesdemog import expression as ex
from bayesdemog import limits
from bayesdemog.description.priors import REAL, Parameter, is_by_name, parse_parameter
from bayesdemog.errors import names, number, section

DEFAULT_EFFECT = {"mean": 0, "sd": 0.05}
ELAPSED = ex.symbol("years since the trend's origin")


@dataclass(frozen=True)
class Trend:
    """Adds effect × (year - origin) to each rate's link."""

    effects: Mapping[str, Parameter]
    origin: float | None  # None: to be settled by the data


def parse_trend(spec: Any, rates: Sequence[str]) -> Trend:
    given = section(spec, "trend", ("rates", "effect", "origin"))
    changing, effect = names(given.get("rates"), rates, "trend.rates"), given.get("effect")
    specs = effect if is_by_name(effect, changing) else dict.fromkeys(changing, effect)
    return Trend(
        {r: parse_parameter(f"trend[{r}]", specs.get(r), REAL, "trend.effect", DEFAULT_EFFECT) for r in changing},
        number(given["origin"], "trend.origin", 0, limits.LAST_YEAR) if "origin" in given else None,
    )
