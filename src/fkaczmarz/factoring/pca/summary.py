"""The SVD from a square summary of X that one pass gives: its Gram matrix, or where that is too coarse, its R."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fkaczmarz import lapack
from fkaczmarz.arrays import EPS, Array, Span, adjoint, norms
from fkaczmarz.design.finite import require_finite
from fkaczmarz.design.passes.reducer import Reducer
from fkaczmarz.factoring.pca.columns import (
    ColumnMoments,
    ColumnScaling,
    refuse_range,
    squares_in_range,
    sum_error,
)
from fkaczmarz.factoring.pca.plan import SvdPlan
from fkaczmarz.factoring.pca.problem import SvdProblem
from fkaczmarz.factoring.pca.spectrum import Spectrum, root_error
from fkaczmarz.factoring.pca.state import SvdState
from fkaczmarz.runtime.runtime import Runtime


def by_summary(
    runtime: Runtime, problem: SvdProblem, plan: SvdPlan, state: SvdState
) -> tuple[ColumnMoments, Spectrum]:
    """Reduce [1, S] to an (n + 1) × (n + 1) matrix, whose first row holds the means."""
    reducer = Reducer(problem.shifted(constant=True), runtime.sweep, plan.room, plan.workers)
    return gram_then_qr(
        runtime,
        problem,
        state,
        partial(_by_gram, runtime, problem, reducer),
        partial(_by_qr, problem, reducer),
    )


def gram_then_qr(
    runtime: Runtime,
    problem: SvdProblem,
    state: SvdState,
    by_gram: Callable[[], tuple[ColumnMoments, Spectrum] | None],
    by_qr: Callable[[], tuple[ColumnMoments, Spectrum]],
) -> tuple[ColumnMoments, Spectrum]:
    """The answer from a Gram matrix if its bound meets the tolerance, and otherwise from one more pass."""
    if not state.by_qr:
        runtime.announce("forming the Gram matrix of X", small=True)
        found = by_gram()
        if found and found[1].verdict(problem.request.tol).converged:
            return found
        del found
        state.by_qr = True
    runtime.announce("factoring X by QR, for its small singular values", small=True)
    return by_qr()


def _by_gram(
    runtime: Runtime, problem: SvdProblem, reducer: Reducer
) -> tuple[ColumnMoments, Spectrum] | None:
    job, spans = reducer.gram_job()
    whole, _, _, live = reducer.sweep(job, reducer.rows, spans)
    squares, m = whole.diagonal()[1:].real, problem.x.shape[0]
    if not squares_in_range(problem, squares, live[1:]):
        if not np.isfinite(squares).all():
            require_finite(problem.x, "X")
        return None
    moments = ColumnMoments.of_sums(whole[0, 1:], squares, m, sum_error(job.height, spans))
    columns = ColumnScaling(problem, moments)
    gram = whole[1:, 1:] - np.outer(m * moments.means.conj(), moments.means)
    del whole
    gram *= columns.weights
    gram *= columns.weights[:, None]
    if not problem.request.center:
        gram += np.outer(columns.offsets.conj(), columns.offsets)
    runtime.announce(f"finding the eigenvectors of {len(gram)} × {len(gram)}", None)
    return moments, from_gram(gram, problem.wanted, columns, moments.rounding)


def _by_qr(problem: SvdProblem, reducer: Reducer) -> tuple[ColumnMoments, Spectrum]:
    job, spans = reducer.qr_job()
    whole = reducer.sweep(job, reducer.rows, spans)[0]
    if not np.isfinite(whole).all():
        refuse_range(problem)
    # Below its first row, R is the factor of the centred columns.
    rounding = sum_error(job.height, spans)
    moments = ColumnMoments(whole[0, 1:] / whole[0, 0], norms(whole[1:, 1:]), norms(whole[:, 1:]), rounding)
    columns = ColumnScaling(problem, moments)
    triangle = whole[:, 1:] * columns.weights
    del whole
    triangle[0] = 0 if problem.request.center else columns.offsets
    return moments, from_triangle(triangle, problem.wanted, columns, job.height, spans)


def from_gram(gram: Array, wanted: int, columns: ColumnScaling, rounding: float) -> Spectrum:
    """The spectrum of a matrix with the Gram matrix ``gram``, which is overwritten.

    Entry (i, j) is off by at most ``rounding`` times the product of two column sizes. So the whole is off by at most
    ``rounding`` times the sum of their squares, and by Weyl's inequality so is each eigenvalue.
    """
    order = len(gram)
    # The transpose is in LAPACK's order, and has the conjugate eigenvectors.
    squares, vectors = lapack.largest_eigenpairs(gram.T, min(order, wanted + 1))
    values = np.sqrt(np.maximum(squares[::-1], 0))
    errors = root_error(values, rounding * columns.size**2 + order * EPS * values[0] ** 2)
    return _leading(values, vectors[:, ::-1].conj(), errors + columns.scale_error * values, wanted)


def from_triangle(
    triangle: Array, wanted: int, columns: ColumnScaling, height: int, spans: list[Span]
) -> Spectrum:
    """The spectrum of a matrix whose Householder QR, over ``spans`` in blocks of ``height`` rows, gave ``triangle``.

    R and its SVD are exact for a matrix whose columns differ a little. The worst case of that grows with the product of
    the sides, and is never approached: the errors add as a random walk does. A sum of equal squares is the exception,
    and it changes each singular value in proportion.
    """
    _, values, right = lapack.sure_svd(triangle)
    steps = max(high - low for low, high in spans) + len(spans) + len(triangle)
    errors = (
        EPS * (8 + steps**0.5 / 2) * columns.size + (sum_error(height, spans) + columns.scale_error) * values
    )
    return _leading(values, adjoint(right[:wanted]), errors, wanted)


def _leading(values: Array, vectors: Array, errors: Array, wanted: int) -> Spectrum:
    following = float(values[wanted]) if len(values) > wanted else 0.0
    chosen = np.ascontiguousarray(vectors[:, :wanted])
    return Spectrum(values[:wanted].copy(), chosen, np.zeros(wanted), errors[:wanted].copy(), following)
