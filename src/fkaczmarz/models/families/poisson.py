"""Counts, whose mean is the exponential of the linear predictor."""

import numpy as np
from scipy.special import kl_div, xlogy

from fkaczmarz.arrays import Array
from fkaczmarz.design.folds import Folds
from fkaczmarz.design.missing import CompleteCases
from fkaczmarz.errors import InputError
from fkaczmarz.models.families.base import SETTLED, Likelihood, Terms
from fkaczmarz.models.families.rare import in_two_folds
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
        folds = super().folds(runtime, data, count)
        return in_two_folds(runtime, data.inputs, folds, lambda y: y > 0, "a count above 0")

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
