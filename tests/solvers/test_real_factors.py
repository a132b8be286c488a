"""Factors as models leave them: surplus components, coarse types, dependent and huge columns, extreme weights."""

import os
from dataclasses import replace

import ml_dtypes
import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

import fkaczmarz as fk
from fkaczmarz.machine import resident_memory
from fkaczmarz.solvers.problem.plan import make_plan
from honesty_search import trial as searching
from honesty_search.exact import Exact
from honesty_search.systems import draw
from problems import conditioned, dense_answer, deny_factors, error, quietly, system

METHODS = pytest.mark.parametrize("method", ["auto", "direct", "pcg"])


@pytest.fixture
def normal():
    return np.random.default_rng(0).standard_normal


def residual(u, v, y, beta):
    return np.linalg.norm(y - fk.predict(u, v, beta))


@pytest.mark.parametrize("first", range(0, int(os.environ.get("FK_SEEDS", 64)), 16))
def test_no_false_success_on_hard_systems(first):
    outcomes = [searching.trial(draw(seed)) for seed in range(first, first + 16)]
    assert sum(outcome.startswith("converged") for outcome in outcomes) >= 6


@pytest.mark.parametrize("seed", [3003, 5363, 6843, 7283, 7459])
def test_forming_beta_keeps_the_digits_that_a_ridge_gives_an_ill_conditioned_v(seed):
    case = draw(seed)
    assert case.kind == "ill V" and case.options["ridge"]
    assert searching.trial(case).startswith(("converged", "precision_limit"))


@pytest.mark.parametrize("seed", [1473, 2057, 2306, 5297])
def test_without_room_a_tiny_ridge_on_surplus_components_is_not_passed_off(seed):
    assert searching.trial(draw(seed)) == "refused, without room for k × k"


@pytest.mark.parametrize("seed", [3035, 9042, 24672, 29504])
def test_dropping_a_weak_direction_does_not_spoil_a_fit_that_is_nearly_exact(seed):
    case = draw(seed)
    best = np.linalg.lstsq(case.u.astype(float), case.y)[1][0] ** 0.5
    assert searching.solve(case).residual_norm == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize("seed", [11141, 15726])
def test_a_huge_weight_beside_huge_columns_hides_no_row(seed):
    case = draw(seed)
    assert searching.trial(case).startswith(("converged", "precision_limit"))
    assert searching.solve(case).rank == case.u.shape[1]


@pytest.mark.parametrize("seed", [12548, 13877, 14394, 15451, 18714, 22347, 23442, 26295, 28962])
def test_the_estimate_allows_for_rounding_that_refinement_and_levelling_leave(seed):
    assert searching.trial(draw(seed)).startswith(("refused", "precision_limit"))


def test_refinement_is_not_misled_by_the_rounding_of_an_ill_conditioned_v():
    assert searching.trial(draw(10147)) == "converged"


@pytest.mark.parametrize("lie", [{"beta": 1.001}, {"residual_norm": 0.99}])
def test_the_search_notices_a_lie(lie, monkeypatch):
    case = replace(
        draw(0), **dict(zip("uvy", system(50, 4, 6, 0.1), strict=True)), options={"tol": 1e-8}, route="plain"
    )
    honest = searching.solve(case)
    ((field, factor),) = lie.items()
    monkeypatch.setattr(
        searching, "solve", lambda _: replace(honest, **{field: factor * getattr(honest, field)})
    )
    with pytest.raises(searching.Dishonest):
        searching.trial(case)


@METHODS
@pytest.mark.parametrize("condition", [1e5, 1e9, 1e12])
@pytest.mark.parametrize("complex", [False, True])
def test_beta_fits_however_ill_conditioned_v_is(condition, complex, method):
    u, _, y = system(500, 10, 10, 0.01, complex)
    v = conditioned(np.random.default_rng(0), 10, 60, condition, complex)
    solution = fk.solve(u, v, y, method=method)
    assert solution.status != "not_converged"
    assert solution.residual_norm == pytest.approx(residual(u, v, y, solution.beta), rel=1e-4)
    assert solution.residual_norm == pytest.approx(np.linalg.lstsq(u, y)[1][0] ** 0.5, rel=1e-3)


def test_a_streamed_v_gets_the_same_stable_beta(tmp_path, monkeypatch):
    u, _, y = system(500, 10, 10, 0.01)
    np.save(tmp_path / "v.npy", conditioned(np.random.default_rng(0), 10, 30_000, 1e11))
    plan = make_plan
    monkeypatch.setattr(
        "fkaczmarz.solvers.setup.make_plan", lambda *sizes: replace(plan(*sizes), load_v=False)
    )
    beta = fk.solve(u, tmp_path / "v.npy", y).beta
    assert residual(u, tmp_path / "v.npy", y, beta) == pytest.approx(
        np.linalg.lstsq(u, y)[1][0] ** 0.5, rel=1e-4
    )


