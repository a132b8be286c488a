"""Conjugate gradients on the normal equations, preconditioned by the factorization of a sample of rows.

Each pass evaluates the true gradient at a trial point. The gradient is affine, so the line search needs no
second pass, and every iteration is also a full check. With a factor of all rows, this is iterative
refinement. It stops when the bound of ``judge`` proves the tolerance, or when rounding ends its progress.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fkaczmarz.arrays import EPS, Array, inner_products, norms
from fkaczmarz.engine.factoring import Factorizer
from fkaczmarz.engine.forming import NEGLIGIBLE
from fkaczmarz.engine.outcome import Outcome, conclude
from fkaczmarz.engine.refinement import refine
from fkaczmarz.engine.run import Run
from fkaczmarz.engine.verdict import Verdict, gradient_at, judge
from fkaczmarz.linalg.factor import ROUGHNESS_MARGIN
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.methods.descent.costs import Forecast, Rates
from fkaczmarz.methods.descent.scaling_metric import ScalingMetric
from fkaczmarz.methods.descent.within_pass import head_start
from fkaczmarz.passes.kernels import Squares

#: U is this many times steeper in some direction than its sample is: the sample has missed rows that matter.
_SUSPECT, _UNFAITHFUL = 10.0, 1000.0
_PATIENCE, _MOST_STEPS = 6, 40
#: An interpolated residual below this share of the measured one has under six digits, and is measured too.
_CANCELLED = 1e-3

#: Told the passes that are still needed and the seconds that each takes, it says whether to give way. It is
#: asked after every pass, and not heeded until one has been timed.
GiveWay = Callable[[float, float], bool]


class SampleOrder(NamedTuple):
    """How many rows to sample, and whether that was worked out for correlated columns."""

    rows: int
    correlated: bool


@dataclass
class _Course:
    """What was decided from the sample."""

    #: The start, and the relative error to aim for before the first check, if ``ahead`` asks for a head start.
    t: Array
    goal: float
    ahead: bool
    #: Whether a ``ScalingMetric`` is the preconditioner.
    scaled: bool
    #: The lengths of the columns of U, where the sample's are too rough.
    scales: Array | None = None


@dataclass
class _State:
    t: Array
    #: Of the solver that these were computed with.
    sample_ratio: float
    gradient: Array | None = None
    residuals: Array | None = None
    #: The norm of the vector whose rounding errors the gradient carries.
    rounded: Array | None = None
    direction: Array | None = None
    stride: Array | None = None
    steepest: float = 0.0
    shortfalls: tuple[float, ...] = ()


def solve_pcg(
    run: Run,
    factorizer: Factorizer,
    give_way: GiveWay | None = None,
    order: SampleOrder | None = None,
    forecast: Forecast | None = None,
) -> Outcome | None:
    """Start from the sample that ``order`` asks for, or one that suits a typical machine.

    ``forecast`` saves making one for the sample in hand. The result is None only where ``give_way`` is given: it
    said so, or the sample proved to be a poor one.
    """
    run.method = "pcg"
    start, scaling = _prepare(run, factorizer, order, forecast)
    found = descend(run, factorizer, give_way, start, scaling)
    if found is None:
        if give_way:
            return None
        factorizer.from_all_rows()
        found = descend(run, factorizer)
    assert found is not None
    t, verdict = found
    if factorizer.exact and verdict.at_floor:
        t, verdict = refine(run, factorizer.solver(), t, verdict)
    if verdict.acceptable or (verdict.at_floor and give_way and factorizer.exact):
        return conclude(run, factorizer.solver(), t, verdict)
    if give_way:
        return None
    return conclude(
        run,
        factorizer.solver(),
        t,
        verdict,
        "UV is too ill-conditioned for pcg. Use `method='direct'`, with `ridge` or `rcond`.",
    )


def _prepare(
    run: Run, factorizer: Factorizer, order: SampleOrder | None, forecast: Forecast | None
) -> tuple[Array | None, ScalingMetric | None]:
    """The point from which to descend, and the preconditioner if it is not the factor in hand."""
    course = run.checkpoint.recall("course", _Course)
    if course is None and (forecast := _settle_sample(run, factorizer, order, forecast)):
        ahead = forecast.favours_head_start() and not _under_way(run)
        course = run.checkpoint.keep(
            "course", _Course(forecast.start, forecast.goal(forecast.rows), ahead, bool(forecast.scaling))
        )
    if course is None or factorizer.exact:
        return None, None
    solver = factorizer.solver()
    scaling = None
    if course.scaled:
        scaling = forecast.scaling if forecast else ScalingMetric.of(solver, factorizer.sampled_rows)
    if scaling and run.problem.u.sparse:
        if course.scales is None:
            run.runtime.announce("measuring the columns of U")
            course.scales = np.sqrt(run.runtime.sweep(Squares(), run.problem.rows)[0])[:, None]
        scaling = replace(scaling, scales=course.scales)
    if course.ahead:
        goal = course.goal * max(run.settings.tol, 1e-12)
        course.t = head_start(run, solver, scaling or solver, course.t, goal, factorizer.beta)
        course.ahead = False
        run.checkpoint.forget("within")
    return course.t, scaling


def _settle_sample(
    run: Run, factorizer: Factorizer, order: SampleOrder | None, forecast: Forecast | None
) -> Forecast | None:
    """Factor the sample to descend with, and return its forecast. None if all rows had to be factored."""
    factorizer.from_sample(factorizer.few_rows())
    wanted = order.rows if order else 0
    while not factorizer.exact:
        if wanted > factorizer.sampled_rows:
            factorizer.from_sample(wanted, single=factorizer.allows_single())
            continue
        if forecast is None or forecast.rows != factorizer.sampled_rows:
            forecast = Forecast(factorizer)
        # A size that was chosen for correlated columns stands. Otherwise the sample may have revealed correlations
        # that call for a larger one still.
        if not (order and (order.correlated or forecast.scaling)):
            wanted = forecast.best(Rates.assumed(run), single=factorizer.allows_single()).rows
        if wanted <= forecast.rows or _under_way(run):
            return forecast
    return None


def _under_way(run: Run) -> bool:
    return run.checkpoint.recall("pcg", _State) is not None


def descend(
    run: Run,
    factorizer: Factorizer,
    give_way: GiveWay | None = None,
    start: Array | None = None,
    scaling: ScalingMetric | None = None,
) -> tuple[Array, Verdict] | None:
    """The coordinates at which the answer is proven or progress ends. None asks for a factor of all rows."""
    solver = factorizer.solver()
    state = run.checkpoint.recall("pcg", _State)
    if state is None or state.sample_ratio != solver.factor.sample_ratio:
        state = run.checkpoint.keep(
            "pcg", _State(solver.solution if start is None else start, solver.factor.sample_ratio)
        )
    run.watch(lambda: factorizer.beta(state.t))
    metric, whole = scaling or solver, factorizer.exact or factorizer.sampled_rows == run.problem.shape[0]
    if state.gradient is None:
        run.runtime.announce(run.method, 0.0, 0.5 if whole else 0.15)
    seconds = 0.0
    while True:
        if state.gradient is None:
            state.gradient, state.residuals = gradient_at(run, solver.space.times(state.t))
        assert state.residuals is not None
        verdict = judge(run, solver, state.t, state.gradient, state.residuals, rounded=state.rounded)
        # Scaled by the tolerance, so that a resumed run may change it.
        trail = (*state.shortfalls, verdict.shortfall * run.settings.tol)
        stuck = len(trail) > _PATIENCE and min(trail[-_PATIENCE:]) > 0.5 * min(trail[:-_PATIENCE])
        settled = verdict.at_floor and len(trail) > 1 and trail[-1] >= 0.5 * trail[-2]
        if whole and (last := _last_step(run, solver, state, verdict, rough=not factorizer.exact)):
            run.watch(partial(factorizer.beta, last[0]))
            run.record(last[1].error, last[1].residuals)
            return last
        run.record(verdict.error, verdict.residuals)
        if verdict.converged:
            return state.t, verdict
        ended = settled or stuck or len(trail) > _MOST_STEPS or not math.isfinite(trail[-1])
        if factorizer.exact and ended:
            return state.t, verdict
        # A sample may only declare the limit of precision if it is faithful and convergence is out of reach.
        if settled and state.steepest < _SUSPECT and verdict.floor > run.settings.tol:
            return state.t, verdict
        remaining = _remaining(trail, max(run.settings.tol, verdict.floor / 10))
        yielding = give_way is not None and give_way(remaining, seconds) and seconds > 0
        if not factorizer.exact and (ended or state.steepest > _UNFAITHFUL or yielding):
            return None
        run.runtime.before_iteration()
        run.runtime.announce(
            run.method, len(trail) / (len(trail) + remaining), (len(trail) + 1) / (len(trail) + remaining)
        )
        started = time.monotonic()
        with np.errstate(all="ignore"):
            _advance(run, solver, metric, state, cautious=verdict.at_floor)
        seconds, state.shortfalls = time.monotonic() - started, trail
        run.runtime.tally.iterations += 1


def _last_step(
    run: Run, solver: Solver, state: _State, verdict: Verdict, *, rough: bool
) -> tuple[Array, Verdict] | None:
    """The corrected point, if the correction by a factor of all rows is so small that its own error cannot matter.

    A ``rough`` factor, from single precision, may get a known share of the correction wrong.
    """
    assert state.gradient is not None
    with np.errstate(all="ignore"):
        half = solver.half_solve(state.gradient, state.t)
        move = solver.step(half)
        misfit = (solver.factor.sample_ratio - 1) / ROUGHNESS_MARGIN * norms(half)
        wrong = solver.inverse_norm * misfit if rough else 0.0
        x_move = solver.space.times(move)
        energy = (
            verdict.residuals**2 - 2 * inner_products(x_move, state.gradient) + norms(solver.image(move)) ** 2
        )
        rounded = np.maximum(verdict.residuals, 0 if state.rounded is None else state.rounded)
        rounded = rounded + 8 * norms(solver.u_scales[:, None] * x_move)
        after = judge(
            run, solver, state.t + move, None, np.sqrt(np.maximum(energy, 0)), outside=wrong, rounded=rounded
        )
    if rough:
        fits = np.all(misfit <= run.settings.tol * run.problem.y_norms)
        return (state.t + move, after) if after.converged and fits else None
    settled = after.at_floor and after.floor <= 1.2 * verdict.floor and not after.hopeless
    return (state.t + move, after) if settled and (after.converged or not verdict.converged) else None


def _advance(run: Run, solver: Solver, metric: Solver | ScalingMetric, state: _State, cautious: bool) -> None:
    assert state.gradient is not None and state.residuals is not None
    slope = metric.half_solve(state.gradient, state.t)
    direction = slope if state.direction is None else state.direction
    stride = np.ones(slope.shape[1]) if state.stride is None else state.stride
    move = metric.step(direction) * stride
    gradient, residuals = gradient_at(run, solver.space.times(state.t + move))

    bend = inner_products(direction, slope - metric.half_solve(gradient, state.t + move))
    steepness = _quotient(bend, stride * inner_products(direction, direction), 0.0)
    # Near the floor the measured curvature is mostly rounding, and extrapolating would amplify it.
    reach = np.clip(_quotient(inner_products(direction, slope), bend, 1.0), 0.0, 1.0 if cautious else 100.0)
    x_move = solver.space.times(move)
    change = (reach - 1) * (
        (reach - 1) * inner_products(x_move, state.gradient - gradient) - 2 * inner_products(x_move, gradient)
    )
    rounded = state.residuals if state.rounded is None else state.rounded
    state.rounded = np.abs(1 - reach) * rounded + reach * residuals
    state.residuals = np.sqrt(np.maximum(residuals**2 + change, 1e3 * EPS * (residuals**2 + np.abs(change))))
    state.t = state.t + reach * move
    state.gradient = (1 - reach) * state.gradient + reach * gradient

    fresh = metric.half_solve(state.gradient, state.t)
    memory = np.maximum(
        _quotient(inner_products(fresh, fresh - slope), inner_products(slope, slope), 0.0), 0.0
    )
    state.direction = fresh + (0.0 if cautious else memory) * direction
    state.stride = np.clip(np.sqrt(stride * reach), 0.05, 4.0)
    if not state.shortfalls or not cautious:
        state.steepest = max(
            state.steepest, float(steepness.max()) if np.isfinite(residuals).all() else np.inf
        )
    cancelled = state.residuals < _CANCELLED * residuals
    if (cancelled & (state.residuals > NEGLIGIBLE * run.problem.y_norms)).any():
        state.gradient = state.rounded = None


def _remaining(trail: tuple[float, ...], goal: float) -> float:
    """Passes still to go, at the recent rate."""
    span = min(3, len(trail) - 1)
    rate = (trail[-1] / trail[-1 - span]) ** (1 / span) if span and trail[-1 - span] > 0 else 0.1
    return max(1.0, math.log(max(trail[-1], goal) / goal) / -math.log(min(max(rate, 1e-3), 0.9)))


def _quotient(numerator: Array, denominator: Array, otherwise: float) -> Array:
    quotient = numerator / denominator
    return np.where((denominator > 0) & np.isfinite(quotient), quotient, otherwise)
