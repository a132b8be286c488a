"""fk factor"""

import json
import sys
from typing import Any

import click

import fkaczmarz as fk
from fkaczmarz_cli import display, options
from fkaczmarz_cli.help import Command
from fkaczmarz_cli.startup import load_quickly
from fkaczmarz_cli.wording import leaving_warnings_to_the_result, warn, with_flags

_METHODS = {
    "summary": "an n × n summary of X",
    "transpose": "an m × m summary of its transpose",
    "lanczos": "block Lanczos",
}


@click.command(
    cls=Command,
    short_help="Factor a large X into U and V: a PCA or a truncated SVD.",
    example="fk factor --x cells.h5ad::X --k 50 --scale --out factors.zarr\n"
    "fk factor --x counts.npz --k 100 --no-center --names words.txt",
)
@options.source("--x", "The matrix, m x n, dense or sparse.", required=True)
@click.option("--k", type=int, required=True, metavar="K", help="The number of components.")
@click.option("--out", default="factors.zarr", show_default=True, metavar="PATH", help=".zarr or .h5.")
@click.option("--center/--no-center", default=True, show_default=True, help="Subtract each column's mean.")
@click.option("--scale", is_flag=True, help="Divide each column by its standard deviation.")
@options.names
@options.na
@options.as_is
@click.option(
    "--tol",
    type=float,
    default=1e-6,
    show_default=True,
    help="The relative error allowed in the singular values.",
)
@options.memory
@options.seed
@options.threads
@options.max_iter
@click.option("--max-passes", type=float, metavar="N", help="Limit on passes over X.")
@options.max_time
@options.checkpoint
@options.checkpoint_every
@options.scratch
@options.scheduler
@options.as_json
@click.option("--plot", metavar="FILE.png", help="Draw the explained variance.")
@options.quiet
def factor(x: str, k: int, as_json: bool, quiet: bool, **keywords: Any) -> None:
    """Write the best approximation of rank K, X = mean + U V diag(scale), for fk fit --factors.

    Exits with 0 if the singular values are within --tol, 3 if that is not shown, 2 on bad input and 1 if the
    environment failed.
    """
    load_quickly("factor")
    with display.progress(quiet) as progress, leaving_warnings_to_the_result():
        report = fk.factor(x, k, progress=progress, **keywords)
    for warning in report["warnings"]:
        warn(warning)
    if as_json:
        click.echo(json.dumps(with_flags(report)))
    else:
        work = (
            f"{display.passes(report['passes'])} over X"
            + ", counting the runs that this one resumed" * report["resumed"]
        )
        cost = f"{display.duration(report['seconds'])}, {display.size(report['peak_memory_bytes'])} of memory"
        written = keywords["out"] if report["out"] else "not written"
        display.table(describe(report) | {"work": work, "cost": cost, "factors": written})
    sys.exit(0 if report["status"] == "converged" else 3)


def describe(report: dict[str, Any]) -> dict[str, object]:
    """The lines that both this command and fk info show."""
    steps = [word for word, done in (("centred", report["center"]), ("scaled", report["scale"])) if done]
    rows: dict[str, object] = {
        "status": report["status"],
        "X": f"{' × '.join(map(str, report['shape']))}, {' and '.join(steps) or 'neither centred nor scaled'}",
        "method": _METHODS.get(report["method"], report["method"]),
    }
    if values := [f"{value:.7g}" for value in report["singular_values"]]:
        whole = "variance" if report["center"] else "sum of squares"
        rows["components"] = (
            f"{report['k']}, with {sum(report['explained_variance_ratio']):.1%} of the {whole}"
        )
        rows["singular values"] = ", ".join(values if len(values) < 7 else [*values[:4], "…", values[-1]])
        rows["error"] = f"at most {report['error_estimate']:.1e} (relative)"
    return rows
