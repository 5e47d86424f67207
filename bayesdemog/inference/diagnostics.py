"""Whether a fit can be trusted, in numbers and in plain words."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.description.priors import Draws
from bayesdemog.engines.convergence import convergence
from bayesdemog.engines.marginal import LIMITS, SKEWNESS
from bayesdemog.engines.state_space import Chains
from bayesdemog.tables.oddities import WARNING

MOST_R_HAT, LEAST_ESS = 1.01, 400

_APPROXIMATION = {
    "weight_loss": "it differs too much between parameter draws",
    "unsettled": "for some draws it found no trajectory to linearise around",
    "curvature": "the hidden numbers are too uncertain for a straight line to follow the dynamics",
    SKEWNESS: "too few animals are born or die in a year for their noise to be smooth",
}


@dataclass(frozen=True)
class Diagnostics:
    """`ok` needs R-hat ≤ 1.01, bulk and tail ESS ≥ 400, no divergence or saturated tree, and a sound approximation."""

    ok: bool
    engine: str
    max_r_hat: float | None
    min_ess: float | None
    divergences: int
    saturated_trees: int = 0
    method: str = ""
    reason: str = ""
    approximation: dict[str, Any] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    attempts: list[str] = field(default_factory=list)
    undefined: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    reading: list[str] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        """The notes that doubt the data or the model. They leave `ok` alone, which is about the computation."""
        return [note for note in self.notes if note.startswith(WARNING)]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, ensure_ascii=False) + "\n"

    @property
    def is_short(self) -> bool:
        return (self.max_r_hat or 1) > MOST_R_HAT or (self.min_ess or LEAST_ESS) < LEAST_ESS

    @property
    def shortfall(self) -> float:
        """How far the run is from passing, to choose among runs that did not."""
        excess = [self.approximation.get(name, 0) / limit for name, limit in LIMITS.items()]
        excess += [((self.max_r_hat or 1) - 1) / (MOST_R_HAT - 1), LEAST_ESS / max(self.min_ess or LEAST_ESS, 1)]
        return 0.0 if self.ok else max(1.0, *excess) + self.divergences / 20

    @property
    def approximation_passed(self) -> bool:
        return bool(self.approximation.get("passed", True))

    def __repr__(self) -> str:
        verdict = "Diagnostics passed" if self.ok else "DIAGNOSTICS FAILED: do not report these intervals"
        figures = [f"{self.divergences} divergences"]
        if self.max_r_hat is not None and self.min_ess is not None:
            figures = [f"largest R-hat {self.max_r_hat:.3f}", f"smallest ESS {self.min_ess:.0f}", *figures]
        if self.approximation:
            figures.append(f"linearisation check {'passed' if self.approximation_passed else 'failed'}")
        caveat = f", but see the warning{'s' * (len(self.warnings) > 1)}" if self.ok and self.warnings else ""
        lines = [f"{verdict} ({', '.join(figures)}){caveat}.", f"Engine: {self.engine}, because {self.reason}."]
        return "\n".join([*lines, *(f"- {problem}" for problem in self.problems), *self.warnings])


def mixing(rows: Draws, chains: int) -> pd.DataFrame:
    values = np.stack(list(rows.values()), axis=1)
    return pd.DataFrame(convergence(values.reshape(chains, -1, len(rows))), pd.Index(list(rows), name="parameter"))


def diagnose(sampled: Chains, mixing: pd.DataFrame, engine: str, reason: str) -> Diagnostics:
    r_hat, ess = mixing["r_hat"].dropna().clip(upper=1e6), mixing[["ess_bulk", "ess_tail"]].min(axis=1).dropna()
    stats = sampled.stats_before_resampling or sampled.stats
    divergences = int(stats["diverging"].sum())
    saturated = int(np.sum(stats.get("reached_max_treedepth", 0)))
    problems = []
    if ess.empty and (len(sampled.states) < LEAST_ESS or "energy" in sampled.stats):
        problems.append("There are too few distinct draws to judge the chains by. Ask for more draws.")
    if r_hat.max() > MOST_R_HAT:
        problems.append(
            f"The chains disagree about {r_hat.idxmax()} (R-hat {r_hat.max():.3f}, above {MOST_R_HAT}). Ask for "
            "more draws. "
            "If it persists, the data cannot tell some parameters apart: give them firmer priors, or fix one."
        )
    if ess.min() < LEAST_ESS:
        problems.append(
            f"The draws of {ess.idxmin()} are worth only {ess.min():.0f} independent ones, and an interval needs "
            f"{LEAST_ESS}. Ask for more draws."
        )
    if divergences:
        problems.append(
            f"{divergences} steps diverged, so part of the posterior may be missed. This is usual when the data "
            "allow a "
            "noise term to be zero: fix that term, or give it a prior such as { lower, upper } that excludes zero."
        )
    if saturated:
        problems.append(
            f"{saturated} draws hit the longest allowed path. Tune for longer, or give weakly known parameters "
            "firmer priors."
        )
    if failed := [name for name, limit in LIMITS.items() if sampled.check.get(name, 0) > limit]:
        causes = "; ".join(
            f"{_APPROXIMATION[name]} ({name} {sampled.check[name]:.2g}, limit {LIMITS[name]})" for name in failed
        )
        problems.append(
            f'The linearisation failed its check: {causes}. Use engine "latent", or firmer priors on the noise '
            "and in [initial]."
        )
    # Chains that have not mixed miss much besides, so a missed mode says something only of those that have.
    if not (r_hat.max() > MOST_R_HAT or failed):
        problems += sampled.problems
    return Diagnostics(
        not problems,
        engine,
        None if r_hat.empty else float(r_hat.max()),
        None if ess.empty else float(ess.min()),
        divergences,
        saturated,
        sampled.method,
        reason,
        dict(sampled.check),
        problems,
    )
