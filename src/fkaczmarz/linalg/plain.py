"""The last check: can a plain solve, which decides no rank, find a better β than the one that is returned?

It starts from x = Vβ and takes the best step e that survives rounding, the one that minimises

    ‖c − R x − M e‖² + d²‖t + e‖² + ‖η s ∘ e‖²,

by one QR factorization. s holds the sizes of M's columns, and η is a thousand rounding errors. The last term keeps
directions that M has only by rounding from being fitted, with no threshold that a direction is on one side of.
What the step takes off the loss is the square of the *gain*.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from fkaczmarz.arrays import EPS, Array, adjoint, adjoint_times, norms, weighted_norms
from fkaczmarz.linalg.factor import Factor
from fkaczmarz.linalg.rank import RankRule
from fkaczmarz.linalg.row_space import RowSpace
from fkaczmarz.linalg.subspace import orthonormal
from fkaczmarz.linalg.triangles import diagonal, probes, rank_cut, solve_upper, stacked_qr

#: η over the level of rounding. A direction at that level then gains a thousandth of what y has along it.
_SURVIVES = 1e3
#: How far a true rounding error may exceed its estimate, which leaves out the growth of long sums.
ROUNDING_MARGIN = 30.0
#: A β whose own rounding costs this share of ‖y‖ is of no use, however near it is to the exact one.
RUINED = 0.03
_PROBES = 4


class Claim(NamedTuple):
    """What a route says of its β. Arrays have a column, or an entry, for each target."""

    #: Vβ (k × r), and the coordinates of β (p × r).
    x: Array
    t: Array
    #: By how much its fit may miss the best one, and the relative error that is promised for β.
    misfit: Array
    error: float
    #: How many weak directions were dropped, and how much of y was given up because only its mean lay along them.
    dropped: int = 0
    mean_part: Array | float = 0.0


def withstands_plain_solve(
    factor: Factor, sizes: Array, space: RowSpace, rule: RankRule, damping: float, claim: Claim
) -> bool:
    """Whether the gain is within what ``claim`` promises, what rounding explains, and what noise would put into the
    dropped directions. With a ridge the answer is unique, so the step must be as short as is promised too.

    ``sizes`` (k) are the sizes at which the columns of U were rounded.
    """
    y_norms, t = factor.target_norms, claim.t
    residual = factor.projected - factor.triangle @ claim.x
    if not np.isfinite(residual).all():
        return False
    unexplained, scales = np.hypot(factor.leftover, norms(residual)), weighted_norms(space.matrix, sizes)
    whole = float(norms(scales[:, None])[0])
    # Each entry of Vβ is rounded at the size of its row of V times ‖β‖.
    terms = y_norms + (norms(scales[:, None] * t) if space.basis is None else whole * norms(t))
    noise = max(factor.noise, space.noise, rule.epsilon * bool(claim.dropped))
    rounding = ROUNDING_MARGIN * noise * terms
    spare = max(1.0, rule.rows / factor.sample_ratio - len(t))
    excused = claim.misfit + claim.dropped**0.5 * rule.chance(unexplained, spare) + claim.mean_part

    def within(gain: Array, rounding: Array) -> bool:
        return bool((gain <= excused + np.minimum(rounding, RUINED * y_norms)).all())

    # No step gains more than the whole residual.
    if not damping and within(norms(residual), rounding):
        return True
    right = space.matrix
    if right is not None and space.left_out is not None:
        count = space.left_out.shape[1]
        right, scales = np.hstack([right, space.left_out]), np.append(scales, np.full(count, whole))
        t = np.vstack([t, np.zeros((count, t.shape[1]), t.dtype)])
    matrix = np.array(factor.triangle, order="F") if right is None else (right.T @ factor.triangle.T).T
    if rule.rcond:
        matrix, residual = _truncated(matrix, residual, rule.rcond)
        scales = np.full(len(scales), scales.max())
    level = max(factor.noise, space.noise, rank_cut(rule.rows, len(scales)))
    gain, step, amplification = _best_step(matrix, residual, t, damping, scales, _SURVIVES * level)
    rounding = rounding + ROUNDING_MARGIN * max(factor.noise, space.noise, EPS) * amplification * unexplained
    near = not damping or bool((step <= claim.error * norms(t) + rounding / damping).all())
    return near and within(gain, rounding)


def _best_step(
    matrix: Array, residual: Array, t: Array, damping: float, scales: Array, level: float
) -> tuple[Array, Array, float]:
    """The gain and the length of the step for each target, and the gain from errors of the size ``scales`` in M*r.

    With D² = d² + (level · s)² and z = D e, the problem is least squares on [I; M D⁻¹]. ``matrix`` is overwritten.
    """
    penalty = np.hypot(damping, level * scales)[:, None]
    penalty[penalty == 0] = 1
    matrix /= penalty.T
    errors = scales[:, None] / penalty * probes(len(scales), _PROBES)
    top = np.hstack([-damping * (damping / penalty) * t, errors])
    bottom = np.hstack([residual, np.zeros((len(matrix), _PROBES), residual.dtype)])
    basis, outside = None, 0 * top
    if len(matrix) < matrix.shape[1]:
        basis = orthonormal(adjoint(matrix).copy())
        outside, matrix, top = top, matrix @ basis, adjoint_times(basis, top)
        outside = outside - basis @ top
    triangle, rotated = stacked_qr(diagonal(1.0, len(top), matrix.dtype), top, matrix, bottom)
    z = solve_upper(triangle, rotated)
    steps = ((z if basis is None else basis @ z) + outside) / penalty
    gains = np.hypot(norms(rotated), norms(outside))
    return (
        gains[:-_PROBES],
        norms(steps[:, :-_PROBES]),
        float(np.hypot.reduce(gains[-_PROBES:]) / _PROBES**0.5),
    )


def _truncated(matrix: Array, residual: Array, rcond: float) -> tuple[Array, Array]:
    """Both without the directions that the user gave up, and any that rounding may put on either side of that cut."""
    left, values = scipy.linalg.svd(matrix, full_matrices=False, check_finite=False, lapack_driver="gesvd")[
        :2
    ]
    left *= values > (rcond + rank_cut(0, len(values))) * values[0]
    return adjoint_times(left, matrix), adjoint_times(left, residual)
