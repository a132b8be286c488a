"""The conjugate gradient loop (Hestenes and Stiefel, 1952), on all targets at once.

A preconditioner H enters in split form: the loop runs on H⁻*AH⁻¹, which ``apply`` multiplies by.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from fkaczmarz.arrays import Array, inner_products, squares
from fkaczmarz.linalg.triangles import Operator


@dataclass
class Krylov:
    """The state of conjugate gradients on A x = b, for a Hermitian A that is not negative. Arrays are n × r."""

    x: Array
    residual: Array
    direction: Array
    #: ‖b‖² by column.
    initial: Array
    #: The coefficients of each step, one for each column. They make up the Lanczos matrices.
    step_lengths: list[list[float]] = field(default_factory=list)
    cg_betas: list[list[float]] = field(default_factory=list)

    @classmethod
    def start(cls, rhs: Array) -> "Krylov":
        """At x = 0."""
        return cls(np.zeros_like(rhs), rhs, rhs, squares(rhs))

    def extremes(self) -> tuple[float, float]:
        """The smallest and largest eigenvalues of A that have shown so far."""
        low, high = np.inf, 0.0
        for lengths, betas in zip(np.array(self.step_lengths).T, np.array(self.cg_betas).T, strict=True):
            inverse, carried = 1 / lengths[lengths > 0], betas[lengths > 0][:-1]
            if len(inverse):
                diagonal = inverse + np.append(0, carried * inverse[:-1])
                values = eigvalsh_tridiagonal(diagonal, np.sqrt(carried) * inverse[:-1])
                low, high = min(low, values[0]), max(high, values[-1])
        return max(float(low), 0.0), float(high)


def iterate(
    apply: Operator, state: Krylov, enough: Array | float = 0.0, longest: Array | float = np.inf
) -> Iterator[Array]:
    """Yield the r step lengths after each step, until no column has a squared residual above ``enough``.

    A step that is cut to ``longest`` starts the directions afresh. The loop also ends if no curvature is positive.
    """
    while (active := (energy := squares(state.residual)) > enough).any():
        image = apply(state.direction)
        with np.errstate(all="ignore"):
            best = energy / inner_products(state.direction, image)
            length = np.where(active & np.isfinite(best) & (best > 0), np.minimum(best, longest), 0.0)
            if not length.any():
                return
            state.x, state.residual = state.x + length * state.direction, state.residual - length * image
            cg_beta = np.where((length > 0) & (length == best), squares(state.residual) / energy, 0.0)
        state.direction = state.residual + cg_beta * state.direction
        state.step_lengths.append(length.tolist())
        state.cg_betas.append(cg_beta.tolist())
        yield length
