"""``solve``: from sources and options to a solution and its files."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fkaczmarz import machine
from fkaczmarz.api import history as history_files
from fkaczmarz.arrays import MB, spans
from fkaczmarz.engine.setup import set_up
from fkaczmarz.errors import ConvergenceWarning, InputError
from fkaczmarz.formats.outputs.results import check_output, write_output
from fkaczmarz.formats.sources import local_paths
from fkaczmarz.inputs.opening import Opener
from fkaczmarz.inputs.settings import Settings
from fkaczmarz.methods.report import solution_of
from fkaczmarz.runtime.limits import Limits, require_number
from fkaczmarz.runtime.runtime import PathName, Progress, Runtime
from fkaczmarz.solution import Iterate, Solution, Status
from fkaczmarz.storage.atomic import require_apart, require_writable


def solve(
    u: Any,
    v: Any,
    y: Any,
    *,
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
    """Find β = (UV)⁺y, for U of m × k, V of k × n (None for the identity), and y of m or m × r.

    ``u``, ``v``, ``y``, ``weights`` and ``s`` are paths, ``PATH::NAME``, URLs or array objects, and are never
    changed. With ``s`` the matrix is U·diag(s)·V, and ``align`` matches rows by label instead of by position.
    The keywords mirror the options of ``fk solve``. ``callback`` is shown the ``iteration`` and ``beta`` at each
    progress point, and may return True to stop. ``progress`` is told an activity and how much of it is done.

    Bad input raises InputError. The status ``not_converged`` comes with a ConvergenceWarning.
    """
    settings = Settings(method, schedule, tol, check, ridge, rcond, weights is not None, seed)
    limits = Limits(max_iter, max_passes, max_time)
    require_number("`checkpoint_every`", checkpoint_every, "a number of seconds, at least 0", zero=True)
    with Runtime(memory, threads, scratch, scheduler, client, progress, limits) as runtime:
        check_outputs(local_paths(u, v, y, weights, s), out, [checkpoint, history, plot])
        if plot is not None:
            history_files.check_plot(plot)
        # A row of weight 0 may have empty cells. A row that finds no partner is still refused.
        lenient = weights is not None and not align
        opener = Opener(runtime.stack, replace(runtime.workspace, missing_as_nan=lenient))
        inputs = opener.system(u, v, y, weights, transpose_u, transpose_v, s, align)
        run = set_up(runtime, inputs, settings, checkpoint, checkpoint_every)
        run.callback, run.spectrum = callback, None if plot is None else np.empty(0)
        solution = solution_of(run)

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
        warnings.warn(solution.warnings[-1], ConvergenceWarning, stacklevel=2)
    return replace(solution, seconds=runtime.seconds, peak_memory_bytes=machine.peak_memory())


def check_outputs(inputs: list[Path], out: PathName | None, others: list[PathName | None]) -> None:
    taken = list(inputs)
    if out is not None:
        check_output(out, taken)
        taken.append(Path(out))
    for path in (path for path in others if path is not None):
        require_apart(path, taken)
        if os.path.isdir(path):
            raise InputError(f"Cannot write {path}: it is a folder. Name a file.")
        require_writable(path)
        taken.append(Path(path))
