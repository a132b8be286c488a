"""Choosing the reader of an HDF5 dataset. Those that avoid h5py's global lock come first."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import h5py
import numpy as np

from fkaczmarz.arrays import DType
from fkaczmarz.checks import Checks
from fkaczmarz.errors import DamagedChunkError, InputError
from fkaczmarz.io.arrays.hdf5.chunks import ChunkTable, chunk_counts, first_absent, written_chunks
from fkaczmarz.io.arrays.hdf5.deflated import DeflatedStore, is_deflated
from fkaczmarz.io.arrays.hdf5.elsewhere import check_external, check_virtual
from fkaczmarz.io.arrays.hdf5.library import Hdf5Store, require_filters
from fkaczmarz.io.arrays.raw import FileStore
from fkaczmarz.io.arrays.unwritten import REWRITE, check_written
from fkaczmarz.io.store import Store, as_matrix


def dataset_store(
    name: str,
    dataset: Any,
    checks: Checks,
    *,
    complete: bool = False,
    decode: Callable[[Store], Store] = lambda store: store,
) -> Store:
    """The values of ``dataset``, passed through ``decode``. With ``complete``, any absent chunk is damage."""
    if dataset.shape is None:
        raise InputError(f"{name} is empty. Check how it was saved.")
    general = Hdf5Store(name, dataset)
    if dataset.is_virtual:
        _check_part(name, dataset, checks)
        return decode(general)
    require_filters(name, dataset)
    if dataset.file.mode != "r":
        dataset.flush()
    check_external(name, dataset)
    table = ChunkTable.read(general, dataset)
    if complete and table.present < table.expected:
        raise DamagedChunkError(name, first_absent(dataset), "is missing")
    store = _fast_store(general, dataset, table) or general
    store.about.notes = general.about.notes
    with ExitStack() as unchecked:
        store = unchecked.enter_context(decode(store))
        if table.present < table.expected:
            if (written := written_chunks(dataset)) is None:
                _require_every_chunk(name, dataset, checks)
            else:
                check_written(
                    store, as_matrix(dataset.chunks or dataset.shape), written, checks, omits_fill=False
                )
        unchecked.pop_all()
    return store


def _check_part(name: str, dataset: Any, checks: Checks, above: tuple[Any, ...] = ()) -> None:
    """Check a virtual dataset or one of its parts, which may have any shape."""
    if dataset.id in above:
        raise InputError(f"{name} is a virtual dataset that is a part of itself. Write it again.")
    if dataset.is_virtual:
        check_virtual(name, dataset, partial(_check_part, checks=checks, above=(*above, dataset.id)), checks)
    else:
        require_filters(name, dataset)
        check_external(name, dataset)
        _require_every_chunk(name, dataset, checks)


def _require_every_chunk(name: str, dataset: Any, checks: Checks) -> None:
    present, expected = chunk_counts(dataset)
    if present < expected and dataset.size:
        checks.refuse(
            f"{name}: {expected - present} of {expected} chunks are absent, and would read as {dataset.fillvalue}",
            REWRITE,
        )


def _fast_store(general: Store, dataset: Any, table: ChunkTable) -> Store | None:
    stored = _raw_type(dataset)
    if stored is None:
        return None
    if is_deflated(dataset):
        return DeflatedStore(general.name, dataset, stored)
    if table.offsets is None or dataset.file.driver != "sec2":
        return None
    descriptor = dataset.file.id.get_vfd_handle()
    raw = FileStore(general.name, descriptor, dataset.shape, stored, table.offset, dataset.chunks)
    with ExitStack() as unproven:
        unproven.enter_context(raw)
        if table.present < table.expected:
            raw.fill = np.asarray(dataset.fillvalue, dataset.dtype).view(stored)
        if not table.reads_alike(raw, general):
            return None
        unproven.pop_all()
    return raw


def _raw_type(dataset: Any) -> DType | None:
    """The NumPy type of a chunk's bytes, if they need no conversion by HDF5."""
    stored: DType = dataset.dtype
    if dataset.id.get_type() != h5py.h5t.py_create(stored) or (stored.kind == "V" and not stored.names):
        return None
    if not stored.names:
        return np.dtype(stored.str)
    part = stored[0]
    adjacent = np.dtype([(field, part) for field in stored.names])
    if stored == adjacent and part.kind == "f" and part.itemsize in (4, 8):
        return np.dtype(f"{part.str[0]}c{stored.itemsize}")
    return None
