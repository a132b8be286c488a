"""Passes on this machine's cores."""

import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from functools import lru_cache, partial
from typing import Any, ClassVar

from threadpoolctl import ThreadpoolController

from fkaczmarz.arrays import Span
from fkaczmarz.machine import DiskWatch
from fkaczmarz.passes.base import Pass, Runner, T
from fkaczmarz.passes.blocks.base import threads_of_block
from fkaczmarz.passes.rows import Rows

#: On narrower matrices BLAS threads mostly wait for each other, and crawl when the cores are shared.
_WIDE = 128


class ThreadRunner(Runner):
    """``workers`` spans at a time, each with one BLAS thread. ``cores`` go to an exclusive pass.

    At most ``workers + 1`` results exist besides the one that the caller holds.
    """

    def __init__(self, workers: int, cores: int | None = None) -> None:
        self.workers, self.cores = workers, cores or workers
        self.pool = ThreadPoolExecutor(workers, thread_name_prefix="fkaczmarz")

    def results(
        self, job: Pass[T], rows: Rows, tasks: Sequence[Span]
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


def in_order(
    pool: ThreadPoolExecutor, work: Iterable[Callable[[], T]], ahead: int, on_wait: Callable[[], None]
) -> Generator[T, None, None]:
    """Yield the results of ``work`` in order, with at most ``ahead`` pieces started and not yet taken."""
    pending: deque[Future[T]] = deque()

    def take() -> T:
        while not wait([pending[0]], timeout=0.2).done:
            on_wait()
        return pending.popleft().result()

    try:
        for task in work:
            if len(pending) == ahead:
                yield take()
            pending.append(pool.submit(task))
        while pending:
            yield take()
    finally:
        # Nothing may still be reading when the caller closes its stores.
        wait([future for future in pending if not future.cancel()])


class _Blas:
    """BLAS thread counts are global, so overlapping calls share them and the last one restores them."""

    lock = threading.Lock()
    requests: ClassVar[dict[object, int]] = {}
    original: ClassVar[list[tuple[Any, int]]] = []


@lru_cache(1)
def _blas_libraries(modules: int) -> list[Any]:
    """Finding them takes milliseconds. A new one comes with an import, so the number of ``modules`` dates the list."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Hold every BLAS library that was loaded at the outermost call to ``count`` threads."""
    token = object()

    def apply() -> None:
        for library, before in _Blas.original:
            library.set_num_threads(next(reversed(_Blas.requests.values()), before))

    with _Blas.lock:
        if not _Blas.requests:
            libraries = _blas_libraries(len(sys.modules))
            _Blas.original = [(library, library.num_threads) for library in libraries]
        _Blas.requests[token] = count
        apply()
    try:
        yield
    finally:
        with _Blas.lock:
            del _Blas.requests[token]
            apply()
