"""Passes for least squares without k × k matrices. A and b are as ``Rows`` presents them, and e is the column of
ones, weighted like them. The means enter as an intercept for each vector, so no block is ever centred.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fkaczmarz.arrays import Array, Sums, squares
from fkaczmarz.passes.blocks.base import Block
from fkaczmarz.passes.kernels import Summed
from fkaczmarz.passes.rows import Rows

#: The square that a column is given if its own underflows, which tells it from a column of zeros.
_LEAST_SQUARE = 1e-320


def _blocks(rows: Rows, start: int, stop: int, height: int) -> Iterator[tuple[int, Block, Array, Array]]:
    """The first row of each block, and its part of A, of b and of e."""
    for block, targets in rows.blocks(start, stop, height):
        end = start + len(block)
        roots = None if rows.weights is None else rows.weighted_targets(start, end)[1]
        yield start, block, targets, np.ones((len(block), 1)) if roots is None else roots
        start = end


def _added(total: Sums, parts: Sums) -> Sums:
    for summed, part in zip(total, parts, strict=False):
        summed += part
    return total or parts


@dataclass
class Moments(Summed):
    """(eᵀe, and for each column c of A and then of b: eᵀc and ‖c‖²). Only a column of zeros has ‖c‖² = 0."""

    height: int = field(compare=False)
    label = "Moments"

    def compute(self, rows: Rows, start: int, stop: int) -> Sums:
        total: Sums = ()
        with np.errstate(all="ignore"):
            for _, block, targets, ones in _blocks(rows, start, stop, self.height):
                squared = block.column_squares()
                if not squared.all():
                    squared = np.maximum(squared, _LEAST_SQUARE * block.live_columns())
                sums = np.append(block.combine(ones), (ones * targets).sum(axis=0))
                total = _added(total, (squares(ones), sums, np.append(squared, squares(targets))))
        return total


@dataclass
class Slopes(Summed):
    """(A*r, eᵀr, ‖r‖²) for the c residuals r = b − Ax − e·intercept, where ``x`` is k × c.

    ``targets`` (c) has the column of b for each, or −1 for a b of zeros.
    """

    x: Array
    intercepts: Array
    targets: Array
    height: int = field(compare=False)
    label = "Slopes"

    def compute(self, rows: Rows, start: int, stop: int) -> Sums:
        total: Sums = ()
        with np.errstate(all="ignore"):
            for _, block, residuals, ones in self._residuals(rows, start, stop):
                total = _added(total, _slopes(block, residuals, ones))
        return total

    def _residuals(self, rows: Rows, start: int, stop: int) -> Iterator[tuple[int, Block, Array, Array]]:
        aimed = np.flatnonzero(self.targets >= 0)
        for row, block, targets, ones in _blocks(rows, start, stop, self.height):
            residuals = block.times(self.x)
            np.subtract(ones * -self.intercepts, residuals, out=residuals)
            residuals[:, aimed] += targets[:, self.targets[aimed]]
            yield row, block, residuals, ones


@dataclass
class FoldSlopes(Slopes):
    """``Slopes`` for a fit without each of the folds between ``edges``, whose columns are adjacent in ``x``.

    A fourth result has a row for each row of A: its residuals in the fit that left it out.
    """

    edges: Array
    label = "FoldSlopes"

    def compute(self, rows: Rows, start: int, stop: int) -> Sums:
        total: Sums = ()
        each = self.x.shape[1] // (len(self.edges) - 1)
        held = []
        with np.errstate(all="ignore"):
            for row, block, residuals, ones in self._residuals(rows, start, stop):
                cuts = np.clip(self.edges - row, 0, len(block))
                for fold in np.flatnonzero(np.diff(cuts)):
                    own = residuals[cuts[fold] : cuts[fold + 1], fold * each : (fold + 1) * each]
                    held.append(own.copy())
                    own[:] = 0
                total = _added(total, _slopes(block, residuals, ones))
        return (*total, np.concatenate(held))

    def merge(self, first: Sums, second: Sums) -> Sums:
        return (*super().merge(first[:-1], second[:-1]), np.concatenate([first[-1], second[-1]]))


def _slopes(block: Block, residuals: Array, ones: Array) -> Sums:
    return block.adjoint_times(residuals), np.dot(ones[:, 0], residuals), squares(residuals)
