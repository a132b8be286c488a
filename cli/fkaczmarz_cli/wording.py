"""The library's messages in the command line's terms: `transpose_v=True` becomes --transpose-v."""

import logging
import re
import shlex
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from fkaczmarz_cli.display import say

_KEYWORD = re.compile(r"`([a-z_]+)(?:='?([^`']+)'?)?`")


def with_flags(message: Any) -> Any:
    """``message`` with options for keywords. A list or a report is reworded entry by entry."""
    if isinstance(message, dict):
        return {key: with_flags(entry) for key, entry in message.items()}
    if isinstance(message, list):
        return [with_flags(entry) for entry in message]
    return _KEYWORD.sub(_flag, message) if isinstance(message, str) else message


def warn(message: str) -> None:
    say(f"warning: {with_flags(message)}")


def tell(messages: Iterable[str], notes: Container[str]) -> None:
    """Print each message as a warning, or as a note if it is among ``notes``."""
    for message in messages:
        say(f"{'note' if message in notes else 'warning'}: {with_flags(message)}")


@contextmanager
def gathering_notes() -> Iterator[list[str]]:
    """Yield a list that gets the routine choices that the library logs."""
    logger, handler = logging.getLogger("fkaczmarz"), _Notes()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield handler.notes
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class _Notes(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.notes: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.notes.append(record.getMessage())


def _flag(match: re.Match[str]) -> str:
    name, value = match[1].replace("_", "-"), match[2]
    if value == "False":
        return f"--no-{name}"
    return f"--{name}" if value in (None, "True") else f"--{name} {shlex.quote(value)}"
