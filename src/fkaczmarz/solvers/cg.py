"""Conjugate gradients on the normal equations, for when k × k matrices do not fit or cost more.

They run on the product UV, as solvers/matrix_free/solving.py describes. Without a ridge, factors of full rank with a
wide V are solved one after the other instead, so that the passes over U do not pay for the conditioning of V.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fkaczmarz.arrays import Array, ratio, squares
from fkaczmarz.design.centring import shifts_at_means
from fkaczmarz.linalg.iterative.cg import Krylov, iterate
from fkaczmarz.records import replace
from fkaczmarz.runtime.threads import blas_threads
from fkaczmarz.solvers.costs import steps_worth_trying
from fkaczmarz.solvers.kaczmarz.probing import ProbeExaminer
from fkaczmarz.solvers.matrix_free.descent import MOST_STEPS, share_done
from fkaczmarz.solvers.matrix_free.normal import Normal
from fkaczmarz.solvers.matrix_free.ranges import u_normal, v_normal
from fkaczmarz.solvers.matrix_free.solving import ILL_CONDITIONED, has_digits, solve_normal
from fkaczmarz.solvers.reduced.rank_report import refuse_dead_columns
from fkaczmarz.solvers.run import Run
from fkaczmarz.solvers.state.matrix_free import CgState
from fkaczmarz.solvers.v_products import v_adjoint_times
from fkaczmarz.solvers.verdict import Outcome

T = TypeVar("T")

ACTIVITY = "conjugate gradients"
#: The share of the right-hand side below which a residual is rounding error.
_ROUNDING = 1e-14
#: The probes make a pass about as much slower as this many right-hand sides would.
_PROBE_COST = 4


def try_cg(
    run: Run, attempt: Callable[[int], T | None], n_targets: int, damped: bool, folds: int = 1
) -> T | None:
    """What ``attempt`` finds in the steps that cost less than factoring. None if it fails, or is not worth making."""
    vectors = n_targets * folds + _PROBE_COST * (not damped)
    steps = steps_worth_trying(run, vectors, folds + (folds > 1))
    if steps and not run.state.cg_ruled_out:
        before = list(run.runtime.warnings)
        run.reason = "on this sparse U, conjugate gradients cost less than factoring"
        if (found := attempt(steps)) is not None:
            return found
        run.state.cg, run.runtime.warnings, run.reason = CgState(), before, ""
    run.state.cg_ruled_out = True
    return None


def solve_unfactored(run: Run, most_steps: float | None = None) -> Outcome:
    """β by conjugate gradients for a solve, which has one ridge and no intercept."""
    normal = Normal.of(run)
    run.runtime.announce(ACTIVITY)
    outcome = solve_by_cg(normal, run.problem.damping, np.arange(normal.rows.n_targets), most_steps)
    return refuse_dead_columns(run, outcome, normal.u_sizes, normal.weight)


# Idle BLAS threads spin for a while after each product of vectors, on the cores that the next pass needs.
@blas_threads(1)
def solve_by_cg(normal: Normal, damping: float, targets: Array, most_steps: float | None = None) -> Outcome:
    """β for the columns ``targets`` of y. Each stage on the product takes at most ``most_steps`` steps."""
    run = normal.run
    run.method, (m, k, n) = "cg", run.problem.shape
    separable = run.problem.v_tall is not None and k <= min(m, n) and len(targets) == normal.rows.n_targets
    if separable and not (damping or most_steps or run.state.cg.search):
        centred = _centred(normal)
        examiner = ProbeExaminer(centred)
        if examiner.regular and not (outcome := _factor_by_factor(run, centred, examiner)).failure:
            return outcome
        examiner.withdraw()
    return solve_normal(normal, damping, targets, most_steps)


def _centred(normal: Normal) -> Run:
    """The run whose rows are centred block by block."""
    run, rows, (means, target_means) = normal.run, normal.rows, normal.means
    if normal.intercept:
        rows = rows.with_scaling(means=means, target_shift=shifts_at_means(rows, means, target_means)[1])
    return replace(run, problem=replace(run.problem, rows=rows, y_norms=normal.y_norms, damping=0.0))


def _factor_by_factor(run: Run, centred: Run, examiner: ProbeExaminer) -> Outcome:
    """β = V⁺U⁺y. The steps stop at a residual that the probed singular values turn into the tolerance."""
    u, v, problem = examiner.u, examiner.v, centred.problem
    wanted = 4 * run.settings.tol / (u.sample_ratio + 4) * (u.low / u.high) ** 2 * (v.low / v.high)
    wanted = min(max(wanted * examiner.components.min() / examiner.components.max(), _ROUNDING), 0.5)
    if run.state.cg.on_u is None:
        run.state.cg.on_u = Krylov.start(centred.gradient_at(problem.zeros(problem.shape[1]))[0] / u.divisors)
    state = run.state.cg.on_u

    def lift() -> Array:
        dual = Krylov.start(state.x / examiner.components)
        for _ in iterate(v.scaled(v_normal(run)), dual, wanted**2 * dual.initial):
            if len(dual.step_lengths) >= MOST_STEPS:
                break
        return v_adjoint_times(run, dual.x / v.divisors)

    run.watch(lift)
    run.runtime.announce(ACTIVITY)
    run.runtime.advance(0.0)
    for _ in iterate(u.scaled(u_normal(run, problem.rows)), state, wanted**2 * state.initial):
        left = float(ratio(squares(state.residual), state.initial).max()) ** 0.5
        run.runtime.tally.iterations += 1
        run.record(min(left, 1.0), np.full(len(state.initial), np.nan))
        run.runtime.advance(share_done(left, left / wanted))
        run.runtime.before_iteration()
        if len(state.step_lengths) >= MOST_STEPS:
            break
    beta = lift()
    run.watch(beta.copy)
    verdict = examiner.examine(beta)
    run.record(verdict.error, verdict.residuals)
    return Outcome(beta.copy(), verdict, None if has_digits(verdict) else ILL_CONDITIONED)
