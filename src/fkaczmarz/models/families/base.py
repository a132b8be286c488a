"""What a fit needs to know about a family: its loss at the linear predictors c + UVβ, and how a model reports it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from fkaczmarz.arrays import MB, Array, spans
from fkaczmarz.design.folds import Folds, in_turn, is_sorted
from fkaczmarz.design.matching.opening import Inputs
from fkaczmarz.design.missing import CompleteCases, in_pieces
from fkaczmarz.errors import InputError
from fkaczmarz.io.store import Store
from fkaczmarz.models.estimate import Estimate
from fkaczmarz.models.request import Request
from fkaczmarz.runtime.runtime import Runtime

#: A row whose mean is this near its limit is so far gone that no step is judged by it.
SETTLED = 1e-30


class Family(ABC):
    """It holds only small arrays, since it travels to a cluster's workers."""

    name: ClassVar[str]

    @classmethod
    def read(
        cls, runtime: Runtime, inputs: Inputs, request: Request, codebook: dict[Any, int]
    ) -> tuple[Self, Store]:
        """The family for this y, and y as its loss reads it. ``codebook`` has what the numbers in y stand for."""
        return cls(), inputs.y

    def folds(self, runtime: Runtime, data: CompleteCases, count: int) -> Folds:
        """Consecutive runs of rows. If rows are sorted by y, no run is like another, so they are dealt in turn."""
        edges = data.edges(count)
        if count == 1 or not is_sorted(y[used] for y, used in used_targets(runtime, data.inputs)):
            return Folds.consecutive(edges)
        codes = in_turn(count, (used for _, used in used_targets(runtime, data.inputs)))
        folds = Folds.dealt(count, "interleaved folds", codes, runtime.workspace)
        runtime.stack.enter_context(folds.codes)
        return folds

    @abstractmethod
    def slopes(self, predictors: Array, y: Array) -> Array:
        """The derivatives of each row's loss by its ``predictors``, which are h × q as the result is."""

    @abstractmethod
    def scores(self, found: Estimate) -> dict[str, Any]:
        """The fields of a ``Model`` that say how well it fits, each with a last axis for the columns of y."""

    def columns(self) -> Array | slice:
        """Which columns of the β that was fitted a model reports, in its order."""
        return slice(None)


class Terms(NamedTuple):
    """A likelihood at the q = C − 1 predictors of h rows. Row 0 of a C × h array is for one that is fixed at 0."""

    #: Half the deviance of each row.
    losses: Array
    #: C × h: their derivatives.
    slopes: Array
    #: C × h: a row's Hessian is the sum of p_c p_d (e_c − e_d)(e_c − e_d)ᵀ over the pairs c < d. With one predictor,
    #: the curvature is simply p_0 p_1.
    p: Array
    #: Whether each row's class is the likeliest.
    correct: Array | None = None


class Likelihood(Family):
    """A family with a canonical link, which Newton's method fits.

    Moving a predictor by s may change a row's curvature by at most the factor eˢ. The proof of convergence needs that.
    """

    #: q, the number of predictors that each row has.
    predictors = 1
    #: What a fit without a finite maximum is told. ``columns`` names those along which the loss keeps falling.
    unbounded: ClassVar[str]

    @classmethod
    def read(
        cls, runtime: Runtime, inputs: Inputs, request: Request, codebook: dict[Any, int]
    ) -> tuple[Self, Store]:
        if inputs.y.shape[1] != 1:
            raise InputError(
                f"{inputs.y.titled('y')} has {inputs.y.shape[1]} columns, but a {cls.name} fit takes only one."
            )
        for y, used in used_targets(runtime, inputs):
            cls.check(y[used], inputs.y.titled("y"))
        return cls(), inputs.y

    @staticmethod
    def check(y: Array, title: str) -> None:
        """Refuse values that the loss cannot take. ``title`` names their source."""

    @abstractmethod
    def mean(self, predictors: Array) -> Array:
        """The expected y, for ``predictors`` of h × q."""

    @abstractmethod
    def terms(self, predictors: Array, y: Array) -> Terms:
        """For ``predictors`` of h × q, and h values of y."""

    @abstractmethod
    def totals(self, y: Array, weights: Array) -> Array:
        """Weighted sums over some rows, which add up, and are all that a fit of the intercept alone needs."""

    @abstractmethod
    def null_fit(self, totals: Array, intercept: bool) -> tuple[Array, float]:
        """The C values of ``Terms.p`` and the loss, at β = 0 with the best ``intercept``, if there is one."""

    @abstractmethod
    def escape(self, steps: Array, y: Array, terms: Terms) -> tuple[Array, Array, Array]:
        """Signs that the loss has no minimum, from a change of the predictors by ``steps`` (h × q).

        For each row: whether it may still hold β back, what the step costs it, and how far the step takes it towards a
        loss of 0 that no finite predictor reaches.
        """

    def most_curvature(self, terms: Terms) -> float:
        """A bound on the norm of any row's Hessian."""
        return float((terms.p[0] * terms.p[1]).max(initial=0))

    def explain_escape(self, columns: str, pulls: Array) -> str:
        """``pulls`` has what the first of the ``columns`` adds to each predictor along the way."""
        return self.unbounded.format(columns=columns)

    def slopes(self, predictors: Array, y: Array) -> Array:
        return self.terms(predictors, y[:, 0]).slopes[1:].T

    def scores(self, found: Estimate) -> dict[str, Any]:
        return {
            "deviance": 2 * found.losses / found.mass.root**2,
            "d2": 1 - found.losses / found.null_losses,
            "cv_errors": None if found.scores is None else 2 * found.scores,
        }


def used_targets(runtime: Runtime, inputs: Inputs) -> Iterator[tuple[Array, Array]]:
    """Batches of y (h × r), and which of their rows have a weight above 0. A faulty weight is refused later."""
    y, weights = in_pieces(runtime, inputs.y), inputs.weights and in_pieces(runtime, inputs.weights)
    for low, high in spans(0, y.shape[0], max(1, MB // 2 // max(8, y.row_bytes))):
        yield (
            y.rows(low, high),
            np.ones(high - low, bool) if weights is None else weights.rows(low, high)[:, 0] != 0,
        )
