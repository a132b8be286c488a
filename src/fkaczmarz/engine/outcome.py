"""How a method ends: β is formed from its coordinates, and that very β is checked."""

from dataclasses import dataclass, replace

import numpy as np

from fkaczmarz.arrays import EPS, Array, norms, ratio
from fkaczmarz.engine.forming import NEGLIGIBLE, form_beta
from fkaczmarz.engine.run import Run
from fkaczmarz.engine.v_products import v_times
from fkaczmarz.engine.verdict import Verdict, gradient_at
from fkaczmarz.linalg.solver import Solver

#: The reported residual is measured anew once rounding may have moved it by this share.
_RESIDUAL_DIGITS = 1e-8
#: How many times its typical rounding error Vβ may miss the point that was judged.
_ROUNDING_MARGIN = 30.0
#: A β whose own rounding costs this share of ‖y‖ is of no use, however near it is to the exact one.
_RUINED = 0.03

_UNFITTING = (
    "No β in double precision was found that fits y as well as UV can: its parts differ too much in size. Scale the "
    "columns of U or of V to similar sizes, or give up the weakest directions with `ridge` or a larger `rcond`."
)


@dataclass(frozen=True)
class Outcome:
    """The scaled β (n × r) and the verdict on it. ``failure`` says why it is not the answer, and what to do."""

    beta: Array
    verdict: Verdict
    failure: str | None = None
    check: str = "full"


def conclude(
    run: Run, solver: Solver, t: Array, verdict: Verdict, failure: str | None = None, check: str = "full"
) -> Outcome:
    """Form β from the coordinates ``t`` on which ``verdict`` was reached, and see that it fits as they do.

    The verdict holds for x = L t. What Vβ leaves of y differs from that by U(Vβ − x), whose norm R gives. Only
    where that, or the rounding of the products, could show in the residual are the rows read once more.
    """
    with run.finishing(), np.errstate(all="ignore"):
        beta, gap, drift = form_beta(run, solver, t, damped=solver.damping > 0 and solver.faithful)
        negligible = NEGLIGIBLE * solver.factor.target_norms
        rounding = max(EPS, solver.space.noise) * solver.norm * norms(t)
        blur = gap + EPS * norms(solver.scales[:, None] * t)
    if solver.lost or not (gap <= np.maximum(negligible, _ROUNDING_MARGIN * rounding)).all():
        failure = failure or _UNFITTING
    if (moved := float(ratio(drift, norms(t)).max())) > verdict.error:
        verdict = replace(verdict, error=moved, converged=verdict.converged and moved <= run.settings.tol)
    outcome = Outcome(beta, verdict, failure, check)
    if (blur > np.maximum(negligible, _RESIDUAL_DIGITS * verdict.residuals)).any() and check == "full":
        return measured(run, outcome)
    return replace(outcome, verdict=replace(verdict, residuals=np.hypot(verdict.residuals, gap)))


def measured(run: Run, outcome: Outcome) -> Outcome:
    """``outcome`` with the residual that its β leaves on every row, and a failure if that ruins the fit."""
    beta, verdict = outcome.beta, outcome.verdict
    run.watch(beta.copy)
    run.runtime.announce("checking β against every row")
    residuals = gradient_at(run, v_times(run, beta))[1]
    fits = (residuals <= np.hypot(verdict.residuals, _RUINED * run.problem.y_norms)).all()
    failure = outcome.failure or (None if fits else _UNFITTING)
    return replace(outcome, verdict=replace(verdict, residuals=residuals), failure=failure)
