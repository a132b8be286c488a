"""``fit``: from sources and options to a model and its files."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fkaczmarz import machine
from fkaczmarz.api.fit_outputs import FitOutputs
from fkaczmarz.checks import Checks
from fkaczmarz.errors import ConvergenceWarning
from fkaczmarz.formats.sources import local_paths
from fkaczmarz.inputs import remarks
from fkaczmarz.inputs.settings import Settings
from fkaczmarz.regression.class_sources import as_class_source, repeats_words
from fkaczmarz.regression.design.features import read_features
from fkaczmarz.regression.design.record import InputRecord
from fkaczmarz.regression.fit import fit_model, refuse_linear_options
from fkaczmarz.regression.missing import CompleteCases, drop_missing, offering_to_drop
from fkaczmarz.regression.model import Model, as_model
from fkaczmarz.regression.opening import factor_arguments, opener_for, split_targets
from fkaczmarz.regression.request import Request, parse_ridges
from fkaczmarz.regression.updating import (
    continued,
    continued_features,
    matched_to_model,
    past_of,
)
from fkaczmarz.runtime.limits import Limits, require_number
from fkaczmarz.runtime.runtime import PathName, Progress, Runtime
from fkaczmarz.solution import Status


def fit(
    u: Any = None,
    v: Any = None,
    y: Any = ...,
    *,
    factors: Any = None,
    family: str = "linear",
    intercept: bool = True,
    x_mean: Any = None,
    x_scale: Any = None,
    names: Any = None,
    ridge: Any = None,
    folds: int | None = None,
    errors: str | None = None,
    missing: str = "error",
    update: Model | PathName | None = None,
    updatable: bool | None = False,
    weights: Any = None,
    rcond: float | None = None,
    tol: float = 1e-8,
    memory: int | str | None = None,
    s: Any = None,
    align: bool = False,
    on: str | Sequence[str] | None = None,
    na: Any = None,
    as_is: bool = False,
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

    With ``family="logistic"``, minimise Σ wᵢ (−log pᵢ) + λ‖β‖² / 2 instead, where pᵢ is the probability of row i's
    class under the logits c + UVβ.

    Parameters
    ----------
    u : source
        The left factor, m × k. A source is a path, ``PATH::NAME``, a pattern or a list of parts, a URL, or an
        object such as an array, a sparse matrix or a data frame. It is never changed.
    v : source or None
        The right factor, k × n, or None for the identity. With only two arguments, the second is y.
    y : source
        m, or m × r. For a logistic fit, m classes: numbers, booleans, text or categories.
    factors : path or dict, optional
        What ``factor`` wrote, or the report that it returned, in place of ``u``, ``v``, ``x_mean`` and ``x_scale``.
    family : {"linear", "logistic"}
        Whether y is a quantity or a class. ``update``, ``updatable`` and ``rcond`` are only for a linear fit.
    intercept : bool
        Whether to fit c, which no ridge shrinks.
    x_mean : source, optional
        The n means that were taken from X before it was factored. The intercept is then that of raw rows.
        They are refused if U still holds them.
    x_scale : source, optional
        The n values by which X's columns were divided after that. The ridge acts on the scaled features, and β
        and its errors are reported for the raw ones.
    names : sequence of str or path, optional
        The n names of the features: a sequence, a text file with one to a line, or a table's column.
    ridge : float or sequence of float or "auto", optional
        λ, values to choose from for each column of y, or a grid from the spectrum. By default 0, or ``update``'s.
    folds : int, optional
        Score each ridge by so many contiguous folds, and not by generalized cross-validation. A logistic fit
        takes five unless told otherwise, and stratifies them if they would leave a class out.
    errors : {"classical", "robust"}, optional
        Find standard errors. Robust ones are HC1, or for a logistic fit, which needs two classes, HC0.
    missing : {"error", "drop"}
        Refuse missing values, or skip their rows and the columns of V that are all missing.
    update : Model or path, optional
        Add these rows to that model's. Its ridge values, ``rcond``, names, means and scales carry over.
        Rows that it has already are refused, and so is an ``out`` to which another update has added rows.
    updatable : bool or None
        Keep the summary that ``update`` needs even where the rows are so few that it gives them away, or where
        the fit is quicker without. Such a model stays so when updated. None keeps any summary, but asks for none.
    weights : source, optional
        A weight of at least 0 for each row's loss.
    rcond : float, optional
        Drop singular values of UV up to this share of the largest.
    tol : float
        The wanted relative error in β, for each column of y.
    memory : int or str, optional
        A cap on the peak resident memory, in bytes or as in ``"512MB"``. By default, a share of what is free.
    s : source, optional
        k singular values, or their diagonal matrix. The matrix is then U·diag(s)·V.
    align : bool
        Match the rows of y and the weights to U's by label, and not by position.
    on : str or sequence of str, optional
        The columns to match rows by, each as ``KEY`` or ``U_KEY=Y_KEY``. It implies ``align``.
    na : float or sequence of float, optional
        Numbers that stand for a missing value in U, y and the weights, such as -999.
    as_is : bool
        Take the input as it stands where a check would refuse it as doubtful. ``warnings`` lists each such check.
    transpose_u, transpose_v : bool
        The source holds the plain transpose of that factor.
    seed : int
        Seeds every random choice.
    threads : int, optional
        How many to use. By default, the cores allowed.
    max_iter : int, optional
        A limit on iterations.
    max_passes, max_time : float, optional
        Limits on the passes over U, and on the seconds of this call.
    checkpoint : path, optional
        Save the state there, and resume from it if it exists.
    checkpoint_every : float
        The seconds between saves.
    scratch : path, optional
        The folder for temporary copies. By default, the system's.
    scheduler : str, optional
        The address of a Dask cluster on which to run the passes.
    client : distributed.Client, optional
        The same, as a client.
    out : path, optional
        Save the model there, as .h5. An unfinished β never replaces a finished one.
    coefficients : path, optional
        Write the names and the estimates as CSV, with any errors, t and p.
    history : path, optional
        Write the convergence record as CSV.
    plot : path, optional
        Draw the error against the ridge, and the largest coefficients, as .png, .svg or .pdf.
    progress : callable, optional
        Called with an activity, and the fraction of it that is done or None.

    Returns
    -------
    Model
        The coefficients, their status and the report on the fit.

    Raises
    ------
    InputError
        For bad input or usage. A failure of the environment is an OSError.

    Warns
    -----
    InputWarning
        If the input was accepted, but may not mean what you think.
    ConvergenceWarning
        If the status is ``not_converged``.

    Examples
    --------
    >>> import fkaczmarz as fk
    >>> model = fk.fit([[0], [1], [2]], [[1, 1]], [1, 3, 5], names=["a", "b"])
    >>> round(model.intercept, 6), model.beta.round(6).tolist(), model.names
    (1.0, [1.0, 1.0], ['a', 'b'])
    >>> model = fk.fit([[0], [1], [2], [3]], ["no", "yes", "no", "yes"], family="logistic")
    >>> model.classes.tolist(), model.beta.round(4).tolist()
    (['no', 'yes'], [0.9082])
    """
    v, y = split_targets(v, y)
    u, v, x_mean, x_scale = factor_arguments(
        factors, u, v, x_mean, x_scale, s=s, transpose_u=transpose_u, transpose_v=transpose_v
    )
    align, outputs = align or on is not None, FitOutputs(out, coefficients, history, plot, update)
    request = Request(
        intercept, (0.0,) if ridge is None else parse_ridges(ridge), folds, errors, missing, family
    )
    logistic = family == "logistic"
    refuse_linear_options(family, update, updatable, rcond)
    if logistic or repeats_words(y):
        y = as_class_source(y)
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
        offering_to_drop(missing == "error"),
    ):
        runtime.workspace = replace(runtime.workspace, checks=Checks(as_is))
        listed = names if isinstance(names, str | os.PathLike) else None
        outputs.check(local_paths(u, v, y, weights, s, x_mean, x_scale, listed), checkpoint)
        lenient = missing == "drop" or (weights is not None and not align)
        opener = opener_for(
            runtime,
            on,
            na,
            lenient=lenient,
            centres_u=bool(intercept) and not transpose_u,
            classes=logistic,
            fitting=True,
        )
        inputs = opener.system(u, v, y, weights, transpose_u, transpose_v, s, align)
        if old is not None:
            inputs = matched_to_model(runtime.workspace.checks, old, inputs)
        data = drop_missing(runtime, inputs) if missing == "drop" else CompleteCases(inputs, 0, np.arange(0))
        features = read_features(opener, data, names, x_mean, x_scale, align)
        if old is not None:
            features = continued_features(old, features)
        model = fit_model(
            runtime,
            data,
            features,
            settings,
            request,
            design=InputRecord(v is not None, s is not None),
            old=old,
            updatable=updatable,
            own_means=factors is not None,
            codebook=opener.workspace.codebook or {},
            checkpoint=checkpoint,
            checkpoint_every=checkpoint_every,
        )
        record = runtime.tally.history

    machine.release_memory()
    said = remarks.issue([*inputs.named.values(), *data.inputs.named.values()])
    model = replace(
        model,
        warnings=list(dict.fromkeys([*runtime.workspace.checks.passed_over, *said, *model.warnings])),
        seconds=runtime.seconds,
        peak_memory_bytes=machine.peak_memory(),
    )
    model = outputs.write(model, record)
    if model.status is Status.NOT_CONVERGED:
        remarks.warn(model.warnings[-1], ConvergenceWarning)
    return model
