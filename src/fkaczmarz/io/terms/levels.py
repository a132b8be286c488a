"""Numbering the levels of a category. A level is text, so that it is the same in any format and type."""

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.errors import InputError
from fkaczmarz.io.categories import WRITTEN_GAPS
from fkaczmarz.io.labels.base import as_text
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.tables.text.numbers import INTEGER, Notation

#: What a level takes as a Python string in a dictionary and in a list.
LEVEL_BYTES = 150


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
        self._title, self._most = title, max(2**16, workspace.memory // LEVEL_BYTES)
        self._notation = notation if numeric else None
        self._gaps = {"", "NaT", *map(_spelled, [*gaps, *workspace.na]), *(WRITTEN_GAPS if notation else ())}
        self.numbers = {level: number for number, level in enumerate(known)}

    def of(self, values: Array) -> Array:
        """The number of each of ``values``, as a double. A gap is NaN."""
        plain = values.dtype.kind in "Miu"
        cells: Iterable[Any] = as_text(values) if plain else values.tolist()
        numbers = self.numbers
        codes = [
            numbers[cell] if type(cell) is str and cell in numbers else self._add(cell) for cell in cells
        ]
        if len(numbers) > self._most:
            raise InputError(
                f"{self._title} has more than {self._most} levels, which the memory cap cannot hold. If it holds "
                "ids or free text, leave it out. Otherwise raise `memory`."
            )
        return np.array(codes, float)

    def _add(self, cell: Any) -> float:
        if self._notation and isinstance(cell, str) and cell not in self._gaps:
            number = self._notation.read(cell)
            cell = int(cell) if INTEGER.fullmatch(cell) else number.value if number else cell
        level = _spelled(cell)
        return np.nan if level in self._gaps else self.numbers.setdefault(level, len(self.numbers))


def _spelled(value: Any) -> str:
    """3 and 3.0 are one level. A gap is ''."""
    if value is None or value != value:
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def in_order(levels: Iterable[str]) -> list[str]:
    """Sorted, and by value if all are numbers."""
    levels = sorted(levels)
    with suppress(ValueError):
        return sorted(levels, key=float)
    return levels
