"""The coefficients, the ridge, the scores and the standard errors, from the summary of the rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from itertools import count, pairwise
from operator import add

import numpy as np

from fkaczmarz.arrays import Array, norms
from fkaczmarz.engine.answer import answer, rank_needs_qr
from fkaczmarz.engine.forming import quick_beta
from fkaczmarz.engine.outcome import Outcome
from fkaczmarz.engine.reduction import Folds, Summarizer, within
from fkaczmarz.engine.run import Run
from fkaczmarz.engine.summary import Summary, WeightTotals
from fkaczmarz.engine.system import System, join, row_space, sums_with_ones
from fkaczmarz.engine.uneven_rows import UNEVEN, hides_rank
from fkaczmarz.engine.v_products import v_times
from fkaczmarz.engine.verdict import explain_precision, judge_summary
from fkaczmarz.errors import InputError
from fkaczmarz.inputs.scaled import Problem
from fkaczmarz.linalg.dead_columns import dead_columns
from fkaczmarz.linalg.rank import Constant
from fkaczmarz.linalg.rounding import Rounding
from fkaczmarz.linalg.row_space import RowSpace
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.linalg.split import WORST_CONDITION
from fkaczmarz.passes.rows import tasks
from fkaczmarz.regression.request import Request
from fkaczmarz.regression.selection.determined import row_span, suspects, undetermined
from fkaczmarz.regression.selection.path import (
    RidgePath,
    fitted_freedom,
    generalized_errors,
    held_out_errors,
    leave_one_out_errors,
)
from fkaczmarz.regression.uncertainty import Uncertainty
from fkaczmarz.runtime.limits import Stop
from fkaczmarz.solution import Status

#: Standard errors are meant to be good to this share, far more than their own sampling error.
_ERROR_DIGITS = 1e-6
#: A singular Gram matrix is cut at 1024 ε, which leaves six digits to a residual this much smaller than its terms.
_MOST_CANCELLATION = 1e3


@dataclass
class Estimate:
    """A fit in the problem's scaled units. Its vectors have an entry for each column of y."""

    beta: Array
    #: The powers of 2 that turn it into the user's β.
    exponents: Array
    ridge: Array
    #: The weighted norms of the residuals, and of y less its mean if there is an intercept.
    residuals: Array
    totals: Array
    mass: WeightTotals
    #: The means of U (k) and of y, if there is an intercept.
    means: tuple[Array, Array] | None = None
    status: Status = Status.CONVERGED
    error: float = 0.0
    failure: str | None = None
    rank: int | None = None
    #: The rest is known only where k × k matrices fit. ``spare`` is the residuals' degrees of freedom.
    summary: Summary | None = None
    spare: Array | None = None
    ridges: tuple[float, ...] = ()
    #: Root mean squared errors by cross-validation, ridges × r.
    scores: Array | None = None
    cv_method: str | None = None
    #: Standard errors, (1 + n) × r, the intercept's first.
    errors: Array | None = None
    undetermined: Array | None = None
    #: The columns that were left out, as they hold only rounding error.
    dead: Array | None = None
    #: Whether ``beta`` is where a limit found conjugate gradients.
    stopped: bool = False

    def absorb(
        self, run: Run, problem: Problem, outcome: Outcome, columns: Array | slice = slice(None)
    ) -> None:
        """Take ``outcome``, for the ridge of ``problem``, for the ``columns`` of y. The status is the worst of all."""
        verdict, exponents = outcome.verdict, problem.beta_exponents[columns]
        self.beta[:, columns], self.residuals[columns] = outcome.beta, verdict.residuals
        self.exponents[columns], self.error = exponents, max(self.error, verdict.error)
        self.status = max(self.status, outcome.status, key=list(Status).index)
        self.failure = self.failure or outcome.failure
        if outcome.status is Status.PRECISION_LIMIT:
            run.runtime.warn(explain_precision(verdict, run.settings.tol))
        if not outcome.failure:
            replace(problem, beta_exponents=exponents).require_representable(outcome.beta, run.settings.tol)

    def fail(self, reason: str) -> None:
        """For a part of the fit that could not be finished. The coefficients stay."""
        self.status, self.failure = Status.NOT_CONVERGED, self.failure or reason


