"""The one step from a table's record batches to a matrix, in memory or in a scratch file."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa

from fkaczmarz.arrays import MB, Array, DType, show_bytes
from fkaczmarz.errors import InputError, TextError
from fkaczmarz.io.faults import MissingValueError
from fkaczmarz.io.labels.base import BATCH
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.spool import Spool
from fkaczmarz.io.store import EmptyError, Store, Transposed, epsilon_of
from fkaczmarz.io.tables.base import KeptBatches, Table
from fkaczmarz.io.tables.cells import Cells, cells_of, kind_of
from fkaczmarz.io.tables.roles import Roles, not_numbers
from fkaczmarz.io.tables.text.numbers import INTEGER, PLAIN, Notation, is_missing, is_number, split_list
from fkaczmarz.watch import load_together

#: Double precision holds every integer up to this.
_EXACT_INTEGERS = 2**53
#: A batch of this size stays in a core's cache, and a library holds a few times as much while it decodes one.
_BATCH_BYTES, _BATCH_COPIES = 1 * MB, 8
_MOST_COLUMNS = 64
_LONG_TYPES = {np.dtype(np.int64), np.dtype(np.uint64)}
_SEVERAL = re.compile(r"\d, +-?\d|\.\d+[ ;|]+-?\d")


class ComplexFoundError(InputError):
    """A table of text has a complex number, so it must be read again as complex."""


class _CellError(Exception):
    """The cell in ``row`` of an array has ``what``. It is an InputError once its place in the table is known."""

    def __init__(self, row: int, what: str, rest: str = "", kind: type[InputError] = InputError) -> None:
        self.row, self.what, self.rest, self.kind = row, what, rest, kind


class Converter:
    """Turns arrays of the data columns of ``roles`` into numbers, of which each gives ``widths`` to a row."""

    def __init__(self, roles: Roles, workspace: Workspace) -> None:
        table, data = roles.table, roles.data
        self.roles, self._table, self._workspace = roles, table, workspace
        if odd := [j for j in data if table.kind(j) not in ("numbers", "lists")]:
            raise not_numbers(roles, odd)
        self.widths = {j: table.width(j) for j in data}
        *lefts, self.width = accumulate(self.widths.values(), initial=0)
        self.lefts = dict(zip(data, lefts, strict=True))
        known: dict[Any, DType] = {}
        saved = {j: {_numpy_type(table, each, known) for each in table.types(j)} for j in data}
        self._epsilons = {j: max(map(epsilon_of, saved[j])) for j in data}
        #: The first value of each column that starts with an integer which double precision may round.
        self._long = _long_integers(table, [j for j in data if table.notation or saved[j] & _LONG_TYPES])
        #: What is subtracted from such a column in exact arithmetic: its first value, as a double.
        self._origins = {j: int(float(first)) for j, first in self._long.items() if workspace.allow_origins}
        self._rounded: set[int] = set()
        self._symbols: dict[int, str] = {}
        self._codes = {j: codes for j in data if (codes := self._missing_codes(j))}
        self._coded = 0
        dtype = np.result_type(*set().union(*saved.values()))
        if self._origins or (workspace.missing_as_nan and dtype.kind not in "fc"):
            dtype = np.result_type(dtype, float)
        self.dtype: DType = dtype

    @property
    def is_plain(self) -> bool:
        """Whether every value is read just as it was saved."""
        return not self._long and not self._codes

    def plain_numbers(self) -> list[int]:
        """The columns of text that a parser may turn into floats itself."""
        mark = (self._table.notation or Notation()).mark or "."
        return [
            j
            for j in self.roles.data
            if j not in self._long
            and self._table.kind(j) == "numbers"
            and all(PLAIN.fullmatch(str(cell).replace(mark, ".")) for cell in self._table.head(j)[:20])
        ]

    def rows(self, batch: Any, segment: int, top: int) -> Array:
        """The matrix of a ``batch`` of all the data columns, which starts at row ``top`` of ``segment``."""
        if self.is_plain and self.width == batch.num_columns and set(batch.schema.types) == {pa.float64()}:
            values = np.asarray(batch.to_tensor(null_to_nan=True, memory_pool=pa.system_memory_pool()))
            if self._workspace.missing_as_nan or not np.isnan(values).any():
                return values
        out = np.empty((len(batch), self.width), self.dtype)
        for (j, left), array in zip(self.lefts.items(), batch.columns, strict=True):
            out[:, left : left + self.widths[j]] = self.column(array, j, segment, top)
        return out

    def column(self, array: Any, column: int, segment: int, top: int) -> Array:
        """A row of numbers for each cell of ``array``, which starts at row ``top`` of ``segment``."""
        try:
            return self._numbers(array, column)
        except _CellError as fault:
            table = self._table
            name, place = table.place(segment, top + fault.row, column)
            if fault.kind is not MissingValueError:
                raise fault.kind(f"{name} has {fault.what} {place}, {fault.rest}.") from None
            cells = (str(cell) for batch in table.labels(column) for cell in batch)
            if table.kind(column) == "numbers" and all(map(is_missing, cells)):
                raise InputError(
                    f"{name} has {fault.what} {place}, and in every other row: {table.called([column])} is "
                    f"empty. Fill it in, or {table.leave_out([column], self.roles.selection)}."
                ) from None
            raise MissingValueError(f"{name} has {fault.what} {place}") from None

    def record(self, store: Store) -> None:
        """Tell ``store``, once all its values are converted, their precision and what was done to them."""
        table, data, widths = self._table, self.roles.data, list(self.widths.values())
        epsilons = [max(self._epsilons[j], epsilon_of(float) if j in self._rounded else 0) for j in data]
        store.note_column_types(np.repeat(epsilons, widths))
        store.rounded = bool(self._rounded)
        if self._origins:
            store.origins = np.repeat([float(self._origins.get(j, 0)) for j in data], widths)
        if self._coded and table.producer:
            store.about.notes.append(
                f"{store.name}: a code for a missing value is read as {table.producer} reads it ({self._coded} "
                "in all)."
            )
        # After an origin, rounding is as small beside the column's spread as it is for any other column.
        for j in sorted(self._rounded - self._origins.keys()):
            store.about.notes.append(
                f"{table.name}: {table.called([j])} has integers beyond 2^53, which double precision rounds to "
                f"multiples of {np.spacing(abs(float(self._long[j]))):.0f}."
            )

    def _missing_codes(self, column: int) -> list[float]:
        """The numbers that mean 'missing' in ``column``: the producer's, and in text also those of ``na``."""
        table = self._table
        codes = [code for code in table.missing_codes.get(column, ()) if not isinstance(code, str)]
        if codes and table.producer == "PLINK" and self.roles.is_vector and _is_case_control(table, column):
            codes.append(0)
        return [*codes, *self._workspace.na] if table.notation else codes

    def _numbers(self, array: Any, column: int) -> Array:
        width, lenient = self.widths[column], self._workspace.missing_as_nan
        kind = kind_of(array.type)
        if kind == "text" and self._table.notation:
            cells = self._parsed(array, column, self._table.notation)
        elif kind in ("numbers", "lists"):
            cells = cells_of(array)
        else:
            raise _CellError(
                0, f"a value of the type {array.type}", "where earlier rows have numbers. Convert it"
            )
        values, missing = _full_rows(cells, width, len(array))
        if missing is not None and missing.any() and not lenient:
            what = "an empty cell" if self._table.format in ("text", "excel") else "a missing value (null)"
            raise _CellError(int(missing.argmax()) // width, what, kind=MissingValueError)
        for code in self._codes.get(column, ()):
            if (coded := values == code).any():
                own = code not in self._workspace.na
                if not lenient:
                    meaning = f"{self._table.producer} writes" if own else "stands"
                    what = f"{code:g}, which {meaning} for a missing value,"
                    raise _CellError(int(coded.argmax()) // width, what, kind=MissingValueError)
                missing = coded if missing is None else missing | coded
                self._coded += int(coded.sum()) if own else 0
        if column in self._long:
            shifted = self._less_origin(
                column, values if missing is None else np.where(missing, values[0], values)
            )
            values = shifted if column in self._origins or values.dtype == object else values
        values = values if missing is None else np.where(missing, np.nan, values) if lenient else values
        return values.reshape(-1, width)

    def _less_origin(self, column: int, integers: Array) -> Array:
        """``integers`` less the column's origin, as doubles. Python's own may be mixed with floats."""
        origin = self._origins.get(column, 0)
        if integers.dtype not in _LONG_TYPES:
            exact = integers.astype(object) - origin
            values: Array = exact.astype(float)
            changed = (values.astype(object) != exact) & ~np.isnan(values)
        else:
            # A double holds either half exactly, and the upper one less the origin too, so only the sum rounds.
            low = integers & 0xFFFFFFFF
            upper, lower = (integers - low).astype(float) - float(origin), low.astype(float)
            values = upper + lower
            changed = values - upper != lower
        if changed.any():
            self._rounded.add(column)
        return values

    def _parsed(self, array: Any, column: int, notation: Notation) -> Cells:
        """The numbers in an array of strings."""
        cells: list[str] = [(cell or "").strip() for cell in array.to_pylist()]
        lengths = None
        if self._table.kind(column) == "lists":
            lists = [None if is_missing(cell) else split_list(cell) or [cell] for cell in cells]
            lengths = np.array([-1 if each is None else len(each) for each in lists])
            cells, notation = [entry.strip() for each in lists for entry in each or ()], Notation(".")
        notation.settle([cells])
        if notation.mark == "." and column not in self._long and all(map(PLAIN.fullmatch, cells)):
            return Cells(np.fromiter(map(float, cells), float, len(cells)), None, lengths)
        numbers: dict[str, Any] = {}
        for cell in dict.fromkeys(cells):
            try:
                numbers[cell] = self._number(cell, column, notation)
            except _CellError as fault:
                place = cells.index(cell)
                fault.row = place if lengths is None else int(np.sum(lengths.clip(0).cumsum() <= place))
                raise
        values = np.array([numbers[cell] for cell in cells], object if column in self._long else self.dtype)
        return Cells(values, None, lengths)

    def _number(self, cell: str, column: int, notation: Notation) -> float | complex:
        shown = repr(cell[:40])
        if number := notation.read(cell):
            if isinstance(number.value, complex) and self.dtype.kind != "c":
                raise ComplexFoundError
            # A sheet may leave the symbol off some amounts, but 5 beside 5% has two readings.
            if column not in self._symbols:
                self._symbols[column] = _usual_symbol(self._table, column, notation)
            usual = self._symbols[column] = self._symbols[column] or number.symbol.strip("%")
            if number.symbol != usual and number.value and (number.symbol or usual == "%"):
                raise _CellError(
                    0, shown, "but other numbers of that column are in another unit. Give them all one"
                )
            return number.value
        if is_missing(cell):
            if self._workspace.missing_as_nan:
                return np.nan
            raise _CellError(
                0, f"a missing value ({shown})" if cell else "an empty cell", kind=MissingValueError
            )
        if is_number(cell) and not notation.mark:
            choice = "Pass `decimal='.'` or `decimal=','`, whichever is the table's decimal mark"
            raise _CellError(
                0, shown, f"which is ambiguous: its mark may be decimal or group thousands. {choice}"
            )
        if is_number(cell):
            raise _CellError(
                0,
                shown,
                f"which is not a number where '{notation.mark}' is the decimal mark. If it is not, pass `decimal`. "
                "If the table mixes points and commas, save it with one of them",
            )
        remedy = "Correct or remove it"
        if cell == "...":
            remedy = (
                "NumPy shortened the list when it was written. Save the table as Parquet, or with tolist()"
            )
        elif split_list(cell) is not None:
            remedy = "A column must hold a list of numbers in every row, or in none"
        elif _SEVERAL.search(cell):
            remedy = "A cell with several numbers is read if it is a list in square brackets, in quotes"
        elif re.search(r"\d", cell):
            remedy = (
                f"Save it without units or words, or {self._table.leave_out([column], self.roles.selection)}"
            )
        raise _CellError(
            0, shown, f"which is not a number. {remedy}", InputError if "..." in cell else TextError
        )


def _numpy_type(table: Table, type_: Any, known: dict[Any, DType]) -> DType:
    """The type in which Arrow's ``type_`` is read. Text may have fractions below its whole numbers."""
    if type_ not in known:
        known[type_] = np.dtype(float) if table.notation else cells_of(pa.nulls(0, type_)).values.dtype
    return known[type_]


def _long_integers(table: Table, columns: list[int]) -> dict[int, int]:
    cells = table.first_values([j for j in columns if table.kind(j) == "numbers"])
    firsts = {j: int(cell) for j, cell in cells.items() if INTEGER.fullmatch(str(cell))}
    return {j: first for j, first in firsts.items() if _EXACT_INTEGERS <= abs(first) < 2**128}


def _usual_symbol(table: Table, column: int, notation: Notation) -> str:
    numbers = (notation.read(str(cell)) for cell in table.head(column)[:20])
    return next((number.symbol for number in numbers if number and number.symbol), "")


def _is_case_control(table: Table, column: int) -> bool:
    """Whether a column has only PLINK's codes for a control, a case and neither."""
    seen: set[str] = set()
    for batch in table.labels(column):
        seen |= {cell.removesuffix(".0") for cell in set(batch) if not is_missing(cell)}
        if not seen <= {"-9", "0", "1", "2"}:
            return False
    return "2" in seen


def _full_rows(cells: Cells, width: int, count: int) -> tuple[Array, Array | None]:
    """``width`` values for each of ``count`` cells, and which are missing, as all those of a missing list are."""
    lengths = np.ones(count, int) if cells.lengths is None and width > 1 else cells.lengths
    if lengths is None or (lengths == width).all():
        return cells.values, cells.missing
    if cells.lengths is None and cells.missing is not None and cells.missing.all():
        return np.zeros(count * width), np.ones(count * width, bool)
    for row in np.flatnonzero((lengths != width) & (lengths >= 0))[:1]:
        rest = f"but the first row has a list of {width}. Give every row a list of one length"
        raise _CellError(int(row), f"a list of {lengths[row]}", rest)
    held = np.repeat(lengths >= 0, width)
    values, missing = np.zeros(held.size, cells.values.dtype), ~held
    values[held], missing[held] = cells.values, False if cells.missing is None else cells.missing
    return values, missing


def require_decodable(table: Table, costs: dict[int, int], workspace: Workspace) -> int:
    """The most memory that decoding a column takes, of those with these ``costs``. It must fit the cap."""
    largest = max(costs, key=costs.__getitem__)
    if costs[largest] > max(2 * workspace.memory, 16 * MB):
        raise InputError(
            f"{table.name} holds {table.called([largest])} in pages that take {show_bytes(costs[largest])} to "
            "decode, which is too much for the memory cap. Raise `memory`, or save it with smaller pages, row "
            "groups or batches."
        )
    return costs[largest]


def copy_by_columns(converter: Converter, workspace: Workspace) -> Store:
    """The matrix of a table whose height is known. Threads each decode a few columns of a segment at a time."""
    roles, table, widths = converter.roles, converter.roles.table, converter.widths
    *tops, height = accumulate((each or 0 for each in table.heights), initial=0)
    costs = dict(zip(roles.data, table.reader_bytes(roles.data), strict=True))
    largest, room = require_decodable(table, costs, workspace), workspace.memory * 2 // 3
    batch_bytes = _BATCH_COPIES * _BATCH_BYTES + table.opening_bytes
    threads = max(1, min(workspace.threads, room // (largest + batch_bytes)))
    count = max(1, min(_MOST_COLUMNS, max(room // threads - batch_bytes, 4 * MB) // max(1, largest)))
    groups = [roles.data[start : start + count] for start in range(0, len(roles.data), count)]

    def fill(task: tuple[int, list[int]]) -> None:
        (segment, columns), done = task, 0
        rows = _BATCH_BYTES // (sum(widths[j] for j in columns) * converter.dtype.itemsize)
        for batch in table.read(segment, columns, max(1, min(rows, 8 * BATCH))):
            top, done = done, done + len(batch)
            if done > (table.heights[segment] or 0):
                break
            for j, array in zip(columns, batch.columns, strict=True):
                block = converter.column(array, j, segment, top)
                if len(widths) == 1:
                    spool.write((tops[segment] + top) * converter.width, block)
                    continue
                for place, line in enumerate(block.T, converter.lefts[j]):
                    spool.write(place * height + tops[segment] + top, line)
        table.require_height(segment, done)

    with Spool(converter.dtype, workspace, count=height * converter.width) as spool:
        tasks = [(segment, columns) for segment in range(len(tops)) for columns in groups]
        if len(tasks) == 1:
            fill(tasks[0])
        else:
            load_together(fill, tasks, threads)
        table.release()
        pa.default_memory_pool().release_unused()
        if len(widths) > 1:
            return Transposed(spool.store(roles.name, (converter.width, height)), native=True)
        return spool.store(roles.name, (height,) if roles.is_vector else (height, converter.width))


def copy_by_rows(
    converters: Sequence[Converter], labels: list[int], kept: KeptBatches, workspace: Workspace
) -> tuple[list[Store], list[int]]:
    """The matrices of several selections of a table of text, from one sweep, and the height of each segment.

    The columns ``labels`` are appended to ``kept`` on the way.
    """
    table = converters[0].roles.table
    data = [j for each in converters for j in each.roles.data]
    places = {j: place for place, j in enumerate(dict.fromkeys([*data, *labels]))}
    numbers = {j for each in converters for j in each.plain_numbers()} - set(labels)
    heights = [0] * len(table.heights)
    with ExitStack() as stack, ExitStack() as unfinished:
        spools = [stack.enter_context(Spool(each.dtype, workspace)) for each in converters]
        for segment in range(len(heights)):
            for batch in table.read_numbers(segment, list(places), numbers):
                for each, spool in zip(converters, spools, strict=True):
                    own = batch.select([places[j] for j in each.roles.data])
                    spool.append(each.rows(own, segment, heights[segment]))
                if labels:
                    kept.append(batch.select([places[j] for j in labels]))
                heights[segment] += len(batch)
        if not (height := sum(heights)):
            raise EmptyError(f"{table.name} holds no numbers: it has no rows. Check that it is complete.")
        stores = [
            unfinished.enter_context(
                spool.store(each.roles.name, (height,) if each.roles.is_vector else (height, each.width))
            )
            for each, spool in zip(converters, spools, strict=True)
        ]
        unfinished.pop_all()
    return stores, heights
