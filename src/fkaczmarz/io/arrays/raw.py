"""Uncompressed chunks, read straight from their files into the caller's buffer.

This is the fast path under .npy, plain Zarr, unfiltered HDF5 and scratch files. It reads with ``preadv``
rather than a memory map, so file pages never count towards the process's resident size.
"""

import os
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from fkaczmarz.arrays import MB, Array, aligned_empty, ceil_div, copy_tile, parts, spans
from fkaczmarz.errors import DamagedChunkError
from fkaczmarz.io.store import Store

#: An open descriptor and the offset at which a chunk starts, or None for a chunk that was never written.
Place = tuple[int, int] | None

_STAGING_BYTES = 1 * MB
#: A run of this many bytes is quicker to read by itself than to copy.
_LONG_RUN = MB // 32


def read_at(descriptor: int, offset: int, out: Array) -> int:
    """Fill the C-contiguous ``out`` from a file. Returns the bytes read, which are fewer only at its end."""
    # Some builds of Python lack preadv.
    read = getattr(os, "preadv", _read_by_copy)
    # Python's buffers have no code for bfloat16.
    done = read(descriptor, [out.data if out.dtype.isbuiltin < 2 else _bytes_of(out)], offset)
    while done < out.nbytes and (more := read(descriptor, [_bytes_of(out)[done:]], offset + done)):
        done += more
    return done


