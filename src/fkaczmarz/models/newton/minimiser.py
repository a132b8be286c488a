"""The optimiser: L-BFGS, whose first matrix is a Hessian that is gathered during its passes.

Each pass evaluates one trial point for every search. Far from the minimum the Hessian is gathered anew each time, so
the steps are Newton's. Near it the Hessian is kept, and the recent steps correct it (Nocedal's two-loop recursion).
A step that does not lower the loss is shortened. A search stops when ``evidence.judge`` finds it converged, when
its steps show that the classes are separable, or when its gradient stops falling.
"""

import math

import numpy as np

from fkaczmarz.arrays import Array, norms, ratio
from fkaczmarz.design.design import Design
from fkaczmarz.linalg.factor import ROUGHEST, SINGLE_ERROR
from fkaczmarz.linalg.iterative.quasi_newton import two_loops
from fkaczmarz.models.newton.coordinates import with_all_classes
from fkaczmarz.models.newton.curvature import SHAPES, Costs, Inverse, invert
from fkaczmarz.models.newton.evidence import judge, logit_change
from fkaczmarz.models.newton.likelihood import (
    Evaluation,
    Query,
    Shape,
    intercept_hessian,
    sampling_thresholds,
)
from fkaczmarz.models.newton.objective import Objective, Search
from fkaczmarz.records import dataclass, replace
from fkaczmarz.runtime.routes import forced
from fkaczmarz.solvers.verdict import Verdict

#: The steps that L-BFGS remembers.
MEMORY = 16
#: The passes in which a search typically gains a digit, with each shape of Hessian.
PASSES_PER_DIGIT: dict[Shape, float] = {"full": 1, "blocks": 2, "diagonal": 10}
#: Logits that have typically moved this far have changed the Hessian by about as large a share.
_NEAR = 0.1
#: With the whole Hessian, a step must shrink the gradient by this factor, or the Hessian is improved.
_FAST = 0.25
#: A step that is slow or too long may come from a sample that missed rows that matter. The next is so much larger.
_GROWTH = 4
#: A part of the Hessian is used until the whole costs no more than this many passes, plus those that were spent.
_HESSIAN_PASSES = 30
#: Near the minimum, the exact Hessian saves about this many passes over a sampled one.
_SAVED_BY_EXACT = 4
#: From an exact Hessian near the minimum, about so many passes remain.
_AFTER_EXACT = 2
#: The start comes from one row in this many, if that leaves each unknown and each class so many rows.
_SAMPLE_SHARE, _SAMPLE_ROWS = 16, 16
#: A smaller sample saves less time than its steps take.
_SMALLEST_SAMPLE = 2048
#: Newton's method takes 4 to 8 steps on such a sample, unless that is separable.
_SAMPLE_STEPS = 10
#: Passes in which the gradient must halve: at the limit of precision, and with the exact Hessian or part of it.
_PATIENCE_AT_FLOOR, _PATIENCE_EXACT, _PATIENCE = 4, 50, 200
#: Each step adds about 1 to the margins of nearly separable classes, and exp(−45) is lost in rounding.
_MOST_PASSES_WITHOUT_RIDGE = 45
#: Between separable classes, Newton's steps keep raising margins by about 1, while the probability that they take
#: from any row falls by a factor e each time. Once that is this small, the classes count as separable. A single row
#: that is 10⁹ times the others takes a little more.
_OVERLAP = 1e-10


def affordable_shape(costs: Costs, richest: Shape, poorest: Shape, spent: float = 0.0) -> Shape:
    """The most of the Hessian that is worth gathering after ``spent`` passes."""
    allowed = SHAPES[SHAPES.index(poorest) : SHAPES.index(richest) + 1]
    cheap = [shape for shape in allowed if costs.passes(shape, costs.terms(shape)) <= _HESSIAN_PASSES + spent]
    shape = (cheap or allowed[:1])[-1]
    return "full" if shape == "blocks" and costs.classes == 2 else shape


