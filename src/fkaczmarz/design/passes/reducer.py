"""Reducing the rows of a tall matrix to its factor, in one pass."""

from typing import Protocol

import numpy as np

from fkaczmarz.arrays import MB, Array, DType, Span, Sums, ceil_div, double
from fkaczmarz.design.design import Design, Scaling
from fkaczmarz.design.finite import require_finite
from fkaczmarz.design.passes.kernels import CompiledGram, Gram, Remainders
from fkaczmarz.design.passes.triangular import Triangularize
from fkaczmarz.io.store import Store
from fkaczmarz.linalg.factor import Factor, cholesky, roughness, single_suffices
from fkaczmarz.linalg.split import Split
from fkaczmarz.records import dataclass, replace
from fkaczmarz.runtime.passes import Runner, Summed, tasks
from fkaczmarz.runtime.routes import forced

#: A stored factor comes from a Gram matrix only up to this scaled condition number.
STORED_CONDITION = 100.0
#: Square matrices that a reduction may hold without drawing on its room. Each further thread adds two.
SQUARES = 6
_WIDE_SQUARE = 8 * MB
_COMPILED_BLOCK = 4 * MB
#: Pairs of entries that share a row, from which a compiled Gram matrix saves more time than loading Numba takes.
_PAIRS_WORTH_COMPILING = 1e8
#: In a matrix with a larger share of its entries stored, BLAS on expanded rows is as quick as a compiled loop.
_DENSEST_COMPILED = 0.2


class Sweep(Protocol):
    def __call__(self, job: Summed, rows: Design, spans: list[Span], /) -> Sums: ...


