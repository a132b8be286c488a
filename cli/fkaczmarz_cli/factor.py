"""fk factor"""

import json
import sys
from typing import Any

import click

from fkaczmarz.options.factoring import FactorOptions
from fkaczmarz_cli import display
from fkaczmarz_cli.calling import call_and_tell, cost, counting_earlier_runs
from fkaczmarz_cli.options import command
from fkaczmarz_cli.wording import with_flags

_METHODS = {
    "summary": "an n × n summary of X",
    "transpose": "an m × m summary of its transpose",
    "lanczos": "block Lanczos",
}


@command(
    FactorOptions,
    short_help="Factor a large X into U and V: a PCA or a truncated SVD.",
    example="fk factor --x cells.h5ad::X --k 50 --scale --out factors.zarr\n"
    "fk factor --x counts.npz --k 100 --no-center --names words.txt",
)
def factor(as_json: bool, quiet: bool, **keywords: Any) -> None:
    """Write the best approximation of rank K, X = mean + U V diag(scale), for fk fit --factors.

    Exits with 0 if the singular values are within --tol, 3 if that is not shown, 2 on bad input and 1 if the
    environment failed.
    """
    report = call_and_tell("factor", keywords, quiet)
    if as_json:
        click.echo(json.dumps(with_flags(report)))
    else:
        after = {
            "work": counting_earlier_runs(f"{display.passes(report['passes'])} over X", report["resumed"]),
            "cost": cost(report["seconds"], report["peak_memory_bytes"]),
            "factors": keywords["out"] if report["out"] else "not written",
        }
        display.table(describe(report) | after)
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
