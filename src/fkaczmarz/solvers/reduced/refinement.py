"""Iterative refinement with precise gradients, for an answer that rounding keeps from the tolerance.

Each step adds the correction that the factor of all rows gives for the gradient (Björck, 1967). A step counts only
once the next correction is under a quarter of it, and the loop ends when none does.
"""

import numpy as np

from fkaczmarz.arrays import Array, norms
from fkaczmarz.io.digest import Digest
from fkaczmarz.linalg.rounding import Rounding
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.records import replace
from fkaczmarz.solvers.reduced.system import System
from fkaczmarz.solvers.state.factored import Refinement
from fkaczmarz.solvers.verdict import WORST_ERROR, Verdict, judge

_MOST_STEPS = 6
#: Up to this many products in a pass, steps are so cheap that they go on for as long as they gain.
_CHEAP = 2e6
#: The most entries that a sparse U is expanded to.
_MOST_EXPANDED = 1e9


def refine(system: System, solver: Solver, t: Array, verdict: Verdict) -> tuple[Array, Verdict]:
    """Improve ``t``, which ``verdict`` puts at the limit of precision, and judge it anew."""
    run, (m, k, _) = system.run, system.run.problem.shape
    zero = verdict.error >= 0.1 and not verdict.hopeless
    too_large = run.problem.u.sparse and m * k > _MOST_EXPANDED
    exact = system.readable and not any(store.rounded for store in system.rows.stores.values())
    if verdict.converged or zero or too_large or not (solver.rank and exact):
        return t, verdict
    # A fit refines the targets of each ridge in turn.
    name = f"{'gram' if solver.factor.from_gram else 'qr'}.{Digest([np.array(solver.damping)])}"
    if name not in run.state.refinements:
        run.state.refinements[name] = _evaluate(system, solver, t)
    state = run.state.refinements[name]
    while True:
        revised = judge(
            solver, run.settings.tol, system.y_norms, state.t, state.gradient, state.residuals, precise=True
        )
        enough = revised.converged and m * k * t.shape[1] > _CHEAP
        if enough or state.steps >= _MOST_STEPS or not state.improving.any():
            break
        trial = _evaluate(system, solver, state.t + state.correction)
        state.improving = state.improving & (norms(trial.correction) < norms(state.correction) / 4)
        for field in ("t", "gradient", "residuals", "correction"):
            setattr(state, field, np.where(state.improving, getattr(trial, field), getattr(state, field)))
        state.steps += 1
    if not np.isfinite(state.correction).all():
        return t, verdict
    if not Rounding(solver).faithful or not (revised.converged or revised.error < verdict.error):
        return state.t, verdict
    # Whatever the steps have left of the error is now the limit.
    hopeless = revised.hopeless or (verdict.hopeless and revised.error > WORST_ERROR)
    return state.t, replace(revised, at_floor=True, hopeless=hopeless)


def _evaluate(system: System, solver: Solver, t: Array) -> Refinement:
    system.run.runtime.announce("refining in extended precision")
    gradient, residuals = system.precise_gradient(t)
    with np.errstate(all="ignore"):
        correction = solver.step(solver.half_solve(gradient, t)) + solver.damped_part(gradient, t)
    return Refinement(t, gradient, residuals, correction, 1, np.ones(t.shape[1], bool))
