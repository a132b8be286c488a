"""A head start for pcg on a large U: passes that correct the iterate after each group of rows.

Each group keeps its gradient g_b from the point t_b at which it was last read. With H*H from the preconditioner
and w_b the group's share of the rows, the next point is Σ w_b t_b + (H*H)⁻¹ Σ g_b. That is the incremental Newton
method with a fixed Hessian. It converges only if the groups resemble each other, and proves nothing: pcg checks
where it ends, and goes on from there if it must.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fkaczmarz.arrays import MB, Array, Span, norms, ratio
from fkaczmarz.engine.run import Run
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.methods.descent.scaling_metric import ScalingMetric
from fkaczmarz.passes.kernels import Gradient
from fkaczmarz.passes.rows import Rows, tasks

_GROUPS = 16
#: Workers wait for each other after every group, which must take long enough to hide that.
_SPAN_BYTES, _FEWEST_SPANS = 8 * MB, 4 * _GROUPS
#: With this many spans the groups are well mixed, and longer ones cost less to hand out and to open.
_AMPLE_SPANS = 16 * _GROUPS
#: A pass that leaves more than this of the error does no better than conjugate gradients.
_SLOW = 0.3
#: Below this share of the iterate, a move is so small that its rounding in single precision cannot matter.
_SINGLE_MOVE = 1e7


@dataclass
class _State:
    t: Array
    #: By group: t_b, g_b and the squared residuals there.
    points: Array
    gradients: Array
    energies: Array
    #: The point at which this pass began, and how far each earlier pass moved, relative to the iterate.
    origin: Array
    moves: tuple[float, ...] = ()
    #: Groups read so far, and how many to read in all once that is known.
    done: int = 0
    end: int | None = None


def suits(run: Run) -> bool:
    """Whether U is large enough, is read on this machine, and leaves room for two vectors for each group."""
    problem = run.problem
    state_bytes = 2 * _GROUPS * problem.zeros(problem.shape[1]).nbytes
    roomy = state_bytes <= run.plan.room // 4
    return roomy and not run.runtime.runner.distributed and len(_spans(problem.rows)) >= _FEWEST_SPANS


def head_start(
    run: Run,
    solver: Solver,
    metric: Solver | ScalingMetric,
    t: Array,
    goal: float,
    beta: Callable[[Array], Array],
) -> Array:
    """Coordinates whose relative error is expected to be ``goal``, or the best to be had, from the start ``t``."""
    runtime, rows = run.runtime, replace(run.problem.rows, bulk=False)
    groups = [_spans(rows)[first::_GROUPS] for first in range(_GROUPS)]
    shares = np.array([sum(high - low for low, high in spans) for spans in groups]) / rows.matrix.shape[0]
    state = run.checkpoint.recall("within", _State) or run.checkpoint.keep("within", _fresh(run, t))
    run.watch(lambda: beta(state.t))
    while state.end is None or state.done < state.end:
        group = state.done % _GROUPS
        if group == 0:
            runtime.before_iteration()
        runtime.announce(run.method, _fraction(state, goal))
        _read_group(run, solver, state, rows, group, groups[group])
        state.done += 1
        weights = shares[: state.done]
        with np.errstate(all="ignore"):
            mean = np.tensordot(weights / weights.sum(), state.points[: state.done], 1)
            state.t = mean + metric.step(metric.half_solve(state.gradients.sum(axis=0) / weights.sum(), mean))
        # The answer fits no worse than zero does, so this is divergence, or an entry that is not finite.
        if not (np.all(state.energies[group] <= 100 * run.problem.y_norms**2) and np.isfinite(state.t).all()):
            state.t, state.end = t, state.done
        elif state.done % _GROUPS == 0 or state.done == state.end:
            _end_pass(run, state, t, goal)
    return state.t


def _spans(rows: Rows) -> list[Span]:
    size = min(max(_SPAN_BYTES, rows.matrix.stored_bytes // _AMPLE_SPANS), 4 * _SPAN_BYTES)
    return tasks(rows.matrix, rows=max(1, size // rows.matrix.stored_row_bytes))


def _fresh(run: Run, t: Array) -> _State:
    points, gradients = (
        np.zeros((_GROUPS, *each.shape), t.dtype) for each in (t, run.problem.zeros(run.problem.shape[1]))
    )
    return _State(t, points, gradients, np.zeros((_GROUPS, t.shape[1])), t)


def _read_group(run: Run, solver: Solver, state: _State, rows: Rows, group: int, spans: list[Span]) -> None:
    """Bring the group's gradient to the iterate: anew, or by a product in single precision if U is stored so."""
    move = state.t - state.points[group]
    coarse = replace(rows, targets=None).in_single_precision()
    small = bool(np.all(norms(move) <= _SINGLE_MOVE * run.settings.tol * norms(state.t)))
    if state.done >= _GROUPS and small and coarse and coarse.as_stored:
        x = solver.space.times(move)
        # Unit columns keep the products within the range of single precision.
        sizes = np.maximum(norms(solver.u_scales[:, None] * x), 1e-300)
        job = Gradient((x / sizes).astype(coarse.scaling.dtype), homogeneous=True)
        state.gradients[group] += sizes * run.runtime.sweep(job, coarse, spans)[0]
    else:
        job = Gradient(solver.space.times(state.t))
        state.gradients[group], state.energies[group] = run.runtime.sweep(job, rows, spans)
    state.points[group] = state.t


def _end_pass(run: Run, state: _State, start: Array, goal: float) -> None:
    """Record the pass, and settle how much further to go. A pass moves by the error that it began with."""
    if state.end is None:
        state.moves = (*state.moves, float(ratio(norms(state.t - state.origin), norms(state.t)).max()))
        state.origin, rate = state.t, _rate(state)
        if rate > _SLOW:
            state.t, state.end = state.t if rate < 1 else start, state.done
        elif len(state.moves) > 1 or state.moves[-1] <= goal:
            left = _passes_left(state, goal)
            state.end = state.done + math.ceil(left * _GROUPS) if left <= 1.5 else None
    run.runtime.tally.iterations += 1
    error = state.moves[-1] * _rate(state) ** (1 + state.done / _GROUPS - len(state.moves))
    run.record(min(error, 1.0), np.sqrt(state.energies.sum(axis=0)))


def _rate(state: _State) -> float:
    return max(state.moves[-1] / state.moves[-2], 1e-3) if len(state.moves) > 1 else 0.1


def _passes_left(state: _State, goal: float) -> float:
    """With a margin, since a check that narrowly fails costs a whole pass."""
    rate = min(_rate(state), _SLOW)
    error = 2 * rate * (state.moves[-1] if state.moves else 1.0)
    return math.log(max(error / goal, 1.0)) / -math.log(rate)


def _fraction(state: _State, goal: float) -> float:
    end = state.end or _GROUPS * (len(state.moves) + _passes_left(state, goal))
    return min(state.done / (end + _GROUPS), 1.0)
