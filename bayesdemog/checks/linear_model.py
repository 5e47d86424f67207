"""A model linearised around some trajectories, and a Kalman filter that takes many sets of data at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.description.priors import Draws
from bayesdemog.description.year import Sparse
from bayesdemog.engines.gaussian.stand_ins import normal_stand_in
from bayesdemog.engines.state_space import StateSpace
from bayesdemog.expression import ZERO, Array, Expr

_LEAST_VARIANCE = 1e-8  # so that exact counts of the same animals do not divide by zero


def _within_the_year(signals: Sequence[Expr]) -> tuple[list[Expr], dict[str, Expr]]:
    """The signals with a symbol for whatever they take from later years, and the formula behind each symbol."""
    new: dict[Expr, Expr] = {}
    later: dict[str, Expr] = {}
    for node in ex.ordered(signals):
        arguments = [new[argument] for argument in node.arguments]
        if node.operation in ("next_year", "carried_back"):
            name, is_carried = f"later years {len(later)}", node.operation == "carried_back"
            later[name] = ex.next_year(node) if is_carried else node
            new[node] = arguments[0] + arguments[1] * ex.symbol(name) if is_carried else ex.symbol(name)
        else:
            new[node] = ex.apply(node.operation, *arguments) if arguments else node
    return [new[signal] for signal in signals], later


def _root(covariance: Array) -> Array:
    """A matrix M with M'M equal to it, even if it is singular."""
    variances, axes = np.linalg.eigh(covariance, UPLO="L")
    return (axes * np.sqrt(np.maximum(variances, 0))[..., None, :]).swapaxes(-1, -2)


@dataclass(frozen=True)
class LinearModel:
    """Of the distance x from a trajectory, for any batch of draws.

    Each year, `rows` times x and some inputs gives the expected observations and then the expected x of next year.
    """

    rows: Array  # ... × year × (term, state) × (state, input)
    start: Array  # ... × state: the first x, for each unit of the first input
    start_root: Array  # ... × state × state, of its covariance
    noise_roots: Array  # ... × year × (term, state) × (term, state), of the covariance around what `rows` expect


class Linearisation:
    """Of the terms that show a hidden state. One that spans years is taken to show its own year alone."""

    def __init__(self, space: StateSpace) -> None:
        self.space, state = space, space.transition.state
        terms = [replace(term.widened() if space.year else term, beyond=ZERO) for term in space.terms]
        self.terms = [term for term in terms if term.seen.any() and space.states_in([term])]
        self.seen = np.array([term.seen for term in self.terms]).T
        signals, self._later = _within_the_year([term.signal for term in self.terms])
        means = [*signals, *space.transition.mean]
        columns = [*(ex.derivatives(means, x) for x in state), means]
        self._rows = {(i, j): x for j, column in enumerate(columns) for i, x in enumerate(column) if x is not ZERO}

    def _matrix(self, cells: Sparse, shape: tuple[int, int], draws: Draws, states: Array, columns: Draws) -> Array:
        space = replace(self.space, columns={**self.space.columns, **columns})
        matrix = np.zeros((*states.shape[:2], *shape))
        for (i, j), values in zip(cells, space.at(list(cells.values()), draws, states), strict=True):
            matrix[:, :, i, j] = values
        return matrix

    def rows(self, draws: Draws, states: Array, changed: Draws) -> Array:
        """With some parameters `changed` within each year. The one input is the constant 1."""
        size, terms = states.shape[2], len(self.terms)
        later = dict(zip(self._later, self.space.at(list(self._later.values()), draws, states), strict=True))
        rows = self._matrix(self._rows, (terms + size, size + 1), draws | changed, states, later)
        rows[:, :-1, terms:, -1] -= states[:, 1:]
        rows[:, :, :terms][:, ~self.seen] = rows[:, -1, terms:] = 0
        return rows

    def at(self, draws: Draws, states: Array) -> tuple[LinearModel, Array]:
        """Around `states` (draw × year × state). Also the observations in normal form, by draw × year × term."""
        space, size, terms = self.space, states.shape[2], len(self.terms)
        forms = [normal_stand_in(term) for term in self.terms]
        values, variances, start = (
            np.stack(space.at(formulas, draws, states), axis=2)
            for formulas in ([x.value for x in forms], [x.variance for x in forms], space.initial_mean)
        )
        first = self._matrix(space.initial_covariance, (size, size), draws, states, {})[:, 0]
        steps = self._matrix(space.transition.covariance, (size, size), draws, states, {})[:, :-1]
        roots, own = np.zeros((*states.shape[:2], terms + size, terms + size)), np.arange(terms)
        roots[:, :, own, own] = np.sqrt(np.where(self.seen, variances + _LEAST_VARIANCE, 1))
        roots[:, :-1, terms:, terms:] = _root(steps)
        model = LinearModel(self.rows(draws, states, {}), start[:, 0] - states[:, 0], _root(first), roots)
        return model, np.where(self.seen, values, 0)


class Filter:
    """It carries square roots of covariances, which stay valid however explosive the model is.

    Observations and their standardised errors of prediction are ... × year × term × set of data.
    """

    def __init__(self, model: LinearModel) -> None:
        self.model, (*batch, _, width, _) = model, model.rows.shape
        self._size = size = model.start.shape[-1]
        self._terms = terms = width - size
        root, stacked, factors = model.start_root, np.empty((*batch, size + width, width)), []
        for rows, noise in zip(np.moveaxis(model.rows, -3, 0), np.moveaxis(model.noise_roots, -3, 0), strict=True):
            stacked[..., :size, :], stacked[..., size:, :] = root @ rows[..., :size].swapaxes(-1, -2), noise
            upper = np.linalg.qr(stacked, mode="r")
            root = upper[..., terms:, terms:]
            factors.append(upper[..., :terms, :].swapaxes(-1, -2).copy())
        # What the standardised errors of a year add to its observations, and to next year's state.
        self._spreads, self._gains = np.split(np.stack(factors, axis=-3), [terms], axis=-2)

    @property
    def log_spread(self) -> Array:
        """Half the log determinant of the covariance of all observations."""
        return np.log(np.abs(np.diagonal(self._spreads, axis1=-2, axis2=-1))).sum(axis=(-2, -1))

    def errors(self, observed: Array, inputs: Array) -> Array:
        """`inputs` are input × set of data."""
        state, inverses, found = self.model.start[..., None] * inputs[0], np.linalg.inv(self._spreads), []
        for t, rows in enumerate(np.moveaxis(self.model.rows, -3, 0)):
            expected = rows[..., : self._size] @ state + rows[..., self._size :] @ inputs
            found.append(inverses[..., t, :, :] @ (observed[..., t, :, :] - expected[..., : self._terms, :]))
            state = expected[..., self._terms :, :] + self._gains[..., t, :, :] @ found[-1]
        return np.stack(found, axis=-3)

    def response(self, errors: Array) -> Array:
        """What these errors add to the observations."""
        state, found = np.zeros((self._size, errors.shape[-1])), []
        for t, rows in enumerate(np.moveaxis(self.model.rows, -3, 0)):
            expected, own = rows[..., : self._size] @ state, errors[..., t, :, :]
            found.append(expected[..., : self._terms, :] + self._spreads[..., t, :, :] @ own)
            state = expected[..., self._terms :, :] + self._gains[..., t, :, :] @ own
        return np.stack(found, axis=-3)