def test_a_beta_that_does_not_fit_is_not_passed_off(monkeypatch):
    u, _, y = system(500, 10, 10, 0.01)
    monkeypatch.setattr("fkaczmarz.solvers.forming._stable_lift", lambda run, _: lambda t: np.ones((60, 1)))
    solution = quietly(u, conditioned(np.random.default_rng(0), 10, 60, 1e11), y)
    assert solution.status == "not_converged" and "fits y" in solution.warnings[-1]


def test_a_fit_that_no_double_can_hold_is_refused(normal):
    u = normal((300, 4))
    solution = quietly(u * [1e19, 1, 1, 1], normal((4, 9)), u.sum(axis=1))
    assert solution.status == "not_converged" and "Scale the columns" in solution.warnings[-1]


@METHODS
@pytest.mark.parametrize(
    ("computed", "stored", "mean"),
    [("f8", "f8", 100), ("f4", "f4", 0), ("f4", "f4", 100), ("f4", "f2", 0), ("f4", ml_dtypes.bfloat16, 1)],
)
@pytest.mark.parametrize("offset", [0, 50])
def test_surplus_components_of_pca_are_dropped(computed, stored, mean, offset, method, normal):
    x = (normal((3000, 8)) @ normal((8, 40)) + mean).astype(computed)
    y = (x - x.mean(axis=0)) @ normal(40) + 0.1 * normal(3000) + offset
    model = PCA(12)
    u, v = model.fit_transform(x).astype(stored), model.components_.astype(stored)
    solution = fk.solve(u, v, y, method=method)
    assert (solution.status, solution.rank) == ("converged", 8)
    assert error(solution.beta, dense_answer(u.astype(float), v.astype(float), y, 1e-3)) < 1e-7


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_constant_features_get_no_coefficient(dtype):
    x, y = load_digits(return_X_y=True)
    model = PCA()
    solution = fk.solve(model.fit_transform(x.astype(dtype)), model.components_, y)
    assert solution.rank == 61
    assert error(solution.beta, dense_answer(x - x.mean(axis=0), None, y)) < 1e-4


@pytest.mark.parametrize("stored", ["f8", "f4", "f2"])
def test_mixed_surplus_components_are_dropped(stored, normal):
    mix = normal((5, 10))
    u, v = (normal((2000, 5)) @ mix).astype(stored), (np.linalg.pinv(mix) @ normal((5, 60))).astype(stored)
    x = u.astype(float) @ v.astype(float)
    y = x @ normal(60) + normal(2000)
    assert error(fk.solve(u, v, y).beta, dense_answer(x, None, y, 1e-3)) < 1e-7


def test_what_was_dropped_is_said_and_can_be_kept(normal):
    u = np.c_[np.ones(5000), np.random.default_rng(0).dirichlet(np.ones(5), 5000)].astype("f4")
    y = u @ normal(6) + 0.1 * normal(5000)
    solution = fk.solve(u, None, y)
    assert "Dropped 1 direction" in solution.warnings[0] and "float32" in solution.warnings[0]
    assert "`rcond=0`" in solution.warnings[0]
    assert error(solution.beta, dense_answer(u.astype(float), None, y, 1e-5)) < 1e-7
    assert error(fk.solve(u, None, y, rcond=0).beta, Exact(u, None, y).beta) < 1e-7
    assert "ridge is too small" in fk.solve(u, None, y, ridge=1e-13).warnings[0]


def test_real_directions_of_a_half_type_stay(normal):
    rng = np.random.default_rng(1)
    u, y = (100 * conditioned(rng, 4000, 40, 30) + 1).astype(ml_dtypes.bfloat16), normal(4000)
    assert error(fk.solve(u, None, y).beta, dense_answer(u.astype(float), None, y)) < 1e-7


@METHODS
@pytest.mark.parametrize(("first", "span", "dtype"), [(1990, 35, "f4"), (1.7e9, 86400, "f8")])
def test_a_weak_quadratic_term_is_kept_and_proven(first, span, dtype, method, normal):
    time = (first + np.random.default_rng(1).integers(0, span, 500)).astype(dtype)
    u, y = np.c_[time**0, time, time**2], ((time - time.mean()) / time.std()) ** 2 + normal(500)
    solution = fk.solve(u, None, y, method=method)
    assert (solution.status, solution.rank) == ("converged", 3)
    assert error(solution.beta, Exact(u, None, y).beta) < 1e-9


