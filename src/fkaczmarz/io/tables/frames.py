"""Data frames: those of pyarrow, polars, pandas and dask with their single columns, and AnnData's in a file."""

import json
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa

from fkaczmarz.arrays import MB, Array, spans
from fkaczmarz.errors import InputError
from fkaczmarz.io.faults import reading
from fkaczmarz.io.labels.base import BATCH, Axis, Labels
from fkaczmarz.io.objects.indexes import index_labels
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.store import ArrayStore, Store
from fkaczmarz.io.tables.base import SAMPLE_ROWS, KeptBatches, Table
from fkaczmarz.io.tables.cells import array_of, batch_of, kind_of
from fkaczmarz.io.tables.titles import names_index


class ArrowTable(Table):
    """A table, a record batch or a single column of pyarrow."""

    format = "arrow"

    def __init__(self, name: str, table: Any) -> None:
        table = table if hasattr(table, "schema") else pa.Table.from_arrays([table], [""])
        self._table = table if isinstance(table, pa.Table) else pa.Table.from_batches([table])
        super().__init__(name, table.schema, [table.num_rows], is_object=True)
        apply_metadata(self, [(pandas_range(table.schema), table.num_rows)])

    def read(self, segment: int, columns: Sequence[int], rows: int) -> Iterator[Any]:
        return (batch for batch in self._table.select(columns).to_batches(rows) if len(batch))


class PolarsTable(Table):
    format = "polars"

    def __init__(self, name: str, frame: Any) -> None:
        self._frame = frame.to_frame() if len(frame.shape) == 1 else frame
        super().__init__(name, self._arrow(self._frame.head(0)).schema, [len(frame)], is_object=True)

    def read(self, segment: int, columns: Sequence[int], rows: int) -> Iterator[Any]:
        frame = self._frame[:, list(columns)]
        for low, high in spans(0, len(frame), rows):
            with reading(self.name, "polars frame"):
                table = self._arrow(frame.slice(low, high - low))
            yield from table.combine_chunks().to_batches()

    @staticmethod
    def _arrow(frame: Any) -> Any:
        """Arrow has no integers of 128 bits, but its decimals hold 38 digits."""
        import polars

        decimal = polars.Decimal(38, 0)
        wide = {
            name: polars.List(decimal) if hasattr(dtype, "inner") else decimal
            for name, dtype in frame.schema.items()
            if str(getattr(dtype, "inner", dtype)) in ("Int128", "UInt128")
        }
        return (frame.cast(wide) if wide else frame).to_arrow()


class PandasTable(Table):
    format = "pandas"

    def __init__(self, name: str, source: Any, workspace: Workspace) -> None:
        self._frame = frame = source.to_frame() if source.ndim == 1 else source
        self._room, self._dtypes = workspace.memory // 3, list(frame.dtypes)
        plain: dict[Any, Any] = {}
        fields = []
        for j, (title, dtype) in enumerate(zip(frame.columns, self._dtypes, strict=True)):
            if not _is_plain(dtype) or dtype not in plain:
                plain[dtype] = _from_pandas(frame.iloc[:SAMPLE_ROWS, j]).type
            fields.append(
                (" ".join(map(str, title)) if isinstance(title, tuple) else str(title), plain[dtype])
            )
        super().__init__(name, pa.schema(fields), [len(frame)], is_object=True)
        self.row_labels, self.names_columns = index_labels(frame.index), bool(index_labels(frame.columns))

    def read(self, segment: int, columns: Sequence[int], rows: int) -> Iterator[Any]:
        series = [self._frame.iloc[:, j] for j in columns]
        for low, high in spans(0, len(self._frame), rows):
            yield batch_of([_from_pandas(each.iloc[low:high]) for each in series])

    def types(self, column: int) -> Collection[Any]:
        """Python's numbers may be whole in the first rows only."""
        found = super().types(column)
        return (
            [*found, pa.float64()]
            if self._dtypes[column].kind == "O" and "float" not in str(found)
            else found
        )

    def first_values(self, columns: Sequence[int]) -> dict[int, Any]:
        """Taking a row is far quicker than taking each of many columns."""
        plain = [j for j in columns if _is_plain(self._dtypes[j])]
        row = self._frame.iloc[:1, plain].to_numpy(object)[0] if plain else []
        others = super().first_values(sorted(set(columns) - set(plain)))
        return dict(zip(plain, row, strict=True)) | others

    def in_place(self, columns: Sequence[int], name: str) -> Store | None:
        if not all(_is_plain(self._dtypes[j]) for j in columns):
            return None
        store = _FrameStore(name, self._frame, columns, np.result_type(*{self._dtypes[j] for j in columns}))
        # A copy is quicker to slice.
        return ArrayStore(name, store.rows(0, store.shape[0])) if store.nbytes <= self._room else store


