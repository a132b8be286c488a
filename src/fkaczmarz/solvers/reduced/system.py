"""A summary of the rows joined with V: the small problem that a solve and a fit both come down to."""

from collections.abc import Callable
from dataclasses import field
from functools import partial

import numpy as np

from fkaczmarz.arrays import EPS, Array, norms
from fkaczmarz.design.design import Design
from fkaczmarz.design.folds import Folds
from fkaczmarz.design.passes.graded import GradedQR
from fkaczmarz.design.passes.kernels import ColumnSums, Gradient
from fkaczmarz.design.passes.precise import PreciseGradient, precise_product
from fkaczmarz.linalg.dead_columns import dead_columns
from fkaczmarz.linalg.factorization import Factorization
from fkaczmarz.linalg.rank import Constant, scaled_rank
from fkaczmarz.linalg.row_space import RowSpace
from fkaczmarz.linalg.triangles import graded_qr
from fkaczmarz.records import dataclass, replace
from fkaczmarz.runtime.routes import forced
from fkaczmarz.solvers.problem.suspects import suspects
from fkaczmarz.solvers.reduced.summary import Summary
from fkaczmarz.solvers.run import Run

#: Up to this many multiplications, QR takes a few milliseconds more than a Gram matrix, and gives more digits. It
#: spends as long on each entry as it would if there were so many more columns.
_QUICK_QR, _QR_OVERHEAD = 2e7, 30


@dataclass(frozen=True)
class System:
    """``summary`` and its ``factorization``, for the ``targets`` among the columns of y.

    ``rows`` are as passes read them, with the shifts and the constant column of a fit. The intercept is eliminated:
    every x (k × r) goes with its best one.
    """

    run: Run
    summary: Summary
    factorization: Factorization
    rows: Design
    targets: Array | slice = field(default_factory=lambda: slice(None))
    #: In an update: the summaries of ``rows`` and of the earlier rows, which were merged.
    parts: tuple[Summary, Summary] | None = None
    #: The folds of ``rows``, and the one that the summary leaves out.
    held_out: tuple[Folds, int] | None = None

    @property
    def readable(self) -> bool:
        """Whether every row that the summary stands for can be read again."""
        return self.parts is None

    @property
    def y_norms(self) -> Array:
        """The sizes at which the targets were rounded."""
        factor = self.summary.factor
        return (self.run.problem.y_norms if factor.sample_ratio > 1 else factor.target_norms)[self.targets]

    def residuals(self, x: Array) -> Array:
        """‖r‖ for each target, from every row."""
        coefficients = self._coefficients(x)
        if not self.readable:
            return self.summary.misfit(coefficients)[self.targets]
        sizes: Array = np.sqrt(self.run.runtime.sweep(Gradient(coefficients), self.rows)[1])
        return sizes[self.targets]

    def precise_gradient(self, t: Array) -> tuple[Array, Array]:
        """U*r (k × r) for the centred U, and ‖r‖, at x = L t, from one pass in extended precision."""
        right = self.factorization.space.matrix
        x, lost = (t, 0 * t) if right is None else precise_product(right, t)
        coefficients = self._coefficients(x)
        error = np.zeros_like(coefficients)
        error[self.summary.constant :, self.targets] = lost
        large, small, energy = self.run.runtime.sweep(PreciseGradient(coefficients, error), self.rows)
        with np.errstate(all="ignore"):
            gradient = (large + small)[:, self.targets]
            if self.summary.constant:
                # The error of the intercept, and so the first row, is tiny. The error of the means is then tinier.
                gradient = gradient[1:] - self.summary.shifted_means[0].conj()[:, None] * gradient[0]
            return gradient, np.sqrt(energy[self.targets])

    def _coefficients(self, x: Array) -> Array:
        """x (k × r) as coefficients of the columns of ``rows``, intercept included, for every column of y."""
        whole = np.zeros((len(x), self.rows.n_targets), x.dtype)
        whole[:, self.targets] = x
        return self.summary.with_intercept(whole)


