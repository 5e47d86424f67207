"""What this and all later years' data say of a year's state in a linear Gaussian model, with its gradient.

With a 1 appended to the state, those data have the log likelihood -½ x'Ωx, found by one backward pass:

    Ω[t] = F'WF + Σ zz'/R,   W = AΩ[t+1],   A = (I + Ω[t+1] Q)⁻¹,

where F holds the step's intercept and z the observation (see `Gaussian`). With Q = GG' and LL' = I + G'ΩG, put
H = L⁻¹G' and U = HΩ; then A = I - U'H and W = Ω - U'U. For a gradient Ω̄ by Ω[t], that by Ω[t+1] is (F'A)' Ω̄ F'A,
that by Q is -(F'W)' Ω̄ F'W, and that by F' is 2 Ω̄ F'W.
"""

import numpy as np

from bayesdemog.compiler.kernels import inner, leaf
from bayesdemog.engines.gaussian.matrices import add_cross, clear, cross, invert_lower, lower_root, product, transpose
from bayesdemog.engines.gaussian.model import C, Gaussian, R, Y, add_line, noise_cells
from bayesdemog.expression import Array

# A year's matrices: Ω, its gradient, F'A and F'W, and those of `guided`. Scratch ones follow the last year's.
INFORMATION, BY_INFORMATION, PASSED, WEIGHTED, STEP, PULLED, ROOT, INVERSE, PER_YEAR = range(9)
SCRATCH = 14
_LEAST_VARIANCE = 1e-10  # of an observation, in the guide alone


@leaf
def _observation(m: Gaussian, t: int, k: int, z: Array) -> float:
    """Fills z, and returns 1/R."""
    for i in range(len(z) - 1):
        z[i] = 0.0
    add_line(z, 1.0, m, len(z) - 1 + k, t)
    z[-1] = -m.values[m.rows[Y, k], t]
    return 1 / (m.values[m.rows[R, k], t] + _LEAST_VARIANCE)


@inner
def look_ahead(m: Gaussian, stack: Array) -> None:
    (years, terms), size = m.seen.shape, m.covariance.shape[1]
    z, free, seen, values, cells = np.empty(size + 1), years * PER_YEAR, m.seen, m.values, m.cells
    F, G, Gt, L, V, H, U, a, b = free, free + 1, free + 2, free + 3, free + 4, free + 5, free + 6, free + 7, free + 8
    clear(stack, free - PER_YEAR + INFORMATION)
    for t in range(years - 1, -1, -1):
        now, before = t * PER_YEAR + INFORMATION, (t - 1) * PER_YEAR
        for k in range(terms):
            if seen[t, k]:
                precision = _observation(m, t, k, z)
                for i in range(size + 1):
                    if z[i] != 0:
                        for j in range(size + 1):
                            stack[now, i, j] += precision * z[i] * z[j]
        if t == 0:
            break
        clear(stack, F)
        clear(stack, a)
        stack[F, size, size] = 1.0
        for i in range(size):
            stack[F, i, size] = values[m.rows[C, i], t - 1]
            add_line(stack[F, i], 1.0, m, i, t - 1)
        for e in range(*noise_cells(m, t)):
            stack[a, cells[e, 0], cells[e, 1]] = values[cells[e, 2], t - 1]
        lower_root(stack, G, a, size, 0.0)
        transpose(stack, Gt, G, size)
        cross(stack, a, G, now)
        product(stack, b, a, G)
        lower_root(stack, L, b, size, 1.0)
        invert_lower(stack, V, L, size)
        product(stack, H, V, Gt)
        product(stack, U, V, a)
        product(stack, a, U, F)
        clear(stack, before + PASSED)  # a divergence may have left NaN in the padding
        transpose(stack, before + PASSED, F, size + 1)
        add_cross(stack, before + PASSED, -1.0, a, H)
        cross(stack, before + WEIGHTED, F, now)
        add_cross(stack, before + WEIGHTED, -1.0, a, U)
        product(stack, b, before + WEIGHTED, F)
        for i in range(size + 1):
            for j in range(size + 1):
                stack[before + INFORMATION, i, j] = 0.5 * (stack[b, i, j] + stack[b, j, i])


@inner
def look_back(m: Gaussian, stack: Array, g: Array) -> None:
    """Adds the gradient by the model to the tape's adjoints `g`, from those by each year's Ω, to which it adds."""
    (years, terms), size, seen, cells, starts = m.seen.shape, m.covariance.shape[1], m.seen, m.cells, m.starts
    z, pulls = np.empty(size + 1), np.empty(size + 1)
    a, b = years * PER_YEAR + 7, years * PER_YEAR + 8
    for t in range(years):
        now, before = t * PER_YEAR + BY_INFORMATION, (t - 1) * PER_YEAR
        if t:
            product(stack, a, before + BY_INFORMATION, before + PASSED)
            add_cross(stack, now, 1.0, before + PASSED, a)
            product(stack, a, before + BY_INFORMATION, before + WEIGHTED)
            cross(stack, b, before + WEIGHTED, a)
            for i in range(size):
                g[m.rows[C, i], t - 1] += 2 * stack[a, size, i]
            for e in range(starts[size]):
                g[cells[e, 2], t - 1] += 2 * stack[a, cells[e, 1], cells[e, 0]]
            for e in range(*noise_cells(m, t)):
                row, column = cells[e, 0], cells[e, 1]
                g[cells[e, 2], t - 1] -= stack[b, row, column] * (1 if row == column else 2)
        for k in range(terms):
            if seen[t, k]:
                precision = _observation(m, t, k, z)
                for i in range(size + 1):
                    pulls[i] = 0.0
                    for j in range(size + 1):
                        pulls[i] += precision * stack[now, i, j] * z[j]
                    g[m.rows[R, k], t] -= precision * z[i] * pulls[i]
                g[m.rows[Y, k], t] -= 2 * pulls[size]
                for e in range(starts[size + k], starts[size + k + 1]):
                    g[cells[e, 2], t] += 2 * pulls[cells[e, 1]]
