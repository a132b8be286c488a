"""``fk.fit`` as a scikit-learn estimator. This is the one public submodule, and needs the extra ``sklearn``."""

import copy
import os
from typing import Any, Self

import numpy as np

from fkaczmarz.api.fit import fit
from fkaczmarz.errors import InputError
from fkaczmarz.formats.sources import Handle
from fkaczmarz.inputs import remarks
from fkaczmarz.regression.design.columns import require_order
from fkaczmarz.regression.model import Model
from fkaczmarz.storage.base import array_store
from fkaczmarz.storage.labels.base import sliced

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "fkaczmarz.sklearn needs scikit-learn 1.6 or later. Install it with: pip install 'fkaczmarz[sklearn]'"
    ) from error

__all__ = ["Regressor"]

#: Libraries whose arrays are read piece by piece, and which scikit-learn's checks would load whole.
_LAZY = ("zarr", "h5py", "dask", "netCDF4", "anndata", "xarray")


class Regressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Linear regression of y on X·v, with a ridge on the coefficients of the columns of ``v``.

    X holds rows of the left factor U: an array, a sparse matrix, a data frame, or a source on disk, which is never
    loaded whole. Without ``v`` this is an out-of-core ``Ridge``.

    Parameters
    ----------
    v : source, optional
        The right factor, k × n. Clones share it, so it may be an open file.
    ridge : float or sequence of float or "auto"
        λ, which is ``Ridge``'s ``alpha``, values to choose from, or a grid from the spectrum.
    fit_intercept : bool
        Whether to fit an intercept, which no ridge shrinks.
    folds : int, optional
        Score each ridge by so many contiguous folds, and not by generalized cross-validation.
    rcond : float, optional
        Drop singular values of UV up to this share of the largest.
    tol : float
        The wanted relative error in the coefficients.
    memory : int or str, optional
        A cap on the peak resident memory, in bytes or as in ``"512MB"``. By default, a share of what is free.
    threads : int, optional
        How many to use. By default, the cores allowed.

    Attributes
    ----------
    coef_ : ndarray
        n, or r × n.
    intercept_, ridge_ : float or ndarray
        The intercept and the chosen λ, for each column of y.
    model_ : Model
        The whole model, as ``fk.fit`` returns it.
    n_features_in_ : int
        The number of X's columns.
    feature_names_in_ : ndarray
        Their names, if X was a data frame.

    Examples
    --------
    >>> from fkaczmarz.sklearn import Regressor
    >>> Regressor(v=[[1, 1]]).fit([[0], [1], [2]], [1, 3, 5]).coef_.round(6).tolist()
    [1.0, 1.0]
    """

    def __init__(
        self,
        v: Any = None,
        *,
        ridge: Any = 0.0,
        fit_intercept: bool = True,
        folds: int | None = None,
        rcond: float | None = None,
        tol: float = 1e-8,
        memory: int | str | None = None,
        threads: int | None = None,
    ) -> None:
        self.v, self.ridge, self.fit_intercept, self.folds = v, ridge, fit_intercept, folds
        self.rcond, self.tol, self.memory, self.threads = rcond, tol, memory, threads

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit a new model.

        Parameters
        ----------
        X : array-like or source
            Rows of U, m × k.
        y : array-like or source
            m, or m × r.
        sample_weight : array-like or source, optional
            A weight of at least 0 for each row.

        Returns
        -------
        Regressor
            This estimator.

        Examples
        --------
        >>> from fkaczmarz.sklearn import Regressor
        >>> Regressor().fit([[0], [1]], [1, 3]).coef_.round(6).tolist()
        [2.0]
        """
        return self._fit(X, y, sample_weight, None)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add rows. The result equals one fit of all the rows so far.

        Parameters
        ----------
        X : array-like or source
            Rows of U, m × k.
        y : array-like or source
            m, or m × r.
        sample_weight : array-like or source, optional
            A weight of at least 0 for each row.

        Returns
        -------
        Regressor
            This estimator.

        Examples
        --------
        >>> from fkaczmarz.sklearn import Regressor
        >>> Regressor().fit([[0], [1]], [1, 3]).partial_fit([[2]], [5]).model_.rows
        3
        """
        return self._fit(X, y, sample_weight, getattr(self, "model_", None))

    def predict(self, X: Any) -> Any:
        """Predict y for new rows.

        Parameters
        ----------
        X : array-like or source
            Rows of U, m × k.

        Returns
        -------
        ndarray
            m, or m × r.

        Examples
        --------
        >>> from fkaczmarz.sklearn import Regressor
        >>> Regressor().fit([[0], [1]], [1, 3]).predict([[10]]).round(6).tolist()
        [21.0]
        """
        check_is_fitted(self)
        return self.model_.predict(
            self._rows(X, reset=False), self.v, memory=self.memory, threads=self.threads
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Score the predictions for new rows. ``y`` may be on disk only if there are no weights.

        Parameters
        ----------
        X : array-like or source
            Rows of U, m × k.
        y : array-like or source
            m, or m × r.
        sample_weight : array-like, optional
            A weight of at least 0 for each row.

        Returns
        -------
        float
            R², averaged over the columns of ``y``.

        Examples
        --------
        >>> from fkaczmarz.sklearn import Regressor
        >>> round(Regressor().fit([[0], [1]], [1, 3]).score([[3], [4]], [7, 11]), 6)
        0.5
        """
        check_is_fitted(self)
        if _on_disk(y) and sample_weight is None:
            rows = self._rows(X, reset=False)
            return self.model_.score(rows, self.v, y, memory=self.memory, threads=self.threads)
        if names := _names(y):
            header = _named(np.zeros((1, len(names))), "y", names)
            require_order(header, "y", self.model_.target_names)
            remarks.issue([header])
        return float(super().score(X, y, sample_weight))

    def __sklearn_clone__(self) -> Self:
        """As scikit-learn's own, but for ``v``, which is only read. An open file cannot be copied."""
        bare = copy.copy(self)
        bare.v = None
        twin: Self = super(Regressor, bare).__sklearn_clone__()
        twin.v = self.v
        return twin

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.multi_output = True
        return tags

    def _rows(self, X: Any, *, reset: bool) -> Any:
        """``X``, validated if it is in memory. The model checks its names if scikit-learn has none to check by."""
        if _on_disk(X):
            return X
        names, options = _names(X), {"accept_sparse": ("csr", "csc"), "dtype": "numeric"}
        design = None if reset else self.model_._design
        if names and design and design.u_names and not hasattr(self, "feature_names_in_"):
            X = check_array(X, input_name="X", **options)
        return _named(validate_data(self, X, reset=reset, **options), "X", names)

    def _fit(self, X: Any, y: Any, weights: Any, old: Model | None) -> Self:
        if y is None:
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        lazy = _on_disk(X)
        X = self._rows(X, reset=old is None)
        if not _on_disk(y):
            y = _named(check_array(y, ensure_2d=False, dtype="numeric", input_name="y"), "y", _names(y))
        if weights is not None and not _on_disk(weights):
            if np.isscalar(weights) and not lazy:
                weights = np.full(X.shape[0], weights)
            weights = check_array(weights, ensure_2d=False, dtype="numeric", input_name="sample_weight")
        self.model_: Model = fit(
            X,
            self.v,
            y,
            weights=weights,
            intercept=self.fit_intercept,
            ridge=self.ridge,
            folds=self.folds,
            update=old,
            rcond=self.rcond,
            tol=self.tol,
            memory=self.memory,
            threads=self.threads,
        )
        self.coef_, self.intercept_, self.ridge_ = (
            self.model_.beta.T,
            self.model_.intercept,
            self.model_.ridge,
        )
        self.n_features_in_ = self.model_.components
        if lazy and old is None and hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self


def _names(values: Any) -> list[str] | None:
    """Of the columns of a data frame, or of a series. As in scikit-learn, only strings count."""
    names: list[Any] = list(values.columns) if hasattr(values, "columns") else [getattr(values, "name", None)]
    return names if names and all(isinstance(name, str) and name for name in names) else None


def _named(values: Any, title: str, names: list[str] | None) -> Any:
    """An array that scikit-learn validated, with the names that this took from it. Every column stays data."""
    if not (names and isinstance(values, np.ndarray)):
        return values
    store = array_store(title, values)
    store.column_labels = (sliced("", names, of_object=True),)
    return store


def _on_disk(source: Any) -> bool:
    if isinstance(source, list | tuple):
        return bool(source) and all(isinstance(part, str | os.PathLike) for part in source)
    return (
        isinstance(source, str | os.PathLike | Handle) or type(source).__module__.partition(".")[0] in _LAZY
    )
