"""How long to sample, and on how many cores."""

from dataclasses import dataclass, replace

from bayesdemog import limits
from bayesdemog.errors import whole
from bayesdemog.machine import cores_to_use

ENGINES = ("auto", "marginal", "latent", "pymc")


@dataclass(frozen=True)
class Settings:
    draws: int = 1000
    tune: int = 300
    chains: int = 4
    target_accept: float = 0.85
    cores: int = 1
    progress: bool = False
    may_lengthen: bool = True
    search_modes: bool = False  # climb from far out in the priors too
    most_thinning: int = 400  # of whole animals


def checked_settings(draws: int | None, tune: int | None, chains: int, cores: int | None, progress: bool) -> Settings:
    return Settings(
        draws=Settings.draws if draws is None else whole(draws, "draws", 1, limits.DRAWS),
        tune=Settings.tune if tune is None else whole(tune, "tune", 1, limits.DRAWS),
        chains=whole(chains, "chains", 1, limits.CHAINS),
        cores=cores_to_use(cores),
        progress=progress,
        may_lengthen=draws is None,
        search_modes=True,
    )


def pilot_settings(settings: Settings, parameters: int) -> Settings:
    """Of the short run that prepares an engine."""
    return replace(settings, draws=max(80, 8 * parameters), tune=100, chains=2, progress=False)
