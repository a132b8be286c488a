"""A Zarr array or group in a zip file, at its root or in one folder of it."""

import json
import posixpath
import zipfile
from typing import Any

from fkaczmarz.io.arrays.zarr.container import METADATA_FILES, ZarrContainer, as_meant, checked
from fkaczmarz.io.arrays.zarr.internals import on_zarr_loop
from fkaczmarz.io.arrays.zarr.keys import CHUNK_KEY
from fkaczmarz.io.arrays.zarr.layout import simple_layout
from fkaczmarz.io.arrays.zarr.plain import oriented
from fkaczmarz.io.arrays.zipped import MemberStore, is_stored
from fkaczmarz.io.faults import reading
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.store import Store


def zarr_root(names: list[str]) -> str | None:
    """The prefix of the outermost Zarr node among the ``names`` in an archive, if there is one."""
    nodes = {posixpath.dirname(name) for name in names if posixpath.basename(name) in METADATA_FILES}
    if not nodes:
        return None
    root = min(nodes, key=len)
    return f"{root}/" if root and all(f"{node}/".startswith(f"{root}/") for node in nodes) else ""


class ZippedZarrContainer(ZarrContainer):
    def __init__(self, path: str, workspace: Workspace) -> None:
        from zarr.storage import ZipStore

        with reading(path, "zip file"):
            with zipfile.ZipFile(path) as archive:
                self._members = {member.filename: member for member in archive.infolist()}
            backend = on_zarr_loop(ZipStore.open(path, mode="r"))
        super().__init__(path, backend, workspace)
        self.root = zarr_root(list(self._members)) or ""

    def _through_library(self, name: str, array: Any, complete: bool) -> Store:
        prefix = f"{array.path}/" if array.path else ""
        chunks = {
            key[len(prefix) :]: member
            for key, member in self._members.items()
            if key.startswith(prefix) and CHUNK_KEY.fullmatch(key[len(prefix) :])
        }
        with zipfile.ZipFile(self.path) as archive:
            metadata = json.loads(archive.read(prefix + METADATA_FILES[3 - array.metadata.zarr_format]))
        layout = simple_layout(metadata)
        if (
            layout is None
            or layout.compressor
            or layout.shards
            or complete
            or not all(map(is_stored, chunks.values()))
        ):
            return super()._through_library(name, array, complete)
        layout = layout.keyed_as(chunks)

        def member(i: int, j: int) -> zipfile.ZipInfo | None:
            return chunks.get(layout.key(j, i) if layout.fortran else layout.key(i, j))

        shape, grid = layout.stored
        store = oriented(
            layout,
            MemberStore(self.label(name), self.path, shape, layout.dtype, member, grid),
        )
        store = as_meant(store, {**metadata, "attributes": dict(array.attrs)})
        return checked(store, layout.chunks, layout.files_among(chunks), self.workspace.checks)
