"""Work on other threads that runs a few pieces ahead of its consumer, who gets the results in order."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from typing import TypeVar

S = TypeVar("S")
T = TypeVar("T")

#: How often a thread that awaits a result looks whether to stop.
_WAIT_SECONDS = 0.2


def awaited(future: Future[T], on_wait: Callable[[], None]) -> None:
    """Return when ``future`` is done. ``on_wait`` is called now and then, and may raise."""
    while not wait([future], timeout=_WAIT_SECONDS).done:
        on_wait()


def in_order(
    pool: ThreadPoolExecutor,
    work: Iterable[Callable[[], T]],
    ahead: int,
    on_wait: Callable[[], None] = lambda: None,
) -> Generator[T, None, None]:
    """Yield the results of ``work`` in order, with at most ``ahead`` pieces started and not yet taken."""
    pending: deque[Future[T]] = deque()

    def take() -> T:
        awaited(pending[0], on_wait)
        return pending.popleft().result()

    try:
        for task in work:
            pending.append(pool.submit(task))
            del task
            if len(pending) == ahead:
                yield take()
        while pending:
            yield take()
    finally:
        # Nothing may still be reading when the caller closes its stores.
        wait([each for each in pending if not each.cancel()])


def map_ahead(function: Callable[[S], T], items: Iterable[S], helpers: int) -> Generator[T, None, None]:
    """``map``, by so many ``helpers`` that work while this thread makes the next item and uses the last result."""
    if not helpers:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(helpers, "fkaczmarz") as pool:
        yield from in_order(pool, map(partial(partial, function), items), helpers + 1)
