"""Zarr v2 and v3: arrays and groups, in a folder or in any store of the zarr library."""

import base64
import os
import posixpath
import struct
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from fkaczmarz.checks import Checks
from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays import anndata
from fkaczmarz.io.arrays.netcdf import unpacked
from fkaczmarz.io.arrays.packed import MANIFEST_KEY
from fkaczmarz.io.arrays.unwritten import check_written
from fkaczmarz.io.arrays.zarr.files import ChunkFiles
from fkaczmarz.io.arrays.zarr.keys import keys_in
from fkaczmarz.io.arrays.zarr.layout import read_json, read_metadata, simple_layout
from fkaczmarz.io.arrays.zarr.library import ZarrStore, refuse_pickle, rekeyed
from fkaczmarz.io.arrays.zarr.members import holds_codes, numeric_arrays, open_node
from fkaczmarz.io.arrays.zarr.plain import plain_store
from fkaczmarz.io.arrays.zarr.quiet import ignoring_warnings
from fkaczmarz.io.container import Container, Role
from fkaczmarz.io.faults import categorical, reading
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.store import Store, View, as_matrix

METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")
_KIND = "Zarr store"


class ZarrContainer(Container):
    """A Zarr array or group. ``backend`` is a zarr store; without one, ``path`` is a local folder."""

    format = "zarr"
    lazy = True
    #: Where the array or group lies within the backend.
    root = ""

    def __init__(self, path: str, backend: Any = None, workspace: Workspace | None = None) -> None:
        super().__init__(path, workspace)
        self._backend = backend
        self._folder = os.path.abspath(path) if backend is None else None
        with reading(path, _KIND):
            self._metadata = (read_metadata(self._folder) if self._folder else None) or {}

    def arrays(self) -> dict[str, tuple[int, ...]]:
        if layout := simple_layout(self._metadata):
            return {"": layout.shape}
        with self._library(""):
            return dict(sorted(numeric_arrays(self._node(""))))

    def choose(self, role: Role) -> str:
        if "shape" in self._metadata:
            return ""
        with self._library(""):
            return "" if hasattr(self._node(""), "shape") else super().choose(role)

    def manifest(self) -> Any:
        with self._library(""):
            attributes = self._metadata.get("attributes", {}) if self._metadata else self._node("").attrs
            return attributes.get(MANIFEST_KEY)

    def open(self, name: str, *, complete: bool = False) -> Store:
        name = name.strip("/")
        if ".." in name.split("/"):
            raise self.missing(name)
        label = self.label(name)
        with reading(label, _KIND):
            if self._folder and (
                store := folder_store(
                    label, os.path.join(self._folder, name), self.workspace.checks, complete
                )
            ):
                return store
        with self._library(name):
            node = self._node(name, complete)
            if hasattr(node, "shape"):
                refuse_pickle(label, node)
                store = self._through_library(name, node, complete)
                return (
                    _checked_when_read(store, self.workspace.checks)
                    if store.remote and not complete
                    else store
                )
            if anndata.encoding(node.attrs) is None:
                raise self.missing(name)
            return anndata.open_encoded(
                label, node.attrs, lambda key: self.open(f"{name}/{key}"), self.workspace
            )

    def attributes(self, name: str) -> Mapping[str, Any]:
        return self._described(name).get("attributes") or {}

    def coordinates(self, name: str) -> list[str | None]:
        metadata = self._described(name)
        dimensions = metadata.get("dimension_names") or self.attributes(name).get("_ARRAY_DIMENSIONS") or ()
        paths = [posixpath.join(posixpath.dirname(name), str(dimension)) for dimension in dimensions]
        return [
            path if path != name and len(self._described(path).get("shape", ())) == 1 else None
            for path in paths
        ]

    def node(self, name: str) -> Any:
        with self._library(name):
            return self._node(name)

    def _described(self, name: str) -> Mapping[str, Any]:
        """The metadata of a member. They are empty if it is absent or damaged, which opening it would report."""
        if not name or ".." in name.split("/"):
            return {}
        with suppress(InputError), self._library(name):
            if self._folder:
                folder = os.path.join(self._folder, name)
                return read_metadata(folder) or {"attributes": read_json(folder, ".zattrs")}
            return dict(open_node(self._backend, f"{self.root}{name}").metadata.to_dict())
        return {}

    def close(self) -> None:
        if self._backend is not None:
            self._backend.close()

    def _through_library(self, name: str, array: Any, complete: bool) -> Store:
        return library_store(self.label(name), array, self.workspace.checks, complete=complete)

    @contextmanager
    def _library(self, name: str) -> Iterator[None]:
        # It warns of every type, codec and stray file that the specification does not cover.
        with reading(self.label(name), _KIND), ignoring_warnings():
            yield

    def _node(self, name: str, complete: bool = False) -> Any:
        store = self._folder if self._backend is None else self._backend
        try:
            return open_node(store, f"{self.root}{name}".strip("/"))
        except FileNotFoundError:
            if complete:
                raise self.lost(name) from None
            if name:
                raise self.missing(name) from None
            raise InputError(
                f"{self.path} is not a Zarr array or group: it has no valid {', '.join(METADATA_FILES[:2])} "
                f"or {METADATA_FILES[2]}. Check the path, and that it was written completely."
            ) from None


