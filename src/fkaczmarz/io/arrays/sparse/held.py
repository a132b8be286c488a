"""A sparse matrix that is read and checked once, and then scanned in memory."""

import numpy as np

from fkaczmarz.arrays import MB, Array
from fkaczmarz.io.arrays.sparse.store import SparseStore
from fkaczmarz.io.store import ArrayStore, Store


class HeldSparse(SparseStore):
    """A copy of the sparse ``source`` with its values in ``dtype``. It takes ``held_bytes``."""

    def __init__(self, source: Store, dtype: np.dtype[np.generic]) -> None:
        super().__init__(source.name, source.shape, dtype)
        values, indices = (np.empty(_most_entries(source), kind) for kind in (dtype, self.index_type))
        pointers, filled = np.zeros(self.shape[0] + 1, np.int64), 0
        for row, block in source.scan_csr(0, self.shape[0], self.shape[0], MB // 16):
            end = filled + block.nnz
            values[filled:end], indices[filled:end] = block.data, block.indices
            pointers[row + 1 : row + 1 + block.shape[0]] = block.indptr[1:] + np.int64(filled)
            filled = end
        self._values, self._indices = values[:filled], indices[:filled]
        self.attach(*(ArrayStore(self.name, np.atleast_1d(each)) for each in (values, indices, pointers)))
        self.stand_for(source)

    def _read(self, row: int, edges: Array) -> tuple[Array, Array]:
        return self._values[edges[0] : edges[-1]], self._indices[edges[0] : edges[-1]]


def held_bytes(source: Store, dtype: np.dtype[np.generic]) -> int:
    """The size of a ``HeldSparse``."""
    index = 4 if source.shape[1] < 2**31 else 8
    return _most_entries(source) * (dtype.itemsize + index) + 8 * source.shape[0]


def _most_entries(source: Store) -> int:
    return max(1, source.stored_bytes // (source.dtype.itemsize + 4))
