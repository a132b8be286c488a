"""Applying coefficients to new rows, streamed, and scoring the result."""

import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fkaczmarz.arrays import MB, Array, DType, double, norms
from fkaczmarz.errors import InputError
from fkaczmarz.formats.outputs.results import check_output, write_output
from fkaczmarz.formats.sources import local_paths
from fkaczmarz.inputs.opening import Opener, describe
from fkaczmarz.passes.finite import require_finite
from fkaczmarz.passes.kernels import Combination, Product
from fkaczmarz.passes.rows import Rows, Scaling, tasks
from fkaczmarz.regression.missing import ZeroedColumns, in_pieces
from fkaczmarz.runtime.memory import REMOTE_READERS, THREAD_BYTES
from fkaczmarz.runtime.runtime import PathName, Progress, Runtime
from fkaczmarz.storage.base import ArrayStore, Store
from fkaczmarz.storage.labels.base import sliced
from fkaczmarz.storage.sparse.sorting import by_rows
from fkaczmarz.storage.staging import load, stage_rows, staging_bytes

#: For the library that writes the result.
_WRITER_BYTES = 24 * MB


@dataclass(frozen=True)
class Linear:
    """What a prediction needs of a model. The intercepts are for raw rows of X, and for factors."""

    beta: Array
    names: list[str] | None
    target_names: list[str] | None
    intercept: Any
    factor_intercept: Any
    has_dropped_columns: bool
    finished: bool


