"""``solve``: from sources and options to a solution and its files."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fkaczmarz import machine
from fkaczmarz.api import history as history_files
from fkaczmarz.arrays import MB, spans
from fkaczmarz.checks import Checks
from fkaczmarz.engine.setup import set_up
from fkaczmarz.errors import ConvergenceWarning, InputError
from fkaczmarz.formats.outputs.results import check_output, write_output
from fkaczmarz.formats.sources import local_paths
from fkaczmarz.inputs import remarks
from fkaczmarz.inputs.settings import Settings
from fkaczmarz.methods.report import solution_of
from fkaczmarz.regression.opening import factor_arguments, opener_for, split_targets
from fkaczmarz.runtime.limits import Limits, require_number
from fkaczmarz.runtime.runtime import PathName, Progress, Runtime
from fkaczmarz.solution import Iterate, Solution, Status
from fkaczmarz.storage.atomic import require_apart, require_writable


def solve(
    u: Any = None,
    v: Any = None,
    y: Any = ...,
    *,
    factors: Any = None,
    method: str = "auto",
    schedule: str = "blocks",
    tol: float = 1e-8,
    check: str = "full",
    memory: int | str | None = None,
    ridge: float = 0.0,
    weights: Any = None,
    rcond: float | None = None,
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
    history: PathName | None = None,
    plot: PathName | None = None,
    callback: Callable[[Iterate], object] | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Find β = (UV)⁺y, the shortest β that minimises ‖y − UVβ‖, without forming UV or holding U in memory.

    Parameters
    ----------
    u : source
        The left factor, m × k. A source is a path, ``PATH::NAME``, a pattern or a list of parts, a URL, or an
        object such as an array, a sparse matrix or a data frame. It is never changed.
    v : source or None
        The right factor, k × n, or None for the identity. With only two arguments, the second is y.
    y : source
        m, or m × r.
    factors : path or dict, optional
        What ``factor`` wrote, or the report that it returned, in place of ``u`` and ``v``.
    method : str
        ``"auto"``, ``"pcg"`` or ``"direct"``. Or Kaczmarz steps, each of ``rk``, ``rek``, ``rgs`` and ``regs``: one
        for UV, or a pair such as ``"rek-rk"`` for U and V.
    schedule : {"blocks", "paper"}
        How Kaczmarz steps choose rows: in shuffled blocks, or by independent draws.
    check : {"full", "sample"}
        Check the answer against every row, or against fresh random rows.
    ridge : float
        Add this times ‖β‖² to the loss.
    weights : source, optional
        A weight of at least 0 for each row's squared residual.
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
        Write β there, as .npy, .csv, .zarr, .h5 or .mat.
    history, plot : path, optional
        Write the convergence record as CSV, and draw it as .png, .svg or .pdf.
    callback : callable, optional
        Called at each progress point with an object that has ``iteration`` and ``beta``. Return True to stop.
    progress : callable, optional
        Called with an activity, and the fraction of it that is done or None.

    Returns
    -------
    Solution
        β, its status and the report on the solve.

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

    See Also
    --------
    fit : Regression with an intercept, a choice of ridge and standard errors.

    Examples
    --------
    >>> import fkaczmarz as fk
    >>> fk.solve([[1], [2], [3]], [[1, 1]], [2, 4, 6]).beta.round(6).tolist()
    [1.0, 1.0]
    """
    v, y = split_targets(v, y)
    u, v, _, _ = factor_arguments(factors, u, v, s=s, transpose_u=transpose_u, transpose_v=transpose_v)
    align = align or on is not None
    settings = Settings(method, schedule, tol, check, ridge, rcond, weights is not None, seed)
    limits = Limits(max_iter, max_passes, max_time)
    require_number("`checkpoint_every`", checkpoint_every, "a number of seconds, at least 0", zero=True)
    with Runtime(memory, threads, scratch, scheduler, client, progress, limits) as runtime:
        runtime.workspace = replace(runtime.workspace, checks=Checks(as_is))
        check_outputs(local_paths(u, v, y, weights, s), out, [checkpoint, history, plot])
        require_csv_name(history, "`history`")
        if plot is not None:
            history_files.check_plot(plot)
        # A row of weight 0 may have empty cells. A row that finds no partner is still refused.
        lenient = weights is not None and not align
        opener = opener_for(runtime, on, na, lenient=lenient)
        inputs = opener.system(u, v, y, weights, transpose_u, transpose_v, s, align)
        run = set_up(runtime, inputs, settings, checkpoint, checkpoint_every)
        run.callback, run.spectrum = callback, None if plot is None else np.empty(0)
        solution = solution_of(run)

    said = runtime.workspace.checks.passed_over + remarks.issue(inputs.named.values())
    solution = replace(solution, warnings=list(dict.fromkeys([*said, *solution.warnings])))
    machine.release_memory()
    if out is not None:
        beta = solution.beta.reshape(len(solution.beta), -1)
        blocks = (beta[low:high] for low, high in spans(0, len(beta), max(1, MB // beta[0].nbytes)))
        write_output(out, "beta", solution.beta.shape, beta.dtype, blocks)
    if history is not None:
        history_files.write_table(history, solution.history)
    if plot is not None:
        history_files.write_plot(plot, solution, run.spectrum)
    if solution.status is Status.NOT_CONVERGED:
        remarks.warn(solution.warnings[-1], ConvergenceWarning)
    return replace(solution, seconds=runtime.seconds, peak_memory_bytes=machine.peak_memory())


def require_csv_name(path: PathName | None, option: str) -> None:
    """Refuse a name that promises another format than CSV."""
    if path is not None and Path(path).suffix.lower() not in (".csv", ".txt", ".log", ".out", ".dat", ""):
        raise InputError(f"{option} writes CSV, which {path} would not be read as. End its name in .csv.")


def check_outputs(inputs: list[Path], out: PathName | None, others: list[PathName | None]) -> None:
    taken = list(inputs)
    if out is not None:
        check_output(out, taken, names=["beta"])
        taken.append(Path(out))
    for path in (path for path in others if path is not None):
        require_apart(path, taken)
        if os.path.isdir(path):
            raise InputError(f"Cannot write {path}: it is a folder. Name a file.")
        require_writable(path)
        taken.append(Path(path))
