"""fk info"""

import json
from typing import Any

import click

import fkaczmarz as fk
from fkaczmarz.options.commands import InfoOptions
from fkaczmarz_cli import display
from fkaczmarz_cli.factor import describe
from fkaczmarz_cli.options import command
from fkaczmarz_cli.wording import gathering_notes, tell, with_flags


@command(
    InfoOptions,
    short_help="Describe a source, a model or factors, and check it for damage.",
    example="fk info cells.h5ad::obsm/X_pca --verify",
    arguments=["source"],
)
def info(source: str, as_json: bool, **keywords: Any) -> None:
    """Show a source's shape, type, chunks and size, and whether packing would help. Or describe a model or factors."""
    with gathering_notes() as routine:
        found = fk.info(source, **keywords)
    model, facts = found.pop("model", None), with_flags(found)
    if model:
        model["warnings"] = with_flags(model["warnings"])
    tell(found["warnings"], routine)
    if as_json:
        click.echo(json.dumps(facts | ({"model": model} if model else {})))
        return
    apart = "warnings", "factors", "columns"
    rows = {
        name.replace("_", " "): _show(value) for name, value in facts.items() if value and name not in apart
    }
    if facts["bytes_on_disk"]:
        rows["bytes on disk"] = f"{facts['bytes_on_disk']} ({display.size(facts['bytes_on_disk'])})"
    for column in facts["columns"]:
        role = f"{column['role']} columns"
        rows[role] = f"{rows[role]}, {column['name']}" if role in rows else column["name"]
    if model:
        notes = {f"warning {number}": note for number, note in enumerate(model["warnings"], 1)}
        before, after = (
            {name: display.printable(text) for name, text in part.items()} for part in (rows, notes)
        )
        click.echo(fk.load_model(source).summary(before=before, after=after))
    elif factors := facts.get("factors"):
        notes = {f"warning {number}": note for number, note in enumerate(factors["warnings"], 1)}
        display.table({**rows, **describe(factors), **notes})
    else:
        display.table(dict(rows))


def _show(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} ({_show(entry)})" for name, entry in value.items())
    if isinstance(value, list):
        return (" × " if all(isinstance(entry, int) for entry in value) else ", ").join(map(_show, value))
    return "yes" if value is True else str(value)
