"""The index of a pandas or xarray object, as labels."""

from typing import Any

from fkaczmarz.io.labels.base import Axis, sliced
from fkaczmarz.io.tables.titles import names_index


def index_labels(index: Any) -> Axis:
    """The levels of a pandas index. The default one, which only counts, is no label."""
    if type(index).__name__ == "RangeIndex" and (index.start, index.step, index.name) == (0, 1, None):
        return ()
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    titles = ["" if title is None or names_index(str(title)) else str(title) for title in index.names]
    return tuple(
        sliced(title, _in_utc(level), weak=not title and level.dtype.kind in "iu")
        for title, level in zip(titles, levels, strict=True)
    )


def _in_utc(values: Any) -> Any:
    """An index or a series, with any time zone taken out, as Parquet holds its times."""
    return getattr(values, "dt", values).tz_convert(None) if getattr(values.dtype, "tz", None) else values
