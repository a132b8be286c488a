"""A factor store as an HDF5 file, whose dimension scales make it a NetCDF-4 file too."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py

from fkaczmarz.arrays import Array
from fkaczmarz.formats.factors import MANIFEST_KEY, TEXT
from fkaczmarz.packing.writers.hdf5 import Hdf5Writer
from fkaczmarz.storage.packed import Part

#: NetCDF's name for a dimension scale that only gives a length.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."


class Hdf5Group(Hdf5Writer):
    def __init__(self, draft: Path) -> None:
        super().__init__(draft)
        self._dimensions: dict[str, tuple[str, ...]] = {}

    def add(self, name: str, part: Part, dimensions: tuple[str, ...], attributes: Mapping[str, str]) -> None:
        self._dimensions[name] = dimensions
        if part.dtype == TEXT:
            self._editor.apply(lambda file: file.create_dataset(name, part.shape, h5py.string_dtype()).name)
        else:
            self.declare(name, part)
        self._editor.apply(lambda file: file[name].attrs.update(attributes))

    def put(self, name: str, index: tuple[int, ...], chunk: Array) -> None:
        def write_text(file: Any) -> None:
            start = index[0] * len(chunk)
            file[name][start : start + len(chunk)] = chunk[: len(file[name]) - start]

        if chunk.dtype == object:
            self._editor.apply(write_text)
        else:
            super().put(name, index, chunk)

    def finish(self, manifest: dict[str, Any]) -> None:
        self._editor.apply(self._attach_dimensions)
        self._editor.apply(lambda file: file.attrs.create(MANIFEST_KEY, json.dumps(manifest)))
        self._editor.apply(h5py.File.close)

    def _attach_dimensions(self, file: Any) -> None:
        for name, dimensions in self._dimensions.items():
            for axis, dimension in enumerate(dimensions):
                if dimension not in file:
                    length = file[name].shape[axis]
                    file.create_dataset(dimension, (length,), "f4").make_scale(
                        f"{_BARE_DIMENSION}{length:10}"
                    )
                elif not file[dimension].is_scale:
                    file[dimension].make_scale(dimension)
                if dimension != name:
                    file[name].dims[axis].attach_scale(file[dimension])
