"""The common passes. Each reads its rows once; A and b are as ``Design`` presents them."""

from dataclasses import field

import numpy as np

from fkaczmarz.arrays import Array, Sums, adjoint_times, spans, squares
from fkaczmarz.design.design import Batch, Design
from fkaczmarz.records import dataclass, replace
from fkaczmarz.runtime.passes import Pass, Summed

#: The square that a column is given if its own underflows, which tells it from a column of zeros.
_LEAST_SQUARE = 1e-320
#: Rows of a square matrix that are added to its transpose at once.
_MIRRORED_ROWS = 64


def _added(total: Sums, parts: Sums) -> Sums:
    """``total`` + ``parts``, in place. The first parts become the total, in double precision at least."""
    for summed, part in zip(total, parts, strict=False):
        summed += part
    return total or tuple(part.astype(np.result_type(part, float), copy=False) for part in parts)


def _energies(vectors: Array) -> Array:
    """``squares``, which for one vector holds the interpreter lock four times as long."""
    return np.vecdot(vectors.T, vectors.T).real if vectors.shape[1] == 1 else squares(vectors)


@dataclass
class ColumnSums(Summed):
    """(eᵀe, and for each column c of A and then of b: eᵀc and ‖c‖²), where e is the weighted column of ones.

    Only a column of zeros has ‖c‖² = 0.
    """

    height: int = field(default=0, compare=False)
    label = "Moments"

    def compute(self, rows: Design, start: int, stop: int) -> Sums:
        total: Sums = ()
        with np.errstate(all="ignore"):
            for batch in rows.batches(start, stop, self.height or rows.piece_height(rows.scaling.dtype)):
                block, targets, ones = batch.block, batch.targets, batch.ones
                squared = block.column_squares()
                if not squared.all():
                    squared = np.maximum(squared, _LEAST_SQUARE * block.live_columns())
                sums = np.append(block.combine(ones), (ones * targets).sum(axis=0))
                total = _added(total, (squares(ones), sums, np.append(squared, squares(targets))))
        return total


@dataclass
class Gradient(Summed):
    """(A*r, ‖r‖² by column) for r = b − Ax, where ``x`` is k × c, or for r = −Ax when ``homogeneous``.

    The arithmetic is in the type of ``x``, which may be wider or narrower than double. Sums are never narrower.
    """

    x: Array
    homogeneous: bool = False
    #: For each column of x, the column of b that it is fitted to, or −1 for none.
    targets: Array | None = field(default=None, compare=False)
    #: With these, c of them, r also loses e · intercepts, and eᵀr is a third result.
    intercepts: Array | None = field(default=None, compare=False)
    height: int = field(default=0, compare=False)
    label = "Gradient"

    def compute(self, rows: Design, start: int, stop: int) -> Sums:
        total: Sums = ()
        with np.errstate(all="ignore"):
            for batch in rows.batches(
                start, stop, self.height or rows.piece_height(self.x.dtype, self.x.shape[1])
            ):
                # The block is still in the cache for the second product.
                residuals = self.residuals(batch)
                parts: Sums = batch.block.adjoint_times(residuals), _energies(residuals)
                if self.intercepts is not None:
                    parts += (np.dot(batch.ones[:, 0], residuals),)
                total = _added(total, parts)
        return total

    def residuals(self, batch: Batch) -> Array:
        """h × c."""
        fitted = batch.block.times(self.x)
        if self.intercepts is not None:
            fitted += batch.ones * self.intercepts
        if self.targets is None:
            return np.asarray(np.subtract(0 if self.homogeneous else batch.targets, fitted, out=fitted))
        aimed = np.flatnonzero(self.targets >= 0)
        fitted[:, aimed] -= batch.targets[:, self.targets[aimed]]
        return np.asarray(np.negative(fitted, out=fitted))


@dataclass
class FoldGradient(Gradient):
    """``Gradient`` for a fit without each of ``count`` folds, whose columns are adjacent in ``x``.

    A last result has a row for each row of A: its residuals in the fit that left it out.
    """

    count: int = 1
    _held: list[Array] = field(default_factory=list, init=False, compare=False)
    label = "FoldGradient"

    def compute(self, rows: Design, start: int, stop: int) -> Sums:
        # Spans are computed side by side, so each collects its own.
        own = replace(self)
        return (*Gradient.compute(own, rows, start, stop), np.concatenate(own._held))

    def residuals(self, batch: Batch) -> Array:
        residuals = np.ascontiguousarray(super().residuals(batch))
        by_fold, own = (
            residuals.reshape(len(residuals), self.count, -1),
            (np.arange(len(residuals)), batch.folds),
        )
        self._held.append(by_fold[own])
        by_fold[own] = 0
        return residuals

    def merge(self, first: Sums, second: Sums) -> Sums:
        return (*super().merge(first[:-1], second[:-1]), np.concatenate([first[-1], second[-1]]))


