"""Steps on factors that would make them crawl."""

import shutil
from collections import namedtuple

import numpy as np
import pytest
import scipy.sparse

import fkaczmarz as fk
from fkaczmarz.design.transform import Transform
from problems import (
    conditioned,
    dense_answer,
    deny_factors,
    error,
    gaussian,
    quietly,
    system,
    two_stage_answer,
)


def correlated(m, k, n, noise=0.0, complex=False, u_condition=100, v_condition=1000, sides=()):
    rng = np.random.default_rng(0)
    u = gaussian(rng, m, k, complex=complex) @ conditioned(rng, k, k, u_condition, complex)
    u *= rng.lognormal(0, 0.5, (m, 1))
    v = conditioned(rng, k, n, v_condition, complex)
    y = u @ (v @ gaussian(rng, n, *sides, complex=complex))
    return u, v, y + noise * y.std() * gaussian(rng, m, *sides, complex=complex)


def consistent_for(method):
    return method.split("-")[0] == "rk"


@pytest.mark.parametrize("complex", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize(
    "method", ["rk-rk", "rek-rk", "rek-rek", "rgs-regs", "rk-rek", "rek-rgs", "rk", "rek", "rgs"]
)
def test_every_method_takes_the_steps_of_orthonormal_factors(method, complex):
    """On the factors as they are, eight digits would take ten million steps."""
    n = 12 if method.endswith("rgs") else 30
    u, v, y = correlated(2000, 12, n, 0.0 if consistent_for(method) else 0.5, complex, sides=(2,))
    solution = fk.solve(u, v, y, method=method)
    assert solution.status == "converged" and "rebalanced" in solution.reason
    assert solution.iterations < 3000
    assert error(solution.beta, two_stage_answer(u, v, y)) < 1e-7


@pytest.mark.parametrize(
    ("u_condition", "v_condition", "sides"), [(1, 1, ""), (1, 1000, "on V"), (100, 1, "on U and V")]
)
def test_only_what_crawls_is_rebalanced(u_condition, v_condition, sides):
    u, v, y = correlated(3000, 20, 50, 0.3, False, u_condition, v_condition)
    solution = fk.solve(u, v, y, method="rek-rk")
    assert solution.reason.endswith(sides) and bool(solution.reason) == bool(sides)
    assert error(solution.beta, two_stage_answer(u, v, y)) < 1e-7


def test_a_mean_that_row_steps_bear_is_taken_out_for_column_sweeps():
    u, v, y = system(4000, 100, 1000, 0.3)
    u += 1
    assert not fk.solve(u, v, u @ v[:, 0], method="rk-rk").reason
    solution = fk.solve(u, v, y, method="rek-rk")
    assert solution.passes < 10 and error(solution.beta, two_stage_answer(u, v, y)) < 1e-7


@pytest.mark.parametrize("condition", [1, 30])
def test_huge_rows_that_the_sample_missed_are_found(condition):
    u, v, y = correlated(40_000, 10, 30, 0.3, u_condition=condition)
    u[[7, 20_011]] *= 1e5
    solution = fk.solve(u, v, y, method="rek-rk")
    assert solution.status == "converged" and solution.reason.count("rebalanced") == 1
    assert error(solution.beta, two_stage_answer(u, v, y)) < 1e-7


@pytest.mark.parametrize("method", ["rk-rk", "rek-rk", "rek"])
@pytest.mark.parametrize("m", [900, 20_000])
def test_rows_of_very_unequal_length_do_not_hide_directions_from_row_steps(m, method):
    u, v, _ = correlated(m, 10, 30)
    u *= np.random.default_rng(1).lognormal(0, 3, (m, 1))
    y = u @ (v @ np.ones(30)) + (0 if consistent_for(method) else np.cos(np.arange(m)))
    solution = fk.solve(u, v, y, method=method)
    assert solution.status == "converged" and error(solution.beta, two_stage_answer(u, v, y)) < 1e-7


def test_the_papers_schedule_is_never_rebalanced():
    assert not quietly(*correlated(300, 10, 20), method="rk-rk", schedule="paper", max_iter=100).reason


@pytest.mark.parametrize("units", [1, 1e4])
def test_uncorrelated_columns_are_read_from_the_packed_copy(units, tmp_path, monkeypatch):
    u, v, y = system(110_000, 20, 200, 0.3)
    u *= np.geomspace(1, units, 20)
    fk.pack(u, tmp_path / "u.zarr")
    monkeypatch.setattr("tempfile.TemporaryFile", None)
    solution = fk.solve(tmp_path / "u.zarr", v, y, method="rek-rk")
    assert bool(solution.reason) == (units > 1) and solution.passes < 12
    assert error(solution.beta, two_stage_answer(u, v, y)) < 1e-7


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Single precision, and too large for a rebalanced copy to stay in memory."""
    path = tmp_path_factory.mktemp("correlated") / "u.npy"
    u, v, y = correlated(120_001, 40, 60, 1.0, u_condition=30)
    np.save(path, u := u.astype(np.float32))
    u = u.astype(float)
    return path, v, y, u @ (v @ np.ones(60)), two_stage_answer(u, v, y)


def test_a_noisy_y_takes_under_twenty_passes_and_leaves_no_file(stored, tmp_path):
    path, v, y, _, truth = stored
    solution = fk.solve(path, v, y, method="rek-rk", scratch=tmp_path)
    assert solution.status == "converged" and solution.passes < 20
    assert "a rebalanced copy of U (38.4 MB)" in solution.warnings[0] and not list(tmp_path.iterdir())
    assert error(solution.beta, truth) < 1e-7


def test_a_consistent_y_takes_a_tenth_of_a_pass_and_the_check(stored):
    path, v, _, y, _ = stored
    solution = fk.solve(path, v, y, method="rk-rk")
    assert solution.status == "converged" and solution.passes < 1.1 and not solution.warnings
    assert error(solution.beta, np.linalg.lstsq(v, v @ np.ones(60))[0]) < 1e-7


def test_free_space_is_checked_first(stored, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(10**6))
    with pytest.raises(OSError, match=r"38\.4 MB is needed .* `scratch`"):
        fk.solve(*stored[:3], method="rek-rk")


def test_a_run_that_wrote_a_copy_resumes_to_the_same_bits(stored, tmp_path):
    options = {"method": "rek-rk", "checkpoint": tmp_path / "state"}
    for limit in (0.1, 6):
        assert quietly(*stored[:3], **options, max_passes=limit).status == "not_converged"
    resumed = fk.solve(*stored[:3], **options)
    assert resumed.resumed and "rebalanced" in resumed.reason
    assert np.array_equal(resumed.beta, fk.solve(*stored[:3], method="rek-rk").beta)


@pytest.mark.parametrize("factored", [True, False])
@pytest.mark.parametrize("method", ["rk-rk", "rek-rk"])
def test_higher_limits_and_a_tighter_tolerance_resume(method, factored, tmp_path, monkeypatch):
    if not factored:
        deny_factors(monkeypatch)
    u, v, y = uncentred(0.0 if consistent_for(method) else 0.3)
    options = {"method": method, "checkpoint": tmp_path / "state"}
    for limit in (100, 700):
        assert quietly(u, v, y, **options, max_iter=limit).iterations == limit
    assert np.array_equal(fk.solve(u, v, y, **options).beta, fk.solve(u, v, y, method=method).beta)
    assert error(quietly(u, v, y, **options, tol=1e-11).beta, two_stage_answer(u, v, y)) < 1e-10


def test_steps_that_began_on_the_factors_as_they_are_go_on_with_them(tmp_path, monkeypatch):
    u, v, y = correlated(500, 8, 20, 0.3, u_condition=6, v_condition=6)
    options = {"method": "rek-rk", "checkpoint": tmp_path / "state"}
    with monkeypatch.context() as patch:
        patch.setattr(
            "fkaczmarz.solvers.kaczmarz.rebalancing._by_factors",
            lambda _, examiner, steps, *__: examiner.spectrum(steps),
        )
        quietly(u, v, y, **options, max_iter=512)
        whole = fk.solve(u, v, y, method="rek-rk")
    resumed = fk.solve(u, v, y, **options)
    assert np.array_equal(resumed.beta, whole.beta) and not resumed.reason
    assert fk.solve(u, v, y, method="rek-rk").reason


@pytest.mark.parametrize("method", ["rk-rk", "rek-rk"])
@pytest.mark.parametrize("m", [1500, 8000], ids=["rows copied", "rows multiplied ahead"])
def test_wide_rows(m, method):
    u, v, y = correlated(m, 260, 300, 0.0 if consistent_for(method) else 0.3, u_condition=24, v_condition=19)
    assert error(fk.solve(u, v, y, method=method).beta, two_stage_answer(u, v, y)) < 1e-7


def test_a_sparse_u():
    u, v, _ = correlated(4000, 30, 50)
    u = scipy.sparse.csr_array(np.where(u > 0, 1 + u, 0) * np.geomspace(1, 100, 30))
    y = np.cos(np.arange(4000))
    assert error(fk.solve(u, v, y, method="rek-rk").beta, two_stage_answer(u.toarray(), v, y)) < 1e-7


@pytest.mark.parametrize("method", ["rk-rk", "rek-rk"])
@pytest.mark.parametrize("fault", ["U is rank-deficient", "V is rank-deficient"])
def test_rank_deficient_factors_still_fail_clearly(fault, method):
    u, v, y = correlated(2000, 12, 30, 0.0 if consistent_for(method) else 0.5)
    dependent = u.T if fault[0] == "U" else v
    dependent[3] = dependent[4] + dependent[5]
    if consistent_for(method):
        y = u @ np.arange(12.0)
    with pytest.warns(fk.ConvergenceWarning, match=fault):
        assert fk.solve(u, v, y, method=method).iterations < 20_000


@pytest.mark.parametrize("method", ["rek", "regs", "rk", "rek-rk"])
def test_the_shortest_answer_is_kept_where_the_method_has_it(method):
    u, v, y = correlated(2000, 12, 30, 0.5)
    if "-" in method:
        u[:, 3], v[3] = 0, 0
    else:
        u[:, 3] = u[:, 4] + u[:, 5]
    y = u @ v @ np.ones(30) if consistent_for(method) else y
    for right in (v, None):
        solution = fk.solve(u, right, y, method=method)
        assert (solution.status, solution.rank) == ("converged", 11)
        assert error(solution.beta, dense_answer(u, right, y)) < 1e-7


def test_a_tall_v_is_solved_only_for_a_consistent_y():
    u, v, y = correlated(2000, 12, 5)
    assert error(fk.solve(u, v, y, method="rk-rk").beta, dense_answer(u, v, y)) < 1e-7
    with pytest.warns(fk.ConvergenceWarning, match="taller than wide"):
        fk.solve(u, v, y + np.cos(np.arange(2000)), method="rek-rk")


def test_rk_rk_on_noise_still_names_rek_rk():
    with pytest.warns(fk.ConvergenceWarning, match="noisy.*rek-rk"):
        assert fk.solve(*correlated(40_000, 12, 30, 0.01), method="rk-rk").passes < 1.5


@pytest.mark.parametrize("method", ["rk-rk", "rek-rk", "rgs-rk", "rek"])
@pytest.mark.parametrize("condition", [1e4, 1e7, 1e11])
def test_extreme_conditioning_is_solved_as_far_as_rounding_allows(condition, method):
    u, v, _ = correlated(300, 20, 40, u_condition=condition, v_condition=2)
    truth = v.T @ np.ones(20)
    solution = fk.solve(u, v, u @ (v @ truth), method=method)
    assert solution.status == ("converged" if condition < 1e9 else "precision_limit")
    assert error(solution.beta, truth) < (
        1e-7 if condition < 1e9 else min(1e-3, 10 * solution.error_estimate)
    )


def uncentred(noise, complex=False):
    """A large mean in both factors, and components in different units."""
    u, v, _ = system(3000, 24, 200, complex=complex)
    u, v = (u + 5) * np.geomspace(1, 30, 24), (v + 5) * np.geomspace(1, 10, 24)[:, None]
    y = u @ (v @ np.cos(np.arange(200)))
    return u, v, y + noise * y.std() * np.sin(np.arange(3000) ** 2)


@pytest.mark.parametrize("complex", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize("method", ["rk-rk", "rek-rk", "rgs-rk"])
def test_without_room_for_k_by_k_scales_and_the_mean_are_taken_out(method, complex, monkeypatch):
    deny_factors(monkeypatch)
    u, v, y = uncentred(0.0 if consistent_for(method) else 0.3, complex)
    solution = fk.solve(u, v, y, method=method)
    assert solution.status == "converged" and solution.reason.endswith("U and V")
    assert solution.iterations < 8000
    assert error(solution.beta, two_stage_answer(u, v, y)) < 1e-7


def test_without_room_for_k_by_k_other_correlations_fail_clearly(monkeypatch):
    deny_factors(monkeypatch)
    with pytest.warns(fk.ConvergenceWarning, match="ill-conditioned"):
        fk.solve(*correlated(300, 20, 40, u_condition=1e4, v_condition=2), method="rk-rk")


@pytest.mark.parametrize("order", "CF")
def test_a_transform_is_one_matrix_in_all_its_products(order):
    rng, k = np.random.default_rng(0), 150
    rows, upper, g = (gaussian(rng, *shape, complex=True) for shape in ((7, k), (k, k), (k, 1)))
    sizes = rng.uniform(1, 2, (k, 1))
    for transform, matrix in (
        (Transform(np.triu(upper), triangular=True), np.triu(upper)),
        (Transform(upper[:, :9]), upper[:, :9]),
        (Transform(sizes=sizes), np.eye(k) / sizes),
        (Transform(sizes=sizes, direction=g), (np.eye(k) - g @ g.conj().T) / sizes),
    ):
        out = np.empty((7, matrix.shape[1]), complex, order)
        assert np.allclose(transform.of_rows(rows, out), rows @ matrix)
        assert np.allclose(transform.times(np.eye(matrix.shape[1])), matrix)
        assert np.allclose(transform.adjoint_times(np.eye(k)), matrix.conj().T)
