"""The routes among which auto chooses, each against LAPACK, and the rule that chooses."""

import os
import time

import h5py
import numpy as np
import pytest

import fkaczmarz as fk
from fkaczmarz.io.arrays.raw import RawStore
from problems import conditioned, error, extended_answer, gaussian, quietly, two_stage_answer, wide

M, K = 60_000, 40


def realistic(seed=0, condition=30, dtype="f4"):
    """Correlated columns, uneven rows, and a y without and with noise."""
    rng = np.random.default_rng(seed)
    mixing = conditioned(rng, K, K, condition, np.dtype(dtype).kind == "c")
    u = (gaussian(rng, M, K) @ mixing * rng.lognormal(0, 0.5, (M, 1))).astype(dtype)
    v = gaussian(rng, K, 60)
    fitted = u @ gaussian(rng, K)
    return u, v, fitted, fitted + fitted.std() * gaussian(rng, M)


@pytest.fixture
def take(monkeypatch):
    """Sets the route that auto takes for a large U."""
    return lambda name: monkeypatch.setenv("FK_ROUTE", name)


def test_a_consistent_y_on_correlated_columns_costs_one_check():
    u, v, y, _ = realistic(condition=3000)
    solution = fk.solve(u, v, y)
    assert (solution.status, solution.method, solution.check) == ("converged", "pcg", "full")
    assert solution.passes < 1.03
    assert error(solution.beta, two_stage_answer(u.astype(float), v, y)) < 1e-8


@pytest.mark.parametrize(
    ("route", "method", "least", "most"),
    [("single", "direct", 2, 3.02), ("pcg", "pcg", 4, 13), ("direct", "direct", 1, 1.02)],
)
@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_each_route_for_a_large_u(route, method, least, most, dtype, take):
    take(route)
    u, v, _, y = realistic(dtype=dtype)
    solution = fk.solve(u, v, y)
    assert (solution.status, solution.method) == ("converged", method)
    assert least <= solution.passes <= most
    assert error(solution.beta, two_stage_answer(u.astype(y.dtype), v, y)) < 1e-8
    assert solution.residual_norm == pytest.approx(np.linalg.norm(y - u @ (v @ solution.beta)), rel=1e-8)


def test_single_precision_needs_one_check_on_well_conditioned_columns(take):
    take("single")
    u, v, _, y = realistic(condition=8)
    solution = fk.solve(u, v, y)
    assert "single" in solution.reason and solution.passes < 2.1
    assert error(solution.beta, two_stage_answer(u.astype(float), v, y)) < solution.error_estimate < 1e-8


