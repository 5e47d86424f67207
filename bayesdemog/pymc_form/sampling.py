"""Sampling a PyMC model, perhaps extended, into a posterior like any other."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from bayesdemog.description.priors import medians
from bayesdemog.engines.state_space import Chains
from bayesdemog.errors import InputError, quoted
from bayesdemog.inference.pipeline import until_sound
from bayesdemog.inference.posterior import Extension, Posterior
from bayesdemog.inference.settings import Settings
from bayesdemog.problem.problem import Problem
from bayesdemog.problem.specification import Specification
from bayesdemog.progress import Clock, phase
from bayesdemog.pymc_form.model import Trajectory, variable_kinds
from bayesdemog.pymc_form.names import STATE_NOISE, STATES
from bayesdemog.tables.data import Data

METHOD = "NUTS on the PyMC form of the model: the parameters and the yearly states"
_STATS = {
    "diverging": "diverging",
    "reached_max_treedepth": "maxdepth_reached",
    "n_steps": "n_steps",
    "energy": "energy",
}
_ACCEPTANCES = (0.85, 0.95, 0.99)


def _trajectory_in(model: Any) -> Any:
    variables = ancestors(model.named_vars.values()) if isinstance(model, pm.Model) else []
    found = [x for x in variables if x.owner and isinstance(x.owner.op, Trajectory)]
    if len(found) != 1:
        raise InputError("pymc_model must be what this model's `to_pymc` gave, with any additions of your own.")
    return found[0]


def problem_in(model: Any, specification: Specification, data: Data | None) -> Problem:
    trajectory = _trajectory_in(model).owner.op
    if trajectory.model != specification:
        raise InputError("pymc_model was made from another model. Fit it with the one whose `to_pymc` gave it.")
    held = trajectory.problem.data.tables
    if data and not all(
        name in held
        and table.drop(columns="place", errors="ignore").equals(held[name].drop(columns="place", errors="ignore"))
        for name, table in data.tables.items()
    ):
        raise InputError("pymc_model holds other data than the tables given here. Pass the tables to `to_pymc` alone.")
    problem: Problem = trajectory.problem
    return problem


def _extension(model: pm.Model, states: Any) -> Extension | None:
    before, now = states.owner.op.built, variable_kinds(model)
    added = [name for name in now if name not in before and now[name] in ("free", "observed", "potential")]
    changed = [name for name in before if now.get(name) != before[name]]
    if not added and not changed:
        return None
    changes = [
        f"{words} {quoted(names)}" for words, names in (("added", added), ("fixed or removed", changed)) if names
    ]
    touched = set(ancestors([model[name] for name in added]))
    return Extension(
        changes, states in touched or any(before[name] == "observed" or name == STATE_NOISE for name in changed)
    )


class _Run:
    """nutpie cannot go on with a chain, so further draws come after a warm-up of their own."""

    def __init__(self, model: pm.Model, settings: Settings, rng: np.random.Generator) -> None:
        self.model, self.settings, self.rng = model.copy(), settings, rng
        states = _trajectory_in(self.model)
        self.problem, built = states.owner.op.problem, states.owner.op.built
        self.space, self.attempts = self.problem.joint, list[str]()
        self.added = [x.name for x in (*self.model.free_RVs, *self.model.deterministics) if x.name not in built]
        self.places = states.owner.op.places
        wanted = {name: self.model[name] for name in (STATES, *(name for name, _ in self.places.values()))}
        with self.model:  # since `pm.do` may have made some of them constants, which nutpie does not keep
            kept = [pm.Deterministic(f"kept {name}", x + 0).name for name, x in wanted.items()]
        self.compiled = nutpie.compile_pymc_model(self.model, var_names=[*kept, *self.added])
        self.clock, self._acceptances = Clock(settings.time_limit), list(_ACCEPTANCES)
        self._kept: xr.Dataset | None = None

    @property
    def size(self) -> int:
        return 0 if self._kept is None else self._kept.sizes["draw"]

    def _sample(self, draws: int) -> xr.Dataset:
        settings, finished = self.settings, [0]
        sampler = nutpie.sample(
            self.compiled,
            draws=draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=settings.cores,
            target_accept=self._acceptances[0],
            seed=int(self.rng.integers(1, 2**31)),
            progress_bar=False,
            progress_callback=lambda chains: finished.append(sum(chain.finished_draws for chain in chains)),
            blocking=False,
        )
        try:
            with phase("Sampling in PyMC", settings.chains * (settings.tune + draws), self.clock) as advance:
                done = 0
                while not (done and self.clock.has_run_out):
                    with suppress(TimeoutError):
                        return _complete_draws(sampler.wait(timeout=0.05))
                    before, done = done, finished[-1]
                    advance(done - before)
        except BaseException:  # its threads call back into Python, so they must end before Python does
            with suppress(Exception):
                sampler.cancel()
            raise
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Found chain dimension")  # as there may be fewer draws than chains
            return _complete_draws(sampler.abort())

    def extend(self, draws: int) -> None:
        while self.size < draws and not (self.size and self.clock.has_run_out):
            new = self._sample(draws - self.size)
            if self._kept is None:
                self._kept = new
            elif not self.clock.has_run_out:
                self._kept = xr.concat([self._kept, new], "draw")
            if (divergences := int(self._kept["diverging"].sum())) and self._acceptances[1:]:
                if self.clock.has_run_out:
                    break
                self._acceptances.pop(0)
                self.attempts.append(
                    f"{divergences} draws diverged, so the target acceptance rose to {self._acceptances[0]}"
                )
                self._kept = None

    def chains(self) -> Chains:
        assert self._kept is not None
        kept, space, chains = self._kept, self.space, self._kept.sizes["chain"]
        size = chains * self.size
        draws = {name: np.repeat(x, size) for name, x in medians(self.problem.parameters).items()}
        draws |= {key: kept[f"kept {name}"].values[:, :, *at].ravel() for key, (name, at) in self.places.items()}
        added = {name: 1.0 * kept[name].drop_vars(["chain", "draw"]) for name in self.added}
        stats = {name: kept[key].values.ravel() for name, key in _STATS.items()}
        states = kept[f"kept {STATES}"].values.reshape(size, *space.guess.shape)
        return Chains(METHOD, chains, draws, states, stats, added=added)


def _complete_draws(trace: Any) -> xr.Dataset:
    """Of a run that may have been stopped: as many draws as some chains all have, from the warm-up if need be."""
    for stage in ("", "warmup_"):
        stats = trace[f"{stage}sample_stats"].to_dataset()
        lengths = np.isfinite(stats["energy"]).sum("draw").values
        if lengths.any():
            break
    length = max(lengths, key=lambda n: n * np.sum(lengths >= n))
    both = trace[f"{stage}posterior"].to_dataset().merge(stats[list(_STATS.values())])
    return both.isel(chain=np.flatnonzero(lengths >= length), draw=slice(length))


def sample_with_pymc(model: pm.Model, settings: Settings, rng: np.random.Generator) -> Posterior:
    run = _Run(model, settings, rng)
    posterior = until_sound(
        run, settings, run.clock, lambda chains: Posterior.of(run.problem, chains, settings, "pymc", rng)
    )
    posterior.extension = _extension(model, _trajectory_in(model))
    return posterior
