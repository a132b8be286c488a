"""HDF5 files and datasets of any layout, read through h5py."""

import errno
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

from fkaczmarz.arrays import Array, DType
from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays.tiled import SlicedStore, plain_pieces
from fkaczmarz.io.store import UNTYPED, typed

_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))


class Hdf5Store(SlicedStore):
    """Any dataset that h5py can read."""

    def __init__(self, name: str, dataset: Any) -> None:
        dtype, filtered = value_type(dataset.dtype), bool(filters_of(dataset))
        # HDF5 reads any part of an unfiltered chunk, so its grid need not be ours.
        super().__init__(
            name, dataset.shape, dtype, dataset.chunks if filtered else plain_pieces(dataset.shape, dtype)
        )
        self.decoded, self._dataset = filtered, dataset
        if dtype.kind == "V":
            self.about.notes.append(f"{name} {UNTYPED}")
        elif isinstance(saved := dataset.id.get_type(), h5py.h5t.TypeFloatID):
            # HDF5 widens a type that NumPy lacks, such as its own bfloat16. The last field counts the mantissa's bits.
            self.epsilon = max(self.epsilon, 2.0 ** -saved.get_fields()[-1])

    def region(self, rows: slice, columns: slice) -> Array:
        values = np.asarray(self._dataset[(rows, columns)[: self._dataset.ndim]])
        if values.dtype.names:
            real, imaginary = (values[field] for field in values.dtype.names)
            values = real.astype(self.dtype)
            values.imag = imaginary
        return values.view(typed(values.dtype))


def value_type(stored: DType) -> DType:
    """``stored``, with a record of real and imaginary parts taken as complex."""
    if stored.names in _COMPLEX_FIELDS and stored[0].kind in "iuf":
        return np.result_type(stored[0], stored[1], np.complex64)
    return typed(stored)


def open_file(path: str) -> Any:
    # Chunks are read whole and once, so a cache would only take memory.
    try:
        return h5py.File(path, "r", rdcc_nbytes=0)
    except BlockingIOError:
        raise InputError(f"{path} is open for writing in another program. Close it there first.") from None
    except OSError as error:
        # Some file systems have no locks, and this process may have the file open without one.
        if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP) and " lock" not in str(error):
            raise
    return h5py.File(path, "r", rdcc_nbytes=0, locking=False)


def filters_of(dataset: Any) -> list[tuple[int, tuple[int, ...]]]:
    """The number and the options of each filter, in the order in which they were applied."""
    plan = dataset.id.get_create_plist()
    return [(code, options) for code, _, options, _ in map(plan.get_filter, range(plan.get_nfilters()))]


def require_filters(name: str, dataset: Any) -> None:
    plan = dataset.id.get_create_plist()
    for code, _, _, title in map(plan.get_filter, range(plan.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            # Importing it registers its filters.
            with suppress(ImportError):
                import hdf5plugin  # noqa: F401
        if not h5py.h5z.filter_avail(code):
            called = f" ({title.decode(errors='replace').partition(';')[0]})" if title else ""
            raise InputError(
                f"{name} is compressed with HDF5 filter {code}{called}, which is not installed. The usual "
                "filters come with: pip install hdf5plugin"
            )
