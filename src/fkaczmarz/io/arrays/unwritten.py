"""Chunks that a Zarr or HDF5 array lacks, which read as its fill value.

An interrupted write leaves whole bands of rows or columns without a chunk. Absent chunks that form no band are the
empty blocks of a block-sparse matrix. Zarr also leaves out any chunk that holds only the fill value, so there a band
is accepted if the chunks that were written show that such data are to be expected.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fkaczmarz.arrays import GB, MB, Array, ceil_div, show_bytes
from fkaczmarz.checks import Checks
from fkaczmarz.errors import InputError
from fkaczmarz.io.faults import MissingValueError
from fkaczmarz.io.store import Store

REWRITE = "If its writer was interrupted, write it again"
_IMPLAUSIBLE_BYTES = 64 * GB
_IMPLAUSIBLE_RATIO = 1000
#: A band of fill values is taken for data if the written values would give one with at least this probability.
_LEAST_CHANCE = 1e-3
#: So many fill values next to a gap in a vector show that the gap is the middle of a longer run.
_RUN = 8


def check_written(
    store: Store,
    chunks: tuple[int, int],
    written: Iterable[tuple[int, int]],
    checks: Checks,
    *,
    omits_fill: bool,
) -> None:
    """Refuse ``store`` if bands of its ``chunks`` were never written. ``written`` has the grid positions of the others.

    ``omits_fill`` says that the format leaves out chunks that hold only the fill value.
    """
    grid = tuple(map(ceil_div, store.shape, chunks))
    cells = np.fromiter(written, np.dtype((np.int64, 2)))
    expected = grid[0] * grid[1]
    if len(cells) == expected:
        return
    if store.nbytes > _IMPLAUSIBLE_BYTES and len(cells) * _IMPLAUSIBLE_RATIO < expected:
        raise InputError(
            f"{store.name} claims to be {store.shape[0]} × {store.shape[1]} ({show_bytes(store.nbytes)}), "
            f"but only {len(cells)} of its {expected} chunks exist. Check that it was written completely."
        )
    absence = f"{store.name}: {expected - len(cells)} of {expected} chunks are absent"
    for axis, (view, lines) in enumerate(((store, "rows"), (store.T, "columns"))):
        bands, size = np.unique(cells[:, axis]), chunks[axis]
        if len(bands) == grid[axis]:
            continue
        gap = int(np.count_nonzero(bands == np.arange(len(bands))))
        fill = _value(view, gap * size)
        # Missing values are refused or dropped by their position.
        if fill is None or (omits_fill and len(bands) and _is_data(view, size, bands, gap, fill, axis)):
            continue
        checks.refuse(
            f"{absence}, among them all those of {lines} {gap * size} to "
            f"{min((gap + 1) * size, view.shape[0]) - 1} (counting from 0), which would read as {fill}",
            f"{REWRITE}. If those values are meant, save it with `write_empty_chunks` set"
            if omits_fill
            else REWRITE,
        )
        return
    store.about.notes.append(f"{absence}, and read as the fill value.")


def _value(store: Store, row: int) -> Any:
    """The first value of ``row``, or None if it is missing."""
    try:
        value = _corner(store, row, 1, 1)[0, 0]
    except MissingValueError:
        return None
    return None if np.isnan(value) else value


def _corner(store: Store, row: int, height: int, width: int) -> Array:
    """Up to ``height`` rows from ``row`` on, and their first ``width`` columns."""
    out = np.empty((min(height, store.shape[0] - row), width), store.dtype)
    store.read_into(row, 0, out)
    return out


def _is_data(store: Store, size: int, bands: Array, gap: int, fill: Any, axis: int) -> bool:
    """Whether ``size`` rows of ``fill`` are to be expected, judging by the first, middle and last written ``bands``.

    ``gap`` is the first absent band. With ``axis`` 1, the rows of ``store`` are the user's columns.
    """
    width = min(store.shape[1], MB // 8)
    height = min(size, MB // 8 // width)
    tops = np.unique(bands[[0, len(bands) // 2, -1]]) * size
    try:
        samples = [_corner(store, int(top), height, width) for top in tops]
        # An interrupted write may also stop within a chunk, so a run that goes on to the end shows nothing.
        if store.shape[1] == 1 and gap < bands[-1]:
            after = _corner(store, int(bands[gap]) * size, _RUN, 1)
            before = _corner(store, max(0, gap * size - _RUN), _RUN, 1)
            if (after == fill).all() or (gap > 0 and (before == fill).all()):
                return True
    except MissingValueError:
        return False
    if axis == 1:
        # Sparse data have empty columns, such as the dummies of levels that do not occur.
        return all(np.mean(sample == fill) >= 0.5 for sample in samples)
    if store.shape[1] == 1:
        # Sorted classes and rare events come in runs.
        chance = min(np.mean(np.r_[True, sample[1:, 0] == sample[:-1, 0]]) for sample in samples)
    else:
        chance = min(np.mean((sample == fill).all(axis=1)) for sample in samples)
    return bool(chance**size >= _LEAST_CHANCE)
