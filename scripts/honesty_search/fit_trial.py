"""Fitting one table, and holding each number of the model to the exact one.

β is held to 10 × ``tol``, or at ``precision_limit`` to 10 × its estimate. Where directions at the level of rounding
were dropped, it is held to the loss of a fit along all the others. The intercept and R² are held to the β that was
returned. Scores and standard errors get 6 digits, or 10 × ``tol``, and a first-order bound for columns that are
off by ``ROUNDING`` of their norms.
"""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.stats

import fkaczmarz as fk
from fkaczmarz.arrays import EPS, Array
from honesty_search.exact_fit import ExactFit, Sums
from honesty_search.fits import Table
from honesty_search.reference import ROUNDING, Clear, Reference
from honesty_search.routes import taking
from honesty_search.trial import require


def fit(table: Table, update_at: int = 0) -> fk.Model:
    """A model that cannot be updated is refused, which is no success. It is fitted again only to stand for that."""
    once = replace(table, options=table.options | {"updatable": False})
    if not update_at:
        return _call(fk.fit, once, slice(None))
    try:
        first = _call(fk.fit, table, slice(update_at))
        return (
            first
            if first.status == "not_converged"
            else _call(fk.fit, table, slice(update_at, None), update=first)
        )
    except fk.InputError as error:
        if not re.search("holds no summary|needs a summary", str(error)):
            raise
        return replace(_call(fk.fit, once, slice(None)), status="not_converged")


def trial(table: Table) -> str:
    """What came of it, in a few words. Raises Dishonest for a false success."""
    model = fit(table, table.update_at)
    reference = Reference(table, table.options["intercept"], model.cv_method == "interleaved folds")
    if model.status == "not_converged":
        return _refusal(reference)
    require(
        model.rows == len(reference.used), f"it counts {model.rows}, not {len(reference.used)}", "the rows"
    )
    sides = [Side(reference, model, side, float(ridge)) for side, ridge in enumerate(np.ravel(model.ridge))]
    outcome = _outcome(sides)
    for side in sides:
        side.check_intercept()
        side.check_r2()
        # Rows that dwarf the rest leave no summary to score either.
        if model.cv_errors is not None:
            side.check_scores()
        require(
            model.cv_errors is not None or "folds" not in table.options, "it has none", "the folds' errors"
        )
        if "errors" in table.options:
            side.check_errors()
    if table.update_at:
        _check_update(model, fit(table), sides)
    return outcome + ", and warned of unsure folds" * any("folds' errors" in each for each in model.warnings)


def trial_of_solve(table: Table) -> str:
    solution, reference = _call(fk.solve, table, slice(None)), Reference(table, False)
    if solution.status == "not_converged":
        return _refusal(reference)
    return _outcome(
        [Side(reference, solution, side, table.options["ridge"]) for side in range(table.y.shape[1])]
    )


