"""The coefficients of a model, as a table and as a picture."""

import csv
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fkaczmarz.arrays import Array, spans
from fkaczmarz.io.write.atomic import replacing
from fkaczmarz.io.write.tables import as_text, require_pandas

#: A ``Model``, whose module imports this one.
Model = Any

_BATCH = 4096
#: A plot shows this many columns of y, and this many coefficients of each.
_TARGETS, _BARS = 4, 15
_LONGEST_LABEL = 32


def write_table(path: str | os.PathLike[str], model: Model) -> None:
    """A row for the intercept and for each coefficient. With several columns of y, for each of them in turn."""
    header, flat = _header(model), model.beta.ndim == 1
    with replacing(path) as draft, open(draft, "w", newline="", encoding="utf-8", errors="replace") as file:
        file.write(",".join(header if flat else ["target", *header]) + "\n")
        # Quotes keep a name in one cell where a spreadsheet also splits at semicolons or tabs.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        for side in range(np.size(model.intercept)):
            lead = [] if flat else [as_text(_target(model, side))]
            writer.writerows([*lead, as_text(name), *map(_cell, rest)] for name, *rest in _rows(model, side))


def as_frame(model: Model) -> Any:
    """The same table, indexed by name, or by target and name."""
    pandas = require_pandas("coefficients()")
    rows = [
        (_target(model, side), *row) for side in range(np.size(model.intercept)) for row in _rows(model, side)
    ]
    frame = pandas.DataFrame(rows, columns=["target", *_header(model)])
    return (
        frame.drop(columns="target").set_index("name")
        if model.beta.ndim == 1
        else frame.set_index(["target", "name"])
    )


def _header(model: Model) -> list[str]:
    statistic = "t" if model.family == "linear" else "z"
    return ["name", "estimate", *["standard_error", statistic, "p"] * (model.errors is not None)]


def _rows(model: Model, side: int) -> Iterator[tuple[Any, ...]]:
    def column(values: Any, rows: int) -> Array | None:
        return None if values is None else np.reshape(values, (rows, -1))[:, side]

    def rows(indices: range, estimates: Array, errors: Array | None) -> Iterator[tuple[Any, ...]]:
        """For the coefficients with these ``indices``, which are as in ``Model.undetermined``."""
        columns = [estimates]
        if errors is not None:
            tested = np.where(
                np.isin(indices, () if model.undetermined is None else model.undetermined), np.nan, errors
            )
            columns += [errors, *_tests(estimates, tested, freedom)]
        names = [model._name(index) for index in indices]
        return zip(names, *(values.tolist() for values in columns), strict=True)

    n, freedom = len(model.beta), column(model.degrees_of_freedom, 1)
    if freedom is not None and model.errors == "clustered":
        freedom = np.array([model.groups - 1])
    beta, errors, intercept = (
        column(model.beta, n),
        column(model.standard_errors, n),
        column(model.intercept, 1),
    )
    assert beta is not None and intercept is not None
    if model.fit_intercept or model.x_mean is not None:
        yield from rows(range(-1, 0), intercept, column(model.intercept_error, 1))
    count = len(model.covariate_names or ())
    if (covariates := column(model.covariate_beta, count)) is not None:
        yield from rows(range(-2, -2 - count, -1), covariates, column(model.covariate_errors, count))
    for low, high in spans(0, n, _BATCH):
        yield from rows(range(low, high), beta[low:high], None if errors is None else errors[low:high])


def _tests(estimates: Array, errors: Array, freedom: Array | None) -> tuple[Array, Array]:
    """t, and the two-sided p of Student's distribution, or without degrees of ``freedom`` of the normal one.

    A complex estimate has two parts to test at once.
    """
    from scipy.special import fdtrc, ndtr, stdtr

    with np.errstate(all="ignore"):
        if freedom is None:
            return estimates / errors, 2 * ndtr(-np.abs(estimates / errors))
        if estimates.dtype.kind == "c":
            t = np.abs(estimates) / errors
            return t, fdtrc(2, 2 * freedom, t**2)
        t = estimates / errors
        return t, 2 * stdtr(freedom, -np.abs(t))


def _cell(value: float | complex) -> Any:
    return "" if value != value else value


def _target(model: Model, side: int) -> str:
    if model.classes is not None:
        return str(model.classes[side if model.beta.ndim == 2 else 1])
    return (
        str(model.target_names[side]) if model.target_names else "y" if model.beta.ndim == 1 else f"y{side}"
    )


