"""HDF5 datasets compressed with gzip, decoded on the threads that read them.

h5py decodes under a global lock. Here it only fetches a chunk's stored bytes, and libdeflate inflates them
without any lock. Whatever is unusual about a chunk, damage included, is left to h5py.
"""

import threading
from typing import Any

import deflate
import numpy as np
from h5py.h5z import FILTER_DEFLATE, FILTER_FLETCHER32, FILTER_SHUFFLE
from xxhash import xxh3_128_digest

from fkaczmarz.arrays import KB, MB, Array, DType, aligned_empty, parts
from fkaczmarz.errors import DamagedChunkError
from fkaczmarz.io.arrays.hdf5.library import Hdf5Store, filters_of

#: For a smaller chunk, the calls cost more than libdeflate saves.
_SMALLEST_CHUNK = 8 * KB
#: NumPy copies shorter runs of bytes slowly, so chunks with shorter rows are copied column by column.
_SHORT_RUN = 64
_LARGEST_STRIP = 4 * MB
_CHECKSUM_BYTES = 4


def is_deflated(dataset: Any) -> bool:
    """Whether ``DeflatedStore`` knows the filters of ``dataset``, and would gain on h5py."""
    codes = [code for code, _ in filters_of(dataset)]
    return (
        codes.count(FILTER_DEFLATE) == 1
        and len(set(codes)) == len(codes)
        and set(codes) <= {FILTER_DEFLATE, FILTER_SHUFFLE, FILTER_FLETCHER32}
        and np.prod(dataset.chunks) * dataset.dtype.itemsize >= _SMALLEST_CHUNK
    )


class DeflatedStore(Hdf5Store):
    """gzip, with shuffle and Fletcher-32 in any order. ``stored`` is the type of a decoded chunk's bytes.

    The first chunk that is decoded is also read through h5py. If the two differ, h5py reads all the rest.
    Doing that on opening would decode a chunk before the memory plan has made room for one.
    """

    def __init__(self, name: str, dataset: Any, stored: DType) -> None:
        super().__init__(name, dataset)
        self._stored, self._filters = stored, filters_of(dataset)[::-1]
        #: Whether our decoding agrees with h5py's. None until it has been tried.
        self.agrees: bool | None = None
        self._first_comparison = threading.Lock()
        height, width = self.chunks
        run = width * stored.itemsize
        self.column_major = width < self.shape[1] and run < _SHORT_RUN and height > width
        across = min(_SHORT_RUN // run, _LARGEST_STRIP // self.chunk_bytes) if self.column_major else 1
        #: Narrow chunks on their way into rows are first joined side by side, to this shape.
        self._strip = (height, max(1, across) * width)
        self.overhead += self.chunk_bytes * across * (across > 1)

    def read_into(self, row: int, column: int, out: Array) -> None:
        if self._strip == self.chunks or abs(out.strides[0]) <= abs(out.strides[1]):
            self._read_chunks(row, column, out)
            return
        for top, left, part in parts(row, column, out, self._strip):
            strip = np.empty(part.shape, self.dtype, "F")
            self._read_chunks(top, left, strip)
            part[...] = strip

    def _read_chunks(self, row: int, column: int, out: Array) -> None:
        for top, left, part in parts(row, column, out, self.chunks):
            down, across = top % self.chunks[0], left % self.chunks[1]
            chunk = self._checked_chunk(top - down, left - across)
            if chunk is None:
                super().read_into(top, left, part)
            else:
                part[...] = chunk[down : down + part.shape[0], across : across + part.shape[1]]
            del chunk

    def _checked_chunk(self, top: int, left: int) -> Array | None:
        """The chunk whose corner is (top, left), or None if h5py must read it."""
        if self.agrees is None:
            with self._first_comparison:
                if self.agrees is None:
                    self.agrees = self._compare(top, left)
        return self._decode(top, left) if self.agrees else None

    def _compare(self, top: int, left: int) -> bool | None:
        """Whether we and h5py read a chunk alike, or None if we cannot read this one."""
        chunk = self._decode(top, left)
        if chunk is None:
            return None
        # Only a digest is kept, so that the two decoders do not hold their copies at once.
        height, width = min(self.chunks[0], self.shape[0] - top), min(self.chunks[1], self.shape[1] - left)
        ours = self._digest(chunk[:height, :width])
        del chunk
        with self.decoding(top // self.chunks[0], left // self.chunks[1]):
            return ours == self._digest(self.region(slice(top, top + height), slice(left, left + width)))

    def _digest(self, values: Array) -> bytes:
        return xxh3_128_digest(np.ascontiguousarray(values, self.dtype).reshape(-1).view(np.uint8).data)

    def _decode(self, top: int, left: int) -> Array | None:
        # Deflate adds 5 bytes to each block that it cannot shrink. A damaged index may claim any size.
        data = aligned_empty((self.chunk_bytes + self.chunk_bytes // 64 + KB,), np.dtype(np.uint8))
        try:
            skipped, view = self._dataset.id.read_direct_chunk((top, left)[: 2 - self.vector], out=data)
            if skipped:
                return None
            data = data[: len(view)]
            del view
            for code, options in self._filters:
                data = self._undo(code, options, data)
        except (deflate.DeflateError, OSError, RuntimeError, ValueError, IndexError):
            # It is absent or damaged, or the disk has failed. h5py tells which.
            return None
        if len(data) != self.chunk_bytes:
            # HDF5 does not check this, and would read on past the end of a short chunk.
            chunk = self.chunk_name(top // self.chunks[0], left // self.chunks[1])
            raise DamagedChunkError(
                self.name, chunk, f"cannot be decoded (it holds {len(data)} bytes, not {self.chunk_bytes})"
            )
        return data.view(self._stored).reshape(self.chunks)

    def _undo(self, code: int, options: tuple[int, ...], data: Array) -> Array:
        """The bytes that one filter made ``data`` from."""
        if code == FILTER_DEFLATE:
            # NetCDF appends its checksum before it compresses.
            inflated = deflate.zlib_decompress(data.data, self.chunk_bytes + _CHECKSUM_BYTES)
            return np.frombuffer(inflated, np.uint8)
        if code == FILTER_SHUFFLE:
            return _unshuffled(data, options[0])
        from numcodecs import Fletcher32

        return np.frombuffer(Fletcher32().decode(data), np.uint8)


def _unshuffled(data: Array, itemsize: int) -> Array:
    """``data`` holds the first bytes of all values, then their second bytes, and so on, then any odd ones."""
    if itemsize < 2:
        return data
    out, whole = np.empty_like(data), len(data) - len(data) % itemsize
    # As fast as numcodecs' Shuffle, which holds the interpreter lock.
    for index, plane in enumerate(data[:whole].reshape(itemsize, -1)):
        out[index:whole:itemsize] = plane
    out[whole:] = data[whole:]
    return out
