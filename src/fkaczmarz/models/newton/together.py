"""The fits of a cross-validation, advanced together by L-BFGS with one preconditioner for all.

A fit's Hessian is near K ⊗ AᵀA + λI, where K is the mean Hessian of a row by its predictors. One eigendecomposition of
AᵀA diagonalises that for every fold and ridge, so no fit forms a matrix of its own, and a pass is two wide products.
With many rows, the whole Hessian of one fit then takes its place. Fits for which all this is too slow are left to
``Minimiser``, which goes on from where they are.

Arrays have a first axis for the S fits that are under way. A point z (S × q × width) has q predictors, in coordinates
where AᵀA and the penalty are both diagonal, and is 0 at ``Objective.start``.
"""

from collections.abc import Iterator
from dataclasses import field, fields

import numpy as np

from fkaczmarz import lapack
from fkaczmarz.arrays import Array, Sums, ceil_div, norms, spans
from fkaczmarz.design.design import Design
from fkaczmarz.design.finite import refuse_not_finite
from fkaczmarz.io.digest import Digest
from fkaczmarz.linalg.iterative.quasi_newton import two_loops
from fkaczmarz.models.families.base import Likelihood
from fkaczmarz.models.newton.coordinates import with_all_classes
from fkaczmarz.models.newton.curvature import Costs, invert
from fkaczmarz.models.newton.likelihood import Query, intercept_hessian, sampling_thresholds
from fkaczmarz.models.newton.minimiser import MEMORY, PASSES_PER_DIGIT, Start, sample_size, step_factors
from fkaczmarz.models.newton.objective import Objective
from fkaczmarz.records import dataclass
from fkaczmarz.runtime.passes import Summed
from fkaczmarz.runtime.routes import forced
from fkaczmarz.solvers.verdict import PROMISE

#: The most predictors, or coefficients, in one product. The family's temporaries for them stay in the cache.
_ENTRIES = 2**15
#: Blocks are low enough for a product to have so many columns, from which on BLAS runs at full speed.
_COLUMNS = 64
#: The passes that a fit typically takes here. ``Minimiser`` takes so many passes, and so many Hessians.
_USUAL_PASSES, _OWN_PASSES, _OWN_HESSIANS = 12, 8, 3
#: What the interpreter spends on one step of a ``Minimiser``, or on one pass here, in the units of ``Costs``.
_STEP_WORK = 3e7
#: An eigendecomposition takes this many multiplications for each unknown cubed.
_EIGEN_WORK = 10
#: After so many passes, or with such small errors, the Hessian of one fit is near that of the others at their minima.
_SETTLING_PASSES, _NEAR = 3, 0.03
#: It may cost this share of the work that is left.
_WHOLE_SHARE = 0.25
#: With fewer rows than this for each unknown, the folds' Hessians differ too much for one of them to help.
_WHOLE_ROWS = 50
#: However dear Hessians are, they take over after so many passes.
_MOST_PASSES = 150
#: Nearly separable rows may have only this share of the curvature that the preconditioner gives them. Even then β
#: must be within the second share of its size.
_FLATTEST, _ROUGHEST = 1e-8, 1e-1
#: A ridge that ``auto`` will not choose needs its score only to this share of its excess over the best score.
_OF_EXCESS = 1e-2
#: But every score has at least this relative accuracy.
_COARSEST = 1e-4
#: Until a search has done this much work, in the units of ``Costs``, all its scores get their full accuracy.
_LONG_SEARCH = 1e10
#: How far the error of a score may exceed its estimate.
_MARGIN = 10.0


