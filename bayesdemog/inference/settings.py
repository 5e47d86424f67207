"""How long to sample, and on how many cores."""

from dataclasses import dataclass

from bayesdemog import limits
from bayesdemog.errors import number, whole
from bayesdemog.machine import cores_to_use

ENGINES = ("auto", "pymc")


@dataclass(frozen=True)
class Settings:
    draws: int = 1000
    tune: int = 300
    chains: int = 4
    time_limit: float = limits.FIT_SECONDS
    cores: int = 1
    may_lengthen: bool = True
    may_tune_less: bool = True
    may_give_up: bool = False  # at once, if the time limit cannot suffice


def checked_time_limit(seconds: float | None, default: float = limits.FIT_SECONDS) -> float:
    return default if seconds is None else number(seconds, "time_limit", 0.001, 1e9)


def checked_settings(
    draws: int | None, tune: int | None, chains: int, cores: int | None, time_limit: float | None
) -> Settings:
    return Settings(
        draws=Settings.draws if draws is None else whole(draws, "draws", 1, limits.DRAWS),
        tune=Settings.tune if tune is None else whole(tune, "tune", 1, limits.DRAWS),
        chains=whole(chains, "chains", 1, limits.CHAINS),
        time_limit=checked_time_limit(time_limit),
        cores=cores_to_use(cores),
        may_lengthen=draws is None,
        may_tune_less=tune is None,
        may_give_up=time_limit is None,
    )
