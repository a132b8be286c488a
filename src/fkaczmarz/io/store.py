"""The one protocol behind which every format hides, and its simplest implementations."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, Self, TypeAlias

import numpy as np

from fkaczmarz.arrays import KB, MB, Array, DType, aligned_empty, ceil_div, spans
from fkaczmarz.errors import InputError, TextError
from fkaczmarz.io.labels.description import Description

#: A ``scipy.sparse.csr_array``, which is imported only when one is made. Indices in a row may be in any order,
#: and repeats add up. It may share memory with the source, so nothing may be done to it in place, not even a sort.
Csr: TypeAlias = Any

#: No real matrix is this large.
ABSURD_BYTES = 10**15
UNTYPED = "has entries of two bytes with no type. They are read as bfloat16."
_WORTHWHILE_READ = 64 * KB
_LARGEST_OPTIONAL_BAND = 8 * MB


class EmptyError(InputError):
    """A source has no rows or no columns. Among the parts of a matrix, such a one is passed over."""


class Store(ABC):
    """A read-only matrix that hands out rectangles, safely from several threads.

    A one-dimensional source is a single column with ``vector`` set. A subclass implements ``read_into``
    and describes its layout in the attributes, from which every read is planned.
    """

    format = "array"
    vector = False
    in_memory = False
    #: Reading any part of a chunk costs as much as reading all of it.
    decoded = False
    #: Entries of a column are adjacent in storage.
    column_major = False
    #: It has ``scan_csr``, which costs far less than ``scan``.
    sparse = False
    #: Bytes that one read holds besides its output.
    overhead = 0
    #: Reads wait on a network, so many should be in flight.
    remote = False
    #: A source string from which another process can cheaply open the same matrix.
    address: str | None = None
    #: Whether ``scan`` notices damage by itself, making ``verify`` redundant.
    scan_verifies = True
    #: The ``epsilon`` of each column, for a table whose columns were saved in different types.
    column_epsilons: Array | None = None
    #: For each column, a number that was subtracted as it was read. See ``Workspace.allow_origins``.
    origins: Array | None = None
    #: Reading rounded some values, so more precise arithmetic on them would prove nothing.
    rounded = False

    def __init__(
        self, name: str, shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...] | None = None
    ) -> None:
        self.name = name
        self.dtype: DType = numeric_type(name, dtype)
        #: The machine epsilon of the type that the values were saved in, which may be coarser than ``dtype``.
        #: It is 0 for an exact type.
        self.epsilon = epsilon_of(dtype)
        if len(shape) > 2:
            raise InputError(
                f"{name} has {len(shape)} dimensions ({' × '.join(map(str, shape))}), but a matrix or a "
                "vector is needed. Save the two-dimensional slice that you want."
            )
        self.vector = len(shape) < 2
        self.shape = as_matrix(shape)
        if 0 in self.shape:
            raise EmptyError(f"{name} is empty ({self.shape[0]} × {self.shape[1]}). Check how it was saved.")
        self.chunks = as_matrix(chunks) if chunks else self.shape
        self.about = Description()
        self._cleanup = ExitStack()

    @abstractmethod
    def read_into(self, row: int, column: int, out: Array) -> None:
        """Fill the 2-D ``out``, of any strides and numeric type, from the rectangle at (row, column)."""

    def rows(self, start: int, stop: int, dtype: DType | None = None) -> Array:
        out = self.buffer(stop - start, dtype)
        self.read_into(start, 0, out)
        return out

    def buffer(self, height: int, dtype: DType | None = None) -> Array:
        """Room for ``height`` rows, in the order that this store fills fastest."""
        return aligned_empty((height, self.shape[1]), dtype or self.dtype, self.column_major)

    def take_into(self, indices: Array, column: int, out: Array) -> None:
        """Fill ``out`` from the rows ``indices``, starting at ``column``.

        Adjacent rows share a read, and a chunk is decoded once, however many of its rows are wanted.
        """
        if self.decoded:
            self._take_by_chunk(indices, column, out)
            return
        edges = [0, *(np.flatnonzero(np.diff(indices) != 1) + 1).tolist(), len(indices)]
        for first, last in zip(edges, edges[1:], strict=False):  # noqa: RUF007
            self.read_into(int(indices[first]), column, out[first:last])

    def _take_by_chunk(self, indices: Array, column: int, out: Array) -> None:
        height, width = self.chunks
        step = width * max(1, MB // self.chunk_bytes)
        order = np.argsort(indices, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(indices[order] // height)) + 1) if order.size else ()
        for group in groups:
            top, bottom = int(indices[group[0]]), int(indices[group[-1]]) + 1
            for left, right in spans(column, column + out.shape[1], step):
                piece = np.empty((bottom - top, right - left), self.dtype, "F" if self.column_major else "C")
                self.read_into(top, left, piece)
                out[group, left - column : right - column] = piece[indices[group] - top]

    def scan_all(self, block_bytes: int = MB) -> Iterator[tuple[int, Array]]:
        """``scan`` over every row."""
        return self.scan(0, self.shape[0], max(1, block_bytes // self.row_bytes))

    def scan(self, start: int, stop: int, height: int) -> Iterator[tuple[int, Array]]:
        """Yield (first row, block) for rows [start, stop), at most ``height`` at a time.

        A block has the stored type, is only valid until the next one, and must not be written to.
        """
        band = self.band_rows
        step = max(1, height // band) * band
        buffer = self.buffer(min(step, stop - start))
        for low, high in spans(start, stop, step):
            self.read_into(low, 0, buffer[: high - low])
            for first, last in spans(0, high - low, height):
                yield low + first, buffer[first:last]

    def scan_csr(self, start: int, stop: int, height: int, entries: int) -> Iterator[tuple[int, Csr]]:
        """Yield (first row, block) for rows [start, stop) of a ``sparse`` store.

        A block has at most ``height`` rows, and at most ``entries`` entries unless it is a single row.
        """
        raise NotImplementedError

    def scan_values(self, block_bytes: int = MB) -> Iterator[Array]:
        """Every stored value, in arrays of any shape that are not empty."""
        if not self.sparse:
            return (block for _, block in self.scan_all(block_bytes))
        blocks = self.scan_csr(0, self.shape[0], self.shape[0], block_bytes // 16)
        return (block.data for _, block in blocks if block.nnz)

    @property
    def band_rows(self) -> int:
        """The fewest whole rows that are worth reading together."""
        height, width = self.chunks
        if self.decoded:
            return min(height, self.shape[0])
        if self.in_memory or self.shape[1] == 1 or (width >= self.shape[1] and not self.column_major):
            return 1
        run = self.dtype.itemsize * (1 if self.column_major else width)
        return max(1, min(height, _WORTHWHILE_READ // run, _LARGEST_OPTIONAL_BAND // self.row_bytes))

    @property
    def scan_bytes(self) -> int:
        """Memory that one ``scan`` holds, however small its blocks are."""
        return self.band_rows * self.row_bytes + self.overhead

    @property
    def checksummed(self) -> bool:
        return type(self).verify not in (Store.verify, View.verify)

    @property
    def row_bytes(self) -> int:
        return self.shape[1] * self.dtype.itemsize

    @property
    def chunk_bytes(self) -> int:
        return self.chunks[0] * self.chunks[1] * self.dtype.itemsize

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.row_bytes

    @property
    def stored_bytes(self) -> int:
        """What one scan handles: ``nbytes``, or for a sparse matrix its entries and their indices."""
        return self.nbytes

    @property
    def stored_row_bytes(self) -> int:
        """Mean stored bytes per row."""
        return ceil_div(self.stored_bytes, self.shape[0])

    @property
    def T(self) -> "Store":
        """The plain transpose, as a view."""
        return Transposed(self)

    def prepared(self) -> "Store":
        """The store to read from. One that must first be copied makes the copy now, and then owns it."""
        return self

    def will_read(self, start: int, stop: int) -> None:  # noqa: B027
        """A hint that rows [start, stop) are wanted soon."""

    def will_reread(self) -> None:  # noqa: B027
        """A hint that chunks will be read many times, a part at a time."""

    def verify(self) -> None:  # noqa: B027
        """Raise ``DamagedChunkError`` if what ``read_into`` serves differs from its checksums."""

    def position(self, row: int, column: int) -> tuple[int, int]:
        """Where an entry is in the source as the user saved it."""
        return row, column

    def part_of(self, row: int) -> str:
        """For messages: where a row is, if the source is in parts."""
        return ""

    def note_column_types(self, epsilons: Array) -> None:
        """Record the precision in which each column was saved. ``epsilon`` becomes the coarsest."""
        self.epsilon = float(epsilons.max())
        self.column_epsilons = None if (epsilons == self.epsilon).all() else epsilons

    @property
    def epsilons(self) -> Array:
        """The ``epsilon`` of each column."""
        return np.full(self.shape[1], self.epsilon) if self.column_epsilons is None else self.column_epsilons

    def stand_for(self, source: "Store") -> None:
        """Take over what ``source`` knows about its values, as a copy or a view of it must."""
        self.vector, self.epsilon, self.about = source.vector, source.epsilon, source.about.of_view()
        self.column_epsilons, self.origins = source.column_epsilons, source.origins
        self.rounded = source.rounded
        self.part_of = source.part_of  # type: ignore[method-assign]

    def titled(self, role: str) -> str:
        """For messages: its part in the problem, if it has one, and its name."""
        return f"{role} ({self.name})" if role and role != self.name else self.name

    def chunk_name(self, i: int, j: int) -> str:
        return f"({i}, {j})"

    def on_close(self, action: Callable[[], object]) -> None:
        self._cleanup.callback(action)

    def close(self) -> None:
        self._cleanup.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class ArrayStore(Store):
    """A NumPy array that is already in memory."""

    in_memory = True

    def __init__(self, name: str, array: Array) -> None:
        super().__init__(name, array.shape, array.dtype)
        self.array = array if array.ndim == 2 else array.reshape(self.shape)
        self.column_major = self.shape[1] > 1 and abs(self.array.strides[0]) < abs(self.array.strides[1])

    def read_into(self, row: int, column: int, out: Array) -> None:
        out[...] = self.array[row : row + out.shape[0], column : column + out.shape[1]]

    def take_into(self, indices: Array, column: int, out: Array) -> None:
        if out.shape[1] == self.shape[1] and out.dtype == self.array.dtype and self.array.flags.c_contiguous:
            np.take(self.array, indices, axis=0, out=out, mode="clip")
        else:
            out[...] = self.array[indices, column : column + out.shape[1]]

    def scan(self, start: int, stop: int, height: int) -> Iterator[tuple[int, Array]]:
        for low, high in spans(start, stop, height):
            yield low, self.array[low:high]


class View(Store):
    """A store that presents another one differently. Closing it closes ``base``."""

    def __init__(self, base: Store, dtype: DType | None = None) -> None:
        super().__init__(base.name, base.shape, dtype or base.dtype, base.chunks)
        self.base = base
        self.format = base.format
        self.stand_for(base)
        if self.dtype != base.dtype:
            self.epsilon = max(self.epsilon, epsilon_of(self.dtype))
            if self.column_epsilons is not None:
                self.note_column_types(np.maximum(self.column_epsilons, epsilon_of(self.dtype)))
        self.in_memory, self.decoded, self.column_major = base.in_memory, base.decoded, base.column_major
        self.overhead, self.remote, self.scan_verifies = base.overhead, base.remote, base.scan_verifies
        self.on_close(base.close)

    def read_into(self, row: int, column: int, out: Array) -> None:
        self.base.read_into(row, column, out)

    def will_reread(self) -> None:
        self.base.will_reread()

    def verify(self) -> None:
        self.base.verify()

    def position(self, row: int, column: int) -> tuple[int, int]:
        return self.base.position(row, column)


class Transposed(View):
    """The plain transpose of ``base``.

    With ``native``, the transpose is the matrix that the user saved, and ``base`` is only how its format
    lays it out: Fortran order, say.
    """

    def __init__(self, base: Store, *, native: bool = False) -> None:
        super().__init__(base)
        self.native = native
        self.shape, self.chunks = base.shape[::-1], base.chunks[::-1]
        self.about = base.about.transposed()
        self.column_epsilons = self.origins = None
        self.column_major = not base.column_major and self.shape[1] > 1
        self.vector = False
        # Checksums follow the rows of the base, so a scan across them cannot use them.
        self.scan_verifies = base.scan_verifies and not base.checksummed

    def read_into(self, row: int, column: int, out: Array) -> None:
        self.base.read_into(column, row, out.T)

    def take_into(self, indices: Array, column: int, out: Array) -> None:
        if isinstance(self.base, ArrayStore):
            out[...] = self.base.array.T[indices, column : column + out.shape[1]]
        else:
            super().take_into(indices, column, out)

    def scan(self, start: int, stop: int, height: int) -> Iterator[tuple[int, Array]]:
        if not isinstance(self.base, ArrayStore):
            return super().scan(start, stop, height)
        array = self.base.array.T
        return ((low, array[low:high]) for low, high in spans(start, stop, height))

    @property
    def T(self) -> Store:
        return Transposed(self) if self.native else self.base

    def position(self, row: int, column: int) -> tuple[int, int]:
        return (row, column) if self.native else self.base.position(column, row)


def array_store(name: str, array: Array) -> Store:
    """``array``, converted as it is read if its byte order or its type is one that BLAS does not take."""
    held = ArrayStore(name, array)
    return held if held.dtype == array.dtype else View(held)


def as_matrix(shape: tuple[int, ...]) -> tuple[int, int]:
    padded = (*shape, 1, 1)
    return int(padded[0]), int(padded[1])


def epsilon_of(dtype: Any) -> float:
    """The distance from 1 to the next number of a floating type, and 0 for integers and booleans."""
    found = np.dtype(dtype)
    if _is_short_float(found):
        return float(sys.modules["ml_dtypes"].finfo(found.type).eps)
    return 0.0 if found.kind in "biu" else float(np.finfo(found).eps)


def holds_numbers(dtype: Any) -> bool:
    return np.dtype(dtype).kind in "biufc" or _is_short_float(np.dtype(dtype))


def bfloat16() -> DType:
    """NumPy lacks this type. Stores read it as float32, which holds every such number exactly."""
    import ml_dtypes

    found: DType = np.dtype(ml_dtypes.bfloat16)
    return found


def typed(stored: DType) -> DType:
    """``stored``, or bfloat16 for two plain bytes: that is how NumPy and h5py save a type that they do not know."""
    return bfloat16() if stored == np.dtype("V2") else stored


def _is_short_float(dtype: DType) -> bool:
    """bfloat16 or a float8, as JAX and TensorFlow use them."""
    return dtype.type.__module__ == "ml_dtypes" and dtype.name.startswith(("bfloat16", "float"))


def numeric_type(name: str, dtype: Any) -> DType:
    """The type in which values of ``dtype`` are read, if they are numbers: one of NumPy's, in native byte order."""
    found: DType = np.dtype(dtype)
    if _is_short_float(found):
        return np.dtype(np.float32)
    if found.kind not in "biufc":
        what = {"O": "Python objects", "V": "records", "M": "dates", "m": "durations"}.get(
            found.kind, "strings"
        )
        error = InputError if found.kind in "VMm" else TextError
        raise error(f"{name} holds {what} ({found}), not numbers. Save it as a numeric array.")
    return found.newbyteorder("=")
