"""Each way in which a cluster can be wrong, or go wrong, gives one clear error."""

import pickle
import socket
import sys
import threading

import dask
import dask.array as da
import numpy as np
import pytest
import zarr

import fkaczmarz as fk
from fkaczmarz.arrays import MB
from fkaczmarz.design.design import Design
from fkaczmarz.design.passes.kernels import Gradient
from fkaczmarz.errors import DamagedChunkError
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.sources import open_source
from fkaczmarz.runtime.passes import tasks
from fkaczmarz.runtime.runners import open_runner, preload

distributed = pytest.importorskip("distributed")
pytest_plugins = ["clusters", "servers"]

U = np.random.default_rng(0).standard_normal((60_000, 40))
Y = U[:, 0] + U[::-1, 1]
JOB = Gradient(np.ones((40, 1)), homogeneous=True)


@pytest.fixture
def u(tmp_path):
    np.save(tmp_path / "u.npy", U)
    with open_source(tmp_path / "u.npy", "U", Workspace(MB)) as store:
        yield store


def our_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("fkaczmarz")]


def test_a_missing_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(fk.InputError, match=r"fkaczmarz\[cluster\]"):
        preload("tcp://127.0.0.1:8786", None)


@pytest.mark.parametrize(
    "address",
    [
        "",
        "127.0.0.1",
        "tcp://",
        "127.0.0.1:99999",
        "tcp://me:hunter2@127.0.0.1:1",
        "http://127.0.0.1:1",
        8786,
    ],
)
def test_a_malformed_address(address):
    with pytest.raises(fk.InputError, match="tcp://HOST:PORT") as caught:
        preload(address, None)
    assert "hunter2" not in str(caught.value)


def test_a_wrong_client(cluster):
    with pytest.raises(fk.InputError, match="only one"):
        fk.solve(U, None, Y, scheduler=cluster.address, client=cluster.client)
    with pytest.raises(fk.InputError, match="of type str"):
        fk.solve(U, None, Y, client=cluster.address)
    with distributed.Client(cluster.address, set_as_default=False) as closed:
        pass
    with pytest.raises(fk.InputError, match="closed"):
        fk.solve(U, None, Y, client=closed)


@pytest.mark.parametrize("listening", [False, True])
def test_an_unreachable_scheduler(listening, monkeypatch, capfd, caplog):
    monkeypatch.setattr("fkaczmarz.runtime.cluster.connection._CONNECT_SECONDS", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        if not listening:
            silent.close()
        with pytest.raises(ConnectionError, match=f"No Dask scheduler answers at {address}"):
            fk.solve(U, None, Y, scheduler=address)
    assert (capfd.readouterr().err, caplog.text, our_threads()) == ("", "", [])


def test_no_workers_and_then_no_scheduler(bare_cluster, u, capfd, caplog):
    brief = dask.config.set({"distributed.comm.timeouts.connect": "0.2s"})
    with brief, pytest.raises(ConnectionError, match="no running worker"):
        fk.solve(U, None, Y, scheduler=bare_cluster.address)

    bare_cluster.grow(1)
    bare_cluster.client.close()
    with open_runner(1, 1, bare_cluster.address, None) as runner, bare_cluster.frozen():
        runner.on_wait = lambda: bare_cluster.kill(bare_cluster.scheduler)
        for _ in range(2):
            with pytest.raises(ConnectionError, match="was lost"):
                runner.reduce(JOB, Design(u), tasks(u))
    assert (capfd.readouterr().err, caplog.text, our_threads()) == ("", "", [])


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        ("sys.modules['fkaczmarz'].__version__ = '0.0.1'", "has fkaczmarz 0.0.1, but"),
        ("sys.modules.update(dict.fromkeys(sys.kept))", "Install fkaczmarz"),
    ],
)
def test_workers_with_another_installation(cluster, u, spoil, message, late):
    def on_workers(code):
        cluster.client.run(lambda: exec(f"import sys; {code}", {}))

    on_workers("import fkaczmarz; sys.kept = {n: m for n, m in sys.modules.items() if 'fkaczmarz' in n}")
    try:
        with open_runner(1, 1, None, cluster.client) as runner:
            on_workers(spoil)
            with pytest.raises(fk.InputError, match=message):
                runner.reduce(JOB, Design(u), tasks(u)) if late else open_runner(1, 1, None, cluster.client)
        cluster.until_idle()
    finally:
        on_workers(f"sys.modules.update(sys.kept); sys.kept['fkaczmarz'].__version__ = '{fk.__version__}'")


