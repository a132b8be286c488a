"""Choosing a ridge by the log loss of folds. Each fold with each ridge is one search, and they share their passes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from fkaczmarz.arrays import Array, spans
from fkaczmarz.regression.logistic.likelihood import Query
from fkaczmarz.regression.logistic.minimiser import Minimiser, minimise
from fkaczmarz.regression.logistic.objective import Objective

#: The automatic grid has this many values in each decade. It reaches from 10 times the curvature of all columns
#: together down to a hundredth of the weakest column's, but over no more decades than this.
_PER_DECADE, _ABOVE, _BELOW, _MOST_DECADES = 2, 10.0, 0.01, 16
#: While the smallest value is the best, and lowers the loss by this share, the grid grows by two decades.
_WORTHWHILE_GAIN = 1e-3


@dataclass
class _Scores:
    """The mean loss on the fold of each search that is done, by ridge and then by fold."""

    losses: list[float] = field(default_factory=list)


def automatic_steps(objective: Objective, unit: float) -> range:
    """The grid, from the top down, as exponents for ``grid_value``. ``unit`` is the scaled ridge that stands for 1."""
    objective.run.runtime.announce("measuring the columns of U")
    coordinates = objective.coordinates
    (found,) = objective.evaluate([Query(coordinates.x(objective.start()), squares=True, shape="diagonal")])
    sums, squares = found.grams.sum(axis=2)
    spreads = squares[1:] - sums[1:] ** 2 / sums[0] if coordinates.constant else squares
    spreads = spreads * objective.v_norms**2 / found.grams.shape[2] / unit
    if not (spreads := spreads[spreads > 0]).size:
        return range(0, -1, -1)
    top = math.ceil(_PER_DECADE * math.log10(_ABOVE * spreads.sum()))
    bottom = math.floor(_PER_DECADE * math.log10(_BELOW * spreads.min()))
    return range(top, max(bottom, top - _PER_DECADE * _MOST_DECADES) - 1, -1)


def grid_value(step: int) -> float:
    return float(10.0 ** (step / _PER_DECADE))


def automatic_losses(
    objective: Objective, steps: range, scale: Callable[[float], float], together: int
) -> tuple[list[float], Array]:
    """The values of the grid in rising order, as far down as is worthwhile, and the loss of each."""
    while True:
        ridges = list(map(grid_value, steps))
        losses = fold_losses(objective, list(map(scale, ridges)), together)
        falling = len(losses) > 1 and losses[-1] < (1 - _WORTHWHILE_GAIN) * losses[:-1].min()
        if not falling or len(steps) > _PER_DECADE * _MOST_DECADES:
            return ridges[::-1], losses[::-1]
        steps = range(steps.start, steps.stop - 2 * _PER_DECADE, -1)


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
