"""Finding the extreme singular values of a matrix by recovering random vectors from their images."""

from collections.abc import Callable
from dataclasses import dataclass

from fkaczmarz.arrays import Array, DType, squares
from fkaczmarz.linalg.cg import Krylov, iterate
from fkaczmarz.linalg.triangles import Operator, probes
from fkaczmarz.runtime.checkpoint.state import Checkpoint

_MOST_PROBING_STEPS = 1000
_RECOVERED = 1e-3
#: The smallest Ritz value lies above the smallest eigenvalue, so its root is lowered by this factor.
RITZ_MARGIN = 0.8


def resumed(checkpoint: Checkpoint, name: str, rhs: Callable[[], Array]) -> Krylov:
    """The state that ``checkpoint`` keeps under ``name``. ``rhs`` is computed only if there is none."""
    return checkpoint.recall(name, Krylov) or checkpoint.keep(name, Krylov.start(rhs()))


@dataclass(frozen=True)
class Probe:
    """The extreme singular values that showed, and the part of the planted vectors that never did."""

    low: float
    high: float
    missed: Array

    @property
    def full_rank(self) -> bool:
        return bool(squares(self.missed).max() < _RECOVERED)


def probe(checkpoint: Checkpoint, name: str, normal: Operator, size: int, dtype: DType) -> Probe:
    """Recover random vectors from their images under the normal operator of a matrix.

    That succeeds only if every direction is seen, and by then the smallest Ritz value is close to the smallest
    eigenvalue.
    """
    planted = probes(size, 2).astype(dtype)
    state = resumed(checkpoint, name, lambda: normal(planted))
    for _ in iterate(normal, state, 1e-27 * state.initial):
        if squares(state.x - planted).max() < _RECOVERED or len(state.step_lengths) >= _MOST_PROBING_STEPS:
            break
    low, high = state.extremes()
    checkpoint.forget(name)
    return Probe(RITZ_MARGIN * min(low, high) ** 0.5, high**0.5, planted - state.x)
