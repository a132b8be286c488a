"""ALS from end to end: the scale of the entries, the choice of a ridge, and the factors in the user's units."""

import math
from dataclasses import field

import numpy as np

from fkaczmarz.arrays import Array, norms
from fkaczmarz.design.design import Design, Scaling, exponent_of
from fkaczmarz.errors import InputError
from fkaczmarz.factoring.als.descent import MEMORY, AlsDescent, AlsProblem, descend, take_step
from fkaczmarz.factoring.als.passes import Deviations, RidgeScores
from fkaczmarz.factoring.descent import DescentRequest, row_pass_needs, start_descent
from fkaczmarz.factoring.input.survey import Survey
from fkaczmarz.factoring.pca.plan import score_spans
from fkaczmarz.factoring.result import Factors, streamed
from fkaczmarz.io.store import Store
from fkaczmarz.records import dataclass, replace
from fkaczmarz.runtime.runtime import Runtime
from fkaczmarz.solution import Status

#: Arrays of the size of V: those of the state, of a pass and of a step, and the pairs of L-BFGS.
_COPIES = 10 + MEMORY
#: The length of each column's random factors at the start, and of the noise that revives those that a ridge shrank.
_START, _NOISE = 0.5, 0.1
#: The search halves or doubles the ridge while the held-out error falls by this share, at most so many times.
_WORTHWHILE, _MOST_RIDGES = 2e-4, 14
#: A component that the ridge removes only tends to zero, and a fit would take what is left of it for a feature. It is
#: set to zero once its norm, over all of X, is below this share of that of the errors.
_FADING = 0.01


@dataclass
class AlsState:
    #: The root mean square of the entries about their mean, over the largest entry's power of two.
    spread: float | None = None
    #: The ridges that were tried, their held-out errors, and the parameters of the best.
    ridges: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    best: Array | None = None
    descent: AlsDescent | None = None


def completing_factors(runtime: Runtime, x: Store, survey: Survey, request: DescentRequest) -> Factors:
    """Minimise Σ (x − mean − u·v)² over the entries that are present, plus the ridge. Raises ``Stop`` at a limit."""
    if not survey.present.any():
        raise InputError(
            f"No entry of {x.titled('X')} is present, so it has no components. Check the source."
        )
    k = min(request.k, *x.shape)
    if k < request.k:
        runtime.warn(f"X is {x.shape[0]} × {x.shape[1]}, so it gets {k} components beside the offsets.")
    start_descent(runtime, x, request, row_pass_needs(x, k + 1, _COPIES))
    state = runtime.restore(AlsState)
    problem = _scaled_problem(runtime, x, survey, request.tol, state)
    unit = problem.rows.scaling.matrix
    if request.ridge is None:
        ridge = _choose_ridge(runtime, problem, k, request.seed, state)
    else:
        ridge = float(request.ridge * unit)
    if state.descent is None:
        state.descent = AlsDescent(ridge, _start(problem, k, request.seed, state))
    descent = state.descent
    descend(runtime, problem, descent, "fitting")

    descent, losses = _tidied(runtime, problem, descent), descent.losses.values
    assert descent.gram is not None
    basis, offsets = problem.basis_and_offsets(descent.parameters)
    sizes = np.sqrt(descent.gram.diagonal()) * norms(basis)
    if removed := np.count_nonzero(sizes[:-1] == 0):
        x.about.notes.append(f"The ridge shrinks {removed} of the {k} components to zero.")
    to_user = unit**-0.5
    arrays = {"v": basis.T * to_user, "mean": offsets / unit, "component_norms": sizes / unit}
    report = {
        "status": Status.CONVERGED.value,
        "loss": descent.losses.values[-1] / unit / unit,
        "losses": [loss / unit / unit for loss in losses],
        "entries": int(survey.present.sum()),
        "rmse": descent.rmse / unit,
        "ridge": ridge / unit,
        "held_out_rmse": min(state.errors) / unit if state.errors else None,
    }
    job = RidgeScores(basis, offsets, ridge, to_user)
    return Factors(arrays, streamed(runtime, job, problem.rows, score_spans(x, k + 1)), report)