def folder_store(name: str, folder: str, checks: Checks, complete: bool = False) -> Store | None:
    """The array in a local folder, if it can be read without the zarr library."""
    metadata = read_metadata(folder) or {}
    layout = simple_layout(metadata)
    if layout is None:
        return None
    layout = layout.keyed_as(keys_in(folder))
    files = ChunkFiles(name, folder, layout, complete=complete)
    store = plain_store(name, files, layout)
    if complete:
        return store
    return checked(as_meant(store, metadata), layout.chunks, files.written(keys_in(folder)), checks)


def library_store(
    name: str, array: Any, checks: Checks, *, complete: bool = False, remote: bool = False
) -> Store:
    store = ZarrStore(name, rekeyed(array, remote=remote), complete=complete)
    store.remote = remote
    if complete:
        return store
    meant = as_meant(store, array.metadata.to_dict())
    return (
        _checked_when_read(meant, checks)
        if remote
        else checked(meant, store.file_shape, store.written_files(), checks)
    )


def _checked_when_read(store: Store, checks: Checks) -> Store:
    """Looking for all of a remote array's chunks takes a request for each, so it waits until one is found absent."""
    raw = store.base if isinstance(store, View) else store
    if isinstance(raw, ZarrStore) and not _is_mask(store):
        raw.check_absent = lambda: check_written(
            store, raw.file_shape, raw.written_files(), checks, omits_fill=True
        )
    return store


def _is_mask(store: Store) -> bool:
    """A mask, such as that of a nullable column, is usually false throughout, and then has no chunk at all."""
    return store.vector and store.dtype.kind == "b"


def checked(
    store: Store, chunks: tuple[int, ...], written: Iterable[tuple[int, int]], checks: Checks
) -> Store:
    """``store``, unless ``check_written`` refuses it."""
    if _is_mask(store):
        return store
    try:
        check_written(store, as_matrix(chunks), written, checks, omits_fill=True)
    except BaseException:
        store.close()
        raise
    return store


def as_meant(store: Store, metadata: Mapping[str, Any]) -> Store:
    """Apply the NetCDF attributes that xarray writes to Zarr."""
    attributes = dict(metadata.get("attributes") or {})
    if holds_codes(attributes):
        store.close()
        raise categorical(store.name)
    if isinstance(mark := attributes.get("_FillValue"), str):
        attributes["_FillValue"] = (
            struct.unpack("<d", base64.b64decode(mark))[0] if len(mark) == 12 else float(mark)
        )
    elif isinstance(mark, list):
        del attributes["_FillValue"]
    elif "_ARRAY_DIMENSIONS" in attributes and store.dtype.kind in "iuf" and metadata["zarr_format"] == 2:
        # In version 2 xarray keeps the mark as the fill value, which is null if there is none.
        fill = metadata.get("fill_value")
        attributes.setdefault("_FillValue", float(fill) if isinstance(fill, str) else fill)
    return unpacked(store, {key: value for key, value in attributes.items() if value is not None})
