"""CSV, TSV and other tables of text. They are parsed once, into memory or a scratch file."""

import re
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from itertools import accumulate, islice
from typing import Any

import numpy as np

from fkaczmarz.arrays import KB, MB, Array
from fkaczmarz.errors import InputError
from fkaczmarz.formats.categories import class_column
from fkaczmarz.formats.tables.matrix import LongIntegers, TableMatrix
from fkaczmarz.formats.tables.roles import Roles, assign_roles
from fkaczmarz.formats.tables.schema import SAMPLE_ROWS
from fkaczmarz.formats.text.cells import is_missing
from fkaczmarz.formats.text.columns import schema_of
from fkaczmarz.formats.text.file import blocks_of, lines_of, open_text, readings
from fkaczmarz.formats.text.layout import find_table
from fkaczmarz.formats.text.plain import BlockParser, Dialect
from fkaczmarz.formats.text.rows import RowReader, wanted_columns
from fkaczmarz.formats.text.values import ComplexFoundError, EmptyCellError, Values, exactly
from fkaczmarz.storage.base import Store
from fkaczmarz.storage.container import Container, Role
from fkaczmarz.storage.faults import MissingValueError, reading
from fkaczmarz.storage.scratch import ReadAhead, Workspace

#: The numbers of some rows, and their cells in each column that is wanted as text.
_Batch = tuple[Array, dict[int, list[str]]]

