"""Parquet, through pyarrow: one file, or the parts of one table.

pyarrow reads a column page by page, so a row group may be of any size.
"""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from fkaczmarz.arrays import KB, MB, ceil_div, show_bytes, spans
from fkaczmarz.errors import InputError
from fkaczmarz.formats.tables.arrow import cells_of, kind_of, pandas_index
from fkaczmarz.formats.tables.decoded import TableStore
from fkaczmarz.formats.tables.typed import Cells, Reader, TypedTable, numeric_roles
from fkaczmarz.storage.base import Store
from fkaczmarz.storage.container import Container, Role
from fkaczmarz.storage.faults import reading
from fkaczmarz.storage.scratch import Workspace

_BUFFER_BYTES = 64 * KB
#: Where most writers end a page.
_USUAL_PAGE = 1 * MB
#: A page is held as it is stored, decompressed, and for a dictionary decoded too.
_PAGE_COPIES = 3
#: A parsed footer takes about this many times its size in the file.
_FOOTER_COPIES = 10
#: Enough segments to keep the threads evenly busy. Each parses its file's footer again.
_SEGMENTS_PER_THREAD = 4


class ParquetContainer(Container):
    """The whole table has the name '', and any other name is a selection of its columns."""

    format = "parquet"

    def __init__(self, path: str, files: list[str], workspace: Workspace, role: Role = "any") -> None:
        super().__init__(path, workspace)
        self._table, self._role = ParquetTable(path, files, workspace), role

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
        return TableStore(
            self._table, numeric_roles(self._table, name, self._role, self.workspace), self.workspace
        )


@dataclass(frozen=True)
class _Segment:
    """Consecutive row groups of a file, and the number in that file of their first row."""

    path: str
    groups: list[int]
    top: int


class ParquetTable(TypedTable):
    format = "parquet"

    def __init__(self, name: str, files: list[str], workspace: Workspace) -> None:
        self._segments: list[_Segment] = []
        heights: list[int] = []
        fields: dict[str, Any] = {}
        index: list[int] = []
        largest = -1
        for path in files:
            self.opening_bytes = max(self.opening_bytes, _footer_bytes(path, workspace))
            with _opened(path) as file:
                schema, footer = file.schema_arrow, file.metadata
                if not fields:
                    fields, index = {field.name: field.type for field in schema}, pandas_index(schema)
                _require_columns(path, schema.names, files[0], list(fields))
                # A part whose values are all missing may not know their type.
                fields |= {field.name: field.type for field in schema if pa.types.is_null(fields[field.name])}
                groups = [footer.row_group(i) for i in range(footer.num_row_groups)]
                step = max(
                    1, ceil_div(len(groups), ceil_div(_SEGMENTS_PER_THREAD * workspace.threads, len(files)))
                )
                top = 0
                for low, high in spans(0, len(groups), step):
                    if height := sum(group.num_rows for group in groups[low:high]):
                        self._segments.append(_Segment(path, list(range(low, high)), top))
                        heights.append(height)
                        top += height
                for number, group in enumerate(groups):
                    if group.total_byte_size > largest:
                        largest, self._largest = group.total_byte_size, (path, number)
        self._types = list(fields.values())
        super().__init__(name, list(fields), list(map(kind_of, self._types)), heights, is_object=False)
        self.schema.index = index

    @contextmanager
    def reader(self, segment: int) -> Iterator[Reader]:
        part = self._segments[segment]

        def read(columns: list[int], rows: int) -> Iterator[list[Cells]]:
            titles = [self.schema.titles[j] for j in columns]
            for batch in file.iter_batches(rows, part.groups, titles, use_threads=False):
                yield [cells_of(batch.column(title)) for title in titles]

        with _opened(part.path) as file:
            yield read

    def types(self, columns: list[int]) -> list[Any]:
        return [cells_of(pa.nulls(0, self._types[j])).values.dtype for j in columns]

    def type_name(self, column: int) -> str:
        return str(self._types[column])

    def reader_bytes(self, columns: list[int]) -> list[int]:
        """Judged by the largest row group."""
        path, number = self._largest
        costs = {self.schema.titles[j]: 0 for j in columns}
        with _opened(path) as table, open(path, "rb", buffering=0) as file:
            _require_sound_columns(path, table.metadata, number)
            group = table.metadata.row_group(number)
            for chunk in map(group.column, range(group.num_columns)):
                title = chunk.path_in_schema
                while title not in costs and "." in title:
                    title = title.rpartition(".")[0]
                if title in costs:
                    starts = {chunk.dictionary_page_offset or 0, chunk.data_page_offset} - {0}
                    pages = _USUAL_PAGE + sum(_page_bytes(file.fileno(), start) for start in starts)
                    costs[title] += _PAGE_COPIES * min(pages, chunk.total_uncompressed_size) + _BUFFER_BYTES
        return list(costs.values())

    def place(self, segment: int, row: int) -> tuple[str, int]:
        return self._segments[segment].path, self._segments[segment].top + row

    def release(self) -> None:
        pa.default_memory_pool().release_unused()


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    # A file is passed rather than its path, which pyarrow might take for a URL.
    with reading(path, "Parquet file"), pa.OSFile(path) as file:
        yield pq.ParquetFile(
            file, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
        )


