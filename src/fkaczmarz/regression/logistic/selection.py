"""Choosing a ridge by the log loss of folds. Each fold with each ridge is one search, and they share their passes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from fkaczmarz.arrays import Array, spans
from fkaczmarz.linalg.dead_columns import DEVIATIONS
from fkaczmarz.regression.logistic.likelihood import Query
from fkaczmarz.regression.logistic.minimiser import Minimiser, minimise
from fkaczmarz.regression.logistic.objective import Objective
from fkaczmarz.regression.selection.grid import Grid, in_bulk

#: The automatic grid has this many values in each decade. It reaches from a hundredth of each column's curvature
#: to ten times that of all together, and may grow down by this factor.
_PER_DECADE, _WINDOW, _LOWER = 2, (1e-2, 10.0), 1e-12
_RUNGS = 4


@dataclass
class _Scores:
    """The mean loss on the fold of each search that is done, by ridge and then by fold."""

    losses: list[float] = field(default_factory=list)


def curvature_roots(objective: Objective) -> Array:
    """Sizes for the grid: the roots of the loss's curvature at β = 0, along each column and along all together.

    A column of rounding errors counts as 0, unless the
    classes depend on it.
    """
    objective.run.runtime.announce("measuring the columns of U")
    constant, weights = objective.coordinates.constant, objective.class_weights(-1)
    (found,) = objective.evaluate(
        [Query(objective.coordinates.x(objective.start()), squares=True, shape="diagonal")]
    )
    sums, squares = found.grams.sum(axis=2)
    curvatures = np.maximum(squares[1:] - sums[1:] ** 2 / sums[0] if constant else squares, 0)
    slopes = np.abs(found.gradient[constant:]).max(axis=1)
    idle = slopes <= DEVIATIONS * np.sqrt(curvatures * weights.sum() / objective.costs.rows)
    dead = idle & objective.suspect_columns(np.sqrt(found.squares / weights.sum()))
    sizes = np.sqrt(curvatures / found.grams.shape[2]) * objective.v_norms
    if not (sizes := sizes[(sizes > 0) & ~dead]).size:
        return np.zeros(0)
    bulk = sizes[in_bulk(sizes)]
    # The singular values of correlated columns lie anywhere up to the norm of them all.
    between = np.geomspace(bulk.max(), np.hypot.reduce(bulk), _RUNGS)
    return np.concatenate([np.unique(np.exp2(np.log2(bulk).round())), between, [np.hypot.reduce(sizes)]])


def automatic_losses(
    objective: Objective, sizes: Array, scale: Callable[[float], float], together: int
) -> tuple[list[float], Array]:
    """The rising ridges of the grid around ``sizes``, and the loss of each. ``scale`` gives a ridge as it is scaled."""
    tried: list[float] = []

    def score(ridges: tuple[float, ...]) -> Array:
        tried.extend(map(scale, ridges))
        return fold_losses(objective, tried, together)[-len(ridges) :, None]

    ridges, losses = automatic_grid(sizes, scale(1.0)).search(score)
    return list(ridges), losses[:, 0]


def automatic_grid(sizes: Array, unit: float) -> Grid:
    """``unit`` is the scaled ridge that stands for 1."""
    return Grid.around(
        sizes if sizes.size else np.full(1, unit**0.5), unit**0.5, _PER_DECADE, _WINDOW, _LOWER
    )


def fold_losses(objective: Objective, ridges: Sequence[float], together: int) -> Array:
    """For each scaled ridge, the mean over the folds of the weighted mean loss on the fold, of a fit to the others.

    It is infinite where some fit has no minimum. ``together`` searches run at once. A later call with more ridges
    after these fits only those.
    """
    scores = objective.run.checkpoint.resume("logistic.scores", _Scores())
    weights = objective.weights[:-1].sum(axis=1)
    fits = [(ridge, int(fold)) for ridge in ridges for fold in np.flatnonzero(weights)]
    done = len(scores.losses)
    for low, high in spans(0, len(fits) - done, together):
        group = [
            Minimiser(objective, f"fold{index}", *fits[index]) for index in range(done + low, done + high)
        ]
        minimise(objective, group, "cross-validating")
        for each in group:
            settled = each.verdict is not None and each.verdict.at_floor and each.search.end != "separable"
            scores.losses.append(
                float(each.search.scores[2] / weights[each.search.held_out]) if settled else math.inf
            )
            each.forget()
        del group, each
    means: Array = np.reshape(scores.losses[: len(fits)], (len(ridges), -1)).mean(axis=1)
    return means
