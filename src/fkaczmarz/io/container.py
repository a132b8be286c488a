"""Files that hold named arrays, and the choice of one of them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

from fkaczmarz.arrays import MB
from fkaczmarz.errors import InputError
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.store import Store

#: What the caller needs, which decides whether a container's only fitting array can go unnamed.
Role: TypeAlias = Literal["matrix", "vector", "any"]

_LISTED = 30


class SeveralArraysError(InputError):
    """A container needs a NAME to say which of its arrays is meant."""


class Container(ABC):
    """An open file or folder. Stores opened from it are valid until it is closed."""

    format: str
    #: Whether opening an array costs only its metadata, so that cluster workers can do it for each task.
    lazy = False

    def __init__(self, path: str, workspace: Workspace | None = None) -> None:
        self.path = path
        self.workspace = workspace or Workspace(32 * MB)

    @abstractmethod
    def arrays(self) -> dict[str, tuple[int, ...]]:
        """The names and shapes of the numeric arrays. A file that is one bare array has the name ''."""

    @abstractmethod
    def open(self, name: str, *, complete: bool = False) -> Store:
        """Open one array. With ``complete``, an absent chunk is damage rather than the fill value."""

    def column_roles(self) -> list[tuple[str, str]]:
        """For a table: the name or number of each column, and what it is taken for."""
        return []

    def manifest(self) -> Any:
        """What ``fk pack`` recorded at the root, or None."""
        return None

    def attributes(self, name: str) -> Mapping[str, Any]:
        """The attributes of an array or a group. There are none if it does not exist."""
        return {}

    def coordinates(self, name: str) -> list[str | None]:
        """For each dimension of an array, the name of the array that labels it, if there is one."""
        return []

    def node(self, name: str) -> Any:
        """An array or a group that has attributes, as the format's library gives it."""
        raise self.missing(name)

    def close(self) -> None:  # noqa: B027
        """Release the file."""

    def label(self, name: str) -> str:
        return f"{self.path}::{name}" if name else self.path

    def choose(self, role: Role) -> str:
        """The name of the only array that fits ``role``."""
        arrays = self.arrays()
        fitting = [name for name, shape in arrays.items() if _fits(shape, role)]
        fitting = fitting or [name for name, shape in arrays.items() if _fits(shape, "any")] or list(arrays)
        if not fitting:
            raise InputError(
                f"{self.path} holds no numeric array: it is empty, or has only strings, records or objects. "
                "Check that it is the right file."
            )
        if len(fitting) > 1:
            raise SeveralArraysError(
                f"{self.path} holds several arrays: {self.listing()}. Name one, as in "
                f"{self.label(fitting[0])}."
            )
        return fitting[0]

    def missing(self, name: str) -> InputError:
        if list(self.arrays()) == [""]:
            return InputError(f"{self.path} is a single array, with no names inside. Leave out '::{name}'.")
        return InputError(f"{self.path} has no array named '{name}'. It holds: {self.listing() or 'none'}.")

    def lost(self, name: str) -> InputError:
        """For a part that a packed store must have."""
        return InputError(f"{self.path} is damaged: its array '{name}' is missing. Pack it again.")

    def listing(self) -> str:
        entries = [f"{name} ({' × '.join(map(str, shape)) or 1})" for name, shape in self.arrays().items()]
        more = f" and {len(entries) - _LISTED} more" if len(entries) > _LISTED else ""
        return ", ".join(entries[:_LISTED]) + more


def _fits(shape: tuple[int, ...], role: Role) -> bool:
    long_sides = sum(side > 1 for side in shape)
    return (
        len(shape) <= 2
        and 0 not in shape
        and long_sides in {"matrix": (2,), "vector": (1,), "any": (1, 2)}[role]
    )
