"""Plain conjugate gradients, for when nothing of size k × k fits in memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from fkaczmarz.arrays import Array, inner_products, squares
from fkaczmarz.engine.run import Run
from fkaczmarz.linalg.triangles import Operator, probes

_MOST_PROBING_STEPS = 1000
_RECOVERED = 1e-3


@dataclass
class Krylov:
    """The state of conjugate gradients on A x = b, for a Hermitian A that is not negative."""

    x: Array
    residual: Array
    direction: Array
    #: ‖b‖² by column.
    initial: Array
    #: The Lanczos matrices of the right-hand sides: one row of each list for every step.
    lengths: list[list[float]] = field(default_factory=list)
    memories: list[list[float]] = field(default_factory=list)

    @classmethod
    def start(cls, rhs: Array) -> "Krylov":
        """At x = 0."""
        return cls(np.zeros_like(rhs), rhs, rhs, squares(rhs))

    @classmethod
    def resume(cls, run: Run, name: str, rhs: Callable[[], Array]) -> "Krylov":
        """The state that the checkpoint keeps under ``name``. ``rhs`` is computed only if there is none."""
        return run.checkpoint.recall(name, cls) or run.checkpoint.keep(name, cls.start(rhs()))

    def extremes(self) -> tuple[float, float]:
        """The smallest and largest eigenvalues of A that have shown so far."""
        low, high = np.inf, 0.0
        for lengths, memories in zip(np.array(self.lengths).T, np.array(self.memories).T, strict=True):
            inverse, carried = 1 / lengths[lengths > 0], memories[lengths > 0][:-1]
            if len(inverse):
                diagonal = inverse + np.append(0, carried * inverse[:-1])
                values = eigvalsh_tridiagonal(diagonal, np.sqrt(carried) * inverse[:-1])
                low, high = min(low, values[0]), max(high, values[-1])
        return max(float(low), 0.0), float(high)


def iterate(apply: Operator, state: Krylov, enough: Array) -> Iterator[None]:
    """Yield after each step, until no column has a squared residual above ``enough``."""
    while (active := (energy := squares(state.residual)) > enough).any():
        image = apply(state.direction)
        with np.errstate(all="ignore"):
            length = energy / inner_products(state.direction, image)
            length = np.where(active & np.isfinite(length) & (length > 0), length, 0.0)
            if not length.any():
                return
            state.x, state.residual = state.x + length * state.direction, state.residual - length * image
            memory = np.where(length > 0, squares(state.residual) / energy, 0.0)
        state.direction = state.residual + memory * state.direction
        state.lengths.append(length.tolist())
        state.memories.append(memory.tolist())
        yield


@dataclass(frozen=True)
class Probe:
    """The extreme singular values that showed, and the part of the planted vectors that never did."""

    low: float
    high: float
    missed: Array

    @property
    def full_rank(self) -> bool:
        return bool(squares(self.missed).max() < _RECOVERED)


def probe(run: Run, name: str, normal: Operator, size: int) -> Probe:
    """Recover random vectors from their images under the normal operator of a matrix.

    That succeeds only if every direction is seen, and by then the smallest Ritz value is close to the smallest
    eigenvalue.
    """
    planted = probes(size, 2).astype(run.problem.dtype)
    state = Krylov.resume(run, name, lambda: normal(planted))
    for _ in iterate(normal, state, 1e-27 * state.initial):
        if squares(state.x - planted).max() < _RECOVERED or len(state.lengths) >= _MOST_PROBING_STEPS:
            break
    low, high = state.extremes()
    run.checkpoint.forget(name)
    return Probe(0.8 * min(low, high) ** 0.5, high**0.5, planted - state.x)
