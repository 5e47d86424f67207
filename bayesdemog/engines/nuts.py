"""NUTS, by nutpie, for a log density that is already compiled."""

from collections.abc import Callable
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from bayesdemog.description.priors import Draws
from bayesdemog.engines.settings import Settings
from bayesdemog.errors import InputError
from bayesdemog.expression import Array

type LogDensity = Callable[[Array], tuple[float, Array]]

# Tape values in a gradient. For less, threads spend longer on the interpreter's lock than they save.
_WORTH_THREADS = 40_000
_STATS = {
    "diverging": "diverging",
    "reached_max_treedepth": "maxdepth_reached",
    "n_steps": "n_steps",
    "energy": "energy",
}


def progress_bar(settings: Settings, total: int, what: str) -> Any:
    return tqdm(total=total, desc=what, disable=None if settings.progress else True, leave=False)


def sample_nuts(
    make_density: Callable[[], LogDensity], starts: Array, work: int, settings: Settings, rng: np.random.Generator
) -> tuple[Array, Draws]:
    """Positions (one row a draw, chain after chain) and sampler statistics. Chains begin near `starts`."""
    size, total = starts.shape[1], settings.chains * settings.draws
    if size == 0:
        return np.zeros((total, 0)), {"diverging": np.zeros(total, dtype=bool)}
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    def initial(seed: int) -> Array:
        own = np.random.default_rng(seed)
        return starts[own.integers(len(starts))] + own.normal(0, 0.01, size)

    model = from_pyfunc(
        size,
        make_density,
        lambda *_: lambda position: {"position": np.array(position)},
        [np.dtype(float)],
        [(size,)],
        ["position"],
        make_initial_point_fn=initial,
    )
    with progress_bar(settings, settings.chains * (settings.tune + settings.draws), "Sampling") as bar:
        try:
            trace = nutpie.sample(  # type: ignore[call-overload]
                model,
                draws=settings.draws,
                tune=settings.tune,
                chains=settings.chains,
                cores=settings.cores if work > _WORTH_THREADS else 1,
                seed=int(rng.integers(1, 2**31)),
                target_accept=settings.target_accept,
                adaptation="low_rank" if size <= 60 and settings.tune >= 100 else "diag",
                progress_bar=False,
                progress_callback=None if bar.disable else lambda chains: bar.update(
                    sum(chain.finished_draws for chain in chains) - bar.n
                ),
                return_raw_trace=True,
            )  # fmt: skip
        except RuntimeError as error:
            raise InputError(
                "The sampler found no parameter values under which these data are possible. Check that the "
                f"priors and fixed rates allow the counts. ({str(error).splitlines()[0]})"
            ) from error
    draws, stats = trace.get_arrow_trace()
    return _column(draws, "position", settings).reshape(total, size), {
        name: _column(stats, source, settings) for name, source in _STATS.items()
    }


def _column(chains: list[Any], name: str, settings: Settings) -> Array:
    import pyarrow

    columns = [pyarrow.array(chain.column(name))[-settings.draws :] for chain in chains]
    return np.concatenate([(c.flatten() if hasattr(c, "flatten") else c).to_numpy(False) for c in columns])
