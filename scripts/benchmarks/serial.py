"""How much of ``fk solve`` more cores would not shorten. The figures are printed.

python -m benchmarks.serial ARGUMENTS runs ``fk``, and then prints the CPU seconds of its main thread and of all.
"""

import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from benchmarks.measure import Bench

_SAMPLES_A_SECOND = 200
_SPY = [
    "py-spy",
    "record",
    "--gil",
    "--threads",
    "--nonblocking",
    "--format=raw",
    f"--rate={_SAMPLES_A_SECOND}",
]


def serial_share(bench: "Bench") -> None:
    if not shutil.which("py-spy"):
        sys.exit("The column 'serial' needs py-spy: pip install py-spy")
    with tempfile.TemporaryDirectory() as folder:
        solve = [sys.executable, "-m", __name__, *bench.solve_arguments(f"{folder}/beta.npy"), "--threads=2"]
        alone, total = map(float, bench.output_of(solve).split()[-2:])
        # py-spy fails if its subject ends between two samples, so the shell goes by the file.
        samples = Path(folder, "samples")
        bench.output_of(
            ["sh", "-c", '"$@"; test -s "$0"', str(samples), *_SPY, f"--output={samples}", "--", *solve]
        )
        locked = _seconds_of_workers(samples.read_text().splitlines())

    def seconds(cores: int) -> float:
        """Amdahl's law, for workers that also take turns at the interpreter lock."""
        return alone + max((total - alone) / cores, locked)

    print(
        f"{bench.case}: of {total:.2f} s of CPU, {alone / total:.0%} is on the main thread, and {locked / total:.0%} "
        f"in the lock. 16 cores would be {seconds(2) / seconds(16):.1f} times as fast as 2, and 64 "
        f"{seconds(2) / seconds(64):.1f} times.",
        file=sys.stderr,
    )


def _seconds_of_workers(lines: list[str]) -> float:
    """From py-spy's lines, which are "thread;outermost frame;...;innermost frame count"."""
    main = next((line.split(";")[0] for line in lines if "_run_module_as_main" in line), None)
    samples = (line.rpartition(" ") for line in lines)
    return sum(int(count) for stack, _, count in samples if stack.split(";")[0] != main) / _SAMPLES_A_SECOND


if __name__ == "__main__":
    from fkaczmarz_cli.main import main

    try:
        main()
    finally:
        print(time.thread_time(), time.process_time())