def _tidied(runtime: Runtime, problem: AlsProblem, descent: AlsDescent) -> AlsDescent:
    """The same fit with orthogonal factors, the largest first, and zeros for those that the ridge is removing."""
    assert descent.gram is not None
    parameters = descent.parameters.copy()
    factors = parameters[:, :-1]
    # A rotation changes neither the fit nor the penalty.
    turn = np.linalg.eigh(factors.T @ factors)[1][:, ::-1]
    factors[:] = factors @ turn
    factors *= np.where(factors.max(axis=0) >= -factors.min(axis=0), 1, -1)
    squares = (turn.T @ descent.gram[:-1, :-1] @ turn).diagonal()
    tidy = replace(
        descent, parameters=parameters, gram=np.diag(np.append(squares.clip(0), descent.gram[-1, -1]))
    )
    fading = squares * norms(factors) ** 2 <= (_FADING * descent.rmse) ** 2 * problem.counts.sum()
    if fading.any():
        factors[:, fading] = 0
        tidy = AlsDescent(descent.ridge, parameters)
        take_step(runtime, problem, tidy)
    return tidy


def _scaled_problem(runtime: Runtime, x: Store, survey: Survey, tol: float, state: AlsState) -> AlsProblem:
    """Scale X by a power of 4 to a spread between ½ and 2. One ridge then suits both the factors and the offsets."""
    entries = int(survey.present.sum())
    mean, coarse = float(survey.sums.sum()) / entries, 2.0 ** exponent_of(survey.peak)
    rows = Design(x, scaling=Scaling(matrix=coarse), name="X", row_cost=x.row_bytes, bulk=True)
    if state.spread is None:
        runtime.announce("measuring the entries of X")
        (squares,) = runtime.sweep(Deviations(np.full(x.shape[1], mean * coarse)), rows)
        state.spread = math.sqrt(squares[0] / entries)
    if state.spread < 1e-14:
        raise InputError(
            f"Every entry of {x.titled('X')} that is present is {mean:g}, and `kind='als'` fits only those. For "
            "clicks or purchases, where an absent entry means 0, use `kind='nmf'` or `kind='pca'`."
        )
    spread = state.spread / coarse
    unit = 4.0 ** -round(math.log(spread, 4))
    return AlsProblem(rows.with_scaling(matrix=unit), survey.present, mean * unit, spread * unit, tol)


def _start(problem: AlsProblem, k: int, seed: int, state: AlsState) -> Array:
    """Random factors, or the best so far with some noise. A column with no entry starts at zero, and stays there."""
    rng = np.random.default_rng([seed, len(state.ridges)])
    noise = rng.standard_normal((len(problem.counts), k + 1)) * (problem.counts > 0)[:, None] / math.sqrt(k)
    noise[:, -1] = 0
    return np.asarray(_START * noise if state.best is None else state.best + _NOISE * noise)


def _choose_ridge(runtime: Runtime, problem: AlsProblem, k: int, seed: int, state: AlsState) -> float:
    while (ridge := _next_ridge(problem, state.ridges, state.errors)) is not None:
        if state.descent is None:
            state.descent = AlsDescent(ridge, _start(problem, k, seed, state), seed)
        descend(
            runtime, problem, state.descent, f"trying the ridge {ridge / problem.rows.scaling.matrix:.3g}"
        )
        if (error := state.descent.held_out_rmse) is None:
            raise InputError(
                f"{problem.rows.matrix.titled('X')} has too few entries to choose a ridge on. Pass `ridge`."
            )
        if error < min(state.errors, default=math.inf):
            state.best = state.descent.parameters
        state.ridges, state.errors, state.descent = [*state.ridges, ridge], [*state.errors, error], None
    return state.ridges[int(np.argmin(state.errors))]


def _next_ridge(problem: AlsProblem, ridges: list[float], errors: list[float]) -> float | None:
    """Walk downhill by factors of 2, and then try the lowest point of the parabola through the best three."""
    if not ridges:
        # A ridge removes the singular values below it. This is a third of the largest that pure noise would have.
        per_row, per_column = (problem.counts.sum() / side for side in problem.rows.matrix.shape)
        return float(problem.spread * (math.sqrt(per_row) + math.sqrt(per_column)) / 3)
    if len(ridges) == 1:
        return ridges[0] / 2
    order = np.argsort(ridges)
    tried, found = np.array(ridges)[order], np.array(errors)[order]
    best = int(found.argmin())
    if len(ridges) >= _MOST_RIDGES or not np.allclose(tried[1:], 2 * tried[:-1], atol=0):
        return None
    if best in (0, len(tried) - 1):
        neighbour, factor = (1, 0.5) if best == 0 else (best - 1, 2.0)
        is_flat = len(ridges) > 2 and found[best] > (1 - _WORTHWHILE) * found[neighbour]
        return None if is_flat else float(tried[best] * factor)
    below, middle, above = found[best - 1 : best + 2]
    shift = (below - above) / (2 * (below - 2 * middle + above))
    return float(tried[best] * 2**shift) if abs(shift) > 0.1 else None
