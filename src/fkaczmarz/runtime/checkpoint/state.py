"""The state of a solve, and when it is saved."""

import os
import re
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from fkaczmarz.errors import InputError
from fkaczmarz.runtime.checkpoint.file import read_checkpoint, write_checkpoint
from fkaczmarz.runtime.checkpoint.schema import Sections, require_declared

T = TypeVar("T")


class Checkpoint:
    """Named pieces of state. Without a path, nothing is ever written.

    A piece is a dataclass with the fields that schema.py lists. Its owner changes it freely, and leaves
    it consistent whenever it calls ``Runtime.tick``.
    """

    def __init__(self, path: str | None, every: float, stack: ExitStack) -> None:
        self.path, self._every = path, every
        self._sections: Sections = read_checkpoint(path, stack) if path and os.path.lexists(path) else {}
        self.resumed = bool(self._sections)
        #: A signal that arrived, and is acted on at the next tick.
        self.signal: int | None = None
        #: Whether a pass has ended whose result is not kept yet, so that a stop now would lose it.
        self.lacks_last_pass = False
        self._frozen = False
        self._due = time.monotonic() + every

    @property
    def identity(self) -> dict[str, Any]:
        return self._sections.get("identity", {})

    def bind(self, identity: dict[str, Any]) -> None:
        recorded = self._sections.setdefault("identity", identity)
        if different := [key for key in identity if recorded.get(key) != identity[key]]:
            raise InputError(
                f"The checkpoint {self.path} belongs to another problem: it was saved with a different "
                f"{' and '.join(map(_in_words, different))}. It was left as it is. Run the command that "
                "wrote it, delete it, or choose another `checkpoint`."
            )

    def holds(self, name: str) -> bool:
        return name in self._sections

    def recall(self, name: str, kind: type[T]) -> T | None:
        """The piece that was kept under ``name``, which goes on being kept."""
        fields = self._sections.get(name)
        return None if fields is None else self.keep(name, kind(**fields))

    def keep(self, name: str, piece: T) -> T:
        require_declared(name, tuple(vars(piece)))
        self._sections[name], self.lacks_last_pass = vars(piece), False
        return piece

    def resume(self, name: str, fresh: T) -> T:
        return self.recall(name, type(fresh)) or self.keep(name, fresh)

    def forget(self, prefix: str) -> None:
        self._sections = {
            name: piece for name, piece in self._sections.items() if not name.startswith(prefix)
        }

    def save_if_due(self) -> None:
        if self.path and time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        started = time.monotonic()
        if self.path and not self._frozen:
            write_checkpoint(self.path, self._sections)
        # Saving never takes more than half of the time, however short the interval.
        self._due = time.monotonic() + max(self._every, time.monotonic() - started)

    def freeze(self) -> None:
        """Save for the last time, because what follows would not happen in a run with higher limits."""
        self.save()
        self._frozen = True

    @contextmanager
    def deferring_signals(self) -> Iterator[None]:
        """Hold back SIGINT and SIGTERM until the state is saved, then hand them to their own handlers."""
        numbers = [signal.SIGINT, signal.SIGTERM] if self.path else []
        if threading.current_thread() is not threading.main_thread():
            numbers = []
        numbers = [number for number in numbers if signal.getsignal(number) not in (None, signal.SIG_IGN)]
        handlers = {number: signal.signal(number, self._note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
            if self.signal is not None:
                signal.raise_signal(self.signal)

    def _note(self, number: int, _: object) -> None:
        self.signal = number


def _in_words(key: str) -> str:
    """A key of the identity, which the format spells as a flag, as messages name it."""
    return re.sub(r"--(\w+)", r"`\1`", key)