def write_plot(path: str | os.PathLike[str], model: Model) -> None:
    """For the first few columns of y: the error against the ridge, if there was a choice, and the largest of β."""
    from matplotlib.figure import Figure

    n_targets, curve = np.size(model.intercept), model.cv_errors is not None and len(model.cv_errors) > 1
    shown = min(n_targets, _TARGETS)
    traced = len(model._traces) >= shown
    figure = Figure(figsize=(16 if traced else 11 if curve else 7, 0.4 + 3.9 * shown), layout="constrained")
    for side, row in enumerate(figure.subplots(shown, 1 + curve + traced, squeeze=False)):
        if traced:
            _draw_path(row[-2], model, side)
        if curve and side < np.size(model.ridge):
            _draw_errors(row[0], model, side)
        elif curve:
            # All classes share one ridge.
            row[0].remove()
        _draw_largest(row[-1], model, side)
    if shown < n_targets:
        figure.suptitle(
            f"The first {shown} of the {n_targets} {'columns of y' if model.classes is None else 'classes'}"
        )
    with replacing(path) as draft:
        figure.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=100)


def _draw_path(axes: Any, model: Model, side: int) -> None:
    l1s, features, shares = model._traces[side]
    for feature, line in zip(features, shares.T, strict=True):
        values = line * model.beta.reshape(len(model.beta), -1)[feature, side]
        axes.plot(l1s, values, label=_label(model._name(feature)).replace("$", r"\$"))
    axes.set(
        xscale="log" if l1s.min() else "linear",
        xlabel="l1",
        ylabel="coefficient",
        title="Path to the best l1",
    )
    axes.grid(alpha=0.3)
    if len(features):
        axes.legend(fontsize="small")


def _draw_errors(axes: Any, model: Model, side: int) -> None:
    assert model.cv_errors is not None
    penalty = "ridge" if len(model.ridges) > 1 else "l1"
    tried = getattr(model, f"{penalty}s")
    order, best = np.argsort(tried), np.ravel(getattr(model, penalty))[side]
    ridges, errors = tried[order], model.cv_errors.reshape(len(order), -1)[order, side]
    axes.plot(ridges, errors, "o-", markersize=3)
    axes.plot([best], [errors.min()], "o", color="C3", markersize=8, label=f"best: {best:.4g}")
    if ridges[0] > 0:
        axes.set_xscale("log")
    elif ridges[-1] > 0:
        least = ridges[ridges > 0][0]
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(least)))
        axes.set_xlim(left=-least / 10)
    finite = errors[np.isfinite(errors)]
    if len(finite) and finite.max() > 30 * finite.min() > 0:
        axes.set_yscale("log")
    method = f"{model.folds}-fold" if model.folds else (model.cv_method or "generalized").capitalize()
    loss = {"linear": "mean squared error", "logistic": "mean log loss"}.get(model.family, "mean deviance")
    axes.set(xlabel=penalty, ylabel=loss, title=f"{method} cross-validation")
    axes.grid(alpha=0.3)
    axes.legend()


def _draw_largest(axes: Any, model: Model, side: int) -> None:
    largest, is_complex = model._largest(side, _BARS), model.beta.dtype.kind == "c"
    values = [abs(each["estimate"]) if is_complex else each["estimate"] for each in largest]
    errors = [2 * each["standard_error"] for each in largest] if model.errors else None
    axes.barh(
        range(len(values)), values, xerr=errors, color=["C0" if value >= 0 else "C1" for value in values]
    )
    axes.set_yticks(range(len(values)), [_label(each["name"]) for each in largest], parse_math=False)
    axes.invert_yaxis()
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_xlabel(
        "magnitude"
        if is_complex
        else "coefficient" + (f", ± 2 {model.errors} standard errors" if errors else "")
    )
    name, values = {"linear": ("R² =", model.r2), "logistic": ("accuracy", model.accuracy)}.get(
        model.family, ("D² =", model.d2)
    )
    score = f"{name} {np.ravel(values)[side % np.size(values)]:.3f}"
    title = f"Largest coefficients for {_label(_target(model, side))}, {score}"
    axes.set_title(title, parse_math=False)
    axes.grid(axis="x", alpha=0.3)


def _label(name: str) -> str:
    name = "".join(each if each.isprintable() else " " for each in name)
    return name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…"
