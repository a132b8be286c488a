"""The one hash by which checkpoints and models recognise their inputs. Released files record its values."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xxhash


class Digest:
    """XXH3-128 of a stream of pieces: arrays by their bytes in row-major order, and bytes as they are."""

    def __init__(self, pieces: Iterable[Any] = ()) -> None:
        self._state = xxhash.xxh3_128()
        for piece in pieces:
            self.add(piece)

    def add(self, piece: Any) -> None:
        raw = (
            piece if isinstance(piece, bytes) else np.ascontiguousarray(piece).reshape(-1).view(np.uint8).data
        )
        self._state.update(raw)

    @property
    def raw(self) -> bytes:
        return self._state.digest()

    def __str__(self) -> str:
        return self._state.hexdigest()
