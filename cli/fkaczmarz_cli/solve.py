"""fk solve"""

import json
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
    short_help="Find the shortest beta that best solves U V beta = y.",
    example="fk solve --u u.zarr --v v.zarr --y y.npy --memory 512MB",
)
@options.u
@options.v
@options.s
@options.factors
@options.source("--y", "The right-hand side, m or m x r.", required=True)
@options.align
@options.on
@options.na
@options.as_is
@click.option(
    "--out", default="beta.npy", show_default=True, metavar="PATH", help=".npy, .csv, .zarr, .h5 or .mat."
)
@click.option(
    "--method",
    default="auto",
    show_default=True,
    metavar="NAME",
    help="auto, pcg, direct; A-B with A for U and B for V, each of rk, rek, rgs, regs; or one of those alone.",
)
@click.option(
    "--schedule",
    type=click.Choice(["blocks", "paper"]),
    default="blocks",
    show_default=True,
    help="Shuffled blocks, or the paper's independent draws.",
)
@options.tol
@click.option(
    "--check",
    type=click.Choice(["full", "sample"]),
    default="full",
    show_default=True,
    help="Check the answer against every row, or against fresh random rows.",
)
@options.memory
@click.option("--ridge", type=float, default=0.0, metavar="LAMBDA", help="Add LAMBDA |beta|^2 to the loss.")
@options.weights
@options.rcond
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
@click.option(
    "--plot", metavar="FILE.png", help="Draw the convergence record, or after one pass the spectrum."
)
@options.quiet
def solve(u: str | None, v: str | None, y: str, as_json: bool, quiet: bool, **keywords: Any) -> None:
    """Find the minimum-norm least-squares solution of U V beta = y.

    Exits with 0 if beta is right, 3 if it did not converge, 2 on bad input and 1 if the environment failed.
    """
    options.require_u(u, keywords["factors"])
    load_quickly("solve")
    with display.progress(quiet) as progress, leaving_warnings_to_the_result() as notes:
        solution = fk.solve(u, v, y, progress=progress, **keywords)
    tell(solution.warnings, notes)
    if as_json:
        click.echo(json.dumps(with_flags(solution.report())))
    else:
        _summarize(solution, keywords["out"], keywords["method"])
    sys.exit(3 if solution.status == "not_converged" else 0)


def _summarize(solution: "fk.Solution", out: str, asked: str) -> None:
    chooser = "auto: " if asked == "auto" else ""
    checked = {"full": "checked against every row", "sample": "checked on a sample of rows only"}
    display.table(
        {
            "status": f"{solution.status} ({checked.get(solution.check, 'not checked')})",
            "method": solution.method
            + (f" ({chooser}{with_flags(solution.reason)})" if solution.reason else ""),
            "error": f"{solution.error_estimate:.1e} (relative, estimated)",
            "residual": f"{solution.residual_norm:.6g}",
            "rank": "not found" if solution.rank is None else solution.rank,
            "work": f"{display.passes(solution.passes)} over U, {solution.iterations} iteration"
            + "s" * (solution.iterations != 1)
            + (", counting the runs that this one resumed" if solution.resumed else ""),
            "cost": f"{display.duration(solution.seconds)}, {display.size(solution.peak_memory_bytes)} of memory",
            "beta": f"{out} ({' × '.join(map(str, solution.beta.shape))})",
        }
    )