@pytest.mark.parametrize("ridge", [0, 1])
@pytest.mark.parametrize("unit", [1, 1e3, 1e6])
def test_start_end_and_duration_beside_a_full_set_of_dummies(unit, ridge, normal):
    rng = np.random.default_rng(1)
    start, length, x = 1.7e9 + rng.integers(0, 3 * 10**7, 500), rng.integers(0, 300_000, 500), normal(500)
    y = (start - start.mean()) / start.std() + length / length.std() + x + 0.1 * normal(500)
    u = np.c_[
        np.ones(500), unit * start, unit * (start + length), unit * length, x, np.eye(3)[np.arange(500) % 3]
    ]
    solution, exact = fk.solve(u, None, y, ridge=ridge), Exact(u, None, y, ridge)
    assert solution.status == "converged" or ridge
    assert error(solution.beta, exact.beta) < 1e-7
    assert solution.residual_norm == pytest.approx(exact.residual(exact.beta), rel=1e-9)


@METHODS
@pytest.mark.parametrize("by", ["weight", "size"])
@pytest.mark.parametrize("m", [8, 500])
def test_a_pinned_row_does_not_hide_the_others(m, by, method):
    u, v, y = system(m, 10, 20, 0.3)
    u[5, 0] = 0
    roots = np.where(np.arange(m) == 5, 2.0**60, 1)
    sources = (u, v, y) if by == "weight" else (u * roots[:, None], v, y * roots)
    solution = fk.solve(*sources, weights=roots**2 if by == "weight" else None, method=method)
    assert (solution.status, solution.rank) == ("converged", min(m, 10))
    assert error(solution.beta, Exact(u * roots[:, None], v, y * roots).beta) < 1e-10


def test_steps_refuse_a_row_that_hides_the_others():
    u, v, y = system(500, 10, 20, 0.3)
    u[5] *= 1e18
    solution = quietly(u, v, y, method="rek-rk")
    assert solution.status == "not_converged" and "much larger" in solution.warnings[-1]


def test_a_huge_column_of_v_does_not_hide_the_others():
    u, v, y = system(500, 6, 20, 0.3)
    v[:, 7] *= 1e18
    solution = fk.solve(u, v, y)
    assert solution.rank == 6
    assert residual(u, v, y, solution.beta) == pytest.approx(np.linalg.lstsq(u, y)[1][0] ** 0.5, rel=1e-9)


def test_a_tiny_ridge_on_a_repeated_component(normal):
    rng = np.random.default_rng(1)
    u, v = rng.random((120, 6)) ** 3, rng.random((6, 36)) ** 3
    u[:, 1], v[1] = 0.37 * u[:, 0], 1.9 * v[0]
    u, v = u.astype("f4"), v.astype("f4")
    y = u.astype(float) @ (v @ normal(36))
    solution = fk.solve(u, v, y, ridge=1e-13, tol=1e-12)
    assert solution.status == "converged" and error(solution.beta, Exact(u, v, y, 1e-13).beta) < 1e-11


@pytest.mark.parametrize("ridge", [0, 1])
def test_a_column_in_nanoseconds_without_room_for_k_by_k(ridge, normal, monkeypatch):
    deny_factors(monkeypatch)
    u = normal((400, 30))
    y = u @ normal(30) + normal(400)
    u[:, 3] = 1.7e18 + 1e16 * u[:, 3]
    solution = fk.solve(u, None, y, ridge=ridge)
    assert solution.status == "converged" and error(solution.beta, Exact(u, None, y, ridge).beta) < 1e-7
    u[:, 4] = u[:, 5]
    solution = quietly(u, None, y, ridge=ridge)
    assert solution.status == "converged"
    assert error(solution.beta, Exact(u, None, y, ridge).beta) < 1e-7


@pytest.mark.parametrize("n", [None, 50, 400])
def test_a_wide_u_needs_no_room_for_k_by_k(n, normal):
    u, v, y = normal((60, 6000)), n and normal((6000, n)), normal(60)
    solution = fk.solve(u, v, y, method="direct", memory=resident_memory() + 200 * 2**20)
    assert solution.status == "converged" and error(solution.beta, dense_answer(u, v, y)) < 1e-10


@pytest.mark.parametrize("rows", [8, 12])
@pytest.mark.parametrize("mean", [0, 10, 100])
def test_the_rank_of_a_pca_of_few_rows_is_not_in_doubt(rows, mean):
    for seed in range(10):
        normal = np.random.default_rng(seed).standard_normal
        x = (normal((rows, 4)) @ normal((4, 40)) + mean).astype("f4")
        x -= x.mean(axis=0)
        v = np.linalg.svd(x, full_matrices=False)[2][:8]
        assert fk.solve(x @ v.T, v, normal(rows)).status == "converged"
