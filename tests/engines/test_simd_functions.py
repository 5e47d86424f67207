"""The tape's own series against SciPy, from the smallest numbers to the largest."""

import numpy as np
import pytest
from scipy import special

from bayesdemog import expression as ex
from bayesdemog.compiler.tape import STATES, record, run, run_back

_rng = np.random.default_rng(1)
POSITIVE = np.concatenate(
    [np.exp(_rng.uniform(-690, 690, 500)), _rng.uniform(0, 20, 500), 1 + _rng.normal(0, 1e-6, 21)]
)
REAL = np.concatenate([_rng.uniform(-700, 700, 500), _rng.normal(0, 3, 501)])


def on_tape(function, values):
    x = ex.symbol("x")
    y = function(x)
    tape, rows = record([y], {x: STATES}, {}, len(values))
    tape.values[rows[x], : len(values)] = values
    run(tape, STATES, STATES)
    tape.adjoints[rows[y]] = 1
    run_back(tape, STATES, STATES)
    return tape.values[rows[y], : len(values)], tape.adjoints[rows[x], : len(values)]


@pytest.mark.parametrize(
    ("function", "values", "value", "slope", "absolute"),
    [
        (ex.exp, REAL, np.exp, np.exp, 0),
        (ex.log, POSITIVE, np.log, np.reciprocal, 0),
        (ex.softplus, REAL, lambda x: np.logaddexp(0, x), special.expit, 0),
        (ex.log_gamma, POSITIVE, special.gammaln, special.digamma, 2e-14),
    ],
)
def test_values_and_slopes_are_right_to_rounding(function, values, value, slope, absolute):
    found, found_slope = on_tape(function, values)
    np.testing.assert_allclose(found, value(values), rtol=2e-15, atol=absolute)
    np.testing.assert_allclose(found_slope, slope(values), rtol=1e-14, atol=absolute)


@pytest.mark.parametrize(("function", "expected"), [(ex.exp, np.exp), (ex.log, np.log), (ex.expit, special.expit)])
def test_the_ends_of_the_range_are_as_in_numpy(function, expected):
    ends = np.array([0, -1, 1e-320, 1e308, -800, 709.7, 800, np.inf, -np.inf, np.nan])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(on_tape(function, ends)[0], expected(ends), rtol=2e-15)