def test_the_route_follows_from_the_input_and_not_from_the_clock(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    u = (gaussian(rng, 20_000, 300) @ conditioned(rng, 300, 300, 5)).astype("f4")
    y = u @ gaussian(rng, 300) + gaussian(rng, len(u))
    np.save(tmp_path / "u.npy", u)
    with h5py.File(tmp_path / "u.h5", "w") as file:
        file.create_dataset("u", data=u, compression="lzf")
    quick, read = fk.solve(tmp_path / "u.npy", y, memory="8GB"), RawStore._read
    monkeypatch.setattr(RawStore, "_read", lambda *arguments: (time.sleep(0.002), read(*arguments)))
    slow = fk.solve(tmp_path / "u.npy", y, memory="8GB")
    assert "single" in quick.reason == slow.reason and np.array_equal(quick.beta, slow.beta)
    assert fk.solve(tmp_path / "u.h5", y).passes < 1.2


def constant_column(u):
    u[:, 0] = 0.1


def few_values(u):
    u[:] = np.where(u > 0, 1.1, 0.9)


def huge_row(u):
    u[M // 3] *= 1e5


def late_outlying_column(u):
    u[-9:, 3] = 1e25


def sorted_by_size(u):
    u *= np.geomspace(1e-2, 1e2, M, dtype="f4")[:, None]


def one_stretch_differs(u):
    u[1000:1200, :5] *= 300


@pytest.mark.parametrize("route", ["single", "pcg"])
@pytest.mark.parametrize(
    "change",
    [constant_column, few_values, huge_row, late_outlying_column, sorted_by_size, one_stretch_differs],
)
def test_rounding_that_goes_one_way_and_rows_that_a_sample_misses(change, route, take):
    take(route)
    u, _, _, y = realistic(1, condition=10)
    change(u)
    scales = np.abs(u).max(axis=0).astype(float)
    solution = quietly(u, None, y)
    assert solution.status == "converged"
    assert error(solution.beta, np.linalg.lstsq(u / scales, y)[0] / scales) < 1e-7


@pytest.mark.parametrize("route", ["single", "pcg"])
def test_weights_a_ridge_and_several_sides(route, take):
    take(route)
    u, v, *sides = realistic(2)
    y, roots = np.column_stack([*sides, 0 * sides[0]]), np.linspace(0, 2, M)[:, None]
    solution = fk.solve(u, v, y, weights=roots**2, ridge=3000.0, tol=1e-10)
    x = roots * u @ v
    assert solution.status == "converged" and not solution.beta[:, 2].any()
    assert (
        error(solution.beta[:, :2], np.linalg.solve(x.T @ x + 3000 * np.eye(60), x.T @ (roots * y[:, :2])))
        < 1e-9
    )


@pytest.mark.parametrize("route", ["single", "pcg"])
def test_a_resumed_run_keeps_its_choice_and_its_bits(route, take, tmp_path):
    take(route)
    u, v, _, y = realistic()
    whole = fk.solve(u, v, y)
    for limit in np.arange(0.3, whole.passes - 0.2, 0.7):
        assert quietly(u, v, y, max_passes=limit, checkpoint=tmp_path / "state").status == "not_converged"
        take(f"direct,{route}")
    resumed = fk.solve(u, v, y, checkpoint=tmp_path / "state")
    assert (resumed.reason, resumed.passes) == (whole.reason, pytest.approx(whole.passes))
    assert np.array_equal(resumed.beta, whole.beta)


def test_uncorrelated_columns_with_a_mean_need_only_scaling():
    rng = np.random.default_rng(0)
    u = rng.random((M, K)) * np.geomspace(1, 1e3, K)
    y = u @ (gaussian(rng, K) / np.geomspace(1, 1e3, K)) + 0.1 * gaussian(rng, M)
    solution = fk.solve(u, None, y, method="pcg")
    assert solution.passes < 7.5
    assert error(solution.beta, np.linalg.lstsq(u, y)[0]) < 1e-7


@pytest.mark.parametrize("seed", range(int(os.environ.get("FK_SEEDS", 20))))
def test_no_quick_route_promises_more_than_it_delivers(seed, take, monkeypatch):
    """The routes of large problems, forced on small ones whose answers are known in extended precision."""
    rng = np.random.default_rng(seed)
    take("large," + rng.choice(["single", "pcg"]))
    m, k, complex = 6000, int(rng.integers(2, 16)), rng.random() < 0.2
    u = gaussian(rng, m, k) @ conditioned(rng, k, k, rng.choice([1, 10, 60, 130, 1e4]), complex)
    u = (u + rng.choice([0, 0, 3])) * rng.lognormal(0, rng.choice([0, 0.5, 2]), (m, 1))
    if rng.random() < 0.3:
        u[:, 0] = u[:, 1] + rng.choice([1e-9, 1e-7]) * u[:, 0]
    elif rng.random() < 0.5:
        u = (np.round(u * rng.choice([8, 1e6])) / 10).astype("c8" if complex else "f4")
    v = conditioned(rng, k, 20, rng.choice([1, 30]))
    y = u @ gaussian(rng, k, 2)
    y += rng.choice([0, 1e-7, 1e-3, 1]) * y.std() * gaussian(rng, m, 2)
    tol = rng.choice([1e-4, 1e-8, 1e-8, 1e-11])
    solution = quietly(u, v, y, tol=tol, seed=seed)
    assert solution.status != "not_converged"
    if solution.rank == k:
        found = error(wide(solution.beta), extended_answer(u, v, y))
        # The reference has a rounding error of its own.
        found -= np.finfo(np.longdouble).eps * np.linalg.cond(u.astype(y.dtype))
        assert found <= 10 * (tol if solution.status == "converged" else solution.error_estimate)
    else:
        monkeypatch.undo()
        by_qr = quietly(u, v, y, method="direct")
        assert solution.rank == by_qr.rank and error(solution.beta, by_qr.beta) < 1e-6
