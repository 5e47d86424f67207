"""The loops that take most of a fit's time, beside the least that this processor could take for their work."""

import timeit
from collections.abc import Callable

import numpy as np
import pandas as pd

from bayesdemog.compiler.kernels import kernel
from bayesdemog.compiler.random import fill_normal
from bayesdemog.compiler.simd import WIDTH, get, padded_zeros, put
from bayesdemog.compiler.simd_functions import log
from bayesdemog.compiler.tape import DATA, EXTENT, YEARLY
from bayesdemog.engines.gaussian import kalman
from bayesdemog.engines.gaussian.linearised import begin_gradient, linearise_at, pull_back
from bayesdemog.engines.nuts.approximation import Approximation
from bayesdemog.engines.particles.likelihood import Likelihood
from bayesdemog.simulation.extinction import Threshold, first_passages
from bayesdemog.simulation.projection import BLOCK
from bayesdemog.simulation.scenario import UNCHANGED
from tests.benchmarks.measure import hardware
from tests.benchmarks.models import ages
from tests.verification.page import Section, markdown

SIZES = ((3, 30), (30, 100), (100, 100))  # classes and years
MULTIPLY_ADD, STORE, LOGARITHM, NORMAL = range(4)
FORMULAS, FILTER, GRADIENT = range(3)
ROWS = 64


@kernel
def _simplest(what, rows, stream, repeats):
    """So many times ROWS SIMD vectors, none of which waits for another."""
    a, b, c, d = get(rows, (0, 0)), get(rows, (1, 0)), get(rows, (2, 0)), get(rows, (3, 0))
    e, f, g, h = get(rows, (4, 0)), get(rows, (5, 0)), get(rows, (6, 0)), get(rows, (7, 0))
    for _ in range(repeats * ROWS // 8 if what == MULTIPLY_ADD else 0):
        a, b, c, d, e, f, g, h = a * a + a, b * b + b, c * c + c, d * d + d, e * e + e, f * f + f, g * g + g, h * h + h
    put(rows, (0, 0), a + b + c + d + e + f + g + h)
    flat = rows.reshape(-1)
    for _ in range(repeats if what == STORE else 0):
        for i in range(0, len(flat) // 2, WIDTH):
            put(flat, i, get(flat, i) * get(flat, i + len(flat) // 2))
    for _ in range(repeats if what == LOGARITHM else 0):
        for i in range(0, ROWS * WIDTH, WIDTH):
            put(flat, i, log(2 + get(flat, i)))
    for _ in range(repeats if what == NORMAL else 0):
        fill_normal(flat[: ROWS * WIDTH], stream)


@kernel
def _loop(what, system, reference, position, repeats):
    for _ in range(repeats):
        if what == FORMULAS:
            linearise_at(system, reference, position)
            begin_gradient(system, 1.0)
            pull_back(system, reference)
        elif what == FILTER:
            kalman.kalman_filter(system.model)
        else:
            kalman.smooth_means(system.model)
            kalman.add_gradient(system.model, system.tape.adjoints, system.loadings_move)


def _seconds(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=12))


def _least(what: int) -> float:
    """Seconds for one number."""
    repeats = 20_000
    return _seconds(lambda: _simplest(what, padded_zeros(2 * ROWS, WIDTH), np.ones(1, np.uint64), repeats)) / (
        repeats * ROWS * WIDTH
    )


def _column(classes: int, years: int, least: list[float]) -> dict[str, str]:
    model = ages(classes, 1e5)
    space = model._definition.dynamics(
        model._definition.sources.read(census=model.simulate(years, seed=1)["census"])
    ).space
    found, size, repeats, likelihood = Approximation(space), classes + 1, 20_000 // classes**2, Likelihood(space, 1)
    system, start = found.system, found.coordinates.start
    formulas, filtering, gradient = (
        _seconds(lambda what=what: _loop(what, system, found.reference, start, repeats)) / repeats for what in range(3)
    )
    values, centres = found.coordinates.values(start[None]), found.trajectories(start[None])
    likelihood.at(values, centres, np.array([WIDTH]), np.random.default_rng(1))
    draw, streams = (values, centres, np.ones(1, bool), np.zeros(1)), np.ones((1, 1), np.uint64)
    few, many = (_seconds(lambda n=n: likelihood.filtered(*draw, np.array([n]), streams)) for n in (WIDTH, 5 * WIDTH))
    products = years * (2 * system.model.starts[size] * size + classes * size**2) * least[MULTIPLY_ADD]
    nodes = np.sum(system.tape.code[system.tape.starts[DATA + 1] :, EXTENT] == YEARLY)
    flows = years * len(space.year.flows)
    projection, index = model._projection(1), np.zeros(BLOCK, int)
    runs = _seconds(lambda: first_passages(projection, index, Threshold(), 10, 1, UNCHANGED, 1)) * years / 10 / BLOCK
    loops = {
        "formulas, forward and back": (formulas, 4 * nodes * years * least[STORE]),
        "Kalman filter": (filtering, products),
        "its gradient": (gradient, products),
        "one more particle": ((many - few) / (4 * WIDTH), flows * (least[NORMAL] + 5 * least[LOGARITHM])),
        "a run of a forecast": (runs, flows * least[NORMAL]),
    }
    return {name: f"{1e6 * taken:,.0f} µs, {taken / limit:.1f} ×" for name, (taken, limit) in loops.items()}


def run() -> Section:
    least = list(map(_least, range(4)))
    table = pd.DataFrame({f"{k} classes, {years} years": _column(k, years, least) for k, years in SIZES})
    text = (
        f"Measured on {hardware()}, on one core. A cell has a loop's time, and that over the least that its work could "
        "take with every vector full and all numbers in the nearest cache. The processor does "
        f"{1e-9 / least[MULTIPLY_ADD]:.0f} multiply-adds in a nanosecond, which bounds the filter and its gradient. It "
        f"multiplies and stores {1e-9 / least[STORE]:.0f} numbers, of which a step of a formula needs four. A particle "
        f"needs, for each flow of animals, a normal number ({1e9 * least[NORMAL]:.1f} ns) and five logarithms "
        f"({1e9 * least[LOGARITHM]:.1f} ns each); a forecast needs at least the first. With three classes, half the "
        "elements of a vector are empty and each year waits for the last."
    )
    return Section("Hot loops", f"{text}\n\n{markdown(table.rename_axis('loop').reset_index())}", True)
