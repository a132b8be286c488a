"""fk predict"""

import json
import math
from statistics import median
from typing import Any

import click

import fkaczmarz as fk
from fkaczmarz_cli import display, options
from fkaczmarz_cli.help import Command
from fkaczmarz_cli.startup import load_quickly
from fkaczmarz_cli.wording import gathering_notes, tell, with_flags

#: With more columns of y than this, the summary gives the spread of their scores.
_TARGETS = 5


@click.command(
    cls=Command,
    short_help="Apply a beta or a model to rows, and score it.",
    example="fk predict --model model.h5 --u u_new.npy --v v.npy --y y_new.npy\n"
    "fk predict --beta beta.npy --u u.zarr --v v.zarr --out fitted.npy",
)
@options.source("--u", "The rows to predict: raw ones, or with --v a left factor.  [required, or --factors]")
@options.v
@options.s
@options.factors
@options.source("--beta", "The coefficients, n or n x r.")
@click.option(
    "--model", metavar="FILE.h5", help="From fk fit, in place of --beta. Without --v, --u holds rows of X."
)
@options.source("--y", "The true values, against which to report R^2 and RMSE, or accuracy and log loss.")
@options.align
@options.on
@options.na
@options.as_is
@click.option(
    "--missing",
    type=click.Choice(["error", "drop"]),
    default="error",
    show_default=True,
    help="Refuse missing values, or predict NaN for a gap in U and score only the rows that have a y.",
)
@click.option(
    "--out", metavar="PATH", help=".npy, .csv, .parquet, .zarr, .h5 or .mat. It may be left out with --y."
)
@click.option(
    "--labels", is_flag=True, help="Write a table with a header and U's labels. Parquet always is one."
)
@click.option("--probabilities", is_flag=True, help="Of a logistic model: write a column for each class.")
@options.memory
@options.transpose_u
@options.transpose_v
@options.threads
@options.scratch
@options.scheduler
@options.as_json
@options.quiet
def predict(
    u: str | None, v: str | None, beta: str | None, as_json: bool, quiet: bool, **keywords: Any
) -> None:
    """Write U (V beta), or a model's predictions, streamed. With --y, score them."""
    if keywords["out"] is None and keywords["y"] is None:
        raise click.UsageError(
            "Missing option '--out'. Pass it to write the predictions, or --y to score them."
        )
    options.require_u(u, keywords["factors"])
    load_quickly("predict")
    with display.progress(quiet) as progress, gathering_notes() as notes:
        scores = fk.predict(u, v, beta, progress=progress, **keywords)
    tell(notes, notes)
    if as_json:
        report = {name: _finite(value) for name, value in (scores or {}).items() if name != "warnings"}
        click.echo(json.dumps(report | ({"warnings": with_flags(notes)} if keywords["as_is"] else {})))
    elif scores:
        _summarize(scores)


def _summarize(scores: Any) -> None:
    names = scores.target_names
    rows: dict[str, object] = {"rows": scores["rows"]}
    if "rows_with_gaps" in scores:
        without = f", {scores['rows_without_y']} without a y" if "rows_without_y" in scores else ""
        rows["left out"] = f"{scores['rows_with_gaps']} with a gap in U, which predict NaN{without}"
    if isinstance(scores.get("r2"), list) and len(scores["r2"]) > _TARGETS:
        rows["targets"] = f"{len(scores['r2'])} (--json gives the scores of each)"
        rows |= {"R²": _spread(scores["r2"], names, -1), "RMSE": _spread(scores["rmse"], names, 1)}
    elif "r2" in scores:
        rows |= {"R²": _listed(scores["r2"]), "RMSE": _listed(scores["rmse"])}
    elif "accuracy" in scores:
        rows |= {"accuracy": _listed(scores["accuracy"]), "log loss": _listed(scores["log_loss"])}
    display.table(rows)


def _spread(values: list[float], names: list[str] | None, sign: int) -> str:
    """``sign`` is 1 where less is better, and −1 where more is."""
    ranked = sorted(
        range(len(values)), key=lambda column: (math.isnan(values[column]), sign * values[column])
    )
    best, worst = (
        f"{values[column]:.6g} ({display.printable(names[column]) if names else f'column {column}'})"
        for column in (ranked[0], ranked[-1])
    )
    return f"median {median(values):.6g}, best {best}, worst {worst}"


def _finite(value: Any) -> Any:
    return list(map(_finite, value)) if isinstance(value, list) else value if math.isfinite(value) else None


def _listed(values: float | list[float]) -> str:
    return ", ".join(f"{value:.6g}" for value in (values if isinstance(values, list) else [values]))
