"""NumPy arrays that are memory maps of a file."""

import mmap
import os
from typing import Any

import numpy as np

from fkaczmarz.arrays import MB, Array
from fkaczmarz.io.arrays.raw import FileStore
from fkaczmarz.io.store import Store, Transposed


def mapped_store(name: str, array: Array) -> Store | None:
    """Read a memory map from its file, so that its pages do not pile up as resident memory."""
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    fortran = array.ndim == 2 and not array.flags.c_contiguous
    if not isinstance(owner, mmap.mmap) or not (array.T if fortran else array).flags.c_contiguous:
        return None
    found = _shared_mapping(array.ctypes.data)
    if found is None:
        return None
    path, offset = found
    try:
        store = FileStore(
            name, path, array.T.shape if fortran else array.shape, array.dtype, lambda i, j: offset
        )
    except OSError:
        return None
    return Transposed(store, native=True) if fortran else store


def _shared_mapping(address: int) -> tuple[str, int] | None:
    """The file and offset behind ``address``, unless the map is private or its file was replaced."""
    try:
        with open("/proc/self/maps", "rb", buffering=MB // 16) as lines:
            for line in lines:
                span, access, offset, *rest = line.rstrip(b"\n").split(maxsplit=5)
                low, high = (int(end, 16) for end in span.split(b"-"))
                if low <= address < high:
                    path = os.fsdecode(rest[-1])
                    usable = access.endswith(b"s") and os.path.isabs(path) and not path.endswith("(deleted)")
                    return (path, int(offset, 16) + address - low) if usable else None
    except OSError:
        return None
    return None
