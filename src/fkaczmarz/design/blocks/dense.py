"""A block that is a NumPy array."""

import numpy as np

from fkaczmarz.arrays import MB, Array, double, single, spans
from fkaczmarz.design.blocks.base import Block

#: Rows that are summed in single precision before the sum is widened. A longer sum would round by more than a
#: Gram matrix does.
_SINGLE_SUM = 512


class DenseBlock(Block):
    """Products use ``dot``, which releases the GIL. ``matmul`` keeps it when the result is small.

    But ``dot`` copies an array that is not contiguous, as some rows of one in Fortran order are not.
    """

    def __init__(self, array: Array) -> None:
        self._array = array

    def __len__(self) -> int:
        return len(self._array)

    def times(self, x: Array) -> Array:
        product: Array = (np.dot if self._array.flags.forc else np.matmul)(self._array, x)
        return product

    def combine(self, w: Array) -> Array:
        array = self._array
        if len(array) < 2 * _SINGLE_SUM or (array.flags.forc and array.dtype != single(array.dtype)):
            product: Array = (np.dot if array.flags.forc else np.matmul)(w.T, array)
            return product.T
        whole = len(array) - len(array) % _SINGLE_SUM
        product = (w[whole:].T @ array[whole:]).astype(double(array.dtype, w.dtype), copy=False)
        # One call multiplies a stack of runs of rows, whose results are large enough to release the GIL.
        for low, high in spans(0, whole, _SINGLE_SUM * max(1, MB // max(1, product.nbytes))):
            shape = (high - low) // _SINGLE_SUM, _SINGLE_SUM
            weights, rows = (each[low:high].reshape(*shape, each.shape[1]) for each in (w, array))
            product += (weights.mT @ rows).sum(axis=0, dtype=product.dtype)
        return product.T

    def scaled(self, factors: Array) -> Block:
        return DenseBlock(self._array * factors)

    def gram(self) -> Array:
        product: Array = (np.dot if self._array.flags.forc else np.matmul)(self._array.conj().T, self._array)
        return product

    def squared(self) -> Block:
        return DenseBlock((self._array * self._array.conj()).real)

    def dense(self) -> Array:
        return self._array
