"""Checks on input that may not mean what it seems to: each one refuses, unless the user passed ``as_is``."""

import logging
from dataclasses import dataclass, field

from fkaczmarz.errors import InputError


@dataclass(frozen=True)
class Checks:
    """One for each command, shared by all copies of its ``Workspace``."""

    as_is: bool = False
    #: A sentence for each check that failed under ``as_is``. The command's report lists them.
    passed_over: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.as_is not in (True, False):
            raise InputError(f"`as_is` is {self.as_is!r}, but it must be True or False.")

    def refuse(self, cause: str, remedy: str) -> None:
        """Raise InputError, or under ``as_is`` record ``cause`` and return. Both are sentences without a full stop."""
        if not self.as_is:
            raise InputError(f"{cause}. {remedy}. `as_is=True` takes the input as it stands.")
        note = f"Passed over by `as_is=True`: {cause}."
        if note not in self.passed_over:
            self.passed_over.append(note)
            logging.getLogger("fkaczmarz").info("%s", note)
