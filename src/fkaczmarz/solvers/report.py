"""Running the method of a solve to its end or to a limit, and the ``Solution`` that reports on it."""

import math

from fkaczmarz.runtime.limits import Stop
from fkaczmarz.solution import Solution, Status
from fkaczmarz.solvers.choose import SolveState, run_method
from fkaczmarz.solvers.reduced.summary import constant_fits_better
from fkaczmarz.solvers.run import Reported, Run
from fkaczmarz.solvers.verdict import explain_precision


def solution_of(run: Run) -> Solution:
    """Run the method to its end or to a limit, and report on where it got."""
    problem, runtime, state = run.problem, run.runtime, run.restore(SolveState)
    try:
        outcome = run_method(run, state)
    except Stop as stop:
        status, check, failure, result = Status.NOT_CONVERGED, "none", str(stop), _unfinished(run)
    else:
        verdict, check, failure = outcome.verdict, outcome.check, outcome.failure or ""
        status = outcome.status
        result = Reported(outcome.beta, verdict.error, problem.residual_norm(verdict.residuals))
        if status is Status.PRECISION_LIMIT:
            runtime.warn(explain_precision(verdict, run.settings.tol))
        if not failure and constant_fits_better(problem.rows, verdict.residuals, problem.y_norms):
            runtime.warn(
                "A constant alone would fit y better than β does, since a solve has no intercept. For a regression, "
                "use fk fit (fk.fit in Python), which has one."
            )
        if run.settings.check != check and not failure:
            runtime.warn(
                "Every row was checked: a sample can only vouch for Kaczmarz steps on a y that fits exactly."
            )
    state.result = result
    runtime.save()
    if not failure:
        problem.require_representable(result.beta, run.settings.tol)
    if run.rank is not None and run.rank < min(problem.shape) and not (problem.damping or failure):
        runtime.warn(
            f"UV has rank {run.rank}, not {min(problem.shape)}. β is the shortest of the answers that fit best."
        )
    return Solution(
        beta=problem.unscale(result.beta),
        status=status,
        method=run.method,
        reason=run.reason,
        check=check,
        iterations=runtime.tally.iterations,
        passes=runtime.passes,
        bytes_read=round(runtime.tally.bytes_read * runtime.density),
        seconds=math.nan,
        peak_memory_bytes=0,
        residual_norm=result.residual,
        error_estimate=result.error,
        rank=run.rank,
        resumed=runtime.resumed,
        warnings=list(dict.fromkeys([*runtime.warnings, *filter(None, [failure])])),
        history=runtime.tally.history,
    )


def _unfinished(run: Run) -> Reported:
    """Where a run that was stopped has got to."""
    problem, history = run.problem, run.runtime.tally.history
    nothing = problem.residual_norm(problem.y_norms)
    with run.finishing():
        beta = run.unfinished_beta()
    if beta is None:
        return run.state.result or Reported(problem.zeros(problem.shape[2]), 1.0, nothing)
    if not history:
        return Reported(beta, 1.0, nothing)
    return Reported(beta, history[-1]["error_estimate"], history[-1]["residual_norm"])
