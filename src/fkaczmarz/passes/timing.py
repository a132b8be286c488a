"""A pass over a few spans that times the steps of real passes, where and as those would run."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fkaczmarz.arrays import Array, single
from fkaczmarz.passes.base import Pass
from fkaczmarz.passes.blocks.dense import DenseBlock
from fkaczmarz.passes.kernels import Gradient
from fkaczmarz.passes.rows import Batch, Rows

#: A Gram matrix is timed on at most this many columns and entries, where BLAS is near its full speed.
_GRAM_WIDTH, _GRAM_ENTRIES = 512, 400_000


@dataclass
class Timing(Pass[Array]):
    """Seconds for one row: to read it, to read it again, for its gradient, and for its part of a dense Gram
    matrix in double and in single precision."""

    streams = True

    def compute(self, rows: Rows, start: int, stop: int) -> Array:
        matrix, dtype = rows.matrix, rows.scaling.dtype
        first, gradient = _read_and_multiply(rows, start, stop)
        # No cache helps a decoder or a network. Elsewhere, the quicker of two reads of each block also leaves out
        # the moments in which another process had the core.
        again = first if matrix.decoded or matrix.remote else _read_and_multiply(rows, start, stop)[0]
        times = np.array([sum(first), sum(map(min, first, again)), gradient]) / (stop - start)
        grams = [0.0 if matrix.sparse else _gram(matrix.shape[1], kind) for kind in (dtype, single(dtype))]
        return np.append(times, grams)


def _read_and_multiply(rows: Rows, start: int, stop: int) -> tuple[list[float], float]:
    """The seconds spent waiting for each block, and those spent on all their gradients."""
    x = np.ones((rows.width, rows.n_targets), rows.scaling.dtype)
    waits, multiplying, asked = [], 0.0, time.perf_counter()
    with np.errstate(all="ignore"):
        for block, targets in rows.blocks(start, stop, rows.piece_height(x.dtype, rows.n_targets)):
            waits.append(time.perf_counter() - asked)
            multiplying += _seconds(partial(Gradient(x).residuals, Batch(block, targets, None, None))) * 2
            asked = time.perf_counter()
    return waits, multiplying


def _gram(width: int, dtype: np.dtype[np.generic]) -> float:
    timed = min(width, _GRAM_WIDTH)
    height = min(2048, _GRAM_ENTRIES // timed // (2 if dtype.kind == "c" else 1))
    block = DenseBlock(np.ones((height, timed), dtype))
    return min(_seconds(block.gram) for _ in range(2)) / height * (width / timed) ** 2


def _seconds(work: Callable[[], object]) -> float:
    """On this thread's own clock, which stands still while it waits for a core."""
    started = time.thread_time()
    work()
    return max(time.thread_time() - started, 1e-6)
