"""Columns of U that hold only rounding error get no coefficient in a solve, and tiny ones that predict y do."""

import numpy as np
import pytest

import fkaczmarz as fk
from honesty_search.routes import taking
from problems import error, quietly

DEAD = [3, 11, 17]


def embeddings(rows, dtype="f4"):
    rng = np.random.default_rng(0)
    u = (0.05 * rng.standard_normal((rows, 24))).astype(dtype)
    y = u @ rng.standard_normal(24) + 0.5 * rng.standard_normal(rows)
    u[:, DEAD] = [2e-33, 5e-9, 2e-33] * rng.standard_normal((rows, 3))
    return u, y


def without(u, y, dead):
    """LAPACK's answer on the other columns, scaled to one size."""
    live, beta = np.delete(np.arange(u.shape[1]), dead), np.zeros(u.shape[1])
    sizes = np.linalg.norm(u.astype(float), axis=0)[live]
    beta[live] = np.linalg.lstsq(u[:, live] / sizes, y)[0] / sizes
    return beta


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("route", ["plain", "large"])
@pytest.mark.parametrize("method", ["auto", "direct", "pcg"])
def test_dead_columns_are_left_out(method, route, dtype):
    u, y = embeddings(5000, dtype)
    with taking(route):
        solution = fk.solve(u, None, y, method=method)
    assert solution.status == "converged" and "columns 3, 11, 17" in str(solution.warnings)
    assert error(solution.beta, without(u, y, DEAD)) < 1e-7


def test_a_tiny_column_that_predicts_y_stays():
    u, y = embeddings(5000)
    y += 1e32 * u[:, 3]
    solution, truth = fk.solve(u, None, y), without(u, y, DEAD[1:])
    assert solution.status == "converged"
    assert solution.beta == pytest.approx(truth, rel=1e-7)


def test_a_stored_factor_does_not_decide_it(tmp_path):
    u, y = embeddings(5000)
    y += 1e32 * u[:, 3]
    fk.pack(u, tmp_path / "u.zarr", gram=True)
    assert fk.solve(tmp_path / "u.zarr", None, y).beta == pytest.approx(without(u, y, DEAD[1:]), rel=1e-7)


def test_rcond_0_fits_the_stored_bits():
    u, y = embeddings(500)
    assert fk.solve(u, None, y, rcond=0).beta == pytest.approx(without(u, y, []), rel=1e-7)


@pytest.mark.parametrize("method", ["auto", "rek"])
def test_without_room_for_a_factor_they_are_refused(method):
    u, y = embeddings(2000)
    with taking("cramped"):
        solution = quietly(u, None, y, method=method, max_passes=300)
    assert solution.status == "not_converged" and "columns 3, 11, 17" in solution.warnings[-1]
