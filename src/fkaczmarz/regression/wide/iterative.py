"""A fit by conjugate gradients: the means, the choice of a ridge by folds, and a solve for each chosen ridge."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import count, pairwise

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.engine.matrix_free.normal import Normal
from fkaczmarz.engine.matrix_free.solving import forget_search
from fkaczmarz.engine.outcome import Outcome
from fkaczmarz.engine.run import Run
from fkaczmarz.engine.summary import WeightTotals
from fkaczmarz.engine.verdict import Verdict
from fkaczmarz.linalg.dead_columns import DEVIATIONS
from fkaczmarz.methods.cg import ACTIVITY, solve_by_cg
from fkaczmarz.regression.estimate import Estimate, fold_masses
from fkaczmarz.regression.request import Request
from fkaczmarz.regression.selection.determined import column_titles
from fkaczmarz.regression.selection.grid import Grid
from fkaczmarz.regression.wide import folds
from fkaczmarz.runtime.limits import Stop
from fkaczmarz.solution import Status

#: Generalized cross-validation needs the singular values, so without them a ridge is chosen by this many folds.
DEFAULT_FOLDS = 5


@dataclass
class _Fitted:
    """The β for a ridge that some columns of y chose, kept while the next is fitted, and the verdict's fields."""

    beta: Array
    converged: bool
    error: float
    residuals: Array


def estimate_by_cg(run: Run, request: Request, edges: list[int], most_steps: float | None = None) -> Estimate:
    """For the folds between ``edges``. With ``most_steps``, it fails at once where those are not enough."""
    problem, runtime = run.problem, run.runtime
    mass = sum(fold_masses(run, edges), WeightTotals())
    normal = Normal.of(run, edges, intercept=request.intercept)
    grid, n_targets = None if request.ridges else folds.automatic_grid(normal), normal.rows.n_targets
    ridges = grid.ridges if grid else request.ridges or ()
    found = Estimate(
        problem.zeros(problem.shape[2]),
        problem.beta_exponents.copy(),
        np.full(n_targets, ridges[0]),
        np.full(n_targets, np.nan),
        normal.y_norms,
        mass,
        _means(normal),
        ridges=ridges,
    )
    # The shared steps are wider than a solve's, and more.
    share = 0.9 * (len(edges) > 2)
    runtime.announce("cross-validating, and fitting" if share else ACTIVITY)
    if share:
        with runtime.part(0, share):
            _choose(normal, grid, found, most_steps)
        if found.failure and most_steps:
            return found
    chosen = np.unique(found.ridge).tolist()
    marks = pairwise(np.linspace(share, 1, len(chosen) + 1))
    for index, (ridge, (low, high)) in enumerate(zip(chosen, marks, strict=True)):
        targets, ridged = np.flatnonzero(found.ridge == ridge), problem.with_ridge(ridge)
        if kept := run.checkpoint.recall(f"cg.fitted.{index}", _Fitted):
            verdict = Verdict(kept.converged, True, kept.error, kept.error, 1.0, False, kept.residuals)
            found.absorb(run, ridged, Outcome(kept.beta, verdict), targets)
            continue
        try:
            with runtime.part(low, high) if share else nullcontext():
                outcome = solve_by_cg(normal, ridged.damping, targets, most_steps)
        except Stop as stop:
            with run.finishing():
                last = run.unfinished_beta()
            if last is None or not last.any() or last.shape[1] != len(targets):
                raise
            found.beta[:, targets], found.exponents[targets] = last, ridged.beta_exponents[targets]
            return replace(found, status=Status.NOT_CONVERGED, error=1.0, failure=str(stop), stopped=True)
        found.absorb(run, ridged, outcome, targets)
        if not (ridge or outcome.failure):
            _refuse_dead_columns(normal, found, outcome)
        if found.failure:
            break
        if ridge != chosen[-1]:
            verdict = outcome.verdict
            fitted = _Fitted(outcome.beta, verdict.converged, verdict.error, verdict.residuals)
            run.checkpoint.keep(f"cg.fitted.{index}", fitted)
            forget_search(normal)
    return found


def _refuse_dead_columns(normal: Normal, found: Estimate, outcome: Outcome) -> None:
    """Fail if β, which has no ridge, fits a column that holds only rounding error."""
    noise = outcome.verdict.residuals / max(1, found.mass.rows - len(outcome.beta)) ** 0.5
    idle = (normal.sizes * np.abs(outcome.beta) <= DEVIATIONS * noise).all(axis=1)
    if (dead := np.flatnonzero(folds.suspect_in(normal) & idle)).size:
        found.fail(
            f"U has only rounding errors in {column_titles(normal.run.problem.inputs.u, dead)}, and β fits those. "
            "Add a `ridge`, or raise `memory` so that they can be left out."
        )


def _choose(normal: Normal, grid: Grid | None, found: Estimate, most_steps: float | None) -> None:
    """Put the folds' errors and the best ridges into ``found``. ``grid`` is the automatic one, if it was asked for."""
    problem, rounds = normal.run.problem, count()

    def score(ridges: tuple[float, ...]) -> Array:
        name = f"cg.scores.{index}" if (index := next(rounds)) else "cg.scores"
        dampings = np.array([problem.with_ridge(each).damping for each in ridges])
        return folds.held_out_errors(normal, dampings, name, grid is not None, most_steps)

    tried, scores = grid.search(score) if grid else (found.ridges, score(found.ridges))
    ridges, found.cv_method = np.array(tried), "folds"
    known = np.isfinite(scores).all(axis=1)
    if grid and known.any() and not most_steps:
        ridges, scores = ridges[known], scores[known]
    elif not known.all():
        found.fail(
            f"With a ridge of {ridges[~known].max():g}, a fold is too ill-conditioned to score without k × k "
            "matrices. Raise `memory`, or try only larger values of `ridge`."
        )
    found.ridges, found.scores, found.ridge = tuple(ridges.tolist()), scores, ridges[scores.argmin(axis=0)]


def _means(normal: Normal) -> tuple[Array, Array] | None:
    """Those of the scaled U and y."""
    if not normal.intercept:
        return None
    scaling, origins, (means, target_means) = normal.rows.scaling, normal.run.problem.u.origins, normal.means
    shift, target_shift = np.split(normal.columns.shift, [len(means)])
    shift = shift if origins is None else shift + origins
    return shift * scaling.matrix + means, target_shift * scaling.target + target_means
