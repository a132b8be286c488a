"""The library's messages in the command line's terms: `transpose_v=True` becomes --transpose-v."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

import fkaczmarz as fk

_KEYWORD = re.compile(r"`([a-z_]+)(?:='?([^`']+)'?)?`")


def with_flags(message: Any) -> Any:
    """``message`` with options for keywords. A list or a report is reworded entry by entry."""
    if isinstance(message, dict):
        return {key: with_flags(entry) for key, entry in message.items()}
    if isinstance(message, list):
        return [with_flags(entry) for entry in message]
    return _KEYWORD.sub(_flag, message) if isinstance(message, str) else message


def warn(message: str) -> None:
    click.echo(f"warning: {with_flags(message)}", err=True)


@contextmanager
def leaving_warnings_to_the_result() -> Iterator[None]:
    """For a call whose result lists its warnings, so that they are printed once."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fk.InputWarning)
        yield


@contextmanager
def printing_notes() -> Iterator[None]:
    """For a call whose result lists nothing: print the routine choices that the library logs."""
    logger, handler = logging.getLogger("fkaczmarz"), _Notes()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(f"note: {with_flags(record.getMessage())}", err=True)


def _flag(match: re.Match[str]) -> str:
    name, value = match[1].replace("_", "-"), match[2]
    if value == "False":
        return f"--no-{name}"
    return f"--{name}" if value in (None, "True") else f"--{name} {value}"
