"""Blocks of lines into cells.

pyarrow parses a block in which each line is one row. It cannot skip comments or name the line of a fault, so any
other block is split by the csv module.
"""

import csv
import re
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.csv

from fkaczmarz.ahead import map_ahead
from fkaczmarz.arrays import KB, MB
from fkaczmarz.io.scratch import Workspace

T = TypeVar("T")
#: A line number, and the cells of the row that starts on that line.
Row: TypeAlias = tuple[int, list[str]]

#: The peak memory of a block while it is parsed, for each character, if its cells are as short as can be.
_BYTES_PER_CHARACTER = 24
_LEAST_BLOCK, _LEAST_SHARED_BLOCK, _MOST_BLOCK = 16 * KB, 256 * KB, 2 * MB
#: In no text, so as a delimiter it leaves each line whole, and as a decimal mark it allows only whole numbers.
NOTHING = "\x01"
_WORD = re.compile(r'"((?:[^"]|"")*)"(?=\s|$)|([^ \t\n\f\v]+)')
_NEWLINE, _SPACE, _QUOTE = b'\n "'


def longest_line(workspace: Workspace) -> int:
    return max(MB // 16, workspace.memory // 32)


def plan_blocks(workspace: Workspace) -> tuple[int, int]:
    """The characters in a block, and the threads that parse blocks, within half of the workspace."""
    characters = workspace.memory // 2 // _BYTES_PER_CHARACTER
    threads = max(1, min(workspace.threads, characters // _LEAST_SHARED_BLOCK - 2))
    return max(_LEAST_BLOCK, min(_MOST_BLOCK, characters // (threads + 2 if threads > 1 else 1))), threads


def parsed_ahead(parse: Callable[[str], T], blocks: Iterator[str], threads: int) -> Generator[tuple[str, T]]:
    """Each of ``blocks`` in order, with what ``parse`` makes of it on one of ``threads`` threads."""
    return map_ahead(lambda block: (block, parse(block)), blocks, threads if threads > 1 else 0)


def parse_regular(
    block: str,
    delimiter: str | None,
    width: int,
    types: dict[int, Any],
    mark: str | None = ".",
    missing: Sequence[str] = (),
) -> Any:
    """A record batch of the columns in ``types``. None unless each line is a row of ``width`` such cells.

    A ``delimiter`` of None stands for runs of blanks. The cells ``missing`` become nulls in columns of numbers.
    """
    # pyarrow drops a byte-order mark, and reads C's nan(...).
    if block[0] == "\ufeff" or ("(" in block and "nan(" in block.lower()):
        return None
    data = block.encode() if delimiter else _single_spaced(block.encode())
    if b'"' in data and not _quotes_are_regular(data, ord(delimiter or " ")):
        return None
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(data) + 1, column_names=list(map(str, range(width)))
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter or " ", ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types={str(j): type_ for j, type_ in types.items()},
                include_columns=list(map(str, types)),
                null_values=missing,
                decimal_point=mark or NOTHING,
                check_utf8=False,
            ),
            # Unlike pyarrow's own pool, the system's gives back what a block took.
            memory_pool=pa.system_memory_pool(),
        )
    except pa.ArrowInvalid:
        return None
    return table.to_batches()[0]


def _quotes_are_regular(data: bytes, delimiter: int) -> bool:
    """Whether each quote opens a cell, closes one on the same line, or is doubled inside one."""
    codes = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(codes == _QUOTE)
    # The last byte is a line feed, and also stands for what comes before the first.
    outside = np.concatenate([codes[quotes[::2] - 1], codes[quotes[1::2] + 1]])
    if not ((outside == delimiter) | (outside == _NEWLINE) | (outside == _QUOTE)).all():
        return False
    return not (quotes.searchsorted(np.flatnonzero(codes == _NEWLINE)) % 2).any()


def _single_spaced(data: bytes) -> bytes:
    """``data`` with one space between cells and none around them, or b'' if that could change a quoted cell."""
    spaced = data.replace(b"\t", b" ")
    codes = np.frombuffer(spaced, np.uint8)
    blank = (codes == _SPACE) | (codes == _NEWLINE)
    if blank[0] or (blank[1:] & blank[:-1]).any():
        spaced = codes[(codes != _SPACE) | np.append(False, ~blank[:-1])].tobytes().replace(b" \n", b"\n")
    return spaced if b'"' not in data or spaced == data else b""


def split_rows(lines: Iterable[str], delimiter: str | None, first: int = 1) -> Iterator[Row]:
    """The rows of ``lines``, of which the first has the number ``first``. Cells have no blanks at their ends."""
    if delimiter is None:
        for number, line in enumerate(lines, first):
            yield number, [quoted.replace('""', '"') or bare.strip() for quoted, bare in _WORD.findall(line)]
        return
    # A quote in a comment must not swallow the lines after it.
    lines = (line.replace('"', "") if line[:2] == "# " and line.count('"') % 2 else line for line in lines)
    reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True), first
    try:
        for cells in reader:
            yield start, list(map(str.strip, cells))
            start = reader.line_num + first
    except csv.Error as error:
        raise ValueError(f"a quote on line {start} is not closed where its cell ends ({error})") from None
