"""One step of block Lanczos: a pass with both products by X, and making its result orthonormal."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.linalg

from fkaczmarz.arrays import Array, Sums, adjoint_times, norms
from fkaczmarz.passes.blocks.base import Block, threads_of_block
from fkaczmarz.passes.kernels import Summed
from fkaczmarz.passes.rows import Rows

#: Cholesky QR leaves columns orthogonal to ε times the square of their condition, which a second round then mends.
_WORST_FOR_CHOLESKY = 1e5


@dataclass
class Normal(Summed):
    """(A*A x,) for each of the P panels of ``x``, which is P × n × r.

    The threads of an exclusive pass share the panels, and so one result. The bits are the same either way.
    """

    x: Array
    height: int
    exclusive: bool = field(default=False, compare=False)
    label = "Normal"

    def compute(self, rows: Rows, start: int, stop: int) -> Sums:
        total = np.zeros_like(self.x)

        def add(block: Block, panel: int) -> None:
            total[panel] += block.adjoint_times(block.times(self.x[panel]))

        with ThreadPoolExecutor(threads_of_block.get()) as pool:
            each = pool.map if threads_of_block.get() > 1 and len(total) > 1 else map
            for block, _ in rows.blocks(start, stop, self.height):
                list(each(partial(add, block), range(len(total))))
        return (total,)


def orthonormalize(block: Array, basis: Array, recent: int) -> tuple[Array, Array]:
    """Overwrite ``block`` (n × b, in Fortran order) with an orthonormal N that is orthogonal to ``basis`` (n × p).

    Returns H and C, for which the block was basis · H + N C. The first round removes only the ``recent`` last vectors
    of the basis, where a Lanczos product mostly lies. The rounds end with one that cancelled little, and so was right.
    """
    (multiply,) = scipy.linalg.get_blas_funcs(("gemm",), (block,))
    count, width = basis.shape[1], block.shape[1]
    inside, outside = np.zeros((count, width), block.dtype), np.eye(width, dtype=block.dtype)
    low, first = max(0, count - recent), True
    while True:
        if low < count:
            coordinates = adjoint_times(basis[:, low:], block)
            multiply(-1, basis[:, low:], coordinates, 1, block, overwrite_c=True)
            inside[low:] += coordinates @ outside
        triangle = _qr(block)
        outside = triangle @ outside
        if not first and scipy.linalg.svdvals(triangle)[-1] > 0.5:
            return inside, outside
        low, first = 0, False


def _qr(block: Array) -> Array:
    """Overwrite ``block`` with Q, and return R. Householder's method takes several times as long as Cholesky's."""
    with suppress(np.linalg.LinAlgError, ValueError):
        triangle: Array = scipy.linalg.cholesky(adjoint_times(block, block))
        if np.linalg.cond(triangle / norms(triangle)) < _WORST_FOR_CHOLESKY:
            (solve,) = scipy.linalg.get_blas_funcs(("trsm",), (block,))
            solve(1, triangle, block, side=1, overwrite_b=True)
            return triangle
    block[...], triangle = scipy.linalg.qr(block, mode="economic", overwrite_a=True, check_finite=False)
    return triangle
