"""A block that is a NumPy array."""

import numpy as np

from fkaczmarz.arrays import Array, double, single, spans
from fkaczmarz.design.blocks.base import Block

#: Rows that are summed in single precision before the sum is widened. A longer sum would round by more than a
#: Gram matrix does.
_SINGLE_SUM = 512


class DenseBlock(Block):
    """Products use ``dot``, which releases the GIL. ``matmul`` keeps it when the result is small."""

    def __init__(self, array: Array) -> None:
        self._array = array

    def __len__(self) -> int:
        return len(self._array)

    def times(self, x: Array) -> Array:
        product: Array = np.dot(self._array, x)
        return product

    def combine(self, w: Array) -> Array:
        array = self._array
        if len(array) < 2 * _SINGLE_SUM or array.dtype != single(array.dtype):
            product: Array = np.dot(w.T, array)
            return product.T
        product = np.zeros((w.shape[1], array.shape[1]), double(array.dtype, w.dtype))
        for low, high in spans(0, len(array), _SINGLE_SUM):
            product += np.dot(w[low:high].T, array[low:high])
        return product.T

    def scaled(self, factors: Array) -> Block:
        return DenseBlock(self._array * factors)

    def gram(self) -> Array:
        product: Array = self._array.conj().T @ self._array
        return product

    def squared(self) -> Block:
        return DenseBlock((self._array * self._array.conj()).real)

    def dense(self) -> Array:
        return self._array
