"""Shares of successes, whose log odds are the linear predictor. The weights are the numbers of trials."""

import numpy as np
from scipy.special import entr, expit, xlogy

from fkaczmarz.arrays import Array
from fkaczmarz.design.folds import Folds
from fkaczmarz.design.missing import CompleteCases
from fkaczmarz.errors import InputError
from fkaczmarz.models.families.base import SETTLED, Likelihood, Terms
from fkaczmarz.models.families.rare import in_two_folds
from fkaczmarz.runtime.runtime import Runtime


class Binomial(Likelihood):
    name = "binomial"
    unbounded = "{columns} can take some rows with a share of 0 or 1 ever nearer to it, and harm no other row"

    @staticmethod
    def check(y: Array, title: str) -> None:
        if (outside := (y < 0) | (y > 1)).any():
            raise InputError(
                f"{title} has the value {y[outside][0]:g}, but a share lies between 0 and 1. Divide the successes by "
                "the trials, and pass the trials as `weights`."
            )

    def folds(self, runtime: Runtime, data: CompleteCases, count: int) -> Folds:
        folds = super().folds(runtime, data, count)
        folds = in_two_folds(runtime, data.inputs, folds, lambda y: y > 0, "a share above 0")
        return in_two_folds(runtime, data.inputs, folds, lambda y: y < 1, "a share below 1")

    def mean(self, predictors: Array) -> Array:
        return np.asarray(expit(predictors))

    def terms(self, predictors: Array, y: Array) -> Terms:
        logits, rest = predictors[:, 0], 1 - y
        p = expit(np.stack([-logits, logits]))
        losses = np.log1p(np.exp(-np.abs(logits))) + np.where(logits > 0, rest, -y) * logits
        slopes = rest * p[1] - y * p[0]
        return Terms(np.maximum(losses - entr(y) - entr(rest), 0), np.stack([-slopes, slopes]), p)

    def totals(self, y: Array, weights: Array) -> Array:
        return np.array([weights @ (1 - y), weights @ y, weights @ (entr(y) + entr(1 - y))])

    def null_fit(self, totals: Array, intercept: bool) -> tuple[Array, float]:
        outcomes, entropy = totals[:2], totals[2]
        shares = outcomes / outcomes.sum() if intercept else np.full(2, 0.5)
        return shares, float(-xlogy(outcomes, shares).sum() - entropy)

    def escape(self, steps: Array, y: Array, terms: Terms) -> tuple[Array, Array, Array]:
        mixed = (y > 0) & (y < 1)
        margins, misses = np.where(y > 0, steps[:, 0], -steps[:, 0]), np.where(y > 0, terms.p[0], terms.p[1])
        return (
            mixed | (misses >= 0.5),
            np.where(mixed, np.abs(margins), -margins * misses),
            margins * (~mixed & (misses > SETTLED)),
        )
