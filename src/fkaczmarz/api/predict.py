"""``predict``: U(Vβ), streamed, with a model's intercept and the score where those are asked for."""

from typing import Any

from fkaczmarz.errors import InputError
from fkaczmarz.io.sources import local_paths
from fkaczmarz.io.write.atomic import require_apart
from fkaczmarz.models.model import Model, as_model
from fkaczmarz.models.prediction.apply import predict_from
from fkaczmarz.options.commands import PredictOptions
from fkaczmarz.options.declaration import takes


@takes(PredictOptions)
def predict(options: PredictOptions) -> Any:
    """Compute U(Vβ), or a model's predictions, in one pass over U. With ``y``, score them.

    With a model and no V, the model's columns are picked from a wider table. With ``factors``, a model is applied to
    the rows that the store stands for, so it may be another store than the model's. ``align`` also matches the
    coefficients to the columns by name.

    Returns
    -------
    ndarray or pandas object or dict or None
        The predictions, m or m × r, or None if they went to ``out``. With ``y``, a dict of ``rows``, ``r2`` and
        ``rmse``, or for a logistic model ``accuracy``, ``log_loss``, ``balanced_accuracy`` and ``auc``.
        With ``missing="drop"`` and either of those, the dict counts the ``rows`` that were used, the
        ``rows_with_gaps`` in U, and with ``y`` the other ``rows_without_y``. Its attribute ``target_names`` names
        the columns of y, or is None.

    Raises
    ------
    InputError
        For bad input or usage. A failure of the environment is an OSError.

    Warns
    -----
    InputWarning
        If the input was accepted, but may not mean what you think.

    Examples
    --------
    >>> import fkaczmarz as fk
    >>> fk.predict([[1], [2]], [[1, 1]], [3, 4]).tolist()
    [7.0, 14.0]
    >>> model = fk.fit([[0], [1], [2]], [1, 3, 5])
    >>> round(fk.predict([[3], [4]], model=model, y=[7, 11])["r2"], 6)
    0.5
    """
    v, beta, model = options.v, options.beta, options.model
    if isinstance(options.u, Model):
        raise InputError("The rows come first, and the model after them: predict(x, model=model).")
    if isinstance(v, Model) and beta is None:
        v, beta = None, v
    if isinstance(beta, Model) and model is None:
        beta, model = None, beta
    if beta is None and model is None and v is not None:
        raise InputError(
            "A prediction needs either `beta` or `model`, and has only U and V. Coefficients for rows without a V "
            "are passed by name, as `beta`."
        )
    if (beta is None) == (model is None):
        raise InputError("A prediction needs either `beta` or `model`, and not both.")
    if model is not None:
        if options.out is not None and not isinstance(model, Model):
            require_apart(options.out, local_paths(model))
        beta = as_model(model, "`model`", with_summary=False)._predictor()
    options.v, options.beta = v, beta
    return predict_from(options)
