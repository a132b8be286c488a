"""JSON Lines, through pyarrow: an object on each line, whose keys name the columns."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from typing import Any

import pyarrow as pa
import pyarrow.json

from fkaczmarz.errors import InputError
from fkaczmarz.io.faults import reading
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.store import EmptyError
from fkaczmarz.io.tables.base import Table
from fkaczmarz.io.tables.cells import batch_of
from fkaczmarz.io.tables.text.file import blocks_of, open_text
from fkaczmarz.io.tables.text.numbers import Notation
from fkaczmarz.io.tables.text.parsing import longest_line, parsed_ahead, plan_blocks


class JsonLinesTable(Table):
    """The first block of lines gives the columns. A key that a line lacks is a missing value."""

    format = "json lines"

    def __init__(self, path: str, workspace: Workspace) -> None:
        self._path, self._workspace = path, workspace
        with closing(self._batches(threads=1)) as batches:
            first = next(batches, None)
        if first is None:
            raise EmptyError(f"{path} is empty. Check how it was saved.")
        super().__init__(path, first.schema, [None])
        self.notation = Notation(workspace.decimal)

    def read(self, segment: int, columns: Sequence[int], rows: int) -> Iterator[Any]:
        titles = [self.titles[j] for j in columns]
        with closing(self._batches(plan_blocks(self._workspace)[1])) as batches:
            for batch in batches:
                held = dict(zip(batch.schema.names, batch.columns, strict=True))
                if new := sorted(held.keys() - set(self.titles)):
                    raise InputError(
                        f"{self.name} has the key '{new[0]}' only far below its first line. Add it to that line."
                    )
                yield batch_of([held[title] if title in held else pa.nulls(len(batch)) for title in titles])

    def _batches(self, threads: int) -> Generator[Any]:
        def parse(block: str) -> Any:
            data = block.encode()
            options = pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1)
            return pyarrow.json.read_json(pa.BufferReader(data), options, memory_pool=pa.system_memory_pool())

        workspace = self._workspace
        with reading(self._path, "JSON Lines file"), open_text(self._path, workspace.encoding) as text:
            blocks = blocks_of(self._path, text, plan_blocks(workspace)[0], longest_line(workspace))
            with closing(parsed_ahead(parse, blocks, threads)) as results:
                yield from (batch for _, table in results for batch in table.to_batches())
