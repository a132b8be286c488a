"""Copies of a sparse matrix's vectors, in the narrowest types that hold them exactly.

Counts that were saved in double precision take a byte each, and most indices two. Widening them again in the cache
costs less than reading them whole, and the scratch file is a quarter of the size.
"""

from bisect import bisect_right
from collections.abc import Iterable
from contextlib import ExitStack
from itertools import accumulate, groupby
from typing import Any

import numpy as np

from fkaczmarz.arrays import Array, spans
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.spool import Spool, values_of
from fkaczmarz.io.store import Store

#: By the kind of the values, the types to try in turn.
_NARROWER = {"f": ("u1", "u2", "f4"), "i": ("u1", "u2", "i4"), "u": ("u1", "u2", "u4")}
#: So many values stay in the cache while they are converted and compared.
_AT_ONCE = 2**17


class _Stretches(Store):
    """A vector of ``dtype``, whose consecutive ``stretches`` each have a type of their own."""

    def __init__(self, name: str, stretches: list[Store], dtype: Any) -> None:
        self.stretches = stretches
        self.starts = [0, *accumulate(stretch.shape[0] for stretch in stretches)]
        super().__init__(name, (self.starts.pop(),), dtype)

    def read_into(self, row: int, column: int, out: Array) -> None:
        for start, stretch in zip(self.starts, self.stretches, strict=True):
            low, high = max(row, start), min(row + len(out), start + stretch.shape[0])
            if low < high:
                stretch.read_into(low - start, 0, out[low - row : high - row])


def narrow_values(vector: Store, start: int, stop: int) -> Array:
    """``values_of``, but in a narrower type if that is how they are kept."""
    if isinstance(vector, _Stretches):
        index = bisect_right(vector.starts, start) - 1
        first, stretch = vector.starts[index], vector.stretches[index]
        if stop - first <= stretch.shape[0]:
            return values_of(stretch, start - first, stop - first)
    return values_of(vector, start, stop)


def narrow_copy(name: str, pieces: Iterable[Array], dtype: Any, workspace: Workspace, limit: int) -> Store:
    """The vector of ``dtype`` that ``pieces`` make up. At most ``limit`` bytes of it stay in memory."""
    own = np.dtype(dtype).newbyteorder("=")
    types = [each for each in map(np.dtype, _NARROWER.get(own.kind, ())) if each.itemsize < own.itemsize]

    def narrowed(piece: Array) -> Array:
        """A type that has failed is not tried again."""
        while types:
            with np.errstate(all="ignore"):
                narrow = piece.astype(types[0])
            if (narrow == piece).all():
                return narrow
            del types[0]
        return piece.astype(own, copy=False)

    parts = (piece[low:high] for piece in pieces for low, high in spans(0, len(piece), _AT_ONCE))
    stretches: list[Store] = []
    with ExitStack() as stack:
        for kind, group in groupby(map(narrowed, parts), lambda piece: piece.dtype):
            with Spool(kind, workspace, limit) as spool:
                for piece in group:
                    spool.append(piece)
                stretches.append(stack.enter_context(spool.store(name, (spool.count,))))
            limit -= stretches[-1].nbytes if stretches[-1].in_memory else 0
        vector = _Stretches(name, stretches, dtype)
        vector.on_close(stack.pop_all().close)
    return vector
