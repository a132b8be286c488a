"""Solving the small problem that a factorization leaves: minimise ‖M t − c‖² + d²‖t‖², with M = R L.

It is held as H and Z, where Z spans the directions that are fitted and H*H = Z*(M*M + d²)Z. ``half_solve`` and
``step`` apply H⁻* and H⁻¹, so together they turn a gradient into the correction that it calls for.
"""

from functools import cached_property

import numpy as np

from fkaczmarz.arrays import Array, adjoint_times, norms
from fkaczmarz.linalg.factorization import Factorization
from fkaczmarz.linalg.ridge import damped_rank
from fkaczmarz.linalg.subspace import Subspace
from fkaczmarz.linalg.triangles import operator_norm, solve_upper

#: Subspace iteration errs low. Where singular values crowd together, its four steps fall short by up to a tenth.
_NORM_MARGIN = 1.15


class Solver:
    """Solves the small problem of ``factorization`` for the ridge ``damping``², and corrects from gradients."""

    def __init__(self, factorization: Factorization, damping: float = 0.0) -> None:
        self.factorization, self.damping = factorization, damping
        self.factor, self.space = factorization.factor, factorization.space
        self.u_scales, self.width = factorization.u_scales, factorization.width
        #: Which directions are fitted, and what became of the others.
        self.directions = damped_rank(factorization, damping) if damping else factorization.rank(False)
        #: H = R L is never formed. Solving with R and L in turn keeps their condition numbers apart.
        self.chained = self.directions.subspace is None
        self.kept = self.directions.subspace or Subspace(
            None, self.factor.triangle, self.factor.projected, factorization.scales
        )
        #: The number of directions that are fitted. Under a ridge it can exceed the rank of M.
        self.rank, self.scales = len(self.kept.projected), self.kept.scales
        #: The answer for the factor's own rows.
        self.solution = self.step(self.kept.projected)

    @property
    def complete(self) -> bool:
        """Whether every direction is fitted."""
        return self.rank == self.width

    def step(self, h: Array) -> Array:
        """Z H⁻¹h: from rank × r to a change in the coordinates t."""
        inner = solve_upper(self.kept.triangle, h)
        if self.chained:
            return self.space.coordinates(inner)
        t = inner if self.kept.basis is None else self.kept.basis @ inner
        # The second projection removes the rounding of the first, which would spoil the fit.
        return t if self.kept.span is None else t - self.null_part(self.null_part(t))

    def step_adjoint(self, t: Array) -> Array:
        """H⁻*Z*t."""
        basis, t = self.kept.basis, self.space.dual(t) if self.chained else t
        return solve_upper(self.kept.triangle, t if basis is None else adjoint_times(basis, t), adjoint=True)

    def half_solve(self, gradient: Array, t: Array | float = 0.0) -> Array:
        """Apply H⁻* to the ridge gradient L*U*r − d²t. Takes U*r (k × r) at ``t``; returns rank × r."""
        if self.chained:
            return solve_upper(self.kept.triangle, gradient, adjoint=True)
        return self.step_adjoint(self.space.adjoint_times(gradient) - self.damping**2 * t)

    def null_part(self, t: Array) -> Array:
        """The part of ``t`` that M sends to zero, which the shortest answer lacks."""
        basis, metric = self.kept.basis if self.kept.span is None else self.kept.span, self.kept.metric
        if self.complete or basis is None:
            return np.zeros_like(t)
        part: Array = t - basis @ adjoint_times(basis, t if metric is None else metric**2 * t)
        return part

    @property
    def ridge_holds_the_rest(self) -> bool:
        """Whether some directions are left out, and the gradient over d² bounds the error along them."""
        return bool(self.damping) and not (
            self.complete or self.directions.truncated or self.kept.metric is not None
        )

    def damped_part(self, gradient: Array, t: Array) -> Array:
        """The correction along the directions that only the ridge holds. It needs a precise U*r at ``t``."""
        if not self.ridge_holds_the_rest:
            return np.zeros_like(t)
        return self.null_part(self.space.adjoint_times(gradient) / self.damping**2 - t)

    def image(self, t: Array) -> Array:
        """M t."""
        return self.factorization.times(t)

    def residuals(self, t: Array) -> Array:
        """The r norms of what ``t`` leaves of the factor's own rows."""
        sizes: Array = np.hypot(self.factor.leftover, norms(self.factor.projected - self.image(t)))
        return sizes

    @cached_property
    def inverse_norm(self) -> float:
        """1 / σ_min(H), rounded up."""
        return _NORM_MARGIN * operator_norm(self.step, self.step_adjoint, self.rank)

    @property
    def norm(self) -> float:
        """About the Frobenius norm of M."""
        return float(norms(self.factorization.scales[:, None])[0])
