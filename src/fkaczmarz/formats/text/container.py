"""CSV, TSV and other tables of text. They are parsed once, into memory or a scratch file."""

import re
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import islice
from typing import Any

import numpy as np

from fkaczmarz.arrays import KB, MB, Array
from fkaczmarz.errors import InputError
from fkaczmarz.formats.tables.roles import Roles, assign_roles
from fkaczmarz.formats.tables.schema import SAMPLE_ROWS
from fkaczmarz.formats.text.cells import Row, is_missing
from fkaczmarz.formats.text.columns import schema_of
from fkaczmarz.formats.text.file import blocks_of, lines_of, open_text
from fkaczmarz.formats.text.layout import find_table
from fkaczmarz.formats.text.plain import BlockParser, Dialect
from fkaczmarz.formats.text.rows import RowReader
from fkaczmarz.formats.text.values import ComplexFoundError, EmptyCellError, Values
from fkaczmarz.storage.base import Store
from fkaczmarz.storage.container import Container, Role
from fkaczmarz.storage.faults import MissingValueError, reading
from fkaczmarz.storage.labels.base import BATCH
from fkaczmarz.storage.labels.spooled import SpooledLabels
from fkaczmarz.storage.scratch import Workspace
from fkaczmarz.storage.spool import Spool

#: The numbers of some rows, and their cells in each column of labels.
_Batch = tuple[Array, dict[int, list[str]]]

_KIND = "text file"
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
        self._longest = max(MB // 16, workspace.memory // _BYTES_PER_CHARACTER)
        with reading(path, _KIND), open_text(path) as text:
            size = long = 0
            for line in lines_of(path, text, self._longest):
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
        height = sum(1 for _ in self._rows(self.path))
        if table.names is None:
            return {"": (height, table.width - table.first)}
        return {schema.titles[j]: (height,) for j in table.numeric}

    def choose(self, role: Role) -> str:
        return ""

    def open(self, name: str, *, complete: bool = False) -> Store:
        roles = assign_roles(self._schema, name, self._role, self.workspace)
        try:
            with suppress(ComplexFoundError):
                return self._parse(roles, np.float64)
            return self._parse(roles, np.complex128)
        except EmptyCellError as error:
            column = error.column
            if all(is_missing(row[column]) for _, row in self._rows(roles.name)):
                raise InputError(
                    f"{error}, and in every other row: {self._schema.called([column])} is empty. "
                    f"Fill it in, or {self._schema.leave_out(column, name)}."
                ) from None
            raise MissingValueError(*error.args) from None

    @contextmanager
    def _blocks(self, size: int) -> Iterator[Iterator[str]]:
        with reading(self.path, _KIND), open_text(self.path) as text:
            yield blocks_of(self.path, text, size, self._longest)

    def _rows(self, name: str) -> Iterator[Row]:
        reader = RowReader(name, self._table)
        with self._blocks(_SAMPLE_CHARACTERS) as blocks:
            for block in blocks:
                yield from reader.rows(block, blocks)

    def _batches(self, roles: Roles, values: Values, reader: RowReader) -> Generator[_Batch]:
        """A library parses the plain blocks of lines. The others are parsed here, a few rows at a time."""
        table = self._table
        height = max(1, _BATCH_CELLS // max(sum(values.widths), table.width))
        parser = BlockParser(self.path, table.width, self.workspace)

        def dialect() -> Dialect | None:
            return values.dialect() if reader.line >= table.start else None

        with self._blocks(parser.size) as blocks, closing(parser.parse(blocks, dialect)) as results:
            for block, parsed in results:
                if parsed is not None and (numbers := values.of_block(parsed)) is not None:
                    reader.pass_over(block, len(parsed))
                    yield numbers, {j: list(map(str.strip, parsed.texts[j])) for j in roles.labels}
                    continue
                rows = reader.rows(block, (following for following, _ in results))
                while batch := list(islice(rows, height)):
                    yield (
                        values.convert(batch),
                        {j: [row[j].strip() for _, row in batch] for j in roles.labels},
                    )

    def _parse(self, roles: Roles, dtype: Any) -> Store:
        values = Values(roles, self._table, dtype, self.workspace.missing_as_nan)
        reader, width = RowReader(roles.name, self._table), sum(values.widths)
        with (
            Spool(dtype, self.workspace) as spool,
            ExitStack() as kept,
            closing(self._batches(roles, values, reader)) as batches,
        ):
            labels = {
                j: kept.enter_context(SpooledLabels(self.workspace, len(roles.labels))) for j in roles.labels
            }
            for numbers, texts in batches:
                spool.append(numbers)
                for j, column in labels.items():
                    column.append(texts[j])
            notes, warnings = values.remarks(self._role)
            shape = (spool.count,) if roles.is_vector() else (spool.count // width, width)
            store = spool.store(roles.name, shape)
            store.on_close(kept.pop_all().close)
        store.warnings += [*self._table.warnings, *reader.doubts(), *warnings]
        store.notes += [*self._table.notes, *notes]
        return roles.annotate(
            store, values.widths, lambda j: labels[j].batches() if j in labels else self._cells(j)
        )

    def _cells(self, column: int) -> Iterator[Array]:
        """A column that was not kept as labels, parsed again."""
        rows = self._rows(self.path)
        while batch := [row[column].strip() for _, row in islice(rows, BATCH)]:
            yield np.array(batch, object)


def _require_room(name: str, line: str, workspace: Workspace) -> None:
    cells = sum(1 for _ in _CELL.finditer(line))
    if cells * _BYTES_PER_CELL > workspace.memory:
        raise InputError(
            f"{name} has {cells} cells on one line, too many to parse within the memory cap. Raise `memory`, "
            "or save it as .npy."
        )
