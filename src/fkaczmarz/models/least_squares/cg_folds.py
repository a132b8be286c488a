"""K-fold cross-validation of many ridges without k × k matrices.

Each fold is one more column of the same passes, and one Krylov space serves every ridge. Only the predictions for the
rows that were left out are kept. With the gradient g, they err by at most ‖X_held‖ ‖g‖ / λ, and the steps go on
until that proves four digits of each mean squared error. On text it overstates the error some 10⁵ times, so they
also end once it proves the first digit, and four have stood still while it fell tenfold. A ridge for which rounding
rules the proof out, such as 0, is fitted alone.
"""

import math

import numpy as np

from fkaczmarz.arrays import EPS, Array, norms, ratio, spans, squares
from fkaczmarz.design.passes.kernels import FoldGradient
from fkaczmarz.linalg.iterative.cg import Krylov, Shifted, iterate
from fkaczmarz.models.penalties.grid import Grid, in_bulk, without_largest
from fkaczmarz.records import dataclass, replace
from fkaczmarz.runtime.threads import blas_threads
from fkaczmarz.solvers.matrix_free.descent import DRIFT, MOST_STEPS, share_done
from fkaczmarz.solvers.matrix_free.normal import Normal, frobenius
from fkaczmarz.solvers.matrix_free.solving import solve_normal
from fkaczmarz.solvers.problem.suspects import suspects
from fkaczmarz.solvers.v_products import v_adjoint_times, v_times

#: The relative error of a root mean square whose square has four digits.
_ACCURACY = 5e-5
#: Errors that stand still are trusted if the bound is within this factor of that, and has fallen by the second.
_UNPROVEN, _FALL = 1000.0, 10.0
#: The automatic grid has this many values in each decade. It starts at a hundredth of a typical squared singular
#: value, since the steps grow with the inverse root of the ridge, and ends at ten times their sum. It may grow so far.
_PER_DECADE, _WINDOW, _LOWER = 2, (1e-2, 10.0), 1e-4
#: So many sizes between those two leave no gap in the grid. A column below this share of the first gets its own.
_RUNGS, _OTHER_UNIT = 8, 1e-4
#: Vectors with an entry for each row, besides the two for each ridge.
_ROW_VECTORS = 9


@dataclass
class _Path:
    """The shared steps that are under way."""

    krylov: Krylov
    shifted: Shifted
    #: What the mean of the other folds leaves of each row of y, m × r.
    residuals: Array
    #: The errors and the norms of the gradients after each step, steps × 2 × ridges × r.
    history: Array
    #: The largest eigenvalue that has shown in any fold.
    high: float = 0.0


@dataclass
class PathErrors:
    """Root mean squared errors, ridges × folds × r. NaN until they are known, and infinite if they cannot be."""

    errors: Array
    #: How many ridges have had their shared steps.
    shared: int = 0
    path: _Path | None = None


def automatic_grid(normal: Normal, free: int) -> Grid:
    """Ridges around the squared norms of the columns, since the singular values are unknown."""
    penalised = without_largest(normal.sizes, free)
    sizes, problem = penalised[penalised > 0], normal.run.problem
    if sizes.size:
        # The squares of all columns are shared among no more singular values than there are rows and components.
        typical = float(np.median(sizes)) * max(1.0, len(sizes) / min(problem.shape)) ** 0.5
        bulk = frobenius(sizes[in_bulk(sizes), None])
        ladder = np.geomspace(typical, max(typical, bulk), _RUNGS)
        # A few columns that are far smaller than the typical one are in other units. Many are rare words.
        small = sizes[(sizes < _OTHER_UNIT * typical) & ~suspect_in(normal)[penalised[:, 0] > 0]]
        sizes = np.concatenate([small, ladder, [frobenius(penalised)]])
    return Grid.around(sizes, problem.with_ridge(1.0).damping, _PER_DECADE, _WINDOW, _LOWER)


def suspect_in(normal: Normal) -> Array:
    """Which of the n columns may hold only rounding error. None with V."""
    if normal.run.problem.v_tall is not None:
        return np.zeros(len(normal.sizes), bool)
    return suspects(normal.run.problem, normal.run.settings.rcond, normal.u_sizes / normal.weight**0.5)


