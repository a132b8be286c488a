"""Regression on the stored values: sums in integers without rounding, and everything after them with 480 digits."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Context, Decimal, localcontext
from functools import cached_property, wraps
from typing import Any

import numpy as np

from fkaczmarz.arrays import Array
from honesty_search.exact import NO_RIDGE, decimals, eliminate

#: A variance divides rounding errors by ``NO_RIDGE`` twice.
_DIGITS = Context(prec=480)


def precisely(function: Callable[..., Any]) -> Any:
    @wraps(function)
    def wrapped(*arguments: Any) -> Any:
        with localcontext(_DIGITS):
            return function(*arguments)

    return wrapped


class Rows:
    """The matrix A = [1, U, y] of m × (1 + k + r), from finite ``columns`` of any real types."""

    @precisely
    def __init__(self, columns: list[Array]) -> None:
        integers, units = zip(*map(_integers, [np.ones(len(columns[0]), int), *columns]), strict=True)
        self._integers, self._units = np.array(integers), np.array(units)

    @precisely
    def gram(self, weights: Array, rows: Array) -> Array:
        """AᵀWA over ``rows``."""
        rows = rows[weights[rows] > 0]
        (factors, unit), part = _integers(weights[rows]), self._integers[:, rows]
        sums = np.empty((len(part),) * 2, object)
        for j, column in enumerate(part):
            sums[j, j:] = sums[j:, j] = decimals(part[j:] @ (column * factors)) * (
                self._units[j:] * (self._units[j] * unit)
            )
        return sums

    @precisely
    def values(self, rows: Array) -> Array:
        """Those rows of A."""
        return self._integers[:, rows].T * self._units

    @precisely
    def times(self, point: Array) -> Array:
        """A · ``point``, rounded once."""
        return ((point * self._units) @ self._integers).astype(float)


class Sums:
    """AᵀWA of some rows, for fits of y on UV. Without an ``intercept``, the ``means`` are 0."""

    @precisely
    def __init__(self, gram: Array, k: int, v: Array | None, intercept: bool) -> None:
        self.gram, self.k, self.intercept, self.weight = gram, k, intercept, gram[0, 0]
        self.v = None if v is None else decimals(v.astype(float))
        self.means = gram[0, 1:] / self.weight * int(intercept)
        self.centred = gram[1:, 1:] - np.outer(self.means, gram[0, 1:])
        # What is left of a constant column is the rounding of its mean.
        constant = (self.centred.diagonal() <= gram.diagonal()[1:] * Decimal("1e-450")).astype(bool)
        self.centred[constant], self.centred[:, constant] = Decimal(0), Decimal(0)
        self.normal = self.centred[:k, :k] if v is None else self.centred[:k, :k] @ self.metric

    @cached_property
    def metric(self) -> Array:
        return self.v @ self.v.T

    @cached_property
    @precisely
    def rank(self) -> int:
        """Of the centred UV."""
        return eliminate(self.normal.copy())

    @precisely
    def norms(self, about: "Sums | None" = None) -> Array:
        """The weighted norms of the columns of [U, y], less their means in ``about``, or here."""
        moved = self.means - (about or self).means
        own = self.gram[0, 1:] / self.weight - self.means
        squares = self.centred.diagonal() + self.weight * moved * (moved + 2 * own)
        return np.array([float(abs(square).sqrt(Context(prec=20))) for square in squares])

    @precisely
    def point(self, beta: Array, side: int) -> Array:
        """The p for which A · p is the residual of ``beta`` with its best intercept, which is −p[0]."""
        beta = beta if beta.dtype == object else decimals(beta)
        point = np.full(len(self.gram), Decimal(0))
        point[1 : 1 + self.k], point[1 + self.k + side] = -(beta if self.v is None else self.v @ beta), 1
        point[0] = -(self.means @ point[1:])
        return point

    @precisely
    def residual(self, point: Array) -> float:
        return float(abs(point @ self.gram @ point).sqrt(Context(prec=20)))


@dataclass
class ExactFit:
    """The shortest minimiser for one ridge. With G for the centred UᵀWU, β = Vᵀ(GVVᵀ + λI)⁻¹UᵀWy."""

    sums: Sums
    ridge: float

    @precisely
    def _solve(self, right: Array) -> Array:
        """Vᵀ(GVVᵀ + λI)⁻¹ · ``right``."""
        k, system = self.sums.k, np.hstack([self.sums.normal, right])
        system[range(k), range(k)] += Decimal(self.ridge) or NO_RIDGE
        eliminate(system)
        return system[:, k:] if self.sums.v is None else self.sums.v.T @ system[:, k:]

    @cached_property
    def beta(self) -> Array:
        """n × r."""
        return self._solve(self.sums.centred[: self.sums.k, self.sums.k :])

    @cached_property
    def _inverse(self) -> Array:
        return self._solve(decimals(np.eye(self.sums.k)))

    @cached_property
    @precisely
    def _slopes(self) -> Array:
        """K = V(VᵀGV + λI)⁻¹Vᵀ, which takes UᵀWy to Vβ."""
        return self._inverse if self.sums.v is None else self.sums.v @ self._inverse

    @cached_property
    @precisely
    def freedom(self) -> float:
        """The trace of the hat matrix, with the intercept's 1."""
        sums = self.sums
        fitted = (self._slopes * sums.centred[: sums.k, : sums.k]).sum() if self.ridge else sums.rank
        return float(fitted) + sums.intercept

    @cached_property
    @precisely
    def _gains(self) -> Array:
        slopes, k = self._slopes, self.sums.k
        # Without a ridge, directions that are exactly absent do not count.
        squares = (
            slopes.diagonal() if self.ridge else (slopes @ self.sums.centred[:k, :k] * slopes).sum(axis=1)
        )
        return np.sqrt(np.abs(squares.astype(float)))

    @precisely
    def slacks(self, rows: Array, weights: Array) -> Array:
        """1 less the leverage of each of the ``rows`` of A."""
        sums = self.sums
        centred = rows[:, 1 : 1 + sums.k] - sums.means[: sums.k]
        leverages = (centred @ self._slopes * centred).sum(axis=1) + int(sums.intercept) / sums.weight
        return np.maximum((1 - decimals(weights) * leverages).astype(float), 1e-150)

    def condition(self, sizes: Array) -> float:
        """‖diag(``sizes``) · √K‖ in Frobenius's norm. For the norms of U's columns, it is U's scaled condition."""
        return float(np.linalg.norm(sizes[: self.sums.k] * self._gains))

    @precisely
    def variances(self, spread: Array) -> Array:
        """Of the intercept and β, if [1, U]ᵀWy has the covariance in the leading block of ``spread``."""
        sums, k = self.sums, self.sums.k
        moves = np.column_stack([-self._inverse @ sums.means[:k], self._inverse])
        first = -(sums.means[:k] if sums.v is None else sums.means[:k] @ sums.v) @ moves
        first[0] += int(sums.intercept) / sums.weight
        moves = np.vstack([first, moves])
        return np.abs((moves @ spread[: k + 1, : k + 1] * moves).sum(axis=1).astype(float))


def _integers(values: Array) -> tuple[Array, Decimal]:
    """Python's integers, and the power of two by which they give ``values``."""
    if values.dtype.kind != "f":
        return values.astype(np.int64).astype(object), Decimal(1)
    fractions, exponents = np.frexp(values.astype(float))
    least = int(exponents.min())
    digits = np.ldexp(fractions, 53).astype(np.int64).astype(object)
    return digits << (exponents - least).astype(object), Decimal(2) ** (least - 53)
