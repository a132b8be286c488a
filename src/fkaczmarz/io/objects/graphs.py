"""Computing a dask collection once, in order, and within the memory cap."""

import pickle
import sys
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, MutableMapping
from functools import partial
from typing import Any

import numpy as np

from fkaczmarz.arrays import KB
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.spool import Spool

#: Smaller results are not worth a write.
_SMALLEST_SPILLED = 16 * KB
#: The names of tasks that only move values about, as those that cut a broadcast NumPy array to size do.
_MOVES = ("rechunk", "getitem", "transpose")


def client_of(collection: Any) -> Any:
    """The distributed client that holds parts of ``collection``, or else the caller's own, or None."""
    import dask

    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    if held := distributed.futures_of(collection):
        return held[0].client
    scheduler = dask.config.get("scheduler", None)
    if scheduler in ("dask.distributed", "distributed"):
        return distributed.get_client()
    return scheduler if isinstance(scheduler, distributed.Client) else None


def shares_work(array: Any) -> bool:
    """Whether computing a dask ``array`` band by band would repeat tasks, as it would for the U of an SVD."""
    from dask.core import flatten, istask
    from dask.utils import key_split

    graph, bands = array.__dask_graph__(), array.__dask_keys__()
    if len(bands) == 1:
        # One band shares with none, but it may be the small result of a long computation.
        return len(graph) > 4 * int(array.npartitions)
    # What only neighbours share, as after a rechunk, is repeated too few times to be worth a copy.
    first, last = (graph.cull(set(flatten([band]))) for band in (bands[0], bands[-1]))
    shared = [key for key in set(first) & set(last) if istask(first[key])]
    return any(not key_split(key).startswith(_MOVES) for key in shared)


def compute_in_order(collection: Any, consume: Callable[..., None], workspace: Workspace) -> None:
    """Call ``consume`` with the blocks of each band of an array, or with each partition of a frame, in turn.

    Every task runs once, on ``workspace.threads`` threads. Results that wait for a later task are kept in a
    scratch file once they exceed ``workspace.memory``.
    """
    import dask
    from dask.core import flatten, istask

    # Not dask.optimize, which can rebuild a frame around the wrong keys.
    if hasattr(collection, "optimize"):
        collection = collection.optimize()
        graph = dict(collection.__dask_graph__())
    else:
        graph = dict(collection.__dask_optimize__(collection.__dask_graph__(), collection.__dask_keys__()))
    name = f"consume-{uuid.uuid4().hex}"
    computed = {key for key, task in graph.items() if istask(task)}
    last: Any = None
    for index, band in enumerate(collection.__dask_keys__()):
        # Each call takes the result of the one before it, which puts them in order.
        graph[name, index] = (partial(_call, consume), last, *flatten([band]))
        last = (name, index)
    with Spool(np.uint8, workspace, limit=0) as spool:
        results = _Spilling(spool, computed, workspace)
        if workspace.threads == 1 or dask.base.get_scheduler() is dask.local.get_sync:
            dask.local.get_sync(graph, last, cache=results)
        else:
            dask.threaded.get(graph, last, cache=results, num_workers=workspace.threads)


def _call(consume: Callable[..., None], _: None, *blocks: Any) -> None:
    consume(*blocks)


class _Spilling(MutableMapping[Any, Any]):
    """The results of tasks, for dask's local schedulers, which use it from one thread.

    The oldest of those with keys in ``computed`` go to ``spool``, whose file has no name and so is ours alone.
    """

    def __init__(self, spool: Spool, computed: set[Any], workspace: Workspace) -> None:
        self._spool, self._computed, self._workspace = spool, computed, workspace
        self._held: dict[Any, Any] = {}
        #: The bytes of each held result that may be spilled, oldest first, and their sum.
        self._sizes: dict[Any, int] = {}
        self._total = 0
        #: The offset and the length of each spilled result, and the free offsets for each length.
        self._spilled: dict[Any, tuple[int, int]] = {}
        self._free: defaultdict[int, list[int]] = defaultdict(list)

    def __setitem__(self, key: Any, value: Any) -> None:
        from dask.sizeof import sizeof

        self._held[key] = value
        if key in self._computed and (size := sizeof(value)) >= _SMALLEST_SPILLED:
            self._sizes[key] = size
            self._total += size
        while self._total > self._workspace.memory and len(self._sizes) > 1:
            self._spill(next(iter(self._sizes)))

    def __getitem__(self, key: Any) -> Any:
        if key not in self._spilled:
            return self._held[key]
        offset, length = self._spilled[key]
        return pickle.loads(self._spool.read(offset, offset + length).data)

    def __delitem__(self, key: Any) -> None:
        if key in self._spilled:
            offset, length = self._spilled.pop(key)
            self._free[length].append(offset)
        else:
            del self._held[key]
            self._total -= self._sizes.pop(key, 0)

    def __iter__(self) -> Iterator[Any]:
        return iter([*self._held, *self._spilled])

    def __len__(self) -> int:
        return len(self._held) + len(self._spilled)

    def _spill(self, key: Any) -> None:
        self._total -= self._sizes.pop(key)
        try:
            data = np.frombuffer(pickle.dumps(self._held[key], pickle.HIGHEST_PROTOCOL), np.uint8)
        except (pickle.PicklingError, TypeError, AttributeError):
            return
        if self._free[len(data)]:
            self._spool.write(offset := self._free[len(data)].pop(), data)
        else:
            offset = self._spool.count
            self._spool.append(data)
        self._spilled[key] = offset, len(data)
        del self._held[key]
