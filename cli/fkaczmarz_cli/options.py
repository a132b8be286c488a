"""Commands whose options are those that the library declares, with --help in groups and an example at its end."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import click

from fkaczmarz.options.declaration import Options
from fkaczmarz.options.kinds import Option
from fkaczmarz_cli.wording import with_flags

_HEADINGS = ("Inputs", "Reading", "Options", "Outputs", "Resources", "Long runs")
#: For an option whose class has no heading.
_HEADING_OF_ROLE = {"source": "Inputs", "stored": "Inputs", "setting": "Options", "output": "Outputs"}


def command(
    declaration: type[Options],
    *,
    short_help: str,
    example: str,
    arguments: Collection[str] = (),
    defaults: Mapping[str, Any] | None = None,
    has_report: bool = True,
) -> Callable[[Callable[..., None]], click.Command]:
    """Make a command of a function, which gets each option of ``declaration`` as a keyword.

    ``arguments`` are given by position, and ``defaults`` replace Python's. The function also gets ``as_json`` if it
    ``has_report``, and ``quiet`` if the library reports progress. ``example`` has a command on each line.
    """
    parameters: list[click.Parameter] = []
    for name, option in declaration.declared.items():
        if name in arguments:
            parameters.append(click.Argument([name], metavar=option.metavar))
        elif option.role != "python only":
            default = (defaults or {}).get(name, option.default)
            parameters.append(_option(name.replace("_", "-"), option._replace(default=default)))
    if has_report:
        help = "Print one JSON object, alone on stdout."
        parameters.append(_Option(["--json", "as_json"], "Outputs", is_flag=True, help=help))
    if "progress" in declaration.declared:
        parameters.append(_Option(["--quiet"], "Outputs", is_flag=True, help="Show no progress."))
    return click.command(cls=_Command, params=parameters, short_help=short_help, epilog=example)


def _option(name: str, option: Option) -> click.Option:
    flag, default = f"--{name}", option.default
    settings: dict[str, Any] = {"help": with_flags(option.help), "metavar": option.metavar}
    if option.type is bool:
        flag += "" if default is False else f"/--no-{name}"
        settings |= {"is_flag": True, "default": default, "show_default": default is True}
    else:
        settings["type"] = click.Choice(option.choices) if option.choices else option.type
        if option.required:
            settings["required"] = True
        elif default is not None:
            settings |= {"default": default, "show_default": True}
    if option.role in ("source", "stored"):
        settings |= {"multiple": True, "callback": _only_one}
    elif option.repeated:
        settings["multiple"] = True
    return _Option([flag], option.heading or _HEADING_OF_ROLE[option.role], **settings)


def _only_one(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> str | None:
    """Click would keep the last of several sources, and leave the others unread."""
    if len(given) > 1:
        raise click.UsageError(
            f"{option.opts[0]} was given {'twice' if len(given) == 2 else f'{len(given)} times'}, but it takes one "
            "source. To stack parts, quote a pattern such as 'part_*.npy'. For several columns, list them, as in "
            "t.csv::a,b."
        )
    return given[0] if given else None


class _Option(click.Option):
    def __init__(self, flags: list[str], heading: str, **settings: Any) -> None:
        super().__init__(flags, **settings)
        self.heading = heading


class _Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {heading: [] for heading in _HEADINGS}
        for option in self.get_params(ctx):
            if record := option.get_help_record(ctx):
                groups.setdefault(getattr(option, "heading", "Options"), []).append(record)
        for heading, records in groups.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Example"):
            formatter.write("".join(f"  {line}\n" for line in (self.epilog or "").splitlines()))
