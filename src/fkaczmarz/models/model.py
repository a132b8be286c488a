"""What a fit returns."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from fkaczmarz.arrays import Array, show_bytes, show_passes
from fkaczmarz.models import model_file
from fkaczmarz.models.prediction.operands import Predictor
from fkaczmarz.models.record.record import InputRecord
from fkaczmarz.models.reporting import coefficients as coefficient_tables
from fkaczmarz.models.reporting import summary as summaries
from fkaczmarz.models.reporting import terms as term_reports
from fkaczmarz.models.terms.record import TermRecord
from fkaczmarz.models.update_state import UpdateState
from fkaczmarz.records import replace
from fkaczmarz.solution import Status

#: How many coefficients a report lists for each column of y.
_LARGEST = 10
#: And how many of those that are not determined.
MOST_NAMED = 20
#: The fields that only some families have. A report leaves out those of the others.
_OF_FAMILY = {
    "linear": ("r2", "rmse", "cv_r2", "degrees_of_freedom"),
    "logistic": ("classes", "class_counts", "log_loss", "accuracy", "cv_auc"),
}
_OF_OTHERS = ("deviance", "d2")


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A model and the report on its fit, as ``fit`` and ``load_model`` return them.

    For a y of m × r, a field marked (r) has a last axis of r. For a vector y it has none. A logistic model
    of C > 2 classes has a last axis of C in ``beta`` and the intercepts, which sum to 0 along it, and in no other
    field. With two classes they are for the second.

    Attributes
    ----------
    beta : ndarray
        The n coefficients of the raw features (r).
    intercept : float or ndarray
        For raw rows of X (r).
    factor_intercept : float or ndarray
        For factors (r). It exceeds ``intercept`` by ``x_mean`` · ``beta``.
    fit_intercept : bool
        Whether an intercept was fitted.
    x_mean, x_scale : ndarray or None
        The n means and scales of X, if they were given.
    names, target_names : list of str or None
        The names of the n features and of y's columns, if they have any.
    covariate_beta, covariate_errors : ndarray or None
        The coefficients of the covariates, and their standard errors (r).
    covariate_names : list of str or None
        Their names, with one for each dummy of a category.
    groups : int or None
        The number of groups, if there were any.
    rows, dropped_rows : int
        Rows that were used, and rows that were skipped for a missing value.
    components : int
        k, the number of U's columns.
    dropped_columns : ndarray
        The indices of V's columns that were all missing.
    family : str
        That of the fit.
    r2, rmse : float or ndarray or None
        Of a linear model: weighted, on the rows used (r).
    classes, class_counts : ndarray or None
        Of a logistic model: its classes, sorted, and how many rows of each were used.
    log_loss, accuracy : float or None
        Of a logistic model: weighted means over the rows used.
    deviance, d2 : float or None
        Of any other family: the weighted mean deviance of the rows used, and the share of it that β explains.
    rank : int or None
        The rank of the centred UV, if it was found.
    degrees_of_freedom : float or ndarray or None
        The rows less the trace of the hat matrix (r).
    ridge : float or ndarray
        The chosen value (r).
    ridges : ndarray
        The values that were tried.
    l1, l1s : float or ndarray or None
        Of a fit with ``l1`` or ``nonnegative``: the chosen μ (r), and the values that were tried.
    nonnegative : bool or None
        True if β was held at 0 or above.
    folds : int or None
        The number of folds, if there were any.
    cv_method : str or None
        How ``cv_errors`` were found: "generalized", "leave-one-out", or a kind of "folds".
    cv_errors : ndarray or None
        The cross-validated mean squared error of each of ``ridges``, or of ``l1s`` if those are several (r).
        In other families, the mean log loss or deviance.
    cv_r2 : float or ndarray or None
        1 less the least of those over the variance of y (r).
    cv_auc : float or None
        Of two classes with folds: the mean AUC of the folds that have both, under the chosen ridge. None if the rows
        of a class differ in weight.
    errors : str or None
        The kind of standard errors that were found.
    standard_errors, intercept_error : ndarray or float or None
        Those of ``beta`` and of ``intercept`` (r).
    undetermined : ndarray or None
        With ``errors``: the indices of the coefficients that the data do not determine, which get no t or p.
        -1 stands for the intercept, and -2 - i for covariate i.
    status, error_estimate, passes, seconds, peak_memory_bytes, resumed, warnings
        As for a ``Solution``.

    Examples
    --------
    >>> import fkaczmarz as fk
    >>> model = fk.fit([[0], [1], [2]], [1, 3, 5])
    >>> round(model.intercept, 6), model.beta.round(6).tolist(), model.rows
    (1.0, [2.0], 3)
    """

    beta: Array = field(repr=False)
    intercept: Any
    factor_intercept: Any = field(repr=False)
    fit_intercept: bool = field(repr=False)
    x_mean: Array | None = field(default=None, repr=False)
    names: list[str] | None = field(default=None, repr=False)
    target_names: list[str] | None = field(default=None, repr=False)
    rows: int
    components: int = field(repr=False)
    dropped_rows: int = field(repr=False)
    dropped_columns: Array = field(repr=False)
    r2: Any = None
    rmse: Any = None
    rank: int | None = None
    degrees_of_freedom: Any = field(default=None, repr=False)
    ridge: Any
    ridges: Array = field(repr=False)
    folds: int | None = field(default=None, repr=False)
    cv_errors: Array | None = field(default=None, repr=False)
    cv_r2: Any = None
    cv_auc: float | None = field(default=None, repr=False)
    errors: str | None = field(default=None, repr=False)
    standard_errors: Array | None = field(default=None, repr=False)
    intercept_error: Any = field(default=None, repr=False)
    status: Status
    error_estimate: float = field(repr=False)
    passes: float = field(repr=False)
    seconds: float = field(repr=False)
    peak_memory_bytes: int = field(repr=False)
    resumed: bool = field(repr=False)
    warnings: list[str]
    _past: UpdateState | None = field(default=None, repr=False)
    x_scale: Array | None = field(default=None, repr=False)
    _design: InputRecord | None = field(default=None, repr=False)
    classes: Array | None = field(default=None, repr=False)
    class_counts: Array | None = field(default=None, repr=False)
    log_loss: float | None = field(default=None, repr=False)
    accuracy: float | None = field(default=None, repr=False)
    cv_method: str | None = field(default=None, repr=False)
    undetermined: Array | None = field(default=None, repr=False)
    family: str = field(default="linear", repr=False)
    deviance: float | None = field(default=None, repr=False)
    d2: float | None = field(default=None, repr=False)
    covariate_beta: Array | None = field(default=None, repr=False)
    covariate_errors: Array | None = field(default=None, repr=False)
    covariate_names: list[str] | None = field(default=None, repr=False)
    groups: int | None = field(default=None, repr=False)
    _terms: TermRecord | None = field(default=None, repr=False)
    l1: Any = field(default=None, repr=False)
    l1s: Array | None = field(default=None, repr=False)
    nonnegative: bool | None = field(default=None, repr=False)
    #: As ``Estimate.traces``. They are not saved.
    _traces: list[tuple[Array, Array, Array]] = field(default_factory=list, repr=False)

    def __getstate__(self) -> bytes:
        """A pickle holds the model's file, and so opens in every later version."""
        return model_file.to_bytes(vars(self))

    def __setstate__(self, image: bytes) -> None:
        vars(self).update(vars(Model(**model_file.from_bytes(image))))

    def predict(self, u: Any = None, v: Any = None, **options: Any) -> Any:
        """Predict from the factors of new rows, or from the raw rows.

        Parameters
        ----------
        u : source
            The factor U, or without ``v`` raw rows of X.
        v : source, optional
            The factor V.
        **options
            The keywords of ``fk.predict``, such as ``s``, ``factors``, ``labels``, ``missing`` and ``out``.

        Returns
        -------
        ndarray
            m, or m × r. Of a logistic model, the likeliest class of each row.
            ``fk.predict`` says how the options change that.

        Examples
        --------
        >>> import fkaczmarz as fk
        >>> fk.fit([[0], [1], [2]], [1, 3, 5]).predict([[10], [20]]).round(6).tolist()
        [21.0, 41.0]
        """
        from fkaczmarz.models.prediction.apply import apply_coefficients

        return apply_coefficients(u, v, self._predictor(), **options)

    def predict_proba(self, u: Any = None, v: Any = None, **options: Any) -> Any:
        """The probability of each class, from a logistic model.

        Parameters
        ----------
        u : source
            The factor U, or without ``v`` raw rows of X.
        v : source, optional
            The factor V.
        **options
            The keywords of ``fk.predict``.

        Returns
        -------
        ndarray
            m × C, in the order of ``classes``.

        Examples
        --------
        >>> import fkaczmarz as fk
        >>> model = fk.fit([[0], [1], [2], [3]], ["no", "yes", "no", "yes"], family="logistic")
        >>> model.predict_proba([[1.5], [3]]).round(2).tolist()
        [[0.5, 0.5], [0.2, 0.8]]
        """
        return self.predict(u, v, probabilities=True, **options)

    def score(self, u: Any = None, v: Any = None, y: Any = None, **options: Any) -> float:
        """Score the predictions for new rows: ``score(u, v, y)``, or for raw rows ``score(x, y)``.

        Parameters
        ----------
        u : source
            The factor U, or without V raw rows of X.
        v : source, optional
            The factor V.
        y : source
            The true values, m or m × r.
        **options
            The keywords of ``fk.predict``.

        Returns
        -------
        float
            R² about the mean of ``y``, averaged over its columns. Of a logistic model, the accuracy. Of any
            other, the share of the deviance that is explained.

        Examples
        --------
        >>> import fkaczmarz as fk
        >>> round(fk.fit([[0], [1], [2]], [1, 3, 5]).score([[3], [4]], [7, 11]), 6)
        0.5
        """
        v, y = (None, v) if y is None else (v, y)
        if y is None:
            raise TypeError("score() needs y")
        scores = self.predict(u, v, y=y, **options)
        return float(
            np.mean(np.array(scores[{"linear": "r2", "logistic": "accuracy"}.get(self.family, "d2")], float))
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as HDF5, whole or not at all.

        Parameters
        ----------
        path : str or path
            It ends in .h5. An earlier model there is replaced, and no other data. An updated model does not
            replace one that was updated from the same fit with rows that it lacks.

        Examples
        --------
        >>> import tempfile, fkaczmarz as fk
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fk.fit([[0], [1], [2]], [1, 3, 5]).save(f"{folder}/model.h5")
        ...     fk.load_model(f"{folder}/model.h5").rows
        3
        """
        model_file.write(path, {entry.name: getattr(self, entry.name) for entry in fields(self)})

    def summary(
        self, *, before: Mapping[str, object] | None = None, after: Mapping[str, object] | None = None
    ) -> str:
        """What ``fk fit`` prints: the status, the scores and the largest coefficients.

        Parameters
        ----------
        before, after : mapping, optional
            Rows of your own, with which the first table begins and ends. It ends with the cost unless ``after``
            is given.

        Returns
        -------
        str
            A prompt or a notebook shows it as it would be printed.

        Examples
        --------
        >>> import fkaczmarz as fk
        >>> print(fk.fit([[0], [1], [2]], [1, 3, 5]).summary().splitlines()[1])
        rows             3 used, 0 dropped
        """
        memory = show_bytes(self.peak_memory_bytes)
        cost = f"{self.seconds:.3g} s, {memory} of memory, {show_passes(self.passes)} over U"
        return summaries.as_text(self._shown(), before or {}, {"cost": cost} if after is None else after)

    def coefficients(self) -> Any:
        """What ``fk fit --coefficients`` writes. It needs pandas.

        Returns
        -------
        pandas.DataFrame
            The ``estimate`` of the intercept and of each coefficient, with ``standard_error``, ``t`` and ``p`` if
            errors were found. It is indexed by name, or for a y of m × r by target and name. A logistic model has
            ``z`` in place of ``t``, and its classes are the targets if there are more than two.

        Examples
        --------
        >>> import fkaczmarz as fk
        >>> fk.fit([[0], [1], [2]], [1, 3, 5], names=["dose"]).coefficients()["estimate"].round(6).to_dict()
        {'intercept': 1.0, 'dose': 2.0}
        """
        return coefficient_tables.as_frame(self)

    def report(self) -> dict[str, Any]:
        """What ``fk fit --json`` prints.

        Returns
        -------
        dict
            Every field that does not grow with n, and the ten ``largest`` coefficients, ready for JSON.

        Examples
        --------
        >>> import fkaczmarz as fk
        >>> fk.fit([[0], [1], [2]], [1, 3, 5]).report()["columns"]
        1
        """
        return self._report(np.size(self.intercept))

    def _report(self, sides: int) -> dict[str, Any]:
        """With the largest coefficients of so many columns of β."""
        bulky: tuple[str, ...] = (
            "beta",
            "x_mean",
            "x_scale",
            "names",
            "standard_errors",
            "_past",
            "_design",
            "_terms",
        )
        bulky += ("covariate_beta", "covariate_errors", "covariate_names", "_traces")
        bulky += ("l1", "l1s", "nonnegative") if self.l1s is None else ()
        others = (
            set(_OF_OTHERS).union(*_OF_FAMILY.values()).difference(_OF_FAMILY.get(self.family, _OF_OTHERS))
        )
        values = {name: value for name, value in vars(self).items() if name not in (*bulky, *others)}
        largest = [self._largest(side) for side in range(min(sides, np.size(self.intercept)))]
        undetermined = () if self.undetermined is None else self.undetermined
        values |= {
            "status": self.status.value,
            "columns": len(self.beta),
            "dropped_columns": len(self.dropped_columns),
            "undetermined": len(undetermined),
            "first_undetermined": [self._name(i) for i in undetermined[:MOST_NAMED]],
            "largest": largest[0] if self.beta.ndim == 1 else largest,
        }
        if self.l1s is not None:
            values |= {"kept": np.count_nonzero(self.beta, axis=0), "nonnegative": bool(self.nonnegative)}
        if self.groups is None:
            del values["groups"]
        if self._terms:
            values |= term_reports.describe(self, self._terms)
        return {name: _plain(value) for name, value in values.items()}

    def _repr_html_(self) -> str:
        return summaries.as_html(self._shown())

    def _shown(self) -> dict[str, Any]:
        return self._report(summaries.TARGETS) | {"beta_finished": self._beta_finished}

    @property
    def _beta_finished(self) -> bool:
        return self.status != Status.NOT_CONVERGED or bool(self._design and self._design.beta_finished)

    def _name(self, index: int) -> str:
        """For an index as in ``undetermined``."""
        if index < 0:
            return ["intercept", *(self.covariate_names or ())][-1 - index]
        return self.names[index] if self.names else f"x{index}"

    def _largest(self, side: int, count: int = _LARGEST) -> list[dict[str, Any]]:
        beta = self.beta.reshape(len(self.beta), -1)[:, side]
        errors = (
            None if self.standard_errors is None else self.standard_errors.reshape(len(beta), -1)[:, side]
        )
        sizes = -np.abs(beta)
        # Only those that may be among them are sorted.
        near = np.flatnonzero(~(sizes > np.partition(sizes, min(count, len(beta)) - 1)[:count].max()))
        return [
            {"name": self._name(index), "estimate": beta[index]}
            | ({} if errors is None else {"standard_error": errors[index]})
            for index in near[np.argsort(sizes[near], kind="stable")[:count]]
        ]

    def _predictor(self) -> Predictor:
        return Predictor(
            self.beta,
            self.names,
            self.target_names,
            self.intercept,
            self.factor_intercept,
            has_dropped_columns=bool(len(self.dropped_columns)),
            finished=self._beta_finished,
            rows=self.rows,
            x_mean=self.x_mean,
            x_scale=self.x_scale,
            design=self._design,
            classes=self.classes,
            family=self.family,
            terms=self._terms,
            covariate_names=self.covariate_names,
            covariate_beta=self.covariate_beta,
        )


# Pickles find the class by its public name.
Model.__module__ = "fkaczmarz"


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model that ``fk fit`` or ``Model.save`` wrote. Nothing in the file is unpickled or run.

    Parameters
    ----------
    path : str or path
        The HDF5 file.

    Returns
    -------
    Model
        It can predict and be scored, and if it holds a summary of its rows be updated.

    Raises
    ------
    InputError
        If the file is absent, damaged, not a model, or of a later version of the format.

    Examples
    --------
    >>> import tempfile, fkaczmarz as fk
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = fk.fit([[0], [1], [2]], [1, 3, 5], out=f"{folder}/model.h5")
    ...     fk.load_model(f"{folder}/model.h5").beta.round(6).tolist()
    [2.0]
    """
    return Model(**model_file.read(path))


def as_model(model: Any, option: str, *, with_summary: bool) -> Model:
    """``model``, which the keyword ``option`` gave as a model or as the path of one."""
    if isinstance(model, Model):
        return model
    return Model(**model_file.read(model_file.path_of(model, option), with_summary=with_summary))


def without_rows(model: Model) -> Model:
    """``model``, less its summary if its rows could be read back from that."""
    return replace(model, _past=None) if model._past and model._past.gives_rows_away else model


def _plain(value: Any) -> Any:
    """For JSON: a number that is not finite is None, and a complex one is its real and imaginary parts."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, complex):
        value = {"real": value.real, "imag": value.imag}
    if isinstance(value, dict):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
