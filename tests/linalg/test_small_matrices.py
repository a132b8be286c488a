"""Small matrices go through NumPy's LAPACK, and others through SciPy's. Both are held to the same answers."""

import numpy as np
import pytest
import scipy.linalg

from fkaczmarz import lapack
from fkaczmarz.linalg.triangles import is_upper, merge_triangles, solve_upper, stacked_qr


@pytest.fixture(params=[12, 150, 520], ids=["numpy", "by halves", "scipy"])
def side(request):
    assert lapack.is_small(request.param, request.param) == (request.param == 12)
    assert lapack.is_moderate(request.param) == (request.param < 520)
    return request.param


@pytest.fixture(params=[1, 1 + 1j], ids=["real", "complex"])
def draw(request):
    rng = np.random.default_rng(0)
    return lambda *shape: rng.normal(size=shape) + (request.param - 1) * rng.normal(size=shape)


@pytest.mark.parametrize("adjoint", [False, True])
def test_a_graded_triangle_is_solved_by_substitution_whatever_lies_below_it(side, draw, adjoint):
    sizes = np.logspace(-100, 100, side)
    upper, vectors = np.linalg.qr(draw(2 * side, side), "r") * sizes, draw(side, 3)
    expected = scipy.linalg.solve_triangular(upper, vectors, trans=2 * adjoint)
    littered = upper + np.tril(np.full((side, side), np.nan), -1)
    np.testing.assert_allclose(solve_upper(littered, vectors, adjoint=adjoint), expected, rtol=1e-10)
    assert is_upper(upper) and not is_upper(upper.T)
    upper[3, 3] = 0
    assert np.isinf(solve_upper(upper, vectors, adjoint=adjoint)).all()


def test_merged_and_stacked_triangles_solve_the_problem_of_all_rows(side, draw):
    a, b = draw(4 * side, side), draw(4 * side, 2)

    def reduced(rows):
        upper = np.linalg.qr(np.hstack([a[rows], b[rows]]), "r")
        return upper[:side, :side], upper[:side, side:], np.linalg.norm(upper[side:, side:], axis=0)

    merged = merge_triangles(reduced(slice(2 * side)), reduced(slice(2 * side, None)))
    stacked = stacked_qr(3 * np.eye(side, dtype=a.dtype), a.copy(), b.copy())
    for (upper, projected, leftover), damping in (merged, 0), (stacked, 3):
        rows, targets = np.vstack([a, damping * np.eye(side)]), np.vstack([b, np.zeros((side, 2))])
        x, squares = np.linalg.lstsq(rows, targets)[:2]
        np.testing.assert_allclose(upper @ x, projected, atol=1e-11)
        np.testing.assert_allclose(leftover**2, squares, rtol=1e-12)


def test_cholesky_and_eigenpairs_read_the_lower_triangle(side, draw):
    a = draw(2 * side, side)
    gram = a.conj().T @ a
    lower = lapack.cholesky(np.tril(gram))
    np.testing.assert_allclose(lower @ lower.conj().T, gram, atol=1e-10)
    assert lapack.cholesky(-gram) is None
    values, vectors = lapack.largest_eigenpairs(np.tril(gram), 3)
    np.testing.assert_allclose(values, scipy.linalg.svdvals(a)[2::-1] ** 2)
    np.testing.assert_allclose(gram @ vectors, vectors * values, atol=1e-9)
