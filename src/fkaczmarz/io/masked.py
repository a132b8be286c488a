"""Missing values that are not NaN: those under a mask, and numbers such as -999 that stand for one."""

from collections.abc import Iterator, Sequence

import numpy as np

from fkaczmarz.arrays import MB, Array, spans
from fkaczmarz.io.arrays.sparse.store import with_values
from fkaczmarz.io.faults import MissingValueError, place
from fkaczmarz.io.store import Csr, Store, View


class MaskedAsNan(View):
    """``values``, with NaN wherever ``mask``, of the same shape, is true. Closing it closes both."""

    def __init__(self, values: Store, mask: Store) -> None:
        super().__init__(values, values.dtype if values.dtype.kind in "fc" else np.dtype(np.float64))
        self._mask, self.epsilon = mask, values.epsilon
        # Its rows are made as they are read, past the checksums of the values, which ``verify`` still checks.
        self.in_memory, self.scan_verifies = False, values.scan_verifies and not values.checksummed
        self.overhead += mask.scan_bytes
        self.on_close(mask.close)

    def read_into(self, row: int, column: int, out: Array) -> None:
        hidden = np.empty(out.shape, bool)
        self.base.read_into(row, column, out)
        self._mask.read_into(row, column, hidden)
        out[hidden] = np.nan


def with_missing_marks(store: Store, marks: Sequence[float], as_nan: bool) -> Store:
    """``store``, in which the numbers ``marks`` are missing values: NaN with ``as_nan``, and else refused."""
    return _Marked(store, marks, as_nan) if marks else store


class _Marked(View):
    def __init__(self, base: Store, marks: Sequence[float], as_nan: bool) -> None:
        super().__init__(base, np.dtype(np.float64) if as_nan and base.dtype.kind not in "fc" else base.dtype)
        self._as_nan, self.epsilon, self.column_epsilons = as_nan, base.epsilon, base.column_epsilons
        self.in_memory, self.scan_verifies = False, base.scan_verifies and not base.checksummed
        self.sparse = base.sparse and 0 not in marks
        self.overhead += MB
        #: For each mark, its value in each column.
        self._marks = [_as_read(mark, base) for mark in marks]

    def read_into(self, row: int, column: int, out: Array) -> None:
        # A narrower type would round other values onto a mark.
        values = out if np.can_cast(self.dtype, out.dtype) else np.empty(out.shape, self.dtype)
        self.base.read_into(row, column, values)
        for low, high in spans(0, len(out), max(1, MB // 4 // max(1, out.shape[1]))):
            piece = values[low:high]
            found = self._found(piece, slice(column, column + out.shape[1]))
            if found.any():
                if not self._as_nan:
                    i, j = np.argwhere(found)[0]
                    raise self._missing(piece[i, j], row + low + i, column + j)
                piece[found] = np.nan
        if values is not out:
            out[...] = values

    def scan_csr(self, start: int, stop: int, height: int, entries: int) -> Iterator[tuple[int, Csr]]:
        for row, block in self.base.scan_csr(start, stop, height, entries):
            found = self._found(block.data, block.indices)
            if found.any() and not self._as_nan:
                at = int(found.argmax())
                i = int(np.searchsorted(block.indptr, at, "right")) - 1
                raise self._missing(block.data[at], row + i, block.indices[at])
            yield row, with_values(block, np.where(found, np.nan, block.data)) if self._as_nan else block

    @property
    def stored_bytes(self) -> int:
        return self.base.stored_bytes if self.sparse else self.nbytes

    def _found(self, values: Array, columns: slice | Array) -> Array:
        found = np.zeros(values.shape, bool)
        for mark in self._marks:
            found |= values == mark[columns]
        return found

    def _missing(self, value: complex, row: int, column: int) -> MissingValueError:
        value += 0 if self.origins is None else self.origins[column]
        return MissingValueError(
            f"{self.name} has {value.real:g}, which stands for a missing value, at "
            f"{place(*self.position(row, column), self.vector)}"
        )


def _as_read(mark: float, store: Store) -> Array:
    """What ``mark`` is read as in each column: -999.9 in single precision is not -999.9 in double."""
    if store.column_epsilons is None and store.origins is None:
        return np.broadcast_to(_rounded(mark, store.epsilon), store.shape[1])
    epsilons, columns = np.unique(store.epsilons, return_inverse=True)
    values: Array = np.array([_rounded(mark, epsilon) for epsilon in epsilons])[columns]
    return values if store.origins is None else values - store.origins


def _rounded(value: float, epsilon: float) -> float:
    """The nearest number in a binary floating type with that ``epsilon``, which is 0 for an exact type.

    An ``epsilon`` that is no power of two is that of printed digits, which were read in double precision.
    """
    if np.frexp(epsilon)[0] != 0.5 or not np.isfinite(value):
        return value
    fraction, exponent = np.frexp(value)
    return float(np.ldexp(np.round(2 * fraction / epsilon) * epsilon / 2, exponent))
