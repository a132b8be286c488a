"""Standard errors of β and of the intercept, without any n × n matrix.

Noise r in y moves the estimates by a linear map of g = A*r, where A = [1, U]. So with any root N of the covariance of
g, each column of N moves β by one vector of n entries, and a standard error is the norm of those moves. The
classical covariance is σ²A*A. The robust one (HC1) is Σ |rᵢ|² aᵢ*aᵢ times rows / degrees of freedom.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fkaczmarz.arrays import EPS, Array, Sums, adjoint, adjoint_times, norms, spans
from fkaczmarz.engine.forming import quick_beta
from fkaczmarz.engine.system import System
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.linalg.split import semidefinite_root
from fkaczmarz.linalg.triangles import probes
from fkaczmarz.passes.blocks.dense import DenseBlock
from fkaczmarz.passes.kernels import Summed
from fkaczmarz.passes.rows import Rows

#: Rows are whitened before they are summed, at three times the cost, if a variance would otherwise err by more.
_WORST_ERROR = 1e-8
_PROBES = 4


@dataclass
class Spread(Summed):
    """Σ |rᵢ|² aᵢ*aᵢ over the rows aᵢ of A, or of A·whitener, for each of the ``targets`` among the columns of b.

    r is that column less Ax, where ``x`` has a column for each target.
    """

    x: Array
    whitener: Array | None
    targets: Array
    height: int = field(compare=False)
    exclusive: bool = False
    label = "Spread"

    def compute(self, rows: Rows, start: int, stop: int) -> Sums:
        width = rows.width if self.whitener is None else self.whitener.shape[1]
        totals = tuple(np.zeros((width, width), self.x.dtype) for _ in self.targets)
        for block, values in rows.blocks(start, stop, self.height):
            sizes = np.abs(values[:, self.targets] - block.times(self.x))
            block = block if self.whitener is None else DenseBlock(block.times(self.whitener))
            for total, column in zip(totals, sizes.T, strict=True):
                total += block.scaled(column[:, None]).gram()
        return totals


@dataclass
class Variances(Summed):
    """(|A·estimator|²ᵀ |r|²,), entry by entry: the diagonal of each target's robust covariance, and no more of it."""

    x: Array
    estimator: Array
    targets: Array
    height: int = field(compare=False)
    label = "Variances"

    def compute(self, rows: Rows, start: int, stop: int) -> Sums:
        total = np.zeros((self.estimator.shape[1], len(self.targets)))
        for block, values in rows.blocks(start, stop, self.height):
            residuals = values[:, self.targets] - block.times(self.x)
            total += np.dot(np.square(np.abs(block.times(self.estimator))).T, np.square(np.abs(residuals)))
        return (total,)


