"""The extreme singular values of U and of V, found by probing, when k × k matrices do not fit the memory cap.

They are those of U D⁻¹ and E⁻¹V, where the diagonal D and E hold the sizes of U's columns and V's rows. So one
column in other units changes neither the rank nor the number of steps.
"""

import numpy as np

from fkaczmarz.arrays import Array, squares
from fkaczmarz.design.design import Design
from fkaczmarz.design.finite import require_finite
from fkaczmarz.design.passes.kernels import ColumnSums, Gradient
from fkaczmarz.linalg.iterative.cg import Krylov, iterate
from fkaczmarz.linalg.triangles import Operator, probes
from fkaczmarz.solvers.run import Run
from fkaczmarz.solvers.state.matrix_free import Range
from fkaczmarz.solvers.v_products import v_adjoint_times, v_sizes, v_times

#: Sizes within this factor of each other are not worth scaling.
_ALIKE = 4.0
_MOST_PROBING_STEPS = 1000
#: A random vector is recovered once the square of what is missing is below this.
_RECOVERED = 1e-3
#: The smallest Ritz value lies above the smallest eigenvalue, so its root is lowered by this factor.
RITZ_MARGIN = 0.8


def ranges_of(run: Run) -> tuple[Range, Range]:
    """The ranges of singular values of U and of V. Each is probed once in a run."""
    known = run.state.probing.ranges
    for name, find in ("U", _probe_u), ("V", _probe_v):
        if name not in known:
            known[name] = find(run)
    return known["U"], known["V"]


def _probe_u(run: Run) -> Range:
    """The range of U from a sample, or from all rows if that misses a column, as in a sparse U."""
    m, k, _ = run.problem.shape
    run.runtime.announce("probing the rank of U", None)
    for count in (4 * k, 16 * k, m):
        rows = run.problem.rows.sample(count, run.rng(0, count)) if 2 * count < m else run.problem.rows
        ratio = m / rows.matrix.shape[0]
        sizes = _column_norms(run, count, rows, ratio)
        if ratio > 1 and not sizes.all():
            continue
        if ratio > 1 and run.problem.u.sparse:
            # A sample has too few entries of a rare column to size it, and a pass costs less than the steps it saves.
            sizes = _column_norms(run, m, run.problem.rows, 1.0)
        # Without V, the shortest answer has 0 for a column of zeros, and the other columns decide the rest.
        unused = (sizes == 0)[:, None] & (run.problem.v_tall is None)
        found = _probe(run, str(count), u_normal(run, rows, ratio), sizes, unused)
        found.sample_ratio = ratio
        if found.low or ratio == 1 or count > 4 * k:
            break
    return found


def _probe_v(run: Run) -> Range:
    _, k, n = run.problem.shape
    if run.problem.v_tall is None:
        return Range(1.0, 1.0)
    run.runtime.announce("probing the rank of V", None)
    if n >= k:
        return _probe(run, "V", v_normal(run), v_sizes(run, np.ones(k))[0])
    return _probe(run, "V", lambda z: v_adjoint_times(run, v_times(run, z)), np.ones(n))


def v_normal(run: Run) -> Operator:
    """z ↦ V V* z."""
    return lambda z: v_times(run, v_adjoint_times(run, z))


def u_normal(run: Run, rows: Design, sample_ratio: float = 1.0) -> Operator:
    """x ↦ U*U x, from ``rows``."""

    def apply(x: Array) -> Array:
        image = run.runtime.sweep(Gradient(x, homogeneous=True), rows)[0]
        if not np.isfinite(image).all():
            require_finite(run.problem.u, "U", run.problem.rows.weights)
        return -sample_ratio * image

    return apply


def _column_norms(run: Run, count: int, rows: Design, ratio: float) -> Array:
    """The k norms of U's columns, estimated from ``rows``, the sample of size ``count``."""
    known = run.state.probing.column_norms
    if count not in known:
        known[count] = np.sqrt(ratio * run.runtime.sweep(ColumnSums(), rows)[2][: rows.width])
    return known[count]


def _probe(run: Run, name: str, normal: Operator, sizes: Array, unused: Array | bool = False) -> Range:
    """The range of a matrix with the column norms ``sizes``, by recovering random vectors from their ``normal`` images.

    That succeeds only if every direction is seen, and by then the smallest Ritz value is close to the smallest
    eigenvalue. ``unused`` marks zero columns, which are given a singular value like the others.
    """
    found, live = Range(0.0, 0.0), sizes[sizes > 0]
    if live.size and np.isfinite(live).all() and (live.max() > _ALIKE * live.min() or np.any(unused)):
        found.scales = np.where(sizes > 0, sizes, live.min())[:, None]
    scaled, under_way = found.scaled(normal), run.state.probing.under_way
    planted = probes(len(sizes), 2).astype(run.problem.dtype)

    def apply(z: Array) -> Array:
        return np.asarray(scaled(z) + unused * z)

    if name not in under_way:
        under_way[name] = Krylov.start(apply(planted))
    state = under_way[name]
    for _ in iterate(apply, state, 1e-27 * state.initial):
        if squares(state.x - planted).max() < _RECOVERED or len(state.step_lengths) >= _MOST_PROBING_STEPS:
            break
    low, high = under_way.pop(name).extremes()
    full_rank = squares(state.x - planted).max() < _RECOVERED
    found.low, found.high = RITZ_MARGIN * min(low, high) ** 0.5 if full_rank else 0.0, high**0.5
    return found
