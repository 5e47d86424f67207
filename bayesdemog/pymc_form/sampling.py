"""Sampling a PyMC model, perhaps extended, into a posterior like any other."""

from dataclasses import replace
from typing import Any

import numpy as np
import nutpie
import pymc as pm
from pytensor.graph.traversal import ancestors

from bayesdemog.description.priors import medians
from bayesdemog.engines.settings import Settings
from bayesdemog.engines.state_space import Chains
from bayesdemog.errors import InputError, quoted
from bayesdemog.inference.choice import run_until_sound
from bayesdemog.inference.posterior import Extension, Posterior
from bayesdemog.inference.problem import Problem
from bayesdemog.inference.specification import Specification
from bayesdemog.pymc_form.model import Trajectory, variable_kinds
from bayesdemog.tables.data import Data

METHOD = "NUTS on the PyMC form of the model: the parameters and the yearly states"
_STATS = {
    "diverging": "diverging",
    "reached_max_treedepth": "maxdepth_reached",
    "n_steps": "n_steps",
    "energy": "energy",
}
_INPUTS, _STATES = "parameters and noise", "hidden states"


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
        changes, states in touched or any(before[name] == "observed" or name == "state_noise" for name in changed)
    )


class _Engine:
    def __init__(self, model: pm.Model) -> None:
        self.model = model.copy()
        states = _trajectory_in(self.model)
        self.problem, built = states.owner.op.problem, states.owner.op.built
        self.added = [x.name for x in (*self.model.free_RVs, *self.model.deterministics) if x.name not in built]
        with self.model:
            pm.Deterministic(_INPUTS, states.owner.inputs[0])
            pm.Deterministic(_STATES, states)
        self.compiled = nutpie.compile_pymc_model(self.model, var_names=[_INPUTS, _STATES, *self.added])

    def sample(self, settings: Settings, rng: np.random.Generator) -> Chains:
        options = {key: getattr(settings, key) for key in ("draws", "tune", "chains", "cores", "target_accept")}
        trace = nutpie.sample(
            self.compiled, seed=int(rng.integers(1, 2**31)), progress_bar=False, save_warmup=False, **options
        )
        posterior, size = trace["posterior"], settings.chains * settings.draws
        inputs, space = posterior[_INPUTS].values.reshape(size, -1), self.problem.space
        draws = {name: np.repeat(x, size) for name, x in medians(space.parameters).items()}
        draws |= {parameter.name: inputs[:, i] for i, parameter in enumerate(space.free)}
        own = {name: posterior[name] for name in self.added}
        added = (
            {
                name: (tuple(map(str, x.dims[2:])), x.values.reshape(size, *x.shape[2:]) * 1.0)
                for name, x in own.items()
            },
            {str(d): x[d].values.tolist() for x in own.values() for d in x.dims[2:]},
        )
        stats = {name: trace["sample_stats"][key].values.ravel() for name, key in _STATS.items()}
        states = posterior[_STATES].values.reshape(size, *space.guess.shape)
        return Chains(METHOD, settings.chains, draws, states, stats, added=added)


def sample_with_pymc(model: pm.Model, settings: Settings, rng: np.random.Generator) -> Posterior:
    engine, attempts = _Engine(model), list[str]()
    posterior = run_until_sound(engine.problem, engine, "pymc", "it was asked for", settings, rng, attempts)
    posterior.extension = _extension(model, _trajectory_in(model))
    posterior.diagnostics = replace(posterior.diagnostics, attempts=attempts)
    return posterior
