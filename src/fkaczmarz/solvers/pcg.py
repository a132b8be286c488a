"""Conjugate gradients on the normal equations, preconditioned by the factorization of a sample of rows.

Each pass evaluates the true gradient at a trial point. The gradient is affine, so its change gives the product that
the loop needs, and every iteration is also a full check. With a factor of all rows, this is iterative refinement.
It stops when the bound of ``judge`` proves the tolerance, or when rounding ends its progress.

The sample is uniform. Thinning it by row norm saved about two passes in eleven on correlated columns, but only 5% of
the time.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from fkaczmarz.arrays import EPS, Array, inner_products, norms, squares
from fkaczmarz.design.passes.kernels import ColumnSums
from fkaczmarz.linalg.iterative.cg import Krylov, iterate
from fkaczmarz.linalg.rounding import Rounding
from fkaczmarz.linalg.scaling_metric import ScalingMetric
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.records import replace
from fkaczmarz.runtime.threads import blas_threads
from fkaczmarz.solvers.costs import Forecast, Rates
from fkaczmarz.solvers.forming import NEGLIGIBLE
from fkaczmarz.solvers.outcome import conclude
from fkaczmarz.solvers.reduced.answer import answer
from fkaczmarz.solvers.reduced.factoring import Factorizer
from fkaczmarz.solvers.reduced.rank_report import report_rank
from fkaczmarz.solvers.state.factored import PcgSetup, PcgState
from fkaczmarz.solvers.verdict import Outcome, Verdict, judge, judge_step

#: U is this many times steeper in some direction than its sample is: the sample has missed rows that matter.
_SUSPECT, _UNFAITHFUL = 10.0, 1000.0
_PATIENCE, _MOST_STEPS = 6, 40
#: An interpolated residual below this share of the measured one has under six digits, and is measured too.
_CANCELLED = 1e-3


def solve_pcg(
    factorizer: Factorizer, most_passes: float | None = None, forecast: Forecast | None = None, rows: int = 0
) -> Outcome | None:
    """Start from a sample of ``rows`` rows, or of the size that should be quickest.

    ``forecast`` saves making one for the sample in hand. The result is None only where ``most_passes`` is given:
    more than those were still needed at some point, or the sample proved to be a poor one.
    """
    factorizer.run.method = "pcg"
    found = descend(factorizer, most_passes or math.inf, *_prepare(factorizer, forecast, rows))
    if found is None and not most_passes:
        factorizer.from_all_rows()
        found = descend(factorizer)
    if found and (found[1].acceptable or not most_passes):
        return finish(factorizer, *found)
    return None


def finish(factorizer: Factorizer, t: Array, verdict: Verdict) -> Outcome:
    """The outcome for what ``descend`` found."""
    system, solver = factorizer.system(), factorizer.solver()
    if factorizer.exact and verdict.at_floor:
        return answer(system, solver, (t, verdict))
    report_rank(factorizer.run, solver)
    outcome = conclude(system, solver, t, verdict)
    if outcome.verdict.acceptable:
        return outcome
    return replace(outcome, failure="UV is too ill-conditioned for pcg. Use `method='direct'`, or a `ridge`.")


def _prepare(
    factorizer: Factorizer, forecast: Forecast | None, rows: int
) -> tuple[Array | None, ScalingMetric | None]:
    """The point from which to descend, and the preconditioner if it is not the factor in hand."""
    run = factorizer.run
    setup = factorizer.state.pcg_setup
    if setup is None and (forecast := _settle_sample(factorizer, forecast, rows)):
        setup = factorizer.state.pcg_setup = PcgSetup(forecast.start, bool(forecast.scaling))
    if setup is None or factorizer.exact:
        return None, None
    scaling = None
    if setup.scaled:
        scaling = (
            forecast.scaling if forecast else ScalingMetric.of(factorizer.solver(), factorizer.sampled_rows)
        )
    if scaling and run.problem.u.sparse:
        if setup.scales is None:
            run.runtime.announce("measuring the columns of U")
            job = ColumnSums(run.block_height(run.problem.rows))
            setup.scales = np.sqrt(run.runtime.sweep(job, run.problem.rows)[2])[: run.problem.shape[1], None]
        scaling = replace(scaling, scales=setup.scales)
    return setup.t, scaling


def _settle_sample(factorizer: Factorizer, forecast: Forecast | None, rows: int) -> Forecast | None:
    """Factor the sample to descend with, and return its forecast. None if all rows had to be factored."""
    run, wanted = factorizer.run, rows
    factorizer.from_sample(factorizer.few_rows())
    under_way, correlated = factorizer.state.pcg, None
    while not factorizer.exact:
        if forecast is None or forecast.rows != factorizer.sampled_rows:
            forecast = Forecast(factorizer)
        correlated = not forecast.scaling if correlated is None else correlated
        # A larger sample may reveal correlations, which call for a larger one still.
        if not rows or not (correlated or forecast.scaling):
            wanted = forecast.best(Rates.of(run), single=factorizer.allows_single()).rows
        if wanted <= forecast.rows or under_way:
            return forecast
        factorizer.from_sample(wanted, single=factorizer.allows_single())
    return None


# Idle BLAS threads spin after each triangular solve, on the cores that the next pass needs.
@blas_threads(1)
def descend(
    factorizer: Factorizer,
    most_passes: float = math.inf,
    start: Array | None = None,
    scaling: ScalingMetric | None = None,
) -> tuple[Array, Verdict] | None:
    """The coordinates at which the answer is proven or progress ends. None asks for a factor of all rows."""
    run, solver = factorizer.run, factorizer.solver()
    tol, state = run.settings.tol, factorizer.state.pcg
    if state is None or state.sample_ratio != solver.factor.sample_ratio:
        state = factorizer.state.pcg = PcgState(
            solver.solution if start is None else start, solver.factor.sample_ratio
        )
    run.watch(lambda: factorizer.beta(state.t))
    whole = factorizer.exact or factorizer.sampled_rows == run.problem.shape[0]
    if state.gradient is None:
        run.runtime.announce(run.method, 0.0, 0.5 if whole else 0.15)
    rounding = Rounding(solver)
    while True:
        if state.gradient is None:
            state.gradient, state.residuals = run.gradient_at(solver.space.times(state.t))
        assert state.residuals is not None
        y_norms = run.problem.y_norms
        verdict = judge(
            solver,
            tol,
            y_norms,
            state.t,
            state.gradient,
            state.residuals,
            rounded=state.rounded,
            rounding=rounding,
        )
        # Scaled by the tolerance, so that a resumed run may change it.
        trail = (*state.shortfalls, verdict.shortfall * tol)
        stuck = len(trail) > _PATIENCE and min(trail[-_PATIENCE:]) > 0.5 * min(trail[:-_PATIENCE])
        settled = verdict.at_floor and len(trail) > 1 and trail[-1] >= 0.5 * trail[-2]
        if whole and (last := _last_step(solver, tol, y_norms, state, verdict)):
            run.watch(partial(factorizer.beta, last[0]))
            run.record(last[1].error, last[1].residuals)
            return last
        run.record(verdict.error, verdict.residuals)
        ended = settled or stuck or len(trail) > _MOST_STEPS or not math.isfinite(trail[-1])
        # A sample may only declare the limit of precision if it is faithful and convergence is out of reach.
        limited = ended if factorizer.exact else settled and state.steepest < _SUSPECT and verdict.floor > tol
        if verdict.converged or limited:
            return state.t, verdict
        remaining = _remaining(trail, max(tol, verdict.floor / 10))
        # The first pass shows no rate yet.
        yielding = len(trail) > 1 and remaining > most_passes
        if not factorizer.exact and (ended or state.steepest > _UNFAITHFUL or yielding):
            return None
        run.runtime.before_iteration()
        total = len(trail) + remaining
        run.runtime.announce(run.method, len(trail) / total, (len(trail) + 1) / total)
        with np.errstate(all="ignore"):
            _advance(run.gradient_at, solver, scaling or solver, state, cautious=verdict.at_floor)
        assert state.rounded is not None
        if ((state.residuals < _CANCELLED * state.rounded) & (state.residuals > NEGLIGIBLE * y_norms)).any():
            state.gradient = state.rounded = None
        state.shortfalls = trail
        run.runtime.tally.iterations += 1


def _last_step(
    solver: Solver, tol: float, y_norms: Array, state: PcgState, verdict: Verdict
) -> tuple[Array, Verdict] | None:
    """The corrected point, if the correction by a factor of all rows is so small that its own error cannot matter."""
    assert state.gradient is not None
    with np.errstate(all="ignore"):
        move = solver.step(solver.half_solve(state.gradient, state.t))
        slope = inner_products(solver.space.times(move), state.gradient)
        residuals = np.sqrt(np.maximum(verdict.residuals**2 - 2 * slope + norms(solver.image(move)) ** 2, 0))
    rounded = np.maximum(verdict.residuals, 0 if state.rounded is None else state.rounded)
    after = replace(
        judge_step(solver, tol, y_norms, state.t, move, residuals, rounded), measured=verdict.measured
    )
    settled = after.at_floor and after.floor <= 1.2 * verdict.floor and not after.hopeless
    if solver.factor.sample_ratio > 1:
        return (state.t + move, after) if after.converged else None
    return (state.t + move, after) if settled and (after.converged or not verdict.converged) else None


def _advance(
    gradient_at: Callable[[Array], tuple[Array, Array]],
    solver: Solver,
    metric: Solver | ScalingMetric,
    state: PcgState,
    cautious: bool,
) -> None:
    """One step of conjugate gradients, from one pass. The gradient and the residual are interpolated to its end.

    Near the floor the measured curvature is mostly rounding, so a ``cautious`` step stops at the trial point.
    """
    assert state.gradient is not None and state.residuals is not None
    slope = metric.half_solve(state.gradient, state.t)
    direction = slope if state.direction is None or cautious else state.direction
    stride = np.ones(slope.shape[1]) if state.stride is None else state.stride
    move = metric.step(direction) * stride
    gradient, residuals = gradient_at(solver.space.times(state.t + move))
    image = (slope - metric.half_solve(gradient, state.t + move)) / stride

    krylov = replace(Krylov.start(slope), direction=direction)
    share = (
        next(iterate(lambda _: image, krylov, longest=stride * (1 if cautious else 100)), 0 * stride) / stride
    )
    # The squared residual is a parabola along the move. It is expanded about the nearer end, where less cancels.
    x_move, near = solver.space.times(move), share < 0.5
    way, known = np.where(near, share, share - 1), np.where(near, state.residuals, residuals)
    curvature = inner_products(x_move, state.gradient - gradient)
    change = way * (way * curvature - 2 * inner_products(x_move, np.where(near, state.gradient, gradient)))
    state.rounded = (
        np.abs(1 - share) * (state.residuals if state.rounded is None else state.rounded) + share * residuals
    )
    state.residuals = np.sqrt(np.maximum(known**2 + change, 1e3 * EPS * (known**2 + np.abs(change))))
    state.t, state.gradient = state.t + share * move, (1 - share) * state.gradient + share * gradient
    state.direction, state.stride = krylov.direction, np.clip(np.sqrt(stride * share), 0.05, 4.0)
    if not state.shortfalls or not cautious:
        steepness = np.nan_to_num(inner_products(direction, image) / squares(direction)).max()
        state.steepest = max(state.steepest, float(steepness) if np.isfinite(residuals).all() else np.inf)


def _remaining(trail: tuple[float, ...], goal: float) -> float:
    """Passes still to go, at the recent rate."""
    span = min(3, len(trail) - 1)
    rate = (trail[-1] / trail[-1 - span]) ** (1 / span) if span and trail[-1 - span] > 0 else 0.1
    return max(1.0, math.log(max(trail[-1], goal) / goal) / -math.log(min(max(rate, 1e-3), 0.9)))
