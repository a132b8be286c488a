"""A fit for one ridge where k × k matrices do not fit: a pass for the means, and a solve on the centred rows."""

from dataclasses import dataclass, replace

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.engine.run import Run
from fkaczmarz.engine.summary import WeightTotals, target_sums
from fkaczmarz.inputs.shifts import typical_values
from fkaczmarz.methods.choose import run_method
from fkaczmarz.passes.finite import refuse_not_finite
from fkaczmarz.passes.kernels import FirstColumn
from fkaczmarz.regression.estimate import Estimate, require_rows
from fkaczmarz.regression.request import Request
from fkaczmarz.runtime.limits import Stop
from fkaczmarz.solution import Status


@dataclass
class _Centre:
    """The fields of ``Scaling`` that centre the rows."""

    shift: Array
    target_shift: Array
    means: Array


def estimate_unfactored(run: Run, request: Request) -> Estimate:
    assert request.ridges is not None
    problem, means = run.problem.with_ridge(request.ridges[0]), None
    mass = WeightTotals.of(problem.rows, 0, problem.shape[0])
    require_rows(run, mass)
    if request.intercept:
        centre = run.checkpoint.recall("fit.centre", _Centre) or run.checkpoint.keep(
            "fit.centre", _centre(run)
        )
        scaling = replace(problem.rows.scaling, **vars(centre))
        rows = replace(problem.rows, scaling=scaling)
        problem = replace(problem, rows=rows, y_norms=target_sums(rows)[1])
        origins = 0.0 if problem.u.origins is None else problem.u.origins
        means = (centre.shift + origins) * scaling.matrix + centre.means, centre.target_shift * scaling.target
    # Kaczmarz steps read stored rows, so centring rules them out as weights do.
    settings = replace(
        run.settings, ridge=request.ridges[0], weighted=run.settings.weighted or request.intercept
    )
    run, sides = replace(run, problem=problem, settings=settings), len(problem.y_norms)
    ridge, unknown = np.full(sides, request.ridges[0]), np.full(sides, np.nan)
    beta, exponents = problem.zeros(0), problem.beta_exponents.copy()
    found = Estimate(beta, exponents, ridge, unknown, problem.y_norms, mass, means, ridges=request.ridges)
    try:
        outcome = run_method(run)
    except Stop as stop:
        with run.finishing():
            last = run.unfinished_beta()
        if last is None:
            raise
        return replace(found, beta=last, status=Status.NOT_CONVERGED, error=1.0, failure=str(stop))
    found.beta, found.rank = outcome.beta, run.rank
    found.absorb(run, problem, outcome)
    return found


def _centre(run: Run) -> _Centre:
    problem = run.problem
    shift, target_shift = typical_values(problem.rows, run.rng(4))
    rows = replace(
        problem.rows, scaling=replace(problem.rows.scaling, shift=shift, target_shift=target_shift)
    )
    run.runtime.announce("finding the means")
    bordered = replace(rows, scaling=replace(rows.scaling, constant=True), name="means")
    sums, target_totals = (part[:, 0].conj() for part in run.runtime.sweep(FirstColumn(), bordered))
    if not np.isfinite(sums).all():
        refuse_not_finite(problem.u, "U", rows.weights)
    target_means = target_totals / sums[0] / rows.scaling.target
    return _Centre(shift, target_shift + target_means, sums[1:] / sums[0])
