"""Passes on this machine's cores."""

import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import lru_cache, partial
from typing import Any

from threadpoolctl import ThreadpoolController

from fkaczmarz.ahead import awaited, in_order
from fkaczmarz.arrays import Span
from fkaczmarz.lapack import scipy
from fkaczmarz.machine import DiskWatch
from fkaczmarz.runtime.passes import Pass, RowSource, Runner, T, threads_of_block

#: On narrower matrices BLAS threads mostly wait for each other, and crawl when the cores are shared.
_WIDE = 128


class ThreadRunner(Runner):
    """``workers`` spans at a time, each with one BLAS thread. ``cores`` go to an exclusive pass.

    At most ``workers + 1`` results exist besides the one that the caller holds.
    """

    def __init__(self, workers: int, cores: int | None = None) -> None:
        self.workers, self.cores = workers, cores or workers
        self.pool = _pool(workers, "fkaczmarz", 1)

    def results(
        self, job: Pass[T], rows: RowSource, tasks: Sequence[Span]
    ) -> Generator[tuple[int, T], None, None]:
        disk = DiskWatch()

        def compute(index: int) -> tuple[int, T]:
            if index + self.workers < len(tasks) and disk.busy():
                rows.matrix.will_read(*tasks[index + self.workers])
            before = threads_of_block.set(min(self.workers, self.cores) if job.exclusive else 1)
            try:
                return tasks[index][1], job.compute(rows, *tasks[index])
            finally:
                threads_of_block.reset(before)

        work = (partial(compute, index) for index in range(len(tasks)))
        with blas_threads(self.cores if job.exclusive and rows.matrix.shape[1] >= _WIDE else 1):
            if job.exclusive or len(tasks) == 1:
                yield from (task() for task in work)
                return
            with closing(in_order(self.pool, work, self.workers + 1, self.on_wait)) as results:
                yield from results

    def close(self) -> None:
        self.pool.shutdown(cancel_futures=True)


def compute_aside(call: Callable[[], T], on_wait: Callable[[], None]) -> T:
    """The result of ``call``, from another thread. If ``on_wait`` raises, that thread is left to end by itself."""
    pool = _pool(1, "fkaczmarz-lapack", _blas_libraries()[1].info())
    try:
        future = pool.submit(call)
        awaited(future, on_wait)
    except BaseException:
        pool.shutdown(wait=False)
        raise
    pool.shutdown()
    return future.result()


def _pool(workers: int, name: str, blas_limits: int | list[dict[str, Any]]) -> ThreadPoolExecutor:
    """A new thread inherits no limit from a BLAS that has one for each thread, so it is given ``blas_limits``."""
    _, per_thread = _blas_libraries()
    return ThreadPoolExecutor(workers, name, partial(per_thread.limit, limits=blas_limits))


class _Requests:
    """The thread counts that are asked of some BLAS libraries. When the last request ends, theirs are restored."""

    def __init__(self) -> None:
        #: For each request, oldest first: the thread that made it, and the count.
        self._counts: dict[object, tuple[int, int]] = {}
        self._libraries: Any = None
        self._original: list[dict[str, Any]] = []
        #: The count that all of ``_libraries`` are held to.
        self._held_to: int | None = None

    def add(self, token: object, count: int, libraries: ThreadpoolController) -> None:
        self._counts[token] = threading.get_ident(), count
        self.cover(libraries)

    def cover(self, libraries: ThreadpoolController) -> None:
        """Hold ``libraries`` to the requests. Some may have been loaded since those were made."""
        if self._counts and libraries is not self._libraries:
            known = {library["filepath"]: library for library in self._original}
            self._original = [known.get(library["filepath"], library) for library in libraries.info()]
            self._libraries, self._held_to = libraries, None
        self._apply()

    def remove(self, token: object) -> None:
        del self._counts[token]
        self._apply()
        if not self._counts:
            self._libraries, self._original = None, []

    def _apply(self) -> None:
        # Each thread's latest request counts, and none may get more than it asked for.
        count = min(dict(self._counts.values()).values(), default=None)
        if not self._original or count == self._held_to:
            return
        self._libraries.limit(limits=count or self._original)
        self._held_to = count
        # threadpoolctl now lets no other thread set a limit, until this one leaves a ``with`` block of its.
        with self._libraries.select(filepath=[]).limit(limits=None):
            pass


class _ThreadState(threading.local):
    def __init__(self) -> None:
        self.requests = _Requests()


_LOCK, _PROCESS_REQUESTS, _THREAD = threading.Lock(), _Requests(), _ThreadState()


@lru_cache(1)
def _find_blas(modules: int) -> tuple[ThreadpoolController, ThreadpoolController]:
    """Finding them takes milliseconds. A new one comes with an import, so the number of ``modules`` dates the list."""
    blas = ThreadpoolController().select(user_api="blas")
    shared: list[str] = []
    per_thread: list[str] = []
    for library in blas.info():
        kind = library["internal_api"], library.get("threading_layer")
        is_per_thread = kind[0] == "mkl" or kind == ("openblas", "openmp")
        (per_thread if is_per_thread else shared).append(library["filepath"])
    return blas.select(filepath=shared), blas.select(filepath=per_thread)


def _blas_libraries() -> tuple[ThreadpoolController, ThreadpoolController]:
    """Those with one thread count for the process, and those with one for each thread that calls them."""
    return _find_blas(len(sys.modules))


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Hold every BLAS library to ``count`` threads for this thread's calls, also SciPy's if it is loaded meanwhile."""
    token, scopes = object(), (_PROCESS_REQUESTS, _THREAD.requests)
    libraries = _blas_libraries()
    with _LOCK:
        for requests, chosen in zip(scopes, libraries, strict=True):
            requests.add(token, count, chosen)
    try:
        yield
    finally:
        with _LOCK:
            for requests in scopes:
                requests.remove(token)


def _hold_new_blas() -> None:
    libraries = _blas_libraries()
    with _LOCK:
        for requests, chosen in zip((_PROCESS_REQUESTS, _THREAD.requests), libraries, strict=True):
            requests.cover(chosen)


scipy.on_load = _hold_new_blas
