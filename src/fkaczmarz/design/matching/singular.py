"""The three factors of an SVD as two: diag(s)·V takes the place of V."""

from collections.abc import Iterator

import numpy as np

from fkaczmarz.arrays import Array, double
from fkaczmarz.checks import Checks
from fkaczmarz.design.finite import require_finite
from fkaczmarz.design.matching.by_name import match_rows
from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays.sparse.store import with_values
from fkaczmarz.io.store import ArrayStore, Csr, Store, View


def with_singular_values(u: Store, s: Store, v: Store | None, checks: Checks) -> Store:
    """diag(s)·V, or diag(s) without V. ``s`` is a vector of k entries, or MATLAB's k × k diagonal matrix."""
    values = _diagonal(s, u)
    named = ArrayStore(s.name, values)
    named.about.row_labels, named.about.notes = (
        s.about.column_labels if s.shape[0] == 1 else s.about.row_labels,
        s.about.notes,
    )
    # The one column of a single value is named for the vector, and not for a component.
    if len(values) > 1:
        values = match_rows(named, "s", u, "U", checks).rows(0, len(values))[:, 0]
    product = _Diagonal(s.name, values, u) if v is None else _ScaledRows(v, values)
    product.epsilon = max(s.epsilon, 0.0 if v is None else v.epsilon)
    product.about.warnings += s.about.warnings
    product.about.notes += s.about.notes
    return product


def _diagonal(s: Store, u: Store) -> Array:
    k = u.shape[1]
    if s.shape not in ((k, 1), (1, k), (k, k)):
        found = f"has {max(s.shape)} entries" if 1 in s.shape else f"is {s.shape[0]} × {s.shape[1]}"
        raise InputError(
            f"{s.titled('s')} {found}, but {u.titled('U')} has {k} columns, so s needs {k} entries. Save the "
            "thin SVD (full_matrices=False), with all three factors cut to the same rank."
        )
    require_finite(s, "s")
    if 1 in s.shape:
        return s.rows(0, s.shape[0], double(s.dtype)).ravel()
    values = np.empty(k, double(s.dtype))
    for row, block in s.scan_all():
        values[row : row + len(block)] = diagonal = block.diagonal(row)
        if np.count_nonzero(block) > np.count_nonzero(diagonal):
            raise InputError(
                f"{s.titled('s')} is a matrix with entries off its diagonal. Pass the singular values as a "
                "vector, or multiply the matrix into V."
            )
    return values


class _ScaledRows(View):
    """Products are formed in double precision, so that they add no rounding to that of single-precision factors."""

    def __init__(self, base: Store, values: Array) -> None:
        super().__init__(base, double(base.dtype, values.dtype))
        self._values = values
        # Its rows are made as they are read, so a copy pays even if V is in memory.
        self.in_memory = False
        self.sparse = base.sparse
        # A scan reads past the checksums of the base, which ``verify`` still checks.
        self.scan_verifies = base.scan_verifies and not base.checksummed

    def read_into(self, row: int, column: int, out: Array) -> None:
        self.base.read_into(row, column, out)
        with np.errstate(over="ignore", invalid="ignore"):
            out *= self._values[row : row + len(out), None]

    def scan_csr(self, start: int, stop: int, height: int, entries: int) -> Iterator[tuple[int, Csr]]:
        for row, block in self.base.scan_csr(start, stop, height, entries):
            factors = np.repeat(self._values[row : row + block.shape[0]], np.diff(block.indptr))
            with np.errstate(over="ignore", invalid="ignore"):
                scaled = with_values(block, block.data * factors)
            yield row, scaled

    @property
    def stored_bytes(self) -> int:
        return self.base.stored_bytes if self.sparse else self.nbytes


class _Diagonal(Store):
    def __init__(self, name: str, values: Array, u: Store) -> None:
        super().__init__(name, (len(values), len(values)), values.dtype)
        self._values = values
        self.about.row_labels = self.about.column_labels = u.about.column_labels

    def read_into(self, row: int, column: int, out: Array) -> None:
        out[...] = 0
        shared = np.arange(max(row, column), min(row + out.shape[0], column + out.shape[1]))
        out[shared - row, shared - column] = self._values[shared]