_KIND = "text file"
_SAMPLE_CHARACTERS = 64 * KB
_BATCH_CELLS = 2**13
#: What the longest line costs, while the sample holds a few such, each split in two ways.
_BYTES_PER_CHARACTER, _BYTES_PER_CELL = 32, 600
#: A factorization holds up to 128 k² bytes, and has three times the workspace even after pyarrow is loaded.
_BYTES_PER_SQUARED_COLUMN = 128 // 3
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
            self._table = find_table(path, sample, role, of_words=workspace.codebook is not None)
        self._schema, self._role = schema_of(path, self._table), role

    def arrays(self) -> dict[str, tuple[int, ...]]:
        table, schema = self._table, self._schema
        height = sum(map(len, self._cells(table.first)))
        if table.names is None:
            return {"": (height, table.width - table.first)}
        return {schema.titles[j]: (height,) for j in table.numeric}

    def choose(self, role: Role) -> str:
        return ""

    def open(self, name: str, *, complete: bool = False) -> Store:
        ahead = self.workspace.ahead
        if ahead and self._role == "vector" and (self.path, name) in ahead.stores:
            return ahead.stores.pop((self.path, name))
        if classes := class_column(self._schema, name, self._classes, self.workspace):
            classes.notes += self._table.notes
            classes.warnings += self._table.warnings
            return classes
        roles = assign_roles(self._schema, name, self._role, self.workspace)
        if ahead and self._role == "matrix" and (store := self._with_vectors(roles, ahead)):
            return store
        try:
            with suppress(ComplexFoundError):
                return self._parse([roles], np.float64)[0]
            return self._parse([roles], np.complex128)[0]
        except EmptyCellError as error:
            column = error.column
            if all(all(map(is_missing, cells)) for cells in self._cells(column, roles.name)):
                raise InputError(
                    f"{error}, and in every other row: {self._schema.called([column])} is empty. "
                    f"Fill it in, or {self._schema.leave_out(column, name)}."
                ) from None
            raise MissingValueError(*error.args) from None

    def _with_vectors(self, roles: Roles, ahead: ReadAhead) -> Store | None:
        """The matrix ``roles``, parsed in one sweep with the vectors that come next.

        None if that might read anything differently, or finds a fault: each is then opened by itself, and the
        message speaks of the one that is at fault.
        """
        # The layout of a narrower table can depend on what it is read as.
        if self._table.width <= 2 or self._table.may_be_plink:
            return None
        with suppress(InputError):
            vectors = [assign_roles(self._schema, name, "vector", self.workspace) for name in ahead.names]
            data = [j for each in (roles, *vectors) for j in each.data]
            labels = {j for each in (roles, *vectors) for j in each.labels}
            if len({*data, *labels}) == len(data) + len(labels):
                store, *others = self._parse([roles, *vectors], np.float64)
                ahead.stores.update(zip([(self.path, name) for name in ahead.names], others, strict=True))
                return store
        return None

    def _parse(self, selections: list[Roles], dtype: Any) -> list[Store]:
        """A store for each of ``selections``, which share no column of data. Only the first may get origins."""
        joint = replace(
            selections[0],
            data=[j for roles in selections for j in roles.data],
            labels={j: weak for roles in selections for j, weak in roles.labels.items()},
        )
        values = Values(joint, self._table, dtype, self.workspace)
        reader, widths = RowReader(joint.name, self._table), dict(zip(joint.data, values.widths, strict=True))
        lefts = dict(zip(widths, accumulate(widths.values(), initial=0), strict=False))
        with ExitStack() as stack, ExitStack() as unfinished:
            targets: list[tuple[TableMatrix, LongIntegers]] = []
            for roles in selections:
                workspace = replace(self.workspace, allow_origins=False) if targets else self.workspace
                matrix = stack.enter_context(
                    TableMatrix(roles, [widths[j] for j in roles.data], dtype, workspace)
                )
                long = [j for j in values.long if j in roles.data]
                targets.append((matrix, LongIntegers(roles, long, workspace)))
            batches = self._batches(reader, [*joint.labels, *values.long], values)
            for numbers, texts in stack.enter_context(closing(batches)):
                for matrix, integers in targets:
                    for j in integers.columns:
                        numbers[:, lefts[j]] = integers.convert(j, exactly(texts[j], numbers[:, lefts[j]]))
                    left, labels = lefts[matrix.roles.data[0]], matrix.roles.labels
                    matrix.values.append(numbers[:, left : left + matrix.width])
                    for j in labels:
                        matrix.add_labels(j, texts[j], len(labels))
            notes, warnings = values.remarks(self._role)
            if warnings and len(selections) > 1:
                raise InputError(warnings[0])
            stores = [unfinished.enter_context(matrix.store()) for matrix, _ in targets]
            for store, (matrix, integers) in zip(stores, targets, strict=True):
                own = [widths[j] for j in matrix.roles.data]
                store.notes += [*self._table.notes, *notes]
                store.warnings += [*self._table.warnings, *reader.doubts(store.name), *warnings]
                integers.record(store, own)
                matrix.roles.annotate(store, own, matrix.labels(), self._cells)
            unfinished.pop_all()
        return stores

    def _classes(self, column: int) -> Iterator[Array]:
        """The cells of a column of classes, in which a missing one is ''. 'None' may well be a class."""
        marks = {
            "NA",
            "<NA>",
            "N/A",
            "#N/A",
            "nan",
            "NaN",
            "NULL",
            "null",
            *(f"{na:g}" for na in self.workspace.na),
        }
        for cells in self._cells(column):
            words = {cell: "" if cell in marks else readings(cell)[0] for cell in set(cells)}
            yield np.array([words[cell] for cell in cells], object)

    def _cells(self, column: int, name: str = "") -> Iterator[Array]:
        """The cells of one column, parsed anew."""
        with closing(self._batches(RowReader(name or self.path, self._table), [column])) as batches:
            yield from (np.array(texts[column], object) for _, texts in batches)

    def _batches(
        self, reader: RowReader, texts: list[int], values: Values | None = None
    ) -> Generator[_Batch]:
        """A library parses the plain blocks of lines. The others are parsed here, a few rows at a time."""
        table, nothing = self._table, np.empty(0)
        height = max(1, _BATCH_CELLS // max(sum(values.widths) if values else 0, table.width))
        # What a solve will hold is known here only from U's width. y is too narrow to gain much anyway.
        roomy = self._role != "vector" and _BYTES_PER_SQUARED_COLUMN * table.width**2 <= self.workspace.memory
        parser = BlockParser(self.path, table.width, self.workspace, may_load=roomy)

        def dialect() -> Dialect | None:
            if reader.line < table.start:
                return None
            return values.dialect() if values else Dialect(table.delimiter, wanted_columns(table, texts, []))

        with (
            reading(self.path, _KIND),
            open_text(self.path) as text,
            closing(parser.parse(blocks_of(self.path, text, parser.size, self._longest), dialect)) as results,
        ):
            for block, parsed in results:
                if (
                    parsed is not None
                    and (numbers := values.of_block(parsed) if values else nothing) is not None
                ):
                    reader.pass_over(block, len(parsed))
                    yield numbers, {j: list(map(str.strip, parsed.texts[j])) for j in texts}
                    continue
                rows = reader.rows(block, (following for following, _ in results))
                while batch := list(islice(rows, height)):
                    numbers = values.convert(batch) if values else nothing
                    yield numbers, {j: [row[j].strip() for _, row in batch] for j in texts}


def _require_room(name: str, line: str, workspace: Workspace) -> None:
    cells = sum(1 for _ in _CELL.finditer(line))
    if cells * _BYTES_PER_CELL > workspace.memory:
        raise InputError(
            f"{name} has {cells} cells on one line, too many to parse within the memory cap. Raise `memory`, "
            "or save it as .npy."
        )
