"""The conjugate gradient loop (Hestenes and Stiefel, 1952), on all targets at once.

A preconditioner H enters in split form: the loop runs on H⁻*AH⁻¹, which ``apply`` multiplies by. ``Shifted`` follows
the same steps for A + sI.
"""

from collections.abc import Iterator
from dataclasses import field

import numpy as np

from fkaczmarz.arrays import Array, inner_products, squares
from fkaczmarz.lapack import scipy
from fkaczmarz.linalg.triangles import Operator
from fkaczmarz.records import dataclass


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
        """At x = 0. Columns are contiguous, since each has its own step length."""
        rhs = np.asfortranarray(rhs)
        return cls(np.zeros_like(rhs), rhs, rhs, squares(rhs))

    def extremes(self) -> tuple[float, float]:
        """The smallest and largest eigenvalues of A that have shown so far."""
        low, high = np.inf, 0.0
        for lengths, betas in zip(np.array(self.step_lengths).T, np.array(self.cg_betas).T, strict=True):
            inverse, carried = 1 / lengths[lengths > 0], betas[lengths > 0][:-1]
            if len(inverse):
                diagonal = inverse + np.append(0, carried * inverse[:-1])
                values = scipy.linalg.eigvalsh_tridiagonal(diagonal, np.sqrt(carried) * inverse[:-1])
                low, high = min(low, values[0]), max(high, values[-1])
        return max(float(low), 0.0), float(high)

    def undo(self, columns: Array) -> None:
        """Take back the steps of the ``columns`` that are True, with what they showed of A. No more may follow."""
        self.x[:, columns] = 0
        self.step_lengths = [np.where(columns, 0.0, lengths).tolist() for lengths in self.step_lengths]

    def null_gain(self) -> Array:
        """For each column, the factor by which the steps turn a part of b that A sends to zero into a part of x."""
        gain, direction = np.zeros(len(self.initial)), np.ones(len(self.initial))
        for length, cg_beta in zip(self.step_lengths, self.cg_betas, strict=True):
            gain, direction = gain + direction * length, 1 + direction * cg_beta
        return gain

    def last_curvatures(self) -> Array:
        """For each column, the Rayleigh quotient of the residual before the last step, or 0 if it took none."""
        lengths = np.array(self.step_lengths[-2:])
        inverse = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        found: Array = inverse[-1] + (inverse[0] * self.cg_betas[-2] if len(inverse) > 1 else 0)
        return found


@dataclass
class Shifted:
    """Multi-shift conjugate gradients (Jegerlehner, 1996): the solutions of (A + sI) x = b for p shifts s ≥ 0.

    They lie in the Krylov space of A x = b, and each residual is a multiple of that one's, so they need no products
    of their own. Only an image Cx of each is kept, for any matrix C of h rows. Its rows may belong to different
    columns of the Krylov state, as ``owners`` (h × r) says.
    """

    #: Cx and C times the direction, p × h × r, and C times the last direction on A, h × r.
    images: Array
    directions: Array
    last: Array
    #: Each residual over that for A, p × c, and the factor by which the last step changed that.
    shares: Array
    changes: Array

    @classmethod
    def start(cls, shifts: int, columns: int, image: Array) -> "Shifted":
        """At x = 0. ``image`` gives the shape and the type of one image."""
        zeros, ones = np.zeros((shifts, *image.shape), image.dtype), np.ones((shifts, columns))
        return cls(zeros, zeros.copy(), np.zeros_like(image), ones, ones.copy())

    def follow(self, state: Krylov, shifts: Array, image: Array, owners: Array) -> None:
        """Take the step that ``state`` just took, along a direction that C sends to ``image``."""
        length, first = np.array(state.step_lengths[-1]), len(state.step_lengths) == 1
        before = np.ones_like(length) if first else np.array(state.step_lengths[-2])
        carried = np.zeros_like(length) if first else np.array(state.cg_betas[-2])
        residual = image - carried[owners] * self.last
        bend = np.divide(length * carried, before, out=np.zeros_like(length), where=before > 0)
        changes = 1 / (1 + bend * (1 - self.changes) + shifts[:, None] * length)
        for index, direction in enumerate(self.directions):
            direction *= (carried * self.changes[index] ** 2)[owners]
            direction += self.shares[index][owners] * residual
            self.images[index] += (length * changes[index])[owners] * direction
        self.last, self.shares, self.changes = image, self.shares * changes, changes


def iterate(
    apply: Operator, state: Krylov, enough: Array | float = 0.0, longest: Array | float = np.inf
) -> Iterator[Array]:
    """Yield the r step lengths after each step, until no column has a squared residual above ``enough``.

    The caller may change an array ``enough`` between steps. A step that is cut to ``longest`` starts the
    directions afresh. The loop also ends if no curvature is positive.
    """
    energy = squares(state.residual)
    while (active := energy > enough).any():
        image = np.asfortranarray(apply(state.direction))
        with np.errstate(all="ignore"):
            best = energy / inner_products(state.direction, image)
            length = np.where(active & np.isfinite(best) & (best > 0), np.minimum(best, longest), 0.0)
            if not length.any():
                return
            state.x = _plus(state.x, length, state.direction)
            state.residual = _plus(state.residual, -length, image)
            before, energy = energy, squares(state.residual)
            cg_beta = np.where((length > 0) & (length == best), energy / before, 0.0)
        state.direction = _plus(state.residual, cg_beta, state.direction)
        del image
        state.step_lengths.append(length.tolist())
        state.cg_betas.append(cg_beta.tolist())
        yield length


def _plus(base: Array, factors: Array, vectors: Array) -> Array:
    """``base`` + ``factors`` × ``vectors``, in one fresh array."""
    total: Array = np.multiply(vectors, factors, dtype=np.result_type(base, vectors))
    total += base
    return total
