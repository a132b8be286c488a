"""The protocol of a block."""

from abc import ABC, abstractmethod

import numpy as np

from fkaczmarz.arrays import Array


class Block(ABC):
    """h rows of a matrix A with k columns, ready for arithmetic. Vectors come r at a time, as columns."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def times(self, x: Array) -> Array:
        """A x, a fresh h × r array, for x of k × r."""

    @abstractmethod
    def combine(self, w: Array) -> Array:
        """Aᵀw, k × r, for w of h × r. Nothing is conjugated."""

    @abstractmethod
    def scaled(self, factors: Array) -> "Block":
        """A with its rows times ``factors``, which are real, h × 1."""

    @abstractmethod
    def gram(self) -> Array:
        """A*A, a fresh k × k array."""

    @abstractmethod
    def dense(self) -> Array:
        """A itself, h × k, which must not be written to."""

    @abstractmethod
    def squared(self) -> "Block":
        """The block of the entries' squared magnitudes."""

    def adjoint_times(self, w: Array) -> Array:
        """A*w."""
        return self.combine(w.conj()).conj()

    def add_half_gram(self, half: Array, first: int = 0) -> None:
        """Add to ``half[first:, first:]`` some H for which H + H* = A*A. Compiled loops do that with no temporary."""
        half[first:, first:] += self.gram() / 2

    def column_squares(self) -> Array:
        """The k squared norms of the columns."""
        return self.squared().combine(np.ones((len(self), 1)))[:, 0]

    def live_columns(self) -> Array:
        """Which columns have an entry that is not zero."""
        live: Array = np.any(self.dense(), axis=0)
        return live
