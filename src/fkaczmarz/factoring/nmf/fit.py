"""NMF by alternating non-negative least squares, with V extrapolated for as long as that lowers the loss."""

import math
from dataclasses import field

import numpy as np

from fkaczmarz.arrays import MB, Array, Span, ceil_div, norms
from fkaczmarz.design.design import IN_RANGE, Design, Scaling, exponent_of
from fkaczmarz.design.passes.kernels import ColumnSums
from fkaczmarz.errors import InputError
from fkaczmarz.factoring.descent import DescentRequest, Losses, row_pass_needs, start_descent
from fkaczmarz.factoring.input.copies import copy_of, stored_blocks
from fkaczmarz.factoring.nmf.passes import NonnegativeScores, PowerStep, ScoreSums, nonnegative_solutions
from fkaczmarz.factoring.pca.plan import score_spans
from fkaczmarz.factoring.result import Factors, streamed
from fkaczmarz.io.store import Store
from fkaczmarz.records import dataclass
from fkaczmarz.runtime.passes import tasks
from fkaczmarz.runtime.runtime import Runtime
from fkaczmarz.solution import Status

#: A tall X starts from the factors of a sample of so many rows, or bytes, but of enough rows for each component.
_SAMPLE_ROWS, _SAMPLE_BYTES, _ROWS_PER_COMPONENT = 20_000, 64 * MB, 100
_SAMPLE_STEPS = 200
#: From a cold start the loss crosses plateaus, so that descent, on a sample or on a short X, has a finer tolerance.
_COLD_TOL = 0.1
_POWER_STEPS, _GUARD_VECTORS = 5, 8
#: Arrays of the size of V: three in the state, the sums, and the temporaries of an update.
_COPIES = 9
#: How the share of the last step that is added to the next grows after a success, and falls after a failure.
_FASTER, _SLOWER = 1.1, 0.6
_NEGLIGIBLE = 1e-12


@dataclass
class NmfDescent:
    """Each array is a Vᵀ, n × k, with unit columns."""

    trial: Array
    #: The last trial that lowered the loss, and the norms of the columns of its U.
    best: Array | None = None
    norms: Array | None = None
    #: The best V for that U. Unlike an extrapolated trial, it cannot raise the loss.
    update: Array | None = None
    extrapolated: bool = False
    momentum: float = 0.5
    losses: Losses = field(default_factory=Losses)
    done: bool = False


@dataclass
class NmfState:
    #: The sums of X's columns, and of all its squares.
    sums: Array | None = None
    total: float = 0.0
    on_sample: NmfDescent | None = None
    descent: NmfDescent | None = None


def nonnegative_factors(runtime: Runtime, x: Store, peak: float, request: DescentRequest) -> Factors:
    """For an ``x`` with no gap, whose entries are between 0 and ``peak``. Raises ``Stop`` at a limit."""
    k = min(request.k, *x.shape)
    start_descent(runtime, x, request, row_pass_needs(x, k + _GUARD_VECTORS, _COPIES))
    unit = 2.0 ** exponent_of(peak, IN_RANGE)
    rows = Design(x, scaling=Scaling(matrix=unit), name="X", row_cost=x.row_bytes, bulk=True)
    state = runtime.restore(NmfState)
    if state.sums is None:
        runtime.announce("measuring the columns of X")
        _, state.sums, squares = runtime.sweep(ColumnSums(), rows)
        state.total = float(squares.sum())
    if not state.total:
        raise InputError(
            f"Every entry of {x.titled('X')} is zero, so it has no components. Check the source."
        )
    if state.descent is None:
        state.descent, state.on_sample = NmfDescent(_start(runtime, rows, k, request, state)), None
    descent, tol = state.descent, request.tol * (1 if _sample_size(x, k) else _COLD_TOL)
    while not descent.done:
        runtime.before_iteration()
        runtime.announce(f"iteration {runtime.tally.iterations + 1}")
        _step(runtime, rows, tasks(x), descent, state.total, tol)
        runtime.tally.iterations += 1

    assert descent.best is not None and descent.norms is not None
    order = np.argsort(-descent.norms, kind="stable")
    order = order[descent.norms[order] > _NEGLIGIBLE * descent.norms.max()]
    if len(order) < request.k:
        runtime.warn(
            f"Only {len(order)} of the {request.k} components add to the fit, so the others are left out."
        )
    basis, losses = np.ascontiguousarray(descent.best[:, order]), descent.losses.values
    arrays = {
        "v": basis.T,
        "component_norms": descent.norms[order] / unit,
        "fill": state.sums / x.shape[0] / unit,
    }
    report = {
        "status": Status.CONVERGED.value,
        "loss": losses[-1] / unit / unit,
        "losses": [loss / unit / unit for loss in losses],
        "relative_error": math.sqrt(losses[-1] / state.total),
    }
    job = NonnegativeScores(basis, basis.T @ basis, unit)
    return Factors(arrays, streamed(runtime, job, rows, score_spans(x, k)), report)


