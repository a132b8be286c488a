"""Progress on stderr: a bar on a terminal, and a plain line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

import fkaczmarz as fk

Report = Callable[[str, float | None], None]


@contextmanager
def progress(quiet: bool) -> Iterator[Report | None]:
    if quiet:
        yield None
    elif sys.stderr.isatty():
        with _bar() as report:
            yield report
    else:
        yield LogLines()


class LogLines:
    """The first line comes after two seconds, and the gaps grow to a minute."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._started = self._since = clock()
        self._due, self._activity, self._first = self._started + 2, "", 0.0

    def __call__(self, activity: str, fraction: float | None) -> None:
        now = self._clock()
        if activity != self._activity:
            self._activity, self._since, self._first = activity, now, fraction or 0.0
        if now < self._due:
            return
        line = f"[{duration(now - self._started)}] {activity}"
        if fraction is not None:
            if fraction <= self._first or fraction >= 1:
                return
            left = (now - self._since) * (1 - fraction) / (fraction - self._first)
            line += f": {fraction:.0%}, about {duration(left)} left"
        self._due = now + min(60.0, now - self._started)
        say(line)


@contextmanager
def _bar() -> Iterator[Report]:
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

    # The spinner and the clock move even in a step that cannot tell how far it is.
    columns = SpinnerColumn(), TimeElapsedColumn(), *Progress.get_default_columns()
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False, refresh_per_second=4
    ) as bar:
        current = {"starting": bar.add_task("starting", total=None)}

        def report(activity: str, fraction: float | None) -> None:
            if activity not in current:
                bar.remove_task(current.popitem()[1])
                current[activity] = bar.add_task(printable(activity).replace("[", r"\["), total=None)
            if fraction is not None:
                bar.update(current[activity], total=1, completed=min(fraction, 0.999))

        yield report


def done(what: str, written: int | None, started: float) -> None:
    """The closing line of a command that prints no result."""
    amount = f" ({size(written)})" if written else ""
    say(f"{what}{amount} in {duration(time.monotonic() - started)}.")


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def passes(count: float) -> str:
    number = f"{count:.3g}" if count < 100 else f"{count:.0f}"
    return "1 pass" if number == "1" else f"{number} passes"


def size(count: float) -> str:
    power = min(4, (len(str(int(count))) - 1) // 3)
    return f"{count / 1000**power:.4g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def table(rows: dict[str, object]) -> None:
    width = max(map(len, rows)) + 2
    say(*(f"{name:<{width}}{value}" for name, value in rows.items()), err=False)


def say(*lines: str, err: bool = True) -> None:
    """Print lines for people to read. Any of them may hold a user's names and URLs."""
    click.echo("\n".join(map(printable, lines)), err=err)


def printable(text: str) -> str:
    """``text`` as the library's errors show it: without a URL's secrets, and with escapes for control characters."""
    return str(fk.InputError(text))
