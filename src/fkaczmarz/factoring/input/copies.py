"""Laying X out for scans, and copying some of its rows."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from fkaczmarz.arrays import MB
from fkaczmarz.io.arrays.sparse.sorting import by_rows
from fkaczmarz.io.arrays.sparse.store import SparseStore
from fkaczmarz.io.spool import Spool
from fkaczmarz.io.staging import stage_rows, staging_bytes
from fkaczmarz.io.store import Store
from fkaczmarz.runtime.memory import Needs
from fkaczmarz.runtime.runtime import Runtime

_BLOCK_ENTRIES = 2**17


def laid_out(runtime: Runtime, source: Store) -> Store:
    """``source``, or a scratch copy if its rows are costly to read. Its checksums are verified by now or by a scan."""
    x = runtime.stack.enter_context(by_rows(source, runtime.workspace))
    if not x.sparse:
        runtime.allot_early(Needs(per_worker=staging_bytes(x)), "read X")
        x = runtime.stack.enter_context(stage_rows(x, runtime.workspace))
    if not x.scan_verifies:
        x.verify()
    return x


def stored_blocks(x: Store, start: int, stop: int) -> Iterator[tuple[int, Any]]:
    """(first row, block) of about a megabyte: CSR with no repeated entry if ``x`` is sparse, and else an array."""
    if not x.sparse:
        yield from x.scan(start, stop, max(1, MB // (8 * x.shape[1])))
        return
    for row, block in x.scan_csr(start, stop, _BLOCK_ENTRIES // 32, _BLOCK_ENTRIES):
        if not block.has_canonical_format:
            block = block.astype(np.result_type(block.dtype, float), copy=True)
            block.sum_duplicates()
        yield row, block


def copy_of(runtime: Runtime, x: Store, blocks: Iterable[Any], height: int) -> Store:
    """A store of ``blocks``, which are ``height`` rows of ``x`` as ``stored_blocks`` gives them."""
    shape, stack = (height, x.shape[1]), runtime.stack
    with ExitStack() as spools:

        def spool(dtype: Any) -> Spool:
            return spools.enter_context(Spool(dtype, runtime.workspace, MB))

        def vector(filled: Spool) -> Store:
            return stack.enter_context(filled.store(x.name, (filled.count,)))

        if x.sparse:
            sparse = SparseStore(x.name, shape, np.result_type(x.dtype, float))
            values, indices, pointers = spool(sparse.dtype), spool(sparse.index_type), spool(np.int64)
            pointers.append(np.zeros(1, np.int64))
            for block in blocks:
                pointers.append(block.indptr[1:] + np.int64(values.count))
                values.append(block.data)
                indices.append(block.indices)
            if values.count:
                sparse.attach(vector(values), vector(indices), vector(pointers), ordered=True)
            copy: Store = sparse
        else:
            values = spool(x.dtype)
            for block in blocks:
                values.append(block)
            copy = stack.enter_context(values.store(x.name, shape))
    copy.note_column_types(x.epsilons)
    copy.origins, copy.about.column_labels = x.origins, x.about.column_labels
    return copy
