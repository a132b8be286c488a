"""Options that several commands share."""

from collections.abc import Callable
from typing import Any

import click

from fkaczmarz_cli.wording import warn


def source(flag: str, help: str, *, required: bool = False) -> Callable[[Any], Any]:
    """An option that takes one source. Given twice, the last counts, with a warning."""

    def last(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> str | None:
        if len(given) > 1:
            warn(
                f"{flag} was given {'twice' if len(given) == 2 else f'{len(given)} times'}, and only the last, "
                f"{given[-1]}, is read. To stack parts, quote a pattern such as 'part_*.npy'. For several "
                "columns, list them, as in t.csv::a,b."
            )
        return given[-1] if given else None

    return click.option(flag, required=required, multiple=True, callback=last, metavar="SOURCE", help=help)


def require_u(u: str | None, factors: str | None) -> None:
    if u is None and factors is None:
        raise click.UsageError("Missing option '--u'. Pass it, or --factors.")


u = source("--u", "The left factor, m x k.  [required, or --factors]")
v = source("--v", "The right factor, k x n.  [default: the identity]")
s = source("--s", "k singular values: the matrix is U diag(s) V.")
align = click.option("--align", is_flag=True, help="Match rows by their labels, not by position.")
factors = click.option("--factors", metavar="PATH", help="What fk factor wrote, in place of --u and --v.")
on = click.option(
    "--on",
    metavar="KEY",
    help="Match rows by this column, U_KEY=Y_KEY, or a list of them. It implies --align.",
)
na = click.option(
    "--na",
    type=float,
    multiple=True,
    metavar="VALUE",
    help="A number that stands for a missing value. It may be repeated.",
)
as_is = click.option(
    "--as-is",
    is_flag=True,
    help="Take doubtful input as it stands, and list the checks that this passes over.",
)
names = source("--names", "The n feature names: a text file with one to a line, or a table's column.")
transpose_u = click.option("--transpose-u", is_flag=True, help="The source holds the plain transpose of U.")
transpose_v = click.option("--transpose-v", is_flag=True, help="The source holds the plain transpose of V.")
memory = click.option(
    "--memory",
    metavar="SIZE",
    help="Cap on the peak resident memory, such as 512MB or 2GiB.  [default: a share of what is free]",
)
threads = click.option(
    "--threads", type=int, metavar="N", help="How many to use.  [default: the cores allowed]"
)
scratch = click.option(
    "--scratch", metavar="DIR", help="Where temporary copies go.  [default: the system's temporary folder]"
)
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run the passes on this Dask cluster.")
seed = click.option("--seed", type=int, default=0, show_default=True, help="Seeds every random choice.")
quiet = click.option("--quiet", is_flag=True, help="Show no progress.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object, alone on stdout.")
tol = click.option(
    "--tol", type=float, default=1e-8, show_default=True, help="The wanted relative error in beta."
)
weights = source("--weights", "A weight w >= 0 for each row's squared residual.")
rcond = click.option(
    "--rcond", type=float, help="Drop singular values of UV up to this share of the largest."
)
max_iter = click.option("--max-iter", type=int, metavar="N", help="Limit on iterations.")
max_passes = click.option("--max-passes", type=float, metavar="N", help="Limit on passes over U.")
max_time = click.option("--max-time", type=float, metavar="SECONDS", help="Limit on this run's time.")
checkpoint = click.option(
    "--checkpoint", metavar="FILE", help="Save the state there, and resume if it is there."
)
checkpoint_every = click.option(
    "--checkpoint-every",
    type=float,
    default=60.0,
    show_default=True,
    metavar="SECONDS",
    help="Time between saves.",
)
history = click.option("--history", metavar="FILE.csv", help="Write the convergence record.")
