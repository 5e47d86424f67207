"""Whether a fit can be trusted, in numbers and in plain words."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from itertools import batched
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.description.priors import Draws, joined
from bayesdemog.engines.state_space import Chains
from bayesdemog.findings import finding
from bayesdemog.inference.convergence import convergence
from bayesdemog.inference.weights import HIGH_K
from bayesdemog.machine import in_threads

MOST_R_HAT, LEAST_ESS = 1.01, 400
_ROWS_A_BLOCK = 200  # each is copied several times


@dataclass(frozen=True)
class Diagnostics:
    """Whether the computation behind a fit can be trusted, from `Fit.diagnostics`.

    Attributes:
        ok: Whether there are no `problems`. It needs R-hat ≤ 1.01, bulk and tail ESS ≥ 400, no divergence or saturated
            tree, sound weights, and no second mode found.
        engine: The engine that made the fit.
        max_r_hat: The largest R-hat among the summary's quantities that every draw defines, or None if there is none.
        min_ess: The smallest bulk or tail effective sample size among those.
        divergences: How many of the sampler's steps diverged.
        saturated_trees: How many draws hit the longest allowed path.
        method: The sampler, in words.
        approximation: The figures of the importance weights, such as `weights_ess`, `pareto_k` and `passed`.
        problems: Each failure in words, with its remedy.
        attempts: What the run did on its way, such as going on for more draws.
        undefined: For each quantity that some draws leave undefined, their share.
        notes: Remarks on the data and the model, with the `warnings` among them.
        reading: How each table was read, in words.

    Examples:
        >>> fit.diagnostics.ok, fit.diagnostics.problems
        (True, [])

    References:
        Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Bayesian Analysis 16:667-718.

        Vehtari, Simpson, Gelman, Yao and Gabry (2024). Journal of Machine Learning Research 25(72):1-58.
    """

    ok: bool
    engine: str
    max_r_hat: float | None
    min_ess: float | None
    divergences: int
    saturated_trees: int = 0
    method: str = ""
    approximation: dict[str, Any] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    attempts: list[str] = field(default_factory=list)
    undefined: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    reading: list[str] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        """The notes that doubt the data or the model. They leave `ok` alone, which is about the computation."""
        return [note for note in self.notes if finding(note).is_warning]

    def to_dict(self) -> dict[str, Any]:
        """The diagnostics as plain values.

        Returns:
            A copy of the attributes, by name.

        Examples:
            >>> fit.diagnostics.to_dict()["divergences"]
            0
        """
        return asdict(self) | {"notes": list(map(str, self.notes))}

    def to_json(self) -> str:
        """The diagnostics as JSON.

        Returns:
            The text of `diagnostics.json`, which holds `to_dict()` and the `warnings`.

        Examples:
            >>> text = fit.diagnostics.to_json()
        """
        return json.dumps(self.to_dict() | {"warnings": self.warnings}, indent=2, ensure_ascii=False) + "\n"

    @property
    def is_short(self) -> bool:
        """Whether R-hat, the effective sample size or the weights fall short, which more draws could mend."""
        mixes_badly = (self.max_r_hat or 1) > MOST_R_HAT or (self.min_ess or LEAST_ESS) < LEAST_ESS
        return mixes_badly or not self.approximation_passed

    @property
    def approximation_passed(self) -> bool:
        """Whether the importance weights are sound. True for a fit that has none."""
        return bool(self.approximation.get("passed", True))

    def __repr__(self) -> str:
        verdict = "Diagnostics passed" if self.ok else "DIAGNOSTICS FAILED: do not report these intervals"
        figures = [f"{self.divergences} divergences"]
        if self.max_r_hat is not None and self.min_ess is not None:
            figures = [f"largest R-hat {self.max_r_hat:.3f}", f"smallest ESS {self.min_ess:.0f}", *figures]
        if "weights_ess" in (found := self.approximation):
            figures.append(
                f"weights' ESS {found['weights_ess']:.0f} of {found['proposals']}, Pareto k {found['pareto_k']:.2f}"
            )
        elif found:
            figures.append(f"check of the approximation {'passed' if self.approximation_passed else 'failed'}")
        caveat = f", but see the warning{'s' if len(self.warnings) > 1 else ''}" if self.ok and self.warnings else ""
        lines = [f"{verdict} ({', '.join(figures)}){caveat}."]
        return "\n".join([*lines, *(f"- {problem}" for problem in self.problems), *self.warnings])


def mixing(rows: Draws, chains: int, weights: Mapping[str, Any], cores: int = 1) -> pd.DataFrame:
    """Resampling leaves repeats side by side, which lowers the ESS. Nor can that pass the ESS of the `weights`."""
    blocks = list(batched(rows.values(), _ROWS_A_BLOCK))

    def of_block(_: int, k: int) -> Draws:
        return convergence(np.stack(blocks[k], axis=1).reshape(chains, -1, len(blocks[k])))

    found = joined(in_threads(cores, of_block, len(blocks)))
    table = pd.DataFrame(found, pd.Index(list(rows), name="parameter"))
    sizes = ["ess_bulk", "ess_tail"]
    table[sizes] = table[sizes].clip(upper=weights.get("weights_ess", np.inf))
    return table


def diagnose(sampled: Chains, mixing: pd.DataFrame, engine: str) -> Diagnostics:
    r_hat, ess = mixing["r_hat"].dropna().clip(upper=1e6), mixing[["ess_bulk", "ess_tail"]].min(axis=1).dropna()
    stats = sampled.stats_before_resampling or sampled.stats
    divergences = int(stats["diverging"].sum())
    saturated = int(np.sum(stats.get("reached_max_treedepth", 0)))
    problems = []
    if ess.empty and len(sampled.states) < LEAST_ESS:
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
    if failed := not sampled.weights.get("passed", True):
        problems.append(
            f"A few draws carry too much of the weight (Pareto k {sampled.weights['pareto_k']:.2f}, above {HIGH_K}), "
            "so the approximation that proposes them misses part of the posterior. Ask for more draws, or give the "
            "noise and the rates firmer priors."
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
        dict(sampled.weights),
        problems,
    )
