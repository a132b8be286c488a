"""The picture of the explained variance."""

import os
from pathlib import Path

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.io.write.atomic import replacing


def draw_variance(path: str | os.PathLike[str], shares: Array, centred: bool) -> None:
    """Each component's share of the variance, and the running total."""
    # A bare Figure needs no display, and leaves pyplot's global state alone.
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    figure = Figure(figsize=(9, 4), layout="constrained")
    each, total = figure.subplots(1, 2)
    places, size = np.arange(1, len(shares) + 1), 2 if len(shares) > 100 else 4
    each.semilogy(places, shares, "o-", markersize=size)
    total.plot(places, np.cumsum(shares), "o-", markersize=size)
    each.set(xlabel="component", ylabel="its share")
    total.set(xlabel="components", ylabel="their share together", ylim=(0, min(1.03, 1.1 * shares.sum())))
    total.yaxis.set_major_formatter(PercentFormatter(1))
    for axes in (each, total):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(alpha=0.3)
    whole = "variance" if centred else "sum of squares"
    figure.suptitle(f"K = {len(shares)} explains {shares.sum():.1%} of the {whole}")
    with replacing(path) as draft:
        figure.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=100)