@dataclass
class _Scores:
    """Root mean squared errors (ridges × r), scaled as y is, from the first ``folds`` folds so far."""

    errors: Array
    folds: int = 0
    #: The largest ridge at which rounding left some fold's β unsure.
    unsure: float | None = None
    #: The first ridge that the errors are for. Format 3 does not say.
    first: float | None = None


@dataclass
class _Errors:
    values: Array
    #: For each column of y, whether they are there yet.
    done: Array


class _GramTooRough(Exception):
    """The rounding of a Gram matrix keeps the answer from the tolerance, or leaves its rank in doubt."""


@dataclass
class Estimator:
    """Fits the rows of ``run``, split into folds at ``edges``, together with those of the summary ``earlier``.

    ``x_mean`` is in the user's units. ``earlier_errors`` gives the earlier rows' cross-validated errors for any
    ridges, in the user's units, if they are known.
    """

    run: Run
    request: Request
    edges: list[int]
    earlier: Summary | None = None
    x_mean: Array | None = None
    earlier_errors: Callable[[tuple[float, ...]], Array] | None = None
    _space: RowSpace = field(init=False)
    _dead: Array = field(init=False)
    _unsure: float | None = field(init=False, default=None)

    def estimate(self) -> Estimate:
        run = self.run
        masses = fold_masses(run, self.edges)
        self._space = row_space(run)
        summarizer = Summarizer(run, self.edges, masses, intercept=self.request.intercept, stand_alone=True)
        try:
            return self._from(summarizer.summarize(), final=summarizer.by_qr)
        except _GramTooRough:
            run.checkpoint.forget("fit.scores")
        return self._from(summarizer.summarize(by_qr=True), final=True)

    def _from(self, folds: Folds, final: bool) -> Estimate:
        run, request, problem = self.run, self.request, self.run.problem
        summary = folds.whole if self.earlier is None else folds.whole.merged(self.earlier)
        run.runtime.announce("fitting", None)
        self._dead = self._dead_columns(summary)
        path = self._path(summary, self._ones)
        joined, parts = path.damped, None if self.earlier is None else (folds.whole, self.earlier)
        whole = System(run, summary, joined, folds.rows, parts=parts)
        ridges, scores, method = self._score(folds, whole, path)
        path = replace(path)  # Frees the SVD.
        n_targets, chosen = folds.rows.n_targets, np.array(ridges)[scores.argmin(axis=0)]
        beta, spare, totals = problem.zeros(problem.shape[2]), np.zeros(n_targets), joined.factor.target_norms
        found = Estimate(
            beta, np.zeros(n_targets, int), chosen, np.zeros(n_targets), totals, summary.mass, summary.means
        )
        found.summary, found.spare, found.ridges, found.scores = summary, spare, ridges, scores
        found.cv_method, found.dead = method, np.flatnonzero(self._dead & (not chosen.all()))
        if len(ridges) > 1 and np.isinf(scores).all(axis=0).any():
            found.fail(
                "No ridge could be scored, since rounding decides much of β once rows are left out. Try larger values "
                "of `ridge`, or leave out columns that depend on the others."
            )
        for ridged, system, solver in self._by_ridge(whole, path, chosen):
            outcome = self._answer(system, solver, final)
            found.absorb(run, ridged, outcome, system.targets)
            found.rank = max(found.rank or 0, run.rank or 0)
            spare[system.targets] = max(0.0, summary.mass.rows - summary.constant - fitted_freedom(solver))
            if outcome.beyond_summary:
                found.summary = found.spare = found.scores = None
            del system, solver
        if self._unsure is not None:
            run.runtime.warn(
                f"The folds' errors are unsure for ridges up to {self._unsure:g}: without one of the folds, rounding "
                "decides much of β. They count as infinite."
            )
        if found.summary is None and (request.errors or request.folds or request.chooses):
            found.fail(f"{UNEVEN} Without `errors`, `folds` and a choice of `ridge`, they do no harm.")
        try:
            if (
                found.summary
                and self._space.basis is not None
                and not (request.intercept or joined.clearly_strong)
            ):
                found.summary = replace(summary, ones=self._ones())
            if request.errors and not found.failure:
                found.errors = self._errors(found, whole, path)
                found.undetermined = self._undetermined(whole, path.solver(0.0))
        except Stop as stop:
            found.fail(
                f"The coefficients are finished, but not their standard errors. {stop}"
                if request.errors
                else str(stop)
            )
        return found

    def _dead_columns(self, summary: Summary) -> Array:
        """Which columns of U a fit without a ridge leaves out."""
        factor, rows = summary.centred(), summary.mass.rows * summary.mass.evenness - summary.constant
        found = suspects(self.run, norms(factor.triangle) / summary.mass.root)
        # With too few rows to test them, the shortest β has next to no part in such columns.
        return dead_columns(factor, found, rows) & (rows > np.count_nonzero(~found))

    def _path(
        self, summary: Summary, ones: Callable[[], Constant | None], targets: Array | slice = slice(None)
    ) -> RidgePath:
        joined = join(self.run, self._space, summary, targets, ones)
        if not self._dead.any():
            return RidgePath(joined, joined)
        live = np.append(np.ones(summary.constant), ~self._dead)
        without = replace(summary, factor=replace(summary.factor, triangle=summary.factor.triangle * live))
        return RidgePath(joined, join(self.run, self._space, without, targets, ones))

    def _score(self, folds: Folds, whole: System, path: RidgePath) -> tuple[tuple[float, ...], Array, str]:
        """The ridges that were tried, their errors (ridges × r), and the method that found those."""
        problem, summary, rounds = self.run.problem, whole.summary, count()
        method = "folds" if self.request.folds else "generalized"

        def score(ridges: tuple[float, ...]) -> Array:
            nonlocal method
            dampings, first = (
                [problem.with_ridge(ridge).damping for ridge in ridges],
                not (index := next(rounds)),
            )
            if self.request.folds:
                return self._held_out(
                    folds, ridges, dampings, "fit.scores" if first else f"fit.scores.{index}"
                )
            if (
                method == "generalized"
                and (errors := generalized_errors(summary, path, dampings)) is not None
            ):
                return errors
            method, errors = "leave-one-out", leave_one_out_errors(whole, path, dampings)
            if self.earlier is None or self.earlier_errors is None:
                return errors / folds.whole.mass.root
            # The earlier rows are gone, and count with the errors that they had.
            before = self.earlier_errors(ridges) * problem.rows.scaling.target * self.earlier.mass.root
            pooled: Array = np.hypot(errors, before) / summary.mass.root
            return pooled

        self._unsure, ridges = None, self.request.ridges
        few = (
            summary.mass.lies_in(path.damped.count(False) + summary.constant + 1) if ridges is None else False
        )
        if few and hides_rank(whole, Solver(path.damped)):
            # The spectrum is that of a few rows, which hide all the others.
            ridges = (0.0,)
        ridges, scores = (
            (ridges, score(ridges)) if ridges else path.grid(problem.with_ridge(1.0).damping).search(score)
        )
        if self._unsure is not None:
            scores[np.array(ridges) <= self._unsure] = np.inf
        return ridges, scores, method

    def _answer(self, system: System, solver: Solver, final: bool) -> Outcome:
        """Unless ``final``, it may ask for a QR factorization instead."""
        tol, y_norms = self.run.settings.tol, system.y_norms
        verdict = judge_summary(solver, tol, y_norms)
        if not final and not verdict.converged:
            by_qr = judge_summary(solver, tol, y_norms, as_if_by_qr=True)
            if by_qr.converged or by_qr.error < verdict.error / 100:
                raise _GramTooRough
        if not final and rank_needs_qr(solver):
            raise _GramTooRough
        try:
            outcome = answer(system, solver, (solver.solution, verdict))
        except Stop as stop:
            with self.run.finishing():
                return Outcome(quick_beta(self.run, solver.space, solver.solution), verdict, str(stop))
        if self.request.errors and verdict.error > max(_ERROR_DIGITS, tol, outcome.verdict.error):
            self.run.runtime.warn(
                "β was refined in extended precision, and its standard errors were not. Rounding may have moved them "
                f"by {min(verdict.error, 1):.1e} of their norm."
            )
        return outcome

    def _held_out(self, folds: Folds, ridges: tuple[float, ...], dampings: list[float], name: str) -> Array:
        """The roots of the mean, over the folds, of the mean squared error on each of a fit to the others."""
        run, count = self.run, len(folds.parts)
        scores = run.checkpoint.recall(name, _Scores)
        if scores is None or (self.request.ridges is None and scores.first != ridges[0]):
            fresh = _Scores(np.zeros((len(dampings), folds.rows.n_targets)), first=ridges[0])
            scores = run.checkpoint.keep(name, fresh)
        for index, (others, own) in enumerate(folds.held_out()):
            if index < scores.folds:
                continue
            run.runtime.announce("cross-validating", index / count)
            rough = others.factor.condition > WORST_CONDITION
            if rough:
                others = replace(others, factor=replace(others.factor, condition=WORST_CONDITION))
            path = self._path(others, partial(self._ones, index))
            joined = path.undamped
            # A Gram matrix of fewer rows can be far worse conditioned. A large enough ridge makes up for that.
            if rough and min(dampings) * WORST_CONDITION < joined.scales.max():
                raise _GramTooRough
            system = System(
                run, others, joined, folds.rows, held_out=(self.edges[index], self.edges[index + 1])
            )
            hidden = not all(dampings) and hides_rank(system, Solver(joined))
            errors, unsure, cancellation = held_out_errors(others, path, own, dampings)
            # A nearly singular Gram matrix can seem to fit more than all of y, which leaves a residual of exactly 0.
            overshot = ((own.factor.leftover == 0) & (own.factor.target_norms > 0)).any()
            if own.factor.condition > WORST_CONDITION and (overshot or cancellation > _MOST_CANCELLATION):
                raise _GramTooRough
            doubts = [0.0] * bool(hidden) + [
                ridge for ridge, each in zip(ridges, unsure, strict=True) if each
            ]
            scores.unsure = max([*doubts, scores.unsure or 0.0]) if doubts else scores.unsure
            del system, hidden, path, joined
            scores.errors, scores.folds = np.hypot(scores.errors, errors / count**0.5), index + 1
            run.runtime.tick(reading=False)
        if scores.unsure is not None:
            self._unsure = max(scores.unsure, self._unsure or 0.0)
        return np.where(np.isnan(scores.errors), np.inf, scores.errors)

    def _ones(self, held_out: int | None = None) -> Constant | None:
        """The sums with the column of ones, over all rows but one fold's. None if the earlier rows lack them."""
        if self.earlier and not self.earlier.ones:
            return None
        parts = [ones for index, ones in enumerate(self._ones_by_fold) if index != held_out]
        return (
            reduce(add, parts, self.earlier.ones)
            if self.earlier and self.earlier.ones
            else reduce(add, parts)
        )

    @cached_property
    def _ones_by_fold(self) -> list[Constant]:
        rows = self.run.problem.rows
        return [
            sums_with_ones(self.run, rows, within(tasks(rows.matrix), fold)) for fold in pairwise(self.edges)
        ]

    def _by_ridge(
        self, whole: System, path: RidgePath, chosen: Array
    ) -> Iterator[tuple[Problem, System, Solver]]:
        """For each ridge: the problem with it, the system for the columns of y that chose it, and its solver."""
        for ridge in np.unique(chosen):
            targets, problem = np.flatnonzero(chosen == ridge), self.run.problem.with_ridge(float(ridge))
            own = path if len(targets) == len(chosen) else self._path(whole.summary, self._ones, targets)
            solver = own.solver(problem.damping)
            yield problem, replace(whole, factorization=solver.factorization, targets=targets), solver
            del solver

    def _undetermined(self, whole: System, solver: Solver) -> Array:
        """From the directions that ``solver``, which has no ridge, fits."""
        triangle, means = solver.factor.triangle, whole.summary.means
        if solver.rank >= self.run.problem.shape[2]:
            return np.arange(0)
        span, tilt = np.eye(solver.width) if solver.kept.basis is None else solver.kept.basis, 0.0
        if self._space.matrix is None:
            span, tilt = row_span(triangle, solver.rank)
        sizes = norms(triangle) / whole.summary.mass.root
        found = undetermined(self.run, self._space, span, sizes, means and means[0], tilt)
        return found if self.x_mean is None else np.union1d(found, [-1])

    def _errors(self, found: Estimate, whole: System, path: RidgePath) -> Array:
        run, spare, (n, n_targets) = self.run, found.spare, found.beta.shape
        assert spare is not None
        state = run.checkpoint.resume(
            "fit.errors", _Errors(np.zeros((n + 1, n_targets)), np.zeros(n_targets, bool))
        )
        scales = np.broadcast_to(whole.rows.scaling.target, n_targets)
        for problem, system, solver in self._by_ridge(whole, path, found.ridge):
            targets, x_mean = np.arange(n_targets)[system.targets], self.x_mean
            if x_mean is not None:
                x_mean = x_mean * np.ldexp(scales[targets[0]], problem.beta_exponents[targets[0]])
            if not solver.damping and system.factorization is not path.undamped:
                hides_rank(system, solver)
                solver = Solver(system.factorization)
            if (moved := Rounding(solver).of_errors) > max(_ERROR_DIGITS, run.settings.tol):
                run.runtime.warn(
                    f"The standard errors are less sure than β. Rounding may have moved them by {min(moved, 1):.1e} of "
                    "their norm."
                )
            uncertainty = Uncertainty(system, solver, x_mean)
            if self.request.errors == "classical":
                run.runtime.announce("standard errors", None)
                state.values[:, targets] = uncertainty.classical()[:, None] * found.residuals[targets]
                continue
            with run.runtime.uninterrupted():
                coefficients = whole.summary.with_intercept(v_times(run, found.beta))
            for group, sizes in uncertainty.robust(coefficients, targets[~state.done[targets]]):
                state.values[:, group], state.done[group] = sizes * whole.summary.mass.rows**0.5, True
        if not spare.all():
            run.runtime.warn(
                "The fit leaves no degrees of freedom, so it has no standard errors. Add rows or a `ridge`."
            )
        errors: Array = state.values / np.sqrt(np.where(spare > 0, spare, np.nan))
        return errors


def fold_masses(run: Run, edges: list[int]) -> list[WeightTotals]:
    """The weights of the folds between ``edges``. A fold without any is refused."""
    masses = [WeightTotals.of(run.problem.rows, *fold) for fold in pairwise(edges)]
    require_rows(run, sum(masses, WeightTotals()))
    if empty := [fold for fold, mass in zip(pairwise(edges), masses, strict=True) if not mass.rows]:
        raise InputError(
            f"Rows {empty[0][0]} to {empty[0][1] - 1} make up a whole fold, and all have the weight 0, so it "
            "has no score. Ask for fewer `folds`, or remove those rows."
        )
    return masses


def require_rows(run: Run, mass: WeightTotals) -> None:
    if not mass.rows:
        weights = run.problem.inputs.weights
        assert weights is not None
        raise InputError(
            f"{weights.titled('weights')} is zero in every row that is left, so there is nothing to fit."
        )
