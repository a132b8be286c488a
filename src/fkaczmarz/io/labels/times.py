"""Times as NetCDF and xarray save them: a count of units since an epoch, in some calendar. cftime decodes them."""

import re
from datetime import timedelta

import numpy as np

from fkaczmarz.arrays import Array

#: cftime ignores an offset whose hour has one digit, as in the CF conventions' own '-6:00'.
_SHORT_OFFSET = re.compile(r"(?<=\s[-+])(?=\d(:\d\d)?\s*$)")
#: cftime keeps no more than an epoch's microseconds, and xarray puts nanoseconds there.
_FRACTION = re.compile(r"(?<=:\d\d)\.(\d+)")
_COARSE = ("d", "h", "min", "mon", "common")


def decode_times(counts: Array, units: str, calendar: str) -> Array:
    """``counts`` as moments in UTC, or as they are if ``units`` such as 'days since 1850-01-01' cannot be read.

    The result is of datetime64, or of text if the calendar has days that ours lacks. A date is the one that its
    own calendar prints, which is how it appears in a table.
    """
    import cftime

    unit, since, epoch = " ".join(units.split()).partition(" since ")
    if not since or counts.dtype.kind not in "iuf" or not np.isfinite(counts).all():
        return counts
    unit, values = unit.lower(), counts.astype(np.float64 if counts.dtype.kind == "f" else np.int64)
    fraction = _FRACTION.search(epoch)
    nanoseconds = np.full(len(counts), int(fraction[1].ljust(9, "0")[:9]) if fraction else 0)
    epoch = _SHORT_OFFSET.sub("0", _FRACTION.sub("", epoch))
    if unit.startswith("nanosecond"):
        unit, (values, rest) = "microseconds", np.divmod(counts.astype(np.int64), 1000)
        nanoseconds += rest
    try:
        dates = cftime.num2date(values, f"{unit} since {epoch}", calendar.lower() or "standard")
    except (ValueError, OverflowError, TypeError):
        return counts
    if counts.dtype.kind == "f" and unit.startswith(_COARSE):
        # A third of a day is not exact in binary, and would miss 08:00 by some microseconds.
        dates = [
            date + timedelta(microseconds=round(date.microsecond, -3) - date.microsecond) for date in dates
        ]
    microseconds, nanoseconds = np.divmod(nanoseconds, 1000)
    if microseconds.any():
        dates = [
            date + timedelta(microseconds=int(more)) for date, more in zip(dates, microseconds, strict=True)
        ]
    texts = [date.isoformat() for date in dates]
    try:
        moments = np.array(texts, "M8[us]")
    except ValueError:
        return np.array([text.replace("T", " ").removesuffix(" 00:00:00") for text in texts], object)
    return (
        moments.astype("M8[ns]") + nanoseconds.astype("m8[ns]")
        if nanoseconds.any() or "nano" in units
        else moments
    )
