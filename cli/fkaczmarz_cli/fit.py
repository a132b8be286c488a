"""fk fit"""

import json
import os
import sys
from typing import Any

import click

import fkaczmarz as fk
from fkaczmarz_cli import display, options
from fkaczmarz_cli.help import Command
from fkaczmarz_cli.startup import load_quickly
from fkaczmarz_cli.wording import leaving_warnings_to_the_result, tell, with_flags


@click.command(
    cls=Command,
    short_help="Regress y on U V, with an intercept and a ridge.",
    example="fk fit --u u.npy --v v.npy --y data.csv::price --ridge auto --folds 5",
)
@options.u
@options.v
@options.s
@options.factors
@options.source("--y", "What to predict, m or m x r.", required=True)
@click.option(
    "--family",
    type=click.Choice(["linear", "logistic"]),
    default="linear",
    show_default=True,
    help="Whether y is a quantity, or one column of classes.",
)
@options.align
@options.on
@options.na
@options.as_is
@click.option("--out", default="model.h5", show_default=True, metavar="FILE.h5", help="The model.")
@click.option(
    "--intercept/--no-intercept",
    default=True,
    help="Fit an intercept, which no ridge shrinks.  [default: yes]",
)
@options.source(
    "--x-mean", "The n means taken from X before it was factored, so that the model applies to raw rows."
)
@options.source(
    "--x-scale", "The n values by which X's columns were then divided. Beta is reported for the raw ones."
)
@options.names
@click.option(
    "--ridge",
    metavar="LAMBDA",
    help="A value, a comma-separated list to choose from, or auto.  [default: 0, or those of --update]",
)
@click.option(
    "--folds",
    type=int,
    metavar="K",
    help="Score by K contiguous folds.  [default: generalized cross-validation, or for classes 5]",
)
@click.option(
    "--errors",
    type=click.Choice(["classical", "robust"]),
    help="Find standard errors. Robust is HC1, or for two classes HC0.",
)
@click.option(
    "--missing",
    type=click.Choice(["error", "drop"]),
    default="error",
    show_default=True,
    help="Refuse missing values, or skip their rows and the columns of V that are all missing.",
)
@click.option("--update", metavar="MODEL", help="Add these rows to that model's. It may also be --out.")
@click.option(
    "--updatable", is_flag=True, help="Keep what --update needs, even where it gives the rows away."
)
@click.option(
    "--coefficients", metavar="FILE.csv", help="Write names and estimates, with any errors, t or z, and p."
)
@click.option(
    "--plot", metavar="FILE.png", help="Draw the error against the ridge, and the largest coefficients."
)
@options.weights
@options.rcond
@options.tol
@options.memory
@options.transpose_u
@options.transpose_v
@options.seed
@options.threads
@options.max_iter
@options.max_passes
@options.max_time
@options.checkpoint
@options.checkpoint_every
@options.scratch
@options.scheduler
@options.as_json
@options.history
@options.quiet
def fit(u: str | None, v: str | None, y: str, as_json: bool, quiet: bool, **keywords: Any) -> None:
    """Regress y on X = U V, with an intercept, a choice of ridge and standard errors.

    Exits with 0 if the model is right, 3 if it did not converge, 2 on bad input and 1 if the environment failed.
    """
    options.require_u(u, keywords["factors"])
    load_quickly("fit")
    before = _identity(keywords["out"])
    with display.progress(quiet) as progress, leaving_warnings_to_the_result() as notes:
        model = fk.fit(u, v, y, progress=progress, **keywords)
    tell(model.warnings, notes)
    if as_json:
        click.echo(json.dumps(model.report() | {"warnings": with_flags(model.warnings)}))
    else:
        cost = f"{display.duration(model.seconds)}, {display.size(model.peak_memory_bytes)} of memory"
        resumed = ", counting the runs that this one resumed" * model.resumed
        place = f"{keywords['out']} ({' × '.join(map(str, model.beta.shape))} coefficients)"
        after = {
            "cost": f"{cost}, {display.passes(model.passes)} over U{resumed}",
            "model": "not written" if _identity(keywords["out"]) == before else place,
        }
        click.echo(model.summary(after=after))
    sys.exit(3 if model.status == "not_converged" else 0)


def _identity(path: str) -> tuple[int, int] | None:
    """It changes when a model is saved there, since a new file takes the place of the old."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns
