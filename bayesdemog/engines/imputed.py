"""One posterior pooled over several versions of a model, each with its own draw of quantities known elsewhere.

Sampling those quantities jointly would let the data bend them; here information flows one way only.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesdemog.description.priors import Draws
from bayesdemog.engines.marginal import LIMITS, Marginal, judged
from bayesdemog.engines.nuts import progress_bar
from bayesdemog.engines.settings import Settings
from bayesdemog.engines.state_space import Chains, Scores, StateSpace
from bayesdemog.expression import Array


class Imputed:
    def __init__(self, spaces: Sequence[StateSpace]) -> None:
        self.engines = [Marginal(space) for space in spaces]

    def prepare(self, settings: Settings, rng: np.random.Generator) -> None:
        for engine in self.engines:
            engine.find_mode()

    def sample(self, settings: Settings, rng: np.random.Generator) -> Chains:
        each = max(10, -(-settings.draws // len(self.engines)))
        short = replace(
            settings,
            draws=each,
            tune=min(settings.tune, 150),
            progress=False,
            target_accept=max(settings.target_accept, 0.9),
        )
        with progress_bar(settings, len(self.engines), "Sampling") as bar:
            parts = []
            for engine in self.engines:
                parts.append(engine.sample(short, rng))
                bar.update()

        def pooled(values: list[Array]) -> Array:
            """Each chain visits the versions in turn, so that all chains have the same target."""
            rest = values[0].shape[1:]
            stacked = np.stack([x.reshape(settings.chains, each, *rest) for x in values], axis=2)
            by_chain = stacked.reshape(settings.chains, each * len(values), *rest)[:, : settings.draws]
            return by_chain.reshape(settings.chains * settings.draws, *rest)

        def merged(tables: list[Draws]) -> Draws:
            return {name: pooled([table[name] for table in tables]) for name in tables[0]}

        check = {name: float(np.mean([part.check[name] for part in parts])) for name in LIMITS}
        return Chains(
            f"{parts[0].method}, pooled over {len(parts)} draws of the life cycle's reproductive values",
            settings.chains,
            merged([part.draws for part in parts]),
            pooled([part.states for part in parts]),
            merged([part.stats for part in parts]),
            scores=Scores(**merged([vars(part.scores) for part in parts])),
            check=judged(check),
            stats_before_resampling=merged([part.stats_before_resampling or part.stats for part in parts]),
        )
