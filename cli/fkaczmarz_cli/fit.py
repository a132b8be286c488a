"""fk fit"""

import json
import os
import sys
from typing import Any

import click

from fkaczmarz.options.commands import FitOptions
from fkaczmarz_cli import display
from fkaczmarz_cli.calling import call_and_tell, cost, counting_earlier_runs
from fkaczmarz_cli.options import command
from fkaczmarz_cli.wording import with_flags


@command(
    FitOptions,
    short_help="Regress y on U V, with an intercept and a ridge.",
    example="fk fit --u u.npy --v v.npy --y data.csv::price --ridge auto --folds 5",
    defaults={"out": "model.h5"},
)
def fit(as_json: bool, quiet: bool, **keywords: Any) -> None:
    """Regress y on X = U V, with an intercept, a choice of ridge and standard errors.

    Exits with 0 if the model is right, 3 if it did not converge, 2 on bad input and 1 if the environment failed.
    """
    before = _identity(keywords["out"])
    model = call_and_tell("fit", keywords, quiet)
    if as_json:
        click.echo(json.dumps(model.report() | {"warnings": with_flags(model.warnings)}))
    else:
        work = counting_earlier_runs(f"{display.passes(model.passes)} over U", model.resumed)
        place = (
            f"{display.printable(keywords['out'])} ({' × '.join(map(str, model.beta.shape))} coefficients)"
        )
        after = {
            "cost": f"{cost(model.seconds, model.peak_memory_bytes)}, {work}",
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