@dataclass
class Gram(Summed):
    """(A*A, A*b, ‖b‖² by column, a count that is zero only for a column of A that is entirely zero).

    Blocks may be in single precision. Their sums are in double.
    """

    height: int = field(compare=False)
    exclusive: bool = False
    label = "Gram"

    def compute(self, rows: Design, start: int, stop: int) -> Sums:
        total: Sums = ()
        with np.errstate(all="ignore"):
            for block, targets in rows.blocks(start, stop, self.height):
                gram = block.gram()
                # Squares can underflow, so a zero on the diagonal does not prove a zero column.
                live = gram.diagonal() != 0
                if not live.all():
                    live = block.live_columns()
                parts = gram, block.adjoint_times(targets), squares(targets), live.astype(float)
                total = _added(total, parts)
                del gram, parts
        return total


@dataclass
class CompiledGram(Gram):
    """``Gram`` for real sparse rows, with one square matrix however many blocks there are."""

    def compute(self, rows: Design, start: int, stop: int) -> Sums:
        total: Sums = ()
        gram, live = np.zeros((rows.width, rows.width)), np.zeros(rows.width, bool)
        with np.errstate(all="ignore"):
            for block, targets in replace(rows, compiled=True).blocks(start, stop, self.height):
                block.add_half_gram(gram)
                live |= gram.diagonal() != 0
                if not live.all():
                    live |= block.live_columns()
                total = _added(total, (block.adjoint_times(targets), squares(targets)))
            for low, high in spans(0, len(gram), _MIRRORED_ROWS):
                band = gram[low:high, low:] + gram[low:, low:high].T
                gram[low:high, low:], gram[low:, low:high] = band, band.T
        return gram, *total, live.astype(float)


@dataclass
class Remainders(Summed):
    """(A*W, W*W, W*r, A*r, ‖r‖² by column) for r = b − Ax and W = AZ, where Z is ``combinations``, k × d."""

    combinations: Array
    x: Array
    exclusive: bool = False
    label = "Remainders"

    def compute(self, rows: Design, start: int, stop: int) -> Sums:
        z, x = self.combinations, self.x
        count = z.shape[1]
        cross, gram, products, slope = (
            np.zeros(shape, z.dtype) for shape in (z.shape, (count, count), (count, rows.n_targets), x.shape)
        )
        energy, height = (
            np.zeros(rows.n_targets),
            max(count, rows.piece_height(z.dtype, count + rows.n_targets)),
        )
        with np.errstate(all="ignore"):
            for block, targets in rows.blocks(start, stop, height):
                remainders, residuals = block.times(z), targets - block.times(x)
                cross += block.adjoint_times(remainders)
                gram += adjoint_times(remainders, remainders)
                products += adjoint_times(remainders, residuals)
                slope += block.adjoint_times(residuals)
                energy += squares(residuals)
        return cross, gram, products, slope, energy


@dataclass
class Combination(Summed):
    """(Aᵀw,): the rows of A, combined with the coefficients in the columns of ``w``."""

    w: Array
    label = "Combination"

    def compute(self, rows: Design, start: int, stop: int) -> Sums:
        total = np.zeros((rows.matrix.shape[1], self.w.shape[1]), self.w.dtype, "F")
        with np.errstate(all="ignore"):
            for block, _ in rows.blocks(start, stop, rows.piece_height(total.dtype, total.shape[1])):
                total += block.combine(self.w[start : start + len(block)])
                start += len(block)
        return (total,)


@dataclass
class Product(Pass[Array]):
    """The rows of Ax."""

    x: Array
    streams = True

    def compute(self, rows: Design, start: int, stop: int) -> Array:
        height = rows.piece_height(rows.scaling.dtype)
        with np.errstate(all="ignore"):
            return np.concatenate([block.times(self.x) for block, _ in rows.blocks(start, stop, height)])
