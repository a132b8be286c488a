"""What the user asked of a solve, validated."""

from dataclasses import dataclass
from typing import Any

from fkaczmarz.errors import InputError
from fkaczmarz.runtime.limits import require_number

STEPS = ("rk", "rek", "rgs", "regs")
METHODS = ("auto", "pcg", "direct", *STEPS, *(f"{first}-{second}" for first in STEPS for second in STEPS))


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    schedule: str = "blocks"
    tol: float = 1e-8
    check: str = "full"
    ridge: float = 0.0
    rcond: float | None = None
    weighted: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(
                f"`method` is {self.method!r}. Choose auto, pcg, direct, one of {', '.join(STEPS)}, or a pair "
                "of those such as rek-rk."
            )
        require_choice("`schedule`", self.schedule, ("blocks", "paper"))
        require_choice("`check`", self.check, ("full", "sample"))
        require_number("`tol`", self.tol, "between 0 and 1", below=1)
        require_number("`ridge`", self.ridge, "finite and at least 0", zero=True)
        require_number("`seed`", self.seed, "a whole number, at least 0", zero=True, whole=True)
        if self.rcond is not None:
            require_number("`rcond`", self.rcond, "at least 0 and below 1", zero=True, below=1)
        asked = {"`ridge`": self.ridge > 0, "`weights`": self.weighted, "`rcond`": self.rcond is not None}
        for option in (name for name, given in asked.items() if given and self.steps):
            raise InputError(
                f"The method {self.method} cannot honour {option}. Use `method='auto'`, pcg or direct."
            )

    @property
    def steps(self) -> tuple[str, ...]:
        """The kinds of Kaczmarz step that the method names: none, one for UV, or one for U and one for V."""
        return () if self.method in METHODS[:3] else tuple(self.method.split("-"))


def require_choice(option: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{option} is {value!r}. Choose {' or '.join(choices)}.")