def join(
    run: Run,
    space: RowSpace,
    summary: Summary,
    targets: Array | slice = slice(None),
    ones: Callable[[], Constant | None] | None = None,
    dead: Array | None = None,
) -> Factorization:
    """The centred ``summary`` with V's ``space``, for the ``targets`` among the columns of y.

    A column was stored, and shifted, at other sizes than it has once it is centred, so its rank is judged against
    those. Without an intercept, ``ones`` keeps a rounding error that is constant from posing as one. The ``dead``
    columns are set to zero.
    """
    factor, totals, u, v = summary.centred(), summary.mass, run.problem.inputs.u, run.problem.inputs.v
    if dead is not None and dead.any():
        factor = replace(factor, triangle=factor.triangle * ~dead)
    factor = replace(factor, projected=factor.projected[:, targets], leftover=factor.leftover[targets])
    rule = run.problem.rank_rule(run.settings.rcond)
    rule = replace(rule, rows=max(1, totals.rows - summary.constant), evenness=totals.evenness)
    sizes = stored_sizes = None
    if means := summary.means:
        live = factor.triangle.any(axis=0)
        sizes = norms(summary.factor.triangle)[1:] * live
        if rule.epsilon:
            # Centring takes out the rounding of a row that has all the weight.
            offsets = totals.root * totals.centred_share**0.5 * np.abs(means[0]) * live
            stored_sizes = offsets * (u.epsilons / rule.epsilon / rule.offset_discount)

    def constant() -> Constant | None:
        found = ones() if ones and not summary.constant else None
        return found and replace(found, in_y=found.in_y[targets])

    joined = Factorization(
        factor,
        space,
        rule,
        partial(_levelled_v, run),
        sizes,
        stored_sizes,
        None if summary.constant or not ones else constant,
        u.column_epsilons if v is None or v.epsilon <= EPS else None,
    )
    joined.dead = joined.dead if dead is None else dead
    return joined


def dead_in(run: Run, summary: Summary) -> Array:
    """Which columns of U a fit without a ridge leaves out, as they hold only rounding error."""
    mass, whole, first = summary.mass, summary.factor, summary.constant
    if not (
        found := suspects(
            run.problem, run.settings.rcond, norms(whole.triangle[first:, first:]) / (mass.root or 1.0)
        )
    ).any():
        return found
    rows = mass.rows * mass.evenness / whole.sample_ratio - first
    # With too few rows to test them, the shortest β has next to no part in such columns.
    return np.asarray(dead_columns(summary.centred(), found, rows) & (rows > np.count_nonzero(~found)))


def sums_with_ones(run: Run, rows: Design, spans: list[tuple[int, int]] | None = None) -> Constant:
    """The products of the column of ones with itself, U and y, from one pass over ``rows``, which lack it."""
    weight, sums, _ = run.runtime.sweep(ColumnSums(), rows, spans)
    return Constant(float(weight[0]), sums[: rows.width, None].conj(), sums[rows.width :])


def row_space(run: Run) -> RowSpace:
    """V = LQ*, from one pass over V. The state of the run keeps it."""
    tall = run.problem.v_tall
    if tall is None:
        return RowSpace()
    n, k = tall.matrix.shape
    if n < k:
        return RowSpace(tall.scaling.matrix * tall.matrix.rows(0, n, run.problem.dtype).T)
    space = run.state.row_space
    # A resumed run may ask for more than the kept factor can give. Both have the same coordinates.
    allowed = max(1.0, gram_condition(run.settings.tol))
    if space is None or (space.invertible and space.noise > allowed * EPS):
        run.runtime.announce("reducing V", small=True)
        factor = run.reducer(tall).factor(1.0 if qr_is_quick(n, k) else allowed)
        space = run.state.row_space = _true_span(run, tall, RowSpace.of(factor, n))
    return space


def qr_is_quick(rows: int, columns: int) -> bool:
    """Whether a matrix of this shape is so small that its Gram matrix is not worth trying."""
    return rows * columns * (columns + _QR_OVERHEAD) <= _QUICK_QR and not forced("large")


def gram_condition(tol: float) -> float:
    """The condition number up to which the rounding of a Gram matrix stays a hundred times below ``tol``."""
    return float((tol / 100 / EPS) ** 0.5)


def _true_span(run: Run, tall: Design, space: RowSpace) -> RowSpace:
    """``space``, or a better one if V only seems rank-deficient because a few columns dwarf the rest."""
    assert space.matrix is not None
    (n, k), sizes = tall.matrix.shape, norms(space.matrix, axis=1)
    if space.width(k) >= np.count_nonzero(sizes):
        return space
    levelled = run.reducer(tall).by_qr(1 / np.where(sizes > 0, sizes, np.inf))
    if (rank := scaled_rank(levelled.triangle, n)) <= space.width(k):
        return space
    upper, order, _ = graded_qr(*run.runtime.sweep(GradedQR(), tall))
    return RowSpace.pivoted(upper, rank, order, EPS)


def _levelled_v(run: Run, weights: Array) -> Array:
    assert run.problem.v_tall is not None
    with run.runtime.uninterrupted():
        return run.reducer(run.problem.v_tall).by_qr(weights).triangle.T
