"""What Parquet and Arrow files share: one table from several files, with the keys of their folders as columns."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from fkaczmarz.arrays import spans
from fkaczmarz.errors import InputError
from fkaczmarz.formats.parts.listing import Listing, key_values
from fkaczmarz.formats.tables.arrow import cells_of, kind_of, pandas_index, pandas_range, range_labels
from fkaczmarz.formats.tables.decoded import table_store
from fkaczmarz.formats.tables.typed import Cells, Reader, TypedTable
from fkaczmarz.storage.base import Store
from fkaczmarz.storage.container import Container, Role
from fkaczmarz.storage.scratch import Workspace


class TableContainer(Container):
    """The whole table has the name '', and any other name is a selection of its columns."""

    def __init__(self, table: "FileTable", workspace: Workspace, role: Role = "any") -> None:
        super().__init__(table.schema.name, workspace)
        self.format, self._table, self._role = table.format, table, role

    def arrays(self) -> dict[str, tuple[int, ...]]:
        table, height = self._table, sum(self._table.heights)
        return {
            title: (height, table.width(j)) if kind == "lists" else (height,)
            for j, (title, kind) in enumerate(zip(table.schema.titles, table.schema.kinds, strict=True))
            if kind in ("numbers", "lists")
        }

    def choose(self, role: Role) -> str:
        return ""

    def open(self, name: str, *, complete: bool = False) -> Store:
        store = table_store(self._table, name, self._role, self.workspace)
        store.notes += self._table.listing.notes
        store.warnings += self._table.listing.warnings
        return store


class FileTable(TypedTable):
    """A table in files that have Arrow schemas."""

    def __init__(self, name: str, listing: Listing) -> None:
        self.listing = listing
        #: For each segment, the number of its file in the listing, and that of its first row in the file.
        self._starts: list[tuple[int, int]] = []
        heights: list[int] = []
        fields: dict[str, Any] = {}
        ranges, index, first = [], [], ""
        for number, path in enumerate(listing.paths):
            schema, segments = self.describe(path)
            # A part without rows says nothing, and may have been written without the columns.
            if segments and not first:
                fields, index, first = (
                    {field.name: field.type for field in schema},
                    pandas_index(schema),
                    path,
                )
            if segments:
                _require_columns(path, schema.names, first, list(fields))
                # A part whose values are all missing may not know their type.
                fields |= {field.name: field.type for field in schema if pa.types.is_null(fields[field.name])}
            self._starts += [(number, top) for top in np.cumsum([0, *segments])[:-1].tolist()]
            heights += segments
            ranges.append((pandas_range(schema), sum(segments)))
        self.arrow_types = list(fields.values())
        keys = {key: Cells(*key_values(values)) for key, values in listing.keys.items() if key not in fields}
        self._keys = dict(enumerate(keys.values(), len(fields)))
        kinds = list(map(kind_of, self.arrow_types))
        kinds += ["text" if cells.values.dtype == object else "numbers" for cells in keys.values()]
        super().__init__(name, [*fields, *keys], kinds, heights, is_object=False)
        self.schema.index, self.schema.partition_keys = index, list(self._keys)
        self.regrouped_by = listing.regrouped_by
        if not self.regrouped_by:
            self.row_labels = range_labels(ranges)

    @abstractmethod
    def describe(self, path: str) -> tuple[Any, list[int]]:
        """The schema of a file, and the rows in each of its segments. It is called once for each file, in order."""

    @abstractmethod
    def stored_reader(self, segment: int) -> AbstractContextManager[Reader]:
        """``reader``, for the columns that the files hold."""

    @abstractmethod
    def stored_reader_bytes(self, columns: list[int]) -> list[int]:
        """``reader_bytes``, for the columns that the files hold."""

    @contextmanager
    def reader(self, segment: int) -> Iterator[Reader]:
        def key(column: int, count: int) -> Cells:
            cells, at = self._keys[column], np.full(count, self._starts[segment][0])
            return Cells(cells.values[at], np.asarray(cells.missing)[at])

        def read(columns: list[int], rows: int) -> Iterator[list[Cells]]:
            if stored := [j for j in columns if j not in self._keys]:
                for batch in read_stored(stored, rows):
                    held = dict(zip(stored, batch, strict=True))
                    yield [held[j] if j in held else key(j, len(batch[0])) for j in columns]
            else:
                for low, high in spans(0, self.heights[segment], rows):
                    yield [key(j, high - low) for j in columns]

        with self.stored_reader(segment) as read_stored:
            yield read

    def reader_bytes(self, columns: list[int]) -> list[int]:
        stored = [j for j in columns if j not in self._keys]
        costs = dict(zip(stored, self.stored_reader_bytes(stored), strict=True))
        return [costs.get(j, 0) for j in columns]

    def types(self, columns: list[int]) -> list[Any]:
        return [
            (self._keys[j] if j in self._keys else cells_of(pa.nulls(0, self.arrow_types[j]))).values.dtype
            for j in columns
        ]

    def type_name(self, column: int) -> str:
        return "text" if column in self._keys else str(self.arrow_types[column])

    def place(self, segment: int, row: int) -> tuple[str, int]:
        number, top = self._starts[segment]
        return self.listing.paths[number], top + row

    def release(self) -> None:
        pa.default_memory_pool().release_unused()

    def _sample(self, column: int) -> list[Any]:
        """A key is the same throughout a file, so its first rows would not show its values."""
        return 2 * self._keys[column].present().tolist() if column in self._keys else super()._sample(column)


def _require_columns(path: str, titles: list[str], first: str, expected: list[str]) -> None:
    if len(set(titles)) < len(titles):
        twice = next(title for title in titles if titles.count(title) > 1)
        raise InputError(f"{path} has several columns named '{twice}'. Rename all but one.")
    if odd := sorted(set(titles) ^ set(expected)):
        raise InputError(
            f"{path} has {len(titles)} columns and {first} has {len(expected)}, and only one of them has "
            f"'{odd[0]}'. Parts must have the same columns: move away the one that does not belong."
        )