class _Unread(io.FileIO):
    """A file that notes the first attempt to read it, and gives nothing."""

    wanted = False

    def read(self, size: int | None = -1, /) -> bytes:
        self.wanted = True
        raise EOFError


def _require_sound_columns(path: str, metadata: Any, number: int) -> None:
    """Raise an error if the description of a column of this row group is damaged.

    Asking pyarrow for such a description aborts the process. Its reader raises an error instead, and looks at
    them all before it wants a page, which might not fit in memory.
    """
    with _Unread(path) as file:
        table = pq.ParquetFile(file, metadata=metadata, buffer_size=64, pre_buffer=False)
        try:
            next(table.iter_batches(batch_size=1, row_groups=[number], use_threads=False), None)
        except Exception:
            if not file.wanted:
                raise


def _footer_bytes(path: str, workspace: Workspace) -> int:
    """The memory that opening a file takes. Its footer describes every column of every row group."""
    with reading(path, "Parquet file"), open(path, "rb") as file:
        size = file.seek(-8, os.SEEK_END)
        tail = file.read(8)
    length = int.from_bytes(tail[:4], "little")
    needed = _FOOTER_COPIES * length if tail[4:] == b"PAR1" and length < size else 0
    if needed > max(2 * workspace.memory, 16 * MB):
        raise InputError(
            f"{path} has so many columns and row groups that listing them takes {show_bytes(needed)}, which is "
            "too much for the memory cap. Raise `memory`, or save it with fewer row groups or one list column."
        )
    return needed


def _require_columns(path: str, titles: list[str], first: str, expected: list[str]) -> None:
    if len(set(titles)) < len(titles):
        twice = next(title for title in titles if titles.count(title) > 1)
        raise InputError(f"{path} has several columns named '{twice}'. Rename all but one.")
    if odd := sorted(set(titles) ^ set(expected)):
        raise InputError(
            f"{path} has {len(titles)} columns and {first} has {len(expected)}, and only one of them has "
            f"'{odd[0]}'. Parts must have the same columns: move away the one that does not belong."
        )


def _page_bytes(descriptor: int, offset: int) -> int:
    """The decompressed size of the page at ``offset``, which pyarrow does not tell.

    A page header is compact Thrift. Its first two fields, the type and this size, are each a byte 0x15 and then
    twice their value, in groups of seven bits.
    """
    head, size = os.pread(descriptor, 8, offset), 0
    if head[0:3:2] != b"\x15\x15":
        return 0
    for place, byte in enumerate(head[3:]):
        size |= (byte & 127) << 7 * place
        if byte < 128:
            break
    return size // 2
