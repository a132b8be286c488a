"""Blocks of plain lines, parsed by a library: pyarrow on all threads, or NumPy where pyarrow would not pay.

A block is plain if each of its lines is one row with the expected cells, and each number is spelled in the
usual way. The libraries read such a block exactly as ``cells.py`` does. Any other block is left to the caller,
who parses it line by line, and so can say which line is at fault.
"""

import os
import re
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Literal, TypeAlias

import numpy as np

from fkaczmarz.arrays import KB, MB, Array
from fkaczmarz.formats.text.file import lines_in
from fkaczmarz.storage.scratch import Workspace

#: What is wanted of a column. The cells of a 'blank' one must be empty, and those of a 'skipped' one may be anything.
Wanted: TypeAlias = Literal["float", "integer", "text", "blank", "skipped"]

#: The peak memory of a block while it is parsed, for each character, if its cells are as short as can be.
_BYTES_PER_CHARACTER = 24
_LEAST_BLOCK, _LEAST_ARROW_BLOCK, _MOST_BLOCK = 16 * KB, 256 * KB, 2 * MB
#: pyarrow takes as long to set up a column of a block as to parse this many characters.
_COLUMN_CHARACTERS = 700
#: Loading pyarrow takes this much memory, and about as long as it saves on a file of this size.
_ARROW_BYTES, _WORTH_ARROW = 32 * MB, 8 * MB
#: A line that may be a comment, or a row of empty cells.
_SKIPPED_LINE = re.compile(r"\n[^0-9A-Za-z\n#]*+[#\n]")
#: Whether NumPy cuts off a fraction where an integer should be, with only a warning.
_NUMPY_TRUNCATES = np.lib.NumpyVersion(np.__version__) < "2.3.0"
_NO_MARK = "\x01"
_NEWLINE, _SPACE, _QUOTE = b'\n "'


@dataclass(frozen=True)
class Dialect:
    #: None for runs of blanks.
    delimiter: str | None
    columns: list[Wanted]
    #: None if a number that has one makes the block not plain.
    decimal_mark: str | None = "."
    #: The cells that are read as NaN, in a table with no integer columns.
    missing: tuple[str, ...] = ()

    def where(self, wanted: Wanted) -> list[int]:
        return [j for j, each in enumerate(self.columns) if each == wanted]


@dataclass(frozen=True)
class Parsed:
    """The cells of a block. The matrices have a row for each line, and the columns of their type in order."""

    floats: Array
    integers: Array
    texts: dict[int, list[str]]

    def __len__(self) -> int:
        return len(self.floats)


