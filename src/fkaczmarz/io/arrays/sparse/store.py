"""A sparse matrix in CSR form, read from its three vectors wherever they are."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from fkaczmarz.arrays import MB, Array, ceil_div, spans
from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays.sparse.narrow import narrow_values
from fkaczmarz.io.spool import values_of
from fkaczmarz.io.store import Csr, Store

#: Entries that are expanded at once.
_READ_ENTRIES = 2**15
_POINTERS_AT_ONCE = 2**15
#: A row with more entries than this is searched for a stretch of columns, instead of being read whole.
_LONG_ROW = 2**13


class SparseStore(Store):
    """A matrix of zeros until ``attach`` gives it entries."""

    sparse = True

    def __init__(self, name: str, shape: tuple[int, ...], dtype: Any) -> None:
        if min(shape, default=0) < 0:
            raise InputError(f"{name} claims the shape {shape}, which is impossible. Save it again.")
        super().__init__(name, shape, dtype)
        if self.shape[0] * self.shape[1] >= 2**62:
            raise self.too_large()
        self.entries = 0
        #: Whether the vectors are the source's own, so that opening it again costs next to nothing.
        self.in_place = False
        self.index_type = np.dtype(np.int32 if self.shape[1] < 2**31 else np.int64)
        self._vectors: tuple[Store, ...] = ()
        self._ordered = True

    def attach(self, values: Store, indices: Store, pointers: Store, *, ordered: bool = False) -> None:
        """Read from these vectors, which the caller keeps open. ``ordered`` promises sound ones, sorted in each row.

        Pointers and indices are checked whenever they are read. SciPy's kernels would trust them.
        """
        if indices.dtype.kind not in "iu":
            raise invalid(self.name, "its indices are not integers")
        self.entries = count_entries(
            self.name, pointers, self.shape[0], min(values.shape[0], indices.shape[0])
        )
        self._vectors, self._ordered = (values, indices, pointers), ordered
        self.scan_verifies = not self.checksummed
        # Values as they are stored and in double precision, and their indices. A block may be as long as two rows.
        self.overhead = (
            min(self.entries, max(_READ_ENTRIES, 2 * self.shape[1])) * (self.dtype.itemsize + 32) + 4 * MB
        )

    @property
    def stored_bytes(self) -> int:
        return self.entries * (self.dtype.itemsize + self.index_type.itemsize) + 4 * self.shape[0]

    @property
    def checksummed(self) -> bool:
        return any(vector.checksummed for vector in self._vectors)

    def verify(self) -> None:
        for vector in self._vectors:
            vector.verify()

    def scan_csr(self, start: int, stop: int, height: int, entries: int) -> Iterator[tuple[int, Csr]]:
        for row, edges in self._stretches(start, stop, height, entries):
            values, indices = self._read(row, edges)
            pointers = edges - edges[0]
            # They may be views of the caller's own arrays, which SciPy likes to sort in place.
            values.flags.writeable = indices.flags.writeable = False
            yield row, as_csr(values, indices, pointers, self.shape[1])

    def scan_values(self, block_bytes: int = MB) -> Iterator[Array]:
        if not self._ordered:
            # A scan of the rows also checks the source's pointers and indices.
            return super().scan_values(block_bytes)
        stretches = spans(0, self.entries, max(1, block_bytes // 16))
        return (values_of(self._vectors[0], low, high) for low, high in stretches)

    def rows_where(self, test: Callable[[Array], Array]) -> Iterator[int]:
        """The rows with an entry for which ``test`` is true, in order. Empty rows add nothing to its time."""
        first = stop = 0
        for values in self.scan_values():
            for entry in (first + np.flatnonzero(test(values))).tolist():
                if entry >= stop:
                    row = (
                        bisect_right(range(self.shape[0]), entry, key=lambda at: self._pointers(at, at)[0])
                        - 1
                    )
                    stop = int(self._pointers(row, row + 1)[1])
                    yield row
            first += len(values)

    def read_into(self, row: int, column: int, out: Array) -> None:
        out[...] = 0
        (height, wanted), width = out.shape, self.shape[1]
        for first, edges in self._stretches(row, row + height, _POINTERS_AT_ONCE, _READ_ENTRIES):
            if self._ordered and wanted < width and edges[-1] - edges[0] > _LONG_ROW * (len(edges) - 1):
                pieces = [
                    (first + i, self._within(*ends, column, wanted)) for i, ends in enumerate(pairwise(edges))
                ]
            else:
                pieces = [(first, edges)]
            for top, piece in pieces:
                values, columns = self._read(top, piece)
                rows = np.repeat(np.arange(top - row, top - row + len(piece) - 1), np.diff(piece))
                if wanted < width:
                    inside = (columns >= column) & (columns < column + wanted)
                    rows, columns, values = rows[inside], columns[inside] - column, values[inside]
                if self._ordered or ((np.diff(columns) > 0) | (np.diff(rows) > 0)).all():
                    out[rows, columns] = values
                else:
                    np.add.at(out, (rows, columns), values.astype(out.dtype))

    def too_large(self) -> InputError:
        return InputError(
            f"{self.name} claims to be {self.shape[0]} × {self.shape[1]}, which is too large to be real. "
            "Check its header."
        )

    def outside(self, row: int, column: int) -> InputError:
        return InputError(
            f"{self.name} is {self.shape[0]} × {self.shape[1]}, but has an entry at row {row}, "
            f"column {column} (counting from 0), which is outside it. Save it again."
        )

    def _pointers(self, start: int, stop: int) -> Array:
        if not self._vectors:
            return np.zeros(stop - start + 1, np.int64)
        return rising(self.name, values_of(self._vectors[2], start, stop + 1), self.entries)

    def _stretches(self, start: int, stop: int, height: int, entries: int) -> Iterator[tuple[int, Array]]:
        """(first row, pointers) of consecutive blocks."""
        step = (
            ceil_div(_POINTERS_AT_ONCE, height) * height if height < _POINTERS_AT_ONCE else _POINTERS_AT_ONCE
        )
        for low in range(start, stop, step):
            high = min(stop, low + step)
            edges, at = self._pointers(low, high), 0
            while at < high - low:
                end = int(edges.searchsorted(edges[at] + entries, "right")) - 1
                end = max(at + 1, min(end, at + height))
                yield low + at, edges[at : end + 1]
                at = end

    def _within(self, low: int, high: int, column: int, count: int) -> Array:
        """The pointers that enclose ``count`` columns from ``column`` on, among the entries [low, high) of a row."""

        def index(at: int) -> int:
            return int(values_of(self._vectors[1], at, at + 1)[0])

        return np.array([bisect_left(range(high), end, low, key=index) for end in (column, column + count)])

    def _read(self, row: int, edges: Array) -> tuple[Array, Array]:
        """The values and the checked indices of the rows from ``row`` on that have the pointers ``edges``."""
        low, high = int(edges[0]), int(edges[-1])
        if low == high:
            return np.empty(0, self.dtype), np.empty(0, self.index_type)
        values, indices = (narrow_values(vector, low, high) for vector in self._vectors[:2])
        # Read as unsigned, a negative index is above every positive one.
        limit = min(self.shape[1], 2 ** (8 * indices.itemsize - (indices.dtype.kind == "i")))
        if int(indices.view(indices.dtype.str.replace("i", "u")).max()) >= limit:
            at = int(np.argmax((indices < 0) | (indices >= self.shape[1])))
            raise self.outside(row + int(edges.searchsorted(low + at, "right")) - 1, indices[at])
        return values.astype(self.dtype, copy=False), indices.astype(self.index_type, copy=False)


def as_csr(values: Array, indices: Array, pointers: Array, width: int) -> Csr:
    """A SciPy array on these vectors, which must be sound. Half precision, which SciPy lacks, becomes single."""
    values = values.astype(np.float32) if values.dtype == np.float16 else values
    kind = np.int32 if max(len(values), len(pointers), width) < 2**31 else np.int64
    indices, pointers = indices.astype(kind, copy=False), pointers.astype(kind, copy=False)
    return _on_vectors(_empty(len(pointers) - 1, width)[0], values, indices, pointers)


def transposed(matrix: Csr) -> Any:
    """``matrix.T``, on the same vectors."""
    return _on_vectors(_empty(*matrix.shape)[1], matrix.data, matrix.indices, matrix.indptr)


@lru_cache(4)
def _empty(height: int, width: int) -> tuple[Csr, Any]:
    """A CSR array of zeros, and its transpose. Its pointers take no memory."""
    from scipy.sparse import csr_array

    matrix = csr_array((height, width))
    pair = matrix, matrix.T
    for each in pair:
        each.indptr = np.broadcast_to(each.indptr.dtype.type(0), height + 1)
    return pair


def _on_vectors(empty: Any, values: Array, indices: Array, pointers: Array) -> Any:
    """SciPy's constructor would hold the interpreter lock for a third as long as a product takes, and copy views."""
    matrix = with_values(empty, values)
    matrix.indices, matrix.indptr = indices, pointers
    return matrix


