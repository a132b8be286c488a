"""Columns of X that hold only rounding error, as a few dimensions of most sentence embeddings do.

Least squares would give such a column a huge coefficient, which turns the slightest noise in a new row into a
ruinous prediction. Size alone cannot tell it from a real column in small units, so a column is *suspect* by its size,
and *dead* if y does not depend on it either.
"""

import math
from collections.abc import Callable

import numpy as np

from fkaczmarz.arrays import EPS, Array, norms
from fkaczmarz.linalg.factor import Factor
from fkaczmarz.linalg.triangles import solve_upper

_SINGLE = float(np.finfo(np.float32).eps)
#: A value that was computed beside others is off by up to this many of their rounding errors.
_ROUNDINGS = 16.0
#: This many columns within a factor ``_ALIKE`` of the median share a unit. They came out of one computation, which
#: was most likely in single precision, whatever type they were saved in.
_MANY, _ALIKE = 8, 10.0
#: Fewer columns, down to this many, share a unit only if no other is unlike them. Otherwise a column may be in any
#: unit, and is suspect only if double precision would lose it.
_FEW = 3
#: Rounding errors have both signs. Among fewer such columns than this, a tiny one of one sign is a real quantity,
#: such as the probability of a rare class.
_EMBEDDING = 16
#: Larger columns, such as revenues and times, are in units of their own, and say nothing about their neighbours.
_LARGEST_UNIT = 10.0
#: Standard errors by which y must depend on a suspect column. Chance gives as many once in 16,000 tries.
DEVIATIONS = 4.0
#: Added below unit columns, so that dependent ones need no decision on the rank.
_DAMPING = 1e-9


def suspect_columns(spreads: Array, epsilons: Array, signed: Callable[[], Array]) -> Array:
    """Which of k columns are within the rounding of the typical one.

    ``spreads`` are their root mean squares in the user's units, and ``epsilons`` the precisions of their types.
    ``signed`` tells which of them hold values of both signs.
    """
    if not (live := spreads[spreads > 0]).size:
        return np.zeros(len(spreads), bool)
    typical = float(np.sort(live)[len(live) // 2])
    alike = np.count_nonzero((live > typical / _ALIKE) & (live < typical * _ALIKE))

    def within(precision: Array | float) -> Array:
        return np.asarray((spreads > 0) & (spreads < _ROUNDINGS * precision * min(typical, _LARGEST_UNIT)))

    found = within(_SINGLE if alike >= _MANY else np.clip(epsilons, EPS, _SINGLE))
    if alike < _MANY and alike < max(_FEW, len(live) - int(found.sum())):
        found = within(EPS)
    return np.asarray(found & signed() if found.any() and alike < _EMBEDDING else found)


def dead_columns(factor: Factor, suspects: Array, rows: float) -> Array:
    """Those ``suspects`` (a mask of k) whose coefficient is within chance for every column of y.

    ``factor`` is of the columns and y, centred if there is an intercept, over the equivalent of so many ``rows``.
    """
    sizes, k = norms(factor.triangle), len(suspects)
    spare = rows - np.count_nonzero(sizes)
    if not suspects.any() or spare < 1:
        return suspects
    stacked = np.zeros((len(factor.triangle) + k, k + len(factor.leftover)), factor.triangle.dtype)
    stacked[:-k] = np.hstack([factor.triangle / np.where(sizes > 0, sizes, 1.0), factor.projected])
    np.fill_diagonal(stacked[-k:], _DAMPING)
    upper: Array = np.asarray(np.linalg.qr(stacked, mode="r"))
    coefficients = solve_upper(upper[:k, :k], upper[:k, k:])[suspects]
    inflation = norms(solve_upper(upper[:k, :k], np.eye(k, dtype=upper.dtype)[:, suspects], adjoint=True))
    noise = np.hypot(factor.leftover, norms(upper[k:, k:])) / spare**0.5
    # The likelihood ratio of Student's t: few spare rows call for more standard errors.
    chance = (spare * math.expm1(DEVIATIONS**2 / spare)) ** 0.5 * noise
    dead = suspects.copy()
    dead[suspects] = (np.abs(coefficients) <= inflation[:, None] * chance).all(axis=1)
    return dead
