"""The public functions: what they accept, what they refuse, and what they leave behind."""

import errno
import os
import signal
import threading

import matplotlib
import numpy as np
import pytest
import zarr
from threadpoolctl import threadpool_info, threadpool_limits

import fkaczmarz as fk
from problems import dense_answer, error, quietly, system


def test_the_plot_of_one_pass_shows_the_spectrum_and_the_rank(tmp_path):
    u, v, y = system(200, 6, 9, 0.1)
    u[:, 1] = u[:, 0]
    values = np.linalg.svd(u @ v, compute_uv=False)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        fk.solve(u, v, y, plot=tmp_path / "p.svg")
    assert f"rank 5, condition number {values[0] / values[4]:.3g}" in (tmp_path / "p.svg").read_text()


def test_the_public_names():
    assert set(fk.__all__) == {
        "ConvergenceWarning", "InputError", "Solution", "generate", "info", "open", "pack", "predict", "solve",
        "Model", "fit", "load_model", "InputWarning", "factor", "transform",
    }  # fmt: skip
    assert all(callable(getattr(fk, name)) for name in fk.__all__)
    assert issubclass(fk.InputError, ValueError)


@pytest.mark.parametrize("method", ["auto", "pcg", "rek-rk"])
def test_nothing_is_printed_changed_or_left_behind(method, tmp_path, capfd):
    u, v, y = system(110_000, 20, 30, 0.1)
    fk.pack(u, tmp_path / "u.h5")
    for array in (u, v, y):
        array.flags.writeable = False

    def surroundings():
        handlers = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
        return (
            set(threading.enumerate()),
            len(os.listdir("/dev/fd")),
            threadpool_info(),
            np.geterr(),
            handlers,
        )

    fk.solve(u[:50], v, y[:50])
    with threadpool_limits(2):
        before = surroundings()
        for source in (u, tmp_path / "u.h5"):
            fk.solve(source, v, y, method=method)
        fk.solve(tmp_path / "u.h5", v, y, method=method, checkpoint=tmp_path / "state")
        with pytest.raises(ZeroDivisionError):
            fk.solve(tmp_path / "u.h5", v, y, method=method, callback=lambda _: 1 / 0)
        assert surroundings() == before
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("method", ["rk-rk", "rek-rk", "pcg", "direct"])
def test_the_same_seed_gives_the_same_bits(method, tmp_path):
    u, v, y = system(110_000, 20, 30, 0 if method == "rk-rk" else 0.1)
    fk.pack(u, tmp_path / "u.zarr")
    first, again, other = (
        fk.solve(tmp_path / "u.zarr", v, y, method=method, seed=seed).beta for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert method == "direct" or not np.array_equal(first, other)


def test_the_callback_can_stop_the_solve():
    seen = []
    with pytest.warns(fk.ConvergenceWarning, match="callback"):
        solution = fk.solve(
            *system(500, 10, 20), method="rk-rk", callback=lambda point: seen.append(point) or True
        )
    assert [point.iteration for point in seen] == [solution.iterations]
    assert np.array_equal(seen[0].beta, solution.beta)


@pytest.mark.parametrize("method", ["pcg", "rek-rk", "rgs"])
@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"max_passes": 0.5}, {"max_time": 1e-9}])
def test_limits(method, limit):
    with pytest.warns(fk.ConvergenceWarning, match=f"`{next(iter(limit))}`"):
        solution = fk.solve(*system(110_000, 20, 30, 0.1), method=method, **limit)
    assert solution.status == "not_converged" and solution.beta.shape == (30,)
    assert solution.iterations <= limit.get("max_iter", np.inf)
    assert solution.passes <= limit.get("max_passes", np.inf) + 1


@pytest.mark.parametrize(("shape", "expected"), [((40,), (6,)), ((40, 1), (6, 1)), ((1, 40), (6,))])
def test_beta_takes_the_shape_of_y(shape, expected):
    u, v, y = system(40, 4, 6)
    assert fk.solve(u, v, y.reshape(shape)).beta.shape == expected


