"""Deciding whether an iterate is the answer. Every status comes from ``decide``."""

from dataclasses import dataclass

import numpy as np

from fkaczmarz.arrays import EPS, Array, norms, ratio
from fkaczmarz.engine.run import Run
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.passes.finite import require_finite
from fkaczmarz.passes.kernels import Gradient
from fkaczmarz.solution import Status

#: The promise is 10 × tol. The rest is a margin for the estimates of norms.
_PROMISE = 9.0
#: How far a true rounding error may exceed its estimate.
_FLOOR_MARGIN = 3.0
#: A factor of all rows is exact for a nearby matrix, so the error exceeds the correction that it gives by at most
#: 1 / (1 − ρ), where ρ is the rate of refinement. The cuts on rank and on Gram matrices keep ρ below a third.
_CORRECTION_MARGIN = 1.5
#: How far the rounding error of the fit may exceed its estimate, which leaves out the growth of long sums.
_FIT_MARGIN = 30.0


@dataclass(frozen=True)
class Verdict:
    """Errors are relative, and the worst over the right-hand sides."""

    converged: bool
    #: Every right-hand side has converged, or is as close as rounding lets it be.
    at_floor: bool
    error: float
    floor: float
    #: By what factor the error must still fall for the bound to prove convergence.
    shortfall: float
    #: Rounding alone leaves fewer than two digits, and not merely because the answer is zero.
    hopeless: bool
    residuals: Array

    @property
    def acceptable(self) -> bool:
        """Converged, or at a limit of precision that leaves some digits."""
        return self.converged or (self.at_floor and not self.hopeless)

    @property
    def status(self) -> Status:
        if self.converged:
            return Status.CONVERGED
        return Status.PRECISION_LIMIT if self.at_floor else Status.NOT_CONVERGED


@dataclass(frozen=True)
class Evidence:
    """Absolute sizes, one for each right-hand side."""

    #: The likely error, a bound on it, and the error that rounding explains.
    estimate: Array
    bound: Array
    floor: Array
    #: The norm of the answer, and a lower bound on it that survives rounding.
    size: Array
    least_size: Array
    #: ‖y‖ / ‖X‖, next to which an answer can be negligible.
    natural_size: Array
    residuals: Array
    #: By what factor the fit is further from the best than is allowed. With columns of very different sizes, an
    #: answer can be near the right one and still fit badly.
    misfit: Array | float = 0.0


def decide(evidence: Evidence, tol: float) -> Verdict:
    e = evidence
    with np.errstate(all="ignore"):
        size = np.maximum(np.maximum(e.size - e.floor, e.least_size), EPS * np.maximum(e.floor, e.estimate))
        estimate, bound, floor = (ratio(part, size) for part in (e.estimate, e.bound, e.floor))
        proven = bound + _FLOOR_MARGIN * floor
        done = (estimate <= tol) & (proven <= _PROMISE * tol * (1 - np.minimum(proven, 0.5)))
        done &= e.misfit <= 1
        settled = done | ((e.estimate <= _FLOOR_MARGIN * e.floor) & np.isfinite(e.size) & (e.misfit <= 1))
        # Where the bound proves less than was asked, the report must still be within 10 times the truth.
        error = np.maximum(np.maximum(estimate, floor), np.where(done, 0, np.minimum(bound / 10, 1)))
        return Verdict(
            converged=bool(done.all()),
            at_floor=bool(settled.all()),
            error=float(error.max()),
            floor=float(floor.max()),
            shortfall=float(np.maximum(estimate / tol, np.maximum(bound / (_PROMISE * tol), e.misfit)).max()),
            hopeless=bool((e.floor > 0.01 * np.maximum(e.size, e.natural_size)).any()),
            residuals=e.residuals,
        )


