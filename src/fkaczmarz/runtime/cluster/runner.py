"""Passes on a Dask cluster."""

import operator
import pickle
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from functools import partial
from typing import Any

from dask.sizeof import sizeof
from dask.task_spec import Task, TaskRef

from fkaczmarz import __version__
from fkaczmarz.arrays import MB, Span
from fkaczmarz.checks import Checks
from fkaczmarz.io.store import Store
from fkaczmarz.runtime.cluster import grouping, supply, worker
from fkaczmarz.runtime.cluster.connection import Connection
from fkaczmarz.runtime.cluster.supply import Supply
from fkaczmarz.runtime.passes import Pass, RowSource, Runner, T

#: A matrix that workers cannot open is sent to them up to this size. A larger one is cheaper to read here.
LARGEST_SENT = 32 * MB
#: What one task of a streamed pass returns, unless a single span gives more.
STREAMED_BYTES = 1 * MB
#: Tasks that are submitted ahead of the batch being awaited, for each thread of the cluster.
_AHEAD = 4


class ClusterRunner(Runner):
    """Runs a pass as batches of tasks, each batch merged by a tree on the workers. It holds one result.

    ``local`` takes the passes over a matrix that cannot reach the workers. It is closed with this, as
    ``connection`` is. ``checks`` settle what the workers doubt.
    """

    distributed = True

    def __init__(self, connection: Connection, local: Runner, checks: Checks) -> None:
        self._connection, self._local, self._checks = connection, local, checks
        self.workers = sum(connection.threads.values()) or 1
        self._supplies: dict[Store, Supply] = {}

    def results(
        self, job: Pass[T], rows: RowSource, tasks: Sequence[Span]
    ) -> Generator[tuple[int, T], None, None]:
        lead, supplies = rows.matrix, self._supply(list(rows.stores.values()))
        if supplies is None:
            warning = (
                f"Workers cannot open {lead.name}, so this machine read it alone. Save it with fk pack "
                "where they can see it."
            )
            if warning not in lead.about.warnings:
                lead.about.warnings.append(warning)
            self._local.on_wait = self.on_wait
            yield from self._local.results(job, rows, tasks)
            return
        # All the blocks of a dask array that a task takes are in memory at once.
        singly = supplies[0].array is not None
        run = partial(self._run, job, rows, supplies)
        if not job.streams:
            yield from run(grouping.batches(lead, tasks, singly=singly))
            return
        # These results are never merged, so the size of the first may decide how the rest are grouped.
        ((end, first),) = run([[list(tasks[:1])]])
        height = min(grouping.task_rows(lead), (end - tasks[0][0]) * STREAMED_BYTES // sizeof(first))
        yield end, first
        del first
        yield from run([task] for task in grouping.runs(tasks[1:], 1 if singly else max(1, height)))

    def close(self) -> None:
        with closing(self._connection), self._local:
            while self._supplies:
                self._supplies.popitem()[1].release()

    def _run(
        self, job: Pass[T], rows: RowSource, supplies: list[Supply], batches: Iterable[list[list[Span]]]
    ) -> Generator[tuple[int, T], None, None]:
        connection, waiting = self._connection, iter(batches)
        pending: deque[tuple[Any, list[list[Span]]]] = deque()

        def has_room() -> bool:
            ahead = sum(len(batch) for _, batch in pending) - len(pending[0][1])
            return ahead < _AHEAD * (sum(connection.threads.values()) or 1)

        try:
            while True:
                while (not pending or has_room()) and (batch := next(waiting, None)):
                    pending.append((connection.submit(*batch_graph(job, rows, supplies, batch)), batch))
                if not pending:
                    return
                reply: worker.Reply = connection.fetch(pending[0][0], self.on_wait)
                future, batch = pending.popleft()
                future.release()
                try:
                    if reply.error is not None:
                        raise reply.error
                    if reply.doubt:
                        self._checks.refuse(*reply.doubt)
                except Exception:
                    # A running task cannot be stopped, and may be writing what the caller is about to remove.
                    for later, _ in pending:
                        connection.fetch(later, self.on_wait)
                    raise
                value = worker.settled(reply)
                del reply
                if job.streams:
                    yield from zip((end for _, end in batch[0]), value, strict=True)
                else:
                    yield batch[-1][-1][1], value
                del value
        finally:
            # The scheduler cancels what no future refers to.
            for future, _ in pending:
                future.release()

    def _supply(self, stores: Sequence[Store]) -> list[Supply] | None:
        """How each store reaches the workers, or None if the first does not."""
        lead = stores[0]
        if supply.has_credentials(lead):
            raise supply.credentials_error(lead)
        for store in stores:
            if store in self._supplies:
                continue
            # Workers that read U from a URL may well share no folder with this machine.
            private = lead.remote and supply.is_local_file(store)
            found = None if private else supply.by_address(store) or supply.by_blocks(store)
            if found is None and store is lead and store.stored_bytes > LARGEST_SENT:
                return None
            self._supplies[store] = found or supply.in_pieces(
                store, grouping.task_rows(lead), self._connection, self.on_wait
            )
        return [self._supplies[store] for store in stores]


def batch_graph(
    job: Pass[Any], rows: RowSource, supplies: list[Supply], batch: list[list[Span]]
) -> tuple[dict[Any, Any], str]:
    """The graph of the tasks in ``batch`` and of their merging, and the key of its result."""
    graph: dict[Any, Any] = {}
    for each in supplies:
        graph |= each.graph((batch[0][0][0], batch[-1][-1][1]))
    token = uuid.uuid4().hex
    sources = {name: each.source for name, each in zip(rows.stores, supplies, strict=True)}

    def add(name: str, function: Callable[..., worker.Reply], inputs: Iterable[Any]) -> str:
        key = f"fk-{name}-{token}{len(graph):x}"
        # The scheduler sees only bytes, so it need not have this package.
        unpacked = Task(None, pickle.loads, pickle.dumps(function))
        graph[key] = Task(key, operator.call, unpacked, *map(TaskRef, inputs))
        return key

    level = []
    for spans in batch:
        blocks = [each.blocks((spans[0][0], spans[-1][1])) for each in supplies]
        order = pickle.dumps((job, rows.recipe, sources, [list(found) for found in blocks], spans))
        inputs = [key for found in blocks for key in found.values()]
        level.append(add(type(job).__name__.lower(), partial(worker.compute, __version__, order), inputs))
    while len(level) > 1:
        groups = [level[index : index + grouping.FAN_IN] for index in range(0, len(level), grouping.FAN_IN)]
        level = [add("merge", partial(worker.merge, job), keys) if keys[1:] else keys[0] for keys in groups]
    return graph, level[0]
