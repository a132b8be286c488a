"""The picture of a factorization."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from fkaczmarz.io.write.atomic import replacing


def draw_factors(path: str | os.PathLike[str], report: dict[str, Any]) -> None:
    """From the ``report`` of ``factor``."""
    # A bare Figure needs no display, and leaves pyplot's global state alone.
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(9, 4), layout="constrained")
    panels = figure.subplots(1, 2)
    figure.suptitle((_draw_variance if report["kind"] == "pca" else _draw_descent)(report, *panels))
    for axes in panels:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(alpha=0.3)
    with replacing(path) as draft:
        figure.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=100)


def _draw_descent(report: dict[str, Any], each: Any, progress: Any) -> str:
    """Draw each component's norm, and the loss by iteration. Return the title."""
    sizes, losses = report["component_norms"], report["losses"]
    each.bar(np.arange(1, len(sizes) + 1), sizes)
    progress.plot(np.arange(1, len(losses) + 1), losses, "o-", markersize=3)
    each.set(xlabel="component", ylabel="its norm")
    progress.set(xlabel="iteration", ylabel="loss")
    return f"{report['kind'].upper()} with {len(sizes)} components has the loss {report['loss']:.6g}"


def _draw_variance(report: dict[str, Any], each: Any, total: Any) -> str:
    """Draw each component's share of the variance, and the running total. Return the title."""
    from matplotlib.ticker import PercentFormatter

    shares = np.array(report["explained_variance_ratio"])
    places, size = np.arange(1, len(shares) + 1), 2 if len(shares) > 100 else 4
    each.semilogy(places, shares, "o-", markersize=size)
    total.plot(places, np.cumsum(shares), "o-", markersize=size)
    each.set(xlabel="component", ylabel="its share")
    total.set(xlabel="components", ylabel="their share together", ylim=(0, min(1.03, 1.1 * shares.sum())))
    total.yaxis.set_major_formatter(PercentFormatter(1))
    whole = "variance" if report["center"] else "sum of squares"
    return f"K = {len(shares)} explains {shares.sum():.1%} of the {whole}"
