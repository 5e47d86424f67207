"""How often a population without density dependence looks as regulated as these data.

Given the other parameters, the standardised errors of prediction of the model without density dependence point in no
particular direction. So they are turned at random, keeping their size and what they say of the first numbers and of
the trend, which gives data that are as likely as the real ones. The share of those that regulation explains as well is
an exact p-value in a linear normal model, whatever the trend. It is averaged over the posterior of the other
parameters without density dependence, since counting error that may be large must count in full.

The evidence of several sites is added up, and their errors are turned together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from bayesdemog.checks.linear_model import Filter, Linearisation, LinearModel
from bayesdemog.description.density import REFERENCE
from bayesdemog.description.priors import Draws, Prior, joined, take
from bayesdemog.description.series import CENTRE
from bayesdemog.engines.nuts.sampler import Sampler
from bayesdemog.expression import Array
from bayesdemog.inference.diagnostics import mixing
from bayesdemog.inference.first_use import load_kernels
from bayesdemog.problem.dynamics import Dynamics
from bayesdemog.problem.problem import Problem
from bayesdemog.progress import Clock

_DRAWS, _REPLICATES, _STRENGTHS = 60, 50, 8  # of the other parameters; for each of those; for each strength's prior
_CHAINS, _TUNE, _FIRST_LENGTH, _MOST_DOUBLINGS = 2, 100, 100, 5
_MOST_R_HAT, _LEAST_ESS = 1.1, 40  # a mean needs less than an interval does
_WEAK = 1e-6  # a strength in which the model is linear
# With its reference this far above the counts, every year is alike, so a strength only adds a constant to growth.
_FAR_ABOVE = {REFERENCE: np.array([1e200]), CENTRE: np.array([500.0])}
_MOST_VALUES = 4_000_000  # in one array


def _null_draws(null: Problem, rng: np.random.Generator, clock: Clock) -> tuple[Draws, Array] | None:
    """Of the Kalman approximation, with their smoothed trajectories. None unless the chains mix."""
    with clock.paused():
        load_kernels(1)
    sampler = Sampler(null.joint, _CHAINS, 1, clock, rng, {})
    sampler.find_start(lambda _: None)
    sampler.warm_up(_TUNE, lambda _: None)
    approximation, parts = sampler.approximation, list[Draws]()
    for doublings in range(_MOST_DOUBLINGS + 1):
        drawn = sampler.draw(_FIRST_LENGTH * 2 ** max(doublings - 1, 0), lambda _: None)
        if clock.has_run_out:
            break
        parts.append({name: drawn[name] for name in ("position", "mean")})
        drawn = joined(parts)
        by_chain = np.arange(len(drawn["position"])).reshape(-1, _CHAINS).T.ravel()
        draws = approximation.draws(drawn["position"][by_chain])
        table = mixing(draws, _CHAINS, {})
        if not (table["r_hat"].max() > _MOST_R_HAT or table["ess_bulk"].min() < _LEAST_ESS):
            kept = np.linspace(0, len(by_chain) - 1, _DRAWS).astype(int)
            drawn = take(drawn, by_chain[kept])
            return take(draws, kept), approximation.states(drawn["position"], drawn["mean"])
    return None


def _unexplained(errors: Array, regressors: Array) -> tuple[Array, Array]:
    """What least squares leaves of the errors (... × cell × set of data), and the regressors' cross products."""
    turned = regressors.swapaxes(-1, -2)
    products = turned @ regressors
    products += np.eye(products.shape[-1]) * (1e-9 * products + 1e-30)  # two strengths may act alike
    return errors - regressors @ np.linalg.solve(products, turned @ errors), products


def _errors(kalman: Filter, observed: Array) -> tuple[Array, Array]:
    """Of each set of data, and of a unit of each input after the constant, by cell."""
    sets, extra = observed.shape[-1], kalman.model.rows.shape[-1] - kalman.model.start.shape[-1] - 1
    inputs = np.repeat(np.eye(1 + extra), [sets, *[1] * extra], axis=1)
    errors = kalman.errors(np.concatenate([observed, np.zeros((*observed.shape[:-1], extra))], axis=-1), inputs)
    errors = errors.reshape(*errors.shape[:-3], -1, sets + extra)
    return errors[..., :sets], errors[..., sets:]


def _log_evidence(regulated: LinearModel, data: Array, cells: int) -> Array:
    """By strength, draw and set of data, up to a constant. The growth and a common scale are integrated out."""
    kalman = Filter(regulated)
    left, products = _unexplained(*_errors(kalman, data))
    volume = kalman.log_spread + np.linalg.slogdet(products)[1] / 2
    by_strength = -volume[..., None] - (cells - products.shape[-1]) / 2 * np.log(np.sum(left**2, axis=-2))
    return np.asarray(np.fmax(by_strength, -np.inf))


