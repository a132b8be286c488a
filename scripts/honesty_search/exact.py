"""Least squares on the stored bits, from exact normal equations solved with 400 digits."""

from decimal import Context, Decimal, localcontext

import numpy as np

from fkaczmarz.arrays import Array

_DIGITS = Context(prec=400)
#: Stands in for a ridge of 0, and so picks the shortest answer.
NO_RIDGE = Decimal("1e-170")
decimals = np.frompyfunc(Decimal, 1, 1)


class Exact:
    """Minimises ‖y − UVβ‖² + ridge ‖β‖² for real input, and gives the shortest such β."""

    def __init__(self, u: Array, v: Array | None, y: Array, ridge: float = 0.0) -> None:
        k = u.shape[1]
        with localcontext(_DIGITS):
            self._gram = _gram(np.column_stack([u, y]).astype(float))
            self._v = decimals(np.eye(k) if v is None else v.astype(float))
            normal = self._gram[:k, :k].copy() if v is None else self._gram[:k, :k] @ (self._v @ self._v.T)
            self.rank = eliminate(normal.copy())
            normal[range(k), range(k)] += Decimal(ridge) or NO_RIDGE
            system = np.column_stack([normal, self._gram[:k, k]])
            eliminate(system)
            self.beta = (self._v.T @ system[:, k]).astype(float)

    def residual(self, beta: Array) -> float:
        with localcontext(_DIGITS):
            point = np.append(self._v @ decimals(beta), -1)
            return float(abs(point @ self._gram @ point).sqrt())


def _gram(matrix: Array) -> Array:
    """AᵀA without rounding: A is cut into slices of 16 bits, whose products BLAS adds up exactly."""
    slices, units = [], []
    while matrix.any():
        unit = np.ldexp(1.0, np.frexp(np.abs(matrix).max(axis=0))[1] - 16)
        slices.append(np.round(matrix / unit))
        units.append(unit)
        matrix = matrix - slices[-1] * unit
    wide, width = np.hstack(slices), matrix.shape[1]
    exponents = np.frexp(np.array(units))[1] - 1
    least = exponents.min(axis=0)
    shifts = (exponents - least).ravel()
    products = (wide.T @ wide).astype(np.int64).astype(object) << np.add.outer(shifts, shifts).astype(object)
    sizes = decimals(np.ldexp(1.0, least))
    return decimals(products.reshape(len(units), width, len(units), width).sum(axis=(0, 2))) * np.outer(
        sizes, sizes
    )


def eliminate(system: Array) -> int:
    """Gauss-Jordan elimination in place, which leaves the solution beyond the leading square. Returns the rank."""
    rank, rows, nothing = 0, np.arange(len(system)), np.abs(system).max() * Decimal("1e-330")
    for column in range(len(system)):
        best = rank + int(np.argmax(np.abs(system[rank:, column])))
        if abs(system[best, column]) > nothing:
            system[[rank, best]] = system[[best, rank]]
            pivot, others = system[rank, column + 1 :] * (1 / system[rank, column]), rows != rank
            system[others, column + 1 :] -= np.outer(system[others, column], pivot)
            system[rank, column + 1 :], rank = pivot, rank + 1
    return rank
