"""The usual layouts of a sparse matrix. CSR is read in place, and the others are walked entry by entry."""

from collections.abc import Iterator
from contextlib import ExitStack, closing

import numpy as np

from fkaczmarz.ahead import map_ahead
from fkaczmarz.arrays import MB, Array, ceil_div, spans
from fkaczmarz.io.arrays.sparse.narrow import narrow_copy
from fkaczmarz.io.arrays.sparse.sorting import Entries, batch_size, sparse_store
from fkaczmarz.io.arrays.sparse.store import SparseStore, count_entries, invalid, rising
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.spool import values_of
from fkaczmarz.io.store import Store


def compressed_store(
    name: str,
    shape: tuple[int, ...],
    vectors: tuple[Store, Store, Store],
    workspace: Workspace,
    stack: ExitStack,
    *,
    by_column: bool = False,
    block: tuple[int, ...] = (1, 1),
    padded: bool = False,
) -> SparseStore:
    """CSR, CSC or BSR, from its values, indices and pointers. With ``padded``, unused entries may follow.

    ``stack`` holds the vectors open. A store that goes on reading them takes over what is on it.
    """
    area = block[0] * block[1]
    plain = not by_column and area == 1 and len(shape) == 2
    if not plain:
        entries = _compressed_entries(name, shape, vectors, batch_size(workspace), by_column, block)
        store = sparse_store(name, shape, vectors[0].dtype, entries, workspace)
        used = int(values_of(vectors[2], vectors[2].shape[0] - 1, vectors[2].shape[0])[0])
    else:
        store = SparseStore(name, shape, vectors[0].dtype)
        # Before any copy, or a vector whose header is wrong could fill the disk.
        _require_lengths(
            name, vectors, count_entries(name, vectors[2], store.shape[0], vectors[0].shape[0]), 1, padded
        )
        store.in_place = not any(map(_needs_copy, vectors))
        ready = [
            stack.enter_context(_copy(each, workspace)) if _needs_copy(each) else each for each in vectors
        ]
        store.attach(*ready)
        used = store.entries
    store.epsilon = vectors[0].epsilon
    store.about.warnings += [warning for vector in vectors for warning in vector.about.warnings]
    store.about.notes += vectors[0].about.notes
    try:
        _require_lengths(name, vectors, used, area, padded)
    except BaseException:
        store.close()
        raise
    if plain:
        store.on_close(stack.pop_all().close)
    return store


def _require_lengths(
    name: str, vectors: tuple[Store, Store, Store], used: int, area: int, padded: bool
) -> None:
    values, indices = vectors[0].shape[0], vectors[1].shape[0]
    if not padded and (indices, values) != (used, used * area):
        raise invalid(name, f"it has {values} values and {indices} indices for {used} entries")


def _needs_copy(vector: Store) -> bool:
    """Blocks of rows never line up with the chunks of a vector, and a solve reads them many times."""
    return vector.decoded or vector.remote


def _copy(vector: Store, workspace: Workspace) -> Store:
    """``vector`` decoded once, on as many threads as fit the workspace."""
    step = vector.band_rows * max(1, MB // (vector.band_rows * vector.row_bytes))
    helpers = max(0, min(workspace.threads, workspace.memory // 2 // (vector.scan_bytes + MB) - 1))
    vector.verify()
    with closing(
        map_ahead(lambda span: values_of(vector, *span), spans(0, vector.shape[0], step), helpers)
    ) as pieces:
        return narrow_copy(vector.name, pieces, vector.dtype, workspace, workspace.memory // 8)


def _compressed_entries(
    name: str,
    shape: tuple[int, ...],
    vectors: tuple[Store, Store, Store],
    size: int,
    by_column: bool,
    block: tuple[int, ...],
) -> Iterator[Entries]:
    values, indices, pointers = map(_SequentialReader, vectors)
    area = block[0] * block[1]
    lines = shape[by_column] // block[0] if len(shape) == 2 else 1
    used = count_entries(name, vectors[2], lines, min(indices.length, values.length // area))
    if vectors[1].dtype.kind not in "iu":
        raise invalid(name, "its indices are not integers")
    for first, last in spans(0, lines, size):
        edges = rising(name, pointers.take(first, last + 1), used)
        for low, high in spans(int(edges[0]), int(edges[-1]), max(1, size // area)):
            major = np.repeat(np.arange(first, last), np.diff(edges.clip(low, high)))
            minor = indices.take(low, high).astype(np.int64)
            if area > 1:
                down, across = np.divmod(np.arange(area), block[1])
                major = (major[:, None] * block[0] + down).ravel()
                minor = (minor[:, None] * block[1] + across).ravel()
            rows, columns = (minor, major) if by_column or len(shape) < 2 else (major, minor)
            yield rows, columns, values.take(low * area, high * area)


def coordinate_entries(name: str, values: Store, coordinates: list[Store], size: int) -> Iterator[Entries]:
    """COO. Rows and columns are two vectors, or one after the other in one. A 1-D array has only rows."""
    count = values.shape[0]
    if any(store.shape[0] % count for store in coordinates):
        raise invalid(name, "its values and indices differ in number")
    axes = [(store, start) for store in coordinates for start in range(0, store.shape[0], count)]
    if len(axes) > 2:
        raise invalid(name, "it has more indices than values")
    for low, high in spans(0, count, size):
        rows, *columns = (values_of(store, start + low, start + high) for store, start in axes)
        yield rows, columns[0] if columns else np.zeros_like(rows), values_of(values, low, high)


class _SequentialReader:
    """Serves consecutive stretches of a vector, decoding each of its chunks once."""

    def __init__(self, store: Store) -> None:
        self._store, self.length = store, store.shape[0]
        self._start, self._held = 0, np.empty(0, store.dtype)

    def take(self, low: int, high: int) -> Array:
        if not self._store.decoded:
            return values_of(self._store, low, high)
        end, band = self._start + len(self._held), self._store.band_rows
        if high > end:
            fresh = values_of(self._store, max(low, end), min(self.length, ceil_div(high, band) * band))
            self._start, self._held = low, np.concatenate([self._held[low - self._start :], fresh])
        return self._held[low - self._start : high - self._start]
