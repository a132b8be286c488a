"""A pass is a map over spans of rows, and a reduction in a fixed order. A runner decides where it runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from contextvars import ContextVar
from functools import reduce
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np

from fkaczmarz.arrays import MB, Span, Sums, ceil_div, spans
from fkaczmarz.io.sampled import Sampled
from fkaczmarz.io.store import Store

T = TypeVar("T")

#: For work that BLAS does not do: all the threads in an exclusive pass, and otherwise one.
threads_of_block: ContextVar[int] = ContextVar("threads_of_block", default=1)


class RowSource(Protocol):
    """What running a pass needs to know of its rows. ``Design`` is one, and says what each member means."""

    @property
    def matrix(self) -> Store: ...
    @property
    def stores(self) -> dict[str, Store]: ...
    @property
    def recipe(self) -> Callable[..., "RowSource"]: ...
    @property
    def scaling(self) -> object: ...
    @property
    def name(self) -> str: ...
    @property
    def row_cost(self) -> float: ...
    @property
    def bulk(self) -> bool: ...


class Pass(ABC, Generic[T]):
    """The work to do on each span. It holds only small arrays, and can be sent to another process."""

    #: One span at a time keeps every core busy, through BLAS.
    exclusive = False
    #: Results grow with the rows, so they are handed over span by span and never merged.
    streams = False

    @abstractmethod
    def compute(self, rows: Any, start: int, stop: int) -> T:
        """The result for rows [start, stop)."""

    def merge(self, first: T, second: T) -> T:
        """The result for two adjacent spans. It must leave both arguments as they are."""
        raise NotImplementedError


class Summed(Pass[Sums]):
    """A pass that a checkpoint can interrupt. It is a dataclass, whose compared fields determine its result."""

    #: Its name in a checkpoint.
    label: ClassVar[str]

    def merge(self, first: Sums, second: Sums) -> Sums:
        with np.errstate(all="ignore"):
            return tuple(a + b for a, b in zip(first, second, strict=True))


class Runner(ABC):
    """Runs passes. Results depend on the spans and never on timing."""

    #: How many spans are computed at once.
    workers: int
    #: Whether they are computed in other processes.
    distributed = False
    #: Called now and then while a result is awaited. It may raise to abandon the pass.
    on_wait: Callable[[], None] = staticmethod(lambda: None)

    @abstractmethod
    def results(
        self, job: Pass[T], rows: RowSource, tasks: Sequence[Span]
    ) -> Generator[tuple[int, T], None, None]:
        """Yield (end row, result) for consecutive runs of ``tasks``, in order. Closing it cancels the rest."""

    def reduce(self, job: Pass[T], rows: RowSource, tasks: Sequence[Span]) -> T:
        with closing(self.results(job, rows, tasks)) as results:
            return reduce(job.merge, (value for _, value in results))

    def close(self) -> None:  # noqa: B027
        """Release threads and connections."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def tasks(store: Store, start: int = 0, rows: int = 0) -> list[Span]:
    """Spans of about ``rows`` rows from ``start`` on, of whole chunks where that matters.

    They depend on the store alone, never on the number of workers, so sums round the same way everywhere.
    """
    # Each span costs the main thread some time, so a large store has longer ones, but still enough for many cores.
    size = max(2 * MB, min(32 * MB, store.stored_bytes // 16), min(128 * MB, store.stored_bytes // 80))
    rows = rows or max(1, size // store.stored_row_bytes)
    if isinstance(store, Sampled) and store.decoded:
        # Each of its runs costs the decoding of a chunk, however few rows it has.
        rows = min(rows, ceil_div(store.shape[0], 4))
    height = store.chunks[0]
    checked = store.checksummed and store.scan_verifies
    unit = height if store.decoded or checked or height <= rows else store.band_rows
    return list(spans(start, store.shape[0], max(1, rows // unit) * unit))