@dataclass(frozen=True)
class Reducer:
    """Factors ``rows`` through ``sweep``, with ``room`` bytes besides SQUARES matrices."""

    rows: Design
    sweep: Sweep
    room: int
    workers: int

    def by_gram(self, worst_condition: float = np.inf) -> Factor | None:
        """The Cholesky factor of A*A, or None where rounding or range would spoil it."""
        job, spans = self.gram_job()
        gram, products, energy, live = self.sweep(job, self.rows, spans)
        return cholesky(gram, products, energy, live > 0, worst_condition)

    def factor(self, worst_condition: float) -> Factor:
        """From a Gram matrix up to ``worst_condition``, and otherwise by QR."""
        return (self.by_gram(worst_condition) if worst_condition > 1 else None) or self.by_qr()

    def gram_job(self, *, compiled: bool = True) -> tuple[Gram, list[Span]]:
        """The pass for A*A and its spans, sized for the room. Without ``compiled``, the sizes suit ``Block.gram``."""
        width, size = self.rows.matrix.shape[1], self.rows.scaling.dtype.itemsize
        square, row = width * width * size, self._row_bytes
        alone = self.workers == 1 or (2 * self.workers + 3 - SQUARES) * square > self.room // 2
        room = self.room // 2 // (1 if alone else self.workers)
        bare = self.rows.as_stored and self.rows.scaling.dtype.kind == "f"
        # Rows that need no converted copy can fill the room, or the band of chunks that is in memory anyway.
        copied = row + 2 * width * size
        affordable = max(room // row, self.rows.matrix.band_rows) if bare else room // copied
        if self.rows.scaling.dtype == np.float32:
            affordable = max(affordable, room // row)
        height = max(1, min(max(8 * width, 2 * MB // row), affordable))
        if compiled and self.rows.compiled:
            # Each worker has one square matrix. A block is read at random, so it must stay in the cache.
            alone = self.workers == 1 or (self.workers + 3 - SQUARES) * square > self.room // 2
            row = self.rows.converted_row_bytes + self.rows.n_targets * size
            height = max(1, min(_COMPILED_BLOCK, self.room // 6 // (1 if alone else self.workers)) // row)
            # A span costs a few sweeps over its square, so a tall matrix gets longer ones.
            m = self.rows.matrix.shape[0]
            span = min(max(max(2 * square, 32 * MB) // row, min(8 * square // row, m // 16)), ceil_div(m, 4))
            return CompiledGram(height, exclusive=alone), tasks(self.rows.matrix, rows=max(height, span))
        if self.rows.matrix.sparse:
            # A block costs a pass over a square matrix, and is held by rows and by columns. Threads share a wide one.
            alone |= square >= _WIDE_SQUARE
            row = self.rows.converted_row_bytes + self.rows.n_targets * size
            height = max(1, min(max(square, MB), self.room // 8 // (1 if alone else self.workers)) // row)
            if alone:
                return Gram(height, exclusive=True), tasks(self.rows.matrix, rows=max(height, 64 * MB // row))
        return Gram(height, exclusive=alone), self._tasks(height, row)

    def remainders_job(self, split: Split) -> Remainders:
        """The second pass of ``split``."""
        crowded = (3 * self.workers + 2) * split.combinations.nbytes > self.room
        return Remainders(split.combinations, split.x, crowded)

    def by_single_gram(self) -> Factor | None:
        """The Cholesky factor of A*A as formed in single precision, in half the time. It serves as a sample of all
        the rows: ``sample_ratio`` allows for its error. None if that error is too large, or the range too small."""
        rows = self.rows.in_single_precision()
        factor = replace(self, rows=rows).by_gram() if rows else None
        if factor is None or not single_suffices(factor):
            return None
        return replace(factor, sample_ratio=1 / (1 - roughness(factor)))

    def by_qr(self, level: Array | None = None) -> Factor:
        """R from Householder reflections, with a real diagonal that is not negative. See ``Triangularize``."""
        job, spans = self.qr_job(level)
        triangle, projected, leftover = self.sweep(job, self.rows, spans)
        signs = np.where(triangle.diagonal().real < 0, -1.0, 1.0)[:, None]
        triangle *= signs
        return Factor(triangle, signs * projected, leftover)

    def qr_job(self, level: Array | None = None) -> tuple[Triangularize, list[Span]]:
        """The pass for R and its spans, sized for the room."""
        width, row = self.rows.matrix.shape[1], self._row_bytes
        height = max(width, min(max(8 * width, 4 * MB // row), self.room // (2 * row)))
        return Triangularize(height, level), self._tasks(height, row)

    @property
    def _row_bytes(self) -> int:
        return sum(store.shape[1] for store in self.rows.stores.values()) * self.rows.scaling.dtype.itemsize

    def _tasks(self, height: int, row: int) -> list[Span]:
        rows, width = self.rows.matrix.shape
        return tasks(
            self.rows.matrix, rows=min(max(height, 64 * MB // row), max(width, MB // row, ceil_div(rows, 4)))
        )


def compiling_pays(store: Store, dtype: DType) -> bool:
    """Whether the Gram matrix of ``store``, in arithmetic of ``dtype``, should come from compiled loops."""
    if not store.sparse or dtype.kind == "c" or store.shape[1] >= 2**31:
        return False
    m, k = store.shape
    entries = store.stored_bytes / (store.dtype.itemsize + 4) / m
    return forced("compiled") or (
        m * entries**2 >= _PAIRS_WORTH_COMPILING and entries <= _DENSEST_COMPILED * k
    )


def factor_fits(store: Store, spare: int) -> bool:
    return _room(store, spare) >= 8 * MB


def reducer_within(rows: Design, spare: int, runner: Runner) -> Reducer:
    """One that may use all ``spare`` bytes, for which ``factor_fits``."""
    workers = 1 if runner.distributed else runner.workers
    return Reducer(
        rows, runner.reduce, min(512 * MB, max(8 * MB, _room(rows.matrix, spare, workers))), workers
    )


def stored_factor(store: Store, spare: int, runner: Runner) -> Array:
    """The R that ``fk pack --gram`` keeps."""
    reducer = reducer_within(Design(store, scaling=Scaling(double(store.dtype))), spare, runner)
    triangle = reducer.factor(STORED_CONDITION).triangle
    if not np.isfinite(triangle).all():
        require_finite(store)
    return np.ascontiguousarray(triangle)


def _room(store: Store, spare: int, workers: int = 1) -> int:
    square = store.shape[1] ** 2 * double(store.dtype).itemsize
    return spare * 7 // 8 - SQUARES * square - workers * store.scan_bytes
