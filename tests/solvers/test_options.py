"""Ridge, weights, rcond, several right-hand sides, no V, and what auto chooses."""

from itertools import product

import numpy as np
import pytest

import fkaczmarz as fk
from problems import conditioned, dense_answer, error, gaussian, system, two_stage_answer


def stacked_answer(x, y, ridge, weights):
    roots = np.sqrt(np.ones(len(x)) if weights is None else weights)[:, None]
    top, bottom = roots * x, np.sqrt(ridge) * np.eye(x.shape[1])
    return dense_answer(
        np.vstack([top, bottom]), None, np.vstack([roots * y, np.zeros((len(bottom), y.shape[1]))])
    )


@pytest.mark.parametrize("method", ["auto", "pcg", "direct"])
@pytest.mark.parametrize(
    ("m", "k", "n", "complex"),
    [
        (200, 8, 20, True),
        (200, 20, 8, False),
        (8, 20, 30, True),
        (20, 20, 20, False),
        (110_000, 20, 25, False),
    ],
)
def test_every_combination(m, k, n, complex, method):
    u, v, y = system(m, k, n, 0.2, complex, sides=2)
    scales = np.random.default_rng(0).random(m) * (np.arange(m) % 5 > 0) * 1000
    for right, ridge, weights in product((v, None), (0, 300.0), (None, scales)):
        x = u if right is None else u @ right
        solution = fk.solve(u, right, y, method=method, ridge=ridge, weights=weights)
        assert solution.status == "converged"
        assert error(solution.beta, stacked_answer(x, y, ridge, weights)) < 1e-7
        misfit = np.sqrt(1 if weights is None else weights[:, None]) * (y - x @ solution.beta)
        assert solution.residual_norm == pytest.approx(np.linalg.norm(misfit), rel=1e-6, abs=1e-7)


@pytest.mark.parametrize(("size", "ridge"), [(1, 1e-30), (1, 1e30), (1e-60, 1), (1e60, 1e240)])
def test_a_ridge_of_any_size(size, ridge):
    u, v, y = system(60, 5, 9, 0.1)
    left, values, right = np.linalg.svd(u @ v, full_matrices=False)
    values = values[:5] * size**2
    solution = fk.solve(u * size, v * size, y, ridge=ridge)
    assert solution.status == "converged"
    assert error(solution.beta, right[:5].T @ (left[:, :5].T @ y / (values + ridge / values))) < 1e-10


@pytest.mark.parametrize("method", ["auto", "pcg", "direct"])
@pytest.mark.parametrize(("rcond", "rank"), [(3e-3, 3), (3e-6, 6), (1e-12, 10), (0, 10)])
def test_rcond_cuts_as_numpy_does(rcond, rank, method):
    rng = np.random.default_rng(0)
    u, v = conditioned(rng, 300, 10, 1e9), conditioned(rng, 10, 30, 1)
    y = u @ gaussian(rng, 10)
    solution = fk.solve(u, v, y, rcond=rcond, method=method)
    assert solution.rank == rank
    assert error(solution.beta, dense_answer(u, v, y, max(rcond, 1e-12))) < 1e-6


@pytest.mark.parametrize("option", [{"ridge": 1}, {"weights": np.ones(30)}, {"rcond": 0.1}])
def test_a_named_method_refuses_what_it_cannot_do(option):
    with pytest.raises(fk.InputError, match=f"rek-rk cannot honour `{next(iter(option))}`.*auto"):
        fk.solve(*system(30, 3, 5), method="rek-rk", **option)


@pytest.mark.parametrize("method", ["rek-rk", "rek", "rgs", "rgs-rk"])
def test_kaczmarz_without_v(method):
    u, _, y = system(300, 10, 10, 0.1, sides=3)
    assert error(fk.solve(u, None, y, method=method).beta, dense_answer(u, None, y)) < 1e-7


