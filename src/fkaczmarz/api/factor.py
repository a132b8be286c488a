"""``factor``: from a matrix that need not fit in memory to a store of its leading components."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from fkaczmarz import machine
from fkaczmarz.api.history import check_plot
from fkaczmarz.api.solve import check_outputs
from fkaczmarz.checks import Checks
from fkaczmarz.errors import ConvergenceWarning
from fkaczmarz.formats.sources import local_paths
from fkaczmarz.inputs import remarks
from fkaczmarz.inputs.names import names_for
from fkaczmarz.inputs.opening import Opener
from fkaczmarz.regression.request import parse_na
from fkaczmarz.runtime.limits import Limits, Stop, require_number
from fkaczmarz.runtime.runtime import PathName, Progress, Runtime
from fkaczmarz.solution import Status
from fkaczmarz.storage.atomic import require_apart
from fkaczmarz.storage.base import Store
from fkaczmarz.storage.labels.base import Axis, sliced
from fkaczmarz.storage.scratch import Workspace
from fkaczmarz.storage.urls import is_url
from fkaczmarz.svd.driver import find_components, set_up
from fkaczmarz.svd.output.plot import draw_variance
from fkaczmarz.svd.output.saving import Saver
from fkaczmarz.svd.output.writers import group_writer
from fkaczmarz.svd.problem import Request


def factor(
    x: Any,
    k: int,
    out: PathName = "factors.zarr",
    *,
    center: bool = True,
    scale: bool = False,
    tol: float = 1e-6,
    names: Any = None,
    na: float | Sequence[float] | None = None,
    as_is: bool = False,
    memory: int | str | None = None,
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
    plot: PathName | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Write the best rank-``k`` approximation X ≈ mean + U V diag(scale): a PCA, or a truncated SVD.

    Parameters
    ----------
    x : source
        X, m × n, dense or sparse: a path, ``PATH::NAME``, a URL or an array object. It is never changed.
    k : int
        The number of components. If X has a lower rank, there are only that many, with a warning.
    out : path, default "factors.zarr"
        A ``.zarr`` folder or an ``.h5`` file, which xarray opens. It gets ``u`` (m × k scores, with X's row labels),
        ``v`` (k × n, with orthonormal rows), ``singular_values``, ``explained_variance_ratio``, and ``mean`` and
        ``scale`` where they apply. It appears whole or not at all, and replaces only an earlier factor store.
    center : bool, default True
        Subtract the mean of each column. A sparse X is not filled in.
    scale : bool, default False
        Divide each column by its standard deviation, as scikit-learn's ``StandardScaler`` does.
    tol : float, default 1e-6
        The relative error allowed in each singular value.
    names : source or sequence of str, optional
        The n feature names, in place of X's own column names.
    na : float or sequence of float, optional
        Numbers that stand for a missing value. X is refused if it holds one, as it is for NaN.
    as_is : bool, default False
        Take the input as it stands where a check would refuse it as doubtful. ``warnings`` lists each such check.
    memory : int or str, optional
        A cap on the peak memory of the process, such as "512MB". The default is a share of what is free.
    seed : int, default 0
        Seeds the sample of rows and the start of the Lanczos iteration.
    threads : int, optional
        How many to use. The default is the number of cores allowed.
    max_iter, max_passes, max_time : number, optional
        Limits on Lanczos steps, on passes over X, and on this call's seconds. At a limit nothing is written.
    checkpoint : path, optional
        The state is saved in this file, and a later call with the same arguments goes on from it.
    checkpoint_every : float, default 60
        Seconds between saves.
    scratch : path, optional
        The folder for temporary copies. The default is the system's.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then run the passes.
    client : distributed.Client, optional
        In place of ``scheduler``.
    plot : path, optional
        Draw the explained variance in this ``.png``, ``.svg`` or ``.pdf`` file.
    progress : callable, optional
        Called with an activity and the fraction of it that is done, or None.

    Returns
    -------
    dict
        The report, ready for JSON, which ``fit``, ``solve`` and ``predict`` take as ``factors``.

        - ``status``: "converged" if the singular values are within ``tol``, "precision_limit" if rounding allows no
          such bound, and "not_converged" at a limit.
        - ``out``: the absolute path of the store, or None if it was not written.
        - ``shape``, ``k``, ``center``, ``scale``: the shape of X, and what the store holds.
        - ``singular_values``, ``explained_variance_ratio``: lists of ``k`` numbers.
        - ``error_estimate``: the bound on the relative error of every singular value.
        - ``method``, ``iterations``, ``passes``, ``bytes_read``, ``seconds``, ``peak_memory_bytes``, ``resumed``
          and ``warnings``.

    Raises
    ------
    InputError
        For a bad argument or source, a NaN, or a cap that is too small.
    OSError
        If the disk is too full.

    Warns
    -----
    InputWarning
        If the rank is below ``k``, or the last singular value is too close to the next to determine its component.
    ConvergenceWarning
        If the status is not "converged".

    Examples
    --------
    >>> import tempfile, numpy as np, fkaczmarz as fk
    >>> x = np.array([[3.0, 0, 1], [-3, 0, 1], [0, 2, 1], [0, -2, 1]])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     report = fk.factor(x, 2, out=f"{folder}/factors.zarr")
    >>> report["status"], np.square(report["singular_values"]).round(6).tolist()
    ('converged', [18.0, 8.0])
    """
    request, limits = Request(k, center, scale, tol, seed), Limits(max_iter, max_passes, max_time)
    require_number("`checkpoint_every`", checkpoint_every, "a number of seconds, at least 0", zero=True)
    destination = os.fspath(out)
    outcome: dict[str, Any]
    with Runtime(memory, threads, scratch, scheduler, client, progress, limits) as runtime:
        runtime.workspace = replace(runtime.workspace, checks=Checks(as_is))
        inputs = local_paths(x, names if isinstance(names, str | os.PathLike) else None)
        if not is_url(destination):
            require_apart(destination, inputs)
        check_outputs([*inputs, *local_paths(destination)], None, [checkpoint, plot])
        if plot is not None:
            check_plot(plot)
        workspace = replace(runtime.workspace, na=parse_na(na), allow_origins=request.center)
        try:
            with group_writer(destination) as writer:
                source = Opener(runtime.stack, workspace).open(x, "X", "matrix")
                saver = Saver(writer, source, request.wanted(source.shape))
                runtime.announce("copying the labels", None)
                saver.labels("feature", _feature_names(source, names, workspace))
                saver.labels("sample", source.row_labels)
                problem, plan = set_up(runtime, source, request, checkpoint, checkpoint_every)
                found = find_components(runtime, problem, plan)
                saver.factors(runtime, problem, found)
                outcome = {"status": found.verdict.status.value, "error_estimate": found.verdict.error}
                saver.finish(
                    outcome | {"tol": float(tol), "method": plan.method, "warnings": runtime.warnings}
                )
        except Stop as stop:
            found, outcome = None, {"status": Status.NOT_CONVERGED.value, "error_estimate": None}
            runtime.warn(f"{stop} Nothing was written to {destination}.")
        runtime.checkpoint.save()

    machine.release_memory()
    report = outcome | {
        "out": found and os.path.abspath(destination),
        "shape": list(source.shape),
        "k": len(found.shares) if found else 0,
        "center": request.center,
        "scale": request.scale,
        "singular_values": found.singular_values.tolist() if found else [],
        "explained_variance_ratio": found.shares.tolist() if found else [],
        "method": plan.method,
        "iterations": runtime.tally.iterations,
        "passes": runtime.passes,
        "bytes_read": round(runtime.tally.bytes_read * runtime.density),
        "resumed": runtime.checkpoint.resumed,
    }
    if found and plot is not None:
        draw_variance(plot, found.shares, request.center)
    failures = runtime.warnings[-1:] if report["status"] != Status.CONVERGED else []
    notes = remarks.issue([source], [note for note in runtime.warnings if note not in failures])
    for failure in failures:
        remarks.warn(failure, ConvergenceWarning)
    cost = {"seconds": runtime.seconds, "peak_memory_bytes": machine.peak_memory()}
    return report | cost | {"warnings": workspace.checks.passed_over + notes + failures}


def _feature_names(x: Store, names: Any, workspace: Workspace) -> Axis:
    if names is None:
        return x.column_labels
    return (sliced("", names_for(x, "X", names, workspace)),)
