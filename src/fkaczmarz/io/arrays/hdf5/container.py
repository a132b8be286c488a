"""HDF5 files, and the formats that are HDF5 inside: AnnData, NetCDF-4 and MATLAB v7.3."""

import json
from collections.abc import Mapping
from functools import cached_property
from itertools import islice
from typing import Any

import h5py

from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays import anndata
from fkaczmarz.io.arrays.hdf5.conventions import as_meant, holds_codes
from fkaczmarz.io.arrays.hdf5.dataset import dataset_store
from fkaczmarz.io.arrays.hdf5.library import open_file, value_type
from fkaczmarz.io.arrays.hdf5.single_cell import counts_shape, counts_store, holds_counts
from fkaczmarz.io.arrays.matlab import NUMERIC_CLASSES, not_numeric
from fkaczmarz.io.arrays.packed import MANIFEST_KEY
from fkaczmarz.io.container import Container, Role
from fkaczmarz.io.faults import reading
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.store import Store, Transposed, holds_numbers

_KIND = "HDF5 file"
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_DEEPEST = 32


class Hdf5Container(Container):
    format = "hdf5"
    lazy = True

    def __init__(self, path: str, workspace: Workspace | None = None) -> None:
        super().__init__(path, workspace)
        with reading(path, _KIND):
            self._file = open_file(path)

    def arrays(self) -> dict[str, tuple[int, ...]]:
        return self._contents[0]

    @cached_property
    def _contents(self) -> tuple[dict[str, tuple[int, ...]], list[str]]:
        """The shape of each numeric array, and the names of the links to other files that lead nowhere."""
        found: dict[str, tuple[int, ...]] = {}
        dead: list[str] = []

        def visit(group: Any, prefix: str, above: list[Any]) -> None:
            for key in group:
                # MATLAB keeps the contents of cells and objects in #refs# and #subsystem#.
                node = None if key in ("#refs#", "#subsystem#") else group.get(key)
                if isinstance(node, h5py.Group) and not _is_array(node):
                    if node.id not in above and len(above) < _DEEPEST:
                        visit(node, f"{prefix}{key}/", [*above, node.id])
                elif isinstance(node, h5py.Group | h5py.Dataset) and (shape := _shape(node)) is not None:
                    found[prefix + key] = shape
                elif node is None and isinstance(group.get(key, getlink=True), h5py.ExternalLink):
                    dead.append(prefix + key)

        with reading(self.path, _KIND):
            visit(self._file, "", [self._file.id])
        return found, dead

    def manifest(self) -> Any:
        with reading(self.path, _KIND):
            text = self._file.attrs.get(MANIFEST_KEY)
        try:
            return None if text is None else json.loads(text)
        except (ValueError, TypeError):
            raise InputError(f"{self.path} is damaged: its manifest is not valid. Pack it again.") from None

    def open(self, name: str, *, complete: bool = False) -> Store:
        with reading(self.label(name), _KIND):
            node = self._file.get(name) if name else None
            if node is None and name and name in self._file:
                self._refuse_dead_link(name)
                node = self._file[name]
            if complete and not isinstance(node, h5py.Dataset):
                raise self.lost(name)
            self._refuse_pandas(name)
            if node is None or not _is_array(node):
                raise self.missing(name)
            if complete:
                return dataset_store(self.label(name), node, self.workspace.checks, complete=True)
            if holds_counts(node):
                return counts_store(self.label(name), node, self.workspace)
            return node_store(self.label(name), node, self.workspace)

    def choose(self, role: Role) -> str:
        with reading(self.path, _KIND):
            for key in islice(self._file, _DEEPEST):
                self._refuse_pandas(key)
        # What a dead link stood for may be the array that is meant.
        if dead := self._contents[1]:
            self._refuse_dead_link(dead[0], " To read another array, name it.")
        # A loom file also has layers, embeddings and graphs.
        if role != "vector" and "matrix" in self.arrays() and holds_counts(self._file["matrix"]):
            return "matrix"
        return super().choose(role)

    def _refuse_dead_link(self, name: str, more: str = "") -> None:
        if isinstance(link := self._file.get(name, getlink=True), h5py.ExternalLink):
            raise InputError(
                f"{self.label(name)} is a link to {link.filename}::{link.path}, which cannot be opened. Put "
                f"it back.{more}"
            )

    def attributes(self, name: str) -> Mapping[str, Any]:
        with reading(self.label(name), _KIND):
            node = self._file.get(name or "/")
            return {} if node is None else node.attrs

    def coordinates(self, name: str) -> list[str | None]:
        with reading(self.label(name), _KIND):
            if "DIMENSION_LIST" not in self.attributes(name):
                return []
            scales = [dimension[0] if len(dimension) else None for dimension in self._file[name].dims]
            return [
                None
                if scale is None or _BARE_DIMENSION in anndata.text(scale.attrs.get("NAME"))
                else scale.name
                for scale in scales
            ]

    def node(self, name: str) -> Any:
        return self._file[name or "/"]

    def _refuse_pandas(self, name: str) -> None:
        if "pandas_type" in self.attributes(name):
            raise InputError(
                f"{self.label(name)} is a table in pandas' own HDF layout, which splits the columns by type, and "
                "is not read. Load it with pandas.read_hdf, and save it with to_parquet."
            )

    def close(self) -> None:
        self._file.close()