@dataclass
class Eigenbasis:
    """Columns T for which TᵀHT and the penalty's Hessian are both diagonal, for some Hessian H of the data."""

    vectors: Array
    #: Those two diagonals.
    data: Array
    penalty: Array

    @classmethod
    def of(cls, objective: Objective, ridge: float) -> "Eigenbasis":
        """For AᵀA with weights that sum to 1, in the objective's coordinates, from one pass.

        Columns of any size keep their digits, since the matrix with ``ridge`` is inverted first.
        """
        run, rows, coordinates = objective.run, objective.distinct or objective.rows, objective.coordinates
        job, tasks = run.reducer(rows).gram_job()
        gram = run.runtime.sweep(job, rows, tasks)[0]
        if not np.isfinite(gram).all():
            refuse_not_finite(run.problem.u, "U", rows.weights)
        root = invert("full", gram[None], 2, coordinates, ridge).root
        del gram
        basis = cls.from_root(root, coordinates.t(root), ridge)
        basis.data /= objective.weight()
        return basis

    @classmethod
    def from_root(cls, root: Array, penalised: Array, ridge: float) -> "Eigenbasis":
        """From F with FFᵀ = (H + ``ridge`` PᵀP)⁻¹, and ``penalised`` = PF."""
        values, vectors = lapack.largest_eigenpairs(penalised.T @ penalised, len(root))
        values = np.maximum(values, 0)
        return cls(root @ vectors, np.maximum(1 - ridge * values, 0), values)


@dataclass
class Fits:
    """The state of the fits that are under way."""

    #: Each one's place in the whole search, its ridge, and the fold that it leaves out.
    places: Array
    ridges: Array
    held_out: Array
    #: The point, and there: the gradient, the penalised loss, the loss of the fold, and ``Evaluation.products``.
    points: Array
    gradients: Array
    losses: Array
    scores: Array
    products: Array
    #: The next point to try is ``points + lengths * directions``.
    directions: Array
    lengths: Array
    #: The estimated relative error of the score.
    errors: Array
    #: The factor by which the fit is further from its minimum than is allowed, now and after the first pass.
    shortfalls: Array
    first_shortfalls: Array
    #: For L-BFGS, S × pairs × (q · width). A step that was rejected leaves zeros.
    steps: Array
    changes: Array
    passes: int = 0
    #: The work so far, for each fit and for all, in the units of ``Costs``.
    spent_on_each: float = 0.0
    spent: float = 0.0
    #: For the whole Hessian of one fit, in the coordinates z, once that has become the preconditioner.
    whole: Eigenbasis | None = None

    @classmethod
    def at_start(cls, objective: Objective, fits: dict[int, tuple[float, int]]) -> "Fits":
        """For the ridge and the fold at each place."""
        (width, free), count = objective.start().shape, len(fits)
        ridges, held_out = map(np.array, zip(*fits.values(), strict=True))
        points, gradients, directions = np.zeros((3, count, free, width))
        losses, scores, errors, shortfalls, first_shortfalls = np.full((5, count), np.inf)
        products = np.zeros((count, free + 1, free + 1))
        steps, changes = np.zeros((2, count, MEMORY, free * width))
        return cls(
            places=np.array(list(fits)),
            ridges=ridges,
            held_out=held_out,
            points=points,
            gradients=gradients,
            losses=losses,
            scores=scores,
            products=products,
            directions=directions,
            lengths=np.ones(count),
            errors=errors,
            shortfalls=shortfalls,
            first_shortfalls=first_shortfalls,
            steps=steps,
            changes=changes,
        )

    def keep(self, kept: Array) -> None:
        for entry in fields(self):
            if isinstance(value := getattr(self, entry.name), np.ndarray):
                setattr(self, entry.name, value[kept])


def is_worthwhile(objective: Objective, count: int) -> bool:
    """Whether ``count`` fits are likely to be quicker together than with Hessians of their own."""
    if forced("together") or forced("sampled") or forced("blocks") or forced("diagonal"):
        return forced("together")
    costs = objective.costs
    basis = costs.passes("blocks") * costs.pass_work / costs.classes + _EIGEN_WORK * costs.width**3
    return basis / count + _USUAL_PASSES * _pass_work(costs, count) < _own_work(objective, count)


def _pass_work(costs: Costs, count: int) -> float:
    """Of one fit in a pass that ``count`` share."""
    shared = costs.read_work + _STEP_WORK
    return shared / count + costs.point_work + 4 * (costs.classes - 1) * costs.width**2


