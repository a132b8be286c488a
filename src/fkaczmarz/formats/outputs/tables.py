"""A result as a table with a header: the labels of its rows, then its named columns."""

import csv
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fkaczmarz.arrays import MB, Array, spans
from fkaczmarz.errors import InputError
from fkaczmarz.storage.atomic import replacing
from fkaczmarz.storage.labels import base as labels
from fkaczmarz.storage.labels.keys import in_batches

TABLE_EXTENSIONS = (".csv", ".parquet")
_CELLS = 2**15
_ROW_GROUP_BYTES = 4 * MB
_PLAIN_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


@dataclass(frozen=True)
class Table:
    """``blocks`` are consecutive rows, with a column for each of ``names``. ``index`` has a label for each row."""

    index: labels.Axis
    names: list[str]
    blocks: Iterable[Array]

    @property
    def header(self) -> list[str]:
        """Distinct titles. The names come first in the choice, as programs look for those."""
        taken: set[str] = set()
        wanted = [*self.names, *(level.title or "index" for level in self.index)]
        for place, title in enumerate(wanted):
            count = 1
            while wanted[place] in taken:
                wanted[place], count = f"{title}_{count}", count + 1
            taken.add(wanted[place])
        return wanted[len(self.names) :] + wanted[: len(self.names)]

    def pieces(self) -> Iterator[tuple[list[Array], Array]]:
        """Yield the labels of each level and the values, for the same few rows."""
        batches = zip(*map(in_batches, self.index), strict=True)
        held: list[Array] = []
        for block in self.blocks:
            for low, high in spans(0, len(block), max(1, _CELLS // block.shape[1])):
                while low < high:
                    if self.index and not (held and len(held[0])):
                        held = list(next(batches))
                    count = min(high - low, len(held[0])) if held else high - low
                    yield [level[:count] for level in held], block[low : low + count]
                    held, low = [level[count:] for level in held], low + count


def write_table(path: str | os.PathLike[str], table: Table) -> None:
    """Atomically, as CSV or Parquet by the extension of ``path``."""
    with replacing(path) as draft:
        (_write_parquet if Path(path).suffix.lower() == ".parquet" else _write_csv)(draft, table)


def as_pandas(table: Table, flat: bool) -> Any:
    """A data frame indexed by the labels, or if ``flat`` a series. ``table`` has a single block."""
    pandas, (values,) = require_pandas("`labels=True`"), table.blocks
    levels = [np.concatenate([_typed(batch) for batch in in_batches(level)]) for level in table.index]
    titles, index = [level.title or None for level in table.index], None
    if levels:
        many = len(levels) > 1
        index = pandas.MultiIndex.from_arrays(levels, names=titles) if many else pandas.Index(levels[0])
        index.names = titles
    if flat:
        return pandas.Series(values[:, 0], index, name=table.names[0], copy=False)
    return pandas.DataFrame(values, index, table.names, copy=False)


def require_pandas(purpose: str) -> Any:
    try:
        import pandas
    except ImportError:
        raise InputError(f"{purpose} needs pandas. Install it with: pip install pandas") from None
    return pandas


def as_text(name: str) -> str:
    """``name``, after an apostrophe if a spreadsheet could take it for a formula. A negative number is none."""
    if name[:1].isascii() and name[:1].isalnum():
        return name
    visible = (
        each for each in unicodedata.normalize("NFKC", name) if each.isprintable() and not each.isspace()
    )
    risky = name[:1] in ("\t", "\r", "\n") or next(visible, "") in ("=", "+", "-", "@")
    return f"'{name}" if risky and not _PLAIN_NUMBER.fullmatch(name) else name


def _write_csv(path: Path, table: Table) -> None:
    with open(path, "w", newline="", encoding="utf-8", errors="replace") as file:
        # Quotes keep a name in one cell where a spreadsheet also splits at semicolons or tabs.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(map(as_text, table.header))
        for index, values in table.pieces():
            writer.writerows(zip(*map(_cells, [*index, *values.T]), strict=True))


def _cells(column: Array) -> list[Any]:
    """Numbers as they are, a gap as an empty cell, and anything else as text."""
    if column.dtype.kind not in "iufc":
        return list(map(as_text, labels.as_text(column)))
    cells: list[Any] = column.tolist()
    return ["" if cell != cell else cell for cell in cells] if np.isnan(column).any() else cells


def _typed(batch: Array) -> Array:
    return np.array(labels.as_text(batch), object) if batch.dtype.kind in "ST" else batch


def _write_parquet(path: Path, table: Table) -> None:
    import pyarrow as arrow
    from pyarrow import parquet

    def column(values: Array, kind: Any) -> Any:
        if kind == arrow.string():
            return arrow.array([text.encode(errors="replace") for text in labels.as_text(values)], kind)
        return arrow.array(np.ascontiguousarray(values), kind, from_pandas=True)

    def kind_of(batches: Iterable[Array]) -> Any:
        """Numbers and times keep their type, if all batches agree on it."""
        first, *others = {batch.dtype for batch in batches}
        if others or first.kind not in "biufM":
            return arrow.string()
        return column(np.zeros(1, first), None).type

    kinds = [kind_of(in_batches(level)) for level in table.index]
    held: list[Any] = []
    writer, size = None, 0
    with open(path, "wb") as file:
        try:
            for index, values in table.pieces():
                if writer is None:
                    kinds += [kind_of([values])] * len(table.names)
                    schema = arrow.schema(zip(table.header, kinds, strict=True))
                    writer = parquet.ParquetWriter(file, schema, use_dictionary=False)
                held.append(arrow.record_batch(list(map(column, [*index, *values.T], kinds)), schema=schema))
                if (size := size + held[-1].nbytes) >= _ROW_GROUP_BYTES:
                    writer.write_table(arrow.Table.from_batches(held))
                    held, size = [], 0
            if writer is not None and held:
                writer.write_table(arrow.Table.from_batches(held))
        finally:
            if writer is not None:
                writer.close()
