"""fk pack"""

import time
from typing import Any

import fkaczmarz as fk
from fkaczmarz.options.commands import PackOptions
from fkaczmarz_cli import display
from fkaczmarz_cli.calling import call
from fkaczmarz_cli.options import command
from fkaczmarz_cli.wording import tell


@command(
    PackOptions,
    short_help="Copy a matrix to a store that suits repeated solves.",
    example="fk pack u.npy u.zarr --gram --memory 512MB",
    arguments=["source", "dest"],
    has_report=False,
)
def pack(quiet: bool, **keywords: Any) -> None:
    """Write a row copy, a column copy, norms and checksums to DEST.zarr or DEST.h5."""
    started = time.monotonic()
    _, notes = call("pack", keywords, quiet)
    tell(notes, notes)
    if not quiet:
        facts = fk.info(keywords["dest"])
        copies = "rows" if keywords["rows_only"] else "rows and columns"
        if keywords["gram"]:
            copies += ", with its factor"
        shape = " × ".join(map(str, facts["shape"]))
        display.done(
            f"Packed {facts['source']}: {shape} {facts['dtype']} by {copies}", facts["bytes_on_disk"], started
        )
