"""Leaving out what is missing: rows of U, y and the weights, and whole columns of V."""

from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from fkaczmarz.arrays import MB, Array, spans
from fkaczmarz.errors import InputError
from fkaczmarz.inputs.opening import Inputs
from fkaczmarz.passes.base import Pass
from fkaczmarz.passes.rows import Rows, tasks
from fkaczmarz.runtime.memory import THREAD_BYTES
from fkaczmarz.runtime.runtime import Runtime
from fkaczmarz.storage.base import Store, View
from fkaczmarz.storage.scratch import ScratchStore
from fkaczmarz.storage.sparse.sorting import by_rows
from fkaczmarz.storage.staging import stage, stage_rows, staging_bytes

_BATCH = 2**16
#: The weight of a dropped row. It acts as 0, and its sign tells it from a row that the user gave that weight.
_DROPPED = -0.0


@dataclass(frozen=True)
class CompleteCases:
    """``inputs`` with the weight 0 for ``dropped_rows`` rows, and zeros in the ``dropped_columns`` of V."""

    inputs: Inputs
    dropped_rows: int
    dropped_columns: Array

    def edges(self, folds: int) -> list[int]:
        """Where each of ``folds`` runs of the rows that were not dropped begins, and where the last ends.

        As in scikit-learn's KFold, the first ones have a row more if they cannot all be equal.
        """
        m, weights = self.inputs.u.shape[0], self.inputs.weights
        size, extra = divmod(m - self.dropped_rows, folds)
        if not size:
            raise InputError(f"`folds` is {folds}, but there are only {extra} rows to split. Ask for fewer.")
        wanted = np.array([fold * size + min(fold, extra) for fold in range(1, folds)], int)
        if not (self.dropped_rows and weights):
            return [0, *wanted.tolist(), m]
        edges = [0]
        for low, high in spans(0, m, _BATCH):
            kept = low + np.flatnonzero(~np.signbit(weights.rows(low, high)))
            edges += kept[wanted[(wanted >= 0) & (wanted < len(kept))]].tolist()
            wanted -= len(kept)
        return [*edges, m]


class _Gaps(Pass[Array]):
    """Which rows of the matrix hold NaN."""

    streams = True

    def compute(self, rows: Rows, start: int, stop: int) -> Array:
        store, gaps = rows.matrix, np.zeros(stop - start, bool)
        if not store.sparse:
            for row, block in store.scan(start, stop, max(1, MB // store.row_bytes)):
                gaps[row - start : row - start + len(block)] = np.isnan(block).any(axis=1)
            return gaps
        for row, block in store.scan_csr(start, stop, stop - start, _BATCH):
            gaps[
                row - start + np.searchsorted(block.indptr, np.flatnonzero(np.isnan(block.data)), "right") - 1
            ] = True
        return gaps


def drop_missing(runtime: Runtime, inputs: Inputs) -> CompleteCases:
    """Read the inputs once. Infinities are not missing, and are left for the fit to refuse."""
    least = max(staging_bytes(store) for store in inputs.named.values())
    runtime.project(lambda spare: spare * 3 // 4 >= least + 16 * MB, "look for missing values")
    runtime.announce("looking for missing values")
    columns = np.arange(0)
    if inputs.v is not None:
        v, columns = _without_void_columns(runtime, inputs.v)
        inputs = replace(inputs, v=v)
    u = runtime.stack.enter_context(by_rows(inputs.u, runtime.workspace))
    u = runtime.stack.enter_context(stage_rows(u, runtime.workspace))
    y, given = in_pieces(runtime, inputs.y), inputs.weights and in_pieces(runtime, inputs.weights)
    m, dropped, start = u.shape[0], 0, 0
    weights = runtime.stack.enter_context(
        ScratchStore(given.name if given else "weights", (m,), float, runtime.workspace)
    )
    runtime.start(
        max(1, min(runtime.budget.threads, runtime.budget.spare // 2 // (u.scan_bytes + THREAD_BYTES)))
    )
    runtime.pass_bytes, parts = u.nbytes, tasks(u)
    if u.dtype.kind in "fc":
        found = runtime.stream(_Gaps(), Rows(u, row_cost=u.row_bytes, bulk=True), parts)
    else:
        found = ((high, np.zeros(high - low, bool)) for low, high in parts)
    with runtime.runner, runtime.uninterrupted(), closing(found):
        for stop, gaps in found:
            for low, high in spans(start, stop, max(1, MB // max(8, y.row_bytes))):
                values = (
                    np.ones((high - low, 1)) if given is None else given.rows(low, high, weights.dtype) + 0.0
                )
                lost = gaps[low - start : high - start] | np.isnan(y.rows(low, high)).any(axis=1)
                lost |= np.isnan(values[:, 0])
                values[lost], dropped = _DROPPED, dropped + int(lost.sum())
                weights.write(low, 0, values)
            start = stop
    if dropped == m:
        raise InputError(
            f"Every one of the {m} rows has a missing value in {u.titled('U')}, {y.titled('y')} or the weights, so "
            "none is left to fit. Leave out any column that is empty."
        )
    if given:
        weights.warnings = given.warnings
    return CompleteCases(replace(inputs, u=u, y=y, weights=weights if dropped else given), dropped, columns)


class ZeroedColumns(View):
    """``base`` with 0 for NaN in the columns where ``chosen`` is True."""

    def __init__(self, base: Store, chosen: Array) -> None:
        super().__init__(base)
        self._chosen = chosen
        # Its rows are made as they are read, past the checksums of the base, which ``verify`` still checks.
        self.in_memory, self.scan_verifies = False, base.scan_verifies and not base.checksummed

    def read_into(self, row: int, column: int, out: Array) -> None:
        self.base.read_into(row, column, out)
        np.copyto(out, 0, where=np.isnan(out) & self._chosen[column : column + out.shape[1]])


def _without_void_columns(runtime: Runtime, v: Store) -> tuple[Store, Array]:
    if v.dtype.kind not in "fc" or (v.sparse and not any(np.isnan(part).any() for part in v.scan_values())):
        return v, np.arange(0)
    v, void = runtime.stack.enter_context(stage_rows(v, runtime.workspace)), np.ones(v.shape[1], bool)
    for _, block in v.scan_all():
        void &= np.isnan(block).all(axis=0)
        if not void.any():
            return v, np.arange(0)
    return ZeroedColumns(v, void), np.flatnonzero(void)


def in_pieces(runtime: Runtime, store: Store) -> Store:
    """``store``, or a copy of it, which can be read in pieces that ignore its chunks and checksums."""
    if store.decoded or store.checksummed:
        return runtime.stack.enter_context(stage(store, runtime.workspace))
    return runtime.stack.enter_context(by_rows(store, runtime.workspace))
