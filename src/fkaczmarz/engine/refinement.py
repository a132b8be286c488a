"""Iterative refinement with precise gradients, for an answer that rounding keeps from the tolerance."""

from dataclasses import dataclass, replace

import numpy as np

from fkaczmarz.arrays import Array, norms
from fkaczmarz.engine.run import Run
from fkaczmarz.engine.verdict import Verdict, judge
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.passes.precise import PRECISION_GAIN, PreciseGradient

_MOST_STEPS = 6
#: Up to this many products in a pass, steps are so cheap that they go on for as long as they gain.
_CHEAP = 2e6
#: The most entries that a sparse U is expanded to.
_MOST_EXPANDED = 1e9


@dataclass
class _Refinement:
    """For each right-hand side, the best point so far with its gradient and residual, and its correction."""

    t: Array
    gradient: Array
    residuals: Array
    correction: Array
    #: How many passes were made, and whether the last improved each right-hand side.
    steps: int
    improving: Array


def refine(run: Run, solver: Solver, t: Array, verdict: Verdict) -> tuple[Array, Verdict]:
    """Improve ``t``, which ``verdict`` puts at the limit of precision, and judge it anew.

    ``solver`` is from all rows. A step counts only once the next correction is under a quarter of it.
    """
    (m, k, _), u = run.problem.shape, run.problem.u
    zero = verdict.error >= 0.1 and not verdict.hopeless
    if verdict.converged or zero or not solver.rank or (u.sparse and m * k > _MOST_EXPANDED):
        return t, verdict
    name = "refinement.gram" if solver.factor.from_gram else "refinement.qr"
    state = run.checkpoint.recall(name, _Refinement) or run.checkpoint.keep(name, _evaluate(run, solver, t))
    while True:
        revised = judge(run, solver, state.t, state.gradient, state.residuals, gain=PRECISION_GAIN)
        enough = revised.converged and m * k * t.shape[1] > _CHEAP
        if enough or state.steps >= _MOST_STEPS or not state.improving.any():
            break
        trial = _evaluate(run, solver, state.t + state.correction)
        state.improving = state.improving & (norms(trial.correction) < norms(state.correction) / 4)
        for field in ("t", "gradient", "residuals", "correction"):
            setattr(state, field, np.where(state.improving, getattr(trial, field), getattr(state, field)))
        state.steps += 1
    if not np.isfinite(state.correction).all():
        return t, verdict
    if not solver.faithful or not (revised.converged or revised.error < verdict.error):
        return state.t, verdict
    return state.t, replace(revised, at_floor=True)


def _evaluate(run: Run, solver: Solver, t: Array) -> _Refinement:
    run.runtime.announce("refining in extended precision")
    large, small, energy = run.runtime.sweep(PreciseGradient(solver.space.times(t)), run.problem.rows)
    with np.errstate(all="ignore"):
        gradient = large + small
        correction = solver.step(solver.half_solve(gradient, t)) + solver.damped_part(gradient, t)
    return _Refinement(t, gradient, np.sqrt(energy), correction, 1, np.ones(t.shape[1], bool))
