"""What a checkpoint saves, and when."""

import os
import re
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from fkaczmarz.errors import InputError
from fkaczmarz.runtime.checkpoint.codec import from_plain
from fkaczmarz.runtime.checkpoint.file import read_checkpoint, write_checkpoint
from fkaczmarz.runtime.checkpoint.partial import PartialPass
from fkaczmarz.runtime.limits import Tally


class Checkpoint:
    """Saves the state of a command, its tally and its unfinished passes. Without a path, nothing is written."""

    def __init__(self, path: str | os.PathLike[str] | None, every: float, stack: ExitStack) -> None:
        self.path, self._every = None if path is None else os.fspath(path), every
        saved = read_checkpoint(self.path, stack) if self.path and os.path.lexists(self.path) else {}
        self.resumed = bool(saved)
        #: The hashes of the inputs, and the options that a resumed run must not change.
        self.identity: dict[str, Any] = saved.get("identity", {})
        self.tally: Tally = from_plain(Tally, saved.get("tally", {}))
        self.passes: dict[str, PartialPass] = from_plain(dict[str, PartialPass], saved.get("passes", {}))
        #: Plain values, until ``Runtime.restore`` makes the command's dataclass of them.
        self.state: Any = saved.get("state", {})
        #: A signal that arrived, and is acted on at the next tick.
        self.signal: int | None = None
        #: Whether a pass has ended whose result is not in the state yet, so that a stop now would lose it.
        self.lacks_last_pass = False
        self._frozen = False
        self._due = time.monotonic() + every

    def bind(self, identity: dict[str, Any]) -> None:
        """Record ``identity``, or refuse a checkpoint that has another."""
        recorded = self.identity = self.identity or identity
        if different := [key for key in identity if recorded.get(key) != identity[key]]:
            raise InputError(
                f"The checkpoint {self.path} belongs to another problem: it was saved with a different "
                f"{' and '.join(map(_in_words, different))}. It was left as it is. Run the command that "
                "wrote it, delete it, or choose another `checkpoint`."
            )

    def save_if_due(self) -> None:
        if self.path and time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        started = time.monotonic()
        if self.path and not self._frozen:
            parts = "identity", "tally", "passes", "state"
            write_checkpoint(self.path, {name: getattr(self, name) for name in parts})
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