@dataclass(frozen=True)
class Uncertainty:
    """Scaled standard errors, n + 1 of them with the intercept's first, for the fit that ``solver`` gives.

    ``x_mean`` (n) is scaled so that its product with the scaled β is in the units of the scaled y.
    """

    system: System
    solver: Solver
    x_mean: Array | None

    def classical(self) -> Array:
        """For a residual standard deviation of 1."""
        solver, constant = self.solver, self.system.summary.constant
        if not solver.damping:
            return self._sizes(np.eye(constant + solver.rank, dtype=solver.factor.triangle.dtype))
        triangle = solver.factor.triangle
        root = np.zeros((constant + solver.rank, constant + len(triangle)), triangle.dtype)
        root[:constant, :constant], root[constant:, constant:] = 1, solver.half_solve(adjoint(triangle))
        return self._sizes(root)

    def robust(self, coefficients: Array, targets: Array) -> Iterator[tuple[Array, Array]]:
        """HC0 for ``targets``, given the ``coefficients`` of A for all of y. Each pass yields some, and their errors.

        A row costs k² for each target as part of a covariance, and n(k + r) for all as part of their diagonals.
        """
        run, rows, whitener = self.system.run, self.system.rows, self._whitener()
        (k, width), n, count = whitener.shape, run.problem.shape[2], len(targets)
        share = run.plan.room // (2 * run.plan.workers + 4) // whitener.itemsize
        gram, tasks = run.reducer(rows).gram_job()
        if 2 * n * (k + count) < count * k * k and n * max(k, count) <= max(share, k * max(k, count)):
            run.runtime.announce("robust standard errors")
            estimator = whitener @ self._moves(np.eye(width, dtype=whitener.dtype)).T.conj()
            units = np.maximum(norms(estimator), np.finfo(float).tiny)
            height = max(1, min(gram.height, share // (2 * (n + count))))
            job = Variances(coefficients[:, targets], estimator / units, targets, height)
            yield targets, units[:, None] * np.sqrt(run.runtime.sweep(job, rows, tasks)[0])
            return
        amplification = np.square(norms(norms(self.system.summary.factor.triangle)[:, None] * whitener)).max(
            initial=0
        )
        plain = EPS * amplification <= _WORST_ERROR

        def spreads(group: Array, whiten: bool) -> Sums:
            height = max(1, min(gram.height, share // (2 * k))) if whiten else gram.height
            job = Spread(coefficients[:, group], whitener if whiten else None, group, height, gram.exclusive)
            return run.runtime.sweep(job, rows, tasks)

        for low, high in spans(0, count, max(1, share // (k * k))):
            run.runtime.announce("robust standard errors", low / count, high / count)
            group = targets[low:high]
            found = list(self._whitened_afterwards(spreads(group, False), whitener)) if plain else []
            if len(found) < len(group):
                found = [self._errors(white) for white in spreads(group, True)]
            yield group, np.column_stack(found)

    def _whitened_afterwards(self, spreads: Sums, whitener: Array) -> Iterator[Array]:
        """The errors for each covariance of g, until whitening one leaves some variance without its digits."""
        for spread in spreads:
            white = adjoint_times(whitener, spread @ whitener)
            if (white.diagonal().real < 0).any():
                return
            errors = self._errors(white)
            # A variance is off by ε times what it would be if the columns of A were uncorrelated.
            apart = np.sqrt(spread.diagonal().real / _PROBES)[:, None] * probes(len(spread), _PROBES)
            if (EPS**0.5 * self._sizes(adjoint_times(whitener, apart)) > _WORST_ERROR**0.5 * errors).any():
                return
            yield errors

    def _errors(self, white: Array) -> Array:
        """From the covariance of W*g."""
        return self._sizes(adjoint(semidefinite_root(white, white[:, :0])[0]))

    def _whitener(self) -> Array:
        """W, such that W*g holds the change in the mean times √Σw, and then what ``Solver.step`` takes."""
        solver, summary = self.solver, self.system.summary
        identity = np.eye(len(summary.factor.triangle), dtype=summary.factor.triangle.dtype)
        if not summary.constant:
            return adjoint(solver.half_solve(identity))
        identity[1:, 0] = -summary.shifted_means[0].conj()
        return adjoint(np.vstack([identity[:1] / summary.mass.root, solver.half_solve(identity[1:])]))

    def _sizes(self, root: Array) -> Array:
        """The norms of the moves that the columns of ``root``, which is W*N, cause."""
        run = self.system.run
        sizes = np.zeros(run.problem.shape[2] + 1)
        for low, high in spans(0, root.shape[1], max(1, run.plan.room // (8 * len(sizes) * root.itemsize))):
            sizes = np.hypot(sizes, norms(self._moves(root[:, low:high]), axis=1))
        return sizes

    def _moves(self, root: Array) -> Array:
        """The changes of the intercept and of β, (1 + n) rows, for each column W*g of ``root``."""
        summary, solver = self.system.summary, self.solver
        t = solver.step(root[summary.constant :])
        moves, intercept = quick_beta(self.system.run, solver.space, t), np.zeros(root.shape[1], root.dtype)
        if means := summary.means:
            intercept = root[0] / summary.mass.root - means[0] @ solver.space.times(t)
        return np.vstack([intercept if self.x_mean is None else intercept - self.x_mean @ moves, moves])