class _Site:
    """One site's model without density dependence, linearised around some draws, and what it leaves unexplained."""

    def __init__(self, dynamics: Dynamics, draws: Draws, states: Array, names: Sequence[str]) -> None:
        linear = Linearisation(dynamics.space)
        # The first observations of each term only say where the population started.
        self._turned = linear.seen & (linear.seen.cumsum(axis=0) > max(dynamics.first_scored, 1))
        (model, observed), self._cells = linear.at(draws, states), int(linear.seen.sum())
        self._weak, far = (
            np.stack([linear.rows(draws, states, more | {name: np.array([_WEAK])}) - model.rows for name in names])
            for more in ({}, _FAR_ABOVE)
        )
        growth = np.moveaxis(far[..., -1], 0, -1) / _WEAK
        self._model, self._observed = (
            replace(model, rows=np.concatenate([model.rows, growth], axis=-1)),
            observed[..., None],
        )
        self._kalman = Filter(self._model)
        errors, self._trend = (x * self._turned.reshape(-1, 1) for x in _errors(self._kalman, self._observed))
        self._real, _ = _unexplained(errors, self._trend)
        self.errors = self._real.reshape(observed.shape) / np.sqrt(np.maximum(self._turned.sum(axis=0), 1))

    def evidence(self, strengths: Array, noise: Array) -> Array:
        """As `_log_evidence`: of the real data, and then of those whose errors go the way of `noise`."""
        real, rows = self._real, np.repeat(self._model.rows[None], len(strengths), axis=0)
        rows[..., : self._weak.shape[-1]] += np.tensordot(strengths, self._weak / _WEAK, 1)
        drawn, _ = _unexplained((self._turned[:, :, None] * noise).reshape(len(real), -1, _REPLICATES), self._trend)
        drawn *= np.linalg.norm(real, axis=1, keepdims=True) / (np.linalg.norm(drawn, axis=1, keepdims=True) + 1e-300)
        replicates = self._observed + self._kalman.response((drawn - real).reshape(noise.shape))
        data = np.concatenate([self._observed, replicates], axis=-1)
        return _log_evidence(replace(self._model, rows=rows), data, self._cells)


def _noise_like(errors: Sequence[Array], rng: np.random.Generator) -> list[Array]:
    """By draw × year × term × replicate: independent between years, with these errors' covariance within one.

    So sites keep their common years, and a term that fits too well or too badly does not pass that on.
    """
    together = np.concatenate(errors, axis=2)
    root = np.linalg.qr(np.nan_to_num(together), mode="r")
    noise = root.swapaxes(1, 2)[:, None] @ rng.standard_normal((*together.shape[:2], root.shape[1], _REPLICATES))
    return np.split(noise, np.cumsum([x.shape[2] for x in errors])[:-1], axis=2)


def p_value(null: Problem, priors: Mapping[str, Prior], rng: np.random.Generator, clock: Clock) -> float:
    """`null` has its strengths at zero, and `priors` are theirs under regulation. NaN if no sound draws were had."""
    (sampling, turning), nodes, as_regulated = rng.spawn(2), _STRENGTHS * len(priors), []
    if (found := _null_draws(null, sampling, clock)) is None:
        return np.nan
    # A site needs some counts beyond those that its start and its trend take up.
    telling = {site: x for site, x in null.sites.items() if len(x.log_size) > max(x.first_scored, 1) + 1}
    states = dict(zip(null.parts, null.states_of_parts(*found), strict=True))
    if not telling:
        return 1.0
    strengths = np.array([prior.quantile((turning.permutation(nodes) + 0.5) / nodes) for prior in priors.values()]).T
    width = len(null.typical.space.terms) + null.typical.space.guess.shape[1]
    blocks = min(1 + _DRAWS * nodes * len(null.years) * width * max(width, _REPLICATES) // _MOST_VALUES, _DRAWS)
    for block in np.array_split(np.arange(_DRAWS), blocks):
        if clock.has_run_out:
            return np.nan
        draws = take(found[0], block)
        with np.errstate(all="ignore"):
            sites = [_Site(x, null.parameters_at(k, draws), states[k][block], list(priors)) for k, x in telling.items()]
            noises = _noise_like([site.errors for site in sites], turning)
            evidence = logsumexp(sum(x.evidence(strengths, z) for x, z in zip(sites, noises, strict=True)), axis=0)
        as_regulated.append(~(evidence[:, 1:] < evidence[:, :1] - 1e-6))  # ties and failures count against a claim
    return float((1 + np.vstack(as_regulated).sum()) / (1 + _DRAWS * _REPLICATES))
