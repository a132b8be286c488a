"""Arrow's arrays as cells, and pyarrow's tables in memory.

Numbers are taken straight from Arrow's buffers, as its own conversion loads pandas, which takes 50 MB.
"""

import json
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from itertools import accumulate
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa

from fkaczmarz.arrays import Array, spans
from fkaczmarz.formats.tables.schema import Kind
from fkaczmarz.formats.tables.titles import names_index
from fkaczmarz.formats.tables.typed import Cells, Reader, TypedTable
from fkaczmarz.storage.labels.base import BATCH, Axis, Labels

_FLOATS = {"halffloat": "f2", "float": "f4", "double": "f8"}
#: The fields of a vector of Spark's MLlib. Its type is 0 if it is sparse, and 1 if it is dense.
_SPARK_VECTOR = ["type", "size", "indices", "values"]


class ArrowTable(TypedTable):
    """A table, a record batch or a single column."""

    format = "arrow"

    def __init__(self, name: str, table: Any) -> None:
        table = table if hasattr(table, "schema") else pa.Table.from_arrays([table], [""])
        kinds = [kind_of(field.type) for field in table.schema]
        super().__init__(name, table.schema.names, kinds, [table.num_rows], is_object=True)
        self._table, self.schema.index = table, pandas_index(table.schema)
        self.row_labels = range_labels([(pandas_range(table.schema), table.num_rows)], of_object=True)

    def reader(self, segment: int) -> AbstractContextManager[Reader]:
        return nullcontext(self._read)

    def _read(self, columns: list[int], rows: int) -> Iterator[list[Cells]]:
        table = self._table.select(columns)
        for batch in table.to_batches() if isinstance(table, pa.Table) else [table]:
            for low, high in spans(0, batch.num_rows, rows):
                yield [cells_of(array) for array in batch.slice(low, high - low).columns]

    def type_name(self, column: int) -> str:
        return str(self._table.schema.field(column).type)


def kind_of(type_: Any) -> Kind:
    types = pa.types
    type_ = getattr(type_, "storage_type", type_)
    if _is_list(type_):
        return "lists" if kind_of(type_.value_type) == "numbers" else "other"
    if types.is_struct(type_):
        return "lists" if sorted(field.name for field in type_) == sorted(_SPARK_VECTOR) else "other"
    if types.is_dictionary(type_):
        return "text" if kind_of(type_.value_type) == "text" else "other"
    if types.is_date(type_) or types.is_timestamp(type_) or types.is_time(type_):
        return "dates"
    if any(word in str(type_).partition("<")[0] for word in ("string", "binary")):
        return "text"
    numeric = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal, types.is_null)
    return "numbers" if any(test(type_) for test in numeric) else "other"


def pandas_index(schema: Any) -> list[int]:
    """The columns that were a frame's index, if pandas wrote the table."""
    with suppress(KeyError, TypeError, ValueError):
        titles = json.loads(schema.metadata[b"pandas"])["index_columns"]
        return [j for j, title in enumerate(schema.names) if title in titles]
    return []


def pandas_range(schema: Any) -> tuple[str, range] | None:
    """The name and the values of a frame's RangeIndex, which pandas keeps in the metadata and not as a column."""
    with suppress(KeyError, TypeError, ValueError, OverflowError):
        (index,) = json.loads(schema.metadata[b"pandas"])["index_columns"]
        name, values = index["name"], range(index["start"], index["stop"], index["step"])
        if len(values) >= 0 and name not in schema.names:
            return "" if name is None or names_index(str(name)) else str(name), values
    return None


def range_labels(parts: list[tuple[tuple[str, range] | None, int]], *, of_object: bool = False) -> Axis:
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

    return (Labels(title, read, of_object, weak=not title),)


def cells_of(array: Any) -> Cells:
    if getattr(array.type, "extension_name", "") == "arrow.uuid":
        labels = (str(UUID(bytes=each or bytes(16))) for each in array.storage.to_pylist())
        return Cells(np.fromiter(labels, object, len(array)), _nulls(array.storage))
    array = getattr(array, "storage", array)
    types, type_, count = pa.types, array.type, len(array)
    if types.is_null(type_):
        return Cells(np.zeros(count, bool), np.ones(count, bool))
    if _is_list(type_):
        return _lists(array)
    if types.is_struct(type_) and kind_of(type_) == "lists":
        return _spark_vectors(array)
    if types.is_decimal(type_):
        # Through text, so that each is rounded once.
        rounded = cells_of(array.cast(pa.string()).cast(pa.float64()))
        return replace(rounded, exact=lambda: np.fromiter(array.to_pylist(), object, count))
    if types.is_boolean(type_):
        values = _bits(array, 1)
    elif types.is_integer(type_) or types.is_floating(type_):
        values = _buffer(array, _FLOATS.get(str(type_), str(type_)))
    elif types.is_timestamp(type_):
        values = _buffer(array, f"M8[{type_.unit}]")
    else:
        values = np.fromiter(array.to_pylist(), object, count)
    return Cells(values, _nulls(array))


def _is_list(type_: Any) -> bool:
    return bool(
        pa.types.is_list(type_) or pa.types.is_large_list(type_) or pa.types.is_fixed_size_list(type_)
    )


def _buffer(array: Any, dtype: str) -> Array:
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * np.dtype(dtype).itemsize)


def _bits(array: Any, buffer: int) -> Array:
    start, skip = divmod(array.offset, 8)
    packed = np.frombuffer(array.buffers()[buffer] or b"", np.uint8)[start:]
    return np.unpackbits(packed, count=skip + len(array), bitorder="little")[skip:].view(bool)


def _nulls(array: Any) -> Array | None:
    return ~_bits(array, 0) if array.null_count else None


def _lists(array: Any) -> Cells:
    if pa.types.is_fixed_size_list(array.type):
        offsets = (array.offset + np.arange(len(array) + 1)) * array.type.list_size
    else:
        offsets = cells_of(array.offsets).values
    entries = cells_of(array.values.slice(offsets[0], offsets[-1] - offsets[0]))
    lengths, absent = np.diff(offsets), _nulls(array)
    if absent is None:
        return Cells(entries.values, entries.missing, lengths)
    kept = np.repeat(~absent, lengths)
    missing = None if entries.missing is None else entries.missing[kept]
    return Cells(entries.values[kept], missing, np.where(absent, -1, lengths))


def _spark_vectors(array: Any) -> Cells:
    fields = array.flatten()
    dense, sizes, indices, entries = (
        cells_of(fields[array.type.get_field_index(name)]) for name in _SPARK_VECTOR
    )
    assert entries.lengths is not None and indices.lengths is not None
    sparse = (dense.values == 0) & (entries.lengths >= 0)
    if not sparse.any():
        return entries
    counts, lengths = entries.lengths.clip(0), np.where(sparse, sizes.values, entries.lengths)
    rows = np.repeat(np.arange(len(array)), counts)
    places = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    places[sparse[rows]] = indices.values
    if ((places < 0) | (places >= lengths[rows])).any():
        raise ValueError("a sparse vector has an index beyond its size")
    ends = np.cumsum(lengths.clip(0))
    values = np.zeros(ends[-1], entries.values.dtype)
    values[(ends - lengths)[rows] + places] = entries.values
    return Cells(values, None, lengths)
