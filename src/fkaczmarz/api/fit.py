"""``fit``: from sources and options to a model and its files."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fkaczmarz import machine
from fkaczmarz.api import coefficients as coefficient_files
from fkaczmarz.api import history as history_files
from fkaczmarz.api.solve import check_outputs
from fkaczmarz.arrays import Array, double
from fkaczmarz.errors import ConvergenceWarning, InputError
from fkaczmarz.formats.sources import local_paths
from fkaczmarz.inputs.matching import check_names
from fkaczmarz.inputs.opening import Opener, describe
from fkaczmarz.inputs.settings import Settings
from fkaczmarz.passes.finite import require_finite
from fkaczmarz.regression import model_file
from fkaczmarz.regression.fitting import Fit
from fkaczmarz.regression.missing import CompleteCases, drop_missing
from fkaczmarz.regression.model import Model, as_model
from fkaczmarz.regression.request import Request, parse_ridges
from fkaczmarz.regression.updating import continued, past_of, require_same_design
from fkaczmarz.runtime.limits import Limits, require_number
from fkaczmarz.runtime.runtime import PathName, Progress, Runtime
from fkaczmarz.solution import Status
from fkaczmarz.storage.base import ArrayStore
from fkaczmarz.storage.faults import MissingValueError


def fit(
    u: Any,
    v: Any,
    y: Any,
    *,
    intercept: bool = True,
    x_mean: Any = None,
    ridge: Any = None,
    folds: int | None = None,
    errors: str | None = None,
    missing: str = "error",
    update: Model | PathName | None = None,
    weights: Any = None,
    rcond: float | None = None,
    tol: float = 1e-8,
    memory: int | str | None = None,
    s: Any = None,
    align: bool = False,
    transpose_u: bool = False,
    transpose_v: bool = False,
    seed: int = 0,
    threads: int | None = None,
    max_iter: int | None = None,
    max_passes: float | None = None,
    max_time: float | None = None,
    checkpoint: PathName | None = None,
    checkpoint_every: float = 60.0,
    scratch: PathName | None = None,
    scheduler: str | None = None,
    client: Any = None,
    out: PathName | None = None,
    coefficients: PathName | None = None,
    history: PathName | None = None,
    plot: PathName | None = None,
    progress: Progress | None = None,
) -> Model:
    """Minimise Σ wᵢ |yᵢ − c − (UVβ)ᵢ|² + λ‖β‖² over the shortest β and a free intercept c.

    U is m × k, V is k × n or None, and y is m or m × r. Sources are as for ``solve``, and the keywords mirror the
    options of ``fk fit``. ``ridge`` is λ, a sequence to choose from, or ``"auto"``; it is 0 unless given. ``update``
    is a model, or the path of one, to whose rows these are added; its ridge values and ``rcond`` then carry over.

    Bad input raises InputError. The status ``not_converged`` comes with a ConvergenceWarning.
    """
    request = Request(intercept, (0.0,) if ridge is None else parse_ridges(ridge), folds, errors, missing)
    limits = Limits(max_iter, max_passes, max_time)
    require_number("`checkpoint_every`", checkpoint_every, "a number of seconds, at least 0", zero=True)
    old = None if update is None else as_model(update, "`update`", with_summary=True)
    if old is not None:
        request, rcond = (
            continued(old, request, ridge is None),
            past_of(old).rcond if rcond is None else rcond,
        )
    settings = Settings(tol=tol, rcond=rcond, weighted=weights is not None, seed=seed)
    with (
        Runtime(memory, threads, scratch, scheduler, client, progress, limits) as runtime,
        _offering_to_drop(missing == "error"),
    ):
        taken = local_paths(u, v, y, weights, s, x_mean)
        if out is not None:
            model_file.check_destination(out, taken)
        taken += [Path(path) for path in (out, update) if path is not None and not isinstance(path, Model)]
        check_outputs(taken, None, [checkpoint, coefficients, history, plot])
        if plot is not None:
            history_files.check_plot(plot)
        lenient = missing == "drop" or (weights is not None and not align)
        opener = Opener(runtime.stack, replace(runtime.workspace, missing_as_nan=lenient))
        inputs = opener.system(u, v, y, weights, transpose_u, transpose_v, s, align)
        data = drop_missing(runtime, inputs) if missing == "drop" else CompleteCases(inputs, 0, np.arange(0))
        means = None if x_mean is None else _read_means(runtime, opener, data, x_mean, align)
        if old is not None:
            require_same_design(old, data.inputs, means)
            means = old.x_mean if means is None else means
        settings = replace(settings, weighted=data.inputs.weights is not None)
        model = Fit(runtime, data, settings, request, means, old).run(checkpoint, checkpoint_every)
        record = runtime.tally.history
        runtime.checkpoint.forget("fit")

    machine.release_memory()
    model = replace(model, seconds=runtime.seconds, peak_memory_bytes=machine.peak_memory())
    finished = model.status is not Status.NOT_CONVERGED
    if history is not None:
        history_files.write_table(history, record)
    if coefficients is not None and finished:
        coefficient_files.write_table(coefficients, model)
    if plot is not None and finished:
        coefficient_files.write_plot(plot, model)
    # The model comes last, so that an update that fails can be run again without adding its rows twice.
    if out is not None and (finished or old is None):
        model.save(out)
    if not finished:
        warnings.warn(model.warnings[-1], ConvergenceWarning, stacklevel=2)
    return model


def _read_means(runtime: Runtime, opener: Opener, data: CompleteCases, source: Any, align: bool) -> Array:
    """The n means of X, with 0 for the columns that were dropped."""
    inputs = data.inputs
    role, last = ("U", inputs.u) if inputs.v is None else ("V", inputs.v)
    n, store = last.shape[1], opener.open(source, "x_mean", "vector")
    store = store.T if store.shape[0] == 1 < n else store
    if align and last.column_labels and store.row_labels:
        store = opener.coefficients(last, role, store, True)[0]
    if store.shape != (n, 1):
        raise InputError(
            f"{describe('x_mean', store)}, but {last.titled(role)} has {n} columns, so `x_mean` needs {n} entries: "
            "the mean of each column of X."
        )
    if store.dtype.kind == "c" and inputs.dtype.kind != "c":
        raise InputError(f"{store.titled('x_mean')} is complex, but U, V and y are real. Pass real means.")
    check_names(last, role, store, "x_mean")
    store.verify()
    means = store.rows(0, n, double(store.dtype))[:, 0]
    means[data.dropped_columns] = np.nan_to_num(means[data.dropped_columns])
    require_finite(ArrayStore(store.name, means), "x_mean")
    for note in store.warnings:
        runtime.warn(note)
    return means


@contextmanager
def _offering_to_drop(offered: bool) -> Iterator[None]:
    try:
        yield
    except MissingValueError as error:
        if not offered:
            raise
        raise InputError(
            f"{error} Or pass `missing='drop'`, which skips such rows, and columns of V that are all missing."
        ) from None
