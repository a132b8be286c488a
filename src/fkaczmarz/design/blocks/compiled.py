"""A real sparse block whose shift and Gram matrix are compiled loops. Importing this module loads Numba.

Indices in a row may be in any order, and repeats add up. The loops take them as unsigned, which spares a test for
negative ones. Products with vectors stay with SciPy: fused loops were only 1.2 to 1.3 times as fast.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.compiling import compiled
from fkaczmarz.design.blocks.sparse import SparseBlock
from fkaczmarz.design.exact import is_long_integer
from fkaczmarz.io.arrays.sparse.store import as_csr
from fkaczmarz.io.store import Csr
from fkaczmarz.runtime.passes import threads_of_block

_ONE = np.uint32(1)


class CompiledBlock(SparseBlock):
    """Its type is float64, and it has fewer than 2³¹ entries and columns."""

    @staticmethod
    def shifted(matrix: Csr, shift: Array) -> Csr:
        if is_long_integer(matrix.dtype):
            return SparseBlock.shifted(matrix, shift)
        filled, height = np.flatnonzero(shift), matrix.shape[0]
        if not len(filled):
            return matrix
        size = matrix.nnz + height * len(filled)
        pointers, indices, values = np.zeros(height + 1, np.int32), np.empty(size, np.int32), np.empty(size)
        _shift(*_vectors(matrix), np.ascontiguousarray(shift, float), filled, pointers, indices, values)
        return as_csr(values[: pointers[-1]], indices[: pointers[-1]], pointers, matrix.shape[1])

    def add_half_gram(self, half: Array, first: int = 0) -> None:
        vectors, threads = _vectors(self._matrix), threads_of_block.get()
        if threads == 1:
            _add_half_gram(*vectors, half, first, 0, 1)
            return
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda part: _add_half_gram(*vectors, half, first, part, threads), range(threads)))


def _vectors(matrix: Csr) -> tuple[Array, Array, Array]:
    """The pointers, indices and values. They always have the same types, so that each loop is compiled once."""
    pointers, indices = (
        np.ascontiguousarray(each, np.int32).view(np.uint32) for each in (matrix.indptr, matrix.indices)
    )
    values = np.ascontiguousarray(matrix.data, float).view()
    pointers.flags.writeable = indices.flags.writeable = values.flags.writeable = False
    return pointers, indices, values


@compiled
def _shift(
    pointers: Array,
    indices: Array,
    values: Array,
    shift: Array,
    filled: Array,
    new_pointers: Array,
    new_indices: Array,
    new_values: Array,
) -> None:
    """Write the rows less ``shift``, which is not zero in the columns ``filled``. Those come last in each row."""
    stored, count = np.zeros(len(shift)), 0
    for row in range(len(pointers) - 1):
        for entry in range(pointers[row], pointers[row + 1]):
            if shift[indices[entry]]:
                stored[indices[entry]] += values[entry]
            else:
                new_indices[count], new_values[count] = indices[entry], values[entry]
                count += 1
        for column in filled:
            if stored[column] != shift[column]:
                new_indices[count], new_values[count] = column, stored[column] - shift[column]
                count += 1
            stored[column] = 0
        new_pointers[row + 1] = count


@compiled
def _add_half_gram(
    pointers: Array, indices: Array, values: Array, half: Array, first: int, part: int, parts: int
) -> None:
    """Add H, for which H + Hᵀ = AᵀA, to the rows ``part``, ``part + parts``, ... of ``half[first:, first:]``.

    Row j of H pairs each entry of column j with the later entries of its row. It stays in the cache meanwhile.
    """
    width = half.shape[0] - first
    starts = np.zeros(width + 2, np.uint32)
    for entry in range(len(indices)):
        starts[indices[entry] + 2] += _ONE
    for column in range(width):
        starts[column + 2] += starts[column + 1]
    # For the entries in the order of their columns: where each is, and where its row ends.
    places = np.empty((len(indices), 2), np.uint32)
    for row in range(len(pointers) - 1):
        for entry in range(pointers[row], pointers[row + 1]):
            slot = starts[indices[entry] + 1]
            starts[indices[entry] + 1] = slot + _ONE
            places[slot, 0], places[slot, 1] = entry, pointers[row + 1]
    for column in range(part, width, parts):
        square, line = 0.0, half[first + column][first:]
        for slot in range(starts[column], starts[column + 1]):
            own, end = places[slot, 0], places[slot, 1]
            value = values[own]
            square += value * value
            for entry in range(own + _ONE, end):
                line[indices[entry]] += value * values[entry]
        line[column] += square / 2
