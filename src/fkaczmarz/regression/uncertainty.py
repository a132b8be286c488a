"""Standard errors of β and of the intercept, without any n × n matrix.

Noise r in y moves the estimates by a linear map of g = A*r, where A = [1, U]. So with any root N of the covariance of
g, each column of N moves β by one vector of n entries, and a standard error is the norm of those moves. The
classical covariance is σ²A*A. The robust one (HC1) is Σ |rᵢ|² aᵢ*aᵢ times rows / degrees of freedom.
"""

from dataclasses import dataclass, field

import numpy as np

from fkaczmarz.arrays import EPS, Array, Sums, adjoint, adjoint_times, norms, spans
from fkaczmarz.engine.forming import quick_beta
from fkaczmarz.engine.run import Run
from fkaczmarz.engine.summary import Summary
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.linalg.split import semidefinite_root
from fkaczmarz.passes.kernels import Summed
from fkaczmarz.passes.reducer import Reducer
from fkaczmarz.passes.rows import Rows

#: Rows are whitened before they are summed, at three times the cost, if a variance would otherwise err by more.
_WORST_ERROR = 1e-8


@dataclass
class Spread(Summed):
    """(Σ |rᵢ|² aᵢ*aᵢ,) over the rows aᵢ of A, or of A·whitener, where r is the column ``side`` of b less Ax."""

    x: Array
    whitener: Array | None
    side: int
    height: int = field(compare=False)
    exclusive: bool = False
    label = "Spread"

    def compute(self, rows: Rows, start: int, stop: int) -> Sums:
        total: Sums = ()
        for block, targets in rows.blocks(start, stop, self.height):
            sizes = np.abs(targets[:, self.side, None] - block.times(self.x))
            if self.whitener is None:
                part = block.scaled(sizes).gram()
            else:
                white = block.times(self.whitener)
                white *= sizes
                part = adjoint_times(white, white)
            if total:
                part += total[0]
            total = (part,)
        return total


@dataclass(frozen=True)
class Uncertainty:
    """Scaled standard errors, n + 1 of them with the intercept's first, for the fit that ``solver`` gives.

    ``x_mean`` (n) is scaled so that its product with the scaled β is in the units of the scaled y.
    """

    run: Run
    summary: Summary
    solver: Solver
    x_mean: Array | None

    def classical(self) -> Array:
        """For a residual standard deviation of 1."""
        solver, constant = self.solver, self.summary.constant
        if not solver.damping:
            return self._sizes(np.eye(constant + solver.rank, dtype=solver.factor.triangle.dtype))
        triangle = solver.factor.triangle
        root = np.zeros((constant + solver.rank, constant + len(triangle)), triangle.dtype)
        root[:constant, :constant], root[constant:, constant:] = 1, solver.half_solve(adjoint(triangle))
        return self._sizes(root)

    def robust(self, rows: Rows, side: int, coefficients: Array) -> Array:
        """HC0, from one pass over ``rows``, for the column ``side`` of y and its ``coefficients`` of A."""
        run, whitener = self.run, self._whitener()
        amplification = np.square(norms(norms(self.summary.factor.triangle)[:, None] * whitener)).max(
            initial=0
        )
        plain = EPS * amplification <= _WORST_ERROR
        gram, tasks = Reducer(rows, run.runtime.sweep, run.plan.room, run.plan.workers).gram_job()
        height = gram.height
        if not plain:
            height = max(1, min(height, run.plan.room // (8 * run.plan.workers * whitener[:, 0].nbytes)))
        job = Spread(coefficients, None if plain else whitener, side, height, gram.exclusive)
        (spread,) = run.runtime.sweep(job, rows, tasks)
        if plain:
            spread = adjoint_times(whitener, spread @ whitener)
        del job, whitener
        return self._sizes(adjoint(semidefinite_root(spread, spread[:, :0])[0]))

    def _whitener(self) -> Array:
        """W, such that W*g holds the change in the mean times √Σw, and then what ``Solver.step`` takes."""
        solver, summary = self.solver, self.summary
        identity = np.eye(len(summary.factor.triangle), dtype=summary.factor.triangle.dtype)
        if not summary.constant:
            return adjoint(solver.half_solve(identity))
        identity[1:, 0] = -summary.shifted_means[0].conj()
        return adjoint(np.vstack([identity[:1] / summary.mass.root, solver.half_solve(identity[1:])]))

    def _sizes(self, root: Array) -> Array:
        """The norms of the moves that the columns of ``root``, which is W*N, cause."""
        run, summary, solver = self.run, self.summary, self.solver
        n = run.problem.shape[2]
        sizes = np.zeros(n + 1)
        for low, high in spans(0, root.shape[1], max(1, run.plan.room // (8 * n * root.itemsize))):
            t = solver.step(root[summary.constant :, low:high])
            moves, intercept = quick_beta(run, solver.space, t), np.zeros(high - low, root.dtype)
            if summary.shift is not None:
                means = summary.shift + summary.shifted_means[0]
                intercept = root[0, low:high] / summary.mass.root - means @ solver.space.times(t)
            if self.x_mean is not None:
                intercept = intercept - self.x_mean @ moves
            sizes = np.hypot(sizes, np.append(norms(intercept[:, None]), norms(moves, axis=1)))
        return sizes
