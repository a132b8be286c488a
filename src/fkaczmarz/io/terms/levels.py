"""Numbering the levels of a category. A level is text, so that it is the same in any format and type."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from fkaczmarz.arrays import Array, spans
from fkaczmarz.errors import InputError
from fkaczmarz.io.categories import WRITTEN_GAPS
from fkaczmarz.io.labels.base import as_text
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.tables.cells import array_of, cells_of, strings
from fkaczmarz.io.tables.text.numbers import INTEGER, Notation

#: What a level takes beside its text, while the levels are numbered and sorted.
_LEVEL_BYTES = 16
#: Codes are kept in single precision, which has NaN for a gap and is exact up to here.
_MOST_LEVELS = 2**24
#: So many levels are Python strings, or in a hash table, at a time.
_PIECE = 2**18


class Texts(Sequence[str]):
    """Distinct levels in one Arrow ``array``, where they take a fifth of the memory of Python's strings."""

    def __init__(self, array: Any) -> None:
        self.array = array

    @classmethod
    def of(cls, levels: Sequence[str]) -> "Texts":
        if isinstance(levels, Texts):
            return levels
        return cls(
            pa.concat_arrays([strings(list(levels[a:b])) for a, b in spans(0, len(levels) or 1, _PIECE)])
        )

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, at: Any) -> Any:
        return Texts(self.array[at]) if isinstance(at, slice) else self.array[at].as_py()

    def __iter__(self) -> Iterator[str]:
        for low, high in spans(0, len(self), _PIECE):
            yield from self.array[low:high].to_pylist()

    def picked(self, places: Array) -> "Texts":
        return Texts(self.array.take(array_of(places)))

    def places_in(self, others: "Texts") -> Array:
        """The place of each level among ``others``, or −1."""
        import pyarrow.compute as pc

        places = np.full(len(self), -1, np.int32)
        # New rows are numbered after the levels of the model, which then need no search.
        same = len(others) if self.array[: len(others)].equals(others.array) else 0
        places[:same] = np.arange(same)
        for low, high in spans(0, 0 if same == len(others) else len(self), _PIECE):
            found = cells_of(pc.index_in(others.array, self.array[low:high]))
            at = np.arange(len(others)) if found.missing is None else np.flatnonzero(~found.missing)
            places[low + found.values[at]] = at
        return places

    def in_order(self) -> "Texts":
        """Sorted, and by value if all are numbers."""
        import pyarrow.compute as pc

        array = self.array.take(pc.sort_indices(self.array))
        with suppress(ValueError):
            # Words come last, and Arrow is slow to refuse many.
            array[-1:].cast("double")
            array = array.take(pc.sort_indices(array.cast("double")))
        return Texts(array)


class Levels:
    """Gives each level the next number when it is first seen.

    ``notation`` is for the cells of a text file, which with ``numeric`` are read as numbers unless they are ``known``.
    """

    def __init__(
        self,
        title: str,
        workspace: Workspace,
        known: Sequence[str] = (),
        gaps: Collection[Any] = (),
        notation: Notation | None = None,
        numeric: bool = False,
    ) -> None:
        self._title, self._most_bytes = title, max(2**22, workspace.memory)
        self._notation = notation if numeric else None
        self._gaps = {"", "NaT", *map(_spelled, [*gaps, *workspace.na]), *(WRITTEN_GAPS if notation else ())}
        self.texts = Texts.of(known)
        self._gap_texts = Texts.of(list(self._gaps))
        self._known = set(known) if self._notation else set()

    def of(self, values: Array) -> Array:
        """The number of each of ``values``, in single precision. A gap is NaN."""
        cells: list[Any] = as_text(values) if values.dtype.kind in "Miu" else values.tolist()
        return self.of_texts(
            strings(list(map(_spelled, map(self._parsed, cells) if self._notation else cells)))
        )

    def of_texts(self, array: Any) -> Array:
        """``of``, for an Arrow array of levels as they are spelled."""
        encoded = array.cast(pa.large_string()).dictionary_encode()
        distinct = Texts(encoded.dictionary)
        codes = distinct.places_in(self.texts).astype(np.float32)
        codes[distinct.places_in(self._gap_texts) >= 0] = np.nan
        if len(new := np.flatnonzero(codes < 0)):
            codes[new] = len(self.texts) + np.arange(len(new))
            self.texts = Texts(pa.concat_arrays([self.texts.array, distinct.picked(new).array]))
        if (count := len(self.texts)) > _MOST_LEVELS:
            raise InputError(
                f"{self._title} has more than {_MOST_LEVELS} levels. Leave it out, or merge some."
            )
        if self.texts.array.nbytes + count * _LEVEL_BYTES > self._most_bytes:
            raise InputError(
                f"{self._title} has at least {count} levels, which the memory cap cannot hold. If it holds "
                "ids or free text, leave it out. Otherwise raise `memory`."
            )
        return codes.take(cells_of(encoded.indices).values)

    def _parsed(self, cell: Any) -> Any:
        if not self._notation or not isinstance(cell, str) or cell in self._gaps or cell in self._known:
            return cell
        if cell.lower() in ("true", "false"):
            return cell.capitalize()
        if INTEGER.fullmatch(cell):
            return int(cell)
        return number.value if (number := self._notation.read(cell)) else cell


def _spelled(value: Any) -> str:
    """3 and 3.0 are one level. A gap is ''."""
    if value is None or value != value:
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
