"""fk generate"""

import os
import shlex
import time
from typing import Any

import fkaczmarz as fk
from fkaczmarz.options.commands import GenerateOptions
from fkaczmarz_cli import display
from fkaczmarz_cli.calling import call
from fkaczmarz_cli.options import command


@command(
    GenerateOptions,
    short_help="Write a random problem with its exact answer.",
    example="fk generate demo --m 100000 --k 200 --n 1000 --noise 0.1",
    arguments=["directory"],
    has_report=False,
)
def generate(quiet: bool, **keywords: Any) -> None:
    """Write a random problem and its exact answer: packed u and v, y.npy and beta_true.npy."""
    started, directory = time.monotonic(), keywords["directory"]
    call("generate", keywords, quiet)
    if not quiet:
        u, v = (
            os.path.join(directory, name + (".zarr" if keywords["format"] == "zarr" else ".h5"))
            for name in "uv"
        )
        y, (m, k, n) = os.path.join(directory, "y.npy"), (keywords[name] for name in "mkn")
        size = sum(fk.info(path)["bytes_on_disk"] for path in (u, v, y))
        display.done(f"Wrote U ({m} × {k}), V ({k} × {n}), y and beta_true.npy to {directory}", size, started)
        display.say("Solve it with: " + shlex.join(["fk", "solve", "--u", u, "--v", v, "--y", y]))
