"""The long-run growth rate s for noise of any size.

With x the structure of a year, scaled so that v·x = 1, that year's growth in ln V is ln(v L x). So
s = E ln(v L u) + E ln(v L x / v L u). The first term is a quadrature. The second is far smaller, and is simulated.
"""

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.priors import Draws, count, take
from bayesdemog.expression import Array
from bayesdemog.theory.environments import Environments
from bayesdemog.theory.perron import Perron, block, transient, value_growth

_FEWEST_RUNS, _RUNS_AT_ONCE = 16, 16_384
_LONGEST_BURN_IN = 256
_MOST_YEARS = 40_000_000  # for all draws together: a few seconds
_NEGLIGIBLE = 1e-4  # a yearly chance that no animal is left; additive noise always has some


def _tolerance(sigma2_e: Array) -> Array:
    """How far s may be from the true long-run growth."""
    return np.maximum(0.002, 0.02 * sigma2_e)


def _mean_log(growth: Array, weights: Array) -> Array:
    """Over the last axis; minus infinity if years that leave nobody are not negligible."""
    alive = growth > 0
    chance = alive @ weights
    return np.where(chance > 1 - _NEGLIGIBLE, np.log(np.where(alive, growth, 1)) @ weights / chance, -np.inf)


def _burn_in(eigen: Perron, mean: Array, core: list[int]) -> Array:
    """The years in which the mean matrix forgets the structure that it starts from, as a power of two."""
    worth = eigen.value[:, core]
    left = worth[:, :, None] * block(transient(eigen, mean)[0], core, core) / worth[:, None, :]
    years, length = np.ones(len(mean), dtype=int), 1
    while length < _LONGEST_BURN_IN and (slow := np.abs(left).sum(axis=1).max(axis=1) > 0.01).any():
        left, length = left @ left, 2 * length
        years[slow] = length
    return np.maximum(years, 8)


class LongRun:
    def __init__(self, years: Environments) -> None:
        self.years, self.core = years, years.population.graph.breeding
        self.matrix = {(i, j): x for (i, j), x in years.matrix.items() if i in self.core and j in self.core}
        self._entries = ex.Evaluator(self.matrix.values())
        self._symbols = ex.symbols_in([*self.matrix.values(), *self.years.autocorrelations])

    def __call__(self, draws: Draws, growth: Draws) -> Array:
        """`growth` has what follows from the mean matrix. Its `s_small_noise` is kept where it is close."""
        if self.years.node_values.keys().isdisjoint(self._symbols):
            return growth["s_small_noise"]
        # Equal draws get equal answers, so an s that the model fixes has no interval.
        used = {name: draws[name] for name in self._symbols if name in draws}
        columns = np.column_stack([growth["lambda"], *used.values()])
        _, first, again = np.unique(columns, axis=0, return_index=True, return_inverse=True)
        needed = ("lambda", "stable_structure", "reproductive_value", "mean_matrix", "sigma2_e", "s_small_noise")
        known = take(used | {name: growth[name] for name in needed}, first)
        with np.errstate(all="ignore"):
            s = np.concatenate([self._at_stable_structure(chunk) for chunk in self.years.chunks(known)])
            if len(self.core) > 1:
                s += self._from_structure(known, s)
            close = np.abs(s - known["s_small_noise"]) < _tolerance(known["sigma2_e"]) / 2
        return np.where(close, known["s_small_noise"], s)[again]

    def _at_stable_structure(self, known: Draws) -> Array:
        return _mean_log(value_growth(self.years.over_years(self.matrix, known), Perron.of(known)), self.years.weights)

    def _from_structure(self, known: Draws, rough: Array) -> Array:
        """Runs are added until the error is a quarter of the tolerance, or nothing beside the spread of the draws."""
        size, rng, finite = len(rough), np.random.default_rng(0), np.isfinite(rough)
        spread = np.ptp(np.quantile(rough[finite], [0.16, 0.84])) / 2 if finite.any() else 0
        wanted = np.maximum(_tolerance(known["sigma2_e"]) / 4, spread / 50)
        burn_in, found = _burn_in(Perron.of(known), known["mean_matrix"], self.core), np.zeros(size)
        for discarded in np.unique(burn_in[finite]).tolist():
            rows, kept = np.flatnonzero(finite & (burn_in == discarded)), max(32, 2 * discarded)
            runs = np.zeros((len(rows), 0))
            while len(rows):
                more = max(_FEWEST_RUNS, runs.shape[1], 1024 // size)
                chunks = np.array_split(rows, min(len(rows), 1 + len(rows) * more // _RUNS_AT_ONCE))
                new = [self._simulated(take(known, chunk), more, discarded, kept, rng) for chunk in chunks]
                runs = np.ma.masked_invalid(np.ma.hstack([runs, np.vstack(new)]))
                dies = runs.mask.mean(axis=1) > _NEGLIGIBLE * (discarded + kept)
                found[rows] = np.where(dies, -np.inf, runs.mean(axis=1).filled(0))
                rough_still = ~dies & (runs.std(axis=1, ddof=1).filled(0) > wanted[rows] * np.sqrt(runs.shape[1]))
                rough_still &= 2 * runs.shape[1] * (discarded + kept) * size < _MOST_YEARS
                rows, runs = rows[rough_still], runs[rough_still]
        return found

    def _simulated(self, known: Draws, runs: int, discarded: int, kept: int, rng: np.random.Generator) -> Array:
        """Each run's mean of ln(v L x / v L u), by draw × run.

        Runs start from one class. A life cycle that never forgets its start, such as a strictly biennial one, comes to
        be a single cohort in the long run too.
        """
        years, shape, eigen = self.years, (count(known), runs), Perron.of(known)
        values = {name: known[name][:, None] for name in self._symbols if name in known}
        phi = np.reshape(
            [ex.evaluate(x, values) * np.ones((shape[0], 1)) for x in years.autocorrelations], (-1, shape[0], 1)
        )
        value = {j: eigen.value[:, j, None] for j in self.core}
        x = {j: np.full(shape, j == self.core[0]) / value[j] for j in self.core}
        z, total = rng.standard_normal((len(phi), *shape)), np.zeros(shape)
        for year in range(discarded + kept):
            z = phi * z + np.sqrt(1 - phi**2) * rng.standard_normal(z.shape)
            past = rng.choice(len(years.past_weights), shape, p=years.past_weights) if years.past else np.array(0)
            entries = dict(zip(self.matrix, self._entries(values | years.values(z, past)), strict=True))
            after = dict.fromkeys(self.core, 0.0)
            for (i, j), entry in entries.items():
                after[i] = after[i] + entry * x[j]
            growth = sum(value[j] * after[j] for j in self.core)
            x = {j: after[j] / growth for j in self.core}
            if year >= discarded:
                total += np.log(growth / value_growth(entries, eigen))
        return total / kept