def apply_coefficients(
    u: Any,
    v: Any,
    beta: Any,
    *,
    y: Any = None,
    out: PathName | None = None,
    memory: int | str | None = None,
    s: Any = None,
    align: bool = False,
    transpose_u: bool = False,
    transpose_v: bool = False,
    threads: int | None = None,
    scratch: PathName | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> Any:
    """``fk.predict``, where ``beta`` is a source or a ``Linear``."""
    model = beta if isinstance(beta, Linear) else None
    with Runtime(memory, threads, scratch, scheduler, client, progress) as runtime:
        if out is not None:
            check_output(out, local_paths(u, v, None if model else beta, s, y))
        lenient = model is not None and model.has_dropped_columns
        opener, stack = Opener(runtime.stack, runtime.workspace), runtime.stack
        left, right = Opener(stack, replace(runtime.workspace, missing_as_nan=lenient)).factors(
            u, v, transpose_u, transpose_v, s
        )
        role, last = ("U", left) if right is None else ("V", right)
        if model is None:
            by_name = align and (y is None or bool(last.column_labels))
            (coefficients, flat), intercept = opener.coefficients(last, role, beta, by_name), 0.0
        else:
            coefficients, flat = _coefficients(opener, last, role, model, align)
            intercept = model.intercept if right is None else model.factor_intercept
        (m, _), (n, sides) = left.shape, coefficients.shape
        truth = None if y is None else _targets(opener, left, y, sides, model, transpose_u, align)
        talls = [left] if right is None else [left, right.T]
        dtype = double(coefficients.dtype, *(store.dtype for store in talls))
        row_bytes, returned = sides * dtype.itemsize, out is None and y is None

        held = 2 * n * row_bytes + (m * row_bytes if returned else _WRITER_BYTES)
        least = max(staging_bytes(store) for store in (*talls, coefficients, truth) if store) + 16 * MB
        runtime.project(lambda spare: spare * 3 // 4 >= held + least, "predict" + " in memory" * returned)
        talls = [stack.enter_context(by_rows(store, opener.workspace)) for store in talls]
        talls = [stack.enter_context(stage_rows(store, opener.workspace)) for store in talls]
        each = THREAD_BYTES + max(store.scan_bytes + 3 * store.band_rows * row_bytes for store in talls)
        wanted = REMOTE_READERS if left.remote else runtime.budget.threads
        runtime.start(max(1, min(wanted, (runtime.budget.spare * 7 // 8 - held) // each)))

        x, scaling = _read_coefficients(coefficients, dtype), Scaling(dtype)
        unused = np.count_nonzero(x, axis=1) == 0
        if lenient and right is not None:
            talls[1] = ZeroedColumns(talls[1].T, unused).T
        elif lenient and not talls[0].sparse:
            talls[0] = ZeroedColumns(talls[0], unused)
        for store in talls:
            if not store.scan_verifies:
                store.verify()
        if right is not None:
            x = runtime.sweep(Combination(x), Rows(talls[1], scaling=scaling))[0]
            _require_finite_product(x, talls[1], "V")
        scorer = None if truth is None else _Scorer(in_pieces(runtime, truth))
        spans = tasks(talls[0], rows=max(1, min(32 * MB // talls[0].stored_row_bytes, MB // row_bytes)))
        rows = Rows(talls[0], scaling=scaling, bulk=True)
        results = stack.enter_context(closing(runtime.stream(Product(x), rows, spans)))
        runtime.announce("predicting")

        def blocks() -> Iterator[Array]:
            for _, block in results:
                _require_finite_product(block, talls[0], "U")
                block = block + intercept if model else block
                if scorer:
                    scorer.add(block)
                yield block

        shape, result = (m,) if flat else (m, sides), None
        if returned:
            result, start = np.empty((m, sides), dtype), 0
            for block in blocks():
                result[start : start + len(block)], start = block, start + len(block)
        elif out is None:
            deque(blocks(), maxlen=0)
        else:
            write_output(out, "prediction", shape, dtype, blocks())
        notes = [note for store in (*talls, coefficients, truth) if store for note in store.warnings]
        for note in [*runtime.warnings, *notes]:
            warnings.warn(note, stacklevel=3)
        if model and not model.finished:
            warnings.warn("The model did not converge, so these predictions may be far off.", stacklevel=3)
    if scorer:
        return scorer.report(flat)
    return None if result is None else result.reshape(shape)


def explained(residuals: Array, totals: Array) -> Array:
    """R² from the norms of the residuals and of y. For a y with no spread it is 1 or 0, as in scikit-learn."""
    with np.errstate(all="ignore"):
        return np.where(totals == 0, residuals == 0, 1 - np.square(residuals / totals))


class _Scorer:
    """Compares consecutive blocks of predictions with y. Its spread is merged block by block, about the first row."""

    def __init__(self, y: Store) -> None:
        self._y, self._rows, self._first = y, 0, y.rows(0, 1, double(y.dtype))
        self._mean, self._spread, self._misfit = (
            0 * self._first[0],
            np.zeros(y.shape[1]),
            np.zeros(y.shape[1]),
        )

    def add(self, predicted: Array) -> None:
        before, count = self._rows, len(predicted)
        truth = self._y.rows(before, before + count, self._first.dtype)
        if not np.isfinite(truth).all():
            require_finite(self._y, "y")
        self._misfit = np.hypot(self._misfit, norms(truth - predicted))
        truth -= self._first
        mean, self._rows = truth.mean(axis=0), before + count
        between = np.abs(mean - self._mean) * (before * count / self._rows) ** 0.5
        self._spread = np.hypot(np.hypot(self._spread, between), norms(truth - mean))
        self._mean += (mean - self._mean) * (count / self._rows)

    def report(self, flat: bool) -> dict[str, Any]:
        r2, rmse = explained(self._misfit, self._spread).tolist(), (self._misfit / self._rows**0.5).tolist()
        return {"rows": self._rows, "r2": r2[0] if flat else r2, "rmse": rmse[0] if flat else rmse}


def _coefficients(opener: Opener, last: Store, role: str, model: Linear, align: bool) -> tuple[Store, bool]:
    """The model's β in the order of the columns of ``last``, the factor called ``role``."""
    store, names = ArrayStore("the model", model.beta), last.column_names() if model.names else None
    if names and model.names and names != model.names:
        if align:
            store.row_labels = (sliced("", model.names),)
            return opener.coefficients(last, role, store, True)
        if len(names) == len(model.names):
            new, was = next(pair for pair in zip(names, model.names, strict=True) if pair[0] != pair[1])
            fault = f"{last.titled(role)} has the column '{new}' where the model has '{was}'."
            if set(names) & set(model.names) - {a for a, b in zip(names, model.names, strict=True) if a == b}:
                raise InputError(
                    f"{fault} Put them in the model's order, or pass `align=True` to match them by name."
                )
            store.warnings.append(f"{fault} Columns are matched by position.")
    if last.shape[1] != len(model.beta):
        remedy = (
            "Pass V with the factor U, or else raw rows of X"
            if role == "U"
            else "Pass the V of the same features"
        )
        raise InputError(
            f"{describe(role, last)}, but the model has {len(model.beta)} coefficients, one for each column. {remedy}."
        )
    return store, store.vector


def _targets(
    opener: Opener, u: Store, y: Any, sides: int, model: Linear | None, transpose_u: bool, align: bool
) -> Store:
    truth = opener.targets(u, y, transpose_u, align)[0]
    if truth.shape[1] != sides:
        raise InputError(
            f"{describe('y', truth)}, but each row has {sides} prediction{'s' * (sides > 1)} to score."
        )
    names, known = truth.column_names(), model.target_names if model else None
    if names and known and names != known and sorted(names) == sorted(known):
        raise InputError(
            f"{truth.titled('y')} has the model's columns in another order. Put them in its order."
        )
    return truth


def _read_coefficients(store: Store, dtype: DType) -> Array:
    held = load(store)
    require_finite(held, "beta")
    return held.rows(0, held.shape[0], dtype)


def _require_finite_product(values: Array, store: Store, role: str) -> None:
    if not np.isfinite(values).all():
        require_finite(store, role)
        raise InputError(
            f"The product of {store.titled(role)} and β overflows double precision. Rescale them."
        )
