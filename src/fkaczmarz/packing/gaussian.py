"""Gaussian matrices that exist only as a seed, and products with them whose bits do not depend on the plan.

Every sum runs over a fixed grid of tiles in a fixed order, and without BLAS, so the memory cap, the number
of threads and the format change nothing.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import closing

import numpy as np

from fkaczmarz.arrays import Array, DType, Span, parts, spans
from fkaczmarz.design.design import Design
from fkaczmarz.io.store import Store
from fkaczmarz.runtime.passes import Pass, Runner

_TILE = 2**17
#: Entries in one span of a pass, and the most rows that it may have.
_SPAN, _SPAN_ROWS = 2**23, 2**18


def draw(key: tuple[int, ...], shape: tuple[int, ...], dtype: DType) -> Array:
    """Independent entries of mean 0 and variance 1, the same for the same ``key``."""
    generator = np.random.Generator(np.random.SFC64(np.random.SeedSequence(key[0], spawn_key=key[1:])))
    values = np.empty(shape, dtype)
    generator.standard_normal(out=values.view(np.float64))
    if dtype.kind == "c":
        values *= math.sqrt(0.5)
    return values


class GaussianStore(Store):
    """G + d sᵀ, for a Gaussian matrix G, a Gaussian direction d, and a shift s that ``constrain`` sets."""

    decoded = True

    def __init__(self, name: str, shape: tuple[int, int], dtype: DType, key: tuple[int, ...]) -> None:
        super().__init__(name, shape, dtype, _tile_shape(shape))
        self.overhead = 3 * _TILE * dtype.itemsize
        self._key = key
        self._shift: Array | None = None

    def read_into(self, row: int, column: int, out: Array) -> None:
        for top, left, part in parts(row, column, out, self.chunks):
            (i, down), (j, across) = divmod(top, self.chunks[0]), divmod(left, self.chunks[1])
            part[...] = self._tile(i, j)[down : down + part.shape[0], across : across + part.shape[1]]

    def _tile(self, i: int, j: int) -> Array:
        height, width = self.chunks
        shape = min(height, self.shape[0] - i * height), min(width, self.shape[1] - j * width)
        values = draw((*self._key, 0, i, j), shape, self.dtype)
        if self._shift is not None:
            direction = self.direction(i * height, i * height + shape[0])
            values += direction[:, None] * self._shift[j * width : (j + 1) * width]
        return values

    def direction(self, start: int, stop: int) -> Array:
        """Entries [start, stop) of d."""
        height = self.chunks[0]
        pieces = [
            draw((*self._key, 1, low // height), (height,), self.dtype)[low % height :][: high - low]
            for low, high in spans(start, stop, height)
        ]
        return np.concatenate(pieces)

    def direction_norm(self) -> float:
        return math.sqrt(math.fsum(square_sum(self.direction(*span)) for span in row_spans(self)))

    def constrain(self, target: Array | None, runner: Runner, report: Callable[[float], object]) -> None:
        """Change each column along d alone, so that (this matrix)* d/‖d‖ is ``target``, or zero."""
        length = self.direction_norm()
        shift = adjoint_product(self, self.direction, runner, report)
        shift /= -length
        if target is not None:
            shift += target
        self._shift = shift.conj() / length


def product(store: Store, vector: Array, runner: Runner) -> Iterator[tuple[int, Array]]:
    """``store @ vector``, as (end row, entries) for consecutive spans."""
    with closing(runner.results(_Product(vector), Design(store), row_spans(store))) as results:
        yield from results


def adjoint_product(
    store: Store, vector: Callable[[int, int], Array], runner: Runner, report: Callable[[float], object]
) -> Array:
    """``store* @ vector``, for a vector that is produced span by span."""
    total = np.zeros(store.shape[1], store.dtype)
    with closing(runner.results(_AdjointProduct(vector), Design(store), row_spans(store))) as results:
        for stop, share in results:
            total += share
            report(stop / store.shape[0])
    return total


def row_spans(store: Store) -> list[Span]:
    height = _tile_shape(store.shape)[0]
    rows = min(_SPAN // store.shape[1], _SPAN_ROWS)
    return list(spans(0, store.shape[0], height * max(1, rows // height)))


def square_sum(vector: Array) -> float:
    return float(np.square(vector.view(np.float64)).sum())


class _Product(Pass[Array]):
    streams = True

    def __init__(self, vector: Array) -> None:
        self.vector = vector

    def compute(self, rows: Design, start: int, stop: int) -> Array:
        result = np.zeros(stop - start, rows.matrix.dtype)
        for down, across, tile in _tiles(rows.matrix, start, stop):
            result[down] += np.einsum("ij,j->i", tile, self.vector[across])
        return result


class _AdjointProduct(Pass[Array]):
    streams = True

    def __init__(self, vector: Callable[[int, int], Array]) -> None:
        self.vector = vector

    def compute(self, rows: Design, start: int, stop: int) -> Array:
        result, weights = np.zeros(rows.matrix.shape[1], rows.matrix.dtype), self.vector(start, stop).conj()
        for down, across, tile in _tiles(rows.matrix, start, stop):
            result[across] += np.einsum("ij,i->j", tile, weights[down])
        return np.conjugate(result, out=result)


def _tiles(store: Store, start: int, stop: int) -> Iterator[tuple[slice, slice, Array]]:
    """The tiles of rows [start, stop), with their places counted from ``start``."""
    height, width = _tile_shape(store.shape)
    buffer = np.empty(height * width, store.dtype)
    for top, bottom in spans(start, stop, height):
        for left, right in spans(0, store.shape[1], width):
            tile = buffer[: (bottom - top) * (right - left)].reshape(bottom - top, -1)
            store.read_into(top, left, tile)
            yield slice(top - start, bottom - start), slice(left, right), tile


def _tile_shape(shape: tuple[int, int]) -> tuple[int, int]:
    return min(shape[0], max(1, _TILE // shape[1])), min(shape[1], _TILE)
