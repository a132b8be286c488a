"""The fits of a summary for many ridges, and their errors: generalized, leave-one-out, or on a fold."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fkaczmarz import lapack
from fkaczmarz.arrays import Array, Sums, adjoint, adjoint_times, norms, ratio, squares
from fkaczmarz.engine.summary import Summary
from fkaczmarz.engine.system import System
from fkaczmarz.engine.verdict import judge_summary
from fkaczmarz.linalg.factorization import Factorization
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.linalg.triangles import rank_cut
from fkaczmarz.passes.kernels import Summed
from fkaczmarz.passes.rows import Rows
from fkaczmarz.regression.selection.grid import Grid

#: An SVD errs by ε σ_max. Where σ_min and the damping are both this far below σ_max, a score would keep under
#: 8 digits, and QR takes over, which is accurate for columns of any size.
_SVD_RANGE = 1e7
#: The automatic grid has this many values in each decade. For each direction, it reaches from a ridge that changes
#: it by a hundred-thousandth to one that leaves a thousandth of it.
_PER_DECADE, _WINDOW = 4, (1e-5, 1e3)
#: From this relative error in a fold's β on, its score is unsure.
_UNSURE = 1e-3
#: Generalized cross-validation gives every row the mean leverage. With fewer rows than this for each degree of
#: freedom, that is far from the truth: one repeated row can make a fit that interpolates look perfect.
ROWS_PER_FREEDOM = 10
#: A row with a leverage this near 1 decides its own fit, and rounding hides what the other rows would predict.
_LEAST_SLACK = 1e-9


def fitted_freedom(solver: Solver) -> float:
    """The trace of the hat matrix: the rank, less what the ridge takes away."""
    if not solver.damping:
        return float(solver.rank)
    return float(np.square(norms(solver.half_solve(adjoint(solver.factor.triangle)))).sum())


class Point(NamedTuple):
    """The fit for one ridge."""

    #: The coefficients x = Vβ of U's columns (k × r), and the degrees of freedom that they take.
    x: Array
    freedom: float
    #: Whether rounding leaves β too unsure to predict other rows with.
    unsure: bool
    #: None where the SVD gave it.
    solver: Solver | None = None


@dataclass(frozen=True)
class RidgePath:
    """The fits of ``damped`` for any ridge. ``undamped`` is the same without dead columns, for a ridge of 0."""

    damped: Factorization
    undamped: Factorization

    def solver(self, damping: float) -> Solver:
        return Solver(self.damped if damping else self.undamped, damping)

    def grid(self, unit: float) -> Grid:
        """Around the singular values that are fitted without a ridge. ``unit`` is the damping of a ridge of 1."""
        kept = self.undamped.rank(False).subspace
        matrix = kept.triangle if kept else self.undamped.product()
        values = lapack.svd(matrix, vectors=False) if matrix.size else np.zeros(0)
        return Grid.around(values, unit, _PER_DECADE, _WINDOW)

    def points(self, dampings: list[float]) -> Iterator[Point]:
        """One for each of the ``dampings``. One SVD serves them all, if they are several."""
        values, along, right = self.svd if np.count_nonzero(dampings) > 2 else (np.zeros(0),) * 3
        for damping in dampings:
            if damping and len(values) and values[0] <= _SVD_RANGE * max(values[-1], damping):
                lengths = np.hypot(values, damping)
                t = adjoint_times(right, (values / lengths / lengths)[:, None] * along)
                yield Point(self.damped.space.times(t), float(np.square(values / lengths).sum()), False)
                continue
            solver = self.solver(damping)
            unsure = not solver.factorization.clearly_strong and (
                judge_summary(solver, _UNSURE, solver.factor.target_norms).error > _UNSURE
            )
            yield Point(solver.space.times(solver.solution), fitted_freedom(solver), unsure, solver)
            del solver

    @cached_property
    def svd(self) -> tuple[Array, Array, Array]:
        """The singular values (p), y along the left vectors (p × r), and the right vectors as rows."""
        matrix, rule = self.damped.product(), self.damped.rule
        try:
            left, values, right = lapack.svd(matrix)
        except np.linalg.LinAlgError:
            left, values, right = lapack.svd(matrix, driver="gesvd")
        values[values <= max(rule.rcond or 0.0, rank_cut(rule.rows, len(values))) * values[0]] = 0
        return values, adjoint_times(left, self.damped.factor.projected), right


def generalized_errors(summary: Summary, path: RidgePath, dampings: list[float]) -> Array | None:
    """The roots (ridges × r) of the mean squared residual over (1 − degrees of freedom / rows)².

    None where the rows are too few for that to stand for leave-one-out.
    """
    rows, errors = summary.mass.rows, []
    for x, freedom, *_ in path.points(dampings):
        if rows < ROWS_PER_FREEDOM * (summary.constant + freedom):
            return None
        spare = (rows - summary.constant - freedom) / rows
        errors.append(summary.misfit(summary.with_intercept(x)) / (summary.mass.root * spare))
    return np.array(errors)


@dataclass
class LeftOut(Summed):
    """(Σ |r / (1 − h)|²,) for p ridges and r targets, where r is a row's residual and h its leverage.

    A row a of A has the coordinates z = a · ``basis``. For each ridge, h is |z|² · ``gains`` and r = b − z · ``fits``.
    """

    basis: Array
    #: q × p, and q × p × r.
    gains: Array
    fits: Array
    height: int = field(compare=False)
    label = "LeftOut"

    def compute(self, rows: Rows, start: int, stop: int) -> Sums:
        total = np.zeros(self.fits.shape[1:])
        with np.errstate(all="ignore"):
            for block, targets in rows.blocks(start, stop, self.height):
                coordinates = block.times(self.basis)
                slack = 1 - np.square(np.abs(coordinates)) @ self.gains
                slack[slack < _LEAST_SLACK] = np.nan
                for ridge, each in enumerate(slack.T):
                    total[ridge] += squares((targets - coordinates @ self.fits[:, ridge]) / each[:, None])
        return (total,)


def leave_one_out_errors(system: System, path: RidgePath, dampings: list[float]) -> Array:
    """The norms (ridges × r) of the weighted errors of ``system``'s rows, each predicted by a fit to all the others.

    All ridges that one SVD serves share a pass. An error that rounding hides is infinite.
    """
    run, summary, shared = system.run, system.summary, []
    errors = np.zeros((len(dampings), system.rows.n_targets))

    def sweep(basis: Array, gains: Array, fits: Array) -> Array:
        """From those of the centred U."""
        if summary.constant:
            means, target_means = summary.shifted_means
            basis = np.block([[np.ones((1, 1)), -means @ basis], [np.zeros((len(basis), 1)), basis]])
            gains = np.vstack([np.full(gains.shape[1], summary.mass.root**-2), gains])
            fits = np.concatenate([np.broadcast_to(target_means, (1, *fits.shape[1:])), fits])
        row = basis.itemsize * (4 * basis.shape[1] + 3 * fits.shape[2] + gains.shape[1])
        height = max(
            1,
            min(run.reducer(system.rows).gram_job()[0].height, run.plan.room // run.plan.workers // row // 2),
        )
        return np.sqrt(run.runtime.sweep(LeftOut(basis, gains, fits, height), system.rows)[0])

    run.runtime.announce("leaving out one row at a time", None)
    for index, point in enumerate(path.points(dampings)):
        if (solver := point.solver) is None:
            shared.append(index)
            continue
        basis = solver.space.times(solver.step(np.eye(solver.rank, dtype=point.x.dtype)))
        errors[index] = sweep(basis, np.ones((solver.rank, 1)), solver.kept.projected[:, None])
    if shared:
        values, along, right = path.svd
        gains = (values > 0)[:, None] / np.hypot(values[:, None], np.take(dampings, shared)) ** 2
        fits = (values[:, None] * gains)[:, :, None] * along[:, None]
        errors[shared] = sweep(path.damped.space.times(adjoint(right)), gains, fits)
    return np.where(np.isnan(errors), np.inf, errors)


class Scored(NamedTuple):
    """The root mean squared errors (ridges × r) on one fold, and for each ridge whether its β is unsure."""

    errors: Array
    unsure: Array
    #: The largest ratio of the terms that a residual is the difference of to that residual.
    cancellation: float


def held_out_errors(others: Summary, path: RidgePath, own: Summary, dampings: list[float]) -> Scored:
    """On the rows of ``own``, of the fits of ``path``, which is of the rows of ``others``."""
    sizes, found = norms(own.factor.triangle)[:, None], []
    for x, _, unsure, _ in path.points(dampings):
        coefficients = others.with_intercept(x)
        found.append((own.misfit(coefficients), unsure, norms(sizes * coefficients)))
    misfits, doubts, terms = map(np.array, zip(*found, strict=True))
    return Scored(misfits / own.mass.root, doubts, float(ratio(terms, misfits).max()))
