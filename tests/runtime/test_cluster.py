"""Solving, predicting and packing on a cluster give what they give on threads."""

import json
import os
import subprocess
import sys
import threading
from dataclasses import dataclass
from pathlib import Path

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr

import fkaczmarz as fk
from fkaczmarz.runtime.cluster import runner as cluster_module
from regressions import deny_summary

distributed = pytest.importorskip("distributed")
pytest_plugins = ["clusters", "servers"]

M, K, N = 60_000, 40, 60


@dataclass
class System:
    folder: Path
    u: np.ndarray
    v: np.ndarray
    y: np.ndarray
    beta: np.ndarray

    def answer(self, weights):
        roots = np.sqrt(weights)
        return np.linalg.pinv(self.v) @ np.linalg.lstsq(self.u * roots[:, None], self.y * roots)[0]


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    """U is too large to be loaded, so that its passes go through its store."""
    folder, rng = tmp_path_factory.mktemp("system"), np.random.default_rng(0)
    u, v = rng.standard_normal((M, K)), rng.standard_normal((K, N))
    y = u @ rng.standard_normal(K) + rng.standard_normal(M)
    for name, values in {"u": u, "v": v, "y": y}.items():
        np.save(folder / f"{name}.npy", values)
    zarr.create_array(folder / "u.zarr", data=u, chunks=(3000, K))
    return System(folder, u, v, y, np.linalg.pinv(v) @ np.linalg.lstsq(u, y)[0])


def assert_close(found, wanted, tol=1e-7):
    assert np.linalg.norm(found - wanted) <= tol * np.linalg.norm(wanted)


@pytest.mark.parametrize("method", ["pcg", "direct", "auto", "rk-rk"])
def test_methods_match_threads(cluster, system, method):
    y = system.u @ (system.v @ system.beta) if method == "rk-rk" else system.folder / "y.npy"
    before = cluster.ran()
    there = fk.solve(system.folder / "u.npy", system.v, y, method=method, client=cluster.client)
    here = fk.solve(system.folder / "u.npy", system.v, y, method=method)
    assert cluster.ran() > before
    assert (there.status, there.check, there.warnings) == ("converged", "full", [])
    assert_close(there.beta, system.beta)
    assert_close(there.beta, here.beta, 1e-7 if method == "auto" else 1e-12)
    assert cluster.client.status == "running"


def test_a_fit_matches_threads(cluster, system):
    y = np.where(np.arange(M) % 1000, system.y + 5, np.nan)
    options = {"ridge": [0, 1e5], "folds": 3, "errors": "robust", "missing": "drop"}
    before = cluster.ran()
    there = fk.fit(system.folder / "u.zarr", system.v, y, client=cluster.client, **options)
    here = fk.fit(system.folder / "u.zarr", system.v, y, **options)
    assert cluster.ran() > before and (there.rows, there.warnings) == (M - 60, here.warnings)
    for name in ("beta", "intercept", "cv_errors", "standard_errors"):
        assert_close(getattr(there, name), getattr(here, name), 1e-11)
    assert_close(
        there.predict(system.folder / "u.zarr", system.v, client=cluster.client),
        here.predict(system.u, system.v),
    )


def test_folds_by_conjugate_gradients_match_threads(cluster, system, monkeypatch):
    deny_summary(monkeypatch)
    before, options = cluster.ran(), {"ridge": [1e5, 1e7], "folds": 2, "tol": 1e-3}
    there = fk.fit(system.folder / "u.zarr", None, system.y, client=cluster.client, **options)
    here = fk.fit(system.folder / "u.zarr", None, system.y, **options)
    assert cluster.ran() > before and there.status == "converged"
    assert_close(there.beta, here.beta, 1e-9)
    assert_close(there.cv_errors, here.cv_errors, 1e-9)


def test_weights(cluster, system):
    weights = np.random.default_rng(1).random(M)
    found = fk.solve(system.folder / "u.zarr", system.v, system.y, weights=weights, client=cluster.client)
    assert_close(found.beta, system.answer(weights))


def test_complex_with_several_right_hand_sides(cluster, system, tmp_path):
    u, y = system.u[:9000] + 1j * system.u[-9000:], system.u[20000:29000, :3]
    np.save(tmp_path / "u.npy", u)
    assert_close(fk.solve(tmp_path / "u.npy", None, y, client=cluster.client).beta, np.linalg.lstsq(u, y)[0])


@pytest.mark.parametrize("form", ["hdf5", "fortran", "transposed", "array", "sparse"])
def test_forms_of_u(cluster, system, tmp_path, form):
    u = tmp_path / "u.npy"
    if form == "hdf5":
        with h5py.File(u := tmp_path / "u.h5", "w") as file:
            file.create_dataset("factors/U", data=system.u, chunks=(2000, K))
    elif form in ("fortran", "transposed"):
        np.save(u, np.asfortranarray(system.u) if form == "fortran" else system.u.T.copy())
    else:
        u = system.u if form == "array" else scipy.sparse.csr_array(system.u)
    np.save(tmp_path / "row.npy", system.y[None])
    before, options = cluster.ran(), {"method": "direct", "transpose_u": form == "transposed"}
    found = fk.solve(u, system.v, tmp_path / "row.npy", client=cluster.client, **options)
    assert_close(found.beta, system.beta)
    assert cluster.ran() > before
    assert found.warnings == []


def test_a_large_u_with_no_address_is_read_here(cluster, system, monkeypatch):
    monkeypatch.setattr(cluster_module, "LARGEST_SENT", 10**6)
    before = cluster.ran()
    found = fk.solve(system.u, system.v, system.y, client=cluster.client)
    assert_close(found.beta, system.beta)
    assert cluster.ran() == before
    assert ["fk pack" in warning for warning in found.warnings] == [True]


