"""Members of a zip archive: read in place if they are stored as they are, and else inflated quickly."""

import os
import struct
import zipfile
from collections.abc import Callable
from typing import IO, Any

import numpy as np
from isal import igzip_lib, isal_zlib

from fkaczmarz.arrays import KB, MB, ceil_div, spans
from fkaczmarz.errors import DamagedChunkError
from fkaczmarz.io.arrays.raw import FileStore

_LOCAL_HEADER = struct.Struct("<4s22xHH")
_ENCRYPTED = 1
_INPUT_BYTES = 128 * KB


def is_stored(member: zipfile.ZipInfo) -> bool:
    return member.compress_type == zipfile.ZIP_STORED and not member.flag_bits & _ENCRYPTED


def is_deflated(member: zipfile.ZipInfo) -> bool:
    return member.compress_type == zipfile.ZIP_DEFLATED and not member.flag_bits & _ENCRYPTED


class MemberStore(FileStore):
    """``member`` gives the one that holds a chunk, whose values start ``skip`` bytes in, or None."""

    scan_verifies = False

    def __init__(
        self,
        name: str,
        path: str,
        shape: tuple[int, ...],
        dtype: Any,
        member: Callable[[int, int], zipfile.ZipInfo | None],
        chunks: tuple[int, ...] | None = None,
        skip: int = 0,
    ) -> None:
        super().__init__(name, path, shape, dtype, self._locate, chunks)
        self._member, self._skip = member, skip
        #: The last chunk that was located, and where it is. Most reads are of the same one.
        self._last: tuple[int, int, int | None] = (-1, -1, None)

    def verify(self) -> None:
        for i, j in np.ndindex(*map(ceil_div, self.shape, self.chunks)):
            if (member := self._member(i, j)) is None:
                continue
            start, digest = self._start(member), 0
            for low, high in spans(start, start + member.file_size, MB):
                digest = isal_zlib.crc32(os.pread(self.descriptor, high - low, low), digest)
            if digest != member.CRC:
                raise DamagedChunkError(self.name, member.filename, "does not match its checksum")

    def _locate(self, i: int, j: int) -> int | None:
        if (last := self._last)[:2] != (i, j):
            member = self._member(i, j)
            last = self._last = i, j, None if member is None else self._start(member) + self._skip
        return last[2]

    def _start(self, member: zipfile.ZipInfo) -> int:
        start = _data_start(self.descriptor, member)
        if start is None or member.file_size < self._skip + self.stored_chunk_bytes:
            raise DamagedChunkError(self.name, member.filename, "is truncated")
        return start


class Inflater:
    """The bytes of a deflated ``member`` of the open ``file``, several times faster than zipfile gives them."""

    def __init__(self, file: IO[bytes], member: zipfile.ZipInfo) -> None:
        start = _data_start(file.fileno(), member)
        if start is None:
            raise zipfile.BadZipFile(f"its member {member.filename} is truncated")
        self._file, self._member, self._at, self._end = file, member, start, start + member.compress_size
        self._decoder = igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_DEFLATE)
        self._digest = self._given = 0

    def read(self, size: int) -> bytes:
        """Fewer than ``size`` only at the end, where the checksum is compared."""
        pieces: list[bytes] = []
        while size and not self._decoder.eof:
            starved = self._decoder.needs_input
            wanted = min(_INPUT_BYTES, self._end - self._at) if starved else 0
            packed = os.pread(self._file.fileno(), wanted, self._at)
            self._at += len(packed)
            try:
                piece = self._decoder.decompress(packed, size)
            except igzip_lib.IsalError as error:  # type: ignore[misc]
                raise zipfile.BadZipFile(f"its member {self._member.filename} is damaged: {error}") from error
            if not (piece or packed) and starved:
                break
            pieces.append(piece)
            size, self._given = size - len(piece), self._given + len(piece)
            self._digest = isal_zlib.crc32(piece, self._digest)
        if self._given >= self._member.file_size and self._digest != self._member.CRC:
            raise zipfile.BadZipFile(f"its member {self._member.filename} does not match its checksum")
        return b"".join(pieces)


def _data_start(descriptor: int, member: zipfile.ZipInfo) -> int | None:
    header = os.pread(descriptor, _LOCAL_HEADER.size, member.header_offset)
    signature, name_length, extra_length = _LOCAL_HEADER.unpack(header.ljust(_LOCAL_HEADER.size))
    if signature != b"PK\3\4":
        return None
    return int(member.header_offset + _LOCAL_HEADER.size + name_length + extra_length)
