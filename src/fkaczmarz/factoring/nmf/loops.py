"""Non-negative least squares for many right-hand sides, compiled."""

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.compiling import compiled

#: Sweeps of coordinate descent, which mostly find the support. The active-set method then needs one solve.
_SWEEPS = 4
#: A variable whose pivot is below this share of its diagonal entry depends on the others.
_DEPENDENT = 1e-13
#: A slope below this share of the largest right-hand side is rounding error.
_FLAT = 1e-11


@compiled
def _solve_on(gram: Array, right: Array, support: Array, count: int, lower: Array, solution: Array) -> None:
    """Solve for the first ``count`` variables of ``support``, by Cholesky. A dependent one gets 0."""
    for j in range(count):
        line, pivot, value = gram[support[j]], 1.0, right[support[j]]
        for inner in range(j):
            pivot -= lower[j, inner] * lower[j, inner]
            value -= lower[j, inner] * solution[inner]
        # The diagonal holds reciprocals.
        inverse = lower[j, j] = 1 / np.sqrt(pivot) if pivot > _DEPENDENT else 0.0
        solution[j] = value * inverse
        for i in range(j + 1, count):
            value = line[support[i]]
            for inner in range(j):
                value -= lower[i, inner] * lower[j, inner]
            lower[i, j] = value * inverse
    for i in range(count - 1, -1, -1):
        solution[i] *= lower[i, i]
        for inner in range(i):
            solution[inner] -= lower[i, inner] * solution[i]


@compiled
def solve_rows(gram: Array, rights: Array, out: Array) -> None:
    """For each row b of ``rights`` (h × k), set that of ``out`` to the u ≥ 0 that minimises u·``gram``·u − 2 u·b.

    ``gram`` has a unit diagonal, and ``out`` holds zeros. This is Lawson and Hanson's method, from a warm start.
    """
    k = len(gram)
    slope, solution, lower, support = np.empty(k), np.empty(k), np.empty((k, k)), np.empty(k, np.int64)
    for row in range(len(rights)):
        right, u, flat = rights[row], out[row], 0.0
        for i in range(k):
            slope[i] = right[i]
            flat = max(flat, _FLAT * right[i])
        for _ in range(_SWEEPS):
            for i in range(k):
                change = max(slope[i], -u[i])
                if change != 0:
                    u[i] += change
                    for j in range(k):
                        slope[j] -= change * gram[i, j]
        entering = -1
        for _ in range(10 * k):
            count = 0
            for i in range(k):
                if u[i] > 0:
                    support[count] = i
                    count += 1
            if entering >= 0:
                support[count] = entering
                count += 1
            _solve_on(gram, right, support, count, lower, solution)
            if entering >= 0 and solution[count - 1] <= 0:
                break
            step, blocking, entering = 1.0, -1, -1
            for i in range(count):
                now = u[support[i]]
                if solution[i] < 0 and now < step * (now - solution[i]):
                    step, blocking = now / (now - solution[i]), support[i]
            for i in range(count):
                u[support[i]] = max(0.0, (1 - step) * u[support[i]] + step * solution[i])
            if blocking >= 0:
                u[blocking] = 0
                continue
            for j in range(k):
                slope[j] = right[j]
            for i in range(count):
                score = u[support[i]]
                for j in range(k):
                    slope[j] -= score * gram[support[i], j]
            steepest = flat
            for i in range(k):
                if u[i] == 0 and slope[i] > steepest:
                    steepest, entering = slope[i], i
            if entering < 0:
                break
