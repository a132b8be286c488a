"""The ridge path of a summary, and the choice of a ridge by generalized or K-fold cross-validation."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from fkaczmarz.arrays import Array, adjoint, adjoint_times, norms, ratio
from fkaczmarz.engine.factoring import Factorizer
from fkaczmarz.engine.summary import Summary
from fkaczmarz.errors import InputError
from fkaczmarz.inputs.scaled import Problem
from fkaczmarz.linalg.factorization import Factorization
from fkaczmarz.linalg.rank import Constant
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.regression.reduction import Folds

#: An SVD errs by ε σ_max. Where σ_min and the damping are both this far below σ_max, a score would keep under
#: 8 digits, and QR takes over, which is accurate for columns of any size.
_SVD_RANGE = 1e7
#: The automatic grid has this many values in each decade. It reaches from a ridge that changes no direction by
#: more than ``_LOWEST`` to one that leaves each under 1 / ``_HIGHEST``.
_PER_DECADE, _LOWEST, _HIGHEST, _MOST_DECADES = 4, 1e-5, 1e3, 40
#: The rank rule allows 16 ε for a computed column. An offset is only rounded, so it counts this many times less.
_OFFSET_DISCOUNT = 8


def factorize(
    factorizer: Factorizer,
    summary: Summary,
    columns: Array | slice = slice(None),
    ones: Callable[[], Constant] | None = None,
) -> Factorization:
    """The centred ``summary`` joined with V, for the ``columns`` of y.

    A column was rounded at the size that it had before it was centred, so its rank is judged against that. Without
    an intercept, ``ones`` keeps a rounding error that is constant from posing as one.
    """
    factor = summary.centred()
    factor = replace(factor, projected=factor.projected[:, columns], leftover=factor.leftover[columns])

    problem, mass = factorizer.run.problem, summary.mass
    rule = problem.rank_rule(factorizer.run.settings.rcond)
    rule = replace(rule, rows=max(1, mass.rows - summary.constant), evenness=mass.evenness)
    if summary.shift is None and ones:
        return factorizer.factorize(factor, rule, constant=lambda: replace(ones(), in_y=ones().in_y[columns]))
    if summary.shift is None or not rule.epsilon:
        return factorizer.factorize(factor, rule)
    offsets = mass.root * np.abs(summary.shift + summary.shifted_means[0]) * factor.triangle.any(axis=0)
    return factorizer.factorize(
        factor, rule, offsets * problem.inputs.u.epsilon / rule.epsilon / _OFFSET_DISCOUNT
    )


def fitted_freedom(solver: Solver) -> float:
    """The trace of the hat matrix: the rank, less what the ridge takes away."""
    if not solver.damping:
        return float(solver.rank)
    return float(np.square(norms(solver.half_solve(adjoint(solver.factor.triangle)))).sum())


def ridge_path(factorization: Factorization, dampings: list[float]) -> Iterator[tuple[Array, float]]:
    """For each damping, the coefficients x = Vβ of U's columns (k × r), and the degrees of freedom that they take."""
    kept, values = factorization.subspace(True) if any(dampings) else None, np.zeros(0)
    if np.count_nonzero(dampings) > 2 and not (kept and (kept.metric is not None or not len(kept.triangle))):
        left, values, right = _svd(np.array(kept.triangle, order="F") if kept else factorization.product())
        along = adjoint_times(left, kept.projected if kept else factorization.factor.projected)
        del left
    for damping in dampings:
        if damping and len(values) and values[0] <= _SVD_RANGE * max(values[-1], damping):
            lengths = np.hypot(values, damping)
            t = adjoint_times(right, (values / lengths / lengths)[:, None] * along)
            t = t if kept is None or kept.basis is None else kept.basis @ t
            freedom = float(np.square(values / lengths).sum())
        else:
            solver = Solver(factorization, damping)
            t, freedom = solver.solution, fitted_freedom(solver)
            del solver
        yield factorization.space.times(t), freedom


def automatic_ridges(problem: Problem, factorization: Factorization) -> tuple[float, ...]:
    """Values that are evenly spaced in the logarithm and span the squared singular values of the centred UV."""
    kept = factorization.subspace(False)
    matrix = kept.triangle if kept else factorization.product()
    values = scipy.linalg.svdvals(matrix, check_finite=False) if matrix.size else np.zeros(0)
    if not values.any():
        return (0.0,)
    unit = math.log10(problem.with_ridge(1.0).damping)
    low, high = 2 * (np.log10(values[values > 0][[-1, 0]]) - unit) + np.log10([_LOWEST, _HIGHEST])
    if max(abs(low), abs(high)) > 300:
        raise InputError(
            "The ridge values for this UV lie outside the range of double precision. Rescale U or V."
        )
    steps = range(math.floor(max(low, high - _MOST_DECADES) * _PER_DECADE), math.ceil(high * _PER_DECADE) + 1)
    return tuple(10.0 ** (step / _PER_DECADE) for step in steps)


@dataclass
class Scores:
    """Root mean squared errors (ridges × r), scaled as y is, from the first ``folds`` folds so far."""

    errors: Array
    folds: int = 0


def generalized_errors(summary: Summary, factorization: Factorization, dampings: list[float]) -> Array:
    """The roots of GCV, which is the mean squared residual over (1 − degrees of freedom / rows)²."""
    rows, errors = summary.mass.rows, []
    for x, freedom in ridge_path(factorization, dampings):
        spare, misfit = (rows - summary.constant - freedom) / rows, summary.misfit(summary.with_intercept(x))
        errors.append(ratio(misfit, np.array(summary.mass.root * spare)) if spare > 0 else misfit + np.inf)
    return np.array(errors)


def held_out_errors(factorizer: Factorizer, folds: Folds, dampings: list[float]) -> Array:
    """The roots of the mean, over the folds, of the mean squared error on each of a fit to the others."""
    run, count = factorizer.run, len(folds.parts)
    scores = run.checkpoint.resume("fit.scores", Scores(np.zeros((len(dampings), folds.rows.sides))))
    for index, (others, own) in enumerate(folds.held_out()):
        if index < scores.folds:
            continue
        run.runtime.announce("cross-validating", index / count)
        path = ridge_path(factorize(factorizer, others), dampings)
        misfits = np.array([own.misfit(others.with_intercept(x)) for x, _ in path])
        scores.errors, scores.folds = np.hypot(scores.errors, misfits / own.mass.root / count**0.5), index + 1
        run.runtime.tick(reading=False)
    return np.where(np.isnan(scores.errors), np.inf, scores.errors)


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    try:
        left, values, right = scipy.linalg.svd(matrix, full_matrices=False, check_finite=False)
    except np.linalg.LinAlgError:
        left, values, right = scipy.linalg.svd(matrix, False, check_finite=False, lapack_driver="gesvd")
    return left, values, right
