"""Packed stores as Zarr v3 groups.

Chunks are written as bare or zstd-compressed bytes without the zarr library, whose write path copies each
one several times.
"""

import os
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fkaczmarz.arrays import Array
from fkaczmarz.errors import InputError
from fkaczmarz.formats.zarr.container import ZarrContainer
from fkaczmarz.formats.zarr.layout import read_metadata
from fkaczmarz.formats.zarr.metadata import METADATA, array_metadata, group_metadata
from fkaczmarz.packing.writers.base import ARRAY_NAMES, Writer, require_replaceable, start_writeback
from fkaczmarz.storage.atomic import replacing
from fkaczmarz.storage.base import Store
from fkaczmarz.storage.packed import MANIFEST_KEY, Part
from fkaczmarz.storage.scratch import write_at

_ZSTD = {"level": 1, "checksum": False}


class ZarrWriter(Writer):
    """Turns arrays into keys and values. A subclass keeps them."""

    portable = True

    def __init__(self) -> None:
        #: Chunks go under a name of this job's own, where no straggler of an earlier job can write.
        self.job = f"pack-{os.urandom(8).hex()}"
        self._compressed: set[str] = set()

    @abstractmethod
    def write(self, key: str, value: Array | bytes) -> None:
        """Keep ``value`` under this job's ``key``."""

    def declare(self, name: str, part: Part, *, compress: bool = False) -> None:
        if compress:
            self._compressed.add(name)
        codecs = [{"name": "zstd", "configuration": _ZSTD}] * compress
        self.write(f"{name}/{METADATA}", array_metadata(part.shape, part.chunks, part.dtype, codecs, {}))

    def put(self, name: str, index: tuple[int, ...], chunk: Array) -> None:
        key = "/".join((name, "c", *map(str, index)))
        if name in self._compressed:
            from numcodecs import Zstd

            self.write(key, Zstd(**_ZSTD).encode(chunk))
        else:
            self.write(key, chunk)


class FolderWriter(ZarrWriter):
    def __init__(self, draft: Path, destination: str) -> None:
        super().__init__()
        self.folder, self._destination = str(draft.parent), destination
        self._root = draft / self.job
        self._root.mkdir()

    def write(self, key: str, value: Array | bytes) -> None:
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

    def open_rows(self) -> Store:
        store = ZarrContainer(str(self._root)).open("rows", complete=True)
        store.address = f"{self._root}::rows"
        return store

    def finish(self, manifest: dict[str, Any]) -> None:
        draft = self._root.parent
        for array in list(self._root.iterdir()):
            array.rename(draft / array.name)
        self._root.rmdir()
        (draft / METADATA).write_bytes(group_metadata({MANIFEST_KEY: manifest}))


@contextmanager
def folder_writer(destination: str, overwrite: bool) -> Iterator[Writer]:
    with replacing(destination, folder=True, wait=False) as draft:
        require_vacant(destination, overwrite)
        yield FolderWriter(draft, destination)
        # Someone may have saved something there in the meantime.
        require_vacant(destination, overwrite)


def require_vacant(destination: str, overwrite: bool) -> None:
    if not os.path.exists(destination):
        return
    foreign = None
    if os.path.isdir(destination):
        entries = set(os.listdir(destination)) - {".DS_Store"}
        if not entries:
            return
        attributes = (read_metadata(destination) or {}).get("attributes")
        manifest = attributes.get(MANIFEST_KEY) if isinstance(attributes, dict) else None
        # A store whose manifest is lost is known by its arrays, and one copied from a bucket has a prefix.
        if manifest is not None or entries >= {"rows", "row_norms", "column_norms", "checksums"}:
            prefix = str(manifest.get("prefix")).rstrip("/") if isinstance(manifest, dict) else ""
            foreign = entries - ARRAY_NAMES - {METADATA, prefix}
    require_replaceable(destination, foreign, overwrite)
