"""fk transform"""

import json
from typing import Any

import click

from fkaczmarz.options.factoring import TransformOptions
from fkaczmarz_cli import display
from fkaczmarz_cli.calling import call_and_tell, cost
from fkaczmarz_cli.options import command
from fkaczmarz_cli.wording import with_flags


@command(
    TransformOptions,
    short_help="Give new rows their scores under saved factors.",
    example="fk transform --factors topics.zarr --x new_counts.npz --out new_topics.zarr\n"
    "fk transform --factors tastes.zarr --x new_ratings.csv --long --labels --out scores.csv",
)
def transform(as_json: bool, quiet: bool, **keywords: Any) -> None:
    """Write the scores of new rows under the V, mean and scale of a factor store, by the method of its kind."""
    if keywords["out"] is None:
        raise click.UsageError("Missing option '--out'. Pass it to say where the scores go.")
    report = call_and_tell("transform", keywords, quiet)
    if as_json:
        click.echo(json.dumps(with_flags(report)))
        return
    display.table(
        {
            "scores": f"{report['shape'][0]} × {report['k']}, by {report['kind']}, in {keywords['out']}",
            "cost": cost(report["seconds"], report["peak_memory_bytes"]),
        }
    )
