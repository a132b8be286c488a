"""Seeded searches for a status that promises more than β delivers."""

import os

import numpy as np
import pytest
import zarr

import fkaczmarz as fk
from problems import conditioned, error, extended_answer, gaussian, quietly, system, two_stage_answer, wide

SEEDS = range(int(os.environ.get("FK_SEEDS", 120)))
#: Too many rows for the small-problem route of auto.
LARGE = 110_000, 20


def assert_honest(solution, truth, tol=1e-8):
    found = error(wide(solution.beta), truth)
    if solution.status == "converged":
        assert found <= 10 * tol
    elif solution.status == "precision_limit":
        assert found <= 10 * solution.error_estimate
        assert any("estimated" in warning for warning in solution.warnings)


def random_case(rng):
    """U, V and y, the answer, and the condition number that was asked for."""
    complex, large = rng.random() < 0.25, rng.random() < 0.04
    m, k = (LARGE[0], 10 if complex else LARGE[1]) if large else (rng.integers(1, 6000), rng.integers(1, 25))
    m, n = (
        rng.choice([m, rng.integers(1, 30)], p=[0.75 + 0.25 * large, 0.25 - 0.25 * large]),
        rng.integers(1, 60),
    )
    digits = rng.choice([0, 1, 2, 4, 6, 8, 10, 12])
    share = rng.choice([0, 0.5, 1])
    u = conditioned(rng, m, k, 10 ** (digits * share), complex)
    v = conditioned(rng, k, n, 10 ** (digits * (1 - share)), complex and rng.random() < 0.7)
    left, right = u, v
    defect = rng.choice(["none", "u", "v"], p=[0.6, 0.2, 0.2]) if digits <= 8 else "none"
    # Repeated and dead components, which make the rank exactly deficient.
    spread = np.hstack([np.eye(k), np.eye(k)[:, rng.integers(k, size=2)] * [0, 2]])[:, rng.permutation(k + 2)]
    if defect == "u":
        u, v = u @ spread, conditioned(rng, k + 2, n, 10 ** (digits * (1 - share)), complex)
        right = wide(spread) @ v
    elif defect == "v":
        u, v = conditioned(rng, m, k + 2, 10 ** (digits * share), complex), spread.T @ v
        left = u @ wide(spread.T)
    y = u @ (v @ gaussian(rng, n, rng.choice([1, 1, 3]), complex=complex))
    y = y + rng.choice([0, 1e-9, 1e-4, 1]) * np.abs(y).mean() * gaussian(rng, *y.shape, complex=complex)
    return u, v, y, extended_answer(left, right, y), 10.0**digits