@pytest.mark.parametrize("method", ["auto", "rek-rk", "rk"])
def test_transposes_are_plain(method, tmp_path):
    u, v, y = system(60, 4, 7, complex=True)
    fk.pack(u.T, tmp_path / "u.zarr")
    solution = fk.solve(tmp_path / "u.zarr", v.T, y, transpose_u=True, transpose_v=True, method=method)
    assert error(solution.beta, dense_answer(u, v, y)) < 1e-7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"v": np.ones((6, 4))},
            "V is 6 × 4, but U has 4 columns, so V needs 4 rows. If it is stored transposed",
        ),
        ({"u": np.ones((4, 40))}, "pass `transpose_u=True`"),
        ({"u": np.ones((4, 40)), "v": None}, "pass `transpose_u=True`"),
        ({"y": np.ones(39)}, "y has 39 entries, but U has 40 rows"),
        ({"y": None}, "y is None"),
        ({"weights": np.ones(3)}, "weights has 3 entries"),
        ({"weights": -np.eye(40)[7]}, "-1.0 at index 7"),
        ({"weights": np.ones((40, 2))}, "one real number for each row"),
        ({"method": "lsqr"}, "Choose auto"),
        ({"tol": 0}, "`tol`"),
        ({"tol": float("nan")}, "`tol`"),
        ({"ridge": -1}, "`ridge`"),
        ({"seed": 1.5}, "`seed`"),
        ({"threads": 0}, "`threads`"),
        ({"memory": "lots"}, "512MB"),
        ({"plot": "picture.doc"}, ".png"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(fk.InputError) as caught:
        fk.solve(**dict(zip("uvy", system(40, 4, 6), strict=True)) | change)
    assert message in str(caught.value)


@pytest.mark.parametrize("method", ["auto", "pcg", "direct", "rk-rk", "rek-rk", "rgs"])
@pytest.mark.parametrize("rows", [100, 110_000])
def test_nan_and_inf_are_located(method, rows):
    for index, where, value, message in (
        (0, (rows - 23, 3), np.nan, f"U has NaN at row {rows - 23}, column 3"),
        (1, (2, 5), -np.inf, "V has Inf at row 2, column 5"),
        (2, 77, np.nan, "y has NaN at index 77"),
    ):
        arrays = system(rows, 20, 20 if method == "rgs" else 30)
        arrays[index][where] = value
        with pytest.raises(fk.InputError, match=message):
            fk.solve(*arrays, method=method)


@pytest.mark.parametrize("method", ["pcg", "rk-rk", "rek-rk"])
def test_a_read_error_names_the_source(method, tmp_path, monkeypatch):
    u, v, y = system(110_000, 20, 30, 0.1)
    fk.pack(u, tmp_path / "u.zarr")

    def fail(*_):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    with pytest.raises(OSError, match=r"Input/output error.*u\.zarr"):
        quietly(
            tmp_path / "u.zarr",
            v,
            y,
            method=method,
            tol=1e-14,
            callback=lambda _: monkeypatch.setattr(os, "preadv", fail),
        )


@pytest.mark.parametrize("sides", [None, 3])
def test_predict(sides, tmp_path):
    u, v, _ = system(300, 5, 9, complex=True)
    beta = np.random.default_rng(0).standard_normal((9,) if sides is None else (9, sides))
    zarr.create_array(tmp_path / "u.zarr", data=u.T, chunks=(2, 70))
    assert fk.predict(tmp_path / "u.zarr", v, beta, transpose_u=True) == pytest.approx(u @ v @ beta)
    assert fk.predict(u, None, beta[:5], out=tmp_path / "fitted.npy") is None
    assert np.load(tmp_path / "fitted.npy") == pytest.approx(u @ beta[:5])
    with pytest.raises(fk.InputError, match="V has 9 columns"):
        fk.predict(u, v, beta[:5])
    u[200, 1] = np.nan
    with pytest.raises(fk.InputError, match="row 200, column 1"):
        fk.predict(u, v, beta, out=tmp_path / "never.npy")
    assert not (tmp_path / "never.npy").exists()


@pytest.mark.parametrize("name", ["u.zarr", "u.h5", "u.npy"])
def test_open(name, tmp_path):
    u = system(300, 5, 9)[0].astype("f4")
    np.save(tmp_path / name, u) if name == "u.npy" else fk.pack(u, tmp_path / name)
    with fk.open(tmp_path / name) as matrix:
        assert (matrix.shape, matrix.dtype) == (u.shape, u.dtype)
        assert np.array_equal(matrix.rows(250, 400), u[250:])
        assert np.array_equal(matrix.columns(3, 5), u[:, 3:])
    with pytest.raises(fk.InputError, match="closed"):
        matrix.rows(0, 1)


def test_an_open_matrix_is_a_source_and_stays_open(tmp_path):
    u, v, y = system(300, 8, 20)
    fk.pack(u, tmp_path / "u.zarr")
    with fk.open(tmp_path / "u.zarr") as left, fk.open(v) as right:
        assert error(fk.solve(left, right, y).beta, dense_answer(u, v, y)) < 1e-7
        assert fk.info(left)["packed"]
        with pytest.raises(fk.InputError, match="would overwrite"):
            fk.pack(left, tmp_path / "u.zarr", overwrite=True)
        np.testing.assert_array_equal(left.rows(0, 300), u)
