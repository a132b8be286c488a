"""What a call leaves of the process as it was: BLAS's limits, the cores and memory of others, and warning filters."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (it brings a second BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

import fkaczmarz as fk
from fkaczmarz import machine
from fkaczmarz.io.arrays.zarr.quiet import ignoring_warnings
from fkaczmarz.runtime.budget import Budget
from fkaczmarz.runtime.threads import ThreadRunner, blas_threads


def counts():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def in_thread(call):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(call).result()


@pytest.fixture
def two_blas_threads():
    """Set by a thread that has ended, as threadpoolctl lets only the living setter change a shared limit."""
    with threadpool_limits(None):
        before = threadpool_info()
    in_thread(lambda: threadpool_limits(2))
    yield
    in_thread(lambda: threadpool_limits(before))


def test_another_thread_gets_the_same_bits_and_can_set_its_own_limit(two_blas_threads):
    rng = np.random.default_rng(0)
    u, y = rng.standard_normal((4000, 300)), rng.standard_normal(4000)

    def solve():
        return fk.solve(u, np.eye(300), y, method="direct", threads=1).beta

    def limited():
        with threadpool_limits(1):
            return counts()

    assert np.array_equal(solve(), in_thread(solve))
    assert in_thread(limited) == {1}


def test_calls_that_overlap_keep_their_limit_and_restore_the_users(two_blas_threads):
    first, second = blas_threads(1), blas_threads(1)
    with ThreadPoolExecutor(1) as a, ThreadPoolExecutor(1) as b:
        before = [pool.submit(counts).result() for pool in (a, b)]
        a.submit(first.__enter__).result()
        b.submit(second.__enter__).result()
        a.submit(first.__exit__, None, None, None).result()
        assert b.submit(counts).result() == {1}
        b.submit(second.__exit__, None, None, None).result()
        assert [pool.submit(counts).result() for pool in (a, b)] == before


def test_limits_nest_within_the_users_own():
    with threadpool_limits(2):
        with blas_threads(1):
            with blas_threads(2):
                assert counts() == {2}
            assert counts() == {1}
        assert counts() == {2}


def test_the_workers_of_a_pass_have_one_blas_thread(two_blas_threads):
    with ThreadRunner(2) as runner, blas_threads(1):
        assert runner.pool.submit(counts).result() == {1}


@pytest.mark.parametrize(("limit", "threads"), [("2", 2), ("3,1", 3), ("64", 8), ("0", 8), ("", 8), ("x", 8)])
def test_the_default_threads_follow_omp_num_threads(limit, threads, monkeypatch):
    monkeypatch.setattr(machine, "allowed_cores", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    assert (Budget.resolve(None, None).threads, Budget.resolve(None, 5).threads) == (threads, 5)


def test_the_workers_of_joblib_share_the_cores_and_the_memory(monkeypatch):
    def defaults():
        from unittest.mock import patch

        with patch.multiple(machine, allowed_cores=lambda: 4, free_memory=lambda: 2**33):
            budget = Budget.resolve(None, None)
        return budget.threads, budget.spare

    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert defaults() == (1, 2**32)
    with joblib.parallel_config("loky", inner_max_num_threads=2):
        assert joblib.Parallel(2)([joblib.delayed(defaults)()]) == [(2, 2**31)]
    joblib.externals.loky.get_reusable_executor(reuse=True).shutdown()


@pytest.mark.parametrize(
    ("version", "stat"),
    [
        (2, "anon 100\nfile 850\nshmem 600"),
        (
            2,
            "anon 100\nshmem 100\ninactive_anon 200\nunevictable 400\nsock 60\npagetables 40\nactive_file 250",
        ),
        (1, "rss 5\nshmem 5\ntotal_rss 100\ntotal_shmem 600\ntotal_cache 850"),
        (1, "total_rss 500\ntotal_active_anon 100\ntotal_unevictable 600"),
    ],
)
def test_what_a_control_group_cannot_reclaim_is_not_free(version, stat, tmp_path):
    group = "sys/fs/cgroup/job" if version == 2 else "sys/fs/cgroup/memory/job"
    files = {
        "proc/self/cgroup": "0::/job" if version == 2 else "2:memory:/job",
        "proc/meminfo": "MemAvailable: 8000000 kB",
        f"{group}/memory.{'max' if version == 2 else 'limit_in_bytes'}": "1000",
        f"{group}/memory.stat": stat,
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert machine.free_memory(tmp_path) == 300


def test_ignoring_warnings_leaves_other_threads_and_the_filters_alone():
    with warnings.catch_warnings(record=True, action="always") as caught:
        before = list(warnings.filters)
        with ignoring_warnings():
            warnings.warn("ours", stacklevel=1)
            thread = threading.Thread(target=warnings.warn, args=("theirs",))
            thread.start()
            thread.join()
        assert [str(each.message) for each in caught] == ["theirs"] and warnings.filters == before


@pytest.mark.filterwarnings("error")
def test_a_header_from_python_2_is_read_without_a_warning(tmp_path):
    path = tmp_path / "old.npy"
    np.save(path, np.arange(6.0).reshape(3, 2))
    path.write_bytes(path.read_bytes().replace(b"(3, 2), }  ", b"(3L, 2L), }"))
    assert b"2L" in path.read_bytes() and fk.predict(path, beta=[1, 0]).tolist() == [0, 2, 4]
