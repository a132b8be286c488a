"""Blocks for a fit with an intercept. They wrap any block, so a sparse one stays sparse.

In both, ``constant`` (h × 1, real) is the column of ones as passes see it: the square roots of the weights.
"""

import numpy as np

from fkaczmarz.arrays import Array, adjoint
from fkaczmarz.design.blocks.base import Block
from fkaczmarz.design.blocks.dense import DenseBlock


class CentredBlock(Block):
    """A − constant · means. Products cancel where a mean dwarfs its column's spread, so shift such columns first."""

    def __init__(self, inner: Block, constant: Array, means: Array) -> None:
        self._inner, self._constant, self._means = inner, constant, means[None, :]

    def __len__(self) -> int:
        return len(self._inner)

    def times(self, x: Array) -> Array:
        product = self._inner.times(x)
        product -= self._constant * (self._means @ x)
        return product

    def combine(self, w: Array) -> Array:
        product: Array = self._inner.combine(w) - self._means.T * (self._constant.T @ w)
        return product

    def gram(self) -> Array:
        gram = self._inner.gram()
        gram -= self._inner.adjoint_times(self._constant) * self._means
        gram -= adjoint(self._means) * self.combine(self._constant).T
        return gram

    def squared(self) -> Block:
        return DenseBlock(self.dense()).squared()

    def column_squares(self) -> Array:
        means, sums = self._means[0], self._inner.adjoint_times(self._constant)[:, 0]
        change = np.abs(means) ** 2 * np.square(self._constant).sum() - 2 * (sums * means).real
        squared: Array = np.maximum(self._inner.column_squares() + change, 0)
        return squared

    def live_columns(self) -> Array:
        live: Array = self._inner.live_columns() | (self._constant.any() & (self._means[0] != 0))
        return live

    def dense(self) -> Array:
        array: Array = self._inner.dense() - self._constant * self._means
        return array

    def scaled(self, factors: Array) -> Block:
        return CentredBlock(self._inner.scaled(factors), self._constant * factors, self._means[0])


class BlockWithConstant(Block):
    """[constant, A], of k + 1 columns."""

    def __init__(self, inner: Block, constant: Array) -> None:
        self._inner, self._constant = inner, constant

    def __len__(self) -> int:
        return len(self._inner)

    def times(self, x: Array) -> Array:
        product = self._inner.times(x[1:])
        product += self._constant * x[:1]
        return product

    def combine(self, w: Array) -> Array:
        return np.vstack([np.dot(self._constant.T, w), self._inner.combine(w)])

    def gram(self) -> Array:
        inner, first = self._inner.gram(), self.combine(self._constant)[:, 0]
        gram = np.empty((len(first), len(first)), inner.dtype)
        gram[1:, 1:], gram[0], gram[:, 0] = inner, first, first.conj()
        return gram

    def add_half_gram(self, half: Array, first: int = 0) -> None:
        products = self.combine(self._constant)[:, 0]
        products[0] /= 2
        half[first, first:] += products
        self._inner.add_half_gram(half, first + 1)

    def dense(self) -> Array:
        return np.hstack([self._constant, self._inner.dense()])

    def squared(self) -> Block:
        return BlockWithConstant(self._inner.squared(), np.square(self._constant))

    def live_columns(self) -> Array:
        return np.append(self._constant.any(), self._inner.live_columns())

    def scaled(self, factors: Array) -> Block:
        return BlockWithConstant(self._inner.scaled(factors), self._constant * factors)
