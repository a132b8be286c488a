"""Telling the caller about the input: doubts as Python's warnings, and routine choices in the log."""

import logging
import os
import sys
import warnings
from collections.abc import Iterable

from fkaczmarz.errors import InputWarning, safe_to_show
from fkaczmarz.io.store import Store

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def issue(stores: Iterable[Store], doubts: Iterable[str] = ()) -> list[str]:
    """Log the notes of ``stores``, and issue their warnings and ``doubts``. Return all three, each sentence once."""
    stores = list(stores)
    notes = dict.fromkeys(safe_to_show(note) for store in stores for note in store.about.notes)
    issued = dict.fromkeys(
        map(safe_to_show, [*(each for store in stores for each in store.about.warnings), *doubts])
    )
    for note in notes:
        logging.getLogger("fkaczmarz").info("%s", note)
    for doubt in issued:
        warn(doubt, InputWarning)
    return list(notes | issued)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning from the line that called this library, however deep in it the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(safe_to_show(message), category, stacklevel=level)
