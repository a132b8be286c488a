"""Turning the entries of a sparse matrix into CSR, once.

An entry's key is ``row * width + column``. Sorting is an external merge sort, so neither the order in
which entries arrive nor their number matters to memory.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any, TypeAlias

import numpy as np

from fkaczmarz.ahead import map_ahead
from fkaczmarz.arrays import MB, Array, DType, Span, spans
from fkaczmarz.io.arrays.sparse.store import SparseStore, invalid
from fkaczmarz.io.scratch import Workspace, require_space
from fkaczmarz.io.spool import Spool, values_of
from fkaczmarz.io.store import ABSURD_BYTES, ArrayStore, Store, Transposed

#: Rows, columns and values, counting from 0, in any order and with repeats.
Entries: TypeAlias = tuple[Array, Array, Array]
#: Keys and their values.
_Keyed: TypeAlias = tuple[Array, Array]

#: Runs that are merged at once: as many as leave each a read of ``_WORTH_A_READ`` entries.
_LEAST_FAN_IN, _WORTH_A_READ = 16, 2**11
#: Sorting holds up to 100 bytes for each entry, and the producer of the entries needs most of the workspace.
_BYTES_PER_SORTED, _LONGEST_RUN = 320, 2**20
#: The indices of so many entries take 1 MB.
_FEW_ENTRIES = 2**16


def batch_size(workspace: Workspace) -> int:
    """How many entries to handle at a time. Each is alive in a dozen arrays while it is sorted."""
    return int(np.clip(workspace.memory // 1024, 256, 2**19))


def sparse_store(
    name: str, shape: tuple[int, ...], dtype: Any, entries: Iterable[Entries], workspace: Workspace
) -> SparseStore:
    """The matrix that is the sum of ``entries``, whose indices are checked."""
    store = SparseStore(name, shape, dtype)
    length = int(np.clip(workspace.memory // _BYTES_PER_SORTED, 256, _LONGEST_RUN))
    fan_in = max(_LEAST_FAN_IN, length // _WORTH_A_READ)
    keyed = (_keyed(store, *batch) for batch in entries)
    vectors, runs = _write_runs(_gathered(keyed, length), store.dtype, workspace)
    while vectors and len(runs) > 1:
        with vectors[0], vectors[1]:
            groups = [runs[low:high] for low, high in spans(0, len(runs), fan_in)]
            merged = (piece for group in groups for piece in _merge(vectors, group, length))
            vectors, runs = _write_runs(merged, store.dtype, workspace)
    if vectors:
        with vectors[0] as keys, ExitStack() as stack:
            values = stack.enter_context(vectors[1])
            # Each row gets a pointer, so a header that is wrong could fill the disk.
            if store.shape[0] > keys.shape[0] and store.nbytes > ABSURD_BYTES:
                raise store.too_large()
            store.attach(values, *_indices_and_pointers(keys, store, workspace, stack), ordered=True)
            store.on_close(stack.pop_all().close)
    return store


def turned_sparse(store: Store) -> bool:
    """Whether ``store`` is the transpose of a sparse one, so that its rows are costly to read."""
    return isinstance(store, Transposed) and store.T.sparse


def by_rows(store: Store, workspace: Workspace) -> Store:
    """``store``, or if it is the transpose of a sparse one, a copy in CSR that the caller must close."""
    if not turned_sparse(store):
        return store
    store.verify()
    blocks = store.T.scan_csr(0, store.shape[1], store.shape[1], batch_size(workspace))
    listed = ((row, block.tocsc().tocoo(copy=False)) for row, block in blocks)
    entries = ((block.col, block.row.astype(np.int64) + row, block.data) for row, block in listed)
    copy = sparse_store(store.name, store.shape, store.dtype, entries, workspace)
    copy.stand_for(store)
    copy.position = store.position  # type: ignore[method-assign]
    return copy


def _indices_and_pointers(
    keys: Store, store: SparseStore, workspace: Workspace, stack: ExitStack
) -> tuple[Store, Store]:
    """The two index vectors of CSR, from the keys in order. They stay open as long as ``stack``."""
    (height, width), count, size = store.shape, keys.shape[0], batch_size(workspace)
    limit = _held_bytes(workspace)
    if count <= _FEW_ENTRIES < height:
        rows, columns = np.divmod(values_of(keys, 0, count), width)
        return ArrayStore(store.name, columns.astype(store.index_type)), _SearchedPointers(rows, height)
    if 8 * height > workspace.memory:
        require_space(workspace.folder, 8 * height, "pass another `scratch`")
    with Spool(store.index_type, workspace, limit) as indices, Spool(np.int64, workspace, limit) as pointers:
        for low, high in spans(0, count, size):
            rows, columns = np.divmod(values_of(keys, low, high), width)
            indices.append(columns)
            for first, last in spans(pointers.count, int(rows[-1]) + 1 if high < count else height + 1, size):
                pointers.append(low + rows.searchsorted(np.arange(first, last)))
        return (
            stack.enter_context(indices.store("a scratch file", (count,))),
            stack.enter_context(pointers.store("a scratch file", (height + 1,))),
        )


class _SearchedPointers(Store):
    """The pointers of a tall matrix with few entries, worked out from their sorted ``rows`` as they are read.

    Writing them down would let a short file with a wrong header fill the disk.
    """

    in_memory = True

    def __init__(self, rows: Array, height: int) -> None:
        super().__init__("the pointers", (height + 1,), np.int64)
        self._rows = rows

    def read_into(self, row: int, column: int, out: Array) -> None:
        out[:, 0] = self._rows.searchsorted(np.arange(row, row + len(out)))


def _held_bytes(workspace: Workspace) -> int:
    """The most of one vector that stays in memory. A merge holds four, and the result outlasts the workspace."""
    return min(workspace.memory // 10, MB)


def _keyed(store: SparseStore, rows: Array, columns: Array, values: Array) -> _Keyed:
    if rows.dtype.kind not in "iu" or columns.dtype.kind not in "iu":
        raise invalid(store.name, "its indices are not integers")
    outside = (rows < 0) | (rows >= store.shape[0]) | (columns < 0) | (columns >= store.shape[1])
    if outside.any():
        at = outside.argmax()
        raise store.outside(rows[at], columns[at])
    # The producer may reuse the memory of its values.
    return rows.astype(np.int64) * store.shape[1] + columns.astype(np.int64), values.copy()


def _gathered(pieces: Iterable[_Keyed], length: int) -> Iterator[_Keyed]:
    """Keys and values, about ``length`` at a time. The longer the runs, the fewer rounds merge them."""
    held: list[_Keyed] = []
    count = 0

    def emptied() -> _Keyed:
        keys, values = map(np.concatenate, zip(*held, strict=True))
        held.clear()
        return keys, values

    for piece in pieces:
        if held and count + len(piece[0]) > length:
            yield emptied()
            count = 0
        held.append(piece)
        count += len(piece[0])
    if held:
        yield emptied()


def _in_order(piece: _Keyed) -> _Keyed:
    """Sorted by key, with the values of equal keys added in the order in which they came."""
    keys, values = piece
    if (keys[1:] > keys[:-1]).all():
        return keys, values
    bits = len(keys).bit_length()
    if int(keys.max()) < 2 ** (63 - bits):
        # With each position in the low bits of its key, NumPy's vectorised sort does the work of a stable argsort.
        order = keys << bits
        order |= np.arange(len(keys))
        order.sort()
        keys = order >> bits
        order &= 2**bits - 1
    else:
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
    values, fresh = values[order], np.concatenate([[True], keys[1:] != keys[:-1]])
    if fresh.all():
        return keys, values
    return keys[fresh], np.add.reduceat(values, np.flatnonzero(fresh), dtype=values.dtype.newbyteorder("="))


def _write_runs(
    pieces: Iterable[_Keyed], dtype: DType, workspace: Workspace
) -> tuple[tuple[Store, Store] | None, list[Span]]:
    """Sort each of ``pieces``, save them end to end, and say which stretches are in order."""
    starts: list[int] = []
    last = np.iinfo(np.int64).max
    limit = _held_bytes(workspace)
    with Spool(np.int64, workspace, limit) as keys, Spool(dtype, workspace, limit) as values:
        for piece_keys, piece_values in map_ahead(_in_order, pieces, min(1, workspace.threads - 1)):
            if piece_keys.size:
                if piece_keys[0] <= last:
                    starts.append(keys.count)
                last = piece_keys[-1]
                keys.append(piece_keys)
                values.append(piece_values)
        if not starts:
            return None, []
        with ExitStack() as stack:
            first = stack.enter_context(keys.store("a scratch file", (keys.count,)))
            vectors = first, values.store("a scratch file", (keys.count,))
            stack.pop_all()
        return vectors, list(zip(starts, [*starts[1:], keys.count], strict=True))


def _merge(vectors: tuple[Store, Store], runs: list[Span], length: int) -> Iterator[_Keyed]:
    """The entries of ``runs``, at most ``length`` at a time. Each piece has only larger keys than the last."""
    keys, values = vectors
    lows, highs = np.array(runs).T
    firsts, lasts = (np.array([values_of(keys, at, at + 1)[0] for at in ends]) for ends in (lows, highs - 1))
    while (left := lows < highs).any():
        # Runs that start after another has ended can wait, as most do where the input was nearly in order.
        waiting = firsts > lasts[left].min()
        active = np.flatnonzero(left & ~waiting)
        ends = np.minimum(lows + length // len(active), highs)[active]
        heads = [values_of(keys, int(low), int(end)) for low, end in zip(lows[active], ends, strict=True)]
        # No run holds an unread key up to this one.
        unfinished = [head[-1] for head, more in zip(heads, ends < highs[active], strict=True) if more]
        bound = min([*unfinished, *(firsts[waiting] - 1)], default=lasts.max())
        taken = [head[: head.searchsorted(bound, "right")] for head in heads]
        starts = lows[active].tolist()
        lows[active] += list(map(len, taken))
        stretches = zip(starts, lows[active].tolist(), strict=True)
        yield (
            np.concatenate(taken),
            np.concatenate([values_of(values, low, high) for low, high in stretches if low < high]),
        )
