"""safetensors files: the length of a JSON header, that header, and then each tensor's bytes in C order.

They are read in place rather than through the safetensors library, which maps the whole file into memory.
"""

import json
import math
import os

import ml_dtypes
import numpy as np

from fkaczmarz.arrays import show_bytes
from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays.raw import FileStore
from fkaczmarz.io.container import Container
from fkaczmarz.io.faults import reading
from fkaczmarz.io.store import Store

_KIND = "safetensors file"
#: The format's own limit.
_LONGEST_HEADER = 100_000_000
_TYPES = {
    "BOOL": "?", "U8": "u1", "I8": "i1", "U16": "<u2", "I16": "<i2", "U32": "<u4", "I32": "<i4", "U64": "<u8",
    "I64": "<i8", "F16": "<f2", "F32": "<f4", "F64": "<f8", "C64": "<c8", "BF16": ml_dtypes.bfloat16,
    "F8_E4M3": ml_dtypes.float8_e4m3fn, "F8_E5M2": ml_dtypes.float8_e5m2,
}  # fmt: skip


class SafetensorsContainer(Container):
    format = "safetensors"
    lazy = True

    def __init__(self, path: str) -> None:
        super().__init__(path)
        with reading(path, _KIND), open(path, "rb") as file:
            length, self._size = int.from_bytes(file.read(8), "little"), os.fstat(file.fileno()).st_size
            if length > min(_LONGEST_HEADER, self._size - 8):
                raise ValueError(f"its header claims {show_bytes(length)}")
            self._start, self._tensors = 8 + length, json.loads(file.read(length))
            self._tensors.pop("__metadata__", None)
            self._shapes = {name: tuple(entry["shape"]) for name, entry in self._tensors.items()}
            if not all(type(side) is int and side >= 0 for shape in self._shapes.values() for side in shape):
                raise ValueError("its header has an impossible shape")

    def arrays(self) -> dict[str, tuple[int, ...]]:
        return self._shapes

    def open(self, name: str, *, complete: bool = False) -> Store:
        if name not in self._tensors:
            raise self.missing(name)
        label, entry, shape = self.label(name), self._tensors[name], self._shapes[name]
        with reading(label, _KIND):
            if entry["dtype"] not in _TYPES:
                raise InputError(f"{label} has the type {entry['dtype']}, which is not read. Save it as F32.")
            dtype, (begin, end) = np.dtype(_TYPES[entry["dtype"]]), map(int, entry["data_offsets"])
            if begin < 0 or end - begin != math.prod(shape) * dtype.itemsize:
                raise ValueError("its shape and its size in the header disagree")
            if self._start + end > self._size:
                raise ValueError(
                    f"it ends {show_bytes(self._start + end - self._size)} before the tensor does"
                )
        return FileStore(label, self.path, shape, dtype, lambda i, j: self._start + begin)
