"""The ridge path of a summary, and the choice of a ridge by generalized or K-fold cross-validation."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fkaczmarz.arrays import Array, adjoint, adjoint_times, norms, ratio
from fkaczmarz.engine.summary import Summary
from fkaczmarz.engine.verdict import judge_summary
from fkaczmarz.errors import InputError
from fkaczmarz.linalg.factorization import Factorization
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.linalg.triangles import rank_cut

#: An SVD errs by ε σ_max. Where σ_min and the damping are both this far below σ_max, a score would keep under
#: 8 digits, and QR takes over, which is accurate for columns of any size.
_SVD_RANGE = 1e7
#: The automatic grid has this many values in each decade. It reaches from a ridge that changes no direction by
#: more than ``_LOWEST`` to one that leaves each under 1 / ``_HIGHEST``.
_PER_DECADE, _LOWEST, _HIGHEST, _MOST_DECADES = 4, 1e-5, 1e3, 40
#: From this relative error in a fold's β on, its score is reported as unsure.
_UNSURE = 1e-3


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


def ridge_path(factorization: Factorization, dampings: list[float]) -> Iterator[Point]:
    """One for each of the ``dampings``."""
    values = np.zeros(0)
    if np.count_nonzero(dampings) > 2:
        left, values, right = _svd(factorization.product())
        along = adjoint_times(left, factorization.factor.projected)
        del left
        rule = factorization.rule
        values[values <= max(rule.rcond or 0.0, rank_cut(rule.rows, len(values))) * values[0]] = 0
    for damping in dampings:
        if damping and len(values) and values[0] <= _SVD_RANGE * max(values[-1], damping):
            lengths = np.hypot(values, damping)
            t = adjoint_times(right, (values / lengths / lengths)[:, None] * along)
            freedom, unsure = float(np.square(values / lengths).sum()), False
        else:
            solver = Solver(factorization, damping)
            t, freedom = solver.solution, fitted_freedom(solver)
            unsure = not factorization.clearly_strong and (
                judge_summary(solver, _UNSURE, solver.factor.target_norms).error > _UNSURE
            )
            del solver
        yield Point(factorization.space.times(t), freedom, unsure)


def automatic_ridges(factorization: Factorization, unit: float) -> tuple[float, ...]:
    """Values that are evenly spaced in the logarithm and span the squared singular values of the centred UV.

    ``unit`` is the damping of a ridge of 1.
    """
    kept = factorization.rank(False).subspace
    matrix = kept.triangle if kept else factorization.product()
    values = scipy.linalg.svdvals(matrix, check_finite=False) if matrix.size else np.zeros(0)
    if not values.any():
        return (0.0,)
    low, high = 2 * (np.log10(values[values > 0][[-1, 0]]) - math.log10(unit)) + np.log10([_LOWEST, _HIGHEST])
    if max(abs(low), abs(high)) > 300:
        raise InputError(
            "The ridge values for this UV lie outside the range of double precision. Rescale U or V."
        )
    steps = range(math.floor(max(low, high - _MOST_DECADES) * _PER_DECADE), math.ceil(high * _PER_DECADE) + 1)
    return tuple(10.0 ** (step / _PER_DECADE) for step in steps)


def generalized_errors(summary: Summary, factorization: Factorization, dampings: list[float]) -> Array:
    """The roots of GCV, which is the mean squared residual over (1 − degrees of freedom / rows)²."""
    rows, errors = summary.mass.rows, []
    for x, freedom, _ in ridge_path(factorization, dampings):
        spare, misfit = (rows - summary.constant - freedom) / rows, summary.misfit(summary.with_intercept(x))
        errors.append(ratio(misfit, np.array(summary.mass.root * spare)) if spare > 0 else misfit + np.inf)
    return np.array(errors)


class Scored(NamedTuple):
    """The root mean squared errors (ridges × r) on one fold, and for each ridge whether its β is unsure."""

    errors: Array
    unsure: Array
    #: The largest ratio of the terms that a residual is the difference of to that residual.
    cancellation: float


def held_out_errors(
    others: Summary, factorization: Factorization, own: Summary, dampings: list[float]
) -> Scored:
    """On the rows of ``own``, of fits to those of ``others``."""
    sizes, found = norms(own.factor.triangle)[:, None], []
    for point in ridge_path(factorization, dampings):
        coefficients = others.with_intercept(point.x)
        found.append((own.misfit(coefficients), point.unsure, norms(sizes * coefficients)))
    misfits, unsure, terms = map(np.array, zip(*found, strict=True))
    return Scored(misfits / own.mass.root, unsure, float(ratio(terms, misfits).max()))


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    try:
        left, values, right = scipy.linalg.svd(matrix, full_matrices=False, check_finite=False)
    except np.linalg.LinAlgError:
        left, values, right = scipy.linalg.svd(matrix, False, check_finite=False, lapack_driver="gesvd")
    return left, values, right
