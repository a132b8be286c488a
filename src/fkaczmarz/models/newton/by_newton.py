"""A fit by Newton's method, and the cross-validation of its ridge.

A *search* is one minimisation: of one fold with one ridge, or of all rows. The searches of a cross-validation share
their passes, and are numbered by their *place*: by ridge, and then by fold.
"""

import math
from dataclasses import field

import numpy as np

from fkaczmarz.arrays import EPS, Array, ceil_div, norms, spans
from fkaczmarz.design.centring import centred, typical_values
from fkaczmarz.design.passes.kernels import ColumnSums
from fkaczmarz.errors import InputError
from fkaczmarz.linalg.dead_columns import DEVIATIONS
from fkaczmarz.linalg.subspace import RUINED
from fkaczmarz.models.covariance.clustered import clustered_covariance, small_sample_factor
from fkaczmarz.models.covariance.determined import undetermined
from fkaczmarz.models.covariance.sandwich import Sandwich
from fkaczmarz.models.estimate import Estimate
from fkaczmarz.models.families.base import Likelihood
from fkaczmarz.models.families.logistic import Logistic
from fkaczmarz.models.fitter import Fitter, Task
from fkaczmarz.models.newton.coordinates import (
    Coordinates,
    choose_coordinates,
    plain_coordinates,
    whitened,
    with_all_classes,
)
from fkaczmarz.models.newton.curvature import invert
from fkaczmarz.models.newton.demands import Allowance, costs_of
from fkaczmarz.models.newton.distinct import distinct_rows
from fkaczmarz.models.newton.evidence import is_negligible, judge
from fkaczmarz.models.newton.fold_auc import cross_validated_auc
from fkaczmarz.models.newton.likelihood import Query
from fkaczmarz.models.newton.minimiser import Minimiser, MinimiserState, Start, affordable_shape, minimise
from fkaczmarz.models.newton.null_fit import null_fit_with_offset
from fkaczmarz.models.newton.objective import Objective, fold_totals
from fkaczmarz.models.newton.together import Eigenbasis, Fits, Together, is_worthwhile
from fkaczmarz.models.penalties.grid import Grid, in_bulk, without_largest
from fkaczmarz.records import dataclass, replace
from fkaczmarz.runtime.limits import Stop
from fkaczmarz.solvers.forming import quick_beta
from fkaczmarz.solvers.outcome import UNFITTING
from fkaczmarz.solvers.problem.suspects import column_titles
from fkaczmarz.solvers.reduced.summary import WeightTotals
from fkaczmarz.solvers.reduced.system import row_space
from fkaczmarz.solvers.v_products import v_times
from fkaczmarz.solvers.verdict import WORST_ERROR, Outcome, Verdict

#: The automatic grid has this many values in each decade. It reaches from a hundredth of each column's curvature
#: to ten times that of all together, with so many rungs between those, and may grow down by this factor.
_PER_DECADE, _WINDOW, _RUNGS, _LOWER = 2, (1e-2, 10.0), 4, 1e-12
#: β is corrected, at most so often, while its predictors typically differ from those of its coordinates by this much.
_CORRECTIONS, _NEGLIGIBLE = 3, 1e-10
#: A column takes part in an escape to infinity if it moves the predictors by this share of the most that any does.
_ESCAPE_SHARE = 0.1
#: Whitening makes sparse rows dense, which is affordable up to so many multiplications.
_DENSE_WORK = 1e10
#: For the time left: the groups of searches that show a trend, and the usual work of the last over that of the first.
_RECENT_GROUPS, _USUAL_EASING = 3, 0.1


@dataclass
class NewtonState:
    #: What is taken from each column of U, if there is an intercept.
    shift: Array | None = None
    #: The sizes that the automatic grid lies around.
    sizes: Array | None = None
    coordinates: Coordinates | None = None
    #: The mean loss on the fold of each search that is done, by ridge and then by fold.
    losses: list[float] = field(default_factory=list)
    #: The searches under way: on folds, by their place in that order, and on all rows.
    folds: dict[int, MinimiserState] = field(default_factory=dict)
    whole: MinimiserState = field(default_factory=MinimiserState)
    #: By place: the mean losses that have not yet joined ``losses``.
    scores: dict[int, float] = field(default_factory=dict)
    #: The preconditioner that fits share, the fits that are under way with it, and by place where it left the others.
    basis: Eigenbasis | None = None
    together: Fits | None = None
    starts: dict[int, Start] = field(default_factory=dict)
    #: With two classes: by place, where the searches ended whose ridge may be the best, and then that one's AUC.
    ends: dict[int, Array] = field(default_factory=dict)
    auc: float | None = None


