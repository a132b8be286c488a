"""What a cluster is asked to hold and to move, and that the grouping of a pass fixes its bits."""

import os
import pickle
import socket
import stat
import struct
import sys
from contextlib import closing

import numpy as np
import pytest

import fkaczmarz as fk
from fkaczmarz import machine
from fkaczmarz.arrays import MB
from fkaczmarz.design.design import Design
from fkaczmarz.design.passes.kernels import Gradient, Product
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.sources import open_source
from fkaczmarz.io.store import ArrayStore
from fkaczmarz.runtime.cluster import grouping
from fkaczmarz.runtime.passes import tasks
from fkaczmarz.runtime.runners import open_runner

distributed = pytest.importorskip("distributed")
pytest_plugins = ["clusters"]


def blank(rows, columns):
    return ArrayStore("U", np.broadcast_to(0.0, (rows, columns)))


@pytest.fixture(scope="module")
def thin(tmp_path_factory):
    """The path of a U of 400,000 × 8, and a y."""
    path, rng = tmp_path_factory.mktemp("thin") / "u.npy", np.random.default_rng(0)
    np.save(path, rng.standard_normal((400_000, 8)))
    return path, rng.standard_normal(400_000)


@pytest.fixture
def stores(thin):
    with open_source(thin[0], "U", Workspace(MB)) as u:
        yield u, ArrayStore("y", thin[1])


def test_the_graph_is_small_at_a_billion_rows():
    from fkaczmarz.runtime.cluster.runner import batch_graph
    from fkaczmarz.runtime.cluster.supply import by_address

    u = blank(10**9, 1000)
    u.address, spans = "/data/u.zarr", tasks(u)
    job, batches = Gradient(np.ones((1000, 1))), list(grouping.batches(u, spans))
    assert [span for batch in batches for task in batch for span in task] == spans
    assert len(batches) <= 64
    graphs = [batch_graph(job, Design(u), [by_address(u)], batch)[0] for batch in batches]
    assert 4000 < sum(map(len, graphs)) < 6000
    assert max(len(pickle.dumps(graph)) for graph in graphs) < MB


@pytest.mark.parametrize("shape", [(1, 1), (70_001, 33), (10**6, 1000), (3 * 10**7 + 1, 700)])
def test_a_resumed_pass_is_grouped_as_the_whole_one_was(shape):
    u = blank(*shape)
    batches = list(grouping.batches(u, tasks(u)))
    for index, batch in enumerate(batches):
        rest = [span for span in tasks(u) if span[0] >= batch[0][0][0]]
        assert list(grouping.batches(u, rest)) == batches[index:]


def received(cluster):
    """Bytes that the sockets of the scheduler, and those of all workers, have received, by the kernel's count."""

    def count():
        total = 0
        for descriptor in map(int, os.listdir("/proc/self/fd")):
            try:
                if stat.S_ISSOCK(os.fstat(descriptor).st_mode):
                    with socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as link:
                        record = link.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 136)
                    total += struct.unpack_from("Q", record, 128)[0]
            except OSError:
                continue
        return total

    return cluster.client.run_on_scheduler(count), sum(cluster.client.run(count).values())


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's socket counters")
def test_y_travels_once_and_u_never(cluster, stores):
    u, y = stores
    job, marks = Gradient(np.ones((8, 1))), [received(cluster)]
    with open_runner(1, 1, None, cluster.client) as runner:
        assert (runner.workers, runner.distributed) == (2, True)
        for _ in range(5):
            runner.reduce(job, Design(*stores), tasks(u))
            marks.append(received(cluster))
    scheduler, workers = np.diff(marks, axis=0).T
    assert y.nbytes < scheduler[0] < 1.25 * y.nbytes
    assert scheduler[1:].max() < y.nbytes / 10
    # It goes on to one worker. In any pass, Dask is free to copy it to the other.
    assert y.nbytes < workers[0] < 2.25 * y.nbytes < u.nbytes
    assert workers[1:].max() < 1.25 * y.nbytes