def _stages(passes: Array) -> Iterator[tuple[int, float]]:
    """For fits that need so many ``passes``: how many are still under way, and for how many passes."""
    return zip(range(len(passes), 0, -1), np.diff(np.sort(passes), prepend=0).tolist(), strict=True)


def _hessian_work(objective: Objective) -> float:
    costs, shape = objective.costs, objective.richest
    return costs.passes(shape, costs.terms(shape)) * costs.pass_work


def _own_work(objective: Objective, count: int) -> float:
    """Of one fit by ``Minimiser``, among ``count``. A start from a sample saves it half of its passes."""
    costs, passes = objective.costs, _OWN_PASSES / (2 if sample_size(objective) else 1)
    passes *= PASSES_PER_DIGIT[objective.richest]
    # Its products are too narrow for BLAS to reuse a block, so each pair costs about half of reading it.
    narrow = 0 if costs.sparse else costs.read_work / 2
    each = _STEP_WORK + costs.point_work + narrow + costs.read_work / count
    return _OWN_HESSIANS * _hessian_work(objective) + passes * each


class Together:
    """Advances ``fits``. Each that leaves them puts its last point in ``starts``, and if it converged its score in
    ``scores``: the weighted mean loss on its fold, to about ten times the tolerance.

    With ``earlier``, the scores of the places before those, ridges that clearly lose get rougher scores.
    """

    def __init__(
        self,
        objective: Objective,
        basis: Eigenbasis,
        fits: Fits,
        starts: dict[int, Start],
        scores: dict[int, float],
        earlier: list[float] | None,
    ) -> None:
        self._objective, self._basis, self._fits = objective, basis, fits
        self._starts, self._scores, self._earlier = starts, scores, earlier
        free = objective.costs.classes - 1
        values, vectors = np.linalg.eigh(with_all_classes(np.eye(free))[:, -free:])
        #: Takes z's predictors, whose penalty is a plain sum of squares, to those against the first class.
        self._mixing = vectors / np.sqrt(values) @ vectors.T
        self._origins = np.array([objective.start(fold).T for fold in range(len(objective.weights) - 1)])

    def start_from(self, points: dict[int, Array]) -> None:
        """Before the first pass, move the fits without each of these folds to its point."""
        if points:
            moves = np.array([point.T - self._origins[fold] for fold, point in points.items()])
            for fold, z in zip(points, self._from_coordinates(moves), strict=True):
                self._fits.points[self._fits.held_out == fold] = z

    def run(self, shown: float, share: float, *, whole_fits: bool) -> float:
        """Go on until no fit is left, and return the part of their work that is done. ``Minimiser`` has the rest.

        All their work is ``share`` of the activity, of which ``shown`` was done before. ``whole_fits`` says
        whether there is room for one whole Hessian beside the fits.
        """
        objective, fits, runtime = self._objective, self._fits, self._objective.run.runtime
        handed_over = 0.0
        while count := len(fits.places):
            each, own = _pass_work(objective.costs, count), _own_work(objective, count)
            # Going on until Hessians would have cost as much takes at most twice as long as the better choice.
            allowed = min((own - fits.spent_on_each) / each, _MOST_PASSES - fits.passes)
            if allowed <= 0 and fits.passes:
                handed_over = own * count
                self._release(np.ones(count, bool))
                break
            needed = self._passes_needed()
            # Fits that have lasted are slow ones, whatever their last steps promise.
            taken = np.minimum(np.maximum(needed, fits.passes / 3), max(allowed, 1))
            # The last fits to finish have the whole cost of reading the rows.
            work_left = sum(_pass_work(objective.costs, left) * left * more for left, more in _stages(taken))
            total = fits.spent + work_left + own * np.count_nonzero(needed > allowed)
            runtime.before_iteration()
            runtime.advance(*(shown + share * (fits.spent + more) / total for more in (0, count * each)))
            if whole_fits and self._whole_pays(float(needed.sum() * each)):
                self._adopt_whole()
            trial = fits.points + fits.lengths[:, None, None] * fits.directions
            found = self._evaluate(trial)
            with np.errstate(all="ignore"):
                self._advance(trial, *found)
            fits.passes += 1
            fits.spent_on_each += each
            fits.spent += count * each
            if fits.passes == 1:
                fits.first_shortfalls = fits.shortfalls.copy()
            if (finished := fits.shortfalls <= 1).any():
                means = fits.scores[finished] / objective.weights[fits.held_out[finished]]
                self._scores.update(zip(fits.places[finished].tolist(), means.tolist(), strict=True))
                self._release(finished)
            runtime.tally.iterations += 1
            objective.run.record(1.0, np.array([np.nan]))
        return fits.spent / (fits.spent + handed_over)

    def _whole_pays(self, work_left: float) -> bool:
        costs, fits = self._objective.costs, self._fits
        unknowns = fits.points[0].size
        settled = fits.passes >= _SETTLING_PASSES or fits.errors.max() < _NEAR
        if fits.whole or not settled or costs.rows < _WHOLE_ROWS * unknowns:
            return False
        work = _hessian_work(self._objective) + _EIGEN_WORK * unknowns**3
        # Applying it to each fit in each pass must also cost less than the pass.
        return bool(work <= _WHOLE_SHARE * work_left and 8 * unknowns**2 <= costs.point_work)

    def _adopt_whole(self) -> None:
        """Gather the Hessian of the fit with the median ridge. It shows which rows are settled, for each class."""
        objective, fits, coordinates = self._objective, self._fits, self._objective.coordinates
        middle = np.argsort(fits.ridges, kind="stable")[len(fits.ridges) // 2]
        if not fits.products[middle].any():
            return
        point, ridge = self._in_coordinates(fits.points, fits.held_out)[middle], float(fits.ridges[middle])
        terms = objective.costs.terms("full", 4)
        thresholds = sampling_thresholds("full", fits.products[middle], terms) if terms else None
        (found,) = objective.evaluate([Query(coordinates.x(point.T), shape="full", thresholds=thresholds)])
        root = invert("full", found.grams, objective.costs.classes, coordinates, ridge).root
        del found
        root = self._from_coordinates(root.T.reshape(-1, *point.shape))
        penalised = (root * self._basis.penalty**0.5).reshape(len(root), -1).T
        fits.whole = Eigenbasis.from_root(root.reshape(len(root), -1).T, penalised, ridge)
        objective.run.runtime.pass_stored()

    def _passes_needed(self) -> Array:
        """A guess for each fit, from its pace so far. Before it has one, the usual pace counts for two passes."""
        fits = self._fits
        if not fits.passes:
            return np.full(len(fits.places), _USUAL_PASSES)
        first, left = (
            np.log(np.nan_to_num(each, nan=1e20).clip(2, 1e20))
            for each in (fits.first_shortfalls, fits.shortfalls)
        )
        pace = (np.maximum(first - left, 0) + 2 * first / _USUAL_PASSES) / (fits.passes + 1)
        return np.asarray(np.maximum(left / pace, 1))

    def _release(self, leaving: Array) -> None:
        fits = self._fits
        points = self._in_coordinates(fits.points[leaving], fits.held_out[leaving])
        for place, point, products in zip(fits.places[leaving], points, fits.products[leaving], strict=True):
            if products.any():
                self._starts[int(place)] = Start(point.T.copy(), products)
        fits.keep(~leaving)

    def _in_coordinates(self, z: Array, held_out: Array) -> Array:
        """S × q × width, in the objective's coordinates."""
        moves = (self._mixing @ z).reshape(-1, z.shape[2]) @ self._basis.vectors.T
        return np.asarray(self._origins[held_out] + moves.reshape(z.shape))

    def _from_coordinates(self, moves: Array) -> Array:
        """The changes of z for changes of S × q × width in the objective's coordinates."""
        sizes = norms(self._basis.vectors, axis=1)[:, None]
        z = np.linalg.solve(self._basis.vectors / sizes, moves.reshape(-1, moves.shape[2]).T / sizes).T
        return np.asarray(np.linalg.inv(self._mixing) @ z.reshape(moves.shape))

    def _evaluate(self, z: Array) -> tuple[Array, Array, Array, Array]:
        """The ``gradients``, ``losses``, ``scores`` and ``products`` of ``Fits``, from one pass."""
        objective, fits, coordinates = self._objective, self._fits, self._objective.coordinates
        # At first, the fits without one fold are all at one point.
        _, distinct, same = np.unique(fits.places if fits.passes else fits.held_out, True, True)
        points = self._in_coordinates(z[distinct], fits.held_out[distinct])
        x = coordinates.x(points.reshape(-1, z.shape[2]).T).T
        height = min(objective.height([]), _ENTRIES // min(len(x), _COLUMNS))
        job = FoldLosses(x.reshape(*points.shape[:2], -1), fits.held_out[distinct], objective.family, height)
        sums = objective.run.runtime.sweep(job, objective.distinct or objective.rows)
        gradients, losses, scores, products = (part[same] for part in sums)
        with np.errstate(all="ignore"):
            gradients = coordinates.from_x(gradients.reshape(-1, x.shape[1]).T).T @ self._basis.vectors
            pulls = fits.ridges[:, None, None] * self._basis.penalty * z
            gradients = self._mixing @ gradients.reshape(z.shape) + pulls
            return gradients, losses + _dots(pulls, z) / 2, scores, products

    def _advance(self, trial: Array, gradients: Array, losses: Array, scores: Array, products: Array) -> None:
        """Accept or shorten each step, and choose the next."""
        fits, basis = self._fits, self._basis
        steps, changes = trial - fits.points, gradients - fits.gradients
        factors = step_factors(fits.losses, losses, _dots(steps, fits.gradients), _dots(steps, gradients))
        good = factors == 1 if fits.passes else np.isfinite(losses + _dots(gradients, gradients))
        curved = good & (_dots(steps, changes) > 0)
        for pairs, new in (fits.steps, steps), (fits.changes, changes):
            pairs[:, fits.passes % MEMORY] = np.where(curved[:, None], new.reshape(len(new), -1), 0)
        score_changes = np.abs(scores - fits.scores)
        fits.points[good], fits.gradients[good], fits.losses[good] = (
            trial[good],
            gradients[good],
            losses[good],
        )
        fits.scores[good], fits.products[good] = scores[good], products[good]

        hessians = intercept_hessian(fits.products)[:, 1:, 1:]
        curvatures, axes = np.linalg.eigh(self._mixing @ hessians @ self._mixing)
        data = np.maximum(curvatures, 0)[:, :, None] * basis.data
        penalty = fits.ridges[:, None, None] * basis.penalty
        directions = -self._newton_steps(axes, data, penalty)
        squared = np.abs(_dots(fits.gradients, directions))
        fits.directions[good] = directions[good]
        # A whole step promises to lower the loss by half the squared decrement, but the loss is never below 0.
        fits.lengths = np.where(good, np.fmin(1, 2 * fits.losses / squared), fits.lengths * factors)

        # The share by which the next step would change the score, and that by which the last did.
        errors = np.maximum(np.sqrt(squared / fits.losses), score_changes / scores if fits.passes else 0)
        worst = axes.mT @ fits.gradients / (_FLATTEST * data + penalty)
        rough = np.sqrt(_dots(worst, penalty * worst) / _dots(fits.points, penalty * fits.points))
        fits.errors[good] = errors[good]
        shortfalls = errors / np.fmax(self._allowed_errors(), PROMISE * self._objective.run.settings.tol)
        fits.shortfalls[good] = np.maximum(shortfalls, rough / _ROUGHEST if fits.passes else 2)[good]

    def _allowed_errors(self) -> Array:
        """For each fit, the relative error in its score that cannot change which ridge is the best."""
        fits, weights = self._fits, self._objective.weights
        if self._earlier is None or fits.spent < _LONG_SEARCH:
            return np.zeros(len(fits.places))
        folds, known = np.count_nonzero(weights[:-1]), dict(enumerate(self._earlier)) | self._scores
        # The places go by ridge and then by fold. A ridge that lacks a fold has no bounds.
        bounds = np.full((2, folds * (max([*known, *fits.places]) // folds + 1)), np.nan)
        bounds[:, list(known)] = list(known.values())
        bounds[:, fits.places] = (
            fits.scores / weights[fits.held_out] * (1 + np.outer([-1, 1], _MARGIN * fits.errors))
        )
        lows, highs = bounds.reshape(2, -1, folds).mean(axis=2)
        excess = 1 - np.fmin.reduce(highs) / np.maximum(lows, 0)
        return np.asarray(np.minimum(_OF_EXCESS * excess, _COARSEST)[fits.places // folds])

    def _newton_steps(self, axes: Array, data: Array, penalty: Array) -> Array:
        """The gradients times the inverse Hessians that agree with the recent steps.

        The first matrix is ``Fits.whole``, or else is diagonal along ``axes`` of the predictors, as ``data + penalty``.
        """
        fits, shape = self._fits, self._fits.points.shape
        recent = [slot % MEMORY for slot in range(max(0, fits.passes - MEMORY) + 1, fits.passes + 1)]
        steps, changes = ([pairs[:, slot] for slot in recent] for pairs in (fits.steps, fits.changes))

        def solve(vectors: Array) -> Array:
            if whole := fits.whole:
                curvatures = whole.data + fits.ridges[:, None] * whole.penalty
                return np.asarray(vectors @ whole.vectors / curvatures @ whole.vectors.T)
            return np.reshape(axes @ (axes.mT @ vectors.reshape(shape) / (data + penalty)), vectors.shape)

        gradients = fits.gradients.reshape(len(axes), -1)
        return two_loops(gradients, steps, changes, solve, stacked=True).reshape(shape)


def _dots(first: Array, second: Array) -> Array:
    return np.asarray(np.vecdot(first, second).sum(axis=1))


@dataclass
class FoldLosses(Summed):
    """For each of S fits: the gradient and the loss without its fold, the fold's loss, and ``Evaluation.products``."""

    #: S × q × width: the coefficients of A's columns.
    x: Array = field(compare=False)
    held_out: Array = field(compare=False)
    family: Likelihood = field(compare=False)
    height: int = field(compare=False)
    key: str = ""
    label = "FoldLosses"

    def __post_init__(self) -> None:
        self.key = str(Digest([self.x, self.held_out]))

    def compute(self, rows: Design, start: int, stop: int) -> Sums:
        count, free, width = self.x.shape
        gradients, products = np.zeros(self.x.shape), np.zeros((count, free + 1, free + 1))
        losses, scores = np.zeros((2, count))
        parts = ceil_div(count * free * max(self.height, width), _ENTRIES)
        groups = [
            (slice(low, high), np.ascontiguousarray(self.x[low:high].T).reshape(width, -1))
            for low, high in spans(0, count, ceil_div(count, parts))
        ]
        with np.errstate(all="ignore"):
            for batch in rows.batches(start, stop, self.height, weigh=False):
                for some, x in groups:
                    # The family sees each row once for each fit.
                    held = np.where(batch.folds == self.held_out[some, None], batch.weights, 0)
                    weights, shape = batch.weights - held, (free + 1, *held.shape)
                    predictors = batch.predictors(x).T.reshape(free, -1).T
                    terms = self.family.terms(predictors, np.tile(batch.targets[:, 0], len(held)))
                    losses[some] += np.vecdot(terms.losses.reshape(held.shape), weights)
                    scores[some] += np.vecdot(terms.losses.reshape(held.shape), held)
                    p = terms.p.reshape(shape).swapaxes(0, 1)
                    products[some] += (p * weights[:, None]) @ p.mT
                    slopes = (terms.slopes.reshape(shape)[1:] * weights).reshape(x.shape[1], -1)
                    gradients[some] += batch.block.combine(slopes.T).reshape(width, free, -1).T
        return gradients, losses, scores, products