def _read_by_copy(descriptor: int, buffers: list[memoryview], offset: int) -> int:
    """Like ``preadv`` into one buffer, but a piece at a time, since ``pread`` makes a copy."""
    data = os.pread(descriptor, min(buffers[0].nbytes, _STAGING_BYTES // 4), offset)
    _bytes_of(np.asarray(buffers[0]))[: len(data)] = data
    return len(data)


def _bytes_of(array: Array) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


class RawStore(Store):
    """A grid of full-sized, C-ordered chunks. A subclass says where each one is."""

    overhead = _STAGING_BYTES
    fill: Any = 0

    def __init__(
        self, name: str, shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...] | None = None
    ) -> None:
        super().__init__(name, shape, dtype, chunks)
        self.stored_type = np.dtype(dtype)
        #: The size of a chunk in its file, where its type may be narrower than ``dtype``.
        self.stored_chunk_bytes = self.chunks[0] * self.chunks[1] * self.stored_type.itemsize

    @abstractmethod
    def place(self, i: int, j: int) -> AbstractContextManager[Place]:
        """Open chunk (i, j)."""

    def read_into(self, row: int, column: int, out: Array) -> None:
        height, width = self.chunks
        tiles = _STAGING_BYTES // (min(len(out), height) * width * self.stored_type.itemsize or 1)
        if tiles > 1 and out.shape[1] >= 2 * width and not column % width and out.strides[1] == out.itemsize:
            whole = out.shape[1] - out.shape[1] % width
            self._read_tiles(row, column, out[:, :whole], min(tiles, whole // width))
            column, out = column + whole, out[:, whole:]
        for top, left, part in parts(row, column, out, self.chunks):
            with self.place(top // self.chunks[0], left // self.chunks[1]) as place:
                if place is None:
                    part[...] = self.fill
                else:
                    self._read_part(place, top, left, part)

    def scan(self, start: int, stop: int, height: int) -> Iterator[tuple[int, Array]]:
        if self.chunks[1] != self.shape[1] or self.stored_type != self.dtype:
            yield from super().scan(start, stop, height)
            return
        # This is the inner loop of every pass: one open for each chunk and one system call for each block.
        buffer, row_bytes = self.buffer(min(height, stop - start)), self.row_bytes
        for top, bottom in spans(start, stop, self.chunks[0]):
            with self.place(top // self.chunks[0], 0) as place:
                for low in range(top, bottom, height):
                    block = buffer[: min(height, bottom - low)]
                    if place is None:
                        block[...] = self.fill
                    else:
                        self._read(place[0], place[1] + low % self.chunks[0] * row_bytes, block, low, 0)
                    yield low, block

    def will_read(self, start: int, stop: int) -> None:
        if not hasattr(os, "posix_fadvise"):
            return
        height, width = self.chunks
        stride = width * self.stored_type.itemsize
        for top, bottom in spans(start, stop, height):
            for j in range(ceil_div(self.shape[1], width)):
                with self.place(top // height, j) as place:
                    if place is not None:
                        offset = place[1] + top % height * stride
                        os.posix_fadvise(place[0], offset, (bottom - top) * stride, os.POSIX_FADV_WILLNEED)

    def _read_tiles(self, row: int, column: int, out: Array, count: int) -> None:
        """``read_into``, for whole widths of small chunks. ``count`` of them are set side by side in one copy."""
        height, width = self.chunks
        staging = aligned_empty((count, min(len(out), height), width), self.stored_type)
        for top, bottom in spans(row, row + len(out), height):
            skip = top % height * width * staging.itemsize
            for low, high in spans(0, out.shape[1] // width, count):
                tiles = staging[: high - low, : bottom - top]
                for j, tile in enumerate(tiles, column // width + low):
                    with self.place(top // height, j) as place:
                        if place is None:
                            tile[...] = self.fill
                        else:
                            self._read(place[0], place[1] + skip, tile, top, j * width)
                part = out[top - row : bottom - row, low * width : high * width]
                copy_tile(part.reshape(len(part), -1, width), tiles.swapaxes(0, 1))

    def _read_part(self, place: tuple[int, int], top: int, left: int, part: Array) -> None:
        descriptor, offset = place
        size = self.stored_type.itemsize
        stride = self.chunks[1] * size
        offset += top % self.chunks[0] * stride
        skip, (count, width) = left % self.chunks[1], part.shape
        same_type = part.dtype == self.stored_type
        direct = same_type and part.strides[1] == size
        if same_type and part.flags.c_contiguous and (width == self.chunks[1] or count == 1):
            self._read(descriptor, offset + skip * size, part, top, left)
        elif (
            stride <= _STAGING_BYTES
            and stride - width * size <= 8192
            and count > 1
            and not (direct and width * size >= _LONG_RUN)
        ):
            # The gaps between the wanted runs are cheaper to read than to skip.
            staging = aligned_empty((min(count, _STAGING_BYTES // stride), self.chunks[1]), self.stored_type)
            for low, high in spans(0, count, len(staging)):
                self._read(descriptor, offset + low * stride, staging[: high - low], top, left)
                copy_tile(part[low:high], staging[: high - low, skip : skip + width])
        elif direct:
            for index, line in enumerate(part):
                self._read(descriptor, offset + index * stride + skip * size, line, top, left)
        else:
            staging = aligned_empty((min(width, _STAGING_BYTES // size),), self.stored_type)
            for index, line in enumerate(part):
                for low, high in spans(0, width, len(staging)):
                    run = staging[: high - low]
                    self._read(descriptor, offset + index * stride + (skip + low) * size, run, top, left)
                    line[low:high] = run

    def _read(self, descriptor: int, offset: int, out: Array, row: int, column: int) -> None:
        try:
            done = read_at(descriptor, offset, out)
        except OSError as error:
            raise OSError(error.errno, error.strerror, self.name) from error
        if done < out.nbytes:
            chunk = self.chunk_name(row // self.chunks[0], column // self.chunks[1])
            raise DamagedChunkError(self.name, chunk, "is truncated")


class FileStore(RawStore):
    """Chunks within one file. ``offset`` maps a chunk's indices to its first byte, or to None."""

    def __init__(
        self,
        name: str,
        file: str | os.PathLike[str] | int,
        shape: tuple[int, ...],
        dtype: Any,
        offset: Callable[[int, int], int | None],
        chunks: tuple[int, ...] | None = None,
    ) -> None:
        super().__init__(name, shape, dtype, chunks)
        self.offset = offset
        self.descriptor = os.dup(file) if isinstance(file, int) else os.open(file, os.O_RDONLY)
        self.on_close(self._release)

    def read_into(self, row: int, column: int, out: Array) -> None:
        # Whole rows of a plain file are most reads, and one call into the system.
        plain = self.chunks == self.shape and out.shape[1] == self.shape[1] and out.dtype == self.stored_type
        if plain and out.size and out.flags.c_contiguous and (offset := self.offset(0, 0)) is not None:
            self._read(self.descriptor, offset + row * out[0].nbytes, out, row, 0)
        else:
            super().read_into(row, column, out)

    def place(self, i: int, j: int) -> AbstractContextManager[Place]:
        offset = self.offset(i, j)
        return nullcontext(None if offset is None else (self.descriptor, offset))

    def _release(self) -> None:
        # The number will be reused, so a late read must fail rather than see some other file.
        descriptor, self.descriptor = self.descriptor, -1
        os.close(descriptor)