@dataclass
class Side:
    """The checks on the column ``side`` of y, which was fitted with ``ridge``."""

    reference: Reference
    found: Any
    side: int
    ridge: float

    def __post_init__(self) -> None:
        reference, found = self.reference, self.found
        self.tol, self.exact = reference.table.options["tol"], reference.fit(self.ridge)
        self.promised = self.tol if found.status == "converged" else found.error_estimate
        self.digits = max(1e-6, 10 * self.tol)
        self.beta, self.total = self.field("beta"), reference.sizes[reference.k + self.side]
        require(np.isfinite(self.beta).all(), "it is not finite", "β")
        self.point = reference.whole.point(self.beta, self.side)
        self.residual = reference.whole.residual(self.point)
        self.clear = None if self.ridge else reference.clear(reference.used)
        # A model has one rank, which another column's ridge may have raised.
        self.has_rank = found.rank is not None and not np.any(getattr(found, "ridge", 0))
        self.dropped = False
        if self.clear:
            self.dropped = (found.rank if self.has_rank else self.clear.rank) < reference.whole.rank

    def field(self, name: str) -> Any:
        values = np.asarray(getattr(self.found, name))
        return values[..., self.side] if self.reference.table.y.shape[1] > 1 else values

    def check_beta(self) -> float:
        """Returns its error, or 0 if directions were dropped."""
        if self.dropped:
            self._check_dropping()
            return 0.0
        truth = self.exact.beta[:, self.side].astype(float)
        error = _distance(self.beta, truth)
        words = f"{self.found.status} promised {self.promised:.1e}, and the error is {error:.1e}"
        require(error <= 10 * self.promised, words, "β")
        self._check_loss(truth)
        if self.clear:
            # The exact β, once rounded, may itself fit worse than a shorter one. That is no fault if it is harmless.
            rounded = min(ROUNDING * self.reference.terms(truth, self.side), 1e-3 * self.total)
            self._check_loss(self.clear.beta[:, self.side], excused=rounded)
        return error

    def _check_dropping(self) -> None:
        reference, weights = self.reference, self.reference.weights / self.reference.weights.max()
        rank, least, rival = self.found.rank, self.clear.rank, self.clear.beta[:, self.side]
        if reference.table.weighting == "pinned":
            # Pinned rows hide the others from LAPACK, but the size of a row does not change the rank.
            least = reference.clear(reference.used, np.sign(weights)).rank
        require(rank is None or rank >= least, f"it is {rank}, not {least}", "the rank")
        # A direction that is dropped may hold up to six standard deviations of y.
        spare = max(1.0, weights.sum() ** 2 / np.sum(weights**2) - reference.k)
        dropped = reference.whole.rank - (rank if self.has_rank else self.clear.rank)
        self._check_loss(rival, (1 + 36 * dropped / spare) ** 0.5)
        if reference.intercept and (freedom := len(reference.used) - 1 - reference.whole.rank) > 0:
            # A weak one that holds more must be kept. Without an intercept, it may hold the mean of y too. The noise
            # is known only from the spare rows, so the test is Student's, and without any there is none.
            deviations = max(6, scipy.stats.t.isf(1e-9, freedom))
            chance = (1 + deviations**2 * dropped / spare) ** 0.5
            self._check_loss(reference.clear(reference.used, as_double=True).beta[:, self.side], chance)
        if self.has_rank and rank == self.clear.rank:
            length, other = np.linalg.norm(self.beta), np.linalg.norm(rival)
            holds = length <= 10 * other or self.promised >= 0.1
            require(holds, f"it is {length:.3g}, and {other:.3g} would do", "the length of β")

    def _check_loss(self, rival: Array, chance: float = 1.0, excused: float = 0.0) -> None:
        loss, best = (self.reference.loss(beta, self.side, self.ridge) for beta in (self.beta, rival))
        slack = 10 * self.tol * self.total + max(excused, ROUNDING * self.reference.terms(rival, self.side))
        require(loss <= chance * best * (1 + 1e-9) + slack, f"it is {loss:.12g}, not {best:.12g}", "the loss")

    def check_intercept(self) -> None:
        whole, reported, right = self.reference.whole, self.field("intercept"), -float(self.point[0])
        root = float(whole.weight) ** 0.5
        sizes = np.abs(whole.means.astype(float)) + self.reference.sizes / root
        allowed = ROUNDING * self.reference.terms(self.beta, self.side, sizes) + self.tol * self.total / root
        require(
            abs(reported - right) <= allowed * whole.intercept,
            f"it is {reported}, not {right}",
            "the intercept",
        )

    @property
    def blur(self) -> float:
        """By how much the norm of the residual may be off."""
        rounding = ROUNDING * self.reference.terms(self.beta, self.side)
        return float(self.digits * self.residual + max(rounding, 1e-10 * self.total))

    def check_r2(self) -> None:
        reported = self.field("rmse") * float(self.reference.whole.weight) ** 0.5
        require(
            abs(reported - self.residual) <= self.blur,
            f"the residual is {self.residual}, not {reported}",
            "R²",
        )
        if self.total:
            share, blur = self.residual / self.total, self.blur / self.total
            holds = abs(1 - share**2 - self.field("r2")) <= blur * (2 * share + blur) + 4 * EPS
            require(holds, f"it is {self.field('r2')}, not {1 - share**2}", "R²")

    def check_scores(self) -> None:
        """Of the chosen ridge, and with folds of the two extreme ones too."""
        ridges, scores = [float(ridge) for ridge in self.found.ridges], self.field("cv_errors")
        chosen = ridges.index(self.ridge)
        require(not (scores < scores[chosen]).any(), "another has a smaller error", "the choice of a ridge")
        if len(self.reference.folds) == 1:
            check = self._check_generalized if self.found.cv_method == "generalized" else self._check_left_out
            check(scores[chosen] ** 0.5)
            return
        said = re.findall(r"infinite for the ridge ([^:]+):", " ".join(self.found.warnings))
        unknown = [float(each) for line in said for each in line.split(",")]
        for index in {0, chosen, len(ridges) - 1}:
            if not np.isclose(unknown, ridges[index], 1e-5, 0).any() or scores[index] < np.inf:
                self._check_folds(ridges[index], scores[index] ** 0.5)

    def _check_generalized(self, reported: float) -> None:
        whole, rows = self.reference.whole, len(self.reference.used)
        if self.dropped and not self.has_rank:
            return
        if (
            spare := rows - (self.found.rank + whole.intercept if self.dropped else self.exact.freedom)
        ) < 0.5:
            return
        if self.dropped:
            score, bound = np.array([self.residual, self.blur]) / float(whole.weight) ** 0.5
        else:
            score, bound = self._score(self.exact, whole, whole), self._bound(self.exact, whole, whole)
        right = score * rows / spare
        holds = abs(reported - right) <= self._least_slack(right) + bound * rows / spare
        require(holds, f"its root is {reported:.9g}, not {right:.9g}", "the generalized cross-validation")

    def _check_left_out(self, reported: float) -> None:
        """An infinite score says that it is unknown. An update cannot read its earlier rows again."""
        reference, whole = self.reference, self.reference.whole
        root, name = float(whole.weight) ** 0.5, "the leave-one-out error"
        if reference.table.update_at:
            return
        require(reported >= (self.residual - self.blur) / root, "it is below that on the rows seen", name)
        if self.dropped or reported == np.inf:
            return
        weights, point = (
            reference.weights[reference.used],
            whole.point(self.exact.beta[:, self.side], self.side),
        )
        slack = self.exact.slacks(reference.rows.values(reference.used), weights)
        errors = np.sqrt(weights) * reference.rows.times(point)[reference.used] / slack
        right, condition = np.linalg.norm(errors) / root, ROUNDING * self.exact.condition(reference.sizes)
        bound = (self._bound(self.exact, whole, whole) + condition * right) / slack.min()
        require(
            abs(reported - right) <= self._least_slack(right) + bound,
            f"its root is {reported:.9g}, not {right:.9g}",
            name,
        )

    def _check_folds(self, ridge: float, reported: float) -> None:
        splits = self.reference.splits
        fits = [ExactFit(others, ridge) for others, _, _ in splits]
        scores = [
            self._score(exact, others, own) for exact, (others, own, _) in zip(fits, splits, strict=True)
        ]
        right = _root_mean(scores)
        # Without k × k matrices, their squares are promised four digits.
        slack = self._least_slack(right) + 5e-5 * right * (self.reference.table.route == "cramped")
        if (miss := abs(reported - right) - slack) <= 0:
            return
        ranges = []
        for exact, score, (others, own, rows) in zip(fits, scores, splits, strict=True):
            if not ridge and (clear := self.reference.clear(rows)).rank < others.rank:
                # This fit may drop any of its weak directions, so only the order of its score is known.
                low, high = sorted([score, self._score(clear, others, own)])
                low, high, bound = low / 10, 10 * high, self._bound(clear, others, own)
            else:
                low, high, bound = score, score, self._bound(exact, others, own)
            ranges.append((max(0.0, low - bound), high + bound))
        least, most = map(_root_mean, zip(*ranges, strict=True))
        words = f"at the ridge {ridge:g} their root is {reported:.9g}, not {right:.9g}"
        require(miss <= (right - least if reported < right else most - right), words, "the folds' errors")

    def _score(self, fitted: ExactFit | Clear, seen: Sums, held: Sums) -> float:
        """The root mean squared error on the rows ``held`` of what was ``fitted`` to the rows ``seen``."""
        return held.residual(seen.point(fitted.beta[:, self.side], self.side)) / float(held.weight) ** 0.5

    def _least_slack(self, score: float) -> float:
        spread = self.total / float(self.reference.whole.weight) ** 0.5
        return float(self.digits * score + 10 * self.tol * spread)

    def _bound(self, fitted: ExactFit | Clear, seen: Sums, held: Sums) -> float:
        """On the change of that score: the usual first-order bound for least squares, as those rows see it."""
        reference, beta = self.reference, fitted.beta[:, self.side]
        sizes, spreads = seen.norms(reference.whole), held.norms(seen) / float(held.weight) ** 0.5
        residual = seen.residual(seen.point(beta, self.side))
        moved = reference.terms(beta, self.side, sizes) + fitted.condition(sizes) * residual
        return ROUNDING * (fitted.condition(spreads) * moved + reference.terms(beta, self.side, spreads))

    def check_errors(self) -> None:
        reference, exact, rows = self.reference, self.exact, len(self.reference.used)
        if (spare := rows - exact.freedom) < 0.5:
            return
        reported = np.append(self.field("intercept_error"), self.field("standard_errors"))
        require(np.isfinite(reported).all(), "they are not finite", "the standard errors")
        # From an estimate of 0.1 on, a warning says that they have no sure digit.
        if self.dropped or self.found.error_estimate >= 0.1:
            return
        point = reference.whole.point(exact.beta[:, self.side], self.side)
        units = np.sqrt(exact.variances(reference.whole.gram) / spare)
        right = classical = units * reference.whole.residual(point)
        condition = ROUNDING * exact.condition(reference.sizes)
        allowed = units * (self.blur + condition * self.residual)
        if self.found.errors == "robust":
            squares = np.square(reference.weights * reference.rows.times(point))
            if squares.any():
                right = np.sqrt(exact.variances(reference.rows.gram(squares, reference.used)) * rows / spare)
            # One residual may count for all, and a variance near zero is a difference of larger ones.
            allowed = allowed * rows**0.5 + np.hypot(right, self.digits**0.5 * classical) - right
        allowed += (self.digits + condition) * right
        if reference.table.v is not None or self.ridge or reference.whole.rank < reference.k:
            # Coefficients then mix, so each is as sure as β is as a whole.
            means = reference.whole.means[: reference.k].astype(float) @ reference.v
            size = np.linalg.norm(right[1:])
            allowed[0] += min(condition + 10 * self.found.error_estimate, 1) * size * np.linalg.norm(means)
            allowed[1:] += min(condition + 10 * self.promised, 1) * size
        for said in re.findall(r"moved them by (\S+) of their norm", " ".join(self.found.warnings)):
            allowed += min(10 * float(said), 1) * np.linalg.norm(right)
        worst = int(np.argmax(np.abs(reported - right) - allowed))
        holds = abs(reported[worst] - right[worst]) <= allowed[worst]
        require(
            holds, f"number {worst} is {reported[worst]:.9g}, not {right[worst]:.9g}", "the standard errors"
        )


