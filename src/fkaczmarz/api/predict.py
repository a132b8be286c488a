"""``predict``: U(Vβ), streamed, with a model's intercept and the score where those are asked for."""

from collections.abc import Sequence
from typing import Any

from fkaczmarz.errors import InputError
from fkaczmarz.formats.sources import local_paths
from fkaczmarz.regression.model import Model, as_model
from fkaczmarz.regression.prediction.apply import apply_coefficients
from fkaczmarz.runtime.runtime import PathName, Progress
from fkaczmarz.storage.atomic import require_apart


def predict(
    u: Any = None,
    v: Any = None,
    beta: Any = None,
    *,
    model: Model | PathName | None = None,
    y: Any = None,
    out: PathName | None = None,
    factors: Any = None,
    labels: bool = False,
    probabilities: bool = False,
    missing: str = "error",
    na: Any = None,
    memory: int | str | None = None,
    s: Any = None,
    align: bool = False,
    on: str | Sequence[str] | None = None,
    as_is: bool = False,
    transpose_u: bool = False,
    transpose_v: bool = False,
    threads: int | None = None,
    scratch: PathName | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> Any:
    """Compute U(Vβ), or a model's predictions, in one pass over U. With ``y``, score them.

    Parameters
    ----------
    u : source
        The left factor, m × k. A source is a path, ``PATH::NAME``, a pattern or a list of parts, a URL, or an
        object such as an array, a sparse matrix or a data frame. It is never changed.
        With a model and no V, it holds raw rows of X. The model's columns are picked from a wider table.
    v : source, optional
        The right factor, k × n.
    beta : source, optional
        The coefficients, n or n × r.
    model : Model or path, optional
        In place of ``beta``. Its intercept is added, and the input is held to what it was fitted on.
    y : source, optional
        The true values, m or m × r.
    out : path, optional
        Stream the predictions to a .npy, .csv, .zarr, .h5, .mat or .parquet file, and never hold them whole.
    factors : path or dict, optional
        What ``factor`` wrote, or the report that it returned, in place of ``u`` and ``v``. A model is applied to
        the rows that it stands for, with its own means and scales, so it may be another store than the model's.
    labels : bool
        Give a table with U's labels and a column for each target: a pandas object, or with ``out`` a CSV file
        with a header. Parquet is always such a table.
    probabilities : bool
        With a logistic model, give each class's probability, m × C, and not the likeliest class.
    missing : {"error", "drop"}
        With ``"drop"``, a row of U with a gap predicts NaN, and a row without a y is left out of the score.
    na : float or sequence of float, optional
        Numbers that stand for a missing value in U and y, such as -999.
    memory : int or str, optional
        A cap on the peak resident memory, in bytes or as in ``"512MB"``. By default, a share of what is free.
    s : source, optional
        k singular values, or their diagonal matrix. The matrix is then U·diag(s)·V.
    align : bool
        Match the rows of y to U's by label and the coefficients to the columns by name, and not by position.
    on : str or sequence of str, optional
        The columns to match rows by, each as ``KEY`` or ``U_KEY=Y_KEY``. It implies ``align``.
    as_is : bool
        Take the input as it stands where a check would refuse it as doubtful. Each such check is logged, and
        listed under ``warnings`` if a dict is returned.
    transpose_u, transpose_v : bool
        The source holds the plain transpose of that factor.
    threads : int, optional
        How many to use. By default, the cores allowed.
    scratch : path, optional
        The folder for temporary copies. By default, the system's.
    scheduler : str, optional
        The address of a Dask cluster on which to run the passes.
    client : distributed.Client, optional
        The same, as a client.
    progress : callable, optional
        Called with an activity, and the fraction of it that is done or None.

    Returns
    -------
    ndarray or pandas object or dict or None
        The predictions, m or m × r, or None if they went to ``out``. With ``y``, a dict of ``rows``, ``r2`` and
        ``rmse``, or for a logistic model ``accuracy`` and ``log_loss``.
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
    if isinstance(u, Model):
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
        if out is not None and not isinstance(model, Model):
            require_apart(out, local_paths(model))
        beta = as_model(model, "`model`", with_summary=False)._linear()
    return apply_coefficients(
        u,
        v,
        beta,
        y=y,
        out=out,
        factors=factors,
        labels=labels,
        probabilities=probabilities,
        missing=missing,
        na=na,
        memory=memory,
        s=s,
        align=align,
        on=on,
        as_is=as_is,
        transpose_u=transpose_u,
        transpose_v=transpose_v,
        threads=threads,
        scratch=scratch,
        scheduler=scheduler,
        client=client,
        progress=progress,
    )
