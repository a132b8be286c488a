"""Finding NaN and infinity, and saying where they are."""

from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from fkaczmarz.arrays import MB, Array
from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays.sparse.store import SparseStore
from fkaczmarz.io.faults import MissingValueError
from fkaczmarz.io.labels.compare import labels_at
from fkaczmarz.io.store import Store

_LISTED = 12
_ENOUGH_BYTES = 256 * MB
V_REMEDY = "Fill it in. For a feature that the factorization left out, use 0 or remove its column of V"
#: For the roles whose rows are not samples, so that removing one is no remedy.
_REMEDIES = {
    "V": V_REMEDY,
    "s": "Check the factorization that gave it",
    "beta": "Check the solve that gave it",
    "x_mean": "Check the factorization that gave it",
}


def require_finite(store: Store, role: str = "", weights: Store | None = None) -> None:
    """Read ``store`` and refuse it if an entry is NaN or infinite, unless its row has the weight 0.

    ``role`` is its name in the problem.
    """
    if store.dtype.kind not in "fc":
        return
    first, first_row, value, count, complete = (0, 0), 0, "", 0, True
    lines: set[int] = set()
    #: The rows in which no entry is finite, and for each column whether none is so far.
    void_rows: list[int] = []
    void_columns = np.full(store.shape[1], not store.sparse)
    for row, block in _suspect_blocks(store):
        if count and (row - first_row) * store.row_bytes > _ENOUGH_BYTES:
            complete = False
            break
        finite = np.isfinite(block)
        if weights is not None and not finite.all():
            finite[weights.rows(row, row + len(block))[:, 0] == 0] = True
        if finite.all():
            void_columns[:] = False
            continue
        rows, columns = np.nonzero(~finite)
        if not count:
            # Damage can look like NaN, and has a different remedy.
            store.verify()
            first, first_row = store.position(row + int(rows[0]), int(columns[0])), row
            value = "NaN" if np.isnan(block[rows[0], columns[0]]) else "Inf"
        count += len(rows)
        void_columns &= ~finite.any(axis=0)
        void_rows += (row + np.flatnonzero(~finite.any(axis=1))[: _LISTED + 1 - len(void_rows)]).tolist()
        if len(lines) <= _LISTED:
            lines.update(store.position(row + int(i), int(j))[0] for i, j in zip(rows, columns, strict=True))
    if not count:
        return
    where = f"index {max(first)}" if 1 in store.shape else f"row {first[0]}, column {first[1]}"
    part = store.part_of(first[0])
    others = (
        f" {'' if complete else 'At least '}{count} entries are NaN or Inf, in rows {_listed(sorted(lines))}."
    )
    remedy = "Remove those rows or fill them in"
    turned = store.position(0, 1) != (0, 1)
    empty = void_rows if turned else np.flatnonzero(void_columns).tolist()
    if empty and 1 not in store.shape:
        labels = store.about.row_labels if turned else store.about.column_labels
        named = f" ({labels_at(labels, empty[:1])[0]}{', …' if len(empty) > 1 else ''})" if labels else ""
        others = f" Nothing is finite in column{'s' * (len(empty) > 1)} {_listed(empty)}{named}."
        remedy = (
            f"Leave out {'those columns, or fill them' if len(empty) > 1 else 'that column, or fill it'} in"
        )
    fault = (
        f"{store.titled(role)} has {value} at {where} (counting from 0){f', which is {part}' if part else ''}."
        f"{others if count > 1 else ''}"
    )
    if value == "NaN" and role in ("U", "V", "X", "y", "weights"):
        raise MissingValueError(fault.removesuffix("."), _REMEDIES.get(role, remedy))
    raise InputError(f"{fault} {_REMEDIES.get(role, remedy)}.")


def _suspect_blocks(store: Store) -> Iterator[tuple[int, Array]]:
    """(first row, dense block) for all rows, or of a sparse store only those with an entry that is not finite."""
    if not store.sparse:
        yield from store.scan_all()
        return
    if isinstance(store, SparseStore):
        for row in store.rows_where(lambda values: ~np.isfinite(values)):
            yield row, store.rows(row, row + 1)
        return
    for first, block in store.scan_csr(0, store.shape[0], store.shape[0], MB // 16):
        for row in np.unique(
            block.indptr.searchsorted(np.flatnonzero(~np.isfinite(block.data)), "right")
        ).tolist():
            yield first + row - 1, store.rows(first + row - 1, first + row)


def _listed(numbers: list[int]) -> str:
    return ", ".join(map(str, numbers[:_LISTED])) + (" and more" if len(numbers) > _LISTED else "")


def refuse_not_finite(store: Store, role: str, weights: Store | None = None) -> NoReturn:
    """For a result that is not finite: blame an entry of ``store``, or else its range."""
    require_finite(store, role, weights)
    raise InputError(f"{store.titled(role)} has entries too large for double precision. Rescale it.")
