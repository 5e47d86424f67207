"""The marginal engine: NUTS moves the parameters alone, and a Kalman filter integrates out the states."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from scipy.optimize import minimize

from bayesdemog.description.priors import Draws, take
from bayesdemog.engines.callback import call, directly, lent
from bayesdemog.engines.coordinates import Coordinates
from bayesdemog.engines.linearised import ARGUMENTS, Reference, callback, linearise, set_position
from bayesdemog.engines.nuts import Target, sample_nuts
from bayesdemog.engines.refinement import PADDED, Refined, refine, settle
from bayesdemog.engines.settings import Settings, pilot_settings
from bayesdemog.engines.state_space import Chains, Scores, StateSpace
from bayesdemog.expression import Array
from bayesdemog.machine import keep_freed_memory, release_freed_memory

METHOD = "NUTS on the parameters, with the states integrated out by a linearised Kalman filter"

SKEWNESS = "graininess"  # its name in saved fits and in the manual
# The check passes within these; docs/diagnostics.md says what each measures.
LIMITS = {"weight_loss": 0.5, "unsettled": 0.01, "curvature": 0.1, SKEWNESS: 0.05}
_SCALARS = ("sampled_log_likelihood", "log_likelihood", "converged", "curvature", "skewness")
_BLOCK, _LARGE_ARRAY = 250, 100_000
_REACH = 4  # posterior sds
_RESTRAINT = 0.002  # a ridge penalty, for each draw


class Marginal:
    def __init__(self, space: StateSpace) -> None:
        self.space, self.coordinates = space, Coordinates(space)
        self.system = linearise(space, self.coordinates)
        if self.system.model.F.nbytes > _LARGE_ARRAY:
            keep_freed_memory()
        self.noise_shape = (space.years, space.guess.shape[1] + len(space.terms))
        self.starts = self.coordinates.start[None]
        self.reference = self._fixed_reference(space.guess)
        self.modes: list[tuple[float, Array]] = []  # the height and place of each that was found
        self.foreseen = judged(dict.fromkeys(LIMITS, 0.0))  # the check, as far as the short run shows

    def _fixed_reference(self, trajectory: Array) -> Reference:
        size = len(self.coordinates.features)
        slopes = np.zeros((size + 1, *trajectory.shape))
        slopes[0] = trajectory
        return Reference(slopes, np.zeros(size + 1), np.tile([-np.inf, np.inf], (size, 1)))

    def _structural_slopes(self) -> Array:
        """A class that is never counted alone follows its stable share."""
        slopes = np.zeros_like(self.reference.slopes)
        for p, state in enumerate(self.space.stable_logs, start=len(self.space.free) + 1):
            slopes[p, :, state] = 1
        return slopes

    @property
    def foreseen_draws(self) -> Draws:
        return self.coordinates.draws(self.starts)

    def workspace(self) -> AbstractContextManager[Array]:
        return lent((self.system.fresh(), self.reference), ARGUMENTS)

    def features(self, positions: Array) -> Array:
        return self.coordinates.evaluate(self.coordinates.features, positions)

    def _settled(self, position: Array, start: Array) -> Array:
        trajectory = start.copy()
        set_position(self.system, position)
        settle(self.system, trajectory, 1e-6)
        return trajectory if np.isfinite(trajectory).all() else start

    def find_mode(self) -> None:
        """Alternate between linearising and a bounded climb, so that the reference is never far off."""
        position, trajectory = self.starts[0], np.ascontiguousarray(self.space.guess)

        def downhill(x: Array, memory: Array) -> tuple[float, Array]:
            value, slope = call(callback, memory, x)
            return (-value, -slope) if np.isfinite(value) else (1e100, np.zeros(len(x)))

        for _ in range(25):
            trajectory = self._settled(position, trajectory)
            self.reference = self._fixed_reference(trajectory)
            nearby = position + 0.02 * np.eye(len(position))
            here, *others = self.features(np.vstack([position, nearby]))
            slopes = self.reference.slopes
            slopes += self._structural_slopes()
            for p, (point, there) in enumerate(zip(nearby, others, strict=True)):
                rest = self._settled(point, trajectory) - trajectory - np.tensordot(there - here, slopes[1:], 1)
                slopes[p + 1] = rest / (there[p] - here[p] or 1.0)
            slopes[0] -= np.tensordot(here, slopes[1:], 1)
            if not len(position):
                break
            bounds = np.column_stack([position - 0.7, position + 0.7])
            with self.workspace() as memory:
                best = minimize(
                    downhill,
                    position,
                    args=(memory,),
                    jac=True,
                    method="L-BFGS-B",
                    bounds=bounds,
                    options={"maxiter": 40},
                ).x
            moved, position = np.abs(best - position).max(), best
            if moved < 0.1:
                break
        self.starts = position[None]

    def _regression(self, features: Array, values: Array) -> Array:
        """The intercept, then a slope for each feature."""
        centre, spread = features.mean(axis=0), features.std(axis=0) + 1e-12
        scaled = (features - centre) / spread
        # The other features nearly repeat the parameters', so their free slopes would run wild beyond these draws.
        restraint = np.where(np.arange(len(centre)) < len(self.space.free), 1e-4, _RESTRAINT * len(features))
        solver = np.linalg.solve(scaled.T @ scaled + np.diag(restraint), scaled.T) / spread[:, None]
        slopes = np.tensordot(solver, values - values.mean(axis=0), 1)
        return np.concatenate([[values.mean(axis=0) - np.tensordot(centre, slopes, 1)], slopes])

    def follow(self, positions: Array, trajectories: Array) -> None:
        """Regress the reference on the features of these draws."""
        features, structural = self.features(positions), self._structural_slopes()
        slopes = structural + self._regression(features, trajectories - np.tensordot(features, structural[1:], 1))
        # States offset a rate linearly however far it moves; their response to anything else cannot be extrapolated.
        endless = [p.name.startswith("rate[") for p in self.space.free] + [True] * len(self.space.stable_logs)
        centre = features.mean(axis=0)
        reach = np.where(
            endless + [False] * (len(centre) - len(endless)), np.inf, _REACH * (features.std(axis=0) + 1e-12)
        )
        self.reference = Reference(slopes, np.zeros(len(slopes)), np.column_stack([centre - reach, centre + reach]))

    def refined(self, positions: Array, fields: Sequence[str], rng: np.random.Generator, cores: int = 1) -> Draws:
        """The chosen fields of `refine` at every position."""
        blocks, positions = range(0, len(positions), _BLOCK), np.array(positions, dtype=float, order="C")
        # The main table is scored by year, so its cells are not kept.
        widths = dict.fromkeys(PADDED, len(self.system.states)) | {"by_cell": self.space.side_terms}

        def field(one: Refined, name: str) -> Any:
            return getattr(one, name)[:, : widths[name]] if name in widths else getattr(one, name)

        first = refine(self.system, self.reference, positions[0], np.zeros(self.noise_shape))
        kept = {name: np.asarray(field(first, name)) for name in (*_SCALARS, *fields)}
        results = {name: np.empty((len(positions), *x.shape), x.dtype) for name, x in kept.items()}

        def work(start: int, own: np.random.Generator) -> None:
            system = self.system.fresh()
            for i in range(start, min(start + _BLOCK, len(positions))):
                one = directly(refine, system, self.reference, positions[i], own.standard_normal(self.noise_shape))
                for name, values in results.items():
                    values[i] = field(one, name)

        with ThreadPoolExecutor(cores) as pool:
            list(pool.map(work, blocks, rng.spawn(len(blocks))))
        return results

    def learn(self, positions: Array, rng: np.random.Generator) -> None:
        refined = self.refined(positions, ["mean"], rng)
        good, self.foreseen = refined["converged"], _check(refined, _weights(refined))
        if good.sum() <= 2 * len(self.coordinates.features) + 5:
            return
        self.starts = positions[good]
        self.follow(self.starts, refined["mean"][good])
        # The correction makes up for this reference, so it is measured after the reference has moved.
        with self.workspace() as memory:
            used = np.array([call(callback, memory, x)[0] for x in self.starts])
        used -= self.coordinates.evaluate([self.coordinates.log_prior], self.starts)[:, 0]
        gap = refined["log_likelihood"][good] - used
        if np.isfinite(gap).all():
            gap = np.clip(gap - np.median(gap), -4, 4)
            correction = self._regression(self.features(self.starts), gap - gap.mean())
            self.reference = self.reference._replace(correction=correction)

    def _heights(self, positions: Array) -> Array:
        refined = self.refined(positions, [], np.random.default_rng(0))
        log_prior = self.coordinates.evaluate([self.coordinates.log_prior], positions)[:, 0]
        return np.where(refined["converged"], refined["log_likelihood"] + log_prior, np.nan)

    def missed_modes(self, positions: Array) -> tuple[str, ...]:
        """A problem, if a climb ended about as high as these draws reach, but where none of them went."""
        positions, problems = positions[:, : len(self.space.free)], []
        for height, place in self.modes:
            beyond = np.maximum(place - positions.max(axis=0), positions.min(axis=0) - place) / (
                positions.std(axis=0) + 1e-12
            )
            some = np.ascontiguousarray(positions[:: max(1, len(positions) // 200)])
            if (
                len(positions) >= 400
                and beyond.max(initial=0) > 1
                and height > np.nanmax(np.append(self._heights(some), -np.inf)) - 3
            ):
                name = self.space.free[int(beyond.argmax())].name
                value = self.coordinates.draws(place[None])[name][0]
                problems.append(
                    f"The posterior has a second mode, near {name} = {value:.3g}, that the chains never reached. The "
                    f"data allow two explanations, or contradict a prior: choose with a firmer prior, and report both "
                    f"fits."
                )
        return tuple(problems[:1])

    def _nuts(self, settings: Settings, rng: np.random.Generator) -> tuple[Array, Draws]:
        return sample_nuts(Target(callback, self.workspace, self.starts), settings, rng)

    def prepare(self, settings: Settings, rng: np.random.Generator) -> None:
        """Find the reference from the highest mode and then from a short run."""
        far = self.coordinates.dispersed(rng, 1) if settings.search_modes and self.starts.size else ()
        found = []
        for start in (self.coordinates.start, *far):
            self.starts = start[None]
            self.find_mode()
            found.append((np.nan_to_num(self._heights(self.starts)[0], nan=-np.inf), self.starts, self.reference))
        # A climb stops short of its mode, so another must be clearly higher to count as better.
        best = max(found, key=lambda mode: mode[0])
        _, self.starts, self.reference = best if best[0] > found[0][0] + 1 else found[0]
        self.modes = [(height, starts[0]) for height, starts, _ in found]
        if self.starts.size:
            self.learn(self._nuts(pilot_settings(settings, len(self.coordinates.features)), rng)[0], rng)

    def sample(self, settings: Settings, rng: np.random.Generator) -> Chains:
        for attempt in range(3):
            positions, stats = self._nuts(settings, rng)
            refined = self.refined(positions, ["states", "by_year", "by_cell"], rng, settings.cores)
            weights = _weights(refined)
            check = _check(refined, weights)
            if check["weight_loss"] < 0.35 or attempt == 2:
                break
            self.learn(positions[_resample(weights, rng)][:: max(1, len(positions) // 500)], rng)
        by_chain = weights.reshape(settings.chains, -1)
        chosen = np.concatenate([c * settings.draws + _resample(w, rng) for c, w in enumerate(by_chain)])
        release_freed_memory()
        kept = take(refined, chosen)
        # A repeated parameter draw gets a trajectory of its own.
        if len(repeats := np.flatnonzero(np.diff(chosen) == 0) + 1):
            kept["states"][repeats] = self.refined(positions[chosen[repeats]], ["states"], rng, settings.cores)[
                "states"
            ]
        draws = self.coordinates.draws(positions[chosen])
        return Chains(
            METHOD,
            settings.chains,
            draws,
            kept["states"],
            take(stats, chosen),
            scores=self.scores(kept),
            check=check,
            problems=self.missed_modes(positions),
            stats_before_resampling=stats,
        )

    def scores(self, refined: Draws) -> Scores:
        by_year = np.where(refined["converged"][:, None], refined["by_year"], np.nan)
        return Scores(by_year, refined["by_cell"], refined["log_likelihood"])

    def revisit(self, draws: Draws, states: Array, fields: Sequence[str], cores: int = 1) -> Draws:
        """`refined` at the draws of any engine. Their states, if finite, are where the search starts."""
        positions = self.coordinates.positions(draws, len(states))
        floor = np.full(states.shape[2], -np.inf)
        floor[len(floor) - self.space.log_counts :] = -1.0
        self.follow(positions, np.maximum(states, floor))
        return self.refined(positions, fields, np.random.default_rng(0), cores)

    def scores_at(self, draws: Draws, states: Array, cores: int = 1) -> Scores:
        return self.scores(self.revisit(draws, states, ["by_year", "by_cell"], cores))


def _weights(refined: Draws) -> Array:
    gap = refined["log_likelihood"] - refined["sampled_log_likelihood"]
    good = refined["converged"] & np.isfinite(gap)
    if not good.any():
        return np.ones(len(gap))
    # Truncated at √S times the mean (Ionides 2008). Unsettled draws are dropped, and counted by the check.
    weights = np.exp(np.where(good, gap - gap[good].max(), -np.inf)) + 1e-300
    return np.minimum(weights, np.sqrt(len(weights)) * weights.mean())


def _resample(weights: Array, rng: np.random.Generator) -> Array:
    """Systematic resampling. It keeps the order, so repeats show up in the chain's effective size."""
    edges = np.cumsum(weights / weights.sum()) * len(weights)
    return np.minimum(np.searchsorted(edges, np.arange(len(weights)) + rng.random()), len(weights) - 1)


def _check(refined: Draws, weights: Array) -> dict[str, Any]:
    def typical(name: str) -> float:
        return float(np.minimum(np.nan_to_num(refined[name], nan=10), 10).mean())

    check = {
        "weight_loss": max(0.0, float(1 - weights.sum() ** 2 / (weights**2).sum() / len(weights))),
        "unsettled": float(1 - refined["converged"].mean()),
        "curvature": typical("curvature"),
        SKEWNESS: typical("skewness"),
    }
    return judged(check)


def judged(check: dict[str, float]) -> dict[str, Any]:
    return {**check, "passed": all(check[name] <= limit for name, limit in LIMITS.items())}
