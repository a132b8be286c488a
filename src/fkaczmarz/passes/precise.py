"""A gradient with about five more digits than double precision gives, at the speed of BLAS.

Each operand is split into a head of some twenty bits and the rest (Ozaki, Ogita, Oishi and Rump, 2012). Products
of heads, and their sums, are exact in double precision. The other products are small, and so are their errors.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fkaczmarz.arrays import Array, Sums, adjoint_times, squares
from fkaczmarz.passes.kernels import Summed
from fkaczmarz.passes.rows import Rows, piece_rows

#: The rounding errors of this gradient over those of a plain one. A head has at least 17 bits up to k = 2¹⁷.
PRECISION_GAIN = 2.0**-17
_MOST_ROWS = 2048


@dataclass
class PreciseGradient(Summed):
    """(g₁, g₂, ‖r‖² by column), where g₁ + g₂ = A*r for r = b − Ax. Each entry of r is still rounded once."""

    x: Array
    label = "PreciseGradient"

    def compute(self, rows: Rows, start: int, stop: int) -> Sums:
        x, total = self.x, (0 * self.x, 0 * self.x, np.zeros(self.x.shape[1]))
        height = min(_MOST_ROWS, max(16, piece_rows(len(x), x.dtype, x.shape[1]) // 2))
        bits = (51 - math.ceil(math.log2(max(height, len(x))))) // 2
        sums: Sums = total
        with np.errstate(all="ignore"):
            # Weighting a row would round it, so the weights go into the residual instead.
            for block, targets in replace(rows, weights=None).blocks(start, stop, height):
                roots, start = rows.weighted_targets(start, start + len(block))[1], start + len(block)
                matrix = block.dense()
                if roots is not None and not roots.all():
                    matrix, targets = np.where(roots > 0, matrix, 0), np.where(roots > 0, targets, 0)
                sizes = _powers_above(matrix)
                head, rest = _split(matrix / sizes, 1.0, bits)
                z = x * sizes[:, None]
                z_head, z_rest = _split(z, _powers_above(z), bits)
                residual = (targets - np.dot(head, z_head)) - (np.dot(head, z_rest) + np.dot(rest, z))
                energy = squares(residual if roots is None else residual * roots)
                if roots is not None:
                    residual *= roots**2
                r_head, r_rest = _split(residual, _powers_above(residual), bits)
                small = adjoint_times(head, r_rest) + adjoint_times(rest, residual)
                exact = adjoint_times(head, r_head)
                sums = self.merge(sums, (exact * sizes[:, None], small * sizes[:, None], energy))
        return sums

    def merge(self, first: Sums, second: Sums) -> Sums:
        """The large parts are added with Knuth's two-sum, whose error goes to the small ones."""
        with np.errstate(all="ignore"):
            total = first[0] + second[0]
            taken = total - first[0]
            error = (first[0] - (total - taken)) + (second[0] - taken)
            return total, first[1] + second[1] + error, first[2] + second[2]


def _powers_above(matrix: Array) -> Array:
    """For each column, a power of two that no entry exceeds."""
    peaks = np.abs(matrix).max(axis=0)
    powers: Array = np.where(peaks > 0, np.ldexp(1.0, np.frexp(peaks)[1]), np.finfo(float).tiny)
    return powers


def _split(matrix: Array, powers: Array | float, bits: int) -> tuple[Array, Array]:
    """Head and rest, where the head's entries are whole multiples of ``powers`` / 2^bits."""
    shift = powers * 1.5 * 2.0 ** (52 - bits) * (1 + 1j if matrix.dtype.kind == "c" else 1)
    head = (matrix + shift) - shift
    return head, matrix - head
