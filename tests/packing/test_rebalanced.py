"""A store keeps correlated columns rebalanced, and column steps sample them from there."""

import numpy as np
import pytest

import fkaczmarz as fk
from fkaczmarz.errors import DamagedChunkError
from honesty_search.routes import taking
from packed_stores import small_chunks, unaided, verified
from problems import conditioned, dense_answer, error, gaussian, quietly

M, K = 3001, 13


def problem(dtype="f8", size=1.0):
    rng, is_complex = np.random.default_rng(0), np.dtype(dtype).kind == "c"
    u = (size * conditioned(rng, M, K, 100, is_complex)).astype(dtype)
    return u, gaussian(rng, K, 30), u @ gaussian(rng, K, 2) + 0.01 * size * gaussian(rng, M, 2)


def pack(u, path, **options):
    with taking("large"):
        fk.pack(u, path, **options)
    return path


@pytest.fixture
def without_copies(monkeypatch):
    monkeypatch.delattr("fkaczmarz.solvers.kaczmarz.copies.Copier.rebalanced")


@pytest.mark.parametrize(("name", "dtype"), [("u.zarr", "f4"), ("u.h5", "c16")])
def test_the_arrays(name, dtype, tmp_path):
    u = problem(dtype)[0][:300]
    with small_chunks():
        path = pack(u, tmp_path / name, gram=True)
    with unaided(path) as group:
        assert "columns" not in group
        columns, transform = group["rebalanced_columns"][:], group["transform"][:]
    np.testing.assert_allclose(columns.T, u @ transform, atol=1e-13)
    np.testing.assert_allclose(columns.conj() @ columns.T, np.eye(K), atol=1e-10)
    np.testing.assert_array_equal(verified(path), u)
    assert fk.info(path)["format_version"] == 2
    assert fk.info(pack(u, path, overwrite=True, plain_columns=True))["format_version"] == 1


@pytest.mark.parametrize("kind", ["uncorrelated", "dependent", "zero"])
def test_other_columns_stay_plain(kind, tmp_path):
    u = gaussian(np.random.default_rng(0), M, K) if kind == "uncorrelated" else problem()[0]
    u[:, 1] = {"dependent": u[:, 0], "zero": 0}.get(kind, u[:, 1])
    with unaided(pack(u, tmp_path / "u.zarr")) as group:
        np.testing.assert_array_equal(group["columns"][:], u.T)


@pytest.mark.parametrize(
    ("method", "dtype", "size", "compress"),
    [
        ("rek-rk", "f4", 1, False),
        ("rek-rk", "c16", 1, True),
        ("rek-rek", "f8", 1e60, False),
        ("rek", "f8", 1, False),
    ],
)
def test_steps_read_the_store(method, dtype, size, compress, tmp_path, without_copies):
    u, v, y = problem(dtype, size)
    v = None if method == "rek" else v
    solution = quietly(pack(u, tmp_path / "u.zarr", compress=compress), v, y, method=method)
    assert (solution.status, solution.warnings) == ("converged", [])
    assert error(solution.beta, dense_answer(u.astype(complex), np.eye(K) if v is None else v, y)) < 1e-8


def test_a_stopped_run_goes_on_from_the_store(tmp_path, without_copies):
    u, v, y = problem()
    options = {"method": "rek-rk", "checkpoint": tmp_path / "saved"}
    assert quietly(pack(u, tmp_path / "u.zarr"), v, y, max_iter=20, **options).status != "converged"
    assert error(quietly(tmp_path / "u.zarr", v, y, **options).beta, dense_answer(u, v, y)) < 1e-8


def test_the_papers_schedule_steps_on_u_itself(tmp_path):
    u, v, y = problem()
    options = {"method": "rek-rk", "schedule": "paper", "max_iter": 200}
    found = quietly(pack(u, tmp_path / "u.zarr"), v, y, **options)
    assert error(found.beta, quietly(u, v, y, **options).beta) < 1e-10
    assert any("--plain-columns" in warning for warning in found.warnings)


@pytest.mark.parametrize("array", ["rebalanced_columns", "transform"])
def test_damage_is_named(array, tmp_path):
    u, v, y = problem("f4")
    with unaided(path := pack(u, tmp_path / "u.zarr"), "r+") as group:
        group[array][3, 5] += 0.5
    with pytest.raises(DamagedChunkError, match=array):
        quietly(path, v, y, method="rek-rk")


def test_nan_is_refused_by_position(tmp_path):
    u = problem()[0]
    u[2999, 4] = np.nan
    with pytest.raises(fk.InputError, match="2999"):
        pack(u, tmp_path / "u.zarr")
