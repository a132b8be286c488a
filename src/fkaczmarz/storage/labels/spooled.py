"""Labels that arrive as a stream, kept in memory while they are few and in a scratch file after that."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from fkaczmarz.arrays import KB, Array, spans
from fkaczmarz.storage.scratch import Workspace
from fkaczmarz.storage.spool import Spool

_READ_BYTES = 64 * KB


class SpooledLabels:
    """One of ``columns`` columns of strings, in UTF-8 with a NUL after each."""

    def __init__(self, workspace: Workspace, columns: int) -> None:
        self._spool = Spool(np.uint8, workspace, workspace.memory // 16 // columns)

    def append(self, labels: list[str]) -> None:
        text = "\0".join(labels) + "\0"
        if text.count("\0") > len(labels):
            text = "".join(label.replace("\0", "") + "\0" for label in labels)
        try:
            data = text.encode()
        except UnicodeEncodeError:
            # The file was not UTF-8. Western Europe's code page is the likeliest.
            data = text.encode(errors="surrogateescape").decode("cp1252", "backslashreplace").encode()
        self._spool.append(np.frombuffer(data, np.uint8))

    def batches(self) -> Iterator[Array]:
        rest = b""
        for low, high in spans(0, self._spool.count, _READ_BYTES):
            whole, end, rest = (rest + self._spool.read(low, high).tobytes()).rpartition(b"\0")
            if end:
                yield np.array(whole.decode().split("\0"), object)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._spool.close()