@pytest.mark.parametrize("transposed", [False, True])
def test_dask_arrays_are_computed_by_the_workers(cluster, system, transposed):
    here, computed_here = os.getpid(), []

    def note(block):
        if os.getpid() == here:
            computed_here.append(block.size)
        return block

    u = da.from_zarr(system.folder / "u.zarr").rechunk(((1000,) * 30 + (700, 1300) * 15, (25, 15)))
    u = u.map_blocks(note, meta=np.empty((0, 0)))
    options = {"method": "direct", "transpose_u": transposed, "client": cluster.client}
    found = fk.solve(u.T if transposed else u, system.v, da.from_array(system.y, 7000), **options)
    assert_close(found.beta, system.beta)
    assert sum(computed_here) < M * K / 2


def test_a_persisted_dask_array(cluster, system):
    with distributed.Client(cluster.address) as client:
        u = client.persist(da.from_zarr(system.folder / "u.zarr"))
        assert_close(fk.solve(u, system.v, system.y, method="pcg", client=client).beta, system.beta)
        assert_close(fk.predict(u, system.v, system.beta, client=client), system.u @ (system.v @ system.beta))


@pytest.mark.parametrize("sides", [1, 30])
def test_predict(cluster, system, sides):
    beta, u = np.random.default_rng(2).standard_normal((N, sides)), system.folder / "u.zarr"
    before = cluster.ran()
    assert_close(fk.predict(u, system.v, beta, client=cluster.client), system.u @ (system.v @ beta), 1e-14)
    assert cluster.ran() > before


def test_pack_with_a_factor(cluster, system, tmp_path):
    before = cluster.ran()
    fk.pack(system.folder / "u.npy", tmp_path / "u.zarr", gram=True, client=cluster.client)
    assert cluster.ran() > before
    fk.info(tmp_path / "u.zarr", verify=True)
    packed = zarr.open_group(tmp_path / "u.zarr", mode="r")
    np.testing.assert_array_equal(packed["rows"][:], system.u)
    np.testing.assert_array_equal(packed["columns"][:], system.u.T)
    assert_close(packed["factor"][:].T @ packed["factor"][:], system.u.T @ system.u, 1e-13)
    assert_close(fk.solve(tmp_path / "u.zarr", system.v, system.y, client=cluster.client).beta, system.beta)


def test_s3(cluster, system, bucket):
    settings = {name: value for name, value in os.environ.items() if name.startswith(("AWS_", "BOTO_"))}
    cluster.client.run(lambda: os.environ.update(settings))
    url = f"{bucket.url}/u.zarr"
    fk.pack(system.folder / "u.npy", url, rows_only=True, client=cluster.client)
    found = fk.solve(url, system.v, system.folder / "y.npy", method="direct", client=cluster.client)
    assert_close(found.beta, system.beta)


def test_absent_chunks_that_only_a_worker_meets_are_refused(cluster, system, web, tmp_path, caplog):
    zarr.create_array(tmp_path / "u.zarr", data=system.u[:, :2], chunks=(3000, 2), compressors=None)
    (tmp_path / "u.zarr/c/3/0").unlink()
    with pytest.raises(fk.InputError, match="1 of 20 chunks are absent"):
        fk.predict(f"{web.url}/u.zarr", None, np.ones(2), client=cluster.client)
    with caplog.at_level("INFO", "fkaczmarz"):
        found = fk.predict(f"{web.url}/u.zarr", None, np.ones(2), client=cluster.client, as_is=True)
    assert "1 of 20 chunks are absent" in caplog.text and not found[9000:12000].any()


@pytest.mark.parametrize("family", ["linear", "logistic"])
def test_workers_deal_sorted_rows_to_the_same_folds(cluster, system, tmp_path, family):
    y = system.u[:, 0] + np.random.default_rng(0).standard_normal(len(system.u))
    order = np.argsort(y)
    np.save(tmp_path / "u.npy", system.u[order, :4])
    y = y[order] if family == "linear" else y[order] > 0
    options = {"family": family, "ridge": [1, 1e4], "folds": 3}
    here, there = (fk.fit(tmp_path / "u.npy", y, client=each, **options) for each in (None, cluster.client))
    assert there.cv_method == here.cv_method != "folds"
    np.testing.assert_allclose(there.cv_errors, here.cv_errors, rtol=1e-6)


def test_a_private_client_leaves_nothing_behind(cluster, system):
    def look(_):
        with pytest.raises(ValueError, match="No clients found"):
            distributed.default_client()
        seen.append(dask.config.get("scheduler", None))

    seen = []
    found = fk.solve(system.folder / "u.npy", system.v, system.y, scheduler=cluster.address, callback=look)
    assert_close(found.beta, system.beta)
    assert set(seen) == {None}
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("fkaczmarz")]
    files = cluster.client.run(
        lambda dask_worker: [file.path for file in dask_worker.monitor.proc.open_files()]
    )
    assert str(system.folder) not in str(files)


def test_command_line(cluster, system, tmp_path):
    command = [sys.executable, "-m", "fkaczmarz_cli", "solve", "--u=u.zarr", "--v=v.npy", "--y=y.npy"]
    command += [f"--out={tmp_path}/beta.npy", f"--scheduler={cluster.address}", "--memory=256MB"]
    before = cluster.ran()
    done = subprocess.run([*command, "--json", "--quiet"], cwd=system.folder, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout)["peak_memory_bytes"] <= 256e6
    assert_close(np.load(tmp_path / "beta.npy"), system.beta)
    assert cluster.ran() > before
