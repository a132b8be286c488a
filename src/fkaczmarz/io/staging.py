"""Copying a matrix whose layout does not suit its use, into memory or into a scratch file."""

from collections.abc import Callable

import numpy as np

from fkaczmarz.arrays import MB, ceil_div, spans
from fkaczmarz.io.scratch import ScratchStore, Workspace
from fkaczmarz.io.store import ArrayStore, Store, View
from fkaczmarz.watch import current_watch

_LARGEST_TILE = 128 * MB
#: What a scan of a staged copy holds, at most.
STAGED_SCAN_BYTES = 10 * MB


def staging_bytes(store: Store) -> int:
    """The least memory in which ``store`` can be copied."""
    height, width = _unit(store)
    return store.overhead + height * width * store.dtype.itemsize + MB


def stage_rows(store: Store, workspace: Workspace) -> Store:
    """``store`` if a scan of it fits the workspace, else a scratch copy. Closing the result closes ``store``.

    The caller has checked that ``staging_bytes`` fit under the memory cap.
    """
    if store.scan_bytes <= max(workspace.memory, STAGED_SCAN_BYTES) or not store.decoded:
        return store
    copy = stage(store, workspace)
    copy.on_close(store.close)
    return copy


def stage(store: Store, workspace: Workspace, on_tile: Callable[[int], None] = lambda _: None) -> Store:
    """A copy with cheap access to rows, made in one read. ``on_tile`` is told the bytes of each piece."""
    height, width = tile = _tile(store, min(workspace.memory - store.overhead, _LARGEST_TILE))
    scratch = ScratchStore(store.name, store.shape, store.dtype, workspace, tile)
    try:
        store.verify()
        buffer = np.zeros(tile, store.dtype, "F" if store.column_major else "C")
        for top, bottom in spans(0, store.shape[0], height):
            for left, right in spans(0, store.shape[1], width):
                part = buffer[: bottom - top, : right - left]
                store.read_into(top, left, part)
                for low, high in spans(0, bottom - top, max(1, MB // buffer[0].nbytes)):
                    scratch.write(top + low, left, buffer[low:high])
                    current_watch().tick(buffer[low:high].nbytes)
                on_tile(part.nbytes)
    except BaseException:
        scratch.close()
        raise
    return _Staged(scratch, store)


def load(store: Store) -> Store:
    """``store`` in memory, verified. The copy keeps its address, for cluster workers."""
    if store.in_memory and not store.decoded:
        return store
    array = store.buffer(store.shape[0])
    if store.checksummed and store.scan_verifies and store.scan_bytes <= 16 * MB:
        for row, block in store.scan_all():
            array[row : row + len(block)] = block
    else:
        store.verify()
        store.read_into(0, 0, array)
    copy = ArrayStore(store.name, array)
    copy.stand_for(store)
    copy.address = store.address
    copy.position = store.position  # type: ignore[method-assign]
    return copy


class _Staged(View):
    """A scratch copy that answers for its source in messages."""

    def __init__(self, scratch: Store, source: Store) -> None:
        super().__init__(scratch)
        self._source = source
        self.stand_for(source)
        self.address = source.address
        self.scan = scratch.scan  # type: ignore[method-assign]

    def position(self, row: int, column: int) -> tuple[int, int]:
        return self._source.position(row, column)


def _unit(store: Store) -> tuple[int, int]:
    if not store.decoded:
        return 1, 1
    return min(store.chunks[0], store.shape[0]), min(store.chunks[1], store.shape[1])


def _tile(store: Store, room: int) -> tuple[int, int]:
    """Whole chunks, added along the source's contiguous direction first, and balanced to limit padding."""
    tile = list(_unit(store))
    for axis in (0, 1) if store.column_major else (1, 0):
        units = ceil_div(store.shape[axis], tile[axis])
        most = max(1, room // (tile[0] * tile[1] * store.dtype.itemsize))
        tile[axis] = min(store.shape[axis], tile[axis] * ceil_div(units, ceil_div(units, most)))
    return tile[0], tile[1]
