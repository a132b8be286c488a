"""Tables whose columns have types: what Parquet and data frames have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from fkaczmarz.arrays import Array, DType, spans
from fkaczmarz.errors import InputError, TextError
from fkaczmarz.formats.tables.roles import Roles, assign_roles
from fkaczmarz.formats.tables.schema import SAMPLE_ROWS, Kind, Schema
from fkaczmarz.formats.tables.titles import may_name_labels
from fkaczmarz.formats.text.cells import is_value
from fkaczmarz.storage.base import EmptyError
from fkaczmarz.storage.container import Role
from fkaczmarz.storage.labels.base import BATCH, Axis, as_text
from fkaczmarz.storage.scratch import Workspace


@dataclass(frozen=True)
class Cells:
    """Consecutive cells of one column. Those of a column of lists are laid end to end."""

    values: Array
    #: Which of ``values`` are missing, if any are.
    missing: Array | None = None
    #: For lists: the length of each, and -1 for a list that is missing, which adds nothing to ``values``.
    lengths: Array | None = None
    #: Gives ``values`` as they were saved, where converting them to numbers rounded them.
    exact: Callable[[], Array] | None = None

    def __len__(self) -> int:
        return len(self.values if self.lengths is None else self.lengths)

    def present(self) -> Array:
        return self.values if self.missing is None else self.values[~self.missing]


#: Takes columns and a number of rows, and yields their cells in one segment, at most that many rows at a time.
Reader: TypeAlias = Callable[[list[int], int], Iterator[list[Cells]]]


class TypedTable(ABC):
    """A table in segments of rows, which can be read at the same time."""

    format: str
    #: Labels that are not in any column.
    row_labels: Axis = ()
    #: See ``Store.regrouped_by``.
    regrouped_by: tuple[str, ...] = ()
    #: The memory that an open segment takes before anything is read.
    opening_bytes = 0

    def __init__(
        self, name: str, titles: list[str], kinds: list[Kind], heights: list[int], *, is_object: bool
    ) -> None:
        if not titles or not sum(heights):
            raise EmptyError(f"{name} is empty ({sum(heights)} × {len(titles)}). Check how it was saved.")
        self.heights = heights
        self.schema = Schema(name, titles, kinds, self._sample, is_object=is_object)

    @abstractmethod
    def reader(self, segment: int) -> AbstractContextManager[Reader]:
        """Open one segment."""

    @abstractmethod
    def type_name(self, column: int) -> str:
        """What the table's own library calls the type of a column."""

    def types(self, columns: list[int]) -> list[DType]:
        """The types of the first values of ``columns``."""
        return [next(self.column(j, 1)).values.dtype for j in columns]

    def reader_bytes(self, columns: list[int]) -> list[int]:
        """The memory that reading each of ``columns`` takes, however few rows are read at a time."""
        return [0] * len(columns)

    def release(self) -> None:  # noqa: B027
        """Give back the memory that reading took."""

    def place(self, segment: int, row: int) -> tuple[str, int]:
        """The file or object that holds a row of a segment, and the row's number in it."""
        return self.schema.name, row

    def column(self, column: int, rows: int = BATCH) -> Iterator[Cells]:
        for segment in range(len(self.heights)):
            with self.reader(segment) as read:
                yield from (cells for (cells,) in read([column], rows))

    def labels(self, column: int) -> Iterator[Array]:
        for cells in self.column(column):
            values = cells.exact() if cells.exact else cells.values
            if cells.missing is not None and cells.missing.any():
                objects = (
                    np.array(as_text(values), object) if values.dtype.kind == "M" else values.astype(object)
                )
                values = np.where(cells.missing, "", objects)
            yield values

    def width(self, column: int) -> int:
        """How many numbers a column of data has in each row."""
        for cells in self.column(column, 16) if self.schema.kinds[column] == "lists" else ():
            if cells.lengths is not None and cells.lengths.max() > 0:
                return int(cells.lengths[np.argmax(cells.lengths > 0)])
        return 1

    def _sample(self, column: int) -> list[Any]:
        found: list[Any] = []
        seen = 0
        for cells in self.column(column, SAMPLE_ROWS):
            values = cells.present().tolist()
            if cells.exact:
                exact = replace(cells, values=cells.exact()).present()
                values = [int(each) if each == int(each) else float(each) for each in exact]
            found += values
            if (seen := seen + len(cells)) >= SAMPLE_ROWS:
                break
        return found


class SlicedTable(TypedTable):
    """A table of one segment, of which any rows can be had."""

    @abstractmethod
    def cells(self, column: int, low: int, high: int) -> Cells:
        """Rows [low, high) of a column."""

    def reader(self, segment: int) -> AbstractContextManager[Reader]:
        return nullcontext(self._read)

    def _read(self, columns: list[int], rows: int) -> Iterator[list[Cells]]:
        for low, high in spans(0, self.heights[0], rows):
            yield [self.cells(j, low, high) for j in columns]


def numeric_roles(table: TypedTable, selection: str, role: Role, workspace: Workspace) -> Roles:
    """The roles of the columns, of which those that are data must hold numbers."""
    schema = table.schema
    # Numbers that were saved as strings are a fault to mend, unless they are ids.
    for j, title in enumerate(schema.titles):
        if (
            schema.kinds[j] == "text"
            and j not in schema.index + schema.partition_keys
            and not may_name_labels(title)
        ):
            schema.kinds[j] = "text" if _holds_words(schema.sample(j)) else "other"
    roles = assign_roles(schema, selection, role, workspace)
    for j in roles.data:
        if schema.kinds[j] not in ("numbers", "lists"):
            error = TextError if schema.kinds[j] == "text" else InputError
            raise error(
                f"The {schema.called([j]).removeprefix('the ')} of {schema.name} holds "
                f"{table.type_name(j)}, not numbers. Convert it to numbers, or {schema.leave_out(j, selection)}."
            )
    return roles


def _holds_words(cells: list[Any]) -> bool:
    words = [
        cell for cell in cells if isinstance(cell, bytes) or (isinstance(cell, str) and not is_value(cell))
    ]
    return 2 * len(words) >= len(cells)


def empty_column(roles: Roles, column: int) -> InputError:
    schema = roles.schema
    return InputError(
        f"{schema.name}: {schema.called([column])} is empty, as every value in it is missing. Fill it in, or "
        f"{schema.leave_out(column, roles.selection)}."
    )
