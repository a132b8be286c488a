"""Forming β = Q t from its coordinates, where V = L Q* and Q is never held."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from fkaczmarz.arrays import Array, adjoint, adjoint_times, norms
from fkaczmarz.design.design import piece_rows
from fkaczmarz.linalg.row_space import RowSpace
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.solvers.run import Run
from fkaczmarz.solvers.v_products import v_adjoint_times, v_times

#: A change in the fit below this share of ‖y‖ is not worth another pass.
NEGLIGIBLE = 1e-11
_MOST_CORRECTIONS = 3


def quick_beta(run: Run, space: RowSpace, t: Array) -> Array:
    """V*L⁻*t. It is near the true β, but Vβ misses L t by about ε cond(V)²."""
    return t.copy() if space.basis is None else v_adjoint_times(run, space.dual(t))


class Formed(NamedTuple):
    """β (n × r), its image (k × r), and two numbers for each target."""

    beta: Array
    #: Vβ, from that very β.
    x: Array
    #: ‖R(Vβ − L t)‖: how far its fit is from that of the coordinates t.
    gap: Array
    #: How far closing that gap has moved it. No estimate of the error in t allows for this.
    drift: Array


def form_beta(run: Run, solver: Solver, t: Array, *, damped: bool) -> Formed:
    """The quick β, corrected while that halves the gap. Beyond cond(V) ≈ 1e8 it does not, and Q is used.

    Closing the whole gap moves β by up to ε cond(V) ‖β‖, which can be far more than its error. So Q
    serves only for the corrections, and ``damped`` ones obey the solver's ridge.
    """
    space, negligible, none = solver.space, NEGLIGIBLE * solver.factor.target_norms, np.zeros(t.shape[1])
    if space.basis is None:
        return Formed(t.copy(), space.times(t), none, none)

    def miss(beta: Array) -> tuple[Array, Array]:
        missing = space.times(t) - v_times(run, beta)
        return missing, norms(solver.factor.triangle @ missing)

    def remedy(missing: Array) -> Array:
        if not damped:
            return space.coordinates(missing)
        triangle = solver.factor.triangle
        return solver.step(solver.half_solve(adjoint_times(triangle, triangle @ missing)))

    def corrected(lift: Callable[[Array], Array]) -> Formed:
        beta, drift = quick_beta(run, space, t), none
        missing, gap = miss(beta)
        for _ in range(_MOST_CORRECTIONS):
            if not (gap > negligible).any():
                break
            trial = lift(remedy(missing))
            move = norms(trial)
            trial += beta
            trial_missing, trial_gap = miss(trial)
            if not (better := trial_gap < gap / 2).any():
                break
            np.copyto(beta, trial, where=better)
            missing, gap = np.where(better, trial_missing, missing), np.where(better, trial_gap, gap)
            drift = drift + np.where(better, move, 0)
        return Formed(beta, space.times(t) - missing, gap, drift)

    formed = corrected(partial(quick_beta, run, space))
    if (formed.gap > negligible).any() and np.isfinite(t).all():
        del formed
        return corrected(_stable_lift(run, space))
    return formed


def _stable_lift(run: Run, space: RowSpace) -> Callable[[Array], Array]:
    """t ↦ Q(Q*Q)⁻¹t, for the Q = V*L⁻* that is computed block by block.

    That Q is not quite orthonormal, but V = L Q* holds to rounding. So Vβ = L t to rounding too, provided that
    Q has the same bits each time it is computed.
    """
    tall = run.problem.v_tall
    assert tall is not None
    n, k = tall.matrix.shape

    def pieces() -> Iterator[Array]:
        for block, _ in tall.blocks(0, n, max(32, piece_rows(k, tall.scaling.dtype))):
            yield space.coordinates(block.dense().T)

    gram = np.zeros((space.width(k),) * 2, tall.scaling.dtype)
    for piece in pieces():
        gram += piece @ adjoint(piece)

    def lift(t: Array) -> Array:
        weights, beta, row = np.linalg.solve(gram, t), np.zeros((n, t.shape[1]), t.dtype), 0
        for piece in pieces():
            beta[row : row + piece.shape[1]], row = adjoint_times(piece, weights), row + piece.shape[1]
        return beta

    return lift
