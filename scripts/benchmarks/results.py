"""Measurements, and the JSON file that keeps them from one run to the next."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path


@dataclass
class Result:
    """``column`` says under what conditions ``contender`` ran on ``case``. Times are medians of ``runs``."""

    case: str
    column: str
    contender: str
    seconds: float
    cpu_seconds: float
    peak_bytes: int
    runs: int
    passes: float | None = None
    error: float | None = None
    #: The method that gave fkaczmarz's answer.
    method: str = ""
    #: The BLAS library, and the kernel that it chose for this processor.
    blas: str = ""

    def __str__(self) -> str:
        parts = [
            f"{self.seconds:.3g} s",
            f"{self.cpu_seconds:.3g} s of CPU",
            f"{self.peak_bytes / 1e6:.0f} MB",
        ]
        parts += [f"{self.passes:.3g} passes"] if self.passes is not None else []
        parts += [f"error {self.error:.0e}"] if self.error is not None else []
        return (
            f"{self.case}, {self.column}, {self.contender}: {', '.join(filter(None, [*parts, self.method]))}"
        )


class Results:
    """A new result replaces the one of the same case, column and contender, and is saved at once."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.all = [Result(**fields) for fields in json.loads(path.read_text())] if path.exists() else []

    def add(self, result: Result) -> None:
        same = [old for old in self.select(result.case, result.column) if old.contender == result.contender]
        self.all = [*(old for old in self.all if old not in same), result]
        self.path.write_text(json.dumps([asdict(result) for result in self.all], indent=1))

    def select(self, case: str, *columns: str) -> list[Result]:
        return [result for result in self.all if result.case == case and result.column in columns]

    def fastest(self, case: str, *columns: str) -> Result | None:
        return min(self.select(case, *columns), key=lambda result: result.seconds, default=None)
