"""Ridge regressions of sparse rows on a shared basis, compiled."""

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.compiling import compiled

#: The entries of a row whose rows of the basis are gathered at once. They stay in the first two caches.
_GATHERED = 256


@compiled
def _solve_damped(gram: Array, size: int, ridge: float, vector: Array) -> None:
    """Overwrite ``vector`` with (G + ridge·I)⁻¹ times it, where G is the leading ``size`` × ``size`` of ``gram``."""
    # The factor takes the place of the lower triangle, with reciprocals on its diagonal.
    for j in range(size):
        pivot, value = gram[j, j] + ridge, vector[j]
        for inner in range(j):
            pivot -= gram[j, inner] * gram[j, inner]
            value -= gram[j, inner] * vector[inner]
        inverse = gram[j, j] = 1 / np.sqrt(max(pivot, ridge))
        vector[j] = value * inverse
        for i in range(j + 1, size):
            value = gram[i, j]
            for inner in range(j):
                value -= gram[i, inner] * gram[j, inner]
            gram[i, j] = value * inverse
    for i in range(size - 1, -1, -1):
        value = vector[i] = vector[i] * gram[i, i]
        for inner in range(i):
            vector[inner] -= gram[i, inner] * value


@compiled
def solve_rows(
    pointers: Array, columns: Array, values: Array, basis: Array, ridge: float, scores: Array
) -> None:
    """Set each row of ``scores`` (h × w, zeros) to the u that minimises Σ (value − u·basis[column])² + ridge·‖u‖²."""
    width = basis.shape[1]
    gathered = np.empty((max(_GATHERED, width), width))
    gram, part, vector = np.empty((width, width)), np.empty((width, width)), np.empty(width)
    for row in range(len(scores)):
        first, last, u = pointers[row], pointers[row + 1], scores[row]
        count = last - first
        for low in range(first, last, len(gathered)):
            taken = min(len(gathered), last - low)
            for entry in range(taken):
                source, target, value = basis[columns[low + entry]], gathered[entry], values[low + entry]
                for i in range(width):
                    target[i] = source[i]
                    u[i] += value * source[i]
            if count >= width:
                np.dot(gathered[:taken].T, gathered[:taken], gram if low == first else part)
                if low > first:
                    for i in range(width):
                        for j in range(width):
                            gram[i, j] += part[i, j]
        if count >= width:
            _solve_damped(gram, width, ridge, u)
        elif count:
            # With fewer entries than unknowns, the dual system is the smaller one.
            dual = part.reshape(-1)[: count * count].reshape(count, count)
            np.dot(gathered[:count], gathered[:count].T, dual)
            for entry in range(count):
                vector[entry] = values[first + entry]
            _solve_damped(dual, count, ridge, vector)
            for i in range(width):
                u[i] = 0
            for entry in range(count):
                for i in range(width):
                    u[i] += vector[entry] * gathered[entry, i]


@compiled
def add_errors(
    pointers: Array, columns: Array, values: Array, basis: Array, scores: Array, sums: Array
) -> float:
    """The sum of the squared errors. Each error, times its row's scores with 1 for the last, is added to ``sums``."""
    width, total = basis.shape[1], 0.0
    factors = np.ones(width)
    for row in range(len(scores)):
        u = scores[row]
        for i in range(width - 1):
            factors[i] = u[i]
        for entry in range(pointers[row], pointers[row + 1]):
            source, target, error = basis[columns[entry]], sums[columns[entry]], values[entry]
            for i in range(width):
                error -= u[i] * source[i]
            for i in range(width):
                target[i] += error * factors[i]
            total += error * error
    return total
