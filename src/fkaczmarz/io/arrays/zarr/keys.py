"""Telling an array's chunks from the other keys under it."""

import os
import re
from collections.abc import Callable, Iterable, Iterator

#: The key of a chunk within its array, in any of the standard encodings.
CHUNK_KEY = re.compile(r"(?:c[./])?(\d+)(?:[./](\d+))?|c")


def chunks_among(
    keys: Iterable[str], grid: tuple[int, int], key_of: Callable[[int, int], str]
) -> Iterator[tuple[int, int]]:
    """The cells of ``grid`` that are among ``keys``. A key in another encoding or off the grid is never read."""
    for match in filter(None, map(CHUNK_KEY.fullmatch, keys)):
        i, j = map(int, match.groups("0"))
        if i < grid[0] and j < grid[1] and key_of(i, j) == match.string:
            yield i, j


def separator_in_use(keys: Iterable[str], declared: str) -> str:
    """What parts the indices in the keys of a version 2 matrix.

    Before ``dimension_separator`` was recorded, nested stores wrote 0/1 under metadata that implies 0.1.
    """
    found = declared
    for match in filter(None, map(CHUNK_KEY.fullmatch, keys)):
        if match[2] and not match.string.startswith("c"):
            found = match.string[match.end(1)]
            if found == declared:
                break
    return found


def keys_in(folder: str) -> Iterator[str]:
    for parent, _, names in os.walk(folder):
        prefix = parent[len(folder) :].lstrip("/")
        yield from (os.path.join(prefix, name) for name in names)
