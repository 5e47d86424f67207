"""NUTS, by nutpie, for a log density that is already compiled."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from bayesdemog.description.priors import Draws
from bayesdemog.engines.callback import call, compiled
from bayesdemog.engines.settings import Settings
from bayesdemog.errors import InputError
from bayesdemog.expression import Array

_KNOWN_INTERNALS = "0.16."
STATS = {
    "diverging": "diverging",
    "reached_max_treedepth": "maxdepth_reached",
    "n_steps": "n_steps",
    "energy": "energy",
}


@dataclass(frozen=True)
class Target:
    callback: Callable[..., int]
    workspace: Callable[[], AbstractContextManager[Array]]  # the callback's arguments; each chain needs its own
    starts: Array  # chains begin near one of these positions


def progress_bar(settings: Settings, total: int, what: str) -> Any:
    return tqdm(total=total, desc=what, disable=None if settings.progress else True, leave=False)


def impossible_data(detail: str) -> InputError:
    return InputError(
        "The sampler found no parameter values under which these data are possible. Check that the priors and fixed "
        f"rates allow the counts. ({detail})"
    )


def _through_internals(target: Target, memory: Array, initial: Callable[[Any], Array]) -> Any:
    """A model that calls the kernel as a C function, which nutpie offers only to PyMC."""
    from nutpie.compile_pymc import CompiledPyMCModel

    size = target.starts.shape[1]
    return CompiledPyMCModel(
        dims={},
        compiled_logp_func=compiled(target.callback),
        compiled_expand_func=compiled(),
        initial_point_func=initial,
        shared_data={},
        shared_var_keys={},
        user_data=memory,
        n_expanded=size,
        shape_info=(["position"], None, [(size,)]),
        logp_func=None,
        expand_func=None,
        _n_dim=size,
        _shapes={"position": (size,)},
        _coords={},
    )


def _through_python(target: Target, memory: Array, initial: Callable[[Any], Array]) -> Any:
    from nutpie.compiled_pyfunc import from_pyfunc

    size = target.starts.shape[1]
    return from_pyfunc(
        size,
        lambda: lambda position: call(target.callback, memory, position),
        lambda *_: lambda position: {"position": np.array(position)},
        [np.dtype(float)],
        [(size,)],
        ["position"],
        make_initial_point_fn=initial,
    )


def _start_chain(target: Target, memory: Array, settings: Settings, seed: int, report: Callable[[Any], None]) -> Any:
    import nutpie

    size = target.starts.shape[1]

    def initial(own_seed: Any) -> Array:
        own = np.random.default_rng(own_seed)
        return target.starts[own.integers(len(target.starts))] + own.normal(0, 0.01, size)

    def start(model: Any) -> Any:
        return nutpie.sample(
            model,
            draws=settings.draws,
            tune=settings.tune,
            chains=1,
            cores=1,
            seed=seed,
            target_accept=settings.target_accept,
            adaptation="low_rank" if size <= 60 and settings.tune >= 100 else "diag",
            progress_bar=False,
            progress_callback=report if settings.progress else None,
            return_raw_trace=True,
            blocking=False,
        )

    # A changed calling convention would not raise, so another release is never trusted with pointers.
    if nutpie.__version__.startswith(_KNOWN_INTERNALS):
        with suppress(ImportError, AttributeError, TypeError):
            return start(_through_internals(target, memory, initial))
    return start(_through_python(target, memory, initial))


def sample_nuts(target: Target, settings: Settings, rng: np.random.Generator) -> tuple[Array, Draws]:
    """Positions (one row a draw, chain after chain) and sampler statistics."""
    size, total = target.starts.shape[1], settings.chains * settings.draws
    if size == 0:
        return np.zeros((total, 0)), {"diverging": np.zeros(total, dtype=bool)}
    seeds, traces, done = rng.integers(1, 2**31, settings.chains).tolist(), [], [0] * settings.chains
    with (
        progress_bar(settings, settings.chains * (settings.tune + settings.draws), "Sampling") as bar,
        ExitStack() as stack,
    ):

        def start(chain: int) -> Any:
            def report(progress: Any) -> None:
                done[chain] = progress[0].finished_draws
                bar.update(sum(done) - bar.n)

            sampler = _start_chain(target, stack.enter_context(target.workspace()), settings, seeds[chain], report)
            stack.callback(sampler.__del__)  # after an interrupt, stop it before its memory is released
            return sampler

        running = [start(chain) for chain in range(min(settings.cores, settings.chains))]
        while running:
            try:
                traces.append(running.pop(0).wait().get_arrow_trace())
            except RuntimeError as error:
                raise impossible_data(str(error).splitlines()[0]) from error
            if len(traces) + len(running) < settings.chains:
                running.append(start(len(traces) + len(running)))
    positions = _column([draws[0] for draws, _ in traces], "position", settings).reshape(total, size)
    return positions, {name: _column([stats[0] for _, stats in traces], key, settings) for name, key in STATS.items()}


def _column(chains: list[Any], name: str, settings: Settings) -> Array:
    import pyarrow

    columns = [pyarrow.array(chain.column(name))[-settings.draws :] for chain in chains]
    return np.concatenate([(c.flatten() if hasattr(c, "flatten") else c).to_numpy(False) for c in columns])
