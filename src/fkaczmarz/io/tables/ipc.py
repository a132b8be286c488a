"""Arrow IPC files and streams, through pyarrow: Feather version 2, and what Hugging Face's datasets saves.

The file is mapped, and its pages are given back as they are read, so a plain record batch may be of any size. A
compressed one is decoded whole. pyarrow tells a batch's size only by decoding it, so that is read from the batch's
header, as laid out in Arrow's Message.fbs and File.fbs.
"""

import mmap
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from fkaczmarz.arrays import spans
from fkaczmarz.io.faults import reading
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.tables.base import Table
from fkaczmarz.io.tables.frames import apply_metadata, pandas_range
from fkaczmarz.io.tables.matrix import require_decodable

_KIND = "Arrow file"
_MAGIC = b"ARROW1"
_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


class IpcTable(Table):
    """One file, which is one segment."""

    format = "arrow"

    def __init__(self, path: str, workspace: Workspace) -> None:
        self._workspace, height = workspace, 0
        #: The most rows and decoded bytes in a compressed batch.
        self._compressed = (0, 0)
        with _mapped(path) as (data, release):
            for message in _messages(data):
                if message.type == "record batch":
                    rows, size = _batch_size(message)
                    height += rows
                    if size:
                        self._compressed = max(self._compressed[0], rows), max(self._compressed[1], size)
                release()
            if not _is_file(data) and data[-len(_END_OF_STREAM) :].to_pybytes() != _END_OF_STREAM:
                workspace.checks.refuse(
                    f"{path} lacks the mark that ends an Arrow stream, and may be cut short after row {height}",
                    "Save it again, and close the writer",
                )
            schema = _open(data).schema
            # Names are decoded only when they are asked for, and damaged ones must fail here.
            str([(field.name, field.type) for field in schema])
        super().__init__(path, schema, [height])
        self.require_distinct_titles()
        apply_metadata(self, [(pandas_range(schema), height)])

    def read(self, segment: int, columns: Sequence[int], rows: int) -> Iterator[Any]:
        # Even a look at the first rows decodes a whole batch.
        require_decodable(self, dict(zip(columns, self.reader_bytes(columns), strict=True)), self._workspace)
        titles = [self.titles[j] for j in columns]
        with _mapped(self.name) as (data, release):
            # Asking for some fields spares decoding the others, but makes pyarrow copy the batch out of the map.
            file = _open(data, sorted(columns) if self._compressed[1] else None)
            random_access = hasattr(file, "get_batch")
            for batch in map(file.get_batch, range(file.num_record_batches)) if random_access else file:
                batch.validate()
                for low, high in spans(0, batch.num_rows, rows):
                    piece = batch.slice(low, high - low).select(titles)
                    # Unlike Parquet's, these offsets and indices come from the file unchecked.
                    piece.validate(full=True)
                    yield piece
                    release()

    def reader_bytes(self, columns: Sequence[int]) -> list[int]:
        rows, size = self._compressed
        # The next batch is decoded before the last is let go.
        return [2 * (size if self.kind(j) == "lists" else min(size, 16 * rows)) for j in columns]


@contextmanager
def _mapped(path: str) -> Iterator[tuple[Any, Any]]:
    """The file as a buffer, and a function that gives back the pages that were read. Arrays keep the map open."""
    with reading(path, _KIND):
        with open(path, "rb") as file:
            pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        yield pa.py_buffer(pages), lambda: pages.madvise(mmap.MADV_DONTNEED)


def _open(data: Any, fields: list[int] | None = None) -> Any:
    options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
    return (pa.ipc.open_file if _is_file(data) else pa.ipc.open_stream)(data, options=options)


def _is_file(data: Any) -> bool:
    return bool(data[: len(_MAGIC)].to_pybytes() == _MAGIC)


def _messages(data: Any) -> Iterator[Any]:
    """Those of a stream, or the record batches that a file's footer lists."""
    if not _is_file(data):
        yield from pa.ipc.MessageReader.open_stream(data)
        return
    count, end = _open(data).num_record_batches, data.size - len(_MAGIC) - 4
    footer = memoryview(data[end - _number("i", data, end) : end])
    blocks = _follow(footer, _field(footer, _follow(footer, 0), 3)) + 4 if count else 0
    for number in range(count):
        yield pa.ipc.read_message(data[_number("q", footer, blocks + 24 * number) :])


def _batch_size(message: Any) -> tuple[int, int]:
    """The rows of a record batch, and its decoded bytes if it is compressed."""
    header = memoryview(message.metadata)
    batch = _follow(header, _field(header, _follow(header, 0), 2))
    rows = _number("q", header, at) if (at := _field(header, batch, 0)) else 0
    if not _field(header, batch, 3):
        return rows, 0
    buffers, size = _follow(header, _field(header, batch, 2)), 0
    for number in range(_number("I", header, buffers)):
        offset, length = struct.unpack_from("<qq", header, buffers + 4 + 16 * number)
        # A compressed buffer starts with its decoded length.
        size += max(length, _number("q", message.body, offset)) if length else 0
    return rows, size


def _number(code: str, data: Any, at: int) -> int:
    return int(struct.unpack_from(f"<{code}", data, at)[0])


def _follow(data: Any, at: int) -> int:
    """Where the FlatBuffers offset at ``at`` points."""
    return at + _number("I", data, at)


def _field(data: Any, table: int, number: int) -> int:
    """Where a field of the FlatBuffers table at ``table`` is, or 0 if it was left at its default."""
    layout, entry = table - _number("i", data, table), 4 + 2 * number
    offset = _number("H", data, layout + entry) if entry < _number("H", data, layout) else 0
    return table + offset if offset else 0
