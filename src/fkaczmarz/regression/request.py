"""What the user asked for besides the settings of a solve, validated."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from fkaczmarz.errors import InputError
from fkaczmarz.inputs.settings import require_choice
from fkaczmarz.runtime.limits import require_number


@dataclass(frozen=True)
class Request:
    intercept: bool = True
    #: The ridge values to choose from, in the user's order. None asks for a grid from the spectrum.
    ridges: tuple[float, ...] | None = (0.0,)
    folds: int | None = None
    errors: str | None = None
    missing: str = "error"
    family: str = "linear"

    def __post_init__(self) -> None:
        if not isinstance(self.intercept, bool | np.bool_):
            raise InputError(f"`intercept` is {self.intercept!r}, but it must be True or False.")
        if self.folds is not None:
            require_number("`folds`", self.folds, "a whole number, at least 2", whole=True)
            if self.folds < 2:
                raise InputError("`folds` is 1, but it must be a whole number, at least 2.")
            object.__setattr__(self, "folds", int(self.folds))
        if self.errors is not None:
            require_choice("`errors`", self.errors, ("classical", "robust"))
        require_choice("`missing`", self.missing, ("error", "drop"))
        require_choice("`family`", self.family, ("linear", "logistic"))

    @property
    def chooses(self) -> bool:
        """Whether there are several ridge values."""
        return self.ridges is None or len(self.ridges) > 1


def parse_ridges(ridge: Any) -> tuple[float, ...] | None:
    """From a number, a sequence, a comma-separated list, or ``"auto"``, which gives None."""
    wanted = "finite and at least 0, a list of such values, or auto"
    values: list[Any] = [ridge]
    if isinstance(ridge, str):
        if ridge.strip() == "auto":
            return None
        with suppress(ValueError):
            values = [float(part) for part in ridge.split(",")]
    elif np.iterable(ridge):
        values = [value.item() if isinstance(value, np.generic) else value for value in ridge] or values
    elif isinstance(ridge, np.ndarray):
        values = [ridge.item()]
    for value in values:
        require_number("A value of `ridge`" if len(values) > 1 else "`ridge`", value, wanted, zero=True)
    return tuple(map(float, values))


def parse_na(na: Any) -> tuple[float, ...]:
    """The numbers that stand for a missing value, from None, one number or a sequence."""
    values = [] if na is None else [na] if isinstance(na, str) or not np.iterable(na) else list(na)
    try:
        return tuple(map(float, values))
    except (TypeError, ValueError):
        raise InputError(
            f"`na` is {na!r}, but it must be a number such as -999, or a list of them. NaN, NA and empty cells "
            "are always missing."
        ) from None
