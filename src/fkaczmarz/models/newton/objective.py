"""The penalised loss that Newton's method minimises, and the state of one minimisation."""

from dataclasses import field
from functools import cached_property

import numpy as np

from fkaczmarz.arrays import MB, Array, norms, ratio, spans
from fkaczmarz.design.design import Design
from fkaczmarz.design.finite import refuse_not_finite
from fkaczmarz.errors import InputError
from fkaczmarz.lapack import scipy
from fkaczmarz.linalg.row_space import RowSpace
from fkaczmarz.models.families.base import Likelihood
from fkaczmarz.models.newton.coordinates import Coordinates
from fkaczmarz.models.newton.curvature import Costs
from fkaczmarz.models.newton.likelihood import Evaluation, Evaluations, Query, Shape
from fkaczmarz.records import dataclass
from fkaczmarz.solvers.problem.suspects import suspects
from fkaczmarz.solvers.run import Run

#: Arrays of one entry for each row and class that a pass holds at once.
_TEMPORARIES = 6
#: With many classes each Gram matrix gets few of a block's rows, and calls take longer than sums below this height.
_GRAM_ROWS = 8192


@dataclass(frozen=True)
class Objective:
    """Σ w · loss + λ‖β‖² / 2 over ``rows``, all scaled as the run's problem is."""

    run: Run
    #: A = [1, U − shift], with y and each row's fold.
    rows: Design
    family: Likelihood
    space: RowSpace
    coordinates: Coordinates
    costs: Costs
    #: The most of the Hessian that the memory plan allows.
    richest: Shape
    #: The weight of each fold, and last of the rows that are never left out. And likewise the family's totals.
    weights: Array
    totals: Array
    #: With an offset: the best intercept at β = 0, and the loss of all rows there.
    null_with_offset: tuple[float, float] | None = None
    #: ``rows`` with the equal ones merged, if that leaves far fewer.
    distinct: Design | None = None

    def evaluate(self, queries: list[Query], rows: Design | None = None) -> list[Evaluation]:
        """An evaluation for each query, from one pass over all rows or over a sample of them."""
        share = self.rows.matrix.shape[0] / rows.matrix.shape[0] if rows else 1.0
        rows, run = rows or self.distinct or self.rows, self.run
        job = Evaluations(
            queries,
            self.family,
            share,
            self.coordinates.whitener,
            int(run.settings.seed),
            self.height(queries),
        )
        found = job.evaluations(run.runtime.sweep(job, rows))
        if not all(np.isfinite(each.squares).all() for each in found):
            refuse_not_finite(run.problem.u, "U", rows.weights)
        return found

    def weight(self, held_out: int = -1) -> float:
        """The total weight of the rows that are not in the fold ``held_out``."""
        return float(self.weights[np.arange(len(self.weights)) != held_out].sum())

    def null_fit(self, held_out: int = -1) -> tuple[Array, float]:
        """``Terms.p`` and the loss at ``start``."""
        totals = self.totals[np.arange(len(self.totals)) != held_out].sum(axis=0)
        p, loss = self.family.null_fit(totals, bool(self.coordinates.constant))
        return p, self.null_with_offset[1] if self.null_with_offset else loss

    def start(self, held_out: int = -1) -> Array:
        """β = 0, with the best intercepts."""
        p, to_x = self.null_fit(held_out)[0], self.coordinates.to_x
        point = np.zeros((self.rows.width if to_x is None else to_x.shape[1], len(p) - 1))
        if self.coordinates.constant:
            point[0] = self.null_with_offset[0] if self.null_with_offset else np.log(p[1:]) - np.log(p[0])
        return point

    def suspect_columns(self, sizes: Array) -> Array:
        """Which of U's columns may hold only rounding error, from the root mean squares of A's. None with V."""
        return suspects(self.run.problem, self.run.settings.rcond, sizes[self.coordinates.constant :])

    @cached_property
    def v_norms(self) -> Array:
        """The k norms of V's rows."""
        matrix = self.space.matrix
        return np.ones(self.rows.matrix.shape[1]) if matrix is None else norms(matrix, axis=1)

    @cached_property
    def v_norm(self) -> float:
        """A bound on ‖V‖."""
        matrix = self.space.matrix
        return 1.0 if matrix is None else float(np.abs(matrix.T @ matrix).sum(axis=0).max() ** 0.5)

    @cached_property
    def v_condition(self) -> float:
        """An estimate of the condition number of V, with its rows scaled to one size."""
        assert self.space.matrix is not None
        scaled = self.space.matrix * ratio(1.0 * (self.v_norms > 0), self.v_norms)[:, None]
        upper = scipy.linalg.qr(scaled, mode="r", overwrite_a=True)[0][: scaled.shape[1]]
        return float(ratio(np.ones(1), np.array([scipy.linalg.lapack.dtrcon(upper)[0]]))[0])

    def height(self, queries: list[Query]) -> int:
        """Rows in a block. It stays in the cache, unless it must be tall to pay for adding up Gram matrices."""
        rows, classes, plan = self.rows, self.costs.classes, self.run.plan
        row = rows.converted_row_bytes
        height = min(rows.piece_height(rows.scaling.dtype), max(64, MB // (16 * classes)))
        if any(query.shape in ("full", "blocks") for query in queries):
            row = row if self.coordinates.whitener is None else 8 * rows.width
            height = max(height, 32 * rows.width**2 // row, _GRAM_ROWS * (classes > 2))
        return max(1, min(height, plan.room // plan.workers // (5 * row + 8 * _TEMPORARIES * classes)))


def fold_totals(rows: Design, family: Likelihood, count: int) -> tuple[Array, Array]:
    """``Objective.weights`` and ``totals``, for ``count`` folds."""
    weights = np.zeros(count + 1)
    totals = np.tile(family.totals(np.zeros(0), np.zeros(0)) * 0.0, (count + 1, 1))
    for low, high in spans(0, rows.matrix.shape[0], 2**16):
        y, roots = rows.weighted_targets(low, high, weigh=False)
        each = np.ones(len(y)) if roots is None else np.square(roots[:, 0])
        folds = np.full(len(y), count) if rows.folds is None else rows.folds.rows(low, high)[:, 0]
        for fold in np.flatnonzero(np.bincount(folds)):
            weights[fold] += each[own := folds == fold].sum()
            totals[fold] += family.totals(y[own, 0], each[own])
    with np.errstate(all="ignore"):
        if not (family.null_fit(totals.sum(axis=0), True)[0] > 0).all():
            raise InputError(
                f"A {family.name} fit of this y has no finite intercept: one of its outcomes never occurs, or has "
                "weights that are too small for double precision. Check y, or raise those weights."
            )
    return weights, totals


def _empty() -> Array:
    return np.zeros(0)


@dataclass
class Search:
    """Where one minimisation is, and what it does next."""

    ridge: float
    #: The fold that it leaves out, or −1 for the fit of all rows, which alone must prove its accuracy.
    held_out: int
    point: Array
    #: Whether it is still on the sample that gives it a start.
    on_sample: bool
    #: Why it cannot go on: 'separable', 'stalled', or ''.
    end: str = ""
    passes: int = 0

    # At the point. The first four are as in an ``Evaluation``, and only ``gradient`` and ``loss`` include the ridge.
    scores: Array = field(default_factory=_empty)
    x_gradient: Array = field(default_factory=_empty)
    products: Array = field(default_factory=_empty)
    residuals: Array = field(default_factory=_empty)
    gradient: Array = field(default_factory=_empty)
    loss: float = np.inf
    #: The root mean square of each column of A.
    sizes: Array = field(default_factory=_empty)

    # The next point to try is ``point + length * direction``. L-BFGS keeps recent steps and changes of the gradient.
    direction: Array = field(default_factory=_empty)
    length: float = 1.0
    steps: Array = field(default_factory=_empty)
    changes: Array = field(default_factory=_empty)

    #: The Hessian to gather there, or None. ``growth`` enlarges its sample, and infinity asks for every row.
    shape: Shape | None = None
    growth: float = 1.0
    #: Since the last Hessian: how far the logits have typically moved, and a bound for any row.
    moved: float = 0.0
    drift: float = np.inf
    #: The norm of the gradient in the inverse Hessian, its value when it last halved, and the passes since then.
    decrement: float = np.inf
    record: float = np.inf
    idle: int = 0
    #: A bound on the norm of any row's Hessian at the point.
    most_curvature: float = 0.5

    @property
    def trial(self) -> Array:
        return self.point + self.length * self.direction if self.direction.size else self.point

    @property
    def curvature(self) -> float:
        """The total curvature of the rows: Σ w p_c p_d over all pairs of classes."""
        return max(float(np.triu(self.products, 1).sum()), 1e-300)

    @property
    def reach(self) -> float:
        """The root mean square change of the logits in a whole step, with rows weighted by their curvature."""
        return float(self.decrement / self.curvature**0.5)
