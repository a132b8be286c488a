"""One fit, from open inputs to a model: its memory plan, its checkpoint, and the way back to the user's units."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fkaczmarz.arrays import Array, ratio
from fkaczmarz.engine.run import Run
from fkaczmarz.engine.setup import set_up
from fkaczmarz.engine.summary import WeightTotals
from fkaczmarz.engine.v_products import v_times
from fkaczmarz.inputs.fingerprint import digest_of, v_digest
from fkaczmarz.inputs.plan import Plan, make_plan
from fkaczmarz.inputs.scaled import measure
from fkaczmarz.inputs.settings import Settings
from fkaczmarz.methods.cg import try_cg
from fkaczmarz.regression.estimate import Estimate, Estimator
from fkaczmarz.regression.missing import CompleteCases
from fkaczmarz.regression.model import Model
from fkaczmarz.regression.prediction import explained
from fkaczmarz.regression.request import Request
from fkaczmarz.regression.selection.determined import explain_dead
from fkaczmarz.regression.update_state import UpdateState
from fkaczmarz.regression.updating import different_v, past_of
from fkaczmarz.regression.wide.few_rows import estimate_turned, squared_up
from fkaczmarz.regression.wide.iterative import DEFAULT_FOLDS, estimate_by_cg
from fkaczmarz.runtime.limits import Stop
from fkaczmarz.runtime.runtime import PathName, Runtime
from fkaczmarz.solution import Status

#: k × k matrices that a fit holds besides a solve's: for the summary, for an SVD, and for standard errors.
_SUMMARY_SQUARES, _PATH_SQUARES, _ERROR_SQUARES = 3, 4, 4
#: What the name of a coefficient takes as a Python string, and again on its way to the file.
_NAME_BYTES = 160
_FOR_UPDATES: ContextVar[bool] = ContextVar("for_updates", default=False)


@contextmanager
def for_updates() -> Iterator[None]:
    """Within this block a fit keeps a summary of its rows if that fits, even where doing without is quicker."""
    before = _FOR_UPDATES.set(True)
    try:
        yield
    finally:
        _FOR_UPDATES.reset(before)


@dataclass
class Fit:
    """A fit of ``data``, which adds to the rows of ``old`` if there is one."""

    runtime: Runtime
    data: CompleteCases
    settings: Settings
    request: Request
    x_mean: Array | None
    old: Model | None

    def run(self, checkpoint: PathName | None, every: float) -> Model:
        """The model, without the time and the memory that it took."""
        runtime, request, inputs = self.runtime, self.request, self.data.inputs
        past = past_of(self.old) if self.old else None
        if past:
            coarsest = past.epsilon if past.column_epsilons is None else past.column_epsilons
            inputs.u.note_column_types(np.maximum(inputs.u.epsilons, coarsest))
        edges = self.data.edges(request.folds or 1)
        plan, sizes = self._plan(past), past.summary.typical_sizes if past else (0.0, 0.0)
        run = set_up(runtime, inputs, self.settings, checkpoint, every, plan, self._identity(past), sizes)
        run.method, tall = "direct", run.problem.v_tall
        digest = v_digest(tall.matrix) if tall and (run.plan.factored or run.plan.holds_rows or past) else ""
        if past and inputs.v and digest != past.v_digest:
            raise different_v(inputs.v)
        try:
            found = self._estimate(run, edges, past)
        except Stop as stop:
            found = _nothing(run, request, str(stop))
        runtime.checkpoint.save()
        self._advise(run, found)
        with runtime.uninterrupted(), np.errstate(all="ignore"):
            return self._model(run, found, digest)

    def _estimate(self, run: Run, edges: list[int], past: UpdateState | None) -> Estimate:
        """By conjugate gradients where a summary does not fit or costs more, and else from one."""
        request, plan = self.request, run.plan
        if not (plan.factored or plan.wide):
            return self._by_cg(run)

        def attempt(steps: int) -> Estimate | None:
            found = self._by_cg(run, steps)
            return found if found.status is Status.CONVERGED or found.stopped else None

        if not (self._needing_a_summary() or _FOR_UPDATES.get()):
            damped, folds = request.ridges is None or all(request.ridges), self._folds_of_cg() or 1
            if found := try_cg(run, attempt, run.problem.rows.n_targets, damped, folds):
                return found
        self.request, run.method = request, "direct"
        earlier = past.summary.rescaled(run.problem.rows.scaling, 1) if past else None
        errors = partial(_errors_at, self.old) if self.old and self.old.cv_method else None
        if plan.wide:
            return estimate_turned(run, request, edges, earlier, self.x_mean, errors)
        return Estimator(run, request, edges, earlier and squared_up(earlier), self.x_mean, errors).estimate()

    def _by_cg(self, run: Run, most_steps: int | None = None) -> Estimate:
        if (folds := self._folds_of_cg()) != self.request.folds:
            self.request = replace(self.request, folds=folds)
            run.runtime.warn(
                f"The ridge was chosen by {folds} folds, since generalized cross-validation needs k × k matrices. "
                "Set `folds` for another number."
            )
        return estimate_by_cg(run, self.request, self.data.edges(folds or 1), most_steps)

    def _folds_of_cg(self) -> int | None:
        rows = self.data.inputs.u.shape[0] - self.data.dropped_rows
        return self.request.folds or (max(2, min(DEFAULT_FOLDS, rows)) if self.request.chooses else None)

    def _needing_a_summary(self) -> list[str]:
        options = {
            "`errors`": self.request.errors,
            "`update`": self.old,
            "`rcond`": self.settings.rcond is not None,
        }
        return [option for option, given in options.items() if given]

    def _plan(self, past: UpdateState | None) -> Plan:
        """With a summary if it fits. Whatever needs one is refused otherwise, with the cap that it needs."""
        request, inputs, threads = self.request, self.data.inputs, self.runtime.budget.threads
        sizes, needs = measure(inputs), self._needing_a_summary()
        squares = _SUMMARY_SQUARES + _PATH_SQUARES * request.chooses + _ERROR_SQUARES * bool(request.errors)
        if request.folds:
            squares += 2 * request.folds + 2 * math.ceil(math.log2(request.folds)) + _SUMMARY_SQUARES
        squares += 2 * bool(self.old)
        vectors = sizes.itemsize * sizes.n * (2 + sizes.n_targets * (1 + 3 * bool(request.errors)))
        vectors += _NAME_BYTES * sizes.n * bool((inputs.v or inputs.u).column_labels)
        height, width = past.summary.factor.triangle.shape if past else (0, 1)
        # A short summary is held in the user's units and in ours.
        short = height < width
        sizes = replace(
            sizes,
            held=vectors + 2 * short * height * width * sizes.itemsize,
            squares=squares,
            earlier_rows=height if short else None,
            folds=self._folds_of_cg() or 1,
        )
        settings = replace(self.settings, method="direct" if needs else "auto")

        def planner(spare: int) -> Plan | None:
            return make_plan(sizes, settings, spare, threads)

        task = f"fit this problem (m = {sizes.m}, k = {sizes.k}, n = {sizes.n})"
        return self.runtime.project(planner, task + f" with {' and '.join(needs)}" * bool(needs))

    def _identity(self, past: UpdateState | None) -> dict[str, Any]:
        """What tells a checkpoint of this fit from one of a solve or of another fit."""
        request = self.request
        return {
            "--method": "fit",
            "--ridge": "auto" if request.ridges is None else list(request.ridges),
            "--intercept": bool(request.intercept),
            "--folds": request.folds,
            "--errors": request.errors,
            "--missing": request.missing,
            "--x_mean": None if self.x_mean is None else digest_of(self.x_mean),
            "--update": past and digest_of(past.summary.factor.triangle, past.summary.factor.projected),
        }

    def _advise(self, run: Run, found: Estimate) -> None:
        warn, (_, k, n), request = run.runtime.warn, run.problem.shape, self.request
        if found.failure:
            return
        dead = () if found.dead is None else found.dead
        if len(dead):
            warn(explain_dead(self.data.inputs.u, dead))
        most = min(found.mass.rows - request.intercept, k - len(dead), n - len(self.data.dropped_columns))
        if found.rank is not None and found.rank < most and not found.ridge.all():
            matrix = "The centred UV" if request.intercept else "UV"
            warn(
                f"{matrix} has rank {found.rank}, not {most}. β is the shortest of the answers that fit best."
            )
        low, high = min(found.ridges), max(found.ridges)
        # Nothing lies below 0, and the automatic grid starts where the ridge has no effect.
        for edge, end, advice in (low, "smallest", "Try smaller ones"), (high, "largest", "Try larger ones"):
            count = int(np.count_nonzero(found.ridge == edge))
            if (
                not count
                or low == high
                or (edge == low and (low == 0 or (request.ridges is None and run.method != "cg")))
            ):
                continue
            which = f" for {count} of the {len(found.ridge)} columns of y" * (len(found.ridge) > 1)
            if request.ridges:
                advice += ", or `ridge='auto'`"
            elif edge == high:
                advice = "UV seems not to predict y"
            warn(
                f"The best ridge{which}, {edge:g}, is at the edge of the list: it is the {end} tried. {advice}."
            )
        if self.old and self.old.folds and request.chooses:
            warn("The model's folds need its old rows, so the ridge was chosen without folds.")

    def _model(self, run: Run, found: Estimate, digest: str) -> Model:
        runtime, request, old, inputs = self.runtime, self.request, self.old, self.data.inputs
        scaling, flat = run.problem.rows.scaling, inputs.flat if old is None else old.beta.ndim == 1

        def shaped(values: Array | None) -> Any:
            """Without the axis of the columns of y, if y is a vector."""
            if values is None or not flat:
                return values
            return values[0].item() if values.ndim == 1 else values[..., 0]

        offset = np.zeros(len(found.ridge), run.problem.dtype)
        if found.means is not None:
            # From the very β that is returned, since large means magnify any difference.
            offset = (found.means[1] - found.means[0] @ v_times(run, found.beta)) / scaling.target
        beta = (
            replace(run.problem, beta_exponents=found.exponents).unscale(found.beta).reshape(found.beta.shape)
        )
        errors = found.errors
        if errors is not None:
            errors = np.vstack([errors[:1] / scaling.target, np.ldexp(errors[1:], found.exponents)])
        best = None if found.scores is None else found.scores.min(axis=0) * found.mass.root
        past = None
        if found.summary is not None:
            summary, automatic = found.summary.rescaled(scaling, -1), request.ridges is None
            past = UpdateState(
                summary, digest, inputs.u.epsilon, self.settings.rcond, automatic, inputs.u.column_epsilons
            )
        return Model(
            beta=shaped(beta),
            intercept=shaped(offset if self.x_mean is None else offset - self.x_mean @ beta),
            factor_intercept=shaped(offset),
            fit_intercept=bool(request.intercept),
            x_mean=self.x_mean,
            names=(inputs.v or inputs.u).column_names() or (old.names if old else None),
            target_names=(old.target_names if old else None) or inputs.y.column_names(),
            rows=found.mass.rows,
            components=inputs.u.shape[1],
            dropped_rows=self.data.dropped_rows + (old.dropped_rows if old else 0),
            dropped_columns=self.data.dropped_columns,
            r2=shaped(explained(found.residuals, found.totals)),
            rmse=shaped(found.residuals / found.mass.root / scaling.target),
            rank=found.rank,
            degrees_of_freedom=shaped(found.spare),
            ridge=shaped(found.ridge),
            ridges=np.array(found.ridges, float),
            folds=request.folds,
            cv_method=None if found.scores is None else found.cv_method,
            undetermined=found.undetermined,
            cv_errors=None if found.scores is None else shaped(np.square(found.scores / scaling.target)),
            cv_r2=None if best is None else shaped(1 - ratio(best, found.totals) ** 2),
            errors=None if errors is None else request.errors,
            standard_errors=None if errors is None else shaped(errors[1:]),
            intercept_error=None if errors is None else shaped(errors[0]),
            status=found.status,
            error_estimate=found.error,
            passes=runtime.passes,
            seconds=math.nan,
            peak_memory_bytes=0,
            resumed=runtime.checkpoint.resumed,
            warnings=list(dict.fromkeys([*runtime.warnings, *filter(None, [found.failure])])),
            _past=past,
        )


def _errors_at(old: Model, ridges: tuple[float, ...]) -> Array:
    """The roots of a model's cross-validated errors (ridges × r), interpolated between the ridges that it tried."""
    assert old.cv_errors is not None
    order, least = np.argsort(old.ridges), np.finfo(float).tiny
    tried, wanted = (np.log(np.maximum(each, least)) for each in (old.ridges[order], ridges))
    errors = np.sqrt(old.cv_errors.reshape(len(order), -1)[order])
    known = [np.isfinite(each) for each in errors.T]
    return np.column_stack(
        [
            np.interp(wanted, tried[at], each[at]) if at.any() else 0 * wanted
            for at, each in zip(known, errors.T, strict=True)
        ]
    )


def _nothing(run: Run, request: Request, failure: str) -> Estimate:
    """For a fit that was stopped before it had any coefficients."""
    problem = run.problem
    unknown = np.full(len(problem.y_norms), np.nan)
    beta, exponents, ridges = problem.zeros(problem.shape[2]), problem.beta_exponents, request.ridges or ()
    return Estimate(
        beta,
        exponents,
        unknown,
        unknown.copy(),
        unknown,
        WeightTotals(),
        None,
        Status.NOT_CONVERGED,
        1.0,
        failure,
        ridges=ridges,
    )
