"""Data frames that the caller holds: those of pandas and polars, and their single columns."""

from collections.abc import Sequence
from functools import partial
from typing import Any
from uuid import UUID

import numpy as np

from fkaczmarz.arrays import MB, Array, spans
from fkaczmarz.errors import InputError
from fkaczmarz.formats.tables.decoded import TableStore, classes_store
from fkaczmarz.formats.tables.matrix import EXACT_INTEGERS, LongIntegers
from fkaczmarz.formats.tables.roles import Roles
from fkaczmarz.formats.tables.schema import SAMPLE_ROWS, Kind
from fkaczmarz.formats.tables.titles import names_id, names_index
from fkaczmarz.formats.tables.typed import Cells, SlicedTable, empty_column, numeric_roles
from fkaczmarz.storage.base import ArrayStore, Store, epsilon_of
from fkaczmarz.storage.container import Role
from fkaczmarz.storage.faults import MissingValueError, place
from fkaczmarz.storage.labels.base import Axis, sliced
from fkaczmarz.storage.scratch import Workspace


def pandas_store(name: str, source: Any, role: Role, workspace: Workspace) -> Store:
    """A DataFrame or a Series."""
    table = PandasTable(name, source)
    store = classes_store(table, "", workspace) or frame_store(
        table, numeric_roles(table, "", role, workspace), workspace
    )
    return store.loaded(workspace) if isinstance(store, FrameStore) else store


def frame_store(table: "PandasTable", roles: Roles, workspace: Workspace) -> Store:
    store: Store
    if any(table.schema.kinds[j] == "lists" for j in roles.data):
        store = TableStore(table, roles, workspace)
    else:
        store = FrameStore(table, roles, workspace)
    if not index_labels(table.frame.columns):
        store.column_labels = ()
    return store


def index_labels(index: Any) -> Axis:
    """The levels of a pandas index. The default one, which only counts, is no label."""
    if type(index).__name__ == "RangeIndex" and (index.start, index.step, index.name) == (0, 1, None):
        return ()
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    titles = ["" if title is None or names_index(str(title)) else str(title) for title in index.names]
    return tuple(
        sliced(title, _in_utc(level), of_object=True, weak=not title and level.dtype.kind in "iu")
        for title, level in zip(titles, levels, strict=True)
    )


def _in_utc(values: Any) -> Any:
    """An index or a series, with any time zone taken out, as Parquet holds its times."""
    return getattr(values, "dt", values).tz_convert(None) if getattr(values.dtype, "tz", None) else values


class PandasTable(SlicedTable):
    format = "pandas"

    def __init__(self, name: str, source: Any) -> None:
        self.is_series = source.ndim == 1
        self.frame = frame = source.to_frame() if self.is_series else source
        self.dtypes = list(frame.dtypes)
        titles = [
            " ".join(map(str, title)) if isinstance(title, tuple) else str(title) for title in frame.columns
        ]
        kinds = [self._kind(j, title) for j, title in enumerate(titles)]
        super().__init__(name, titles, kinds, [len(frame)], is_object=True)
        self.row_labels = index_labels(frame.index)

    def cells(self, column: int, low: int, high: int) -> Cells:
        series = _in_utc(self.frame.iloc[low:high, column])
        missing = np.asarray(series.isna())
        if self.schema.kinds[column] == "lists":
            return list_cells(
                f"{self.schema.name}['{self.schema.titles[column]}']", series.to_numpy(), missing
            )
        if self.schema.kinds[column] == "numbers" and not isinstance(series.dtype, np.dtype):
            return Cells(series.to_numpy(numpy_type(series.dtype), na_value=0), missing)
        return Cells(series.to_numpy(), missing if missing.any() else None)

    def type_name(self, column: int) -> str:
        return str(self.dtypes[column])

    def may_start_long(self, column: int) -> bool:
        """Whether the first value of a column is an integer that a double may round, or is missing. It is quick."""
        if self.dtypes[column].kind not in "iu" or numpy_type(self.dtypes[column]).itemsize < 8:
            return False
        first = self.frame.iat[0, column]
        return not isinstance(first, int | np.integer) or abs(int(first)) >= EXACT_INTEGERS

    def _kind(self, column: int, title: str) -> Kind:
        dtype = self.dtypes[column]
        if dtype.kind in "biufc" and numpy_type(dtype).kind in "biufc":
            return "numbers"
        if dtype.kind == "M" or dtype.name.startswith("period"):
            return "dates"
        found = self.frame.iloc[:SAMPLE_ROWS, column].dropna().tolist()
        if found and all(isinstance(cell, list | tuple | np.ndarray) for cell in found):
            return "lists"
        if found and all(hasattr(cell, "isoformat") for cell in found) and dtype.kind != "m":
            return "dates"
        return (
            "text"
            if names_id(title) or (found and all(isinstance(cell, str | bytes | UUID) for cell in found))
            else "other"
        )


