"""The layout of --help: options in groups, and an example at the end."""

from typing import Any

import click

#: An option that is in none of these goes under "Options".
_GROUPS = {
    "Inputs": "x u v s factors y beta model weights x-mean x-scale names align on na "
    "transpose-u transpose-v transpose missing update",
    "The problem": "m k n center scale noise complex intercept ridge folds errors rcond",
    "The method": "method schedule tol check seed",
    "Outputs": "out labels format rows-only gram compress overwrite coefficients plot history json quiet",
    "Resources": "memory threads scratch scheduler",
    "Long runs": "max-iter max-passes max-time checkpoint checkpoint-every",
}


class Command(click.Command):
    """``example`` is shown as it is written, a command on each line."""

    def __init__(self, *arguments: Any, example: str, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.example = example

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = {
            option.opts[0].lstrip("-"): record
            for option in self.get_params(ctx)
            if (record := option.get_help_record(ctx))
        }
        groups = {
            title: [records.pop(name) for name in names.split() if name in records]
            for title, names in _GROUPS.items()
        }
        for title, group in (groups | {"Options": list(records.values())}).items():
            if group:
                with formatter.section(title):
                    formatter.write_dl(group)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Example"):
            formatter.write("".join(f"  {line}\n" for line in self.example.splitlines()))
