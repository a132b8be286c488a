"""Stores side by side, and along a diagonal."""

from collections.abc import Iterator, Sequence
from itertools import accumulate

import numpy as np

from fkaczmarz.arrays import MB, Array, double, spans
from fkaczmarz.io.store import Csr, Store


def csr_rows(store: Store, start: int, stop: int) -> Csr:
    """Rows [start, stop) of any store."""
    import scipy.sparse

    if not store.sparse:
        return scipy.sparse.csr_array(store.rows(start, stop, double(store.dtype)))
    blocks = [block.copy() for _, block in store.scan_csr(start, stop, stop - start, MB)]
    return scipy.sparse.vstack(blocks, format="csr")


class Joined(Store):
    """The columns of all ``parts`` in double precision, each times its entry of ``factors``. It does not own them.

    Reads are planned for the last part, so the others must be cheap to read in pieces.
    """

    def __init__(self, name: str, parts: Sequence[Store], factors: Array | None = None) -> None:
        *self._lefts, width = accumulate((part.shape[1] for part in parts), initial=0)
        last, height = parts[-1], parts[-1].shape[0]
        dtype = double(*(part.dtype for part in parts))
        super().__init__(name, (height, width), dtype, (last.chunks[0] if last.decoded else height, width))
        self._parts, self._factors = parts, factors
        self.note_column_types(np.concatenate([part.epsilons for part in parts]))
        self.sparse = any(part.sparse for part in parts) and 2 * self._entry_bytes < self.nbytes
        self.decoded, self.remote = last.decoded, last.remote
        self.column_major = last.column_major and not self.sparse
        self.overhead = sum(part.overhead for part in parts) + 4 * MB * self.sparse
        self.rounded = any(part.rounded for part in parts)
        self.scan_verifies = all(part.scan_verifies and not part.checksummed for part in parts)

    @property
    def _entry_bytes(self) -> int:
        return sum(part.stored_bytes * self.dtype.itemsize // part.dtype.itemsize for part in self._parts)

    @property
    def stored_bytes(self) -> int:
        return self._entry_bytes if self.sparse else self.nbytes

    @property
    def checksummed(self) -> bool:
        return any(part.checksummed for part in self._parts)

    def verify(self) -> None:
        for part in self._parts:
            part.verify()

    def read_into(self, row: int, column: int, out: Array) -> None:
        end = column + out.shape[1]
        for left, part in zip(self._lefts, self._parts, strict=True):
            low, high = max(column, left), min(end, left + part.shape[1])
            if low < high:
                part.read_into(row, low - left, out[:, low - column : high - column])
        if self._factors is not None:
            out *= self._factors[column:end]

    def scan_csr(self, start: int, stop: int, height: int, entries: int) -> Iterator[tuple[int, Csr]]:
        import scipy.sparse

        lead = max(self._parts, key=lambda part: (part.sparse, part.stored_bytes))
        height = max(1, min(height, 8 * entries // self.stored_row_bytes))
        for row, own in lead.scan_csr(start, stop, height, entries):
            blocks = [
                own if part is lead else csr_rows(part, row, row + own.shape[0]) for part in self._parts
            ]
            block = scipy.sparse.hstack(blocks, format="csr", dtype=self.dtype)
            if self._factors is not None:
                block.data = block.data * self._factors[block.indices]
            yield row, block


class AfterIdentity(Store):
    """The block diagonal of an identity of ``count`` rows, and ``base`` with its columns times ``factors``."""

    def __init__(self, base: Store, count: int, factors: Array) -> None:
        super().__init__(base.name, (base.shape[0] + count, base.shape[1] + count), double(base.dtype))
        self._base, self._count, self._factors = base, count, factors
        self.epsilon, self.overhead, self.column_major = base.epsilon, base.overhead, base.column_major

    def read_into(self, row: int, column: int, out: Array) -> None:
        count, (height, width) = self._count, out.shape
        out[...] = 0
        diagonal = np.arange(max(row, column), min(count, row + height, column + width))
        out[diagonal - row, diagonal - column] = 1
        top, left = max(row, count), max(column, count)
        if top < row + height and left < column + width:
            rest = out[top - row :, left - column :]
            self._base.read_into(top - count, left - count, rest)
            rest *= self._factors[left - count : column + width - count]


def row_spans(*stores: Store) -> Iterator[tuple[int, int]]:
    """Spans of rows of which all ``stores`` together take about two megabytes as doubles."""
    width = sum(store.shape[1] for store in stores)
    bands = max(store.band_rows for store in stores)
    return iter(spans(0, stores[0].shape[0], max(1, MB // 4 // width // bands) * bands))
