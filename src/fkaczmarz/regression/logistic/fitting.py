"""One logistic fit, from open inputs to estimates in the user's units."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fkaczmarz.arrays import Array, spans
from fkaczmarz.engine.run import Run
from fkaczmarz.engine.setup import set_up
from fkaczmarz.engine.system import row_space
from fkaczmarz.engine.v_products import v_adjoint_times, v_times
from fkaczmarz.engine.verdict import Verdict
from fkaczmarz.errors import InputError
from fkaczmarz.inputs.fingerprint import digest_of
from fkaczmarz.inputs.settings import Settings
from fkaczmarz.inputs.shifts import typical_values
from fkaczmarz.passes.rows import Rows
from fkaczmarz.regression.logistic.classes import Classes, read_classes
from fkaczmarz.regression.logistic.coordinates import (
    Coordinates,
    centred,
    choose_coordinates,
    plain_coordinates,
)
from fkaczmarz.regression.logistic.evidence import judge
from fkaczmarz.regression.logistic.minimiser import Minimiser, affordable_shape, minimise
from fkaczmarz.regression.logistic.objective import Objective
from fkaczmarz.regression.logistic.planning import LogisticPlan, plan_fit
from fkaczmarz.regression.logistic.selection import automatic_losses, automatic_steps, fold_losses, grid_value
from fkaczmarz.regression.logistic.uncertainty import standard_errors
from fkaczmarz.regression.missing import CompleteCases
from fkaczmarz.regression.request import Request
from fkaczmarz.runtime.limits import Stop
from fkaczmarz.runtime.runtime import PathName, Runtime
from fkaczmarz.solution import Status

#: Folds that choose among several ridges, unless the user gives their number.
_FOLDS = 5
#: β is corrected, at most so often, while its logits typically differ from those of its coordinates by this much.
_CORRECTIONS, _NEGLIGIBLE = 3, 1e-10
#: At the limit of precision, an answer with fewer digits than this is no answer.
_WORST_ERROR = 0.01


@dataclass
class Estimates:
    """β is n × C, or n × 1 for the second of two classes. The intercepts, for factors, go with its columns."""

    classes: Classes
    folds: int | None
    ridges: list[float]
    beta: Array
    intercepts: Array
    ridge: float = math.nan
    cv_errors: Array | None = None
    log_loss: float = math.nan
    accuracy: float = math.nan
    rank: int | None = None
    #: Of the intercept for raw rows, and then of β.
    errors: Array | None = None
    status: Status = Status.NOT_CONVERGED
    error: float = 1.0
    failure: str = ""


@dataclass
class _Kept:
    shift: Array | None
    steps: list[int] | None = None


class LogisticFit:
    """``codebook`` has what the numbers in y stand for. ``x_mean`` (n) is in the units of the factored X."""

    def __init__(
        self,
        runtime: Runtime,
        data: CompleteCases,
        settings: Settings,
        request: Request,
        codebook: dict[Any, int],
        x_mean: Array | None,
    ) -> None:
        for role, store in data.inputs.named.items():
            if store.dtype.kind == "c":
                raise InputError(
                    f"{store.titled(role)} is complex, but a logistic model needs real numbers. Pass the real and "
                    "imaginary parts of a feature as two columns."
                )
        self._runtime, self._data, self._settings, self._x_mean = runtime, data, settings, x_mean
        self._request = request = replace(
            request, folds=request.folds or (_FOLDS if request.chooses else None)
        )
        self._classes = classes = read_classes(runtime, data, codebook, request.folds)
        if request.errors and len(classes.labels) > 2:
            raise InputError(
                f"`errors` needs two classes, but {data.inputs.y.titled('y')} has {len(classes.labels)}. Leave it "
                "out, or fit one class against the rest."
            )

    def run(self, checkpoint: PathName | None, every: float) -> tuple[Run, Estimates]:
        runtime, request, classes = self._runtime, self._request, self._classes
        inputs, count = replace(self._data.inputs, y=classes.targets), len(classes.labels)
        plan = plan_fit(runtime, inputs, self._settings, request, count)
        run = self._run = set_up(
            runtime, inputs, self._settings, checkpoint, every, plan.plan, self._identity(plan)
        )
        run.method, columns = "l-bfgs", 1 if count == 2 else count
        beta = np.zeros((run.problem.shape[2], columns))
        found = Estimates(classes, request.folds, list(request.ridges or ()), beta, np.zeros(columns))
        fit = None
        try:
            objective = self._choose_ridge(plan, found)
            fit = Minimiser(objective, "all", self._scaled(found.ridge))
            minimise(objective, [fit], "fitting")
            with run.finishing():
                self._conclude(fit, found)
            if request.errors and not found.failure:
                found.errors = self._errors(fit)
        except Stop as stop:
            if fit:
                with runtime.uninterrupted():
                    self._conclude(fit, found)
            found.status, found.failure = Status.NOT_CONVERGED, str(stop)
        runtime.checkpoint.save()
        return run, found

    def _identity(self, plan: LogisticPlan) -> dict[str, Any]:
        request = self._request
        return {
            "--method": "fit",
            "--family": "logistic",
            "--ridge": "auto" if request.ridges is None else list(request.ridges),
            "--intercept": bool(request.intercept),
            "--folds": request.folds,
            "--missing": request.missing,
            "classes": digest_of(self._classes.order),
            "--memory (how much of the Hessian fits)": plan.richest,
        }

    @property
    def _exponent(self) -> int:
        """β is the scaled β times 2 to this power."""
        problem = self._run.problem
        scales = [rows.scaling.matrix for rows in (problem.rows, problem.v_tall) if rows]
        return sum(round(math.log2(scale)) for scale in scales)

    def _scaled(self, ridge: float) -> float:
        """The ridge for the scaled U, V and weights."""
        with np.errstate(all="ignore"):
            power = 2 * (self._exponent + round(math.log2(self._run.problem.rows.scaling.weight)))
            scaled = float(np.ldexp(ridge, power))
        if ridge and not 1e-200 < scaled < 1e200:
            raise InputError(
                f"The ridge {ridge:g} is out of all proportion to the squares of UV's entries, which are about "
                f"1e{-power * math.log10(2):.0f} with their weights. Rescale U or V, or change `ridge`."
            )
        return scaled

    def _choose_ridge(self, plan: LogisticPlan, found: Estimates) -> Objective:
        """Set up the objective, and put the ridge in ``found``."""
        run, request = self._run, self._request
        kept = run.checkpoint.recall("logistic.centre", _Kept) or run.checkpoint.keep(
            "logistic.centre",
            _Kept(typical_values(run.problem.rows, run.rng(4))[0] if request.intercept else None),
        )
        rows, space = run.problem.rows, row_space(run)
        rows = replace(
            rows, scaling=replace(rows.scaling, shift=kept.shift, constant=bool(request.intercept))
        )
        plain = plain_coordinates(space, int(request.intercept))
        weights = _class_weights(rows, request.folds or 0, plan.costs.classes)
        objective = Objective(run, rows, space, plain, plan.costs, plan.richest, weights)
        if request.ridges is None and kept.steps is None:
            kept.steps = list(automatic_steps(objective, self._scaled(1.0)))
        coordinates = run.checkpoint.recall("logistic.coordinates", Coordinates)
        if coordinates is None and affordable_shape(plan.costs, plan.richest, plan.poorest) != "diagonal":
            least = grid_value(kept.steps[-1]) if kept.steps else min(found.ridges)
            coordinates = choose_coordinates(run, rows, space, self._scaled(least))
            run.checkpoint.keep("logistic.coordinates", coordinates)
        objective = replace(objective, coordinates=coordinates or plain)
        if kept.steps:
            steps = range(kept.steps[0], kept.steps[-1] - 1, -1)
            found.ridges, found.cv_errors = automatic_losses(objective, steps, self._scaled, plan.together)
        elif request.folds:
            found.cv_errors = fold_losses(objective, list(map(self._scaled, found.ridges)), plan.together)
        found.ridge = (
            found.ridges[0] if found.cv_errors is None else self._best(found.ridges, found.cv_errors)
        )
        return objective

    def _best(self, ridges: list[float], losses: Array) -> float:
        failed = [f"{ridge:g}" for ridge, loss in zip(ridges, losses, strict=True) if loss == math.inf]
        if failed:
            self._runtime.warn(
                f"With the ridge {', '.join(failed)}, the fit to some folds found no minimum, as when their classes "
                "are separable. Its log loss counts as infinite."
            )
        return max(ridges) if len(failed) == len(ridges) else ridges[int(losses.argmin())]

    def _conclude(self, fit: Minimiser, found: Estimates) -> None:
        """Form β, judge it, and put it in ``found``."""
        objective, search, run = fit.objective, fit.search, self._run
        coordinates, constant = objective.coordinates, objective.coordinates.constant
        beta, x, moved = self._formed(fit)
        intercepts = (
            centred(coordinates.x(search.point)[:1])[0] - self._origin(objective) @ x
            if constant
            else 0 * x[0]
        )
        columns = np.argsort(self._classes.order) if beta.shape[1] > 1 else [0]
        with np.errstate(all="ignore"):
            found.beta, found.intercepts = np.ldexp(beta[:, columns], self._exponent), intercepts[columns]
        if not (np.isfinite(found.beta).all() and (found.beta.any() or not beta.any())):
            raise InputError("β would lie outside the range of double precision. Rescale U or V.")
        if not search.scores.size or search.on_sample or fit.inverse is None:
            return
        found.log_loss, found.accuracy = (search.scores[:2] / objective.weights.sum()).tolist()
        verdict = judge(objective, search, fit.inverse, moved)
        found.error, found.rank = min(verdict.error, 1.0), self._rank(objective, found.ridge)
        found.failure = _failure(verdict, search.end, found.ridge)
        found.status = Status.NOT_CONVERGED if found.failure else verdict.status
        if found.status is Status.PRECISION_LIMIT:
            run.runtime.warn(_explain_precision(verdict, run.settings.tol))

    def _formed(self, fit: Minimiser) -> tuple[Array, Array, float]:
        """The scaled β, Vβ, and how far β was moved to bring Vβ to the coefficients that the search found."""
        objective, search, space = fit.objective, fit.search, fit.objective.space
        t = centred(objective.coordinates.t(search.point))
        if space.basis is None:
            return t, space.times(t), 0.0
        sizes = search.sizes[objective.coordinates.constant :, None] if search.sizes.size else 0.0
        beta, wanted, moved = self._lift(objective, t), space.times(t), 0.0
        x = v_times(self._run, beta)
        for _ in range(_CORRECTIONS):
            if (gap := np.linalg.norm(sizes * (wanted - x))) <= _NEGLIGIBLE:
                break
            change = self._lift(objective, space.coordinates(wanted - x))
            better = v_times(self._run, beta + change)
            if not np.linalg.norm(sizes * (wanted - better)) < gap / 2:
                break
            beta, x, moved = beta + change, better, moved + float(np.linalg.norm(change))
        return beta, x, moved

    def _lift(self, objective: Objective, t: Array) -> Array:
        """Q t."""
        space = objective.space
        return t if space.basis is None else v_adjoint_times(self._run, space.dual(t))

    def _origin(self, objective: Objective) -> Array:
        """What was taken from each scaled row of U."""
        scaling, origins = objective.rows.scaling, self._data.inputs.u.origins
        assert scaling.shift is not None
        return (scaling.shift if origins is None else scaling.shift + origins) * scaling.matrix

    def _errors(self, fit: Minimiser) -> Array:
        objective = fit.objective
        coordinates = objective.coordinates

        def estimates(moves: Array) -> Array:
            x, beta = (
                coordinates.x(moves),
                np.ldexp(self._lift(objective, coordinates.t(moves)), self._exponent),
            )
            intercept = x[0] - self._origin(objective) @ x[1:] if coordinates.constant else 0 * x[0]
            return np.vstack([intercept if self._x_mean is None else intercept - self._x_mean @ beta, beta])

        return standard_errors(objective, fit.search, self._request.errors == "robust", estimates)

    def _rank(self, objective: Objective, ridge: float) -> int | None:
        """The rank of the centred UV, where it is known, with a warning if it is low."""
        coordinates, (_, k, n), intercept = (
            objective.coordinates,
            self._run.problem.shape,
            self._request.intercept,
        )
        if coordinates.to_t is None:
            rank = None if ridge else objective.space.width(k)
        else:
            rank = coordinates.to_t.shape[1] - intercept
        most = min(self._classes.counts.sum() - intercept, k, n - len(self._data.dropped_columns))
        if rank is not None and rank < most:
            self._runtime.warn(
                f"{'The centred UV' if intercept else 'UV'} has rank {rank}, not {most}, to within rounding. β has no "
                "part in the directions that do not change the fit."
            )
        return rank


def _class_weights(rows: Rows, folds: int, classes: int) -> Array:
    """``Objective.weights``."""
    assert rows.targets is not None
    table, scale = np.zeros((folds + 1) * classes), rows.scaling.weight
    for low, high in spans(0, rows.matrix.shape[0], 2**16):
        codes, fold = rows.targets.rows(low, high, np.dtype(np.intp)).T
        weights = (
            rows.weights.rows(low, high, np.dtype(float))[:, 0] * scale * scale if rows.weights else None
        )
        table += np.bincount(fold * classes + codes, weights, len(table))
    if not table.reshape(-1, classes).any(axis=0).all():
        raise InputError(
            "The weights of one class are too small beside the others for double precision. Raise them."
        )
    return table.reshape(-1, classes)


def _failure(verdict: Verdict, end: str, ridge: float) -> str:
    """Why the point that a search ended at is no answer, or ''."""
    if end == "separable":
        return (
            "The classes are separable, all or in part: a direction of β puts some rows further on their own side and "
            "none on the wrong one. So the likelihood has no maximum, and β grows without bound. Add a ridge, as with "
            "`ridge=1` or `ridge='auto'`."
        )
    if verdict.converged or (verdict.acceptable and verdict.error < _WORST_ERROR):
        return ""
    return (
        f"The fit stopped improving at an estimated error of {min(verdict.error, 1):.1e}. The classes are nearly "
        f"separable, or the columns nearly dependent. {'Raise' if ridge else 'Add a'} `ridge`."
    )


def _explain_precision(verdict: Verdict, tol: float) -> str:
    return (
        f"The conditioning of this problem limits the relative error of β to an estimated {verdict.error:.1e}, so "
        f"`tol={tol:g}` cannot be guaranteed. A larger `ridge` makes it better conditioned."
    )