def step_factors(old: Array, new: Array, before: Array, after: Array) -> Array:
    """By what factor each step must shrink, or 1 if it is good, from the loss and its slope at the step's two ends."""
    rise = new - old
    hidden = rise <= 1e-9 * old
    # Armijo's test. Where rounding hides the change in the loss, the slopes tell it, as for a parabola.
    good = (rise <= 1e-4 * before) | (hidden & (after <= -0.9 * before)) | (before >= 0)
    by_slopes = np.clip(before / (before - after), 0.1, 0.5)
    # Where the step takes a row across to the wrong side, the loss bends sharply, and the two tangents meet there.
    parabola, bend = -before / 2 / (rise - before), (after - rise) / (after - before)
    by_losses = np.clip(np.fmax(parabola, bend / 2), 1e-4, 0.5)
    return np.where(
        np.isfinite(rise + after), np.where(good, 1, np.where(hidden, by_slopes, by_losses)), 1e-4
    )


@dataclass
class Start:
    """A point near the minimum, and ``Evaluation.products`` there."""

    point: Array
    products: Array


@dataclass
class MinimiserState:
    search: Search | None = None
    hessian: Inverse | None = None


class Minimiser:
    """One search, which goes on from ``state`` and updates it. A new one begins at ``start``, if there is one."""

    def __init__(
        self,
        objective: Objective,
        state: MinimiserState,
        ridge: float,
        held_out: int = -1,
        start: Start | None = None,
    ) -> None:
        self.objective, self._state = objective, state
        self.search = state.search or self._begin(
            Search(ridge, held_out, start.point, False, products=start.products)
            if start
            else Search(ridge, held_out, objective.start(held_out), sample_size(objective) > 0)
        )
        self.verdict: Verdict | None = None
        self._judge()

    @property
    def finished(self) -> bool:
        return bool(self.search.end or (self.verdict and self.verdict.converged))

    @property
    def inverse(self) -> Inverse | None:
        return self._state.hessian

    def held_out_loss(self) -> float:
        """The weighted mean loss on the fold that was left out, or infinity if the search found no minimum."""
        search, settled = self.search, self.verdict is not None and self.verdict.at_floor
        if not settled or search.end == "separable":
            return np.inf
        return float(search.scores[2] / self.objective.weights[search.held_out])

    def query(self) -> Query:
        """The trial point, with the Hessian and the measurements that the next pass should gather there."""
        search, coordinates = self.search, self.objective.coordinates
        query = Query(coordinates.x(search.trial), search.held_out, not search.sizes.size, search.shape)
        if not search.ridge and search.direction.size:
            query = replace(query, step=coordinates.x(search.length * search.direction))
        # A Hessian that is likely to be the last sets the pace of all further steps.
        last = search.shape == "full" and search.reach**2 < _NEAR and not search.on_sample
        if search.shape and (
            terms := self.objective.costs.terms(search.shape, search.growth * _GROWTH**last)
        ):
            share = 1 / _SAMPLE_SHARE**0.5 if search.on_sample else 1
            return replace(
                query, thresholds=sampling_thresholds(search.shape, search.products, share * terms)
            )
        if search.held_out >= 0:
            return replace(query, single=search.shape in ("full", "blocks") and self._single_suffices())
        if search.shape == "full" and search.sizes.size and not search.on_sample:
            scales = ratio(1.0 * (search.sizes > 0), search.sizes)
            return replace(
                query, column_scales=scales if coordinates.whitener is None else np.ones(len(search.point))
            )
        return query

    def _single_suffices(self) -> bool:
        """Whether the ridge outweighs what single precision could do to the Hessian of a class, going by its trace."""
        search, objective = self.search, self.objective
        if objective.costs.sparse or objective.coordinates.to_x is not None or not search.sizes.size:
            return False
        squares = float(np.square(search.sizes[objective.coordinates.constant :]).sum())
        trace = float(intercept_hessian(search.products).diagonal().max()) * squares
        return 1e-18 < trace < 1e24 and SINGLE_ERROR * trace <= ROUGHEST * search.ridge

    def work_left(self) -> float:
        """A guess, in passes: the missing digits at its pace so far, and a Hessian or two while the minimum is far."""
        search, objective = self.search, self.objective
        reach = min(search.reach, 1.0) if search.sizes.size and not search.on_sample else 1.0
        gained, wanted = (-math.log10(max(each, 1e-16)) for each in (reach, objective.run.settings.tol))
        usual = PASSES_PER_DIGIT[self.inverse.shape if self.inverse else search.shape or "full"]
        hessians = bool(search.shape) + (reach > _NEAR) + (reach == 1)
        passes = max(1.0, wanted - gained) * (search.passes + usual) / (gained + 1)
        return passes + hessians * _hessian_passes(objective.costs, search.shape)

    def advance(self, query: Query, found: Evaluation) -> None:
        """Take in what the pass found at the trial point, and choose the next."""
        search, coordinates = self.search, self.objective.coordinates
        search.passes, search.idle = search.passes + 1, search.idle + 1
        if query.squares:
            search.sizes = np.sqrt(found.squares / self.objective.weight(search.held_out))
        point = search.trial
        t = with_all_classes(coordinates.t(point))
        loss = float(found.scores[0] + search.ridge * np.vdot(t, t) / 2)
        gradient = coordinates.from_x(found.gradient) + search.ridge * coordinates.from_t(
            t[:, -point.shape[1] :]
        )
        factor = 1.0
        if search.direction.size:
            slopes = (search.length * np.vdot(each, search.direction) for each in (search.gradient, gradient))
            factor = float(step_factors(np.array(search.loss), np.array(loss), *slopes))
        if factor < 1:
            search.length *= factor
            if self.inverse and self.inverse.shape == "full":
                search.shape, search.growth = "full", _GROWTH * search.growth
        elif self._starts_above_null_loss(loss):
            self._restart(None)
        else:
            self._accept(query, found, point, loss, gradient)
        if search.on_sample:
            self._leave_sample_if_near()
        elif query.step is not None and _separates(found.peaks):
            search.end = "separable"
        elif search.idle > (_PATIENCE_EXACT if self._has_exact_hessian else _PATIENCE) or (
            not search.ridge and search.passes >= _MOST_PASSES_WITHOUT_RIDGE and not self.finished
        ):
            search.end = "stalled"
        if (
            search.end == "stalled"
            and self.inverse
            and self.inverse.shape != "full" == self.objective.richest
        ):
            # A part of the Hessian was not enough, so the whole is worth its cost.
            search.end, search.shape, search.idle = "", "full", 0

    def _starts_above_null_loss(self, loss: float) -> bool:
        """Whether the first point is not β = 0, and has a higher loss."""
        search, objective = self.search, self.objective
        first = not search.direction.size and search.point[objective.coordinates.constant :].any()
        return bool(first and not loss <= objective.null_fit(search.held_out)[1])

    def _begin(self, search: Search) -> Search:
        if not search.products.size:
            p = self.objective.null_fit(search.held_out)[0]
            search.products = self.objective.weight(search.held_out) * np.outer(p, p)
        search.shape = self._affordable_shape(search)
        self._state.search = search
        return search

    def _affordable_shape(self, search: Search) -> Shape:
        objective = self.objective
        poorest: Shape = "diagonal" if objective.coordinates.to_x is None else "blocks"
        return affordable_shape(
            objective.costs, objective.richest, poorest if search.ridge else "full", search.passes
        )

    def _leave_sample_if_near(self) -> None:
        search = self.search
        near = search.reach < _NEAR and search.length == 1
        if near or search.passes >= _SAMPLE_STEPS:
            self._restart(search if near else None)

    def _restart(self, sampled: Search | None) -> None:
        """Begin a search on all rows, from the fit of the sample or else from β = 0."""
        search = self.search
        fresh = Search(search.ridge, search.held_out, self.objective.start(search.held_out), False)
        self.search = self._begin(
            replace(fresh, point=sampled.trial, products=sampled.products) if sampled else fresh
        )

    def _accept(self, query: Query, found: Evaluation, point: Array, loss: float, gradient: Array) -> None:
        """Accept the trial ``point``: update the memory of L-BFGS, and choose the next direction and length."""
        search, objective = self.search, self.objective
        if self.inverse and search.direction.size:
            step, change = point - search.point, gradient - search.gradient
            search.moved += search.length * search.reach
            search.drift += logit_change(objective, search, self.inverse, step)
            if np.vdot(step, change) > 0:
                search.steps = np.array([*search.steps[1 - MEMORY :], step])
                search.changes = np.array([*search.changes[1 - MEMORY :], change])
        search.point, search.loss, search.gradient = point, loss, gradient
        search.scores, search.x_gradient, search.products, search.residuals = found[:4]
        search.most_curvature = float(found.peaks[1])
        if query.shape:
            self._adopt_hessian(query, found)
        assert self.inverse is not None
        search.direction = -two_loops(
            gradient, search.steps, search.changes, self.inverse.solve, rescale=self.inverse.shape != "full"
        )
        before, search.decrement = search.decrement, abs(float(np.vdot(gradient, search.direction))) ** 0.5
        # A whole step promises to lower the loss by half the squared decrement, but the loss is never below 0.
        search.length = min(1.0, 2 * loss / search.decrement**2) if search.decrement**2 else 1.0
        if search.decrement < search.record / 2:
            search.record, search.idle = search.decrement, 0
        self._judge()
        self._plan_hessian(search.decrement / before if before else 1.0, fresh=bool(query.shape))

    def _adopt_hessian(self, query: Query, found: Evaluation) -> None:
        """Invert the Hessian that the pass gathered, and precondition with it from now on."""
        search, objective, self._state.hessian = self.search, self.objective, None
        assert query.shape is not None
        inverse = invert(
            query.shape, found.grams, objective.costs.classes, objective.coordinates, search.ridge
        )
        search.moved, search.drift, inverse.sampled = 0.0, np.inf, query.thresholds is not None
        if query.shape == "full":
            search.steps = search.changes = np.zeros(0)
        if query.column_scales is not None:
            inverse.longest, search.drift = float(found.peaks[0]) ** 0.5, 0.0
            parts = inverse.root.reshape(search.point.shape[1], len(search.point), -1)
            changes = np.array([logit_change(objective, search, inverse, part) for part in parts])
            inverse.logit_gain = float(norms(changes[:, None])[0])
        self._state.hessian = inverse

    @property
    def _has_exact_hessian(self) -> bool:
        return self.inverse is not None and self.inverse.shape == "full" and not self.inverse.sampled

    def _judge(self) -> None:
        """Set ``verdict`` for the current point, or to None while that is far from the minimum."""
        search = self.search
        near = self.inverse and search.reach <= _NEAR and not search.on_sample
        self.verdict = judge(self.objective, search, self.inverse) if near and self.inverse else None

    def _plan_hessian(self, rate: float, *, fresh: bool) -> None:
        """Decide whether the next pass gathers a Hessian, given the factor by which the gradient just fell."""
        assert self.inverse is not None
        search, held, shape = self.search, self.inverse.shape, self._affordable_shape(self.search)
        far = search.moved + search.reach > _NEAR
        # The step before a new Hessian says little about that one, unless the gradient did not even halve.
        slow = (
            held == "full" and not far and rate > _FAST and (not fresh or search.idle > 0 or not search.ridge)
        )
        wanted = far or slow or SHAPES.index(shape) > SHAPES.index(held)
        search.shape = None if not wanted else "full" if held == "full" else shape
        if slow:
            search.growth *= _GROWTH
        if self.verdict is None or self.verdict.converged:
            return
        patience = _PATIENCE_AT_FLOOR if held == "full" else _PATIENCE // 4
        stuck = not search.decrement or (self.verdict.at_floor and search.idle >= patience)
        provable = search.held_out < 0 and self.objective.richest == "full" and search.drift > 0
        if provable and (stuck or (not far and self._exact_hessian_pays(self.verdict, rate))):
            search.shape, search.growth = "full", np.inf
        elif stuck:
            search.end = "stalled"

    def _exact_hessian_pays(self, verdict: Verdict, rate: float) -> bool:
        """Whether the exact Hessian costs less than the passes that it would save, by its steps or by its bound."""
        search, objective = self.search, self.objective
        if search.drift < 1 or not (
            self._has_exact_hessian or objective.costs.passes("full") > _SAVED_BY_EXACT
        ):
            return search.drift >= 1
        step, size = (
            np.linalg.norm(objective.coordinates.t(each)) for each in (search.direction, search.point)
        )
        cost, tol = objective.costs.passes("full"), objective.run.settings.tol
        pace = -np.log(np.clip(rate, 1e-3, 0.99))
        if step * min(rate, 1) <= tol * size:
            # The ridge alone proves as much once the gradient has fallen far enough.
            return bool(cost <= np.log(verdict.shortfall) / pace)
        # Rare columns keep moving after typical rows have settled. A Hessian from here on also serves the proof.
        assert self.inverse is not None
        last = rate * logit_change(objective, search, self.inverse, search.direction) < 0.5
        return bool(last and cost + _AFTER_EXACT <= np.log(step / (tol * size)) / pace)


