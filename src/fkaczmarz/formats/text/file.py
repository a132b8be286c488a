"""Opening text, whatever its encoding, line ends and compression."""

import codecs
import importlib
import io
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from fkaczmarz.arrays import KB, show_bytes
from fkaczmarz.errors import InputError
from fkaczmarz.watch import current_watch

_FIRST_BLOCK = 8 * KB
COMPRESSED = {
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ\0": "lzma",
    **{b"BZh%d1AY" % level: "bz2" for level in range(1, 10)},
}
#: The mark of UTF-32 starts with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_CODE_PAGES = (
    "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp932", "gbk", "cp949",
    "cp950", "mac_roman", "cp850",
)  # fmt: skip


@contextmanager
def open_bytes(path: str) -> Iterator[IO[bytes]]:
    """The content of a file, decompressed if need be."""
    with open(path, "rb") as file:
        head = file.peek(8)
        module = next((name for signature, name in COMPRESSED.items() if head.startswith(signature)), None)
        with importlib.import_module(module).open(file) if module else file as data:
            yield data


@contextmanager
def open_text(path: str) -> Iterator[IO[str]]:
    """Bytes that are not UTF-8 are kept as surrogates: numbers are the same in every code page."""
    with open_bytes(path) as data:
        encoding = _encoding(data.read(512))
        data.seek(0)
        errors = "surrogateescape" if encoding == "utf-8-sig" else "strict"
        with io.TextIOWrapper(data, encoding, errors) as text:
            yield text


def lines_of(name: str, text: IO[str], longest: int) -> Iterator[str]:
    """The lines of ``text``, none of which may exceed ``longest`` characters."""
    number = 0
    while line := text.readline(longest):
        number += 1
        if len(line) == longest and line[-1] != "\n":
            raise InputError(
                f"{name} has more than {show_bytes(longest)} on line {number}, too much to parse within the "
                "memory cap. Raise `memory`, or save it as .npy."
            )
        # DOS ends a file with Ctrl-Z.
        yield line.rstrip("\x1a")


def blocks_of(name: str, text: IO[str], size: int, longest: int) -> Iterator[str]:
    """The rest of ``text`` in blocks of whole lines, of about ``size`` characters. Each ends with a line feed.

    The first is short, as it holds the header and so is parsed slowly.
    """
    wanted = min(size, _FIRST_BLOCK)
    while block := text.read(wanted):
        rest = "" if block[-1] == "\n" else text.readline(longest)
        if len(rest) == longest and rest[-1] != "\n":
            # Counting the lines again finds the number for the message.
            text.seek(0)
            deque(lines_of(name, text, longest), 0)
        block += rest
        current_watch().tick(len(block))
        yield block if block[-1] == "\n" else block.rstrip("\x1a") + "\n"
        wanted = size


def lines_in(block: str) -> Iterator[str]:
    """The lines of a block, with their line feeds. ``str.splitlines`` would also split at other characters."""
    start = 0
    while start < len(block):
        stop = block.find("\n", start + _FIRST_BLOCK) + 1 or len(block)
        yield from io.StringIO(block[start:stop])
        start = stop


def readings(word: str) -> list[str]:
    """What ``word`` may say. There are several answers when it was not UTF-8, with Western Europe's first."""
    data = word.encode(errors="surrogateescape")
    if data.decode(errors="ignore") == word:
        return [word]
    return [data.decode(page, "replace") for page in _CODE_PAGES]


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) <= len(head) // 64:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def shown(cell: str) -> str:
    """``cell`` quoted for a message."""
    return repr(readings(cell.strip()[:40])[0])
