"""Calling the library for a command, and the parts of a summary that commands share."""

import warnings
from typing import Any

import click

import fkaczmarz as fk
from fkaczmarz_cli import display
from fkaczmarz_cli.startup import load_quickly
from fkaczmarz_cli.wording import gathering_notes, tell


def call(function: str, keywords: dict[str, Any], quiet: bool) -> tuple[Any, list[str]]:
    """The result of the public ``function``, and the notes that it logged. Its progress is shown meanwhile."""
    if "u" in keywords and keywords["factors"] is None and keywords["u"] is None:
        raise click.UsageError("Missing option '--u'. Pass it, or --factors.")
    load_quickly(function)
    with display.progress(quiet) as progress, gathering_notes() as notes:
        return getattr(fk, function)(progress=progress, **keywords), notes


def call_and_tell(function: str, keywords: dict[str, Any], quiet: bool) -> Any:
    """``call``, for a result that lists its warnings and notes. They are printed from that list, and so once."""
    with warnings.catch_warnings(action="ignore", category=fk.InputWarning):
        result, notes = call(function, keywords, quiet)
    tell(result["warnings"] if isinstance(result, dict) else result.warnings, notes)
    return result


def cost(seconds: float, peak_memory_bytes: int) -> str:
    return f"{display.duration(seconds)}, {display.size(peak_memory_bytes)} of memory"


def counting_earlier_runs(work: str, resumed: bool) -> str:
    return f"{work}, counting the runs that this one resumed" if resumed else work