class _FrameStore(Store):
    """Columns of NumPy's numbers in a pandas frame."""

    in_memory = True
    overhead = 3 * MB

    def __init__(self, name: str, frame: Any, columns: Sequence[int], dtype: Any) -> None:
        super().__init__(name, (len(frame), len(columns)), dtype)
        self._frame, self._columns = frame, list(columns)

    def read_into(self, row: int, column: int, out: Array) -> None:
        columns = self._columns[column : column + out.shape[1]]
        for low, high in spans(0, len(out), max(1, MB // (out.shape[1] * self.dtype.itemsize))):
            piece = self._frame.iloc[row + low : row + high]
            out[low:high] = (
                piece if columns == list(range(piece.shape[1])) else piece.iloc[:, columns]
            ).to_numpy(self.dtype)


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc"


def _from_pandas(series: Any) -> Any:
    """A pandas Series as an Arrow array. Objects of mixed types, which Arrow has no type for, become their text."""
    series = (
        series.sparse.to_dense() if hasattr(series.dtype, "subtype") and series.dtype.kind != "O" else series
    )
    if _is_plain(series.dtype):
        return array_of(series.to_numpy())
    if series.dtype.name.startswith("period"):
        series = series.dt.to_timestamp()
    with suppress(pa.ArrowException, OverflowError, TypeError):
        array = pa.array(series, from_pandas=True)
        array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
        if not pa.types.is_dictionary(array.type) or kind_of(array.type.value_type) != "other":
            return array
    with suppress(ValueError, TypeError):
        # Arrow takes no lists of complex numbers.
        if (entries := np.concatenate(series.tolist())).dtype.kind == "c":
            ends = np.cumsum([0, *map(len, series)], dtype=np.int64)
            return pa.LargeListArray.from_arrays(array_of(ends), array_of(entries))
    return array_of(series.to_numpy(object), series.isna().to_numpy())


class ComputedTable(Table):
    """The partitions of a dask frame, kept as they are computed. Their index becomes the first columns."""

    format = "dask"

    def __init__(self, name: str, workspace: Workspace) -> None:
        self.name, self._workspace, self._kept = name, workspace, KeptBatches(workspace)
        self._heights: list[int] = []
        self._types: list[dict[Any, None]] = []
        self._titles: list[str] = []
        self._levels, self._labelled = 0, True

    def append(self, partition: Any) -> None:
        if not len(partition):
            return
        part, index = PandasTable(self.name, partition, self._workspace), partition.index
        titles = ["" if title is None else str(title) for title in index.names] + part.titles
        if not self._heights:
            self._titles, self._levels, self._types = titles, index.nlevels, [{} for _ in titles]
            self.names_columns = part.names_columns
        # If the index of any partition only counts, the index is no label.
        self._labelled = self._labelled and bool(part.row_labels)
        levels = [index.get_level_values(level).to_series() for level in range(index.nlevels)]
        for batch in part.batches(range(len(part.titles)), max(1, MB // 8 // len(titles))):
            arrays = [_from_pandas(level.iloc[: len(batch)]) for level in levels] + batch.columns
            levels = [level.iloc[len(batch) :] for level in levels]
            for types, array in zip(self._types, arrays, strict=False):
                types[array.type] = None
            kinds = [
                {kind_of(each) for each in types if each != pa.null()}
                for types in self._types[self._levels :]
            ]
            if titles != self._titles or max(map(len, kinds)) > 1:
                raise InputError(
                    f"{self.name} has partitions that differ in their columns. Unify them with astype."
                )
            self._kept.append(batch_of(arrays))
            self._heights.append(len(batch))

    def finish(self) -> None:
        """Make it a table of the partitions so far."""
        self._first = 0 if self._labelled else self._levels
        known = [next((each for each in types if each != pa.null()), pa.null()) for types in self._types]
        fields = list(zip(self._titles, known, strict=True))[self._first :]
        super().__init__(self.name, pa.schema(fields), self._heights, is_object=True)
        self.index = list(range(self._levels - self._first))

    def read(self, segment: int, columns: Sequence[int], rows: int) -> Iterator[Any]:
        yield self._kept[segment].select([self._first + j for j in columns])

    def types(self, column: int) -> Collection[Any]:
        return self._types[self._first + column]

    def close(self) -> None:
        self._kept.close()


class StoredFrame(Table):
    """Columns that are arrays in HDF5 or Zarr. ``cells`` gives rows [low, high) of one, and which are missing."""

    def __init__(
        self,
        name: str,
        titles: list[str],
        are_codes: list[bool],
        height: int,
        cells: Callable[[int, int, int], tuple[Array, Array | None]],
    ) -> None:
        self._cells = cells
        with reading(name, "data frame"):
            types = [array_of(*cells(j, 0, 0)).type for j in range(len(titles))]
        types = [
            pa.dictionary(pa.int32(), each) if coded else each
            for each, coded in zip(types, are_codes, strict=True)
        ]
        super().__init__(name, pa.schema(list(zip(titles, types, strict=True))), [height])

    def read(self, segment: int, columns: Sequence[int], rows: int) -> Iterator[Any]:
        with reading(self.name, "data frame"):
            for low, high in spans(0, self.heights[0] or 0, rows):
                yield batch_of([array_of(*self._cells(j, low, high)) for j in columns])


def apply_metadata(table: Table, ranges: list[tuple[tuple[str, range] | None, int]]) -> None:
    """Apply what pandas and Hugging Face recorded in the schema. ``ranges`` has each part's range and height."""
    with suppress(KeyError, TypeError, ValueError):
        titles = json.loads(table.schema.metadata[b"pandas"])["index_columns"]
        table.index = [j for j, title in enumerate(table.titles) if title in titles]
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        features = json.loads(table.schema.metadata[b"huggingface"])["info"]["features"]
        for j, title in enumerate(table.titles):
            if isinstance(features.get(title), dict) and features[title].get("_type") == "ClassLabel":
                table.producer, table.missing_codes[j] = "Hugging Face", (-1,)
    table.row_labels = () if table.regrouped_by else _range_labels(ranges)


def pandas_range(schema: Any) -> tuple[str, range] | None:
    """The name and the values of a frame's RangeIndex, which pandas keeps in the metadata and not as a column."""
    with suppress(KeyError, TypeError, ValueError, OverflowError):
        (index,) = json.loads(schema.metadata[b"pandas"])["index_columns"]
        name, values = index["name"], range(index["start"], index["stop"], index["step"])
        if len(values) >= 0 and name not in schema.names:
            return "" if name is None or names_index(str(name)) else str(name), values
    return None


def _range_labels(parts: list[tuple[tuple[str, range] | None, int]]) -> Axis:
    """The labels of a table whose parts each have a ``pandas_range`` and a number of rows.

    There are none if rows were since added or removed, or if an index without a name only counts from 0.
    """
    indices, heights = [index for index, height in parts if height], [height for _, height in parts if height]
    found = [index for index in indices if index]
    if len(found) < len(indices) or len({title for title, _ in found}) != 1:
        return ()
    title, ranges = found[0][0], [values for _, values in found]
    if len(set(ranges)) == 1 and len(ranges[0]) == sum(heights):
        # One frame was cut into files that each kept its metadata.
        ranges = ranges[:1]
    elif list(map(len, ranges)) != heights:
        return ()
    tops = accumulate(heights, initial=0)
    counts = all(each.step == 1 and each.start in (0, top) for each, top in zip(ranges, tops, strict=False))
    if counts and not title:
        return ()

    def read() -> Iterator[Array]:
        for values in ranges:
            for low, high in spans(0, len(values), BATCH):
                yield values.start + values.step * np.arange(low, high)

    return (Labels(title, read, weak=not title),)
