"""Telling bad input from a failing machine, whatever a library raises."""

import errno
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from fkaczmarz.errors import InputError, TextError

#: What a wrong path or a wild offset in a damaged file gives. Any other number is the machine's fault.
_OF_INPUT = {
    errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EINVAL, errno.EOVERFLOW, errno.ELOOP,
    errno.ENAMETOOLONG, errno.EACCES, errno.EPERM,
}  # fmt: skip


class MissingValueError(InputError):
    """A source lacks a value. The remedy is apart from the fault, as it depends on what the source is used for."""

    def __init__(self, fault: str, remedy: str = "Remove that row or fill it in") -> None:
        super().__init__(fault, remedy)

    def __str__(self) -> str:
        return "{}. {}.".format(*self.args)


def passes_through(error: Exception) -> bool:
    """Whether ``error`` already explains itself, or is no fault of the input."""
    if isinstance(error, InputError | MemoryError | ConnectionError | TimeoutError):
        return True
    return isinstance(error, OSError) and bool(error.errno) and error.errno not in _OF_INPUT


@contextmanager
def blaming(name: str, explain: Callable[[Exception], InputError]) -> Iterator[None]:
    """Raise what ``explain`` makes of a library's error, if the source ``name`` is at fault."""
    try:
        yield
    except Exception as raised:
        error = raised
        # zarr reads the parts of a shard in a group of tasks, which wraps what they raise.
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        if passes_through(error):
            raise error from error.__cause__
        if isinstance(error, PermissionError):
            raise denied(name) from error
        raise explain(error) from error


def reading(name: str, kind: str) -> AbstractContextManager[None]:
    """Turn whatever a library raises on a bad ``kind`` of file into an ``InputError`` that names it."""
    return blaming(name, lambda error: unreadable(name, kind, str(error) or type(error).__name__))


def denied(name: str) -> InputError:
    return InputError(f"{name} cannot be read: permission denied. Ask for read access.")


def unreadable(name: str, kind: str, cause: str) -> InputError:
    return InputError(
        f"{name} is not a readable {kind}: {cause.strip().rstrip('.')[:300]}. If it is truncated or damaged, "
        "restore it from a copy or save it again."
    )


def categorical(name: str) -> InputError:
    return TextError(f"{name} holds categories or strings, not numbers. Encode them as numbers first.")


def place(row: int, column: int, vector: bool) -> str:
    return f"{f'index {row}' if vector else f'row {row}, column {column}'} (counting from 0)"
