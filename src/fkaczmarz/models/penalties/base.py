"""What a least-squares fit needs to know about a penalty."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

from fkaczmarz.arrays import Array
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.models.penalties.grid import Grid


class Point(NamedTuple):
    """The minimiser for one strength of a penalty."""

    #: The coefficients x = Vβ of U's columns (k × r), and the degrees of freedom that they take.
    x: Array
    freedom: float
    #: Whether it may be too far from the optimal one to predict other rows with.
    unsure: bool
    #: The solver that gave it, if it had one of its own.
    solver: Solver | None = None


class Penalty(ABC):
    """A penalty on β, joined to the quadratic that a summary of some rows stands for."""

    @abstractmethod
    def grid(self, unit: float, free: int = 0) -> Grid:
        """The strengths that ``auto`` tries. ``unit`` is the scaled strength that stands for the user's 1."""

    @abstractmethod
    def points(self, strengths: list[float]) -> Iterator[Point]:
        """The minimiser for each of the scaled ``strengths``."""
