"""Minimise ‖y − UVβ‖² + λ‖β‖² by a streamed factorization, for every shape and rank.

With U = QR and V = LQ′*, β = Q′(RL)⁺Q*y. R comes from Householder reflections, one block of rows after another,
or from the Cholesky factor of U*U, in which case the answer is refined with true gradients until it is proven.
"""

from dataclasses import dataclass, replace

import numpy as np

from fkaczmarz.arrays import Array, norms
from fkaczmarz.engine.factoring import UNRESOLVED, Factorizer
from fkaczmarz.engine.forming import NEGLIGIBLE
from fkaczmarz.engine.outcome import Outcome, conclude
from fkaczmarz.engine.refinement import refine
from fkaczmarz.engine.run import Run
from fkaczmarz.engine.verdict import Verdict, gradient_at, judge
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.methods.pcg import descend

#: A residual below this share of ‖y‖ has fewer than six digits when it is found by subtraction.
_INEXACT = 2e-5


@dataclass
class _Projection:
    """U*y, which with a stored factor is all that a new y needs."""

    gradient: Array


def solve_direct(run: Run, factorizer: Factorizer) -> Outcome:
    run.method = "direct"
    solver = factorizer.from_store() or factorizer.from_all_rows()
    if factorizer.stored or solver.factor.from_gram:
        t = solver.step(solver.half_solve(_projection(run))) if factorizer.stored else solver.solution
        run.watch(lambda: factorizer.beta(t))
        # Asked for by name, the method refines all the same, to be as accurate as QR.
        thrifty = factorizer.stored or run.settings.method == "auto"
        if thrifty and (verdict := _unrefined(run, solver, t)):
            return conclude(run, solver, t, verdict)
        found = descend(run, factorizer, start=t)
        if found and found[1].acceptable:
            return _finish(run, factorizer, *found)
        del solver
        solver = factorizer.from_all_rows(accurate=True)
    t = solver.solution
    residuals = np.hypot(solver.factor.leftover, norms(solver.factor.projected - solver.image(t)))
    verdict = judge(run, solver, t, None, residuals)
    run.watch(lambda: factorizer.beta(t))
    run.record(verdict.error, residuals)
    if not verdict.at_floor:
        return conclude(run, solver, t, verdict, "The answer overflows. Rescale the columns of U.")
    return _finish(run, factorizer, t, verdict)


def _finish(run: Run, factorizer: Factorizer, t: Array, verdict: Verdict) -> Outcome:
    if verdict.hopeless:
        factorizer.require_even_rows()
    t, revised = refine(run, factorizer.solver(), t, verdict)
    if revised is not verdict:
        run.watch(lambda: factorizer.beta(t))
        run.record(revised.error, revised.residuals)
    return conclude(run, factorizer.solver(), t, revised)


def _projection(run: Run) -> Array:
    state = run.checkpoint.recall("projection", _Projection)
    if state is None:
        run.runtime.announce("direct, from the stored factor")
        gradient, _ = gradient_at(run, run.problem.zeros(run.problem.shape[1]))
        state = run.checkpoint.keep("projection", _Projection(gradient))
    return state.gradient


def _unrefined(run: Run, solver: Solver, t: Array) -> Verdict | None:
    """The verdict on a solution of the normal equations, if it is good enough without another pass."""
    y_norms = run.problem.y_norms
    x = solver.space.times(t)
    rounded = y_norms + 8 * norms(solver.u_scales[:, None] * x)
    # At the answer, y*Ux = ‖Ux‖² + d²‖t‖².
    energy = y_norms**2 - norms(solver.image(t)) ** 2 - 2 * (solver.damping * norms(t)) ** 2
    residuals = np.sqrt(np.maximum(energy, 0))
    verdict = judge(run, solver, t, None, residuals, rounded=rounded)
    if not verdict.converged or verdict.error > run.settings.tol / 10:
        return None
    doubtful = residuals < _INEXACT * rounded
    if doubtful.any():
        # A sample would miss the few rows that may have all the weight.
        if run.settings.weighted:
            return None
        sampled = gradient_at(run, x, sample=max(1, min(1024, run.problem.shape[0] // 200)))[1]
        # A sample can only vouch for a y that fits exactly.
        if (doubtful & ((residuals > UNRESOLVED * rounded / 8) | (sampled > NEGLIGIBLE * y_norms))).any():
            return None
        residuals = np.where(doubtful, sampled, residuals)
    run.record(verdict.error, residuals)
    return replace(verdict, residuals=residuals)