@blas_threads(1)
def held_out_errors(
    normal: Normal, dampings: Array, scores: PathErrors, most_steps: float | None = None
) -> Array:
    """The roots (ridges × r) of the mean, over the folds, of the mean squared error of a fit to the others.

    It fills in what ``scores`` lacks.
    ``most_steps`` limits the shared steps, and as many for each fold those of all the fits alone together.
    """
    run, count, n_targets = normal.run, len(normal.used), normal.rows.n_targets
    order = np.argsort(-dampings, kind="stable")[: np.count_nonzero(dampings)]
    vectors = normal.room // (run.problem.shape[0] * n_targets * run.problem.dtype.itemsize)
    together = (vectors - _ROW_VECTORS) // 2
    # A fit alone takes about as many passes as the shared steps, but for one fold.
    share = 1 / (1 + count * (len(dampings) - len(order)))
    for low, high in spans(scores.shared, len(order), together) if together > 0 else ():
        with run.runtime.part(share * low / len(order), share * high / len(order)):
            scores.errors[order[low:high]] = _SharedSteps(normal, dampings[order[low:high]]).errors(
                scores, most_steps
            )
        scores.shared, scores.path = high, None
    missing, targets = np.argwhere(np.isnan(scores.errors).any(axis=2)), np.arange(n_targets)
    each = most_steps and most_steps * count / max(count, len(missing))
    marks = np.linspace(share * (together > 0), 1, len(missing) + 1)
    for index, (ridge, fold) in enumerate(missing.tolist()):
        if np.isinf(scores.errors[ridge]).any():
            continue
        others, own = normal.without(fold), normal.only(fold)
        with run.runtime.part(marks[index], marks[index + 1]):
            outcome = solve_normal(others, float(dampings[ridge]), targets, each)
        if outcome.failure or not (outcome.verdict.converged or outcome.verdict.error <= _ACCURACY / 10):
            scores.errors[ridge] = np.inf
        else:
            scores.errors[ridge, fold] = others.slope(outcome.beta, targets, own).residuals / own.weight**0.5
        run.state.cg.search = None
    errors: Array = np.hypot.reduce(scores.errors, axis=1) / count**0.5
    return errors