def test_streamed_results_are_small_and_few_are_ahead(cluster, stores):
    u, x = stores[0], np.ones((8, 100))
    with open_runner(1, 1, None, cluster.client) as runner:
        spans = tasks(u, rows=500)
        with closing(runner.results(Product(x), Design(u), spans)) as results:
            for start, stop in spans[:10]:
                end, block = next(results)
                assert end == stop
                np.testing.assert_allclose(block, u.rows(start, stop) @ x, atol=1e-13)
            assert 0 < len(cluster.held()) <= 12
            assert max(cluster.client.nbytes(summary=False).values()) < 1.5 * MB
        cluster.until_idle()


def test_on_wait_can_abandon_a_pass(cluster, stores):
    def impatient():
        raise KeyboardInterrupt

    with open_runner(1, 1, None, cluster.client) as runner, cluster.frozen():
        runner.on_wait = impatient
        with pytest.raises(KeyboardInterrupt):
            runner.reduce(Gradient(np.ones((8, 1)), True), Design(stores[0]), tasks(stores[0]))
        cluster.until_idle()


def test_a_checkpoint_in_the_middle_of_a_pass_changes_no_bit(cluster, thin, tmp_path):
    options = {"method": "direct", "client": cluster.client}
    whole = fk.solve(thin[0], None, thin[1], **options)
    with pytest.warns(fk.ConvergenceWarning):
        part = fk.solve(thin[0], None, thin[1], checkpoint=tmp_path / "state", max_passes=0.1, **options)
    assert 0 < part.passes < 1
    rest = fk.solve(thin[0], None, thin[1], checkpoint=tmp_path / "state", **options)
    assert (rest.resumed, rest.passes) == (True, whole.passes)
    assert rest.beta.tobytes() == whole.beta.tobytes()


def test_workers_stay_within_their_limit_on_a_larger_u(cluster, tmp_path):
    """The file is mostly a hole, so it costs no disk."""
    u = np.lib.format.open_memmap(tmp_path / "u.npy", "w+", float, (4 * cluster.memory // 800, 100))
    u[::1000] = np.random.default_rng(0).standard_normal(u[::1000].shape)
    y = np.zeros(len(u))
    y[::1000] = u[::1000] @ np.arange(100.0)
    del u
    with (
        open_source(tmp_path / "u.npy", "U", Workspace(MB)) as store,
        open_runner(1, 1, None, cluster.client) as runner,
    ):
        job = Gradient(np.zeros((100, 1)))
        energy = runner.reduce(job, Design(store, ArrayStore("y", y)), tasks(store))[1]
    (tmp_path / "u.npy").unlink()
    assert energy == pytest.approx(y @ y)
    assert max(cluster.client.run(machine.peak_memory).values()) < cluster.memory


def test_a_killed_worker_changes_no_bit(cluster, thin):
    from clusters import until

    def kill(activity, fraction):
        # It must take pieces of y with it, and those are only sent after the sample.
        holders = [name for name, keys in cluster.client.has_what().items() if "piece" in str(keys)]
        if holders and fraction and fraction < 1 and len(cluster.client.nthreads()) == 2:
            pid = cluster.client.run(os.getpid, workers=holders)[holders[0]]
            cluster.kill(next(worker for worker in cluster.workers if worker.pid == pid))
            until(lambda: len(cluster.client.nthreads()) == 1)

    options = {"method": "pcg", "client": cluster.client}
    calm = fk.solve(thin[0], None, thin[1], **options)
    shaken = fk.solve(thin[0], None, thin[1], progress=kill, **options)
    assert len(cluster.client.nthreads()) == 1
    assert (shaken.status, shaken.passes) == ("converged", calm.passes)
    assert shaken.beta.tobytes() == calm.beta.tobytes()
