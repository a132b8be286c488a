"""The passes of a solve. Each reads its rows once; A and b are as ``Rows`` presents them."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from fkaczmarz.arrays import Array, Sums, adjoint_times, double, squares
from fkaczmarz.passes.base import Pass
from fkaczmarz.passes.rows import Rows


class Summed(Pass[Sums]):
    """A pass that a checkpoint can interrupt. It is a dataclass, whose compared fields determine its result."""

    #: Its name in a checkpoint.
    label: ClassVar[str]

    def merge(self, first: Sums, second: Sums) -> Sums:
        with np.errstate(all="ignore"):
            return tuple(a + b for a, b in zip(first, second, strict=True))


@dataclass
class Gradient(Summed):
    """(A*r, ‖r‖² by column) for r = b − Ax, or for r = −Ax when ``homogeneous``.

    The arithmetic is in the type of ``x``, which may be wider or narrower than double. Sums are never narrower.
    """

    x: Array
    homogeneous: bool = False
    label = "Gradient"

    def compute(self, rows: Rows, start: int, stop: int) -> Sums:
        x = self.x
        total = np.zeros(x.shape, np.result_type(x, float), "F")
        energy = np.zeros(x.shape[1], total.real.dtype)
        with np.errstate(all="ignore"):
            for block, targets in rows.blocks(start, stop, rows.piece_height(x.dtype, x.shape[1])):
                gradient, squared = block.gradient(x, 0 if self.homogeneous else targets)
                total += gradient
                energy += squared
        return total, energy


@dataclass
class Gram(Summed):
    """(A*A, A*b, ‖b‖² by column, a count that is zero only for a column of A that is entirely zero).

    Blocks may be in single precision. Their sums are in double.
    """

    height: int = field(compare=False)
    exclusive: bool = False
    label = "Gram"

    def compute(self, rows: Rows, start: int, stop: int) -> Sums:
        total: Sums = ()
        with np.errstate(all="ignore"):
            for block, targets in rows.blocks(start, stop, self.height):
                gram = block.gram()
                # Squares can underflow, so a zero on the diagonal does not prove a zero column.
                live = gram.diagonal() != 0
                if not live.all():
                    live = block.live_columns()
                parts = gram, block.adjoint_times(targets), squares(targets), live.astype(np.int64)
                for summed, part in zip(total, parts, strict=False):
                    summed += part
                total = total or (
                    *(part.astype(double(part.dtype), copy=False) for part in parts[:3]),
                    parts[3],
                )
                del gram, parts
        return total


@dataclass
class Remainders(Summed):
    """(A*W, W*W, W*r, A*r, ‖r‖² by column) for r = b − Ax and W = AZ, where Z is ``combinations``, k × d."""

    combinations: Array
    x: Array
    exclusive: bool = False
    label = "Remainders"

    def compute(self, rows: Rows, start: int, stop: int) -> Sums:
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
class Squares(Summed):
    """(the squared norms of A's columns, a count that is zero only for a column that is entirely zero)."""

    label = "Squares"

    def compute(self, rows: Rows, start: int, stop: int) -> Sums:
        total, live = np.zeros(rows.width), np.zeros(rows.width, np.int64)
        with np.errstate(all="ignore"):
            for block, _ in rows.blocks(start, stop, rows.piece_height(rows.scaling.dtype)):
                total += block.column_squares()
                live |= total > 0
                if not live.all():
                    live |= block.live_columns()
        return total, live


@dataclass
class FirstColumn(Summed):
    """(A*a, b*a) for the first column a of A."""

    label = "FirstColumn"

    def compute(self, rows: Rows, start: int, stop: int) -> Sums:
        first = np.eye(rows.width, 1, dtype=rows.scaling.dtype)
        total: Sums = 0 * first, np.zeros((rows.n_targets, 1), first.dtype)
        for block, targets in rows.blocks(start, stop, rows.piece_height(first.dtype)):
            column = block.times(first)
            total = self.merge(total, (block.adjoint_times(column), adjoint_times(targets, column)))
        return total


@dataclass
class Combination(Summed):
    """(Aᵀw,): the rows of A, combined with the coefficients in the columns of ``w``."""

    w: Array
    label = "Combination"

    def compute(self, rows: Rows, start: int, stop: int) -> Sums:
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

    def compute(self, rows: Rows, start: int, stop: int) -> Array:
        height = rows.piece_height(rows.scaling.dtype)
        with np.errstate(all="ignore"):
            return np.concatenate([block.times(self.x) for block, _ in rows.blocks(start, stop, height)])