class PolarsTable(SlicedTable):
    format = "polars"

    def __init__(self, name: str, frame: Any) -> None:
        self._frame = frame = frame.to_frame() if len(frame.shape) == 1 else frame
        super().__init__(name, frame.columns, list(map(self._kind, frame)), [frame.height], is_object=True)

    def cells(self, column: int, low: int, high: int) -> Cells:
        series, lengths = self._frame.to_series(column).slice(low, high - low), None
        kind = self.schema.kinds[column]
        if kind == "lists":
            series = series.arr.to_list() if hasattr(series.dtype, "size") else series
            lengths = series.list.len().cast(int).fill_null(-1).to_numpy()
            series = series.filter(lengths > 0).explode()
        exact = partial(_objects, series) if series.dtype.is_decimal() and kind != "lists" else None
        series = series.cast(float) if series.dtype.is_decimal() else series
        if not series.null_count():
            return Cells(series.to_numpy(), None, lengths, exact)
        filled = series.fill_null(strategy="zero") if kind in ("numbers", "lists") else series
        return Cells(filled.to_numpy(), series.is_null().to_numpy(), lengths, exact)

    def type_name(self, column: int) -> str:
        return str(self._frame.dtypes[column])

    @staticmethod
    def _kind(series: Any) -> Kind:
        dtype = series.dtype
        inner, title = getattr(dtype, "inner", dtype), str(dtype.base_type())
        if inner.is_numeric() or str(inner) == "Boolean":
            return "lists" if title in ("List", "Array") else "numbers"
        if title in ("Date", "Datetime", "Time"):
            return "dates"
        return "text" if title in ("String", "Categorical", "Enum", "Binary") else "other"


def _objects(series: Any) -> Array:
    return np.fromiter(series.to_list(), object, len(series))


def numpy_type(dtype: Any) -> Any:
    """NumPy's type for one of pandas' own, which may be nullable or sparse."""
    return getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))


def list_cells(name: str, lists: Sequence[Any], absent: Array) -> Cells:
    """Lists or arrays of numbers. Those marked ``absent`` are missing, and so is an entry that is None."""
    try:
        held = [np.asarray(cell) for cell, gone in zip(lists, absent, strict=True) if not gone]
        values = np.concatenate(held) if held else np.empty(0, bool)
        missing = np.equal(values, np.array(None)) if values.dtype == object else None
        if missing is not None:
            values = np.array(np.where(missing, 0, values).tolist())
    except (ValueError, TypeError):
        values = np.empty((0, 0))
    if values.ndim != 1:
        raise InputError(f"{name} has a cell that is not a flat list of numbers. Give every row such a list.")
    lengths = np.full(len(lists), -1)
    lengths[~absent] = list(map(len, held))
    return Cells(values, missing, lengths)


class FrameStore(Store):
    """The columns of numbers in a pandas frame, which may differ in type, read from the frame itself."""

    format = "pandas"
    in_memory = True
    overhead = 3 * MB

    def __init__(self, table: PandasTable, roles: Roles, workspace: Workspace) -> None:
        self._table, self._frame, self._columns = table, table.frame, np.array(roles.data)
        self._integers = LongIntegers(roles, [j for j in roles.data if table.may_start_long(j)], workspace)
        types = {numpy_type(table.dtypes[j]) for j in roles.data}
        nullable = [j for j in roles.data if not isinstance(table.dtypes[j], np.dtype)]
        gaps = [j for j in nullable if self._frame.iloc[:, j].hasnans]
        dtype = np.result_type(*types, *[np.float16] * bool(gaps), *[float] * bool(self._integers.origins))
        # What is left of a table of labels and one column is a vector, as it would be in a file.
        vector = table.is_series or (len(roles.data) == 1 and len(table.dtypes) > 1)
        super().__init__(roles.name, (len(self._frame), len(roles.data))[: 2 - vector], dtype)
        self.row_labels, self._gaps = table.row_labels, bool(gaps)
        self.note_column_types(np.array([epsilon_of(numpy_type(table.dtypes[j])) for j in roles.data]))
        roles.annotate(self, [1] * len(roles.data), table.labels)
        for j in self._integers.columns:
            for cells in table.column(j):
                self._integers.convert(j, cells.present())
        self._integers.record(self, [1] * len(roles.data))
        if gaps and not workspace.missing_as_nan:
            missing = np.asarray(self._frame.iloc[:, gaps[0]].isna())
            if missing.all():
                raise empty_column(roles, gaps[0])
            raise MissingValueError(
                f"{self.name} has a missing value (NA) at {place(int(missing.argmax()), gaps[0], self.vector)}",
                "Remove those rows with dropna, or fill them in",
            )

    def read_into(self, row: int, column: int, out: Array) -> None:
        columns = self._columns[column : column + out.shape[1]]
        options = {"na_value": np.nan} if self._gaps else {}
        for low, high in spans(0, out.shape[0], max(1, MB // (out.shape[1] * self.dtype.itemsize))):
            piece = self._frame.iloc[row + low : row + high]
            piece = piece if len(columns) == piece.shape[1] else piece.iloc[:, columns]
            out[low:high] = piece.to_numpy(self.dtype, **options)
            for j in self._integers.origins.keys() & columns.tolist() if self.origins is not None else ():
                cells = self._table.cells(j, row + low, row + high)
                values = self._integers.convert(j, cells.values)
                values = values if cells.missing is None else np.where(cells.missing, np.nan, values)
                out[low:high, columns == j] = values[:, None]

    def loaded(self, workspace: Workspace) -> Store:
        """The same values as one NumPy array, which is quicker to slice, if there is room for a copy."""
        if self.nbytes > workspace.memory // 3:
            return self
        store = ArrayStore(self.name, self.rows(0, self.shape[0]))
        store.format = self.format
        store.stand_for(self)
        return store
