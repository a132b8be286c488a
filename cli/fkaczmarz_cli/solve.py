"""fk solve"""

import json
import sys
from typing import Any

import click

import fkaczmarz as fk
from fkaczmarz.options.commands import SolveOptions
from fkaczmarz_cli import display
from fkaczmarz_cli.calling import call_and_tell, cost, counting_earlier_runs
from fkaczmarz_cli.options import command
from fkaczmarz_cli.wording import with_flags


@command(
    SolveOptions,
    short_help="Find the shortest beta that best solves U V beta = y.",
    example="fk solve --u u.zarr --v v.zarr --y y.npy --memory 512MB",
    defaults={"out": "beta.npy"},
)
def solve(as_json: bool, quiet: bool, **keywords: Any) -> None:
    """Find the minimum-norm least-squares solution of U V beta = y.

    Exits with 0 if beta is right, 3 if it did not converge, 2 on bad input and 1 if the environment failed.
    """
    solution = call_and_tell("solve", keywords, quiet)
    if as_json:
        click.echo(json.dumps(with_flags(solution.report())))
    else:
        _summarize(solution, keywords["out"], keywords["method"])
    sys.exit(3 if solution.status == "not_converged" else 0)


def _summarize(solution: "fk.Solution", out: str, asked: str) -> None:
    chooser = "auto: " if asked == "auto" else ""
    checked = {"full": "checked against every row", "sample": "checked on a sample of rows only"}
    iterations = "1 iteration" if solution.iterations == 1 else f"{solution.iterations} iterations"
    display.table(
        {
            "status": f"{solution.status} ({checked.get(solution.check, 'not checked')})",
            "method": solution.method
            + (f" ({chooser}{with_flags(solution.reason)})" if solution.reason else ""),
            "error": f"{solution.error_estimate:.1e} (relative, estimated)",
            "residual": f"{solution.residual_norm:.6g}",
            "rank": "not found" if solution.rank is None else solution.rank,
            "work": counting_earlier_runs(
                f"{display.passes(solution.passes)} over U, {iterations}", solution.resumed
            ),
            "cost": cost(solution.seconds, solution.peak_memory_bytes),
            "beta": f"{out} ({' × '.join(map(str, solution.beta.shape))})",
        }
    )