def minimise(objective: Objective, minimisers: list[Minimiser], activity: str) -> float:
    """Run the searches to their ends, and return their work in passes. Those that are unfinished share each pass."""
    run, runtime = objective.run, objective.run.runtime
    sample: Design | None = None
    spent = 0.0
    runtime.announce(activity, None)
    while active := [each for each in minimisers if not each.finished]:
        starting = [each for each in active if each.search.on_sample]
        queries = [each.query() for each in starting or active]
        # The searches of one fold all begin at the same point, whatever their ridges.
        distinct = {query.key: query for query in queries}
        if starting:
            sample = sample or objective.rows.sample(sample_size(objective), run.rng(6))
        else:
            runtime.before_iteration()
            work = sum(1 + _hessian_passes(objective.costs, query.shape) for query in distinct.values())
            total = spent + max(work, sum(each.work_left() for each in active)) + 1
            runtime.advance(spent / total, (spent + work) / total)
            spent += work
        found = dict(
            zip(distinct, objective.evaluate([*distinct.values()], sample if starting else None), strict=True)
        )
        with np.errstate(all="ignore"):
            for each, query in zip(starting or active, queries, strict=True):
                each.advance(query, found[query.key])
        del found
        if not starting:
            runtime.tally.iterations += 1
            error = max(each.verdict.error if each.verdict else 1.0 for each in active)
            run.record(error, np.array([np.nan]))
    return spent


def _hessian_passes(costs: Costs, shape: Shape | None) -> float:
    return costs.passes(shape, costs.terms(shape)) if shape else 0.0


def sample_size(objective: Objective) -> int:
    """The number of rows in the sample that gives a search its start, or 0 if it would be too small."""
    costs, p = objective.costs, objective.family.null_fit(objective.totals.sum(axis=0), True)[0]
    rows = costs.rows // _SAMPLE_SHARE
    enough = min(rows / costs.width / (costs.classes - 1), rows * p.min()) >= (
        _SAMPLE_ROWS / 4 if forced("sampled") else _SAMPLE_ROWS
    )
    if objective.distinct:
        return 0
    return rows if enough and (rows >= _SMALLEST_SAMPLE or forced("sampled")) else 0


def _separates(peaks: Array) -> bool:
    """Whether ``Evaluation.peaks`` show separation: every row is fitted, or some gain while none loses."""
    holding, cost, gain = peaks[2:]
    return bool(not holding or (gain > 0.5 and cost <= _OVERLAP))
