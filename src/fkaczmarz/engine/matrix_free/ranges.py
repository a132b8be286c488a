"""The extreme singular values of U and of V, found by probing, when k × k matrices do not fit the memory cap.

They are those of U D⁻¹ and E⁻¹V, where the diagonal D and E hold the sizes of U's columns and V's rows. So one
column in other units changes neither the rank nor the number of steps.
"""

from dataclasses import dataclass

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.engine.matrix_free.probes import probe
from fkaczmarz.engine.run import Run
from fkaczmarz.engine.v_products import v_adjoint_times, v_sizes, v_times
from fkaczmarz.linalg.triangles import Operator
from fkaczmarz.passes.finite import require_finite
from fkaczmarz.passes.kernels import ColumnSums, Gradient
from fkaczmarz.passes.rows import Rows

#: Sizes within this factor of each other are not worth scaling.
_ALIKE = 4.0


@dataclass
class Range:
    """Extreme singular values after scaling. ``low`` is 0 where full rank could not be shown."""

    low: float
    high: float
    sample_ratio: float = 1.0
    #: The diagonal of D or E, as a column; None for the identity.
    scales: Array | None = None

    @property
    def divisors(self) -> Array:
        return np.ones((1, 1)) if self.scales is None else self.scales

    def scaled(self, normal: Operator) -> Operator:
        """From the normal operator of the matrix to that of the scaled one."""
        return lambda z: normal(z / self.divisors) / self.divisors

    def section(self, name: str) -> str:
        """Where a checkpoint keeps iterates. Scaled ones have their own name, as format 1 had only the others."""
        return name if self.scales is None else f"{name}_scaled"


def probe_u(run: Run) -> Range:
    """From a sample. All rows are used if it misses a column, as it will in a sparse U."""
    m, k, _ = run.problem.shape
    run.runtime.announce("probing the rank of U", None)
    for count in (4 * k, 16 * k, m):
        rows = run.problem.rows.sample(count, run.rng(0, count)) if 2 * count < m else run.problem.rows
        ratio = m / rows.matrix.shape[0]
        sizes = _kept_sizes(run, f"sizes.{count}", rows, ratio)
        if ratio > 1 and not sizes.all():
            continue
        if ratio > 1 and run.problem.u.sparse:
            # A sample has too few entries of a rare column to size it, and a pass costs less than the steps it saves.
            sizes = _kept_sizes(run, f"sizes.{m}", run.problem.rows, 1.0)
        # Without V, the shortest answer has 0 for a column of zeros, and the other columns decide the rest.
        unused = (sizes == 0)[:, None] & (run.problem.v_tall is None)
        found = _probe(run, f"probe.{count}", u_normal(run, rows, ratio), sizes, unused)
        found.sample_ratio = ratio
        if found.low or ratio == 1 or count > 4 * k:
            break
    return found


def probe_v(run: Run) -> Range:
    _, k, n = run.problem.shape
    if run.problem.v_tall is None:
        return Range(1.0, 1.0)
    run.runtime.announce("probing the rank of V", None)
    if n >= k:
        return _probe(run, "probe.V", v_normal(run), v_sizes(run, np.ones(k))[0])
    return _probe(run, "probe.V", lambda z: v_adjoint_times(run, v_times(run, z)), np.ones(n))


def v_normal(run: Run) -> Operator:
    """z ↦ V V* z."""
    return lambda z: v_times(run, v_adjoint_times(run, z))


def u_normal(run: Run, rows: Rows, sample_ratio: float = 1.0) -> Operator:
    """x ↦ U*U x, from ``rows``."""

    def apply(x: Array) -> Array:
        image = run.runtime.sweep(Gradient(x, homogeneous=True), rows)[0]
        if not np.isfinite(image).all():
            require_finite(run.problem.u, "U", run.problem.rows.weights)
        return -sample_ratio * image

    return apply


@dataclass
class _Sizes:
    norms: Array


def _kept_sizes(run: Run, name: str, rows: Rows, ratio: float) -> Array:
    kept = run.checkpoint.recall(name, _Sizes)
    if kept is None:
        kept = run.checkpoint.keep(
            name, _Sizes(np.sqrt(ratio * run.runtime.sweep(ColumnSums(), rows)[2][: rows.width]))
        )
    return kept.norms


def _probe(run: Run, name: str, normal: Operator, sizes: Array, unused: Array | bool = False) -> Range:
    """``unused`` marks zero columns, which are given a singular value like the others."""
    found, live = Range(0.0, 0.0), sizes[sizes > 0]
    if live.size and np.isfinite(live).all() and (live.max() > _ALIKE * live.min() or np.any(unused)):
        found.scales = np.where(sizes > 0, sizes, live.min())[:, None]
    scaled = found.scaled(normal)
    seen = probe(
        run.checkpoint, found.section(name), lambda z: scaled(z) + unused * z, len(sizes), run.problem.dtype
    )
    found.low, found.high = seen.low if seen.full_rank else 0.0, seen.high
    return found
