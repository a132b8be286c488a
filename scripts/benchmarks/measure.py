"""Running one contender as a process: its time, its peak memory, and the error of its answer."""

import json
import mmap
import os
import resource
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from benchmarks.results import Result, Results
from benchmarks.workloads import Workload

FK = [sys.executable, "-m", "fkaczmarz_cli"]
#: A contender slower than this many seconds is run once.
_SLOW = 8
#: A full cache drops pages that were read once before those of an earlier case.
_MOST_WARMINGS = 4
_ANSWER = f"beta-{os.getpid()}.npy"


@dataclass(frozen=True)
class Timer:
    """Times processes that run in ``folder``, and keeps their results under ``case`` and ``column``."""

    work: Path
    results: Results
    repeats: int
    memory: str
    case: str
    _: KW_ONLY
    column: str = ""
    #: Evict the input from the page cache before each run, instead of reading it in.
    cold: bool = False

    @property
    def folder(self) -> Path:
        raise NotImplementedError

    def remove(self, *names: str) -> None:
        for path in (self.folder / name for name in names):
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)

    def _time(
        self, name: str, command: Sequence[str], prepare: Callable[[], None], products: Sequence[str] = ()
    ) -> tuple[Result, str]:
        times, cpu, peak, output = [], [], 0, ""
        while len(times) < (1 if times and times[0] > _SLOW else self.repeats):
            self.remove(_ANSWER, *products)
            if self.cold or not times:
                prepare()
            started = time.perf_counter()
            with subprocess.Popen(
                command, cwd=self.folder, stdout=subprocess.PIPE, text=True, env=environment()
            ) as process:
                assert process.stdout
                output = process.stdout.read()
                _, status, usage = os.wait4(process.pid, 0)
                process.returncode = os.waitstatus_to_exitcode(status)
            times.append(time.perf_counter() - started)
            cpu.append(usage.ru_utime + usage.ru_stime)
            peak = max(peak, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
            if process.returncode:
                sys.exit(f"{name} exited with {process.returncode} in the case '{self.case}'.")
        medians = statistics.median(times), statistics.median(cpu)
        return Result(self.case, self.column, name, *medians, peak, len(times), blas=blas_kernel()), output

    def _cache(self, name: str) -> None:
        """Evict the source from the page cache, or read it until it stays there."""
        root, buffer = self.folder / name, mmap.mmap(-1, 2**20)
        paths = sorted(filter(Path.is_file, root.rglob("*"))) if root.is_dir() else [root]
        for _ in range(_MOST_WARMINGS):
            before = resource.getrusage(resource.RUSAGE_SELF).ru_inblock
            for path in paths:
                with open(path, "rb", buffering=0) as file:
                    if self.cold:
                        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                    while not self.cold and file.readinto(buffer):
                        pass
            if resource.getrusage(resource.RUSAGE_SELF).ru_inblock == before:
                return

    def _keep(self, result: Result) -> None:
        self.remove(_ANSWER)
        self.results.add(result)
        print(result, file=sys.stderr, flush=True)


@dataclass(frozen=True)
class Bench(Timer):
    """Measures contenders on ``workload``, whose files are in a folder under ``work``."""

    workload: Workload

    @property
    def folder(self) -> Path:
        return self.work / self.workload.factors.folder

    def shrunk(self, times: int) -> "Bench":
        return replace(self, workload=self.workload.shrunk(times))

    def make(self) -> None:
        """Write the workload's files, unless an earlier run has."""
        self.folder.mkdir(parents=True, exist_ok=True)
        self.run_unless("beta_true.npy", "datasets", json.dumps(asdict(self.workload.factors)))

    def make_variant(self, name: str, product: str) -> None:
        self.run_unless(product, "variants", name)

    def solve_arguments(self, out: str, u: str = "", y: str = "") -> list[str]:
        """For a quiet ``fk solve`` under the cap. The files are the workload's own, unless others are named."""
        load = self.workload
        sources = ["--u", u or load.u, "--y", y or load.y, *(["--v", load.v] if load.v else [])]
        return ["solve", *sources, "--out", out, "--memory", self.memory, "--quiet"]

    def ours(
        self,
        *options: str,
        u: str = "",
        y: str = "",
        truth: str = "",
        within: float = 1e-7,
        name: str = "",
        program: Sequence[str] = FK,
    ) -> None:
        """Time ``fk solve``. The files are the workload's own, unless others are named."""
        u = u or self.workload.u
        command = [*program, *self.solve_arguments(_ANSWER, u, y), "--json"]
        name = name or " ".join(options).removeprefix("--method ") or "auto"
        result, output = self._time(name, [*command, *options], lambda: self._cache(u))
        report = json.loads(output)
        result.passes, result.method, result.error = report["passes"], report["method"], self._error(truth)
        self._keep(result)
        if not result.error <= within:
            sys.exit(f"The answer is wrong: its error should be within {within:g}.")

    def peer(self, name: str, *, u: str = "", y: str = "") -> None:
        load, u = self.workload, u or self.workload.u
        command = module("peers", name, u, y or load.y, _ANSWER, *([load.v] if load.v else []))
        result, output = self._time(name, command, lambda: self._cache(u))
        result.passes = json.loads(output)["passes"]
        result.error = self._error("") if (self.folder / _ANSWER).exists() else None
        self._keep(result)

    def measure(self, name: str, command: Sequence[str], check: Callable[[Result, str], None]) -> None:
        """Time a command that reads U. ``check`` completes the result from what it printed."""
        result, output = self._time(name, command, lambda: self._cache(self.workload.u))
        check(result, output)
        self._keep(result)

    def command(self, name: str, command: Sequence[str], *products: str) -> None:
        """Time a command that reads U and writes ``products``."""

        def prepare() -> None:
            self.remove(*products)
            os.sync()
            self._cache(self.workload.u)

        self._keep(replace(self, repeats=1)._time(name, command, prepare)[0])

    def output_of(self, command: Sequence[str]) -> str:
        """Run a command that reads U, without timing it."""
        self._cache(self.workload.u)
        return subprocess.check_output(command, cwd=self.folder, text=True, env=environment())

    def run_unless(self, product: str, name: str, argument: str) -> None:
        if not (self.folder / product).exists():
            print(f"Writing {self.folder / product} and what goes with it.", file=sys.stderr)
            subprocess.run(module(name, str(self.folder), argument), check=True, env=environment())
            os.sync()

    def _error(self, truth: str) -> float:
        beta, known = np.load(self.folder / _ANSWER), np.load(self.folder / (truth or self.workload.truth))
        return float(np.max(np.linalg.norm(beta - known, axis=0) / np.linalg.norm(known, axis=0)))


def blas_kernel() -> str:
    """NumPy's BLAS and its kernel. The contenders inherit the environment, and so choose the same."""
    found = (each for each in threadpool_info() if each["user_api"] == "blas")
    names = {
        f"{each['internal_api']} {each['version']} ({each.get('architecture', 'unknown kernel')})"
        for each in found
    }
    return ", ".join(sorted(names)) or "unknown"


def module(name: str, *arguments: str) -> list[str]:
    return [sys.executable, "-m", f"benchmarks.{name}", *arguments]


def environment() -> dict[str, str]:
    paths = [os.environ.get("PYTHONPATH"), str(Path(__file__).resolve().parents[1])]
    return {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, paths))}
