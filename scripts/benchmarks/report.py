"""The Markdown tables and the chart, from whatever has been measured."""

from collections.abc import Callable, Iterable
from pathlib import Path

from benchmarks.results import Result, Results
from benchmarks.suites import OURS, PEERS
from benchmarks.workloads import WORKLOADS

#: Makes a cell of a table from the results of one case.
Cell = Callable[[Results, str], str]


def seconds(result: Result) -> str:
    return f"{result.seconds:.3g}"


def named(result: Result) -> str:
    return f"{seconds(result)} ({result.contender})"


def of(column: str, show: Callable[[Result], str] = seconds) -> Cell:
    """About the fastest contender in ``column``."""
    return lambda results, case: show(found) if (found := results.fastest(case, column)) else ""


def ratio(above: str, below: str) -> Cell:
    def cell(results: Results, case: str) -> str:
        first, second = results.fastest(case, above), results.fastest(case, below)
        return f"{first.seconds / second.seconds:.1f}" if first and second else ""

    return cell


_AGAINST_PEERS: dict[str, Cell] = {
    "Fastest peer, s": of("peer", named),
    "`auto`, s": of("auto"),
    "Times as fast": ratio("peer", "auto"),
    "Method": of("auto", lambda result: f"`{result.method}`"),
    "Passes": of("auto", lambda result: f"{result.passes:.1f}"),
    "Peak MB": of("auto", lambda result: f"{result.peak_bytes / 1e6:.0f}"),
    "Error": of("auto", lambda result: f"{result.error:.0e}"),
}
_CONDITIONS: dict[str, Cell] = {
    "Bare read": of("read"),
    "Best named method": of("methods", named),
    "Under 256MB": of("256MB"),
    "To 1e-4": of("tol-1e-4"),
    "A tenth of the rows": of("scaling"),
    "Cold": of("cold"),
    "Cold, bare read": of("cold-read"),
    "Cold, best named method": of("cold-methods", named),
}


def tables(results: Results) -> str:
    grids = [
        _table(
            ["Workload", *cells],
            (
                [load.title, *(cell(results, case) for cell in cells.values())]
                for case, load in WORKLOADS.items()
            ),
        )
        for cells in (_AGAINST_PEERS, _CONDITIONS)
    ]
    header = ["Case", "Contender", "Seconds", "Passes", "Peak MB", "Error"]
    rest = [
        result
        for result in results.all
        if result.column in ("extra", "kaczmarz", "other-peers", "fit", "routes")
    ]
    grids.append(_table(header, map(_figures, rest)))
    suites = [result for result in results.all if result.column in (OURS, PEERS)]
    suites.sort(key=lambda result: (result.case, result.column))
    rows = ([*_figures(result), _lead_over(result, results)] for result in suites)
    grids.append(_table([*header, "fk is this many times as fast"], rows))
    return "\n\n".join(filter(None, grids))


def _figures(result: Result) -> list[str]:
    return [
        result.case,
        result.contender,
        seconds(result),
        "" if result.passes is None else f"{result.passes:.3g}",
        f"{result.peak_bytes / 1e6:.0f}",
        "" if result.error is None else f"{result.error:.0e}",
    ]


def _lead_over(peer: Result, results: Results) -> str:
    ours = results.fastest(peer.case, OURS)
    return f"{peer.seconds / ours.seconds:.1f}" if ours and peer.column == PEERS else ""


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    """Without the rows and columns that have no figure."""
    filled = [row for row in rows if any(row[1:])]
    kept = [index for index in range(len(header)) if any(row[index] for row in filled)]
    lines = [f"| {' | '.join(row[index] for index in kept)} |" for row in (header, *filled)]
    return "\n".join([lines[0], "|---" * len(kept) + "|", *lines[1:]]) if filled else ""


def draw(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    rows = [
        (load.title, peer, ours)
        for case, load in WORKLOADS.items()
        if (peer := results.fastest(case, "peer")) and (ours := results.fastest(case, "auto"))
    ]
    figure = Figure(figsize=(9, 1.2 + 0.45 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for offset, label, colour, times, notes in (
        (
            -0.2,
            "fastest peer",
            "silver",
            [row[1].seconds for row in rows],
            [row[1].contender for row in rows],
        ),
        (
            0.2,
            "fk solve",
            "tab:blue",
            [ours.seconds for *_, ours in rows],
            [f"{peer.seconds / ours.seconds:.1f} times as fast" for _, peer, ours in rows],
        ),
    ):
        bars = axes.barh(
            [index + offset for index in range(len(rows))], times, 0.4, color=colour, label=label
        )
        labels = [f"{time:.3g} s, {note}" for time, note in zip(times, notes, strict=True)]
        axes.bar_label(bars, labels, padding=3, fontsize=8)
    axes.set_yticks(range(len(rows)), [title for title, *_ in rows])
    axes.invert_yaxis()
    axes.margins(x=0.25, y=0.02)
    axes.set_xlabel("seconds for the whole process, from the page cache")
    axes.legend(loc="upper right", frameon=False)
    figure.savefig(path, dpi=90)
