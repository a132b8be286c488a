"""Real Dask clusters on loopback: a ``dask scheduler`` and ``dask worker`` processes."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import pytest

distributed = pytest.importorskip("distributed")


class Cluster:
    """``client`` is for the tests' own use, and is not dask's default."""

    memory = 400 * 10**6

    def __init__(self, folder, stack):
        self.folder, self._stack, self.workers = folder, stack, []
        contact = folder / "scheduler.json"
        self.scheduler = self._spawn(
            "scheduler", "--port=0", "--dashboard-address=127.0.0.1:0", f"--scheduler-file={contact}"
        )
        until(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        self.address = json.loads(contact.read_text())["address"]
        self.client = distributed.Client(self.address, set_as_default=False, timeout=60)
        stack.callback(self.client.close)

    def grow(self, count):
        """Start workers until ``count`` are alive."""
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        options = ["--no-nanny", "--nthreads=1", f"--memory-limit={self.memory}"]
        options += ["--dashboard-address=127.0.0.1:0", f"--local-directory={self.folder}"]
        while len(self.workers) < count:
            self.workers.append(self._spawn("worker", self.address, *options))
        until(lambda: len(self.client.nthreads()) == count)

    def kill(self, process):
        process.kill()
        process.wait()

    @contextmanager
    def frozen(self):
        """No worker makes progress within this block."""
        for worker in self.workers:
            worker.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            for worker in self.workers:
                worker.send_signal(signal.SIGCONT)

    def until_idle(self):
        until(lambda: not self.held())

    def held(self):
        """The keys that the scheduler knows."""
        return self.client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks))

    def ran(self):
        """How many tasks the workers have run."""
        return sum(self.client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    def _spawn(self, *arguments):
        # Nothing of the caller's that could lead a worker to a proxy or to credentials.
        environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("AWS_", "FSSPEC_", "DASK_")) and not name.lower().endswith("_proxy")
        }
        environment |= {"HOME": str(self.folder), "AWS_EC2_METADATA_DISABLED": "true"}
        command = [sys.executable, "-m", "dask", *arguments, "--host=127.0.0.1", "--no-dashboard"]
        with open(self.folder / "log", "ab") as log:
            process = subprocess.Popen(command, cwd=self.folder, env=environment, stdout=log, stderr=log)
        self._stack.callback(self.kill, process)
        return process


@pytest.fixture
def bare_cluster(tmp_path_factory):
    """A scheduler of the test's own, with no workers."""
    with ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("cluster"), stack)


@pytest.fixture(scope="module")
def shared_cluster(tmp_path_factory):
    """It ends with its test file, since even an idle cluster takes a fifth of a core."""
    with ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("cluster"), stack)


@pytest.fixture
def cluster(shared_cluster):
    """Two single-threaded workers. The test must leave no task behind on them."""
    shared_cluster.grow(2)
    yield shared_cluster
    shared_cluster.until_idle()


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "the cluster never reached the expected state"
        time.sleep(0.02)
