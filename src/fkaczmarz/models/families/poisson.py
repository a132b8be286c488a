"""Counts, whose mean is the exponential of the linear predictor."""

from collections.abc import Iterator

import numpy as np
from scipy.special import kl_div, xlogy

from fkaczmarz.arrays import Array
from fkaczmarz.design.folds import Folds
from fkaczmarz.design.missing import CompleteCases
from fkaczmarz.errors import InputError
from fkaczmarz.models.families.base import SETTLED, Likelihood, Terms, used_targets
from fkaczmarz.runtime.runtime import Runtime


class Poisson(Likelihood):
    name = "poisson"
    unbounded = (
        "{columns} can take the mean of some rows with a count of 0 ever lower, and change no other row"
    )

    @staticmethod
    def check(y: Array, title: str) -> None:
        if (y < 0).any():
            raise InputError(
                f"{title} has the value {y[y < 0][0]:g}, but counts are at least 0. If it marks a gap, name it with "
                "`na`, and pass `missing='drop'`."
            )

    def folds(self, runtime: Runtime, data: CompleteCases, count: int) -> Folds:
        """A fit to zeros alone has no minimum. So if one fold has every count above 0, those are dealt first."""
        folds, positives, start = super().folds(runtime, data, count), np.zeros(count, int), 0
        for y, used in used_targets(runtime, data.inputs) if count > 1 else ():
            own, start = folds.codes.rows(start, start + len(y))[:, 0], start + len(y)
            positives += np.bincount(own[used & (y[:, 0] > 0)], minlength=count)
        if np.count_nonzero(positives) != 1:
            return folds
        if positives.sum() == 1:
            raise InputError(
                "Only one row has a count above 0, so no fold can be scored. Give one `ridge`, and no `folds`."
            )

        def codes() -> Iterator[Array]:
            dealt = np.array([0, positives.sum()])
            for y, used in used_targets(runtime, data.inputs):
                kinds = np.column_stack([y > 0, y == 0]) & used[:, None]
                yield ((dealt + kinds.cumsum(axis=0) - 1) * kinds).sum(axis=1) % count
                dealt += kinds.sum(axis=0)

        folds = Folds.dealt(count, "stratified folds", codes(), runtime.workspace)
        runtime.stack.enter_context(folds.codes)
        return folds

    def mean(self, predictors: Array) -> Array:
        return np.asarray(np.exp(predictors))

    def terms(self, predictors: Array, y: Array) -> Terms:
        mean = self.mean(predictors[:, 0])
        return Terms(kl_div(y, mean), np.stack([y - mean, mean - y]), np.stack([np.ones(len(y)), mean]))

    def totals(self, y: Array, weights: Array) -> Array:
        return np.array([weights.sum(), weights @ y, weights @ xlogy(y, y)])

    def null_fit(self, totals: Array, intercept: bool) -> tuple[Array, float]:
        weight, counts, entropy = totals
        mean = counts / weight if intercept else 1.0
        return np.array([1.0, mean]), float(entropy - xlogy(counts, mean) - counts + weight * mean)

    def escape(self, steps: Array, y: Array, terms: Terms) -> tuple[Array, Array, Array]:
        step, mean = steps[:, 0], terms.p[1]
        return (
            np.ones(len(y)),
            np.where(y > 0, np.abs(step), step * mean),
            -step * ((y == 0) & (mean > SETTLED)),
        )
