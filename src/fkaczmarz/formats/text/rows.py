"""The rows of a text table, each held to the layout that its first lines showed."""

import re
from collections.abc import Iterable, Iterator

from fkaczmarz.errors import InputError
from fkaczmarz.formats.text.cells import Row, is_blank, is_comment, split_rows
from fkaczmarz.formats.text.file import lines_in
from fkaczmarz.formats.text.layout import Table
from fkaczmarz.formats.text.plain import Wanted

_TOTAL = re.compile(r"\s*(grand |sub)?(totals?|sum|mean|average)\W*", re.IGNORECASE)


def wanted_columns(table: Table, texts: list[int], floats: list[int]) -> list[Wanted]:
    """What a library is to do with each cell of a line. Those in the margins must be empty, as in ``RowReader``."""
    columns: list[Wanted] = ["blank"] * max(table.width, len(table.rows[-1][1]))
    margin = table.first - table.indexed
    columns[margin : table.width] = ["skipped"] * (table.width - margin)
    for j in texts:
        columns[j] = "text"
    for j in floats:
        columns[j] = "float"
    return columns


class RowReader:
    """Follows a file from block to block, counting its lines and remembering what was skipped."""

    def __init__(self, name: str, table: Table) -> None:
        self._name, self._table = name, table
        #: The number of the last line that was read.
        self.line = 0
        self._inside_row = False
        #: The lines that were skipped between rows, and those since the last row, as (how many, the first).
        self._skipped = self._gap = (0, 0)
        self._last: Row = (0, [""])

    def rows(self, block: str, following: Iterable[str]) -> Iterator[Row]:
        """The rows that start in ``block``, each of the right width.

        If it ends inside a quoted cell, the rows go on through as many of the ``following`` blocks as needed.
        """
        table = self._table
        width, margin = table.width, table.first - table.indexed
        for number, row in split_rows(self._lines(block, iter(following)), table.delimiter, self.line + 1):
            self._inside_row = False
            lead = row[0].strip() if row else ""
            if not lead or lead[0] == "#":
                # Blank lines mean nothing, except in a single column, where one could be an empty cell.
                blank = is_blank(row) and not (width == 1 and row == [""] and number > table.top)
                if blank or is_comment(row, width):
                    if number > table.top and (len(row) > 1 or width == 1 or not blank):
                        self._gap = self._gap[0] + 1, self._gap[1] or number
                    continue
            if len(row) != width and (len(row) < width or not is_blank(row[width:])):
                raise InputError(
                    f"{self._name} has {len(row)} cell{'s' * (len(row) != 1)} on line {number}, but the table "
                    f"has {width}. Complete or remove that line, and check for a stray delimiter, a decimal "
                    "comma or a truncated file."
                )
            if margin and not is_blank(row[:margin]):
                raise InputError(
                    f"{self._name} has a value on line {number} in a column that is empty above it. Fill it in."
                )
            self._reach((number, row))
            yield number, row

    def pass_over(self, block: str, lines: int) -> None:
        """Count a block of so many ``lines``, which were all rows and were parsed elsewhere."""
        self.line += lines
        last = block[block.rfind("\n", 0, -1) + 1 :]
        self._reach(next(split_rows([last], self._table.delimiter, self.line)))

    def doubts(self, name: str) -> list[str]:
        """Warnings about the source ``name``, at the end of the file."""
        (count, first), (number, cells), found = self._skipped, self._last, []
        if count:
            found.append(f"{count} empty or comment rows in the table are skipped, from line {first}.")
        if any(map(_TOTAL.fullmatch, cells[:3])):
            found.append(f"line {number} is read as data, but looks like a total. If it is one, remove it.")
        return [f"{name}: {doubt}" for doubt in found]

    def _reach(self, row: Row) -> None:
        self._last = row
        if self._gap[0]:
            self._skipped = self._skipped[0] + self._gap[0], self._skipped[1] or self._gap[1]
            self._gap = (0, 0)

    def _lines(self, block: str, following: Iterator[str]) -> Iterator[str]:
        start, single = self._table.start, self._table.width == 1
        while block:
            for line in lines_in(block):
                self.line, self._inside_row = self.line + 1, True
                # Titles are blanked, as their quotes need not match. So are lines of spaces, which would pass for "".
                above = self.line < start and line.strip(' \t\n,;|"')
                yield "\n" if above or (single and line.isspace()) else line
            block = next(following, "") if self._inside_row else ""