@pytest.mark.parametrize("seed", SEEDS)
def test_random_shapes_ranks_conditions_and_chunks(seed, tmp_path, monkeypatch):
    if seed % 3:
        monkeypatch.setenv("FK_ROUTE", "large")
    rng = np.random.default_rng(seed)
    u, v, y, truth, condition = random_case(rng)
    source = u
    if rng.random() < 0.3:
        chunks = max(1, len(u) // rng.integers(1, 12)), int(rng.integers(1, u.shape[1] + 1)) + 2
        compressors = rng.choice([None, "auto"])
        source = tmp_path / "u.zarr"
        zarr.create_array(source, data=u, chunks=tuple(map(int, chunks)), compressors=compressors)
    tol = rng.choice([1e-4, 1e-8, 1e-8, 1e-12])
    for method in ("auto", "pcg", "direct", rng.choice(["rk-rk", "rek-rk", "rek", "rgs-rek", "rek-rgs"])):
        limit = {} if method in ("auto", "pcg", "direct") else {"max_iter": 10_000}
        solution = quietly(source, v, y, method=str(method), tol=tol, seed=seed, **limit)
        assert_honest(solution, truth, tol)
        if method in ("auto", "direct"):
            assert solution.status != "not_converged"
        if method in ("auto", "pcg", "direct") and condition <= 100 and tol >= 1e-8:
            assert solution.status == "converged"


def zero_rows(u, v, y):
    u[::3], u[: len(u) // 2] = 0, 0


def one_row_only(u, v, y):
    u[:, 5] = 0
    u[len(u) // 3, 5] = 1


def nearly_one_row_only(u, v, y):
    u[:, 5] *= 1e-9
    u[len(u) // 3, 5] = 1


def one_huge_row(u, v, y):
    u[len(u) // 3] *= 1e4


def sorted_groups(u, v, y):
    groups = np.searchsorted([0.001, 0.01, 0.5, 0.9], np.linspace(0, 1, len(u)))
    u[:, :5] = np.eye(5)[groups]


def scaled_columns(u, v, y):
    u *= np.geomspace(1e-3, 1e3, u.shape[1])


def untouched(u, v, y):
    pass


@pytest.mark.parametrize("rows", [400, LARGE[0]])
@pytest.mark.parametrize("disturbance", ["none", "outlier", "noise"])
@pytest.mark.parametrize(
    "change",
    [untouched, zero_rows, one_row_only, nearly_one_row_only, one_huge_row, sorted_groups, scaled_columns],
)
def test_awkward_rows(change, disturbance, rows, tmp_path):
    u, v, y = system(rows, LARGE[1], 30)
    change(u, v, y)
    y = u @ v @ np.ones(30)
    if disturbance == "outlier":
        y[-7] += 100
    elif disturbance == "noise":
        y += np.random.default_rng(1).standard_normal(rows)
    truth = two_stage_answer(u, v, y)
    np.save(tmp_path / "u.npy", u)
    for method in ("auto", "pcg", "direct", "rk-rk", "rek-rk"):
        solution = quietly(tmp_path / "u.npy", v, y, method=method, max_passes=30 if rows > 400 else None)
        assert_honest(solution, truth)
        if "-" not in method:
            assert solution.status == "converged", method


@pytest.mark.parametrize("rows", [300, LARGE[0]])
@pytest.mark.parametrize("method", ["auto", "pcg", "direct", "rk-rk", "rek-rk"])
@pytest.mark.parametrize(
    "powers", [(170, 0, 170), (-170, 0, -170), (170, -170, 0), (0, 170, 0), (-170, -170, -170)]
)
def test_entries_near_the_ends_of_the_range(powers, method, rows):
    u, v, y = system(rows, LARGE[1], 30, 0 if method == "rk-rk" else 0.1)
    u, v, y = (array * 10.0**power for array, power in zip((u, v, y), powers, strict=True))
    solution = fk.solve(u, v, y, method=method)
    scales = [2.0 ** round(power * np.log2(10)) for power in powers]
    truth = np.linalg.pinv(v / scales[1]) @ np.linalg.lstsq(u / scales[0], y / scales[2])[0]
    assert solution.status == "converged"
    assert error(solution.beta, truth * (scales[2] / scales[0] / scales[1])) < 1e-7
    assert np.isfinite(solution.residual_norm)


@pytest.mark.parametrize("rows", [300, LARGE[0]])
def test_columns_at_both_ends_of_the_range(rows):
    u, _, y = system(rows, LARGE[1], 30, 0.1)
    scales = np.ones(u.shape[1])
    scales[:2] = 1e-100, 1e170
    solution = fk.solve(u * scales, None, y)
    assert solution.status == "converged"
    assert error(solution.beta * scales, np.linalg.lstsq(u, y)[0]) < 1e-7


@pytest.mark.parametrize("power", [-170, 170])
def test_an_answer_beyond_double_precision_is_refused(power):
    u, v, y = system(50, 4, 6)
    with pytest.raises(fk.InputError, match="outside the range"):
        fk.solve(u * 10.0**power, v * 10.0**power, y)


@pytest.mark.parametrize("rows", [300, LARGE[0]])
@pytest.mark.parametrize("method", ["auto", "pcg", "direct", "rk-rk", "rek-rk", "rgs"])
def test_zero_answers(method, rows):
    u, v, y = system(rows, LARGE[1], 20 if method == "rgs" else 30, 1.0)
    for zeroed in ((u, v, 0 * y), (0 * u, v, y), (u, 0 * v, y)):
        solution = quietly(*zeroed, method=method)
        assert solution.status == "converged"
        assert not solution.beta.any()
    for _ in range(2):
        y -= u @ np.linalg.lstsq(u, y)[0]
    solution = quietly(u, v, y, method=method, max_passes=60 if rows > 300 else None)
    if "-" not in method and method != "rgs":
        assert solution.status == "precision_limit"
        assert "orthogonal" in solution.warnings[-1]
    if solution.status != "not_converged":
        assert np.linalg.norm(u @ (v @ solution.beta)) < 1e-12 * np.linalg.norm(y)


@pytest.mark.parametrize("method", ["auto", "pcg", "rek-rk"])
def test_each_right_hand_side_meets_the_tolerance_on_its_own_scale(method):
    u, v, y = system(*LARGE, 30, sides=4)
    y[:, 1] += np.random.default_rng(0).standard_normal(len(y))
    y *= [1e150, 1e-150, 1, 0]
    solution = fk.solve(u, v, y, method=method)
    truth = np.column_stack([two_stage_answer(u, v, column) for column in y.T])
    assert solution.status == "converged"
    assert error(wide(solution.beta[:, :3]), truth[:, :3]) < 1e-7
    assert not solution.beta[:, 3].any()


@pytest.mark.parametrize("method", ["auto", "pcg", "direct", "rk-rk", "rek-rk"])
def test_a_tolerance_beyond_rounding_is_a_precision_limit(method):
    u, v, y = system(500, 10, 30, 0 if method == "rk-rk" else 0.1)
    solution = fk.solve(u, v, y, method=method, tol=1e-20)
    assert solution.status == "precision_limit"
    assert solution.error_estimate < 1e-13
    assert_honest(solution, extended_answer(u, v, y))


@pytest.mark.parametrize("method", ["auto", "pcg", "direct"])
def test_an_answer_without_sure_digits_is_written_but_not_converged(method):
    x = np.linspace(0, 1, 200)
    u, y = np.vander(x + 2, 25), np.sin(6 * x) + 0.1 * np.random.default_rng(0).standard_normal(200)
    solution = quietly(u, None, y, method=method)
    assert solution.status == "not_converged" and "`ridge`" in solution.warnings[-1]
    assert np.std(u @ solution.beta - y) < 0.11
