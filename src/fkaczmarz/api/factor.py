"""``factor``: from a matrix that need not fit in memory to a store of its leading components."""

import os
from dataclasses import replace
from typing import Any

from fkaczmarz import machine
from fkaczmarz.api.outputs import check_other_outputs
from fkaczmarz.design import remarks
from fkaczmarz.design.matching.names import names_for
from fkaczmarz.design.matching.opening import Opener
from fkaczmarz.errors import ConvergenceWarning
from fkaczmarz.factoring.output.plot import draw_variance
from fkaczmarz.factoring.output.saving import Saver
from fkaczmarz.factoring.output.writers import group_writer
from fkaczmarz.factoring.pca.driver import find_components, set_up
from fkaczmarz.factoring.pca.problem import SvdRequest
from fkaczmarz.io.labels.base import Axis, sliced
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.sources import local_paths
from fkaczmarz.io.store import Store
from fkaczmarz.io.urls import is_url
from fkaczmarz.io.write.atomic import require_apart
from fkaczmarz.models.request import parse_na
from fkaczmarz.options.declaration import takes
from fkaczmarz.options.factoring import FactorOptions
from fkaczmarz.runtime.call import cost_of, runtime_for, source_paths
from fkaczmarz.runtime.limits import Stop
from fkaczmarz.solution import Status


@takes(FactorOptions)
def factor(options: FactorOptions) -> dict[str, Any]:
    """Write the best rank-``k`` approximation X ≈ mean + U V diag(scale): a PCA, or a truncated SVD.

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
    request = SvdRequest(options.k, options.center, options.scale, options.tol, options.seed)
    destination = os.fspath(options.out)
    outcome: dict[str, Any]
    with runtime_for(options) as runtime:
        inputs = source_paths(options)
        if not is_url(destination):
            require_apart(destination, inputs)
        check_other_outputs(options, [*inputs, *local_paths(destination)])
        # Origins belong to the columns of the source, which are X's only if it is not transposed.
        allow_origins = options.center and not options.transpose_x
        workspace = replace(runtime.workspace, na=parse_na(options.na), allow_origins=allow_origins)
        try:
            with group_writer(destination) as writer:
                source = Opener(runtime.stack, workspace).open(options.x, "X", "matrix")
                if source.about.features_by_rows and not options.transpose_x:
                    workspace.checks.refuse(
                        f"{source.titled('X')} has a row for each feature, but X needs a column for each",
                        "Pass `transpose_x=True`",
                    )
                source = source.T if options.transpose_x else source
                saver = Saver(writer, source, request.wanted(source.shape))
                runtime.announce("copying the labels", None)
                saver.labels("feature", _feature_names(source, options.names, workspace))
                saver.labels("sample", source.about.row_labels)
                problem, plan = set_up(runtime, source, request, options.checkpoint, options.checkpoint_every)
                found = find_components(runtime, problem, plan)
                saver.factors(runtime, problem, found)
                outcome = {"status": found.verdict.status.value, "error_estimate": found.verdict.error}
                saver.finish(
                    outcome | {"tol": float(options.tol), "method": plan.method, "warnings": runtime.warnings}
                )
        except Stop as stop:
            found, outcome = None, {"status": Status.NOT_CONVERGED.value, "error_estimate": None}
            runtime.warn(f"{stop} Nothing was written to {destination}.")
        runtime.save()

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
        "resumed": runtime.resumed,
    }
    if found and options.plot is not None:
        draw_variance(options.plot, found.shares, request.center)
    failures = runtime.warnings[-1:] if report["status"] != Status.CONVERGED else []
    notes = remarks.issue([source], [note for note in runtime.warnings if note not in failures])
    for failure in failures:
        remarks.warn(failure, ConvergenceWarning)
    return report | cost_of(runtime) | {"warnings": workspace.checks.passed_over + notes + failures}


def _feature_names(x: Store, names: Any, workspace: Workspace) -> Axis:
    if names is None:
        return x.about.column_labels
    return (sliced("", names_for(x, "X", names, workspace)),)