def judge(
    run: Run,
    solver: Solver,
    t: Array,
    gradient: Array | None,
    residuals: Array,
    *,
    outside: Array | float = 0.0,
    rounded: Array | None = None,
    gain: float = 1.0,
) -> Verdict:
    """Judge the coordinates ``t`` from U*r and ‖r‖ there. No gradient means that t was solved for exactly.

    ``outside`` is the norm of the part of β that V sends to zero. ``rounded`` is the norm of the vector whose
    rounding errors are in the gradient, where that exceeds ‖r‖. ``gain`` is below 1 for a precise gradient.

    With A the normal matrix and one row in f in the solver's sample, A ≥ H*H / f. So the error is at most
    f ‖H⁻¹‖ ‖H⁻* g‖. It is also at most √f ‖H⁻¹‖ ‖r‖, which is far less when the system is consistent.
    """
    y_norms, sample_ratio = run.problem.y_norms, solver.factor.sample_ratio
    with np.errstate(all="ignore"):
        stray = solver.null_part(t)
        answer, estimate = t - stray, np.zeros(t.shape[1])
        bound = misfit = estimate
        rounded = residuals if rounded is None else np.maximum(rounded, residuals)
        if gradient is not None:
            half_solved = solver.half_solve(gradient, t)
            correction = solver.step(half_solved)
            if gain < 1 and (damped := solver.damped_part(gradient, t)).any():
                answer, stray, correction = t, 0 * t, correction + damped
            rounding = _FIT_MARGIN * solver.fit_floor(answer, y_norms, rounded)
            misfit = ratio(norms(half_solved), np.maximum(_PROMISE * run.settings.tol * y_norms, rounding))
            answer, estimate = answer + correction, norms(correction)
            bound = _CORRECTION_MARGIN * estimate
            if sample_ratio > 1:
                whole = np.hypot(residuals, solver.damping * norms(t))
                bound = solver.inverse_norm * np.minimum(
                    sample_ratio * norms(half_solved), sample_ratio**0.5 * whole
                )
        extra = np.hypot(norms(stray), outside)
        evidence = Evidence(
            estimate=np.hypot(estimate, extra),
            bound=np.hypot(bound, extra),
            floor=solver.floor(answer, y_norms, rounded, gain),
            size=norms(answer),
            least_size=ratio(norms(solver.image(answer)), np.array(solver.norm * len(t) ** 0.5)),
            natural_size=ratio(y_norms, np.array(solver.norm)),
            residuals=residuals,
            misfit=misfit,
        )
    return decide(evidence, run.settings.tol)


def gradient_at(run: Run, x: Array, *, sample: int = 0) -> tuple[Array, Array]:
    """U*r and ‖r‖ for r = y − Ux: from every row, or estimated from ``sample`` fresh ones."""
    problem = run.problem
    rows = problem.rows.sample(sample, run.rng(1, run.runtime.tally.iterations)) if sample else problem.rows
    sample_ratio = problem.shape[0] / rows.matrix.shape[0]
    gradient, energy = run.runtime.sweep(Gradient(x), rows)
    if not (np.isfinite(gradient).all() and np.isfinite(energy).all()):
        require_finite(problem.u, "U", problem.rows.weights)
    return sample_ratio * gradient, np.sqrt(sample_ratio * energy)


def explain_precision(verdict: Verdict, tol: float) -> str:
    """The warning that goes with ``precision_limit``."""
    if verdict.error >= 0.1 and not verdict.hopeless:
        return (
            "β is zero to within rounding: y is orthogonal to the range of UV, or nearly so. Its relative error, "
            f"estimated at {verdict.error:.1e}, means little."
        )
    message = (
        f"The conditioning of this problem limits the relative error to an estimated {verdict.error:.1e}, so "
        f"`tol={tol:g}` cannot be guaranteed."
    )
    if verdict.error >= 0.1:
        message += (
            " No digit of β can be trusted, though its fit is the best up to rounding. Make the"
            " problem well posed with `ridge` or `rcond`."
        )
    return message
