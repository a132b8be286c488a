"""Which coefficients the data determine. Any other could take any value, and gets no test.

A coefficient is determined if its unit vector lies in the span of the centred rows of X, and the intercept is if
the means of X do.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from fkaczmarz.arrays import Array, adjoint, adjoint_times, norms, spans, squares
from fkaczmarz.engine.forming import quick_beta
from fkaczmarz.engine.run import Run
from fkaczmarz.linalg.dead_columns import suspect_columns
from fkaczmarz.linalg.row_space import RowSpace
from fkaczmarz.storage.base import Store

#: The sine of the angle to the span from which a vector counts as outside it. Forming β through V is less exact.
_OUTSIDE, _OUTSIDE_WITH_V = 1e-6, 1e-4
#: The span is tilted by about the ratio of the largest singular value that was dropped to the least that was kept.
_TILT_MARGIN, _MOST_TILT = 10.0, 0.01
_LISTED = 5
#: Weights within this factor of each other shrink no column's root mean square by more than 1e-4.
_WIDEST_WEIGHTS = 1e8


def column_titles(store: Store, columns: Sequence[int] | Array) -> str:
    """For messages: the names of the first few ``columns`` of ``store``, or else their numbers."""
    names, first = store.column_names(), [int(each) for each in columns[:_LISTED]]
    titles = ", ".join(repr(names[each]) if names else str(each) for each in first)
    more = f" and {len(columns) - _LISTED} more" if len(columns) > _LISTED else ""
    return (
        f"the column{'s' if len(columns) > 1 else ''} {titles}{more}{'' if names else ' (counting from 0)'}"
    )


def suspects(run: Run, spreads: Array) -> Array:
    """Which columns of U may hold only rounding error, from their scaled and weighted root mean squares.

    None with V or ``rcond``, where the rank sees to that, nor where the weights alone could make a column look so.
    """
    problem, weights = run.problem, run.problem.rows.weights
    found = suspect_columns(spreads / problem.rows.scaling.matrix, problem.inputs.u.epsilons)
    found &= problem.v_tall is None and run.settings.rcond is None
    if found.any() and weights is not None:
        ends = np.array(
            [
                (each.min(initial=np.inf, where=each > 0), each.max())
                for each in (block.astype(float) for _, block in weights.scan_all())
            ]
        )
        found &= ends.min(where=ends > 0, initial=np.inf) * _WIDEST_WEIGHTS > ends[:, 1].max()
    return found


def explain_dead(u: Store, dead: Sequence[int] | Array) -> str:
    return (
        f"β is 0 for {column_titles(u, dead)} of U: such values are within the rounding errors of the other columns, "
        "and y does not depend on them."
    )


def row_span(triangle: Array, rank: int) -> tuple[Array, float]:
    """``rank`` columns that span the conjugated rows of ``triangle``, and by what angle rounding may tilt them."""
    sizes = norms(triangle)
    _, values, right = scipy.linalg.svd(triangle / np.where(sizes > 0, sizes, 1.0), lapack_driver="gesvd")
    tilt = values[rank] / values[rank - 1] if 0 < rank < len(values) else 0.0
    return sizes[:, None] * adjoint(right[:rank]), min(_TILT_MARGIN * float(tilt), _MOST_TILT)


def undetermined(
    run: Run, space: RowSpace, span: Array, sizes: Array, means: Array | None, tilt: float = 0.0
) -> Array:
    """The indices of the coefficients that are not determined, after -1 if the intercept is not.

    The columns of ``span`` span the coordinates t that change the fit. Without V, ``sizes`` are the root mean squares
    of the columns, in which the angles are measured. ``means`` are those of U, if there is an intercept.
    """
    n, plain = run.problem.shape[2], space.matrix is None
    if span.shape[1] >= n:
        return np.arange(0)
    units = np.where(sizes > 0, sizes, 1.0)[:, None] if plain else np.ones((1, 1))
    basis, inside = np.linalg.qr(span / units)[0], np.zeros(n)
    for low, high in spans(0, basis.shape[1], max(1, run.plan.room // (8 * n * basis.itemsize))):
        inside += squares(quick_beta(run, space, basis[:, low:high]), axis=1)
    limit = max(_OUTSIDE if plain else _OUTSIDE_WITH_V, tilt)
    outside = np.abs(1 - inside) > limit**2
    if means is None:
        return np.flatnonzero(outside)
    centre = space.adjoint_times(means.conj()[:, None]) / units * (outside[:, None] if plain else 1)
    stray = norms(centre - basis @ adjoint_times(basis, centre))[0] > limit * max(
        norms(centre)[0], float(plain)
    )
    return np.flatnonzero(np.append(stray, outside)) - 1