def _call(command: Any, table: Table, rows: slice, **more: Any) -> Any:
    weights, y = None if table.weights is None else table.weights[rows], table.y[rows]
    with warnings.catch_warnings(), taking(table.route):
        warnings.simplefilter("ignore", fk.ConvergenceWarning)
        warnings.simplefilter("ignore", fk.InputWarning)
        y = y if y.shape[1] > 1 else y[:, 0]
        return command(table.u(rows), table.v, y, weights=weights, threads=1, **table.options, **more)


def _outcome(sides: list[Side]) -> str:
    error, status = max(side.check_beta() for side in sides), str(sides[0].found.status)
    if any(side.dropped for side in sides):
        return f"{status}, with directions dropped"
    return f"{status}, a false alarm" if status != "converged" and error <= sides[0].tol else status


def _refusal(reference: Reference) -> str:
    ridge = reference.table.options["ridge"]
    easy = reference.is_well_conditioned(0.0 if ridge == "auto" else float(np.min(ridge)))
    cramped = reference.table.route == "cramped"
    return "refused" + ", though well conditioned" * easy + ", without room for k × k" * cramped


def _check_update(updated: fk.Model, whole: fk.Model, sides: list[Side]) -> None:
    """Without a ridge, the two must agree on which weak directions to keep."""
    if whole.status == "not_converged" or np.any(updated.ridge) or np.any(whole.ridge):
        return
    betas = whole.beta.reshape(len(whole.beta), -1)
    for side in sides:
        allowed = 10 * (side.promised + max(side.tol, whole.error_estimate))
        distance = _distance(side.beta, betas[:, side.side])
        require(
            distance <= allowed or allowed >= 1, f"it is {distance:.1e} from one fit of all rows", "an update"
        )


def _distance(beta: Array, truth: Array) -> float:
    return float(np.linalg.norm(beta - truth) / max(np.linalg.norm(truth), 1e-150))


def _root_mean(values: Sequence[float]) -> float:
    return float(np.hypot.reduce(values) / len(values) ** 0.5)