def node_store(name: str, node: Any, workspace: Workspace) -> Store:
    """A dataset, or a group that encodes one array, as the program that wrote it meant it."""
    if "MATLAB_class" in node.attrs:
        return _matlab_store(name, node, workspace)
    if isinstance(node, h5py.Group):
        return anndata.open_encoded(
            name,
            node.attrs,
            lambda key: dataset_store(f"{name}/{key}", node[key], workspace.checks),
            workspace,
        )
    return dataset_store(name, node, workspace.checks, decode=lambda store: as_meant(store, node))


def _is_array(node: Any) -> bool:
    if not isinstance(node, h5py.Group):
        return isinstance(node, h5py.Dataset)
    return "MATLAB_sparse" in node.attrs or anndata.encoding(node.attrs) is not None or holds_counts(node)


def _shape(node: Any) -> tuple[int, ...] | None:
    """The shape that the user sees, or None if ``node`` holds no numbers."""
    attributes = node.attrs
    if holds_counts(node):
        return counts_shape(node)
    if "MATLAB_sparse" in attributes:
        return int(attributes["MATLAB_sparse"]), len(node["jc"]) - 1
    if isinstance(node, h5py.Group):
        return anndata.encoded_shape(attributes, lambda key: node[key].shape)
    try:
        numeric = holds_numbers(value_type(node.dtype)) and not holds_codes(node)
    except TypeError:
        numeric = False
    if not numeric or node.shape is None or anndata.text(attributes.get("NAME")).startswith(_BARE_DIMENSION):
        return None
    if "MATLAB_class" not in attributes:
        return tuple(node.shape)
    if anndata.text(attributes["MATLAB_class"]) not in NUMERIC_CLASSES:
        return None
    return (0, 0) if attributes.get("MATLAB_empty") else tuple(node.shape[::-1])


def _matlab_store(name: str, node: Any, workspace: Workspace) -> Store:
    shape = _shape(node)
    if shape is None:
        raise not_numeric(name, anndata.text(node.attrs["MATLAB_class"]))
    if 0 in shape:
        raise InputError(f"{name} is empty. Check how it was saved.")
    if isinstance(node, h5py.Group):
        return anndata.open_compressed(
            name,
            shape,
            lambda key: dataset_store(f"{name}/{key}", node[key], workspace.checks),
            ("data", "ir", "jc"),
            True,
            workspace,
            padded=True,
        )
    store = dataset_store(name, node, workspace.checks)
    return Transposed(store, native=True) if node.ndim == 2 else store