def with_values(matrix: Csr, values: Array) -> Csr:
    """``matrix`` with other values in the same places. A shallow copy skips the checks of SciPy's constructor."""
    other = object.__new__(type(matrix))
    vars(other).update(vars(matrix), data=values)
    return other


def stack_csr(blocks: Sequence[Csr]) -> Csr:
    """The rows of ``blocks`` one below another, with far less overhead for each than ``scipy.sparse.vstack``."""
    lengths = np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)])
    values, indices = (
        np.concatenate([getattr(block, part) for block in blocks]) for part in ("data", "indices")
    )
    return as_csr(values, indices, lengths.cumsum(), blocks[0].shape[1])


def count_entries(name: str, pointers: Store, lines: int, stored: int) -> int:
    """How many of the ``stored`` entries the pointers of ``lines`` rows or columns cover."""
    if pointers.shape[0] != lines + 1:
        raise invalid(name, f"it has {pointers.shape[0]} pointers, not {lines + 1}")
    if pointers.dtype.kind not in "iu":
        raise invalid(name, "its indices are not integers")
    first, last = (int(values_of(pointers, at, at + 1)[0]) for at in (0, lines))
    if first != 0 or last < 0:
        raise invalid(name, "its pointers do not rise from 0")
    if last > stored:
        raise invalid(name, f"its pointers reach entry {last}, but it has {stored}")
    return last


def rising(name: str, pointers: Array, entries: int) -> Array:
    """A stretch of pointers as 64-bit integers, if they never fall and stay within ``entries``."""
    edges = pointers.astype(np.int64)
    if edges[0] < 0 or edges[-1] > entries or (edges[1:] < edges[:-1]).any():
        raise invalid(name, "its pointers do not rise from 0 to the number of its entries")
    return edges


def invalid(name: str, cause: str) -> InputError:
    return InputError(f"{name} is not a valid sparse matrix: {cause}. Save it again.")