class BlockParser:
    """Plans how the file ``path``, with ``width`` columns, is parsed within half of the workspace.

    pyarrow stays in memory once it is loaded. Without ``may_load``, the caller cannot tell that the rest of the
    run can spare that, so it is used only if it is there already.
    """

    def __init__(self, path: str, width: int, workspace: Workspace, *, may_load: bool) -> None:
        characters = workspace.memory // 2 // _BYTES_PER_CHARACTER
        least = max(_LEAST_ARROW_BLOCK, width * _COLUMN_CHARACTERS)
        worthwhile = workspace.memory >= _ARROW_BYTES and (
            "pyarrow" in sys.modules
            or (may_load and os.path.getsize(path) * workspace.sharers >= _WORTH_ARROW)
        )
        #: 0 if NumPy parses. It holds the interpreter's lock, so threads would not help it.
        self.threads = max(0, min(workspace.threads, characters // least - 1)) if worthwhile else 0
        if self.threads:
            #: The characters in a block.
            self.size = max(least, min(_MOST_BLOCK, characters // (self.threads + 2)))
        else:
            self.size = max(_LEAST_BLOCK, min(_LEAST_ARROW_BLOCK, characters // 2))
        self._most_ahead = min(characters // self.size - 1, self.threads + 1)

    def parse(
        self, blocks: Iterator[str], dialect: Callable[[], Dialect | None]
    ) -> Generator[tuple[str, Parsed | None]]:
        """Each of ``blocks`` in order, with its cells if it is plain.

        ``dialect`` is asked anew for each block, and None skips the attempt. What the caller learns from a block
        that is not plain can change it, so only blocks that follow plain ones are parsed ahead.
        """
        if not self.threads:
            yield from ((block, _parse(block, dialect(), _with_numpy)) for block in blocks)
            return
        pending: deque[tuple[str, Future[Parsed | None]]] = deque()
        ahead = 1
        with ThreadPoolExecutor(self.threads, thread_name_prefix="fkaczmarz") as pool:
            while True:
                while len(pending) < ahead and (block := next(blocks, None)) is not None:
                    pending.append((block, pool.submit(_parse, block, dialect(), _with_arrow)))
                if not pending:
                    return
                block, task = pending.popleft()
                parsed = task.result()
                ahead = 1 if parsed is None else self._most_ahead + 1
                yield block, parsed


def _parse(
    block: str, dialect: Dialect | None, library: Callable[[bytes, Dialect], Parsed | None]
) -> Parsed | None:
    """``block`` ends with a line feed."""
    if dialect is None or not (
        block.isascii() if dialect.delimiter is None else dialect.delimiter in ",;|\t"
    ):
        return None
    # A library would drop a byte-order mark at the start, and a NUL at the end of a cell.
    if block[0] == "\ufeff" or "\0" in block or _NO_MARK in block:
        return None
    data = block.encode(errors="surrogateescape")
    if dialect.delimiter is None:
        data = _single_spaced(data)
    if not data or ('"' in block and not _quotes_are_plain(data, ord(dialect.delimiter or " "))):
        return None
    try:
        parsed = library(data, dialect)
    except ValueError:
        return None
    gaps = parsed is not None and bool(np.isnan(parsed.floats).any())
    only_text = not {"float", "integer"} & set(dialect.columns)
    if (gaps or only_text or "#" in block) and _SKIPPED_LINE.search("\n" + block):
        return None
    # pyarrow reads C's nan(...) and hexadecimal integers, which are no numbers here.
    if gaps and "(" in block and "nan(" in block.lower():
        return None
    if "integer" in dialect.columns and any(x in block and f"0{x}" in block for x in "xX"):
        return None
    return parsed


def _single_spaced(data: bytes) -> bytes:
    """``data`` with one space between cells and none around them, or b'' if that could change a cell."""
    data = data.replace(b"\t", b" ") if b'"' not in data else data
    codes = np.frombuffer(data, np.uint8)
    blank = codes <= _SPACE
    if np.count_nonzero(codes < _SPACE) != np.count_nonzero(codes == _NEWLINE):
        return b""
    if not blank[0] and not (blank[1:] & blank[:-1]).any():
        return data
    if b'"' in data:
        return b""
    kept: bytes = codes[(codes != _SPACE) | np.concatenate([[False], ~blank[:-1]])].tobytes()
    return kept.replace(b" \n", b"\n")


def _quotes_are_plain(data: bytes, delimiter: int) -> bool:
    """Whether each quote opens a cell, closes one on the same line, or is doubled inside one."""
    codes = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(codes == _QUOTE)
    # The last byte is a line feed, and also stands for what comes before the first.
    outside = np.concatenate([codes[quotes[::2] - 1], codes[quotes[1::2] + 1]])
    if not ((outside == delimiter) | (outside == _NEWLINE) | (outside == _QUOTE)).all():
        return False
    return not (quotes.searchsorted(np.flatnonzero(codes == _NEWLINE)) % 2).any()


def _with_arrow(data: bytes, dialect: Dialect) -> Parsed | None:
    import pyarrow as pa
    from pyarrow import csv

    types = {"float": pa.float64(), "integer": pa.int64(), "text": pa.string(), "blank": pa.string()}
    read = {str(j): types[wanted] for j, wanted in enumerate(dialect.columns) if wanted != "skipped"}
    # Unlike pyarrow's own pool, the system's gives back what a block took.
    pool = pa.system_memory_pool()
    table = csv.read_csv(
        pa.BufferReader(data),
        csv.ReadOptions(
            use_threads=False,
            block_size=len(data) + 1,
            column_names=list(map(str, range(len(dialect.columns)))),
        ),
        csv.ParseOptions(delimiter=dialect.delimiter or " ", ignore_empty_lines=False),
        csv.ConvertOptions(
            column_types=read,
            include_columns=list(read),
            null_values=dialect.missing,
            decimal_point=dialect.decimal_mark or _NO_MARK,
        ),
        memory_pool=pool,
    )
    (batch,) = table.to_batches()

    def matrix(wanted: Wanted, dtype: Any) -> Array:
        if not (names := list(map(str, dialect.where(wanted)))):
            return np.empty((len(batch), 0), dtype)
        return np.asarray(batch.select(names).to_tensor(null_to_nan=wanted == "float", memory_pool=pool))

    def strings(column: int) -> list[str]:
        _, ends, letters = batch.column(str(column)).buffers()
        ends = np.frombuffer(ends, np.int32, len(batch) + 1)
        joined = np.insert(np.frombuffer(letters or b"", np.uint8, ends[-1]), ends[1:-1], _NEWLINE)
        return joined.tobytes().decode().split("\n")

    if any(any(strings(j)) for j in dialect.where("blank")):
        return None
    return Parsed(
        matrix("float", float), matrix("integer", np.int64), {j: strings(j) for j in dialect.where("text")}
    )


def _with_numpy(data: bytes, dialect: Dialect) -> Parsed | None:
    if data.startswith(b"\n"):
        return None
    # NumPy knows only the decimal point, so with another mark it can read only whole numbers.
    number = "f8" if dialect.decimal_mark == "." else "i8"
    types = {"float": number, "integer": "i8", "text": "O", "blank": "U1", "skipped": "U1"}
    runs = [(wanted, len(list(run))) for wanted, run in groupby(dialect.columns)]
    integers = [j for j, wanted in enumerate(dialect.columns) if types[wanted] == "i8"]
    records = np.loadtxt(
        lines_in(data.decode()),
        [(str(i), types[wanted], (count,)) for i, (wanted, count) in enumerate(runs)],
        comments=None,
        delimiter=dialect.delimiter or " ",
        converters=dict.fromkeys(integers, _integer) if _NUMPY_TRUNCATES else None,
        quotechar='"',
        ndmin=1,
    )

    def matrix(wanted: Wanted, dtype: Any) -> Array:
        found = [records[str(i)] for i, run in enumerate(runs) if run[0] == wanted]
        return np.hstack([np.empty((len(records), 0), dtype), *found], dtype=dtype)

    # NumPy skips empty lines.
    if len(records) != data.count(b"\n") or (matrix("blank", "U1") != "").any():
        return None
    texts = dict(zip(dialect.where("text"), matrix("text", object).T.tolist(), strict=True))
    return Parsed(matrix("float", float), matrix("integer", np.int64), texts)


def _integer(cell: str) -> int:
    if not cell.isascii() or "_" in cell:
        raise ValueError(f"{cell!r} is not a plain integer")
    return int(cell)