@pytest.mark.parametrize("there", [None, U[:-1], U.astype(np.float32), U[::-1]])
def test_a_path_that_names_nothing_or_another_matrix_on_the_workers(cluster, u, tmp_path, there):
    # This process keeps the file that it has open.
    (tmp_path / "u.npy").unlink()
    if there is not None:
        np.save(tmp_path / "u.npy", there)
    message = "worker cannot open" if there is None else "worker finds another matrix"
    with open_runner(1, 1, None, cluster.client) as runner, pytest.raises(fk.InputError, match=message):
        runner.reduce(JOB, Design(u), tasks(u))


def test_damage_that_a_worker_finds(cluster, tmp_path):
    fk.pack(U, tmp_path / "u.zarr", rows_only=True)
    with open(tmp_path / "u.zarr/rows/c/0/0", "r+b") as chunk:
        chunk.seek(8000)
        chunk.write(bytes(4))
    with pytest.raises(DamagedChunkError, match="chunk rows/c/0/0 does not match its checksum"):
        fk.predict(tmp_path / "u.zarr", None, np.ones(40), client=cluster.client)


def test_nan_is_reported_by_position(cluster, tmp_path):
    spoiled = U.copy()
    spoiled[41_234, 7] = np.nan
    np.save(tmp_path / "u.npy", spoiled)
    with pytest.raises(fk.InputError, match="NaN at row 41234, column 7"):
        fk.solve(tmp_path / "u.npy", None, Y, client=cluster.client)
    with pytest.raises(fk.InputError, match="NaN at row 41234, column 7"):
        fk.pack(tmp_path / "u.npy", tmp_path / "u.zarr", client=cluster.client)
    assert [path.name for path in tmp_path.iterdir()] == ["u.npy"]


def test_masked_entries_of_a_dask_array(cluster):
    masked = da.ma.masked_greater(da.ones((9, 2), chunks=5), 0)
    with pytest.raises(fk.InputError, match="masked"):
        fk.predict(masked, None, np.ones(2), client=cluster.client)


def test_chunks_too_large_for_a_worker(cluster, tmp_path):
    zarr.create_array(tmp_path / "u.zarr", shape=(4000, 4), chunks=(10**7, 4), dtype=float)
    with pytest.raises(fk.InputError, match="Run fk pack on it first"):
        fk.predict(tmp_path / "u.zarr", None, np.ones(4), client=cluster.client, memory="8GB", as_is=True)


def test_a_login_never_reaches_the_cluster(cluster, web, u, tmp_path):
    zarr.create_array(tmp_path / "y.zarr", data=Y)
    secret = web.url.replace("//", "//me:hunter2@") + "/y.zarr?token=hunter2"
    with open_source(secret, "y", Workspace(MB)) as y, open_runner(1, 1, None, cluster.client) as runner:
        with pytest.raises(fk.InputError, match="never sent to a cluster") as caught:
            runner.reduce(JOB, Design(y), tasks(y))
        assert "hunter2" not in str(caught.value)

        submit, sent = runner._connection.submit, []
        runner._connection.submit = lambda *graph: sent.append(pickle.dumps(graph)) or submit(*graph)
        energy = runner.reduce(Gradient(0 * JOB.x), Design(u, y), tasks(u))[1]
    assert energy == pytest.approx(Y @ Y)
    assert sent and b"hunter2" not in b"".join(sent)
