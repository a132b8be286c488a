"""What a logistic fit found, as a model, with the reason if it is no answer."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.engine.verdict import Verdict
from fkaczmarz.regression.logistic.classes import Classes
from fkaczmarz.regression.missing import CompleteCases
from fkaczmarz.regression.model import Model
from fkaczmarz.regression.request import Request
from fkaczmarz.regression.selection.determined import column_titles
from fkaczmarz.runtime.runtime import Runtime
from fkaczmarz.solution import Status
from fkaczmarz.storage.base import Store

#: At the limit of precision, an answer with fewer digits than this is no answer.
_WORST_ERROR = 0.01
#: A column takes part in a separation if it moves the logits by this share of the most that any does.
_INVOLVED = 0.1


@dataclass
class Estimates:
    """β is n × C, or n × 1 for the second of two classes. The intercepts, for factors, go with its columns."""

    classes: Classes
    ridges: list[float]
    beta: Array
    intercepts: Array
    ridge: float = math.nan
    #: Whether β was formed at all.
    formed: bool = False
    cv_errors: Array | None = None
    log_loss: float = math.nan
    accuracy: float = math.nan
    rank: int | None = None
    #: Of the intercept for raw rows, and then of β.
    errors: Array | None = None
    undetermined: Array | None = None
    status: Status = Status.NOT_CONVERGED
    error: float = 1.0
    failure: str = ""

    def as_model(
        self, runtime: Runtime, data: CompleteCases, request: Request, x_mean: Array | None
    ) -> Model:
        """Without the time and the memory that it took."""
        inputs, flat, errors = data.inputs, self.beta.shape[1] == 1, self.errors

        def shaped(intercepts: Array) -> Any:
            return float(intercepts[0]) if flat else intercepts

        return Model(
            classes=self.classes.labels,
            class_counts=self.classes.counts,
            beta=self.beta[:, 0] if flat else self.beta,
            intercept=shaped(self.intercepts if x_mean is None else self.intercepts - x_mean @ self.beta),
            factor_intercept=shaped(self.intercepts),
            fit_intercept=bool(request.intercept),
            x_mean=x_mean,
            names=(inputs.v or inputs.u).column_names(),
            target_names=inputs.y.column_names(),
            rows=int(self.classes.counts.sum()) * self.formed,
            components=inputs.u.shape[1],
            dropped_rows=data.dropped_rows,
            dropped_columns=data.dropped_columns,
            log_loss=self.log_loss,
            accuracy=self.accuracy,
            rank=self.rank,
            ridge=self.ridge,
            ridges=np.array(self.ridges, float),
            folds=request.folds,
            cv_errors=self.cv_errors,
            cv_method=None if self.cv_errors is None else self.classes.folding,
            undetermined=self.undetermined,
            errors=None if errors is None else request.errors,
            standard_errors=None if errors is None else errors[1:],
            intercept_error=None if errors is None else float(errors[0]),
            status=self.status,
            error_estimate=self.error,
            passes=runtime.passes,
            seconds=math.nan,
            peak_memory_bytes=0,
            resumed=runtime.checkpoint.resumed,
            warnings=[*runtime.warnings, *filter(None, [self.failure])],
        )


def explain_separation(u: Store, steps: Array, labels: Array) -> str:
    """``steps`` (n × C, or n × 1) is how far each column of ``u`` moves the logits along the way."""
    shares = np.abs(steps).max(axis=1)
    columns = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares >= _INVOLVED * shares.max())]
    pulls = steps[columns[0]] if steps.shape[1] > 1 else np.array([0, steps[columns[0], 0]])
    label = labels.tolist()[int(np.abs(pulls).argmax() if len(pulls) > 2 else pulls.argmax())]
    return (
        f"The classes are separable, all or in part: {column_titles(u, columns)} can put some rows of the class "
        f"{label!r} further from the others, and none nearer. So the likelihood has no maximum, and β grows without "
        "bound. Add a ridge, as with `ridge=1` or `ridge='auto'`, or leave out what gives the class away."
    )


def explain_failure(verdict: Verdict, ridge: float, negligible: bool) -> str:
    """Why the point that a search ended at is no answer, or ''."""
    if verdict.converged or (verdict.acceptable and (negligible or verdict.error < _WORST_ERROR)):
        return ""
    return (
        f"The fit stopped improving at an estimated error of {min(verdict.error, 1):.1e}. The classes are separable "
        f"or nearly so, or the columns nearly dependent. {'Raise' if ridge else 'Add a'} `ridge`."
    )


def explain_precision(verdict: Verdict, tol: float) -> str:
    if verdict.error >= _WORST_ERROR:
        return "β is zero to within rounding: UV tells nothing about the classes. Its relative error means little."
    return (
        f"The conditioning of this problem limits the relative error of β to an estimated {verdict.error:.1e}, so "
        f"`tol={tol:g}` cannot be guaranteed. A larger `ridge` makes it better conditioned."
    )
