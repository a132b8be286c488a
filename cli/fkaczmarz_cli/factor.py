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
    "nmf": "non-negative least squares, in turns",
    "als": "least squares on the entries that are present",
    "transform": "new rows, under the V of another store",
}


@command(
    FactorOptions,
    short_help="Factor a large X into U and V: by PCA, NMF or ALS.",
    example="fk factor --x cells.h5ad::X --k 50 --scale --out factors.zarr\n"
    "fk factor --x counts.npz --k 100 --kind nmf --names words.txt\n"
    "fk factor --x ratings.csv::userId,movieId,rating --long --k 20 --kind als",
)
def factor(as_json: bool, quiet: bool, **keywords: Any) -> None:
    """Write an approximation of rank K, X = mean + U V diag(scale), for fk fit --factors and fk transform.

    Exits with 0 if --tol is met, 3 if that is not shown, 2 on bad input and 1 if the environment failed.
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
    shape = " × ".join(map(str, report["shape"]))
    if report["kind"] == "pca":
        steps = [word for word, done in (("centred", report["center"]), ("scaled", report["scale"])) if done]
        shape += f", {' and '.join(steps) or 'neither centred nor scaled'}"
    rows: dict[str, object] = {
        "status": report["status"],
        "X": shape,
        "method": _METHODS.get(report["method"], report["method"]),
    }
    if dropped := report.get("dropped_rows"):
        rows["left out"] = f"{dropped} rows with gaps, whose scores are NaN"
    if not report["k"]:
        return rows
    return rows | (_describe_pca(report) if report["kind"] == "pca" else _describe_descent(report))


def _describe_pca(report: dict[str, Any]) -> dict[str, object]:
    values = [f"{value:.7g}" for value in report["singular_values"]]
    whole = "variance" if report["center"] else "sum of squares"
    return {
        "components": f"{report['k']}, with {sum(report['explained_variance_ratio']):.1%} of the {whole}",
        "singular values": ", ".join(values if len(values) < 7 else [*values[:4], "…", values[-1]]),
        "error": f"at most {report['error_estimate']:.1e} (relative)",
    }


def _describe_descent(report: dict[str, Any]) -> dict[str, object]:
    rows: dict[str, object] = {"components": report["k"], "loss": f"{report['loss']:.7g}"}
    if report["kind"] == "nmf":
        rows["error"] = f"{report['relative_error']:.2%} of the norm of X"
    else:
        rows["components"] = f"{report['k'] - 1}, and one for the offsets of the rows"
        rows["RMSE"] = f"{report['rmse']:.4g} on the {report['entries']} entries"
        rows["ridge"] = f"{report['ridge']:.4g}"
        if report["held_out_rmse"] is not None:
            rows["ridge"] = f"{rows['ridge']}, chosen for a held-out RMSE of {report['held_out_rmse']:.4g}"
    title = "topic" if report["kind"] == "nmf" else "component"
    for number, features in enumerate(report["leading_features"], 1):
        rows[f"{title} {number}"] = ", ".join(map(str, features))
    return rows
