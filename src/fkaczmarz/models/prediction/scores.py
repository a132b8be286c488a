"""R² and the root mean squared error of predictions that arrive block by block."""

from typing import Any

import numpy as np

from fkaczmarz.arrays import Array, norms


def explained(residuals: Array, totals: Array) -> Array:
    """R² from the norms of the residuals and of y. For a y with no spread it is 1 or 0, as in scikit-learn."""
    with np.errstate(all="ignore"):
        return np.where(totals == 0, residuals == 0, 1 - np.square(residuals / totals))


class Scores(dict[str, Any]):
    """The scores and the counts of a prediction. ``target_names`` says which column of y each score is for."""

    target_names: list[str] | None = None


class Scorer:
    """Compares predictions with y. The spread of y is merged block by block, about its first row."""

    def __init__(self, targets: int) -> None:
        self.rows = 0
        self.doubts: list[str] = []
        self._first = self._mean = self._spread = self._misfit = np.zeros(targets)

    def add(self, predicted: Array, truth: Array) -> None:
        """Both are h × r and finite, and h may be 0."""
        before, count = self.rows, len(predicted)
        if not count:
            return
        if not before:
            self._first = truth[0].copy()
        self._misfit = np.hypot(self._misfit, norms(truth - predicted))
        truth = truth - self._first
        mean, self.rows = truth.mean(axis=0), before + count
        between = np.abs(mean - self._mean) * (before * count / self.rows) ** 0.5
        self._spread = np.hypot(np.hypot(self._spread, between), norms(truth - mean))
        self._mean = self._mean + (mean - self._mean) * (count / self.rows)

    def report(self, flat: bool) -> dict[str, Any]:
        r2, rmse = explained(self._misfit, self._spread).tolist(), (self._misfit / self.rows**0.5).tolist()
        return {"rows": self.rows, "r2": r2[0] if flat else r2, "rmse": rmse[0] if flat else rmse}
