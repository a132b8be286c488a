"""The record of a solve, as a table and as a picture."""

import csv
import importlib.util
import os
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.errors import InputError
from fkaczmarz.io.write.atomic import replacing, require_same_format
from fkaczmarz.solution import Record, Solution

#: How a picture of each format starts.
_PICTURES = {".png": b"\x89PNG", ".svg": b"<?xml", ".pdf": b"%PDF"}
_FEWEST_POINTS = 5
_QUANTITIES = {"error_estimate": "estimated relative error", "residual_norm": "residual norm"}
_ABSCISSAE = {"passes": "passes over U", "seconds": "seconds"}


def check_plot(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in _PICTURES:
        raise InputError(f"`plot` is {path}, but its name must end in {', '.join(_PICTURES)}.")
    require_same_format(path, _PICTURES[Path(path).suffix.lower()])
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError(
            "`plot` needs matplotlib. Install the extra fkaczmarz[plot], or leave the option out."
        )


def write_table(path: str | os.PathLike[str], history: list[Record]) -> None:
    with replacing(path) as draft, open(draft, "w", newline="") as file:
        writer = csv.DictWriter(file, list(Record.__annotations__))
        writer.writeheader()
        writer.writerows(history)


def write_plot(path: str | os.PathLike[str], solution: Solution, spectrum: Array | None) -> None:
    """The error and the residual on the way, or UV's ``spectrum`` if there were too few steps to draw."""
    # A bare Figure needs no display, and leaves pyplot's global state alone.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 5.5), layout="constrained")
    brief = solution.method == "direct" or len(solution.history) < _FEWEST_POINTS
    if brief and solution.rank and spectrum is not None and len(spectrum):
        _draw_spectrum(figure.subplots(), spectrum, solution.rank)
    else:
        _draw_record(figure, solution.history)
    figure.suptitle(f"{solution.method}: {solution.status}")
    with replacing(path) as draft:
        figure.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=100)


def _draw_spectrum(axes: Any, values: Array, rank: int) -> None:
    values = np.maximum(values / values[0], 1e-18)
    places, size = np.arange(1, len(values) + 1), 2 if len(values) > 100 else 5
    condition = f"rank {rank}, condition number {1 / values[max(rank, 1) - 1]:.3g}"
    axes.semilogy(places[:rank], values[:rank], "o-", markersize=size, label=f"fitted: {condition}")
    if rank < len(values):
        axes.semilogy(
            places[rank:], values[rank:], "x", color="tab:red", label=f"dropped: {len(values) - rank}"
        )
        axes.axvline(rank + 0.5, color="gray", linestyle=":")
    axes.set(xlabel="direction", ylabel="singular value of UV, over the largest")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)
    axes.legend()


def _draw_record(figure: Any, history: list[Record]) -> None:
    grid = figure.subplots(2, 2, sharex="col", sharey="row")
    for row, (quantity, label) in zip(grid, _QUANTITIES.items(), strict=True):
        for axes, (abscissa, name) in zip(row, _ABSCISSAE.items(), strict=True):
            _draw(axes, history, abscissa, quantity)
            axes.set(xlabel=name, ylabel=label)
            axes.label_outer()
    if history:
        grid[0, 0].legend()


def _draw(axes: Any, history: list[Any], abscissa: str, quantity: str) -> None:
    """A line for each method that ran, and a mark where one gave way to the next."""
    change = None
    for method, stage in groupby(history, lambda point: point["method"]):
        across, values = zip(*((point[abscissa], point[quantity]) for point in stage), strict=True)
        axes.plot(across, values, "o-", markersize=2 if len(across) > 20 else 5, label=method)
        if change is not None:
            axes.axvline(change, color="gray", linestyle=":", label=f"changed to {method}")
        change = across[-1]
    if any(point[quantity] > 0 for point in history):
        axes.set_yscale("log")
    axes.grid(alpha=0.3)
