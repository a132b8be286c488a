"""One fit, from open inputs to a model."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from fkaczmarz.errors import InputError
from fkaczmarz.inputs.opening import Inputs
from fkaczmarz.inputs.settings import Settings
from fkaczmarz.regression.design.doubts import check_means
from fkaczmarz.regression.design.features import Features
from fkaczmarz.regression.design.record import InputRecord, describe_inputs, moments_of
from fkaczmarz.regression.fitting import Fit, for_updates
from fkaczmarz.regression.logistic.fitting import LogisticFit
from fkaczmarz.regression.missing import CompleteCases
from fkaczmarz.regression.model import Model, without_rows
from fkaczmarz.regression.request import Request
from fkaczmarz.regression.updating import (
    continued_design,
    past_of,
    with_batch,
)
from fkaczmarz.runtime.runtime import PathName, Runtime
from fkaczmarz.solution import Status


def refuse_linear_options(family: str, update: Any, updatable: bool | None, rcond: float | None) -> None:
    if family == "linear":
        return
    if update is not None:
        raise InputError(
            f"`update` cannot add rows to a {family} fit, which reads every row at each step. Fit all the rows anew: "
            "a list or a pattern of files is read as one source."
        )
    if updatable:
        raise InputError(f"A {family} model cannot be updated. Leave out `updatable=True`.")
    if rcond is not None:
        raise InputError("`rcond` is only for `family='linear'`. Use `ridge` to damp weak directions.")


def fit_model(
    runtime: Runtime,
    data: CompleteCases,
    features: Features,
    settings: Settings,
    request: Request,
    *,
    design: InputRecord,
    old: Model | None,
    updatable: bool | None,
    own_means: bool,
    codebook: dict[Any, int],
    checkpoint: PathName | None,
    checkpoint_every: float,
) -> Model:
    """The model of ``data``, with the rows of ``old`` if there is one, and without the time and memory that it took.

    ``design`` says whether V and ``s`` were given, and ``own_means`` that the ``features`` came with the factors.
    ``codebook`` has the classes that the numbers in y stand for.
    """
    settings = replace(settings, weighted=data.inputs.weights is not None)
    arguments = runtime, data, settings, request, features.scaled_mean
    fitter = LogisticFit(*arguments, codebook) if request.family == "logistic" else Fit(*arguments, old)
    with for_updates() if updatable else nullcontext():
        model = fitter.run(checkpoint, checkpoint_every)
    # A limit that stopped only the standard errors leaves a β that is within the tolerance.
    only_errors = request.errors is not None and model.errors is None and model.error_estimate <= settings.tol
    design = replace(design, beta_finished=model.status is not Status.NOT_CONVERGED or only_errors)
    model = _completed(model, design, data.inputs, features, runtime, old, own_means=own_means)
    runtime.checkpoint.forget("fit")
    if old is not None:
        return with_batch(runtime.workspace.checks, old, model)
    if updatable and model._past is None and model.status is not Status.NOT_CONVERGED:
        raise InputError(
            "An updatable model needs a summary of the rows, but none fits the memory cap, or a few rows dwarf "
            "the rest. Raise `memory`, or fit all the rows at once without `updatable=True`."
        )
    return model if updatable or updatable is None else without_rows(model)


def _completed(
    model: Model,
    design: InputRecord,
    inputs: Inputs,
    features: Features,
    runtime: Runtime,
    old: Model | None,
    *,
    own_means: bool,
) -> Model:
    """``model``, which is that of the columns of UV, for the raw features and with the record of its inputs.

    The means of the ``features`` are held to U, unless they are its ``own_means``, from the same factor store.
    """
    names, errors = features.names or model.names, model.standard_errors
    if model.rows:
        summary, mean = model._past.summary if model._past else None, features.scaled_mean
        moments = None if inputs.v is None and mean is None else moments_of(inputs.u, summary)
        if mean is not None and not own_means:
            # An update's new rows are judged alone, and so are the old ones if the means are new to them.
            judged = [moments if old is None else moments_of(inputs.u, None)]
            if old is not None and old.x_mean is None and old.fit_intercept:
                judged.append(moments_of(inputs.u, past_of(old).summary))
            for each in judged:
                check_means(inputs, each, mean, runtime.workspace)
        design = describe_inputs(design, inputs, model.beta, names, runtime.workspace, moments, features)
    return replace(
        model,
        beta=features.for_raw(model.beta),
        standard_errors=None if errors is None else features.for_raw(errors),
        names=names,
        x_mean=features.mean,
        x_scale=features.scale,
        _past=model._past and model._past.shifted_to_means(),
        _design=design if old is None else continued_design(old, design),
    )