def _step(
    runtime: Runtime, rows: Design, spans: list[Span], descent: NmfDescent, total: float, tol: float
) -> None:
    """Try ``descent.trial`` in one pass over ``rows``, whose squares add up to ``total``, and choose the next."""
    trial = descent.trial
    gram = trial.T @ trial
    cross, squares = runtime.sweep(ScoreSums(trial, gram), rows, spans)
    loss = max(0.0, float(total - 2 * np.vdot(cross, trial) + np.vdot(squares, gram)))
    if not descent.losses.allow(loss):
        assert descent.update is not None
        # Without extrapolation, only rounding can raise the loss.
        descent.done = not descent.extrapolated
        descent.trial, descent.extrapolated = descent.update, False
        descent.momentum *= _SLOWER
        return
    descent.losses.values.append(loss)
    descent.best, descent.norms = trial, np.sqrt(squares.diagonal())
    descent.done = descent.losses.have_settled(tol, total)
    earlier, descent.update = descent.update, _unit_columns(nonnegative_solutions(squares, cross), trial)
    descent.trial, descent.extrapolated = descent.update, earlier is not None
    if earlier is not None:
        ahead = np.maximum(descent.update + descent.momentum * (descent.update - earlier), 0)
        descent.trial = _unit_columns(ahead, descent.update)
        descent.momentum = min(1.0, descent.momentum * _FASTER)


def _unit_columns(basis: Array, fallback: Array) -> Array:
    """``basis``, scaled in place. A column of zeros becomes that of ``fallback``, which rows may yet take up."""
    lengths = norms(basis)
    basis /= np.where(lengths > 0, lengths, 1)
    basis[:, lengths == 0] = fallback[:, lengths == 0]
    return basis


def _sample_size(x: Store, k: int) -> int:
    """The rows to start from, or 0 if ``x`` is too short to gain from a sample."""
    count = max(_ROWS_PER_COMPONENT * k, min(_SAMPLE_ROWS, _SAMPLE_BYTES // x.stored_row_bytes))
    return count if 2 * count <= x.shape[0] else 0


def _start(runtime: Runtime, rows: Design, k: int, request: DescentRequest, state: NmfState) -> Array:
    """A first V. For a tall X, it is that of a sample."""
    x, rng = rows.matrix, np.random.default_rng([request.seed, 0])
    runtime.announce("choosing a start", None)
    assert state.sums is not None
    if not (count := _sample_size(x, k)):
        return _from_singular_vectors(runtime, rows, tasks(x), state.sums, k, rng)
    drawn = rows.sample(count, rng).matrix
    blocks = (block for _, block in stored_blocks(drawn, 0, drawn.shape[0]))
    sample = Design(copy_of(runtime, x, blocks, drawn.shape[0]), scaling=rows.scaling, name="sample")
    spans = tasks(sample.matrix, rows=ceil_div(drawn.shape[0], 8))
    total = float(runtime.sweep(ColumnSums(), sample, spans)[2].sum())
    if state.on_sample is None:
        state.on_sample = NmfDescent(_from_singular_vectors(runtime, sample, spans, state.sums, k, rng))
    while not state.on_sample.done and len(state.on_sample.losses.values) < _SAMPLE_STEPS:
        _step(runtime, sample, spans, state.on_sample, total, _COLD_TOL * request.tol)
    assert state.on_sample.update is not None
    return state.on_sample.update


def _from_singular_vectors(
    runtime: Runtime, rows: Design, spans: list[Span], sums: Array, k: int, rng: np.random.Generator
) -> Array:
    """Boutsidis and Gallopoulos's NNDSVD: the larger of the positive and the negative part of each singular pair."""
    image = rng.standard_normal((len(sums), min(len(sums), k + _GUARD_VECTORS)))
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(image)[0]
        image = runtime.sweep(PowerStep(basis), rows, spans)[0]
    basis = np.ascontiguousarray(basis @ np.linalg.eigh(basis.T @ image)[1][:, ::-1][:, :k])
    positive, negative = np.sqrt(runtime.sweep(PowerStep(basis), rows, spans)[1])
    above, below = np.maximum(basis, 0), np.maximum(-basis, 0)
    start = np.where(positive * norms(above) >= negative * norms(below), above, below)
    # A little of every column that is in use, so that no component starts as zero or as a copy of another.
    start += 0.01 * rng.random(start.shape) * (sums / np.linalg.norm(sums))[:, None]
    return np.asarray(start / norms(start))
