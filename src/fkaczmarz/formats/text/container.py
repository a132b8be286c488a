"""CSV, TSV and other tables of text. They are parsed once, into memory or a scratch file."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from typing import Any

import numpy as np

from fkaczmarz.arrays import KB, MB, Array
from fkaczmarz.errors import InputError
from fkaczmarz.formats.tables.roles import Roles, assign_roles
from fkaczmarz.formats.tables.schema import SAMPLE_ROWS
from fkaczmarz.formats.text.cells import Row, is_missing
from fkaczmarz.formats.text.columns import schema_of
from fkaczmarz.formats.text.file import lines_of, open_text
from fkaczmarz.formats.text.layout import find_table
from fkaczmarz.formats.text.rows import data_rows
from fkaczmarz.formats.text.values import ComplexFoundError, EmptyCellError, Values
from fkaczmarz.storage.base import Store
from fkaczmarz.storage.container import Container, Role
from fkaczmarz.storage.faults import MissingValueError, reading
from fkaczmarz.storage.labels.base import BATCH
from fkaczmarz.storage.labels.spooled import SpooledLabels
from fkaczmarz.storage.scratch import Workspace
from fkaczmarz.storage.spool import Spool

_SAMPLE_CHARACTERS = 64 * KB
_BATCH_CELLS = 2**13
#: What the longest line costs, while the sample holds a few such, each split in two ways.
_BYTES_PER_CHARACTER, _BYTES_PER_CELL = 32, 600
_CELL = re.compile(r"[^\s,;|]+")


class TextContainer(Container):
    """The whole table has the name '', and any other name is a selection of its columns."""

    format = "text"

    def __init__(self, path: str, workspace: Workspace, role: Role = "any") -> None:
        super().__init__(path, workspace)
        sample: list[str] = []
        with self._lines() as lines:
            size = long = 0
            for line in lines:
                if len(line) > _SAMPLE_CHARACTERS:
                    _require_room(path, line, workspace)
                sample.append(line)
                size, long = size + len(line), long + (len(line) > KB)
                if len(sample) == SAMPLE_ROWS or (size > _SAMPLE_CHARACTERS and long > 2):
                    break
            self._table = find_table(path, sample, role)
        self._schema, self._role = schema_of(path, self._table), role

    def arrays(self) -> dict[str, tuple[int, ...]]:
        table, schema = self._table, self._schema
        height = sum(1 for _ in self._rows(self.path, []))
        if table.names is None:
            return {"": (height, table.width - table.first)}
        return {schema.titles[j]: (height,) for j in table.numeric}

    def choose(self, role: Role) -> str:
        return ""

    def open(self, name: str, *, complete: bool = False) -> Store:
        roles = assign_roles(self._schema, name, self._role)
        try:
            with suppress(ComplexFoundError):
                return self._parse(roles, np.float64)
            return self._parse(roles, np.complex128)
        except EmptyCellError as error:
            column = error.column
            if all(is_missing(row[column]) for _, row in self._rows(roles.name, [])):
                raise InputError(
                    f"{error}, and in every other row: {self._schema.called([column])} is empty. "
                    f"Fill it in, or {self._schema.leave_out(column, name)}."
                ) from None
            raise MissingValueError(*error.args) from None

    @contextmanager
    def _lines(self) -> Iterator[Iterator[str]]:
        with reading(self.path, "text file"), open_text(self.path) as text:
            yield lines_of(self.path, text, max(MB // 16, self.workspace.memory // _BYTES_PER_CHARACTER))

    def _rows(self, name: str, notes: list[str]) -> Iterator[Row]:
        with self._lines() as lines:
            yield from data_rows(name, lines, self._table, notes)

    def _parse(self, roles: Roles, dtype: Any) -> Store:
        notes = list(self._table.warnings)
        values = Values(roles, self._table, dtype, self.workspace.missing_as_nan)
        width = sum(values.widths)
        height = max(1, _BATCH_CELLS // max(width, self._table.width))
        with Spool(dtype, self.workspace) as spool, ExitStack() as kept, self._lines() as lines:
            labels = {
                j: kept.enter_context(SpooledLabels(self.workspace, len(roles.labels))) for j in roles.labels
            }
            rows = data_rows(roles.name, lines, self._table, notes)
            while batch := list(islice(rows, height)):
                spool.append(values.convert(batch))
                for j, column in labels.items():
                    column.append([row[j].strip() for _, row in batch])
            notes += values.marks.doubts()
            shape = (spool.count,) if roles.is_vector() else (spool.count // width, width)
            store = spool.store(roles.name, shape)
            store.on_close(kept.pop_all().close)
        store.warnings += notes
        return roles.annotate(
            store, values.widths, lambda j: labels[j].batches() if j in labels else self._cells(j)
        )

    def _cells(self, column: int) -> Iterator[Array]:
        """A column that was not kept as labels, parsed again."""
        rows = self._rows(self.path, [])
        while batch := [row[column].strip() for _, row in islice(rows, BATCH)]:
            yield np.array(batch, object)


def _require_room(name: str, line: str, workspace: Workspace) -> None:
    cells = sum(1 for _ in _CELL.finditer(line))
    if cells * _BYTES_PER_CELL > workspace.memory:
        raise InputError(
            f"{name} has {cells} cells on one line, too many to parse within the memory cap. Raise `memory`, "
            "or save it as .npy."
        )
