"""What the program that wrote an HDF5 dataset meant by its numbers: NetCDF, R, Octave and old AnnData."""

from typing import Any

import h5py
import numpy as np

from fkaczmarz.io.arrays.anndata import text
from fkaczmarz.io.arrays.netcdf import ATTRIBUTES, unpacked
from fkaczmarz.io.faults import categorical
from fkaczmarz.io.store import Store

_NETCDF_MARKS = ("_Netcdf4Dimid", "_Netcdf4Coordinates")
_RHDF5_MARKS = ("rhdf5-NA.OK", "storage.mode")
#: R's NA for integers. HDF5 clips it to the least value of a narrower type.
_R_INTEGER_NA = -(2**31)
#: The members of an enumeration that holds truth values. hdf5r adds the last.
_LOGICAL = {"FALSE", "TRUE", "NA"}


def holds_codes(dataset: Any) -> bool:
    """Whether the numbers of ``dataset`` only stand for categories or characters."""
    members = h5py.check_enum_dtype(dataset.dtype)
    if members is not None and not {text(name).upper() for name in members} <= _LOGICAL:
        return True
    if "string" in (_octave_type(dataset) or ""):
        return True
    # AnnData 0.7 points to a column's categories by a reference.
    return "categories" in dataset.attrs and isinstance(dataset.attrs["categories"], h5py.Reference)


def as_meant(store: Store, dataset: Any) -> Store:
    """``store``, which holds the raw values of ``dataset``, unpacked and with its missing values marked."""
    if holds_codes(dataset):
        store.close()
        raise categorical(store.name)
    writer = _transposing_writer(dataset)
    if transposed := writer is not None and min(store.shape) > 1:
        rows, columns = store.shape
        store.about.notes.append(
            f"{store.name} was saved by {writer}, so the file holds the transpose: it is read as {rows} × "
            f"{columns}, and was {columns} × {rows} there. For that matrix, pass `transpose_u=True` or "
            "`transpose_v=True`."
        )
    attributes = {key: dataset.attrs[key] for key in ATTRIBUTES if key in dataset.attrs}
    netcdf = "_NCProperties" in dataset.file.attrs or any(mark in dataset.attrs for mark in _NETCDF_MARKS)
    meant = unpacked(store, attributes, netcdf=netcdf, marks=_r_marks(dataset))
    meant.about.features_by_rows = transposed
    return meant


def _r_marks(dataset: Any) -> list[int]:
    """The values that stand for R's NA."""
    members = h5py.check_enum_dtype(dataset.dtype)
    if members is not None:
        return [value for name, value in members.items() if text(name) == "NA"]
    if not any(mark in dataset.attrs for mark in _RHDF5_MARKS):
        return []
    if dataset.dtype.kind != "i":
        return []
    least = int(np.iinfo(dataset.dtype).min)
    return sorted({least, max(least, _R_INTEGER_NA)})


def _transposing_writer(dataset: Any) -> str | None:
    if _octave_type(dataset):
        return "Octave"
    # R's writers of AnnData transpose on purpose, so that the file holds what its format asks for.
    if any(mark in dataset.attrs for mark in _RHDF5_MARKS) and "encoding-type" not in dataset.attrs:
        return "R's rhdf5 (unless with native=TRUE)"
    return None


def _octave_type(dataset: Any) -> str | None:
    """Octave saves a variable as a group with the members 'type' and 'value'."""
    if not (dataset.name or "").endswith("/value") or "OCTAVE_NEW_FORMAT" not in dataset.parent.attrs:
        return None
    kind = dataset.parent.get("type")
    return text(kind[()]) if isinstance(kind, h5py.Dataset) and kind.shape == () else "matrix"
