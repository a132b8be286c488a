"""Opening a text file, which may be compressed, and taking it a line or a block of lines at a time."""

import importlib
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from fkaczmarz.arrays import show_bytes
from fkaczmarz.errors import InputError
from fkaczmarz.watch import current_watch

COMPRESSED = {
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ\0": "lzma",
    **{b"BZh%d1AY" % level: "bz2" for level in range(1, 10)},
}


@contextmanager
def open_bytes(path: str) -> Iterator[IO[bytes]]:
    """The content of a file, decompressed if need be."""
    with open(path, "rb") as file:
        head = file.peek(8)
        module = next((name for signature, name in COMPRESSED.items() if head.startswith(signature)), None)
        with importlib.import_module(module).open(file) if module else file as data:
            yield data


@contextmanager
def open_text(path: str, encoding: str | None = None) -> Iterator[IO[str]]:
    """The text of a file, in which every line ends with a line feed. The default encoding is UTF-8."""
    try:
        with open_bytes(path) as data, io.TextIOWrapper(data, encoding or "utf-8-sig") as text:
            yield text
    except UnicodeError as error:
        raise wrong_encoding(path, encoding, getattr(error, "reason", str(error))) from None


def wrong_encoding(path: str, encoding: str | None, cause: str) -> InputError:
    return InputError(
        f"{path} is not text in {encoding or 'UTF-8'} ({cause}). Name the encoding that it was saved in, as in "
        "`encoding='cp1252'` or `encoding='utf-16'`."
    )


def lines_of(name: str, text: IO[str], longest: int) -> Iterator[str]:
    """The lines of ``text``, none of which may exceed ``longest`` characters."""
    while line := text.readline(longest):
        if len(line) == longest and line[-1] != "\n":
            raise InputError(
                f"{name} has more than {show_bytes(longest)} on one line, too much to parse within the memory "
                "cap. Raise `memory`, or save it as .npy."
            )
        yield line


def blocks_of(name: str, text: IO[str], size: int, longest: int, *, quoted: bool = False) -> Iterator[str]:
    """The rest of ``text`` in blocks of whole lines, of about ``size`` characters.

    A block ends with one line feed, so blank lines at the end of the text are left out. With ``quoted``, it does
    not end inside double quotes, unless they stay open for ``longest`` characters.
    """
    lines = lines_of(name, text, longest)
    while start := text.read(size):
        pieces, added = [start], 0
        quotes = start.count('"') if quoted and '"' in start else 0
        for number, line in enumerate(lines):
            pieces.append(line)
            quotes, added = quotes + line.count('"') if quoted else 0, added + len(line)
            # The first of these lines may be only the end of one.
            if number and not line.isspace() and (quotes % 2 == 0 or added > longest):
                break
        block = "".join(pieces)
        current_watch().tick(len(block))
        if not block.endswith("\n") or block.endswith(("\n\n", " \n")):
            # DOS ends a file with Ctrl-Z.
            block = block.rstrip("\x1a\n ") + "\n"
        if block != "\n":
            yield block
