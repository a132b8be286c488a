"""The data columns of a typed table, decoded once into one matrix in memory or in a scratch file."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import accumulate

import numpy as np

from fkaczmarz.arrays import MB, Array, DType, double, show_bytes
from fkaczmarz.errors import InputError
from fkaczmarz.formats.categories import class_column
from fkaczmarz.formats.tables.matrix import EXACT_INTEGERS, LongIntegers, TableMatrix
from fkaczmarz.formats.tables.roles import Roles
from fkaczmarz.formats.tables.schema import SAMPLE_ROWS, Schema
from fkaczmarz.formats.tables.typed import Cells, Reader, TypedTable, empty_column, numeric_roles
from fkaczmarz.storage.base import Store, epsilon_of, numeric_type
from fkaczmarz.storage.container import Role
from fkaczmarz.storage.faults import MissingValueError
from fkaczmarz.storage.labels.base import BATCH
from fkaczmarz.storage.scratch import Workspace

#: A batch of this size stays in a core's cache, and a library holds a few times as much while it decodes one.
_BATCH_BYTES, _BATCH_COPIES = 1 * MB, 8
_MOST_COLUMNS = 64


class _WiderTypeError(InputError):
    """Later rows need a wider type than the first had, or an origin, so the copy starts again."""


def table_store(table: TypedTable, selection: str, role: Role, workspace: Workspace) -> Store:
    """The columns of ``table`` that ``selection`` and their roles make its data."""
    store = classes_store(table, selection, workspace)
    return store or TableStore(table, numeric_roles(table, selection, role, workspace), workspace)


def classes_store(table: TypedTable, selection: str, workspace: Workspace) -> Store | None:
    """The codes of a column of text or categories, if classes are wanted and ``selection`` leaves such a column."""
    store = class_column(table.schema, selection, table.labels, workspace, table.row_labels)
    if store:
        store.format, store.regrouped_by = table.format, table.regrouped_by
    return store


def require_decodable(schema: Schema, costs: dict[int, int], workspace: Workspace) -> int:
    """The column that takes the most memory to decode, of those with these ``costs``. It must fit the cap."""
    largest = max(costs, key=costs.__getitem__)
    if costs[largest] > max(2 * workspace.memory, 16 * MB):
        raise InputError(
            f"{schema.name} holds {schema.called([largest])} in pages that take "
            f"{show_bytes(costs[largest])} to decode, which is too much for the memory cap. Raise `memory`, "
            "or save it with smaller pages, row groups or batches."
        )
    return largest


class TableStore(Store):
    """The data columns of ``table``. Nothing but their first rows is decoded until values are wanted."""

    def __init__(self, table: TypedTable, roles: Roles, workspace: Workspace) -> None:
        self._table, self._roles, self._workspace = table, roles, workspace
        types, widths = table.types(roles.data), list(map(table.width, roles.data))
        self._widths = dict(zip(roles.data, widths, strict=True))
        self._lefts = dict(zip(roles.data, accumulate(widths, initial=0), strict=False))
        dtype = np.result_type(*{numeric_type(roles.name, each) for each in types})
        if workspace.missing_as_nan and dtype.kind not in "fc":
            dtype = np.dtype(float)
        *self._tops, height = accumulate(table.heights, initial=0)
        super().__init__(roles.name, (height,) if roles.is_vector() else (height, sum(widths)), dtype)
        self.format, self.row_labels = table.format, table.row_labels
        self.regrouped_by = table.regrouped_by
        self.note_column_types(np.repeat([epsilon_of(each) for each in types], widths))
        roles.annotate(self, widths, table.labels)
        #: The columns in which integers were met that a double may round.
        self._long: set[int] = set()
        self._copy: Store | None = None
        self._lock = threading.Lock()

    def read_into(self, row: int, column: int, out: Array) -> None:
        self._copied().read_into(row, column, out)

    def prepared(self) -> Store:
        copy = self._copied()
        copy.on_close(self.close)
        return copy

    def _copied(self) -> Store:
        with self._lock:
            while self._copy is None:
                with suppress(_WiderTypeError):
                    self._copy = self._decode()
                    self._copy.format = self.format
                    self._copy.stand_for(self)
                    self.on_close(self._copy.close)
            return self._copy

    def _decode(self) -> Store:
        workers, groups = self._plan()
        segments = len(self._table.heights)
        # Opening a segment takes long if it has many columns, so each thread does it at most once.
        shares = min(len(groups), workers if segments < 2 * workers else 1)
        stop = threading.Event()
        widths = list(self._widths.values())
        self._integers = LongIntegers(self._roles, sorted(self._long), self._workspace)
        self.dtype = double(self.dtype) if self._integers.origins else self.dtype
        with TableMatrix(self._roles, widths, self.dtype, self._workspace, self.shape[0]) as matrix:

            def fill(segment: int, share: int) -> set[tuple[int, DType]]:
                with self._table.reader(segment) as read:
                    return {
                        dtype
                        for columns in groups[share::shares]
                        for dtype in self._fill(matrix, segment, read, columns, stop)
                    }

            with ThreadPoolExecutor(workers, thread_name_prefix="fkaczmarz") as pool:
                try:
                    tasks = [pool.submit(fill, i, share) for i in range(segments) for share in range(shares)]
                    types = {dtype for task in tasks for dtype in task.result()}
                finally:
                    stop.set()
                    pool.shutdown(cancel_futures=True)
            self._table.release()
            epsilons = self.epsilons.copy()
            for j, dtype in types:
                own = epsilons[self._lefts[j] : self._lefts[j] + self._widths[j]]
                np.maximum(own, epsilon_of(dtype), out=own)
            self.note_column_types(epsilons)
            self._integers.record(self, widths)
            return matrix.store()

    def _fill(
        self, matrix: TableMatrix, segment: int, read: Reader, columns: list[int], stop: threading.Event
    ) -> set[tuple[int, DType]]:
        """Copy some columns of one segment, unless told to ``stop``. Returns each with its saved types."""
        height, done, types = self._table.heights[segment], 0, set()
        known = self._integers.examined
        rows = _BATCH_BYTES // (sum(self._widths[j] for j in columns) * matrix.values.dtype.itemsize)
        for batch in () if stop.is_set() else read(columns, max(1, min(rows, 8 * BATCH))):
            row, done = done, done + len(batch[0])
            if stop.is_set() or done > height:
                break
            if long := {
                j for j, cells in zip(columns, batch, strict=True) if j not in known and _is_long(cells)
            }:
                self._long |= long
                raise _WiderTypeError
            for j, cells in zip(columns, batch, strict=True):
                block = self._block(cells, j, segment, row, matrix.values.dtype)
                matrix.write(self._tops[segment] + row, j, block)
                types |= {(j, cells.values.dtype)} if cells.values.size else set()
        if done != height and not stop.is_set():
            raise InputError(
                f"{self._table.place(segment, 0)[0]} is damaged: it does not hold the number of rows that it "
                "declares. Restore it from a copy, or save it again."
            )
        return types

    def _plan(self) -> tuple[int, list[list[int]]]:
        """How many threads decode, and which columns each of them reads together."""
        table, room = self._table, self._workspace.memory * 2 // 3
        costs = dict(zip(self._widths, table.reader_bytes(list(self._widths)), strict=True))
        largest = require_decodable(table.schema, costs, self._workspace)
        batch = _BATCH_COPIES * _BATCH_BYTES + table.opening_bytes
        workers = max(1, min(self._workspace.threads, room // (costs[largest] + batch)))
        count = max(1, min(_MOST_COLUMNS, max(room // workers - batch, 4 * MB) // max(1, costs[largest])))
        columns = list(costs)
        return workers, [columns[start : start + count] for start in range(0, len(columns), count)]

    def _block(self, cells: Cells, column: int, segment: int, row: int, dtype: DType) -> Array:
        """``cells``, which start at ``row`` of ``segment``, as rows of numbers."""
        values, missing, width = cells.values, cells.missing, self._widths[column]
        if values.dtype != dtype and cells.present().size:
            name = self._table.place(segment, row)[0]
            wider = np.result_type(
                dtype, numeric_type(f"{name}::{self._roles.schema.key(column)}", values.dtype)
            )
            if wider != dtype:
                self.dtype = np.result_type(self.dtype, wider)
                raise _WiderTypeError
        if column in self._integers.columns:
            shifted = self._integers.convert(column, values)
            values = shifted if column in self._integers.origins else values
        lengths = np.ones(len(cells), int) if cells.lengths is None and width > 1 else cells.lengths
        if lengths is not None and (lengths != width).any():
            ragged = np.flatnonzero((lengths != width) & (lengths >= 0))
            if ragged.size:
                name, place = self._where(column, segment, row + int(ragged[0]))
                raise InputError(
                    f"{name} has a list of {lengths[ragged[0]]} {place}, but the first has {width}. Give every "
                    "row a list of one length."
                )
            held = np.repeat(lengths >= 0, width)
            values, missing = np.zeros(held.size, values.dtype), ~held
            values[held], missing[held] = cells.values, False if cells.missing is None else cells.missing
        if missing is not None and missing.any():
            if not self._workspace.missing_as_nan:
                raise self._missing(column, segment, row + int(missing.argmax()) // width)
            values = np.where(missing, np.nan, values)
        return values.reshape(-1, width)

    def _missing(self, column: int, segment: int, row: int) -> InputError:
        if not any(cells.present().size for cells in self._table.column(column, SAMPLE_ROWS)):
            return empty_column(self._roles, column)
        return MissingValueError(
            "{} has a missing value (null) {}".format(*self._where(column, segment, row))
        )

    def _where(self, column: int, segment: int, row: int) -> tuple[str, str]:
        name, number = self._table.place(segment, row)
        return name, f"at row {number} (counting from 0) of {self._roles.schema.called([column])}"


def _is_long(cells: Cells) -> bool:
    if cells.lengths is not None or cells.values.dtype.kind not in "iu" or cells.values.dtype.itemsize < 8:
        return False
    values = cells.present()
    return max(int(values.max(initial=0)), -int(values.min(initial=0))) >= EXACT_INTEGERS
