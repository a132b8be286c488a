"""Solving the small problem that a factorization leaves: minimise ‖M t − c‖² + d²‖t‖², with M = R L.

It is held as H and Z, where Z spans the directions that are fitted and H*H = Z*(M*M + d²)Z. ``half_solve`` and
``step`` apply H⁻* and H⁻¹, so together they turn a gradient into the correction that it calls for.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fkaczmarz.arrays import EPS, Array, adjoint_times, norms
from fkaczmarz.linalg.factorization import Factorization
from fkaczmarz.linalg.triangles import operator_norm, probes, solve_upper

_PROBES = 6
#: The most that rounding may move H, relative to itself, for a correction to measure the error.
_FAITHFUL = 0.1


class _Gains(NamedTuple):
    """By how much t moves when each thing is moved at random by its own size."""

    #: c, the gradient, and the rows of V.
    direct: float
    gradient: float
    v: float
    #: How much the gradient then moves the fit, and how much of it falls on absent directions.
    fit: float
    null: float = 0.0
    #: The typical size of (M*M + d²)⁻¹.
    inverse_square: float = 0.0


class Solver:
    """``factorization``, made ready for the ridge ``damping``²."""

    def __init__(self, factorization: Factorization, damping: float = 0.0) -> None:
        self.factorization, self.damping = factorization, damping
        self.factor, self.space = factorization.factor, factorization.space
        self.u_scales, self.scales = factorization.u_scales, factorization.scales
        self.width = self.rank = factorization.width
        self._z: Array | None = None
        self._metric: Array | None = None
        self._confined = False
        #: Whether y needs directions that the product loses to rounding.
        self.lost = factorization.rank(damping > 0).lost
        self._noise, self._gap_noise = EPS, 0.0
        self._h, c = self.factor.triangle, self.factor.projected
        if kept := factorization.subspace(damping > 0):
            self._z, self._h, c, self.scales = kept.basis, kept.triangle, kept.projected, kept.scales
            self.rank, self._noise, self._gap_noise = len(c), kept.noise, kept.gap_noise
            self._metric, self._confined = kept.metric, kept.confined
        #: H = R L is never formed. Solving with R and L in turn keeps their condition numbers apart.
        self.chained = not (kept or damping)
        if damping and self.rank:
            matrix = np.array(self._h, order="F") if kept else factorization.product()
            self._h, c = _damp(matrix, c, damping, None if self._metric is None else self._z)
        #: The answer for the factor's own rows.
        self.solution = self.step(c)

    @property
    def complete(self) -> bool:
        """Whether M has full column rank."""
        return self.rank == self.width

    def step(self, h: Array) -> Array:
        """Z H⁻¹h: from rank × r to a change in the coordinates t."""
        inner = solve_upper(self._h, h)
        if self.chained:
            return self.space.coordinates(inner)
        return inner if self._z is None else self._z @ inner

    def half_solve(self, gradient: Array, t: Array | float = 0.0) -> Array:
        """Apply H⁻* to the ridge gradient L*U*r − d²t. Takes U*r (k × r) at ``t``; returns rank × r."""
        if self.chained:
            return solve_upper(self._h, gradient, adjoint=True)
        return self._step_adjoint(self.space.adjoint_times(gradient) - self.damping**2 * t)

    def null_part(self, t: Array) -> Array:
        """The part of ``t`` that M sends to zero, which the shortest answer lacks."""
        if self.complete or self._z is None:
            return np.zeros_like(t)
        part: Array = t - self._z @ adjoint_times(self._z, t if self._metric is None else self._metric**2 * t)
        return part

    def damped_part(self, gradient: Array, t: Array) -> Array:
        """The correction along absent directions, which only the ridge holds. It needs a precise U*r at ``t``."""
        if not self._damping_decides:
            return np.zeros_like(t)
        return self.null_part(self.space.adjoint_times(gradient) / self.damping**2 - t)

    @cached_property
    def _damping_decides(self) -> bool:
        """Whether there are absent directions, and the damping is well above their singular values."""
        if self.complete or self._metric is not None or not self.damping:
            return False
        return self._noise * self._gains.null < _FAITHFUL * self.damping

    @property
    def faithful(self) -> bool:
        """Whether rounding left H so near the truth that each correction removes most of the error."""
        unresolved = self.damping and not self.complete and not self._damping_decides
        return self.factor.noise * self._gains.fit < _FAITHFUL and not unresolved

    def image(self, t: Array) -> Array:
        """M t."""
        return self.factorization.times(t)

    @cached_property
    def inverse_norm(self) -> float:
        """1 / σ_min(H), rounded up for the estimate's bias."""
        return 1.15 * operator_norm(self.step, self._step_adjoint, self.rank)

    @property
    def norm(self) -> float:
        """About the Frobenius norm of M."""
        return float(norms(self.scales[:, None])[0])

    def floor(self, t: Array, y_norms: Array, residuals: Array, gain: float = 1.0) -> Array:
        """The error in ``t`` that rounding explains, for each right-hand side.

        Each column of U, each row of V and y are moved at random by one rounding error, to first order. Where t
        was refined with more precise gradients, ``gain`` is the factor by which their errors are smaller.
        """
        space, gains, noise = self.space, self._gains, self._noise
        with np.errstate(all="ignore"):
            size = self.u_scales[:, None] * space.times(t) if self.chained else self.scales[:, None] * t
            # A ridge turns a direction that is dropped as absent into one whose coefficient is σ c / d².
            absent = 1 / self.damping / self.damping if self.damping and not self.complete else 0.0
            # A precise gradient is still taken at a rounded Vβ. Only a V that was reduced has its own term for that.
            x_gain = gain if space.matrix is None or space.noise else 1.0
            terms = [
                noise * gains.direct * (gain * y_norms + x_gain * norms(size) + residuals),
                # The ridge's own rows have the residual d t, and are factored with the same errors.
                noise * gain * gains.gradient * np.hypot(residuals, self.damping * norms(t)),
                noise * gain * gains.null * absent * residuals,
                # Rounding t leaves a misfit, which each correction by an inexact H turns into an error again.
                noise * gains.gradient * EPS * norms(size) * (gain < 1),
                (space.noise * gains.v + self._gap_noise + EPS) * norms(t),
            ]
            if not self.complete and not self._confined and not (gain < 1 and self._damping_decides):
                terms.append(noise * gains.null * norms(self._step_adjoint(t)))
            if space.matrix is not None and not self.chained:
                slope = adjoint_times(self.factor.triangle, self.factor.projected - self.image(self.solution))
                v_noise, inverse_square = max(space.noise, EPS), max(gains.inverse_square, absent)
                if self.damping and space.basis is not None and self.width < len(space.matrix):
                    inverse_square = 1 / self.damping / self.damping
                terms.append(v_noise * inverse_square * norms(self._v_scales * slope))
                terms.append(
                    space.noise * norms(self._v_scales * space.dual(t)) if space.noise else 0 * y_norms
                )
            total: Array = np.hypot.reduce(np.nan_to_num(terms, nan=np.inf, posinf=np.inf))
        return np.where(y_norms > 0, total, 0.0)

    def fit_floor(self, t: Array, y_norms: Array, residuals: Array) -> Array:
        """The error in M t that rounding explains."""
        sizes: Array = y_norms + norms(self.scales[:, None] * t) + self._gains.fit * residuals
        return self._noise * sizes

    @cached_property
    def _gains(self) -> _Gains:
        triangle, space = self.factor.triangle, self.space
        inner, outer = probes(triangle.shape[1], _PROBES), probes(self.width, _PROBES)

        def size(vectors: Array) -> float:
            return float(np.hypot.reduce(norms(vectors)) / _PROBES**0.5)

        def solve(c: Array) -> Array:
            return self.step(c if self.chained else self.half_solve(adjoint_times(triangle, c)))

        with np.errstate(all="ignore"):
            direct = size(solve(probes(len(triangle), _PROBES)))
            if self.chained:
                halfway = self.half_solve(self.u_scales[:, None] * inner)
                moved_v = 0.0 if space.basis is None else size(space.coordinates(self._v_scales * inner))
                return _Gains(direct, size(self.step(halfway)), moved_v, size(halfway))
            noise = self.scales[:, None] * outer
            halfway = self._step_adjoint(noise)
            moved_v = 0.0 if space.matrix is None else size(solve(triangle @ (self._v_scales * inner)))
            inverse_square = size(self.step(self._step_adjoint(outer)))
            return _Gains(
                direct,
                size(self.step(halfway)),
                moved_v,
                size(halfway),
                size(self.null_part(noise)),
                inverse_square,
            )

    @cached_property
    def _v_scales(self) -> Array:
        assert self.space.matrix is not None
        return norms(self.space.matrix, axis=1)[:, None]

    def _step_adjoint(self, t: Array) -> Array:
        if self.chained:
            t = self.space.dual(t)
        return solve_upper(self._h, t if self._z is None else adjoint_times(self._z, t), adjoint=True)


def _damp(matrix: Array, c: Array, damping: float, basis: Array | None) -> tuple[Array, Array]:
    """Factor [dZ; M] with [0; c], for a ``basis`` Z that is not orthonormal, and otherwise [dI; M].

    With the damping on top, the result is accurate however large d is.
    """
    size = matrix.shape[1]
    top = np.zeros((size, size), matrix.dtype, "F")
    if basis is None:
        np.fill_diagonal(top, damping)
    else:
        top[:] = damping * scipy.linalg.qr(basis, mode="raw")[1]
    factor, apply = scipy.linalg.get_lapack_funcs(("tpqrt", "tpmqrt"), (matrix,))
    triangle, reflectors, panels, _ = factor(
        0, min(32, size), top, matrix, overwrite_a=True, overwrite_b=True
    )
    kind = "C" if matrix.dtype.kind == "c" else "T"
    return triangle, apply(0, reflectors, panels, np.zeros((size, c.shape[1]), c.dtype), c, trans=kind)[0]
