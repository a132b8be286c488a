"""A seeded sample of rows, presented as a store, so that any pass can run on it."""

from collections.abc import Iterator, Sequence

import numpy as np

from fkaczmarz.arrays import KB, Array, ceil_div, spans
from fkaczmarz.io.arrays.sparse.store import stack_csr
from fkaczmarz.io.store import Csr, Store

_RUN_BYTES = 128 * KB


class Sampled(Store):
    """The runs of ``length`` rows that begin at ``starts``."""

    def __init__(self, base: Store, starts: Array, length: int) -> None:
        width = base.shape[1]
        super().__init__(base.name, (len(starts) * length, width), base.dtype, (length, width))
        self._base, self.starts, self.epsilon = base, starts, base.epsilon
        self.decoded, self.column_major, self.overhead = base.decoded, base.column_major, base.overhead
        self.sparse = base.sparse
        #: What reading one row of the sample costs, as whole chunks are decoded for part of their rows.
        self.cost = base.row_bytes * (base.band_rows / length if base.decoded else 1)

    def read_into(self, row: int, column: int, out: Array) -> None:
        run, offset = np.divmod(np.arange(row, row + len(out)), self.chunks[0])
        self._base.take_into(self.starts[run] + offset, column, out)

    def scan_csr(self, start: int, stop: int, height: int, entries: int) -> Iterator[tuple[int, Csr]]:
        length = self.chunks[0]
        held: list[Csr] = []
        rows = count = 0
        for low, high in spans(start, stop, length):
            first = int(self.starts[low // length]) + low % length
            for _, block in self._base.scan_csr(first, first + high - low, height, entries):
                if held and (rows + block.shape[0] > height or count + block.nnz > entries):
                    yield start, stack_csr(held)
                    start, held, rows, count = start + rows, [], 0, 0
                held.append(block)
                rows, count = rows + block.shape[0], count + block.nnz
        yield start, stack_csr(held)

    @property
    def stored_bytes(self) -> int:
        return self.shape[0] * self._base.stored_row_bytes


def run_length(store: Store, rows: int, runs: int = 256) -> int:
    """How many adjacent rows to take at once, out of ``rows``: enough to pay for a read, if that leaves ``runs``."""
    if store.in_memory and not store.decoded:
        return 1
    return max(store.band_rows, min(_RUN_BYTES // store.stored_row_bytes, rows // runs), 1)


def sample_rows(stores: Sequence[Store], rows: int, rng: np.random.Generator) -> list[Sampled]:
    """About ``rows`` distinct rows of ``stores``, one run from each of equal strata, so sorting does no harm."""
    lead = stores[0]
    rows = min(rows, lead.shape[0])
    spacing = length = run_length(lead, rows)
    slots = lead.shape[0] // spacing
    count = min(slots, ceil_div(rows, length))
    if lead.band_rows > 1:
        count = max(count, min(4 if lead.decoded else 8, slots // 16))
        length = min(spacing, ceil_div(rows, count))
    edges = np.arange(count + 1) * slots // count
    starts = rng.integers(edges[:-1], edges[1:]) * spacing + rng.integers(0, spacing - length + 1, count)
    return [Sampled(store, starts, length) for store in stores]
