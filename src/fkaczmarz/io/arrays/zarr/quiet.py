"""Ignoring the warnings of one call, while those of other threads are still shown.

``warnings.catch_warnings`` would silence every thread, and two that overlap can leave that in force for good.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, cast

_IGNORING = ContextVar("ignoring_warnings", default=False)


class _MatchesWhileIgnoring(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _IGNORING.get()


class _IgnoredWarning(Warning, metaclass=_MatchesWhileIgnoring):
    """As the category of a filter, it matches every warning inside ``ignoring_warnings`` and none outside."""


@contextmanager
def ignoring_warnings() -> Iterator[None]:
    """Ignore warnings in this context, which asyncio hands on to the coroutines that zarr runs for it."""
    filters, entry = cast(list[Any], warnings.filters), ("ignore", None, _IgnoredWarning, None, 0)
    token = _IGNORING.set(True)
    filters.insert(0, entry)
    try:
        yield
    finally:
        _IGNORING.reset(token)
        # Another thread may have reset the filters.
        with suppress(ValueError):
            filters.remove(entry)
