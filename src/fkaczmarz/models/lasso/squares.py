"""The squared error of some rows, as the lasso asks for it: from their summary, or from passes over them."""

from abc import ABC, abstractmethod
from dataclasses import field

import numpy as np

from fkaczmarz.arrays import MB, Array, Span, Sums, norms
from fkaczmarz.design.design import Design
from fkaczmarz.design.finite import refuse_not_finite
from fkaczmarz.design.passes.kernels import ColumnSums
from fkaczmarz.io.labels.picked import PickedColumns
from fkaczmarz.records import dataclass, replace
from fkaczmarz.runtime.passes import Summed
from fkaczmarz.solvers.reduced.summary import Summary, WeightTotals
from fkaczmarz.solvers.run import Run
from fkaczmarz.solvers.v_products import v_adjoint_times, v_sizes, v_times


class Squares(ABC):
    """‖y − UVβ‖², scaled and weighted, and with an intercept centred. UV is never formed."""

    mass: WeightTotals
    #: The sizes at which the k columns of U and the r of y are rounded, and the norms of the centred y.
    u_sizes: Array
    y_sizes: Array
    y_norms: Array
    #: With an intercept, the means of U and of y, less the shifts that all folds share.
    means: tuple[Array, Array] | None

    def __init__(self, run: Run) -> None:
        self.run = run

    @abstractmethod
    def gram(self, columns: Array) -> Array:
        """That of the sorted ``columns`` of UV."""

    @abstractmethod
    def residual(self, x: Array, target: int) -> tuple[Array, float]:
        """Uᵀr and ‖r‖, for the residual r that x = Vβ (k) leaves of one column of y."""

    @abstractmethod
    def misfit(self, coefficients: Array, target: int) -> float:
        """‖r‖ for the result of ``with_intercept`` of other rows."""

    def with_intercept(self, x: Array, target: int) -> Array:
        return x if self.means is None else np.append(self.means[1][target] - self.means[0] @ x, x)

    def column_sizes(self) -> Array:
        """The n sizes at which the columns of UV are rounded."""
        return v_sizes(self.run, self.u_sizes)[1]

    def pull(self, beta: Array, target: int) -> tuple[Array, float]:
        """(UV)ᵀr and ‖r‖."""
        sums, norm = self.residual(v_times(self.run, beta[:, None])[:, 0], target)
        return v_adjoint_times(self.run, sums[:, None])[:, 0], norm

    def _of_v(self, columns: Array) -> Array | None:
        """Those columns of V, if there is one."""
        if (tall := self.run.problem.v_tall) is None:
            return None
        (n, k), row = tall.matrix.shape, 0
        picked = np.empty((len(columns), k))
        for block, _ in tall.blocks(0, n, max(1, MB // (8 * k))):
            low, high = np.searchsorted(columns, [row, row + len(block)])
            if low < high:
                picked[low:high] = block.dense()[columns[low:high] - row]
            row += len(block)
        return picked.T


class OfSummary(Squares):
    """``dead`` marks the columns of U that are taken for zero."""

    def __init__(self, run: Run, summary: Summary, dead: Array) -> None:
        super().__init__(run)
        self.summary, self.mass, self._factor = summary, summary.mass, summary.centred()
        if dead.any():
            self._factor = replace(self._factor, triangle=self._factor.triangle * ~dead)
        self.u_sizes = norms(summary.factor.triangle)[summary.constant :] * self._factor.triangle.any(axis=0)
        self.y_sizes, self.y_norms = summary.factor.target_norms, self._factor.target_norms
        self.means = summary.shifted_means if summary.constant else None

    def gram(self, columns: Array) -> Array:
        triangle, v = self._factor.triangle, self._of_v(columns)
        picked = triangle[:, columns] if v is None else triangle @ v
        return np.asarray(picked.T @ picked)

    def residual(self, x: Array, target: int) -> tuple[Array, float]:
        factor = self._factor
        residual = factor.projected[:, target] - factor.triangle @ x
        return residual @ factor.triangle, float(np.hypot(np.linalg.norm(residual), factor.leftover[target]))

    def misfit(self, coefficients: Array, target: int) -> float:
        factor = self.summary.factor
        residual = factor.projected[:, target] - factor.triangle @ coefficients
        return float(np.hypot(np.linalg.norm(residual), factor.leftover[target]))


@dataclass
class _Residual(Summed):
    """Aᵀr and ‖r‖², for r = b − Ax in the column ``target``."""

    x: Array
    target: int
    height: int = field(compare=False)
    label = "LassoResidual"

    def compute(self, rows: Design, start: int, stop: int) -> Sums:
        sums, square = np.zeros((rows.width, 1)), np.zeros(1)
        for block, targets in rows.blocks(start, stop, self.height):
            residual = targets[:, [self.target]] - block.times(self.x[:, None])
            sums += block.combine(residual)
            square += np.vdot(residual, residual)
        return sums[:, 0], square


class OfRows(Squares):
    """The ``spans`` of ``rows``, which with an intercept are [1, U − shift]. Each answer takes a pass."""

    def __init__(self, run: Run, rows: Design, spans: list[Span], mass: WeightTotals) -> None:
        super().__init__(run)
        self._rows, self._spans, self.mass, self._first = rows, spans, mass, int(rows.scaling.constant)
        self._height = rows.piece_height(rows.scaling.dtype)
        _, *moments = run.runtime.sweep(ColumnSums(self._height), rows, spans)
        (sums, y_sums), (squares, y_squares) = (np.split(each, [rows.width]) for each in moments)
        if not np.isfinite(squares).all():
            refuse_not_finite(run.problem.u, "U", rows.weights)
        self.u_sizes, self.y_sizes = np.sqrt(squares[self._first :]), np.sqrt(y_squares)
        self.means = (sums[1:] / sums[0], y_sums / sums[0]) if self._first else None
        self.y_norms = np.sqrt((y_squares - y_sums**2 / sums[0]).clip(0)) if self._first else self.y_sizes

    def gram(self, columns: Array) -> Array:
        """On one thread, since a sum for each would leave room for fewer columns."""
        rows, v, first, runtime = self._rows, self._of_v(columns), self._first, self.run.runtime
        total = np.zeros((first + len(columns),) * 2)
        if v is None:
            shift = rows.scaling.shift
            rows = replace(rows, matrix=PickedColumns(rows.matrix, columns))
            rows = rows.with_scaling(shift=None if shift is None else shift[columns])
        elif first:
            v = np.block([[np.ones((1, 1)), np.zeros((1, len(columns)))], [np.zeros((len(v), 1)), v]])
        # Each block costs a sum of that size, so blocks are as tall as the room allows.
        row_bytes = rows.converted_row_bytes + (0 if v is None else 8 * len(total))
        height = max(1, (self.run.plan.room + total.nbytes) // (6 * row_bytes))
        for low, high in _joined(self._spans):
            for block, _ in rows.blocks(low, high, height):
                if v is None:
                    total += block.gram()
                else:
                    image = block.times(v)
                    total += image.T @ image
                runtime.tick(reading=False)
            runtime.count((high - low) * self._rows.matrix.row_bytes)
        if first:
            total[1:, 1:] -= np.outer(total[0, 1:], total[0, 1:] / total[0, 0])
        return np.ascontiguousarray(total[first:, first:])

    def residual(self, x: Array, target: int) -> tuple[Array, float]:
        sums, norm = self._sweep(self.with_intercept(x, target), target)
        return sums if self.means is None else sums[1:] - self.means[0] * sums[0], norm

    def misfit(self, coefficients: Array, target: int) -> float:
        return self._sweep(coefficients, target)[1]

    def _sweep(self, coefficients: Array, target: int) -> tuple[Array, float]:
        job = _Residual(coefficients, target, self._height)
        sums, square = self.run.runtime.sweep(job, self._rows, self._spans)
        return sums, float(square[0]) ** 0.5


def _joined(spans: list[Span]) -> list[Span]:
    """With each run of adjacent spans as one."""
    joined: list[Span] = []
    for low, high in spans:
        joined.append((joined.pop()[0] if joined and joined[-1][1] == low else low, high))
    return joined
