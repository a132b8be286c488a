"""Making triangular factors, solving with them, and estimating their extreme singular values."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from fkaczmarz import lapack
from fkaczmarz.arrays import EPS, Array, DType, Sums, adjoint, adjoint_times, norms

Operator = Callable[[Array], Array]
#: Columns that LAPACK reflects at a time.
PANEL = 64
#: Up to this many columns, singular values are computed sooner than they are estimated.
_SMALL = 64


def solve_upper(triangle: Array, vectors: Array, *, adjoint: bool = False) -> Array:
    """R⁻¹b or R⁻*b. Nothing below R's diagonal is read, and a zero on it gives infinities."""
    if not vectors.size:
        return vectors
    if not lapack.is_moderate(len(triangle), vectors.size // len(triangle)):
        return solve_upper_uncopied(triangle, vectors, adjoint=adjoint)
    if len(triangle) > PANEL and triangle.diagonal().all():
        return _solve_by_halves(triangle, vectors, adjoint)
    # The LU factorization of an upper triangle exchanges no rows and changes no entry, so this is a substitution too.
    upper = _upper(triangle)
    try:
        if adjoint:
            return np.linalg.solve(upper.conj().T[::-1, ::-1], vectors[::-1])[::-1].copy()
        return np.linalg.solve(upper, vectors)
    except np.linalg.LinAlgError:
        return np.full(vectors.shape, np.inf, np.result_type(triangle, vectors))


def _solve_by_halves(triangle: Array, vectors: Array, adjoint: bool) -> Array:
    top, bottom = slice(len(triangle) // 2), slice(len(triangle) // 2, None)
    first, second = (top, bottom) if adjoint else (bottom, top)
    corner = triangle[top, bottom]
    solution = np.empty(vectors.shape, np.result_type(triangle, vectors))
    solution[first] = known = solve_upper(triangle[first, first], vectors[first], adjoint=adjoint)
    with np.errstate(all="ignore"):
        rest = vectors[second] - (adjoint_times(corner, known) if adjoint else corner @ known)
    solution[second] = solve_upper(triangle[second, second], rest, adjoint=adjoint)
    return solution


def solve_upper_uncopied(triangle: Array, vectors: Array, *, adjoint: bool = False) -> Array:
    """``solve_upper`` without copying R: for a large R, or for so many calls that they repay loading SciPy."""
    solve = lapack.routine("trtrs", triangle, vectors)
    if triangle.flags.f_contiguous:
        solution, singular = solve(triangle, vectors, trans=2 * adjoint)
    elif adjoint:
        solution, singular = solve(triangle.T, vectors.conj(), lower=True)
        solution = solution.conj()
    else:
        solution, singular = solve(triangle.T, vectors, lower=True, trans=1)
    return np.full_like(solution, np.inf) if singular else np.asarray(solution)


def is_upper(matrix: Array) -> bool:
    """Whether ``matrix`` has only zeros below its diagonal."""
    if lapack.is_moderate(*matrix.shape):
        return not matrix[_below_diagonal(*matrix.shape)].any()
    return not lapack.scipy.linalg.bandwidth(matrix)[0]


def _upper(matrix: Array) -> Array:
    """``np.triu`` of a small matrix."""
    return np.where(_below_diagonal(*matrix.shape), 0, matrix)


@lru_cache(8)
def _below_diagonal(rows: int, columns: int) -> Array:
    return np.tri(rows, columns, -1, bool)


def small_qr(*parts: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    """R, Q*b and the norms of the rest of b, for the pairs (A, b) one below another. They have no fewer rows than R."""
    (matrices, targets), width = zip(*parts, strict=True), parts[0][0].shape[1]
    shape = sum(map(len, matrices)), width + targets[0].shape[1]
    whole = np.empty(shape, np.result_type(*matrices, *targets), "F")
    np.concatenate(matrices, out=whole[:, :width])
    np.concatenate(targets, out=whole[:, width:])
    upper = _upper(np.linalg.qr(whole, mode="raw")[0].T[: whole.shape[1]])
    return upper[:width, :width].copy("F"), upper[:width, width:].copy(), norms(upper[width:, width:])


def probes(rows: int, count: int) -> Array:
    """Fixed Gaussian vectors, so that estimates are reproducible."""
    return (_gaussian_kept if rows <= _SMALL else _gaussian)(rows, count).copy()


def _gaussian(rows: int, count: int) -> Array:
    return np.random.default_rng(rows).standard_normal((rows, count))


_gaussian_kept = lru_cache(16)(_gaussian)


def operator_norm(forward: Operator, backward: Operator, size: int, steps: int = 4) -> float:
    """The 2-norm of an operator on ``size`` entries, by subspace iteration. It errs low, by some percent."""
    if size == 0:
        return 0.0
    vectors = probes(size, min(size, 4))
    with np.errstate(all="ignore"):
        for apply in (forward, backward) * steps:
            vectors = apply(np.linalg.qr(vectors / max(norms(vectors).max(), 1e-300))[0])
            if not np.isfinite(vectors).all():
                return np.inf
    return float(np.linalg.norm(vectors, 2))


def scaled_extremes(triangle: Array, scales: Array | None = None, steps: int = 4) -> tuple[float, float]:
    """The smallest and largest singular values of R after dividing its columns by ``scales`` (their norms)."""
    sizes = (norms(triangle) if scales is None else scales)[:, None]
    sizes = np.where(sizes > 0, sizes, 1.0)
    if len(sizes) <= _SMALL and np.isfinite(scaled := triangle / sizes.T).all():
        values = np.linalg.svd(scaled, compute_uv=False)
        return float(values[-1]), float(values[0])
    largest = operator_norm(
        lambda x: triangle @ (x / sizes), lambda x: adjoint_times(triangle, x) / sizes, len(sizes), steps
    )
    inverse = operator_norm(
        lambda x: sizes * solve_upper(triangle, x),
        lambda x: solve_upper(triangle, sizes * x, adjoint=True),
        len(sizes),
        steps,
    )
    return 1 / inverse, largest


def rank_cut(rows: int, columns: int) -> float:
    """The size below which a singular value of a matrix with unit columns is taken for rounding error."""
    return EPS * max(64.0, float(columns), float(rows) ** 0.5)


def merge_triangles(first: Sums, second: Sums) -> Sums:
    """(R, Q*b, leftover norms) of two sets of rows together, from those of each."""
    triangle, width = first[0], len(first[0])
    if lapack.is_small(2 * width, width + first[1].shape[1]):
        triangle, top, rest = small_qr((triangle, first[1]), (second[0], second[1]))
    else:
        triangle, reflectors, panels = lapack.tpqrt(width, min(PANEL, width), triangle, second[0])
        if not first[1].size:
            return triangle, first[1], first[2]
        apply = lapack.routine("tpmqrt", triangle)
        top, below, _ = apply(width, reflectors, panels, first[1], second[1], trans=adjoint_flag(triangle))
        rest = norms(below)
    with np.errstate(all="ignore"):
        return triangle, top, np.hypot(np.hypot(first[2], second[2]), rest)


def adjoint_flag(matrix: Array) -> str:
    """How LAPACK is asked to apply the adjoint of a matrix of this type."""
    return "C" if matrix.dtype.kind == "c" else "T"


def graded_qr(matrix: Array, targets: Array) -> tuple[Array, Array, Array]:
    """R, the order of the columns, and Q*targets, for matrix[:, order] = QR.

    Columns and rows are pivoted, so that each row's error is small beside that row (Powell and Reid, 1969). Plain
    Householder QR only keeps it small beside the largest row. LAPACK's QR pivots no rows, so their order comes from
    an LU factorization. Sorting them by size is not enough: a large row with a zero in the pivot column would swallow
    the targets of the small ones.
    """
    ranking = np.argsort(-np.abs(matrix).max(axis=1), kind="stable")
    order = lapack.qr(matrix[ranking], mode="raw", pivoting=True, overwrite_a=True)[2]
    eliminate = lapack.routine("getrf", matrix)
    for row, pivot in enumerate(eliminate(matrix[np.ix_(ranking, order)])[1]):
        ranking[[row, pivot]] = ranking[[pivot, row]]
    # LAPACK needs something to multiply.
    padded = np.column_stack([targets[ranking], np.zeros(len(matrix), matrix.dtype)])
    rotated, upper = lapack.scipy.linalg.qr_multiply(
        matrix[np.ix_(ranking, order)], adjoint(padded), overwrite_a=True
    )
    return upper, order, adjoint(rotated)[:, :-1]


def stacked_qr(top: Array, matrix: Array, targets: Array) -> tuple[Array, Array, Array]:
    """R, Q*[0; targets] and the norms of the rest of ``targets``, for [top; matrix] = QR. ``top`` is upper triangular.

    Both matrices may be overwritten if they are in Fortran order. The result is accurate however large ``top`` is.
    """
    zeros = np.zeros((len(top), targets.shape[1]), targets.dtype)
    if lapack.is_small(len(top) + len(matrix), len(top) + targets.shape[1]):
        return small_qr((top, zeros), (matrix, targets))
    apply = lapack.routine("tpmqrt", matrix)
    # Two triangles take a third of the work.
    trapezoid = len(top) if len(matrix) == len(top) and is_upper(matrix) else 0
    triangle, reflectors, panels = lapack.tpqrt(trapezoid, min(PANEL, len(top)), top, matrix, overwrite=True)
    rotated, rest, _ = apply(trapezoid, reflectors, panels, zeros, targets, trans=adjoint_flag(matrix))
    return triangle, rotated, norms(rest)


def diagonal(value: float, size: int, dtype: DType) -> Array:
    """``value`` times the identity, in Fortran order."""
    matrix = np.zeros((size, size), dtype, "F")
    np.fill_diagonal(matrix, value)
    return matrix
