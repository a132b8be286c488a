"""Finding a chunk of a local Zarr array: a file of its own, or a stretch of a shard."""

import math
import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from fkaczmarz.arrays import ceil_div
from fkaczmarz.errors import DamagedChunkError
from fkaczmarz.io.arrays.zarr.layout import ArrayLayout
from fkaczmarz.io.faults import denied
from fkaczmarz.io.store import as_matrix

#: An open descriptor, an offset and a size, or None for a chunk that was never written.
Extent = tuple[int, int, int] | None

_ENTRY = struct.Struct("<QQ")
_ABSENT = (2**64 - 1, 2**64 - 1)
_CHECKSUM_BYTES = 4


class ChunkFiles:
    """With ``complete``, an absent chunk is damage rather than the fill value."""

    def __init__(self, name: str, folder: str, layout: ArrayLayout, *, complete: bool) -> None:
        self._name, self._folder, self._layout, self._complete = name, folder, layout, complete
        self._checked: set[str] = set()
        self._index_bytes = math.prod(layout.per_file) * _ENTRY.size + _CHECKSUM_BYTES

    def key(self, i: int, j: int) -> str:
        down, across = self._layout.per_file
        return self._layout.key(i // down, j // across)

    def written(self, keys: Iterable[str]) -> Iterator[tuple[int, int]]:
        """The grid positions of the chunks that exist, given the ``keys`` in the folder."""
        layout = self._layout
        if layout.shards is None:
            yield from layout.files_among(keys)
            return
        down, across = layout.per_file
        grid = as_matrix(tuple(map(ceil_div, layout.shape, layout.chunks)))
        for i, j in layout.files_among(keys):
            key = layout.key(i, j)
            with open(f"{self._folder}/{key}", "rb") as file:
                index = self._index(key, file.fileno(), os.fstat(file.fileno()).st_size)
            for place, entry in enumerate(_ENTRY.iter_unpack(index)):
                cell = i * down + place // across, j * across + place % across
                if entry != _ABSENT and cell[0] < grid[0] and cell[1] < grid[1]:
                    yield cell

    @contextmanager
    def open(self, i: int, j: int) -> Iterator[Extent]:
        key, descriptor, extent = self.key(i, j), None, None
        try:
            try:
                descriptor = os.open(f"{self._folder}/{key}", os.O_RDONLY)
            except FileNotFoundError:
                pass
            except PermissionError as error:
                raise denied(self._name) from error
            else:
                size = os.fstat(descriptor).st_size
                sharded = self._layout.shards is not None
                extent = self._in_shard(key, descriptor, size, i, j) if sharded else (descriptor, 0, size)
            if extent is None and self._complete:
                raise DamagedChunkError(self._name, key, "is missing")
            yield extent
        finally:
            if descriptor is not None:
                os.close(descriptor)

    def _index_start(self, key: str, size: int) -> int:
        """Where the index starts in a shard of ``size`` bytes."""
        if size < self._index_bytes:
            raise DamagedChunkError(self._name, key, "is truncated")
        return size - self._index_bytes if self._layout.index_at_end else 0

    def _index(self, key: str, descriptor: int, size: int) -> bytes:
        """The entries of a shard's index, which have passed their checksum."""
        import google_crc32c

        index = os.pread(descriptor, self._index_bytes, self._index_start(key, size))
        entries, checksum = index[:-_CHECKSUM_BYTES], index[-_CHECKSUM_BYTES:]
        if google_crc32c.value(entries) != int.from_bytes(checksum, "little"):
            raise DamagedChunkError(self._name, key, "has an index that does not match its checksum")
        self._checked.add(key)
        return entries

    def _in_shard(self, key: str, descriptor: int, size: int, i: int, j: int) -> Extent:
        down, across = self._layout.per_file
        start = self._index_start(key, size)
        if key not in self._checked:
            self._index(key, descriptor, size)
        position = start + (i % down * across + j % across) * _ENTRY.size
        offset, count = entry = _ENTRY.unpack(os.pread(descriptor, _ENTRY.size, position))
        if entry == _ABSENT:
            return None
        if offset + count > size:
            raise DamagedChunkError(self._name, key, "is truncated")
        return descriptor, offset, count
