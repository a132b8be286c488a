"""The benchmark's command line."""

import argparse
import compileall
import importlib.util
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from benchmarks.columns import COLUMNS
from benchmarks.extras import EXTRAS
from benchmarks.measure import Bench, blas_kernel
from benchmarks.report import draw, tables
from benchmarks.results import Results
from benchmarks.suites import SUITES, Case, cases_of
from benchmarks.workloads import WORKLOADS

#: By how many times the rows are fewer than in the full workloads.
SIZES = {"tiny": 100, "quick": 10, "full": 1}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    add = parser.add_argument
    add(
        "--size",
        choices=SIZES,
        default="quick",
        help="full takes 25 GB, quick a tenth of that, tiny a hundredth",
    )
    add("--work", type=Path, help="keep the data in this folder, and reuse it (default: a temporary one)")
    add(
        "--cases",
        nargs="*",
        choices=WORKLOADS,
        default=[case for case, load in WORKLOADS.items() if not load.on_request],
        help="default: all but sparse-tall, nmf (which needs FK_DATA) and yelp; none only reports",
    )
    add("--columns", nargs="*", choices=COLUMNS, default=["peer", "auto"], help="none only writes the data")
    add("--extras", nargs="+", choices=EXTRAS, default=[], help="further cases, on the Gaussian workload")
    add(
        "--suites",
        nargs="+",
        type=cases_of,
        default=[],
        metavar="SUITE[:CASE]",
        help=f"further workloads with their own data and peers: {', '.join(SUITES)}",
    )
    add("--no-peers", action="store_true", help="of the suites, run only fk")
    add("--results", type=Path, help="add to this JSON file (default: SIZE.json in the work folder)")
    add("--repeats", type=int, default=3, help="runs of a quick contender, of which the median counts")
    add("--memory", default="512MB")
    add("--chart", type=Path, help="draw `auto` beside the fastest peers here")
    return parser.parse_args()


def main() -> None:
    options = parse()
    # Installed packages, the peers among them, do not compile their source on every start.
    for package in ("fkaczmarz", "fkaczmarz_cli"):
        compileall.compile_dir(Path(importlib.util.find_spec(package).origin).parent, quiet=2)
    with ExitStack() as stack:
        work = (options.work or Path(stack.enter_context(tempfile.TemporaryDirectory()))).resolve()
        results = Results(options.results or work / f"{options.size}.json")

        def bench_for(case: str, workload: str) -> Bench:
            load = WORKLOADS[workload].shrunk(SIZES[options.size])
            bench = Bench(work, results, options.repeats, load.memory or options.memory, case, load)
            bench.make()
            return bench

        for case in options.cases:
            bench = bench_for(case, case)
            for column in options.columns:
                COLUMNS[column](replace(bench, column=column))
        for case in options.extras:
            EXTRAS[case](replace(bench_for(case, "gaussian"), column="extra"))
        for suite in options.suites:
            for case, run in suite.items():
                shared = work, results, options.repeats, options.memory, case
                run(Case(*shared, fewer=SIZES[options.size], with_peers=not options.no_peers))
    print(tables(results))
    print(f"\nBLAS: {blas_kernel()}")
    if options.chart:
        draw(results, options.chart)
