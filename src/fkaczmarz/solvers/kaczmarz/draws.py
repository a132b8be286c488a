"""Seeded plans of which rows or columns to visit. Block j depends on the seed and on j, and on nothing else."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from fkaczmarz.arrays import Array, ceil_div

_LARGEST_PERMUTATION = 2**18


class Draws(Protocol):
    #: The most indices in a block.
    size: int

    def block(self, number: int) -> tuple[Array, Array]:
        """The indices to read, and the order in which to step through them."""


class Shuffled:
    """Sweeps over ``count`` indices, in runs of ``length`` adjacent ones, with ``runs`` of them in a block.

    Each sweep has a new order, unless they are shuffled only ``once``. On nearly orthogonal columns that saves a
    fifth of the sweeps, as none is visited again before it is due. On correlated ones it can cost far more.
    """

    def __init__(self, count: int, length: int, runs: int, seed: list[int], once: bool = False) -> None:
        self.size = min(length, count) * runs
        self._count, self._length, self._runs, self._seed = count, min(length, count), runs, seed
        self._slots = ceil_div(count, length)
        self._once = once
        self._current: tuple[int, Callable[[Array], Array]] | None = None

    def block(self, number: int) -> tuple[Array, Array]:
        number = number % self._slots if self._once else number
        rng = np.random.default_rng([*self._seed, 0, number])
        if self._runs >= self._slots:
            whole = self._runs // self._slots
            order = rng.permuted(np.tile(np.arange(self._count), (whole, 1)), axis=1)
            return np.arange(self._count), order.ravel()
        sweeps, places = np.divmod(np.arange(number * self._runs, (number + 1) * self._runs), self._slots)
        slots = np.concatenate(
            [self._sweep(int(sweep))(places[sweeps == sweep]) for sweep in np.unique(sweeps)]
        )
        indices = (np.sort(slots)[:, None] * self._length + np.arange(self._length)).ravel()
        indices = indices[indices < self._count]
        return indices, rng.permutation(len(indices))

    def _sweep(self, number: int) -> Callable[[Array], Array]:
        if self._current is None or self._current[0] != number:
            self._current = number, _permutation(self._slots, np.random.default_rng([*self._seed, 1, number]))
        return self._current[1]


class Weighted:
    """Independent draws, with probabilities proportional to ``weights``, as in the paper."""

    def __init__(self, weights: Array, size: int, seed: list[int]) -> None:
        self.size, self._seed = size, seed
        self._cumulative = np.cumsum(weights, out=weights)

    def block(self, number: int) -> tuple[Array, Array]:
        # Draw t is the t-th number of one stream, whatever the size of the blocks.
        stream = np.random.PCG64(self._seed).advance(number * self.size)
        points = np.random.Generator(stream).random(self.size) * self._cumulative[-1]
        indices = np.searchsorted(self._cumulative, points, side="right")
        return np.minimum(indices, len(self._cumulative) - 1), np.arange(self.size)


def _permutation(count: int, rng: np.random.Generator) -> Callable[[Array], Array]:
    if count <= _LARGEST_PERMUTATION:
        return rng.permutation(count).__getitem__
    # A table would grow with the rows. Strides near the golden section spread any run of draws evenly.
    stride, shift = int(count * rng.uniform(0.6175, 0.6185)), int(rng.integers(count))
    while math.gcd(stride, count) != 1:
        stride += 1
    return lambda places: np.array([(int(place) * stride + shift) % count for place in places], np.int64)