@pytest.mark.parametrize(
    "types", [("f4", "f8", "i4"), ("i1", "c8", "f2"), ("?", "u1", "c16"), ("c8", "f4", "?")]
)
@pytest.mark.parametrize("method", ["auto", "rek-rk"])
def test_mixed_types_are_solved_in_double(types, method):
    rng = np.random.default_rng(0)
    shapes = ((90, 5), (5, 12), (90,))
    arrays = [(rng.random(shape) * 3 // 1).astype(kind) for shape, kind in zip(shapes, types, strict=True)]
    solution = fk.solve(*arrays, method=method, tol=1e-11)
    assert solution.beta.dtype == (complex if any("c" in kind for kind in types) else float)
    assert error(solution.beta, dense_answer(*(array.astype(complex) for array in arrays))) < 1e-10


@pytest.fixture(scope="module")
def tall(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tall")
    u, v, y = system(20_000, 300, 900)
    np.save(folder / "u.npy", u)
    fk.pack(u, folder / "u.zarr", gram=True)
    noisy = y + 0.1 * y.std() * np.random.default_rng(1).standard_normal(len(y))
    both = np.column_stack([y, noisy])
    return folder, u, v, both, two_stage_answer(u, v, both)


def test_auto_ends_a_consistent_system_early(tall):
    folder, _, v, y, truth = tall
    solution = fk.solve(folder / "u.npy", v, y[:, 0])
    assert (solution.method, solution.rank) == ("pcg", 300)
    assert solution.passes < 2.2
    assert error(solution.beta, truth[:, 0]) < 1e-7


def test_auto_switches_on_noise_and_writes_nothing(tall, tmp_path, monkeypatch):
    folder, _, v, y, truth = tall
    monkeypatch.setattr("tempfile.TemporaryFile", None)
    solution = fk.solve(folder / "u.npy", v, y[:, 1], check="sample")
    assert solution.history[0]["method"] == "rk-rk" != solution.history[-1]["method"] == solution.method
    assert "noisy" in solution.reason or "pcg" in solution.reason
    assert error(solution.beta, truth[:, 1]) < 1e-7


@pytest.mark.parametrize("side", [0, 1])
def test_a_stored_factor_makes_a_new_y_cost_one_pass(tall, side):
    folder, u, v, y, truth = tall
    solution = fk.solve(folder / "u.zarr", v, y[:, side])
    assert (solution.method, solution.status) == ("direct", "converged")
    assert solution.passes <= 1.01
    assert error(solution.beta, truth[:, side]) < 1e-10
    misfit = np.linalg.norm(y[:, side] - u @ (v @ solution.beta))
    assert solution.residual_norm == pytest.approx(misfit, rel=1e-6, abs=1e-12 * np.linalg.norm(y))


def test_a_stored_factor_is_not_used_with_weights(tall):
    folder, u, v, y, _ = tall
    roots = np.linspace(0.1, 3, len(u))
    solution = fk.solve(folder / "u.zarr", v, y[:, 1], weights=roots**2)
    assert error(solution.beta, two_stage_answer(u * roots[:, None], v, y[:, 1] * roots)) < 1e-7


@pytest.mark.parametrize("defect", ["dead", "repeated", "ill"])
def test_a_stored_factor_of_an_awkward_u(defect, tmp_path):
    u, v, _ = system(500, 10, 20)
    u[:, 3] = {"dead": 0, "repeated": u[:, 4], "ill": u[:, 4] + 1e-6 * u[:, 3]}[defect]
    y = u @ v @ np.ones(20)
    fk.pack(u, tmp_path / "u.h5", gram=True)
    solution = fk.solve(tmp_path / "u.h5", v, y)
    assert solution.status == "converged"
    assert error(solution.beta, dense_answer(u, v, y)) < 1e-7


def test_right_hand_sides_share_their_passes(tall):
    folder, _, v, y, truth = tall
    one, many = (fk.solve(folder / "u.npy", v, sides, method="pcg") for sides in (y[:, 1], np.tile(y, 4)))
    assert many.passes <= one.passes + 1
    assert error(many.beta, np.tile(truth, 4)) < 1e-7


def test_a_sample_check_reads_little_and_says_so(tmp_path):
    u, v, y = system(200_000, 20, 40)
    solution = fk.solve(u, v, y, method="rk-rk", check="sample")
    assert (solution.status, solution.check) == ("converged", "sample")
    assert solution.passes < 0.06
    assert error(solution.beta, two_stage_answer(u, v, y)) < 1e-7
    noisy = fk.solve(u, v, y + np.cos(np.arange(len(y))), method="rek-rk", check="sample")
    assert (noisy.status, noisy.check) == ("converged", "full")
