"""Formulas of yearly values as a function with a gradient, for an optimiser or for PyMC."""

import os
import threading
from collections.abc import Mapping, Sequence

import numpy as np

from bayesdemog import expression as ex
from bayesdemog.compiler.kernels import kernel
from bayesdemog.compiler.tape import PARAMETERS, Tape, backward, forward, record, rows_of
from bayesdemog.expression import Array, Expr


@kernel
def _run_back(code: Array, values: Array, adjoints: Array, years: int) -> None:
    backward(code, values, adjoints, np.int64(0), len(code), years)


class ByYear:
    """Its argument is input × year, and its value formula × year. Other symbols are among the `columns`."""

    def __init__(self, formulas: Sequence[Expr], inputs: Sequence[str], columns: Mapping[str, Array], years: int):
        symbols = [ex.symbol(name) for name in inputs]
        self._tape, rows = record(formulas, dict.fromkeys(symbols, PARAMETERS), columns, years)
        self._inputs, self._outputs, self._years = rows_of(rows, symbols), rows_of(rows, formulas), years
        self._copies: dict[tuple[int, int], Tape] = {}

    def _run(self, inputs: Array) -> Tape:
        if (thread := (os.getpid(), threading.get_ident())) not in self._copies:
            self._copies[thread] = self._tape.fresh()
        tape = self._copies[thread]
        tape.values[self._inputs, : self._years] = inputs.reshape(-1, self._years)
        forward(tape.code, tape.values, tape.starts[PARAMETERS], len(tape.code), self._years)
        return tape

    def __call__(self, inputs: Array) -> Array:
        return self._run(inputs).values[self._outputs, : self._years]

    def pull(self, inputs: Array, weights: Array) -> Array:
        """The gradient of the values' sum, with those weights."""
        tape = self._run(inputs)
        tape.adjoints[:] = 0
        np.add.at(tape.adjoints[:, : self._years], self._outputs, weights.reshape(-1, self._years))
        _run_back(tape.code, tape.values, tape.adjoints, self._years)
        return tape.adjoints[self._inputs, : self._years]
