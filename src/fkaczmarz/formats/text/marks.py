"""Decimal points and decimal commas, and the thousands separators that look like them."""

import re

from fkaczmarz.errors import InputError
from fkaczmarz.formats.text.cells import parse_number
from fkaczmarz.formats.text.file import shown
from fkaczmarz.formats.text.layout import Table

_GROUPED = re.compile(r"\s*[-+−]?[1-9]\d{0,2}[.,]\d{3}\s*")
_MARKS = {".": "point", ",": "comma"}


class DecimalMarks:
    """Holds a file to one decimal mark, and notices when it might instead be separating thousands."""

    def __init__(self, name: str, table: Table) -> None:
        self._name, self._delimiter = name, table.delimiter
        #: For each mark, where it was first seen, and whether any number has ruled out thousands.
        self._seen: dict[str, str] = {}
        self._settled: set[str] = set()
        #: For each mark, the last number of the sample, in any column, that shows it to be decimal.
        self._others = {mark: example for mark in _MARKS if (example := _last_decimal(table, mark))}

    def observe(self, text: str, cells: list[str], numbers: list[int], width: int) -> None:
        for mark in _MARKS:
            if mark in text and mark not in self._settled:
                marked = [index for index, cell in enumerate(cells) if mark in cell]
                self._seen.setdefault(
                    mark, f"{shown(cells[marked[0]])} on line {numbers[marked[0] // width]}"
                )
                if not all(_GROUPED.fullmatch(cells[index]) for index in marked):
                    self._settled.add(mark)
        if len(self._seen) > 1:
            raise self._mixed(self._seen)

    @property
    def decided(self) -> str | None:
        """The file's mark, once more numbers that have it can change nothing and so need not be observed."""
        for mark in self._seen:
            harmless = mark in self._others or (mark == "." and self._delimiter != ";")
            if mark in self._settled or (harmless and not self._others.keys() - {mark}):
                return mark
        return None

    def doubts(self) -> list[str]:
        """At the end of the file: refuse what is ambiguous, and return warnings for what is merely odd."""
        for mark in set(self._seen) - self._settled:
            if self._others.keys() - {mark}:
                raise self._mixed({**self._others, **self._seen})
            if mark in self._others:
                continue
            if self._delimiter == ";":
                return [
                    f"{self._name}: {self._seen[mark]} is read with a decimal {_MARKS[mark]}, not as "
                    "thousands."
                ]
            if mark == ",":
                raise InputError(
                    f"{self._name} is ambiguous: the comma in {self._seen[mark]} may be a decimal mark or "
                    "separate thousands. Save it with decimal points and no thousands separators."
                )
        return []

    def _mixed(self, examples: dict[str, str]) -> InputError:
        return InputError(
            f"{self._name} mixes points ({examples['.']}) and commas ({examples[',']}) in its numbers. Save "
            "it with one decimal mark and no thousands separators."
        )


def _last_decimal(table: Table, mark: str) -> str | None:
    for number, row in reversed(table.rows):
        for cell in (row[j] for j in reversed(table.numeric) if j < len(row)):
            if mark in cell and not _GROUPED.fullmatch(cell) and parse_number(cell) is not None:
                return f"{shown(cell)} on line {number}"
    return None
