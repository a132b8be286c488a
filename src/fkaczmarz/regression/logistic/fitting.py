"""One logistic fit, from open inputs to estimates in the user's units."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fkaczmarz.arrays import EPS, Array, norms, spans
from fkaczmarz.engine.forming import quick_beta
from fkaczmarz.engine.outcome import UNFITTING
from fkaczmarz.engine.setup import set_up
from fkaczmarz.engine.system import row_space
from fkaczmarz.engine.v_products import v_times
from fkaczmarz.errors import InputError
from fkaczmarz.inputs.fingerprint import digest_of
from fkaczmarz.inputs.settings import Settings
from fkaczmarz.inputs.shifts import typical_values
from fkaczmarz.linalg.dead_columns import DEVIATIONS
from fkaczmarz.linalg.subspace import RUINED
from fkaczmarz.methods.wide import turn
from fkaczmarz.passes.centring import Moments
from fkaczmarz.passes.rows import Rows
from fkaczmarz.regression.logistic.classes import read_classes
from fkaczmarz.regression.logistic.coordinates import (
    Coordinates,
    centred,
    choose_coordinates,
    plain_coordinates,
    whitened,
)
from fkaczmarz.regression.logistic.estimates import (
    Estimates,
    explain_failure,
    explain_precision,
    explain_separation,
)
from fkaczmarz.regression.logistic.evidence import is_negligible, judge
from fkaczmarz.regression.logistic.minimiser import Minimiser, affordable_shape, minimise
from fkaczmarz.regression.logistic.objective import Objective
from fkaczmarz.regression.logistic.planning import LogisticPlan, plan_fit
from fkaczmarz.regression.logistic.selection import (
    automatic_grid,
    automatic_losses,
    curvature_roots,
    fold_losses,
)
from fkaczmarz.regression.logistic.uncertainty import standard_errors
from fkaczmarz.regression.missing import CompleteCases
from fkaczmarz.regression.model import Model
from fkaczmarz.regression.request import Request
from fkaczmarz.regression.selection.determined import explain_dead, undetermined
from fkaczmarz.runtime.limits import Stop
from fkaczmarz.runtime.runtime import PathName, Runtime
from fkaczmarz.solution import Status

#: Folds that choose among several ridges, unless the user gives their number.
_FOLDS = 5
#: β is corrected, at most so often, while its logits typically differ from those of its coordinates by this much.
_CORRECTIONS, _NEGLIGIBLE = 3, 1e-10


@dataclass
class _Kept:
    shift: Array | None
    #: The automatic grid of format 3, and the sizes that this one lies around.
    steps: list[int] | None = None
    sizes: Array | None = None


class LogisticFit:
    """``codebook`` has what the numbers in y stand for. ``x_mean`` (n) is in the units of the factored X."""

    def __init__(
        self,
        runtime: Runtime,
        data: CompleteCases,
        settings: Settings,
        request: Request,
        x_mean: Array | None,
        codebook: dict[Any, int],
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

    def run(self, checkpoint: PathName | None, every: float) -> Model:
        """The model, without the time and the memory that it took."""
        runtime, request, classes = self._runtime, self._request, self._classes
        inputs, count = replace(self._data.inputs, y=classes.targets), len(classes.labels)
        plan = plan_fit(runtime, inputs, self._settings, request, count)
        run = self._run = set_up(
            runtime, inputs, self._settings, checkpoint, every, plan.plan, self._identity(plan)
        )
        #: The run on all columns, and with few rows what was taken from each before they were turned.
        self._whole = run
        self._shift: Array | None = None
        run.method, columns = "l-bfgs", 1 if count == 2 else count
        beta = np.zeros((run.problem.shape[2], columns))
        found = Estimates(classes, list(request.ridges or ()), beta, np.zeros(columns))
        fit = None
        try:
            if plan.plan.wide:
                plan = self._turn(plan)
            objective = self._choose_ridge(plan, found)
            while True:
                fit = Minimiser(objective, "all", self._scaled(found.ridge))
                minimise(objective, [fit], "fitting")
                if not (dead := self._dead_columns(fit)).any():
                    break
                dead |= ~objective.coordinates.t(np.eye(len(fit.search.point))).any(axis=1)
                objective = replace(
                    objective, coordinates=whitened(run, objective.rows, objective.space, 0.0, dead)
                )
                fit.forget()
                run.checkpoint.keep("logistic.coordinates", objective.coordinates)
            with run.finishing():
                self._conclude(fit, found)
            if request.errors and not found.failure:
                found.errors, found.undetermined = self._errors(fit), self._undetermined(fit)
        except Stop as stop:
            if fit:
                with runtime.uninterrupted():
                    self._conclude(fit, found)
            found.status, found.failure = Status.NOT_CONVERGED, str(stop)
        runtime.checkpoint.save()
        return found.as_model(runtime, self._data, request, self._x_mean)

    def _identity(self, plan: LogisticPlan) -> dict[str, Any]:
        request = self._request
        identity = {
            "--method": "fit",
            "--family": "logistic",
            "--ridge": "auto" if request.ridges is None else list(request.ridges),
            "--intercept": bool(request.intercept),
            "--folds": request.folds,
            "--missing": request.missing,
            "classes": digest_of(self._classes.order),
        }
        return (
            identity
            if plan.plan.wide
            else identity | {"--memory (how much of the Hessian fits)": plan.richest}
        )

    def _turn(self, plan: LogisticPlan) -> LogisticPlan:
        """Go on in the dimension of the rows, which are first shifted if there is an intercept."""
        run = self._whole
        if not run.checkpoint.holds("turned"):
            run.checkpoint.forget("logistic")
        if self._request.intercept:
            self._shift = typical_values(run.problem.rows, run.rng(4))[0]
        self._run = turn(run, (self._shift, None)).run
        width = self._run.problem.shape[1] + self._request.intercept
        return replace(plan, costs=replace(plan.costs, width=width, entries=width))

    def _dead_columns(self, fit: Minimiser) -> Array:
        """The columns of U that hold only rounding error, and that ``fit``, if it has no ridge, gave a coefficient."""
        objective, search, coordinates = fit.objective, fit.search, fit.objective.coordinates
        if (
            search.ridge
            or search.end == "separable"
            or fit.inverse is None
            or objective.space.matrix is not None
        ):
            return np.zeros(0, bool)
        roots = fit.inverse.root.reshape(search.point.shape[1], len(search.point), -1)
        errors = np.column_stack([norms(coordinates.t(root), axis=1) for root in roots])
        t, weight = coordinates.t(search.point), objective.weights.sum() / objective.costs.rows
        idle = t.any(axis=1) & (np.abs(t) <= DEVIATIONS * errors * weight**0.5).all(axis=1)
        return np.asarray(idle & objective.suspect_columns(search.sizes))

    @property
    def _exponent(self) -> int:
        """β is the scaled β times 2 to this power."""
        problem = self._whole.problem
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
        if request.ridges is None and kept.sizes is None:
            for section in "logistic.scores", "logistic.fold", "logistic.all", "logistic.coordinates":
                run.checkpoint.forget(section)
            kept.sizes = curvature_roots(objective)
        coordinates = run.checkpoint.recall("logistic.coordinates", Coordinates)
        if coordinates is None and affordable_shape(plan.costs, plan.richest, plan.poorest) != "diagonal":
            least = min(
                found.ridges if kept.sizes is None else automatic_grid(kept.sizes, self._scaled(1.0)).ridges
            )
            coordinates = choose_coordinates(run, rows, space, self._scaled(least))
            run.checkpoint.keep("logistic.coordinates", coordinates)
        objective = replace(objective, coordinates=coordinates or plain)
        if kept.sizes is not None:
            found.ridges, found.cv_errors = automatic_losses(
                objective, kept.sizes, self._scaled, plan.together
            )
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
        best = max(ridges) if len(failed) == len(ridges) else ridges[int(losses.argmin())]
        # Nothing lies below 0, and the automatic grid goes down as far as is worthwhile.
        automatic = self._request.ridges is None
        if min(ridges) < max(ridges) and (best == max(ridges) or (0 < best == min(ridges) and not automatic)):
            end, advice = ("largest", "larger") if best == max(ridges) else ("smallest", "smaller")
            advice = "UV seems not to predict y" if automatic else f"Try {advice} ones, or `ridge='auto'`"
            self._runtime.warn(
                f"The best ridge, {best:g}, is at the edge of the list: it is the {end} tried. {advice}."
            )
        return best

    def _conclude(self, fit: Minimiser, found: Estimates) -> None:
        """Form β, judge it, and put it in ``found``."""
        objective, search, run = fit.objective, fit.search, self._run
        coordinates, constant = objective.coordinates, objective.coordinates.constant
        beta, x, moved = self._formed(fit)
        intercepts = (
            centred(coordinates.x(search.point)[:1])[0] - self._at_origin(objective, x, beta)
            if constant
            else 0 * x[0]
        )
        found.formed = True
        columns = np.argsort(self._classes.order) if beta.shape[1] > 1 else [0]
        with np.errstate(all="ignore"):
            found.beta, found.intercepts = np.ldexp(beta[:, columns], self._exponent), intercepts[columns]
        if not (np.isfinite(found.beta).all() and (found.beta.any() or not beta.any())):
            raise InputError("β would lie outside the range of double precision. Rescale U or V.")
        if not search.scores.size or search.on_sample or fit.inverse is None:
            return
        found.log_loss, found.accuracy = (search.scores[:2] / objective.weights.sum()).tolist()
        verdict = judge(objective, search, fit.inverse, moved)
        # Where there is no minimum, a short step says nothing.
        found.error = 1.0 if search.end == "separable" else min(verdict.error, 1.0)
        found.rank = self._rank(objective, found.ridge, search.sizes)
        self._doubt_precision(objective, search.sizes)
        found.failure = (
            self._explain_separation(fit, columns)
            if search.end == "separable"
            else explain_failure(verdict, found.ridge, is_negligible(objective, search, fit.inverse))
        )
        if not found.failure and self._logit_error(fit, beta, x) > RUINED:
            found.failure = UNFITTING
        found.status = Status.NOT_CONVERGED if found.failure else verdict.status
        if found.status is Status.PRECISION_LIMIT:
            run.runtime.warn(explain_precision(verdict, run.settings.tol))

    def _explain_separation(self, fit: Minimiser, classes: Any) -> str:
        """From the step that would come next. ``classes`` puts its columns in the order of the labels."""
        objective, search, inputs = fit.objective, fit.search, self._data.inputs
        steps = quick_beta(self._run, objective.space, centred(objective.coordinates.t(search.direction)))
        if objective.space.matrix is None:
            steps *= search.sizes[objective.coordinates.constant :, None]
        return explain_separation(inputs.v or inputs.u, steps[:, classes], self._classes.labels)

    def _formed(self, fit: Minimiser) -> tuple[Array, Array, float]:
        """The scaled β, Vβ, and how far β was moved to bring Vβ to the coefficients that the search found."""
        objective, search, space = fit.objective, fit.search, fit.objective.space
        t = centred(objective.coordinates.t(search.point))
        if space.basis is None:
            return t, space.times(t), 0.0
        sizes = search.sizes[objective.coordinates.constant :, None] if search.sizes.size else 0.0
        beta, wanted, moved = quick_beta(self._run, space, t), space.times(t), 0.0
        x = v_times(self._run, beta)
        for _ in range(_CORRECTIONS):
            if (gap := np.linalg.norm(sizes * (wanted - x))) <= _NEGLIGIBLE:
                break
            change = quick_beta(self._run, space, space.coordinates(wanted - x))
            better = v_times(self._run, beta + change)
            if not np.linalg.norm(sizes * (wanted - better)) < gap / 2:
                break
            beta, x, moved = beta + change, better, moved + float(np.linalg.norm(change))
        return beta, x, moved

    def _logit_error(self, fit: Minimiser, beta: Array, x: Array) -> float:
        """How far a typical logit from ``beta``, whose image is ``x``, lies from the one that the search found."""
        objective, search = fit.objective, fit.search
        if objective.space.matrix is None:
            return 0.0
        sizes = search.sizes[objective.coordinates.constant :]
        missing = objective.space.times(centred(objective.coordinates.t(search.point))) - x
        rounding = EPS * np.linalg.norm(sizes * objective.v_norms) * np.abs(beta).max() / len(beta) ** 0.5
        return float(np.linalg.norm(sizes[:, None] * missing) + rounding)

    def _at_origin(self, objective: Objective, x: Array, beta: Array) -> Array:
        """The logits of what was taken from each row of U, for the scaled ``beta``, whose image is ``x``."""
        scaling, origins = objective.rows.scaling, self._data.inputs.u.origins
        assert scaling.shift is not None
        shift = scaling.shift if self._shift is None else self._shift
        origin = (shift if origins is None else shift + origins) * self._whole.problem.rows.scaling.matrix
        logits: Array = (
            origin @ x if self._shift is None else scaling.shift @ x + origin @ v_times(self._whole, beta)
        )
        return logits

    def _undetermined(self, fit: Minimiser) -> Array:
        """A ridge hides the rank, so with one the conditioning is checked again without it."""
        objective, run, constant = fit.objective, self._run, fit.objective.coordinates.constant
        coordinates, space, scaling = objective.coordinates, objective.space, objective.rows.scaling
        if fit.search.ridge and coordinates.to_t is None:
            coordinates = choose_coordinates(run, objective.rows, space, 0.0)
        span = (
            np.eye(space.width(run.problem.shape[1]))
            if coordinates.to_t is None
            else coordinates.to_t[:, constant:]
        )
        means = None
        if scaling.shift is not None and coordinates.to_t is not None:
            weight, sums, _ = run.runtime.sweep(Moments(objective.height([])), objective.rows)
            means = sums[1 : objective.rows.width] / weight + scaling.shift * scaling.matrix
        found = undetermined(run, space, span, fit.search.sizes[constant:], means)
        shifted = self._x_mean is not None or self._shift is not None
        return np.union1d(found, [-1]) if shifted and found.size else found

    def _errors(self, fit: Minimiser) -> Array:
        objective = fit.objective

        def estimates(x: Array, t: Array) -> Array:
            beta = quick_beta(self._run, objective.space, t)
            intercept = (
                x[0] - self._at_origin(objective, x[1:], beta) if self._request.intercept else 0 * x[0]
            )
            beta = np.ldexp(beta, self._exponent)
            return np.vstack([intercept if self._x_mean is None else intercept - self._x_mean @ beta, beta])

        return standard_errors(fit, self._request.errors == "robust", estimates)

    def _doubt_precision(self, objective: Objective, sizes: Array) -> None:
        """Warn if a whitened column is a tenth rounding error, from the type that U was saved in."""
        whitener, u = objective.coordinates.whitener, self._data.inputs.u
        if whitener is not None and u.epsilon * norms(sizes[:, None] * whitener).max() > 0.1:
            self._runtime.warn(
                f"Some columns of {u.titled('U')} depend on others to within the precision that they were saved in, "
                "so β fits their rounding errors. Leave them out, or raise `ridge`."
            )

    def _rank(self, objective: Objective, ridge: float, sizes: Array) -> int | None:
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
        if coordinates.to_t is not None and objective.space.matrix is None:
            dead = np.flatnonzero(objective.suspect_columns(sizes) & ~coordinates.to_t.any(axis=1))
            if len(dead):
                self._runtime.warn(explain_dead(self._data.inputs.u, dead))
                k -= len(dead)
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
