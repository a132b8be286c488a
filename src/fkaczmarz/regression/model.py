"""What a fit returns."""

import math
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.regression import model_file, released_names
from fkaczmarz.regression.prediction import Linear, apply_coefficients
from fkaczmarz.regression.update_state import UpdateState
from fkaczmarz.solution import Status

#: How many coefficients a report lists for each column of y.
_LARGEST = 10

released_names.register()


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A linear model and the report on its fit. docs/regression.md describes every field.

    For a y of m × r, a field that describes one column of y has a last axis of r.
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
    r2: Any
    rmse: Any
    rank: int | None = None
    degrees_of_freedom: Any = field(default=None, repr=False)
    ridge: Any
    ridges: Array = field(repr=False)
    folds: int | None = field(default=None, repr=False)
    cv_errors: Array | None = field(default=None, repr=False)
    cv_r2: Any = None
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

    def predict(self, u: Any, v: Any = None, **options: Any) -> Any:
        """The predictions for the factors ``u`` and ``v``, or without ``v`` for raw rows of X.

        ``options`` are those of ``fk.predict``. With ``out`` they are written there, and None is returned.
        """
        return apply_coefficients(u, v, self._linear(), **options)

    def score(self, u: Any, v: Any = None, y: Any = None, **options: Any) -> float:
        """R² on new rows, averaged over the columns of ``y``. For raw rows of X, ``score(x, y)`` will do."""
        v, y = (None, v) if y is None else (v, y)
        if y is None:
            raise TypeError("score() needs y")
        return float(np.mean(np.array(self.predict(u, v, y=y, **options)["r2"], float)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as HDF5, whole or not at all. It replaces an earlier model, and no other data."""
        model_file.write(path, vars(self))

    def report(self) -> dict[str, Any]:
        """Every field that does not grow with n, and the largest coefficients, ready for JSON."""
        bulky = ("beta", "x_mean", "names", "standard_errors", "_past")
        values = {name: value for name, value in vars(self).items() if name not in bulky}
        largest = [self._largest(side) for side in range(np.size(self.ridge))]
        values |= {
            "status": self.status.value,
            "columns": len(self.beta),
            "dropped_columns": len(self.dropped_columns),
            "largest": largest[0] if self.beta.ndim == 1 else largest,
        }
        return {name: _plain(value) for name, value in values.items()}

    def _name(self, index: int) -> str:
        return self.names[index] if self.names else f"x{index}"

    def _largest(self, side: int, count: int = _LARGEST) -> list[dict[str, Any]]:
        beta = self.beta.reshape(len(self.beta), -1)[:, side]
        errors = (
            None if self.standard_errors is None else self.standard_errors.reshape(len(beta), -1)[:, side]
        )
        return [
            {"name": self._name(index), "estimate": beta[index]}
            | ({} if errors is None else {"standard_error": errors[index]})
            for index in np.argsort(-np.abs(beta), kind="stable")[:count]
        ]

    def _linear(self) -> Linear:
        return Linear(
            self.beta,
            self.names,
            self.target_names,
            self.intercept,
            self.factor_intercept,
            has_dropped_columns=bool(len(self.dropped_columns)),
            finished=self.status != Status.NOT_CONVERGED,
        )


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model that ``fk fit`` or ``Model.save`` wrote. Nothing in the file is unpickled or run."""
    return Model(**model_file.read(path))


def as_model(model: Any, option: str, *, with_summary: bool) -> Model:
    """``model``, which the keyword ``option`` gave as a model or as the path of one."""
    if isinstance(model, Model):
        return model
    return Model(**model_file.read(model_file.path_of(model, option), with_summary=with_summary))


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
