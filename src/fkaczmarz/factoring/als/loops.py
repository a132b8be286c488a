"""Ridge regressions of sparse rows on a shared basis, compiled."""

from typing import Any

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.compiling import compiled

#: The entries of a row whose rows of the basis are gathered at once. They stay in a core's own cache.
_GATHERED = 224
#: The compiler leaves the remainder of a loop over this many entries unvectorised, so zeros pad it.
_LANES = 8


@compiled
def _add_products(rows: Array, count: int, length: int, gram: Array) -> None:
    """Add to the lower triangle of ``gram`` the products of the first ``count`` ``rows``, over ``length`` entries.

    Tiles of 3 × 3 fill the registers, and may reach two rows further. At these sizes BLAS is slower.
    """
    for i in range(0, count, 3):
        for j in range(0, i + 1, 3):
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = rows.dtype.type(0)
            for entry in range(length):
                a0, a1, a2 = rows[i, entry], rows[i + 1, entry], rows[i + 2, entry]
                b0, b1, b2 = rows[j, entry], rows[j + 1, entry], rows[j + 2, entry]
                s00, s01, s02 = s00 + a0 * b0, s01 + a0 * b1, s02 + a0 * b2
                s10, s11, s12 = s10 + a1 * b0, s11 + a1 * b1, s12 + a1 * b2
                s20, s21, s22 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2
            for offset, (first, second, third) in enumerate(
                ((s00, s01, s02), (s10, s11, s12), (s20, s21, s22))
            ):
                gram[i + offset, j] += first
                gram[i + offset, j + 1] += second
                gram[i + offset, j + 2] += third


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
    pointers: Array, columns: Array, values: Array, basis: Array, ridge: float, scores: Array, precision: Any
) -> None:
    """Set each row of ``scores`` (h × w, zeros) to the u that minimises Σ (value − u·basis[column])² + ridge·‖u‖².

    Gram matrices are formed in the type ``precision``.
    """
    width = basis.shape[1]
    # A row's part of the basis has a column for each entry, or if the entries are few, a row for each.
    by_columns, by_rows = (
        np.zeros((width + 2, _GATHERED + _LANES), precision),
        np.zeros((width + 2, width), precision),
    )
    gram, vector = np.empty((width + 2, width + 2)), np.empty(width)
    for row in range(len(scores)):
        first, last, u = pointers[row], pointers[row + 1], scores[row]
        count = last - first
        gram[: min(count, width) + 2] = 0
        if count >= width:
            for low in range(first, last, _GATHERED):
                taken = min(_GATHERED, last - low)
                for entry in range(taken):
                    source, value = basis[columns[low + entry]], values[low + entry]
                    for i in range(width):
                        by_columns[i, entry] = source[i]
                    for i in range(width):
                        u[i] += value * source[i]
                padded = taken + -taken % _LANES
                by_columns[:, taken:padded] = 0
                _add_products(by_columns, width, padded, gram)
            _solve_damped(gram, width, ridge, u)
        elif count:
            # With fewer entries than unknowns, the dual system is the smaller one.
            for entry in range(count):
                source, vector[entry] = basis[columns[first + entry]], values[first + entry]
                for i in range(width):
                    by_rows[entry, i] = source[i]
            _add_products(by_rows, count, width, gram)
            _solve_damped(gram, count, ridge, vector)
            for entry in range(count):
                for i in range(width):
                    u[i] += vector[entry] * by_rows[entry, i]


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
