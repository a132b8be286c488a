"""The chosen cells of a text table as numbers, and what is wrong with one that is none."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.errors import InputError, TextError
from fkaczmarz.formats.tables.matrix import EXACT_INTEGERS
from fkaczmarz.formats.tables.roles import Roles
from fkaczmarz.formats.text.cells import (
    INTEGER,
    LOGICAL,
    MISSING_CELLS,
    Row,
    is_missing,
    is_value,
    parse_number,
    split_list,
)
from fkaczmarz.formats.text.file import shown
from fkaczmarz.formats.text.layout import Table
from fkaczmarz.formats.text.marks import DecimalMarks
from fkaczmarz.formats.text.plain import Dialect, Parsed
from fkaczmarz.formats.text.plink import MISSING, PlinkCodes
from fkaczmarz.formats.text.rows import wanted_columns
from fkaczmarz.storage.container import Role
from fkaczmarz.storage.faults import MissingValueError
from fkaczmarz.storage.scratch import Workspace

#: Signs of several numbers, none of which a grouped number such as 1 234,5 has.
_SEVERAL = re.compile(r"\d, +-?\d|\.\d+[ ;|]+-?\d|^\s*\[")


class ComplexFoundError(InputError):
    """The table has to be parsed again, as complex."""


class EmptyCellError(InputError):
    """A value is missing in ``column``. Whether all of them are decides the advice."""

    def __init__(self, fault: str, column: int) -> None:
        super().__init__(fault)
        self.column = column


class Values:
    """Converts the data columns of successive rows. ``widths`` has the count of numbers that each gives a row."""

    def __init__(self, roles: Roles, table: Table, dtype: Any, workspace: Workspace) -> None:
        self._roles, self._dtype, self._missing_as_nan = roles, dtype, workspace.missing_as_nan
        self._table = table
        self.marks = DecimalMarks(roles.name, table)
        schema, data = roles.schema, roles.data
        self._lists = {
            j: next(
                len(entries) for cell in schema.sample(j) if (entries := split_list(str(cell))) is not None
            )
            for j in data
            if schema.kinds[j] == "lists"
        }
        self.widths = [self._lists.get(j, 1) for j in data]
        if not all(self.widths):
            raise InputError(
                f"{roles.name} has an empty list in its first row. Fill it in, or remove that row."
            )
        adjacent = not self._lists and data == list(range(data[0], data[-1] + 1))
        self._slice = slice(data[0], data[-1] + 1) if adjacent else None
        self._codes = PlinkCodes(roles.name, sum(self.widths)) if table.may_be_plink else None
        #: The numbers that stand for a missing value.
        self._na = [*workspace.na, *[MISSING] * table.is_plink]
        #: Data columns of integers that a double may round, which are also given exactly.
        self.long = [
            j for j in data if j not in self._lists and _starts_long(table, j) and dtype is np.float64
        ]
        self._logical = [j for j in data if _is_logical(table, j)]
        self._numbers = sorted(set(data) - {*self._logical, *self.long})

    def dialect(self) -> Dialect | None:
        """How a library is to parse the next block of lines, or None if it cannot."""
        if self._lists or self._dtype is not np.float64:
            return None
        columns = wanted_columns(
            self._table, [*self._roles.labels, *self._logical, *self.long], self._numbers
        )
        missing = MISSING_CELLS if self._missing_as_nan else ()
        return Dialect(self._table.delimiter, columns, self.marks.decided, missing)

    def of_block(self, parsed: Parsed) -> Array | None:
        """The numbers of a block that a library parsed, with a row for each line. None if they need a closer look."""
        values = self._arranged(parsed)
        return None if values is None else self._without_na(values)

    def _arranged(self, parsed: Parsed) -> Array | None:
        data = self._roles.data
        if self._numbers == data:
            return parsed.floats
        values, places = np.empty((len(parsed), len(data))), {j: place for place, j in enumerate(data)}
        values[:, [places[j] for j in self._numbers]] = parsed.floats
        for j in self._logical:
            meanings = {cell: LOGICAL.get(cell.strip().lower()) for cell in set(parsed.texts[j])}
            if None in meanings.values():
                return None
            values[:, places[j]] = np.fromiter(map(meanings.get, parsed.texts[j]), float, len(parsed))
        for j in self.long:
            if not all(map(INTEGER.fullmatch, parsed.texts[j])):
                return None
            values[:, places[j]] = np.fromiter(map(float, parsed.texts[j]), float, len(parsed))
        return values

    def convert(self, rows: list[Row]) -> Array:
        """The numbers of ``rows``, with a row for each."""
        cells: list[str] = []
        for number, row in rows:
            cells += row[self._slice] if self._slice else self._gather(number, row)
        text, values = "".join(cells), None
        # Python would take 1_000 for a number.
        if "_" not in text:
            with suppress(ValueError):
                plain = (cell.replace(",", ".") for cell in cells) if "," in text else cells
                parse = float if self._dtype is np.float64 else _complex
                values = np.fromiter(map(parse, plain), self._dtype, len(cells))
        if values is None:
            values = self._convert_slowly(cells, rows)
            text = "".join(cells)
        self.marks.observe(text, cells, [number for number, _ in rows], len(cells) // len(rows))
        values = values.reshape(len(rows), -1)
        if (sound := self._without_na(values)) is None:
            line, position = np.argwhere(np.isin(values, self._na))[0]
            value = values[line, position].real
            meaning = "PLINK writes" if self._table.is_plink and value == MISSING else "stands"
            raise MissingValueError(
                f"{self._roles.name} has {value:g}, which {meaning} for a missing value, on "
                f"{self._place(rows[line][0], self._column_at(position))}"
            )
        return sound

    def remarks(self, role: Role) -> tuple[list[str], list[str]]:
        """The notes and the warnings, at the end of the file."""
        name, codes, notes, warnings = self._roles.name, self._codes, [], self.marks.doubts()
        if codes and codes.count and self._table.is_plink:
            notes.append(f"{name}: -9 is read as a missing value, as PLINK reads it ({codes.count} in all).")
        elif codes and codes.count and MISSING not in self._na:
            warnings.append(
                f"{name} is laid out like a table of PLINK's, but has no header to show it, so -9 is read as "
                "a number. If it stands for a missing value, pass `na=-9`."
            )
        if codes and self._table.is_plink and role == "vector":
            warnings += codes.doubts_of_phenotypes()
        return notes, warnings

    def _without_na(self, values: Array) -> Array | None:
        """``values`` with NaN for the numbers that stand for a missing value, or None if those are refused."""
        if self._codes is not None:
            self._codes.observe(values)
        if not self._na or not (missing := np.isin(values, self._na)).any():
            return values
        return np.where(missing, np.nan, values) if self._missing_as_nan else None

    def _column_at(self, position: int) -> int:
        """The column of the table that gives the number at ``position`` in a row."""
        return int(np.repeat(self._roles.data, self.widths)[position])

    def _gather(self, number: int, row: list[str]) -> list[str]:
        if not self._lists:
            return [row[j] for j in self._roles.data]
        cells = []
        for j, width in zip(self._roles.data, self.widths, strict=True):
            entries = split_list(row[j]) if j in self._lists and not is_missing(row[j]) else [row[j]] * width
            if entries is None or len(entries) != width:
                found = shown(row[j]) if entries is None else f"a list of {len(entries)}"
                raise InputError(
                    f"{self._roles.name} has {found} on {self._place(number, j)}, but the first row has a "
                    f"list of {width}. Give every row a list of one length."
                )
            cells += entries
        return cells

    def _convert_slowly(self, cells: list[str], rows: list[Row]) -> Array:
        """Missing values that are let through are blanked in ``cells``."""
        parsed = list(map(parse_number, cells))
        for index in [index for index, value in enumerate(parsed) if value is None]:
            if not (self._missing_as_nan and is_missing(cells[index])):
                line, position = divmod(index, len(cells) // len(rows))
                raise self._fault(cells[index], rows[line][0], self._column_at(position))
            parsed[index], cells[index] = np.nan, ""
        if self._dtype is np.float64 and complex in map(type, parsed):
            raise ComplexFoundError
        return np.array(parsed, self._dtype)

    def _place(self, number: int, column: int) -> str:
        title = self._roles.schema.titles[column]
        return f"line {number}, column {column + 1}" + (f" ('{title}')" if title else "")

    def _fault(self, cell: str, number: int, column: int) -> InputError:
        roles, where = self._roles, self._place(number, column)
        if is_missing(cell):
            what = f"a missing value ({shown(cell)})" if cell.strip() else "an empty cell"
            return EmptyCellError(f"{roles.name} has {what} on {where}", column)
        kind, remedy = roles.schema.kinds[column], "Correct or remove it"
        if kind in ("text", "dates"):
            remedy = f"That column holds {kind}: encode it as numbers, or "
            remedy += roles.schema.leave_out(column, roles.selection)
        elif cell.strip() == "...":
            remedy = (
                "NumPy shortened the list when it was written. Save the table as Parquet, or with tolist()"
            )
        elif split_list(cell) is not None:
            remedy = "A column must hold a list of numbers in every row, or in none"
        elif _SEVERAL.search(cell):
            remedy = "A cell with several numbers is read if it is a list in square brackets, in quotes"
        elif is_value(cell) or (cell.strip()[0].isdigit() and cell.strip()[-1].isalpha()):
            remedy = "Save it with no thousands separators, units or symbols"
        error = TextError if kind == "text" else InputError
        return error(f"{roles.name} has {shown(cell)} on {where}, which is not a number. {remedy}.")


def exactly(cells: list[str], values: Array) -> Array:
    """The ``values`` of ``cells`` as Python's numbers, in which an integer keeps all its digits."""
    pairs = zip(cells, values.tolist(), strict=True)
    return np.array(
        [int(cell) if value == value and INTEGER.fullmatch(cell) else value for cell, value in pairs], object
    )


def _starts_long(table: Table, column: int) -> bool:
    cells = (row[column].strip() for _, row in table.rows if column < len(row))
    first = next((cell for cell in cells if not is_missing(cell)), "")
    return INTEGER.fullmatch(first) is not None and abs(int(first)) >= EXACT_INTEGERS


def _is_logical(table: Table, column: int) -> bool:
    cells = table.rows[-1][1]
    return column < len(cells) and cells[column].strip().lower() in LOGICAL


def _complex(cell: str) -> complex:
    if not any(map(str.isdigit, cell)) or ("(" in cell and "j" not in cell):
        # Python would take a lone j, or an accountant's (5), for a number.
        raise ValueError(cell)
    return complex(cell)