class ByNewton(Fitter):
    unscored = "the fit to some folds found no minimum, as when their classes are separable"

    def __init__(self, task: Task, state: NewtonState, family: Likelihood, allowance: Allowance) -> None:
        super().__init__(task)
        run, intercept, self._allowance = task.run, bool(task.request.intercept), allowance
        self.found = Estimate.empty(run.problem, family.predictors + (family.predictors > 1))
        self._state = state
        if intercept and state.shift is None:
            state.shift = typical_values(run.problem.rows, run.rng(4))[0]
        rows = replace(
            centred(run.problem.rows, self._state.shift),
            folds=task.folds.codes if task.folds.count > 1 else None,
            offsets=task.offset,
        )
        space, costs = row_space(run), costs_of(run.problem.inputs, intercept, family.predictors)
        distinct = distinct_rows(run, rows)
        plain, sums = (
            plain_coordinates(space, int(intercept)),
            fold_totals(distinct or rows, family, task.folds.count),
        )
        self._objective = Objective(
            run, rows, family, space, plain, costs, allowance.richest, *sums, distinct=distinct
        )
        if task.offset:
            null = null_fit_with_offset(
                distinct or rows, family, self._objective.totals.sum(axis=0), intercept
            )
            self._objective = replace(self._objective, null_with_offset=null)
        #: The scaled ridge and the fold of each fit that was asked for so far.
        self._fits: list[tuple[float, int]] = []

    def grid(self) -> Grid:
        if self._state.sizes is None:
            self._state.sizes = self._curvature_roots()
        return Grid.around(self._state.sizes, self._scaled_ridge(1.0) ** 0.5, _PER_DECADE, _WINDOW, _LOWER)

    def score(self, ridges: tuple[float, ...], batch: int) -> Array | None:
        """The mean over the folds of the weighted mean loss on the fold, of a fit to the others."""
        if not batch:
            self._choose_coordinates(self._scaled_ridge(min(ridges)))
        if self.task.folds.count == 1:
            return None
        state, runtime = self._state, self.run.runtime
        folds = np.flatnonzero(self._objective.weights[:-1]).tolist()
        self._fits += [(self._scaled_ridge(ridge), fold) for ridge in ridges for fold in folds]
        places = range(len(state.losses), len(self._fits))
        runtime.announce(f"cross-validating, round {batch + 1}" if batch else "cross-validating", 0.0, 0.0)
        done = self._score_together(places)
        left = [place for place in places if place not in state.scores]
        groups, works = list(spans(0, len(left), self._allowance.together)), list[float]()
        for low, high in groups:
            with runtime.part(*(done + (1 - done) * end for end in _next_stretch(works, len(groups)))):
                works.append(self._score_apart(left[low:high]))
        runtime.advance(1.0)
        state.losses += [state.scores.pop(place) for place in places]
        means = np.reshape(state.losses[: len(self._fits)], (-1, len(folds))).mean(axis=1, keepdims=True)
        return np.asarray(means[-len(ridges) :])

    def _score_together(self, places: range) -> float:
        """Advance these fits with one preconditioner, where that pays. Return the share of their work that is done."""
        objective, state, allowance = self._objective, self._state, self._allowance
        under_way = state.together.places if state.together else ()
        costs, begun = objective.costs, {*state.scores, *state.folds, *state.starts, *under_way}
        # Without a ridge there may be no minimum, which only a Hessian shows.
        waiting = [place for place in places if place not in begun and self._fits[place][0]]
        size = min(len(waiting), allowance.without_hessians)
        # An eigenbasis is dense, and comes from a Gram matrix of the columns as they are.
        suitable = objective.coordinates.to_t is None and (
            not costs.sparse or affordable_shape(costs, allowance.richest, allowance.poorest) != "diagonal"
        )
        if not (size and suitable and (state.basis or is_worthwhile(objective, size))):
            waiting = []
        # The scores of listed ridges are what the user asked for, so each gets all its digits.
        earlier = None if self.request.ridges else state.losses
        share = (len(waiting) + len(under_way)) / max(1, len(places))
        groups = bool(state.together) + ceil_div(len(waiting), max(1, size))
        done, handed_over, works = 0.0, 0.0, list[float]()
        while places and (state.together or waiting):
            if not state.basis:
                state.basis = Eigenbasis.of(objective, min(self._fits[place][0] for place in waiting))
                self.run.runtime.pass_stored()
            group = {} if state.together else {place: self._fits[place] for place in waiting[:size]}
            state.together, waiting = state.together or Fits.at_start(objective, group), waiting[len(group) :]
            low, high = (share * end for end in _next_stretch(works, groups))
            together = Together(objective, state.basis, state.together, state.starts, state.scores, earlier)
            together.start_from(self._nearest_starts([ridge for ridge, _ in group.values()]))
            whole_fits = allowance.richest == "full" and allowance.together > 1
            handed_over += (high - low) * (
                1 - together.run(low - handed_over, high - low, whole_fits=whole_fits)
            )
            done = high - handed_over
            works.append(state.together.spent)
            state.together = None
        return done

    def _nearest_starts(self, ridges: list[float]) -> dict[int, Array]:
        """By fold, the point of the earlier fit whose ridge is nearest to any of ``ridges``."""
        starts = self._state.starts if ridges else {}
        distances = {place: np.abs(np.log(ridges) - math.log(self._fits[place][0])).min() for place in starts}
        # A nearer one replaces those before it.
        order = sorted(starts, key=lambda place: (-distances[place], place))
        return {self._fits[place][1]: starts[place].point for place in order}

    def _score_apart(self, places: list[int]) -> float:
        """Finish these fits, each with its own Hessian. Return their work."""
        objective, state = self._objective, self._state
        group = [
            Minimiser(
                objective,
                state.folds.setdefault(place, MinimiserState()),
                *self._fits[place],
                state.starts.get(place),
            )
            for place in places
        ]
        work = minimise(objective, group, "cross-validating")
        for place, fit in zip(places, group, strict=True):
            state.scores[place] = fit.held_out_loss()
            del state.folds[place]
            if self._has_two_classes:
                state.ends[place] = fit.search.point
        self._forget_beaten_ends()
        return work

    def _forget_beaten_ends(self) -> None:
        """Keep the folds' fits only for ridges that may still be the best, whose AUC will be wanted."""
        state = self._state
        losses: dict[float, float] = {}
        for place, (ridge, _) in enumerate(self._fits if state.ends else ()):
            loss = state.losses[place] if place < len(state.losses) else state.scores.get(place, np.nan)
            losses[ridge] = losses.get(ridge, 0) + loss
        # A ridge with a fold still to come has NaN, and stays.
        least = min((loss for loss in losses.values() if loss < np.inf), default=0) * (1 + 4 * EPS)
        state.ends = {
            place: end for place, end in state.ends.items() if not losses[self._fits[place][0]] > least
        }

    @property
    def _has_two_classes(self) -> bool:
        return isinstance(family := self._objective.family, Logistic) and family.predictors == 1

    def _rank_folds(self, ridge: float) -> None:
        """Find the cross-validated AUC of that ridge, if its fit to each fold is at hand."""
        state, places = self._state, [place for place, fit in enumerate(self._fits) if fit[0] == ridge]
        ends = {place: start.point for place, start in state.starts.items()} | state.ends
        if state.auc is None and places and set(places) <= set(ends):
            self.run.runtime.announce("ranking the folds")
            state.auc = cross_validated_auc(
                self._objective, {self._fits[each][1]: ends[each] for each in places}
            )
        state.ends, self.found.cv_auc = {}, None if state.auc is None or math.isnan(state.auc) else state.auc

    def _mean_of_folds(self, ridge: float) -> Start | None:
        """A start for the fit of all rows, if the fits to the folds have left theirs."""
        starts = self._state.starts
        own = [starts[place] for place, fit in enumerate(self._fits) if fit[0] == ridge and place in starts]
        if not own:
            return None
        return Start(
            *(np.mean(parts, axis=0) for parts in zip(*((s.point, s.products) for s in own), strict=True))
        )

    def solve(self) -> None:
        run, ridge = self.run, self._scaled_ridge(self.found.ridge[0])
        if self._has_two_classes and self.found.scores is not None and np.isfinite(self.found.scores).any():
            self._rank_folds(ridge)
        start = self._mean_of_folds(ridge)
        rows, space, classes = self._objective.rows, self._objective.space, self._objective.costs.classes
        try:
            if ridge and self._objective.coordinates.dropped:
                # They were dropped for a ridge of 0 in the list, but any other ridge fits the columns as they are.
                self._set_coordinates(choose_coordinates(run, rows, space, ridge, classes))
            while True:
                self._fit = fit = Minimiser(self._objective, self._state.whole, ridge, start=start)
                minimise(self._objective, [fit], "fitting")
                if not (dead := self._fitted_dead_columns()).any():
                    break
                self._state.whole = MinimiserState()
                self._set_coordinates(
                    whitened(run, rows, space, 0.0, classes, dead | self._columns_left_out())
                )
        except Stop as stop:
            with run.runtime.uninterrupted():
                self._conclude()
            self.found.stop(str(stop))
        else:
            with run.finishing():
                self._conclude()

    def add_errors(self) -> None:
        """Find the standard errors, from one more pass for the exact Hessian, and for robust ones another."""
        objective, search, inverse = self._objective, self._fit.search, self._fit.inverse
        coordinates, costs, rows = objective.coordinates, objective.costs, objective.rows
        assert inverse is not None
        self.run.runtime.announce("finding the standard errors")
        x = coordinates.x(search.point)
        if search.ridge and (not costs.sparse or costs.rows * costs.width**2 <= _DENSE_WORK):
            # A ridge magnifies what rounding puts into a direction without data. Whitened rows put next to none there.
            coordinates = Coordinates(
                coordinates.constant, coordinates.x(inverse.root), coordinates.t(inverse.root)
            )
        grams = replace(objective, coordinates=coordinates).evaluate([Query(x, shape="full")])[0].grams
        root = invert("full", grams, 2, coordinates, search.ridge).root

        def moves(changes: Array) -> tuple[Array, Array]:
            change = coordinates.x(point := root @ changes)
            intercept = change[0] - rows.origin @ change[1:] if coordinates.constant else 0 * change[0]
            return intercept, coordinates.t(point)

        sandwich = Sandwich(self.run, objective.space, moves, self.task.scaled_means())
        if self.request.errors == "robust":
            sizes = search.sizes * search.curvature**0.5
            ((_, errors),) = sandwich.robust(
                rows, objective.family, x, np.arange(1), coordinates.x(root), sizes
            )
        elif self.request.errors == "clustered" and (groups := self.task.groups):
            white = clustered_covariance(self.run, rows, groups, objective.family, x, 0, coordinates.x(root))
            fitted = np.trace(root.T @ coordinates.gram(grams[0])[0] @ root) if search.ridge else len(root)
            count = self.found.mass.rows
            errors = sandwich.of_covariance(white)[:, None] * small_sample_factor(
                groups.count, count, count - fitted
            )
        else:
            covariance = root.T @ coordinates.gram(grams[0])[0] @ root if search.ridge else np.eye(len(root))
            # The passes scale the weights by the square of this.
            errors = sandwich.of_covariance(covariance)[:, None] * rows.scaling.weight
        self.found.errors, self.found.undetermined = errors, self._undetermined()

    def _scaled_ridge(self, ridge: float) -> float:
        """The ridge for the scaled U, V and weights."""
        problem = self.run.problem
        power = 2 * int(problem.beta_exponents[0] - problem.residual_exponents[0])
        with np.errstate(all="ignore"):
            scaled = float(np.ldexp(ridge, power))
        if ridge and not 1e-200 < scaled < 1e200:
            raise InputError(
                f"The ridge {ridge:g} is out of all proportion to the squares of UV's entries, which are about "
                f"1e{-power * math.log10(2):.0f} with their weights. Rescale U or V, or change `ridge`."
            )
        return scaled

    def _curvature_roots(self) -> Array:
        """Sizes for the grid: the roots of the loss's curvature at β = 0, along each column and along all together.

        A column of rounding errors does not count, unless y depends on it.
        """
        objective, constant = self._objective, self._objective.coordinates.constant
        self.run.runtime.announce("measuring the columns of U")
        (found,) = objective.evaluate(
            [Query(objective.coordinates.x(objective.start()), squares=True, shape="diagonal")]
        )
        (sums, squares), weight = found.grams.sum(axis=2), objective.weights.sum()
        curvatures = np.maximum(squares[1:] - sums[1:] ** 2 / sums[0] if constant else squares, 0)
        idle = np.abs(found.gradient[constant:]).max(axis=1) <= DEVIATIONS * np.sqrt(
            curvatures * weight / objective.costs.rows
        )
        dead = idle & objective.suspect_columns(np.sqrt(found.squares / weight))
        sizes = without_largest(
            np.sqrt(curvatures / found.grams.shape[2]) * objective.v_norms, self.request.free
        )
        if not (sizes := sizes[(sizes > 0) & ~dead]).size:
            return np.full(1, self._scaled_ridge(1.0) ** 0.5)
        bulk = sizes[in_bulk(sizes)]
        # The singular values of correlated columns lie anywhere up to the norm of them all.
        between = np.geomspace(bulk.max(), np.hypot.reduce(bulk), _RUNGS)
        return np.concatenate([np.unique(np.exp2(np.log2(bulk).round())), between, [np.hypot.reduce(sizes)]])

    def _choose_coordinates(self, least_ridge: float) -> None:
        objective, allowance = self._objective, self._allowance
        if kept := self._state.coordinates:
            self._set_coordinates(kept)
        elif affordable_shape(objective.costs, allowance.richest, allowance.poorest) != "diagonal":
            rows, classes = objective.rows, objective.costs.classes
            self._set_coordinates(choose_coordinates(self.run, rows, objective.space, least_ridge, classes))

    def _set_coordinates(self, coordinates: Coordinates) -> None:
        self._state.coordinates = coordinates
        self._objective = replace(self._objective, coordinates=coordinates)
        self.run.runtime.pass_stored()

    def _columns_left_out(self) -> Array:
        """A mask of the k columns of U that the coordinates leave out. Only for a fit without V."""
        to_t = self._objective.coordinates.to_t
        return np.zeros(self.run.problem.shape[1], bool) if to_t is None else np.asarray(~to_t.any(axis=1))

    def _fitted_dead_columns(self) -> Array:
        """The columns of U that hold only rounding error, and that a search without a ridge has fitted."""
        objective, search, inverse = self._objective, self._fit.search, self._fit.inverse
        if search.ridge or search.end == "separable" or inverse is None or objective.space.matrix is not None:
            return np.zeros(0, bool)
        roots = inverse.root.reshape(search.point.shape[1], len(search.point), -1)
        errors = np.column_stack([norms(objective.coordinates.t(root), axis=1) for root in roots])
        t, weight = objective.coordinates.t(search.point), objective.weights.sum() / objective.costs.rows
        idle = t.any(axis=1) & (np.abs(t) <= DEVIATIONS * errors * weight**0.5).all(axis=1)
        return np.asarray(idle & objective.suspect_columns(search.sizes))

    def _conclude(self) -> None:
        """Form β from where the search is, judge it, and put it in ``found``."""
        objective, search, inverse, found = self._objective, self._fit.search, self._fit.inverse, self.found
        coordinates, (beta, moved, gap) = objective.coordinates, self._form_beta()
        found.beta, found.mass = beta, WeightTotals.of(self.run.problem.rows)
        if coordinates.constant:
            found.anchor = objective.rows.origin, with_all_classes(coordinates.x(search.point)[:1])[0]
        if not search.scores.size or search.on_sample or inverse is None:
            return
        verdict = replace(judge(objective, search, inverse, moved), residuals=search.scores[:1])
        failure = self._explain_failure(verdict, is_negligible(objective, search, inverse)) or (
            UNFITTING if gap > RUINED else None
        )
        # Where there is no minimum, a short step says nothing.
        verdict = replace(verdict, error=1.0 if search.end == "separable" else min(verdict.error, 1.0))
        found.absorb(self.run, self.run.problem, Outcome(beta, verdict, failure))
        found.correct[:], found.null_losses[:] = search.scores[1], objective.null_fit()[1]
        if coordinates.to_t is None:
            found.rank = None if search.ridge else objective.space.width(self.run.problem.shape[1])
            return
        found.rank = self.run.rank = coordinates.to_t.shape[1] - coordinates.constant
        if objective.space.matrix is None:
            found.dead = np.flatnonzero(self._columns_left_out() & objective.suspect_columns(search.sizes))
        u = self.run.problem.inputs.u
        gain = norms(search.sizes[:, None] * coordinates.x(np.eye(len(search.point)))).max()
        within = f"no larger than the rounding errors of the type that {u.titled('U')} was saved in"
        if coordinates.dropped:
            self.run.runtime.warn(
                f"Dropped {coordinates.dropped} of the directions of UV, {within}, along which y has only noise. "
                "Dependent columns and surplus components leave those."
            )
        if coordinates.kept_weak:
            self.run.runtime.warn(
                f"Kept {coordinates.kept_weak} of the directions of UV, {within}, because y depends on that. If it is "
                "only rounding error, hold it back with `ridge='auto'`, or leave out the column that causes it."
            )
        elif search.ridge and u.epsilon * gain > 0.1:
            found.fail(
                f"Some columns of {u.titled('U')} depend on others to within the precision that they were saved in, so "
                "β fits their rounding errors. Raise `ridge`, or leave it out to have those directions dropped."
            )

    def _form_beta(self) -> tuple[Array, float, float]:
        """The scaled β, how far corrections moved it, and how far its predictors typically are from the search's."""
        objective, search, space = self._objective, self._fit.search, self._objective.space
        t = with_all_classes(objective.coordinates.t(search.point))
        if space.matrix is None:
            return t, 0.0, 0.0
        sizes = (
            search.sizes[objective.coordinates.constant :, None] if search.sizes.size else np.zeros((1, 1))
        )
        beta, wanted, moved = quick_beta(self.run, space, t), space.times(t), 0.0
        missing = 0 * wanted if space.basis is None else wanted - v_times(self.run, beta)
        for _ in range(_CORRECTIONS):
            if (gap := np.linalg.norm(sizes * missing)) <= _NEGLIGIBLE:
                break
            change = quick_beta(self.run, space, space.coordinates(missing))
            less = wanted - v_times(self.run, beta + change)
            if not np.linalg.norm(sizes * less) < gap / 2:
                break
            beta, missing, moved = beta + change, less, moved + float(np.linalg.norm(change))
        rounding = (
            EPS * np.linalg.norm(sizes[:, 0] * objective.v_norms) * np.abs(beta).max() / len(beta) ** 0.5
        )
        return beta, moved, float(np.linalg.norm(sizes * missing) + rounding)

    def _explain_failure(self, verdict: Verdict, negligible: bool) -> str | None:
        """Why the point that the search ended at is no answer, if it is none."""
        objective, search, inputs = self._objective, self._fit.search, self.run.problem.inputs
        if search.end == "separable":
            steps = quick_beta(
                self.run, objective.space, with_all_classes(objective.coordinates.t(search.direction))
            )
            if objective.space.matrix is None:
                steps *= search.sizes[objective.coordinates.constant :, None]
            shares = np.abs(steps).max(axis=1)
            columns = np.argsort(-shares, kind="stable")[
                : np.count_nonzero(shares >= _ESCAPE_SHARE * shares.max())
            ]
            cause = objective.family.explain_escape(
                column_titles(inputs.v or inputs.u, columns), steps[columns[0]]
            )
            self.found.unbounded = f"{cause[0].upper()}{cause[1:]}. So the likelihood has no maximum."
            return (
                f"{cause[0].upper()}{cause[1:]}. So the likelihood has no maximum, and β grows without bound. Add a "
                "ridge, as with `ridge=1` or `ridge='auto'`, or leave out what gives y away."
            )
        if verdict.converged or (verdict.acceptable and (negligible or verdict.error < WORST_ERROR)):
            return None
        return (
            f"The fit stopped improving at an estimated error of {min(verdict.error, 1):.1e}. Some rows are separable "
            f"or nearly so, or the columns nearly dependent. {'Raise' if search.ridge else 'Add a'} `ridge`."
        )

    def _undetermined(self) -> Array:
        """The indices of the coefficients that the data do not determine, judged without the ridge."""
        objective, search, run = self._objective, self._fit.search, self.run
        coordinates, space, rows = objective.coordinates, objective.space, objective.rows
        if search.ridge and coordinates.to_t is None:
            coordinates = choose_coordinates(run, rows, space, 0.0, objective.costs.classes)
        span, means, constant = np.eye(space.width(run.problem.shape[1])), None, coordinates.constant
        if coordinates.to_t is not None:
            span = coordinates.to_t[:, constant:]
            if constant:
                weight, sums, _ = run.runtime.sweep(ColumnSums(), rows)
                means = rows.origin + sums[1 : rows.width] / weight
        return undetermined(run, space, span, search.sizes[constant:], means, self.task.x_mean is not None)


def _next_stretch(works: list[float], count: int) -> tuple[float, float]:
    """The shares of all work before and after the next of ``count`` groups, where the earlier ones took ``works``.

    The groups have rising ridges, so each is easier than the one before, by the factor that the last few show.
    """
    recent = np.maximum(works[-_RECENT_GROUPS:] or [1.0], 1.0)
    factor = min(1.0, (recent[-1] / recent[0] * _USUAL_EASING ** (1 / count)) ** (1 / len(recent)))
    ahead = recent[-1] * factor ** np.arange(1, count - len(works) + 1)
    total = sum(works) + ahead.sum()
    return sum(works) / total, (sum(works) + ahead[0]) / total
