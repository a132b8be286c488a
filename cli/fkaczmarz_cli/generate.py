"""fk generate"""

import os
import shlex
import time
from typing import Any

import click

import fkaczmarz as fk
from fkaczmarz_cli import display, options
from fkaczmarz_cli.help import Command


@click.command(
    cls=Command,
    short_help="Write a random problem with its exact answer.",
    example="fk generate demo --m 100000 --k 200 --n 1000 --noise 0.1",
)
@click.argument("directory", metavar="DIR")
@click.option("--m", type=int, required=True, help="Rows of U.")
@click.option("--k", type=int, required=True, help="Columns of U, and rows of V.")
@click.option("--n", type=int, required=True, help="Columns of V.")
@click.option("--noise", type=float, default=0.0, show_default=True, help="|residual| / |U V beta|.")
@click.option("--complex", is_flag=True, help="Complex entries.")
@click.option(
    "--format", type=click.Choice(["zarr", "hdf5"]), default="zarr", show_default=True, help="Of the stores."
)
@options.seed
@options.memory
@options.quiet
def generate(directory: str, quiet: bool, **keywords: Any) -> None:
    """Write a random problem and its exact answer: packed u and v, y.npy and beta_true.npy."""
    started = time.monotonic()
    with display.progress(quiet) as progress:
        fk.generate(directory, progress=progress, **keywords)
    if not quiet:
        u, v = (
            os.path.join(directory, name + (".zarr" if keywords["format"] == "zarr" else ".h5"))
            for name in "uv"
        )
        y, (m, k, n) = os.path.join(directory, "y.npy"), (keywords[name] for name in "mkn")
        size = sum(fk.info(path)["bytes_on_disk"] for path in (u, v, y))
        display.done(f"Wrote U ({m} × {k}), V ({k} × {n}), y and beta_true.npy to {directory}", size, started)
        display.say("Solve it with: " + shlex.join(["fk", "solve", "--u", u, "--v", v, "--y", y]))
