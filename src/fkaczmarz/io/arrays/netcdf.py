"""The attributes by which NetCDF and xarray pack values and mark missing ones."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fkaczmarz.arrays import MB, Array, DType, parts, spans
from fkaczmarz.errors import InputError
from fkaczmarz.io.faults import MissingValueError, place
from fkaczmarz.io.store import Store, View

ATTRIBUTES = (
    "scale_factor", "add_offset", "_FillValue", "missing_value", "valid_min", "valid_max", "valid_range",
    "_Unsigned",
)  # fmt: skip
#: What NetCDF leaves in entries that were never written. Bytes have no value to spare.
_DEFAULT_FILL = {
    "i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806,
    "u8": 18446744073709551614, "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
}  # fmt: skip
_PIECE = MB // 16


def unpacked(
    store: Store, attributes: Mapping[str, Any], *, netcdf: bool = False, marks: Sequence[int] = ()
) -> Store:
    """``store`` as its attributes say that it is meant.

    The stored values in ``marks`` are missing too, and with ``netcdf`` so is the default fill.
    """
    found = {key: attributes[key] for key in ATTRIBUTES if key in attributes}
    if netcdf and store.dtype.str[1:] in _DEFAULT_FILL:
        found.setdefault("_FillValue", _DEFAULT_FILL[store.dtype.str[1:]])
    try:
        return _Unpacked(store, found, marks) if found or marks else store
    except BaseException:
        store.close()
        raise


def read_missing_as_nan(store: Store) -> None:
    """Have a store from ``unpacked`` give NaN for a missing value instead of refusing it."""
    if isinstance(store, _Unpacked):
        store.missing_as_nan = True
        store.dtype = store.dtype if store.dtype.kind in "fc" else np.dtype(np.float64)
        # A process that opened it again would refuse them.
        store.address = None


class _Unpacked(View):
    missing_as_nan = False

    def __init__(self, base: Store, attributes: dict[str, Any], marks: Sequence[int]) -> None:
        self._raw = _signed_as_declared(base.dtype, attributes.pop("_Unsigned", ""))
        numbers = {key: np.asarray(value).ravel() for key, value in attributes.items()}
        for key, value in numbers.items():
            if value.dtype.kind not in "biuf" or not value.size or (key == "valid_range" and value.size != 2):
                raise InputError(
                    f"{base.name} has the attribute {key} = {attributes[key]!r}, which cannot be applied. "
                    "Correct it or remove it."
                )
        self._scale, self._offset = numbers.pop("scale_factor", None), numbers.pop("add_offset", None)
        numbers = {key: self._as_stored(value, base.dtype) for key, value in numbers.items()}
        self._marks = [*numbers.get("_FillValue", ()), *numbers.get("missing_value", ()), *marks]
        ends = numbers.get("valid_range", [numbers.get(key, [None])[0] for key in ("valid_min", "valid_max")])
        self._low, self._high = self._packed_range(*ends)
        packing = [value for value in (self._scale, self._offset) if value is not None]
        dtype = np.result_type(self._raw, *packing)
        super().__init__(base, np.dtype(np.float64) if packing and dtype.kind in "biu" else dtype)
        self.overhead += 3 * MB + base.chunk_bytes * base.decoded

    def _as_stored(self, numbers: Array, stored: DType) -> Array:
        """An attribute's numbers, as they would be read if they were among the values."""
        if self._raw.kind == "f":
            with np.errstate(over="ignore"):
                return numbers.astype(self._raw)
        if self._raw != stored and numbers.dtype.kind in "iu":
            return numbers.astype(stored).view(self._raw)
        return numbers

    def _packed_range(self, low: Any, high: Any) -> tuple[Any, Any]:
        """The least and the greatest valid stored value, each None if there is no such limit.

        CF gives the range in stored units. But floats beside packed integers are usually in unpacked units, as
        in NCEP's reanalyses. Packing spreads a range over the type, so where whole numbers leave both readings
        open, the one that is nearer to the type's own span counts.
        """
        scale = 1.0 if self._scale is None else float(self._scale[0])
        offset = 0.0 if self._offset is None else float(self._offset[0])
        floats = [end for end in (low, high) if isinstance(end, np.floating)]
        if self._raw.kind not in "iu" or not floats or not scale or (scale, offset) == (1, 0):
            return low, high
        limits = np.iinfo(self._raw)
        if len(floats) == 2 and limits.min <= low < high <= limits.max and low % 1 == high % 1 == 0:
            share = (float(high) - float(low)) / (limits.max - limits.min)
            if abs(math.log(share)) < abs(math.log(share / abs(scale))):
                return low, high
        # A limit is packed as a value would be, by rounding.
        low, high = (None if end is None else np.round((float(end) - offset) / scale) for end in (low, high))
        return (low, high) if scale > 0 else (high, low)

    def read_into(self, row: int, column: int, out: Array) -> None:
        height, width = self.chunks if self.decoded else (1, min(out.shape[1], _PIECE))
        if width < out.shape[1]:
            width *= max(1, _PIECE // (height * width))
        height *= max(1, _PIECE // (height * min(width, self.shape[1])))
        for top, left, part in parts(row, column, out, (height, width)):
            stored = np.empty(part.shape, self.base.dtype)
            self.base.read_into(top, left, stored)
            for low, high in spans(0, len(stored), max(1, _PIECE // part.shape[1])):
                part[low:high] = self._unpack(stored[low:high].view(self._raw), top + low, left)

    def _unpack(self, raw: Array, row: int, column: int) -> Array:
        missing = np.zeros(raw.shape, bool)
        for mark in self._marks:
            missing |= np.isnan(raw) if np.isnan(mark) else raw == mark
        if self._low is not None:
            missing |= raw < self._low
        if self._high is not None:
            missing |= raw > self._high
        if missing.any() and not self.missing_as_nan:
            i, j = np.argwhere(missing)[0]
            remedy = "Remove the rows with missing values or fill them in"
            raise MissingValueError(
                f"{self.name} has a missing value at {place(row + i, column + j, self.vector)}: its "
                f"attributes mark {raw[i, j]} as no data",
                f"{remedy}. If 0 is a real value, save it with no fill value" if raw[i, j] == 0 else remedy,
            )
        values = raw.astype(self.dtype, copy=False)
        if self._scale is not None:
            values *= self._scale[0]
        if self._offset is not None:
            values += self._offset[0]
        if self.missing_as_nan:
            values[missing] = np.nan
        return values


def _signed_as_declared(stored: DType, unsigned: Any) -> DType:
    """``unsigned`` is the attribute _Unsigned, by which a format with bytes of one kind holds the other."""
    for word, kind in (("true", "u"), ("false", "i")):
        if word in str(unsigned).lower() and stored.kind in "iu":
            return np.dtype(f"{kind}{stored.itemsize}")
    return stored
