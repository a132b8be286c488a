"""What the predictors of a model that is not linear become: classes, probabilities or means, and their scores."""

from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.errors import InputError
from fkaczmarz.io.labels.base import fold_name
from fkaczmarz.models.families.base import Likelihood
from fkaczmarz.models.families.softmax import own_entries, softmax, with_first_class
from fkaczmarz.models.prediction.ranking import Ranking
from fkaczmarz.models.prediction.scores import explained
from fkaczmarz.runtime.runtime import Runtime


class Means:
    """The means that a ``family`` with one predictor gives, and their deviance from y."""

    dtype, columns = np.dtype(float), 1

    def __init__(self, family: Likelihood) -> None:
        self._family, self.rows, self._loss, self._totals = family, 0, 0.0, np.zeros(1)
        self.doubts: list[str] = []

    def of(self, predictors: Array) -> Array:
        with np.errstate(over="ignore"):
            return self._family.mean(predictors)

    def add(self, predictors: Array, truth: Array) -> None:
        """Both are h × 1, and h may be 0."""
        self._family.check(truth, "y")
        with np.errstate(all="ignore"):
            self._loss += float(self._family.terms(predictors, truth[:, 0]).losses.sum())
        self.rows, self._totals = (
            self.rows + len(truth),
            self._totals + self._family.totals(truth[:, 0], np.ones(len(truth))),
        )

    def report(self, flat: bool) -> dict[str, Any]:
        null = self._family.null_fit(self._totals, True)[1]
        d2 = explained(np.sqrt([self._loss]), np.sqrt([max(null, 0.0)]))[0]
        return {"rows": self.rows, "deviance": 2 * self._loss / self.rows, "d2": float(d2)}


class ClassOutcomes:
    """For a model of the sorted ``classes``. Logits are h × C, or h × 1 for the second of two classes.

    With ``gaps``, a row of logits may be NaN. It then gives NaN, or for classes of text the empty string.
    """

    def __init__(self, classes: Array, probabilities: bool, gaps: bool) -> None:
        self._probabilities = probabilities
        self._classes = classes.astype(float) if gaps and classes.dtype.kind != "U" else classes
        self.dtype = np.dtype(float) if probabilities else self._classes.dtype
        self.columns = len(classes) if probabilities else 1

    def of(self, logits: Array) -> Array:
        """h × ``columns``."""
        full = _by_class(logits)
        if self._probabilities:
            with np.errstate(invalid="ignore"):
                return softmax(full, own_entries(np.zeros(len(logits), int))).probabilities.T
        chosen: Array = self._classes[full.argmax(axis=0)]
        if (lost := np.isnan(logits[:, 0])).any():
            chosen[lost] = "" if chosen.dtype.kind == "U" else np.nan
        return chosen[:, None]


class ClassScorer:
    """Compares logits with y, whose numbers stand for the entries of ``codebook`` if that has any."""

    def __init__(self, classes: Array, codebook: dict[Any, int], runtime: Runtime) -> None:
        self.rows, self._loss, self._codebook = 0, 0.0, codebook
        #: For each class, its rows and those of them that were predicted rightly.
        self._counts, self._correct = np.zeros((2, len(classes)))
        self.ranking = Ranking(runtime, len(classes) if len(classes) > 2 else 1)
        # A file may hold as the number 1 what another held as the text '1', and as YES what another held as yes.
        meanings = list(map(_meaning, classes.tolist()))
        counts = Counter(meanings)
        self._places = {meaning: place for place, meaning in enumerate(meanings) if counts[meaning] == 1}
        self._example = classes.tolist()[0]
        self._places |= {label: place for place, label in enumerate(classes.tolist())}
        self._unknown: Any = None
        self._unknown_rows = 0

    def add(self, logits: Array, truth: Array) -> None:
        """``truth`` is h × 1, and h may be 0."""
        values, inverse = np.unique(truth[:, 0], return_inverse=True)
        words = list(self._codebook)
        labels = [words[int(value)] if words else value for value in values.tolist()]
        places = np.array(
            [self._places.get(each, self._places.get(_meaning(each), -1)) for each in labels], int
        )
        known = places[inverse] >= 0
        if not known.all():
            self._unknown, self._unknown_rows = (
                labels[places.argmin()],
                self._unknown_rows + int((~known).sum()),
            )
        self.rows += len(logits)
        logits, own = logits[known], places[inverse][known]
        found = softmax(_by_class(logits), own_entries(own))
        self._loss += float(found.losses.sum())
        self._counts += np.bincount(own, minlength=len(self._counts))
        self._correct += np.bincount(own, found.correct, len(self._counts))
        if len(self._counts) > 2:
            self.ranking.add(found.probabilities, own)
        else:
            self.ranking.add(logits.T, own - 1)

    def report(self, flat: bool) -> dict[str, Any]:
        if self._unknown_rows == self.rows:
            raise InputError(
                f"y has none of the model's classes: it has {self._unknown!r}, where the model has "
                f"{self._example!r}. Spell them as the model does."
            )
        loss = np.inf if self._unknown_rows else self._loss / self.rows
        present = self._counts > 0
        # The classes that the model does not know count as one, which is never found.
        recalls, classes = (
            self._correct[present] / self._counts[present],
            present.sum() + bool(self._unknown_rows),
        )
        return {
            "rows": self.rows,
            "accuracy": float(self._correct.sum() / self.rows),
            "log_loss": loss,
            "balanced_accuracy": float(recalls.sum() / classes),
            "auc": self.ranking.area(),
        }

    @property
    def doubts(self) -> list[str]:
        doubt = (
            f"In {self._unknown_rows} of its {self.rows} rows, y has a class that the model does not know, such as "
            f"{self._unknown!r}. They count as wrong, and make the log loss infinite."
        )
        return [doubt] if 0 < self._unknown_rows < self.rows else []


def _by_class(logits: Array) -> Array:
    """A fresh C × h array."""
    return with_first_class(logits) if logits.shape[1] == 1 else logits.T.copy()


def _meaning(label: Any) -> Any:
    """A class as a number, or else as text in one letter case."""
    with suppress(ValueError, TypeError):
        return float({"true": 1, "false": 0}.get(str(label).lower(), label))
    return fold_name(str(label))
