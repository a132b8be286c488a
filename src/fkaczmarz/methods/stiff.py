"""Least squares where a few rows dwarf the rest, as when a huge weight pins one.

The size of a row does not change the rank, so that comes from the levelled rows. The fit comes from a QR
factorization that is accurate in every row. No gradient can check it, since the rounding of a large row's
residual hides the others. Instead it is solved twice, once with every entry moved by a few rounding errors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fkaczmarz.arrays import Array, adjoint_times, norms
from fkaczmarz.engine.forming import form_beta
from fkaczmarz.engine.outcome import Outcome, measured
from fkaczmarz.engine.run import Run
from fkaczmarz.engine.verdict import Evidence, decide
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.linalg.triangles import solve_upper
from fkaczmarz.passes.graded import GradedQR, graded_qr

#: One random perturbation can understate the effect of rounding. This makes that a one in fifty chance for a
#: single direction, on top of the perturbation being several rounding errors.
_MARGIN = 10.0
_UNSTABLE = (
    "A few rows are so much larger than the rest that their rounding errors hide the others. Lower the largest "
    "weights, or scale those rows down."
)


@dataclass
class _Graded:
    matrix: Array
    projected: Array


def solve_stiff(
    run: Run, levelled: Solver, reduce: Callable[[bool], tuple[Array, ...]] | None = None
) -> Outcome:
    """``levelled`` is for the rows scaled to one size. ``reduce`` stands in for the pass ``GradedQR``."""

    def streamed(jitter: bool) -> tuple[Array, ...]:
        run.runtime.announce("factoring U, largest rows first", jitter / 2, (1 + jitter) / 2)
        name = f"graded.{int(jitter)}"
        kept = run.checkpoint.recall(name, _Graded)
        kept = kept or run.checkpoint.keep(
            name, _Graded(*run.runtime.sweep(GradedQR(jitter), run.problem.rows))
        )
        return kept.matrix, kept.projected

    with np.errstate(all="ignore"):
        kept = levelled.factorization.subspace(levelled.damping > 0)
        everything = np.eye(levelled.width)
        basis = everything if kept is None or kept.basis is None else kept.basis
        matrix, projected = (reduce or streamed)(False)
        t = _solve(levelled, basis, matrix, projected)
        hidden = _hidden_in_v(levelled, matrix, projected, t)
        del matrix
        # A ridge gives coefficients to directions that only rounding made, so the second answer may have those.
        moved = _solve(levelled, everything if levelled.damping else basis, *(reduce or streamed)(True))
        size, none = norms(t), np.zeros(t.shape[1])
        floor = _MARGIN * norms(t - moved) + hidden + levelled.floor(t, levelled.factor.target_norms, none)
    with run.finishing():
        beta, _, drift = form_beta(run, levelled, t, damped=False)
    floor += drift
    verdict = decide(Evidence(none, none, floor, size, none, none, run.problem.y_norms), run.settings.tol)
    outcome = measured(run, Outcome(beta, verdict, None if verdict.acceptable else _UNSTABLE))
    run.rank = levelled.rank
    run.record(verdict.error, outcome.verdict.residuals)
    return replace(outcome, beta=beta)


def _hidden_in_v(levelled: Solver, matrix: Array, projected: Array, t: Array) -> Array | float:
    """What a ridge gives to the directions that V has only by rounding, and that its coordinates leave out."""
    space = levelled.space
    if not levelled.damping or space.matrix is None or space.basis is None or space.invertible:
        return 0.0
    slope = adjoint_times(matrix, projected - matrix @ space.times(t))
    return space.noise * norms(norms(space.matrix, axis=1)[:, None] * slope) / levelled.damping**2


def _solve(levelled: Solver, basis: Array, matrix: Array, projected: Array) -> Array:
    """The coordinates in the span of ``basis`` that fit best, from the result of ``GradedQR``."""
    matrix = matrix @ levelled.space.times(basis)
    if levelled.damping:
        matrix = np.vstack([matrix, levelled.damping * basis])
        projected = np.vstack([projected, np.zeros((len(basis), projected.shape[1]))])
    upper, order, projected = graded_qr(matrix, projected)
    t: Array = basis[:, order] @ solve_upper(upper, projected)
    return t
