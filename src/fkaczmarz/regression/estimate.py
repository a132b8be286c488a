"""The coefficients, the ridge, the scores and the standard errors, from the summary of the rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import pairwise

import numpy as np

from fkaczmarz.arrays import Array, norms, ratio
from fkaczmarz.engine.factoring import Factorizer
from fkaczmarz.engine.outcome import Outcome, conclude
from fkaczmarz.engine.rank_report import report_rank
from fkaczmarz.engine.run import Run
from fkaczmarz.engine.summary import Summary, WeightTotals
from fkaczmarz.engine.verdict import Evidence, Verdict, decide, explain_precision, judge
from fkaczmarz.errors import InputError
from fkaczmarz.linalg.factor import Factor
from fkaczmarz.linalg.factorization import Factorization
from fkaczmarz.linalg.rank import Constant
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.passes.rows import Rows, Scaling
from fkaczmarz.regression import path
from fkaczmarz.regression.reduction import Folds, Summarizer
from fkaczmarz.regression.request import Request
from fkaczmarz.regression.uncertainty import Uncertainty
from fkaczmarz.solution import Status
from fkaczmarz.storage.base import ArrayStore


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
    #: Standard errors, (1 + n) × r, the intercept's first.
    errors: Array | None = None

    def absorb(self, run: Run, outcome: Outcome, columns: Array | slice = slice(None)) -> None:
        """Take ``outcome`` for the ``columns`` of y. The status is the worst of all."""
        verdict = outcome.verdict
        self.beta[:, columns], self.residuals[columns] = outcome.beta, verdict.residuals
        self.exponents[columns] = run.problem.beta_exponents
        self.error, self.failure = max(self.error, verdict.error), self.failure or outcome.failure
        status = Status.NOT_CONVERGED if outcome.failure else verdict.status
        self.status = max(self.status, status, key=list(Status).index)
        if status is Status.PRECISION_LIMIT:
            run.runtime.warn(explain_precision(verdict, run.settings.tol))
        if not outcome.failure:
            run.problem.require_representable(outcome.beta, run.settings.tol)


@dataclass
class _Errors:
    values: Array
    #: For each column of y, whether they are there yet.
    done: Array


class _GramTooRough(Exception):
    """Only the rounding of a Gram matrix keeps the answer from the tolerance."""


@dataclass
class Estimator:
    """Fits the rows of ``run``, split into folds at ``edges``, together with those of the summary ``earlier``.

    ``x_mean`` is in the user's units.
    """

    run: Run
    request: Request
    edges: list[int]
    earlier: Summary | None = None
    x_mean: Array | None = None
    _factorizer: Factorizer = field(init=False)
    _ones: Callable[[], Constant] | None = field(init=False)

    def estimate(self) -> Estimate:
        run = self.run
        masses = [WeightTotals.of(run.problem.rows, *fold) for fold in pairwise(self.edges)]
        require_rows(run, sum(masses, WeightTotals()))
        if empty := [fold for fold, mass in zip(pairwise(self.edges), masses, strict=True) if not mass.rows]:
            raise InputError(
                f"Rows {empty[0][0]} to {empty[0][1] - 1} make up a whole fold, and all have the weight 0, so it "
                "has no score. Ask for fewer `folds`, or remove those rows."
            )
        self._factorizer = Factorizer(run)
        self._ones = None if self.earlier else cache(self._factorizer.constant)
        summarizer = Summarizer(run, self.request.intercept, self.edges, masses)
        try:
            return self._from(summarizer.summarize(), final=summarizer.by_qr)
        except _GramTooRough:
            run.checkpoint.forget("fit.scores")
        return self._from(summarizer.summarize(accurate=True), final=True)

    def _from(self, folds: Folds, final: bool) -> Estimate:
        run, request, problem = self.run, self.request, self.run.problem
        summary = folds.whole if self.earlier is None else folds.whole.merged(self.earlier)
        run.runtime.announce("fitting", None)
        factorization = path.factorize(self._factorizer, summary, ones=self._ones)
        ridges = request.ridges or path.automatic_ridges(problem, factorization)
        dampings = [problem.with_ridge(ridge).damping for ridge in ridges]
        if request.folds:
            scores = path.held_out_errors(self._factorizer, folds, dampings)
        else:
            scores = path.generalized_errors(summary, factorization, dampings)

        sides, means = folds.rows.sides, None
        if summary.shift is not None and summary.target_shift is not None:
            means = summary.shift + summary.shifted_means[0], summary.target_shift + summary.shifted_means[1]
        chosen, totals = np.array(ridges)[scores.argmin(axis=0)], factorization.factor.target_norms
        beta, spare = problem.zeros(problem.shape[2]), np.zeros(sides)
        found = Estimate(beta, np.zeros(sides, int), chosen, np.zeros(sides), totals, summary.mass, means)
        found.summary, found.spare, found.ridges, found.scores = summary, spare, ridges, scores
        slopes = problem.zeros(problem.shape[1])
        for columns, part, solver in self._by_ridge(summary, factorization, chosen):
            t, verdict = solver.solution, _judge(part, solver, final)
            if not solver.complete and not run.settings.rcond and found.rank is None:
                self._factorizer.require_true_rank(solver, folds.rows, partial(self._levelled, folds.whole))
            report_rank(part, solver)
            failure = None if verdict.at_floor else "The answer overflows. Rescale the columns of U."
            found.absorb(part, conclude(part, solver, t, verdict, failure), columns)
            found.rank = max(found.rank or 0, solver.rank)
            spare[columns] = max(0.0, summary.mass.rows - summary.constant - path.fitted_freedom(solver))
            slopes[:, columns] = solver.space.times(t)
            del part, solver
        run.record(found.error, found.residuals)
        if request.errors and not found.failure:
            found.errors = self._errors(found, folds.rows, factorization, slopes)
        return found

    def _levelled(self, summary: Summary, factor: Factor) -> Factorization:
        """For the rows of ``summary`` scaled to one size, whose weights are then about equal."""
        rows, root = summary.mass.rows, abs(factor.triangle[0, 0]) if summary.constant else 1.0
        return path.factorize(
            self._factorizer,
            replace(summary, factor=factor, mass=WeightTotals(rows, root, root / rows**0.25)),
        )

    def _by_ridge(
        self, summary: Summary, whole: Factorization, chosen: Array
    ) -> Iterator[tuple[Array, Run, Solver]]:
        """For each ridge: the columns of y that chose it, a run whose rows are their summary, and its solver."""
        for ridge in np.unique(chosen):
            columns, problem = np.flatnonzero(chosen == ridge), self.run.problem.with_ridge(float(ridge))
            factorization = whole
            if len(columns) < len(chosen):
                factorization = path.factorize(self._factorizer, summary, columns, self._ones)
            factor = factorization.factor
            rows = Rows(
                ArrayStore("U", np.vstack([factor.triangle, 0 * factor.triangle[:1]])),
                ArrayStore("y", np.vstack([factor.projected, factor.leftover])),
                scaling=Scaling(problem.dtype),
                name="summary",
            )
            problem = replace(
                problem,
                rows=rows,
                y_norms=factor.target_norms,
                beta_exponents=problem.beta_exponents[columns],
                residual_exponents=problem.residual_exponents[columns],
            )
            yield columns, replace(self.run, problem=problem), Solver(factorization, problem.damping)

    def _errors(self, found: Estimate, rows: Rows, whole: Factorization, slopes: Array) -> Array:
        run, summary, spare, (n, sides) = self.run, found.summary, found.spare, found.beta.shape
        assert summary is not None and spare is not None
        state = run.checkpoint.resume("fit.errors", _Errors(np.zeros((n + 1, sides)), np.zeros(sides, bool)))
        coefficients, targets = summary.with_intercept(slopes), np.broadcast_to(rows.scaling.target, sides)
        for columns, part, solver in self._by_ridge(summary, whole, found.ridge):
            x_mean = self.x_mean
            if x_mean is not None:
                x_mean = x_mean * np.ldexp(targets[columns[0]], part.problem.beta_exponents[0])
            uncertainty = Uncertainty(run, summary, solver, x_mean)
            if self.request.errors == "classical":
                run.runtime.announce("standard errors", None)
                state.values[:, columns] = uncertainty.classical()[:, None] * found.residuals[columns]
                continue
            for side in (int(side) for side in columns if not state.done[side]):
                run.runtime.announce("robust standard errors" + f" for column {side} of y" * (sides > 1))
                sizes = uncertainty.robust(rows, side, coefficients[:, side, None])
                state.values[:, side], state.done[side] = sizes * summary.mass.rows**0.5, True
        if not spare.all():
            run.runtime.warn(
                "The fit leaves no degrees of freedom, so it has no standard errors. Add rows or a `ridge`."
            )
        errors: Array = state.values / np.sqrt(np.where(spare > 0, spare, np.nan))
        return errors


def require_rows(run: Run, mass: WeightTotals) -> None:
    if not mass.rows:
        weights = run.problem.inputs.weights
        assert weights is not None
        raise InputError(
            f"{weights.titled('weights')} is zero in every row that is left, so there is nothing to fit."
        )


def _judge(run: Run, solver: Solver, final: bool) -> Verdict:
    """The verdict on the solver's own solution. Unless ``final``, it may ask for a QR factorization instead.

    A Gram matrix stands for columns that were moved by its condition number times the rounding error.
    """
    factor, t = solver.factor, solver.solution
    residuals = np.hypot(factor.leftover, norms(factor.projected - solver.image(t)))
    exact = judge(run, solver, t, None, residuals)
    if not factor.from_gram:
        return exact
    y_norms, none = run.problem.y_norms, np.zeros(t.shape[1])
    terms = y_norms + 8 * norms(solver.u_scales[:, None] * solver.space.times(t))
    floor = solver.floor(t, np.where(y_norms > 0, factor.condition * terms, 0), residuals)
    natural = ratio(y_norms, np.array(solver.norm))
    verdict = decide(Evidence(none, none, floor, norms(t), none, natural, residuals), run.settings.tol)
    if not (final or verdict.converged) and (exact.converged or exact.error < verdict.error / 100):
        raise _GramTooRough
    return verdict
