"""Groups of arrays as Zarr v3.

Chunks are written as bare or zstd-compressed bytes without the zarr library, whose write path copies each
one several times, and goes on in its own thread after an interrupted draft is removed.
"""

import json
import os
import posixpath
import sys
from abc import abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays.factor_store import TEXT
from fkaczmarz.io.arrays.packed import Part
from fkaczmarz.io.scratch import write_at
from fkaczmarz.io.store import Store
from fkaczmarz.io.write.group import ArrayOptions, GroupWriter, start_writeback

METADATA = "zarr.json"
_ZSTD = {"level": 1, "checksum": False}


class ZarrWriter(GroupWriter):
    """Turns arrays into keys and values, which a subclass stores. An array named "" is the root itself."""

    portable = True

    def __init__(self) -> None:
        super().__init__()
        #: Chunks go under a name of this job's own, where no straggler of an earlier job can write.
        self.job = f"pack-{os.urandom(8).hex()}"

    @abstractmethod
    def _store(self, key: str, value: Array | bytes) -> None:
        """Keep ``value`` under this job's ``key``."""

    def _create(self, name: str, part: Part, options: ArrayOptions) -> None:
        self._store(
            posixpath.join(name, METADATA), json.dumps(_array_metadata(part, options), indent=2).encode()
        )

    def _put(self, name: str, index: tuple[int, ...], chunk: Array) -> None:
        if self.parts[name].dtype == TEXT:
            from numcodecs import VLenUTF8

            chunk = np.frombuffer(VLenUTF8().encode(chunk), np.uint8)
        if self._options[name].compress:
            from numcodecs import Zstd

            chunk = np.frombuffer(Zstd(**_ZSTD).encode(chunk), np.uint8)
        self._store(posixpath.join(name, "c", *map(str, index)), chunk)


class FolderWriter(ZarrWriter):
    def __init__(self, draft: Path, destination: str) -> None:
        super().__init__()
        self.folder, self._destination = str(draft.parent), destination
        self._root = draft / self.job
        self._root.mkdir()

    def _store(self, key: str, value: Array | bytes) -> None:
        path = self._root / key
        try:
            # The root is never made again: without it, the job is over or this machine cannot see it.
            for parent in reversed(Path(key).parents[:-1]):
                (self._root / parent).mkdir(exist_ok=True)
            # No truncation, as a cluster may run a task twice, and both runs write the same bytes.
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
        except FileNotFoundError:
            raise InputError(
                f"Cannot write {self._destination}: its draft in {self.folder} is gone, or is not visible "
                "from a worker. On a cluster, choose a folder that all machines share, or an s3:// URL."
            ) from None
        try:
            write_at(descriptor, 0, value, str(path))
            start_writeback(descriptor, 0, 0)
        finally:
            os.close(descriptor)

    def open(self, name: str) -> Store:
        from fkaczmarz.io.arrays.zarr.container import ZarrContainer

        store = ZarrContainer(str(self._root)).open(name, complete=True)
        store.address = f"{self._root}::{name}"
        return store

    def finish(self, attributes: dict[str, Any]) -> None:
        draft, extra = self._root.parent, {}
        for entry in list(self._root.iterdir()):
            entry.rename(draft / entry.name)
        self._root.rmdir()
        if any(options.dimensions for options in self._options.values()):
            # Without this list of its members, xarray warns that it has to look for them.
            members = {
                name: _array_metadata(self.parts[name], self._options[name]) for name in sorted(self.parts)
            }
            extra["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": members}
        if "" not in self.parts:
            (draft / METADATA).write_bytes(group_metadata(attributes, **extra))


def group_metadata(attributes: dict[str, Any], **extra: Any) -> bytes:
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(metadata | extra, indent=2).encode()


def _array_metadata(part: Part, options: ArrayOptions) -> dict[str, Any]:
    """For chunks in C order and this machine's byte order, under the keys ``c/i/j``."""
    metadata: dict[str, Any] = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": part.shape,
        "data_type": part.dtype,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": part.chunks}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": [0, 0] if part.dtype.startswith("complex") else 0,
        "codecs": [{"name": "bytes", "configuration": {"endian": sys.byteorder}}],
        "attributes": dict(options.attributes),
    }
    if part.dtype == TEXT:
        metadata |= {"fill_value": "", "codecs": [{"name": "vlen-utf8", "configuration": {}}]}
    if options.compress:
        metadata["codecs"].append({"name": "zstd", "configuration": _ZSTD})
    if options.dimensions:
        metadata["dimension_names"] = options.dimensions
    return metadata
