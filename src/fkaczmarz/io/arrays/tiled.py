"""Chunks that must be decoded whole."""

from abc import abstractmethod
from contextlib import AbstractContextManager
from typing import Any

from fkaczmarz.arrays import MB, Array, DType, ceil_div, parts
from fkaczmarz.errors import DamagedChunkError
from fkaczmarz.io.faults import blaming, passes_through
from fkaczmarz.io.store import Store, as_matrix

_PIECE_BYTES = 1 * MB


def plain_pieces(shape: tuple[int, ...], dtype: DType) -> tuple[int, int]:
    """The grid in which to slice an array whose library reads any part at the cost of that part."""
    columns, values = max(1, as_matrix(shape)[1]), _PIECE_BYTES // max(1, dtype.itemsize)
    return max(1, values // columns), min(columns, values)


class TiledStore(Store):
    """Assembles rectangles from decoded chunks, holding one at a time."""

    decoded = True
    #: How many copies of a chunk are alive while it is decoded.
    copies = 3

    def __init__(self, name: str, shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...]) -> None:
        super().__init__(name, shape, dtype, chunks)
        self.overhead = self.copies * self.chunk_bytes

    def decoding(self, i: int, j: int) -> AbstractContextManager[None]:
        # Each codec has its own exception for bytes that it cannot decode.
        return blaming(
            self.name,
            lambda error: DamagedChunkError(self.name, self.chunk_name(i, j), f"cannot be decoded ({error})"),
        )


class SlicedStore(TiledStore):
    """An array that a library slices. Small chunks are fetched together, since every call costs."""

    def __init__(self, name: str, shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...]) -> None:
        super().__init__(name, shape, dtype, chunks)
        self.overhead = self.copies * max(self.chunk_bytes, _PIECE_BYTES)
        together = max(1, min(_PIECE_BYTES // self.chunk_bytes, 64))
        across = min(together, ceil_div(self.shape[1], self.chunks[1]))
        #: The most that one call of ``region`` covers.
        self.piece = (together // across * self.chunks[0], across * self.chunks[1])

    @abstractmethod
    def region(self, rows: slice, columns: slice) -> Array:
        """A rectangle, from the library. That of a vector may be 1-D."""

    def read_into(self, row: int, column: int, out: Array) -> None:
        for top, left, part in parts(row, column, out, self.piece):
            try:
                self._copy(top, left, part)
            except Exception as error:
                if passes_through(error):
                    raise
                # Go over it again chunk by chunk, to name the one at fault.
                for low, first, cell in parts(top, left, part, self.chunks):
                    with self.decoding(low // self.chunks[0], first // self.chunks[1]):
                        self._copy(low, first, cell)

    def _copy(self, top: int, left: int, part: Array) -> None:
        values = self.region(slice(top, top + part.shape[0]), slice(left, left + part.shape[1]))
        part[...] = values.reshape(part.shape)