class _SharedSteps:
    """Multi-shift conjugate gradients on all folds, for ``dampings`` that fall. The last one takes the steps."""

    def __init__(self, normal: Normal, dampings: Array) -> None:
        self._normal, self._run, self._ridges = normal, normal.run, dampings**2
        others = [normal.without(fold) for fold in normal.used]
        self._sides = normal.rows.n_targets
        codes = normal.folds.codes.rows(0, normal.folds.codes.shape[0])[:, 0]
        #: The rows are kept in the order of their folds, which lie between these edges.
        self._order = slice(None) if normal.folds.edges else np.argsort(codes, kind="stable")
        self._edges = np.append(0, np.bincount(codes).cumsum())
        self._means = np.array([each.means[0] for each in others])
        self._target_means = np.concatenate([each.means[1] for each in others])
        self._y_norms = np.array([each.rounded_y_norms for each in others])
        self._whole = frobenius(normal.rounded_sizes)
        del others
        self._roots = np.sqrt(normal.columns.weight)[:, None]
        # The rows of a fold are centred on the means of the others, which adds to their norm.
        gaps = np.array([normal.only(fold).means[0] for fold in normal.used]) - self._means
        self._gaps = self._roots * norms(v_adjoint_times(self._run, gaps.T.conj()))[:, None]
        self._image = np.empty(0)

    def errors(self, scores: PathErrors, most_steps: float | None) -> Array:
        """Ridges × folds × r, with NaN for a ridge whose errors were not proven."""
        run, ridges = self._run, self._ridges
        count, n_targets = len(self._means), self._sides
        owners = np.repeat(
            np.arange(count * n_targets).reshape(count, n_targets), np.diff(self._edges), axis=0
        )
        if scores.path is None:
            zeros = np.zeros((run.problem.shape[2], count * n_targets), run.problem.dtype)
            krylov = Krylov.start(self._pass(zeros, np.tile(np.arange(n_targets), count)))
            shifted = Shifted.start(len(ridges), count * n_targets, self._image)
            scores.path = _Path(krylov, shifted, self._image, np.zeros((0, 2, len(ridges), n_targets)))
        path, state, shifted = scores.path, scores.path.krylov, scores.path.shifted

        def apply(z: Array) -> Array:
            image = self._pass(z, np.full(count * n_targets, -1))
            np.subtract(ridges[-1] * z, image, out=image)
            return image

        most = math.inf if run.runtime.limits.given else min(MOST_STEPS, 10 * len(state.x) + 50)
        most = most_steps or most
        errors, proven, short = self._review(path)
        for _ in iterate(apply, state) if short > 1 else ():
            shifted.follow(state, ridges - ridges[-1], self._image, owners)
            path.high = max(path.high, float(state.last_curvatures().max()))
            errors, proven, short = self._review(path)
            run.runtime.tally.iterations += 1
            gained = float(ratio(squares(state.residual), state.initial).max()) ** 0.5
            run.runtime.advance(share_done(gained, short))
            if short <= 1 or len(state.step_lengths) >= most:
                break
            run.runtime.before_iteration()
        return np.where(proven[:, None, None], errors, np.nan)

    def _pass(self, beta: Array, targets: Array) -> Array:
        """X*r for each fold's fit. The residuals of the rows that were left out are put aside."""
        run, normal = self._run, self._normal
        x = np.ascontiguousarray(v_times(run, beta))
        intercepts = self._target_means * (targets >= 0)
        columns = np.arange(len(targets))
        intercepts -= np.dot(self._means, x)[columns // self._sides, columns]
        job = FoldGradient(
            x, targets=targets, intercepts=intercepts, height=normal.height(x), count=len(self._means)
        )
        rows, tasks = normal.tasks(x)
        gradient, _, totals, image = run.runtime.sweep(job, replace(rows, folds=normal.folds.codes), tasks)
        gradient, self._image = np.asfortranarray(gradient), image[self._order]
        for column, total in enumerate(totals if normal.intercept else ()):
            gradient[:, column] -= total * self._means[column // self._sides].conj()
        return gradient if run.problem.v_tall is None else v_adjoint_times(run, gradient)

    def _review(self, path: _Path) -> tuple[Array, Array, float]:
        """The errors, for which ridges they are proven, and the worst shortfall among those that still can be."""
        normal, ridges, state, shifted = self._normal, self._ridges[:, None, None], path.krylov, path.shifted
        shape = len(self._ridges), len(self._means), self._sides
        sums = [
            np.add.reduceat(np.abs(path.residuals + each) ** 2, self._edges[:-1]) for each in shifted.images
        ]
        errors, whole = np.sqrt(sums) / self._roots, self._whole
        # Any fold is among the rows of another fold's fit, whose norm shows within a few steps.
        high = 2 * path.high if len(state.step_lengths) > 2 else whole**2
        with np.errstate(all="ignore"):
            reach = (high**0.5 + self._gaps) / self._roots / ridges
            gradients = (shifted.shares * norms(state.residual)).reshape(shape)
            bound, gradients = reach * gradients, np.hypot.reduce(gradients, axis=1)
            # No ridge lets ‖β‖ exceed ‖y‖ / 2√λ.
            floor = reach * EPS * self._y_norms * (whole + DRIFT * high / (2 * ridges**0.5))
            bound, floor, size = (np.hypot.reduce(part, axis=1) for part in (bound, floor, errors))
            spread = normal.y_norms / normal.weight**0.5
            allowed = _ACCURACY * size + normal.run.settings.tol * spread
            hopeful = (floor <= allowed / 2).all(axis=1) | (len(state.step_lengths) <= 2)
            history = path.history = np.concatenate(
                [path.history[: len(state.step_lengths)], [[size, gradients]]]
            )
            # The steps back to the last one whose gradient was so much larger, which is included.
            larger = np.logical_or.accumulate(history[::-1, 1] >= _FALL * gradients)
            recent = np.concatenate([np.ones_like(larger[:1]), ~larger[:-1]])
            moved = np.where(larger[-1], (recent * np.abs(history[::-1, 0] - size)).max(axis=0), np.inf)
            error = np.minimum(bound, np.maximum(bound / _UNPROVEN, moved))
            short = ratio(error + floor, allowed).max(axis=1)
        return errors, short <= 1, float(short[hopeful].max(initial=0))
