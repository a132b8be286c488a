"""What each way to the answer should cost, by a rule on the sizes, the types and the kind of storage.

Nothing is timed, so the same input takes the same route on every run. These estimates never decide a status.
"""

import math

import numpy as np

from fkaczmarz.arrays import EPS, GB, Array, norms, ratio
from fkaczmarz.design.passes.kernels import Gradient
from fkaczmarz.linalg.factor import roughness
from fkaczmarz.linalg.scaling_metric import ScalingMetric
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.linalg.triangles import probes
from fkaczmarz.records import dataclass
from fkaczmarz.solvers.reduced.factoring import Factorizer
from fkaczmarz.solvers.run import Run
from fkaczmarz.solvers.verdict import PROMISE

#: For one typical core. Bytes a second from the page cache, a disk, a decoder and a network.
_CACHE_RATE, _DISK_RATE, _DECODED_RATE, _REMOTE_RATE = 6e9, 5e8, 7e8, 1e8
#: Chunks with rows of fewer bytes take as long to put side by side as others to decode.
_TILE = 64
#: Entries a second that are converted to the working type: from half precision, and from any other type.
_HALF_RATE, _CONVERSION_RATE = 1.2e9, 4e9
#: A larger U is taken to come from the disk in every pass.
_LARGEST_CACHED = 16 * GB
#: Multiplications a second: of a matrix with a vector, in a Gram matrix, in a factorization, and in SciPy's two
#: sparse kernels.
_VECTOR_RATE = 4e9
_GRAM_RATE = 1.8e10
_FACTORING_RATE = 1.2e10
_SPARSE_VECTOR_RATE = 1e9
_SPARSE_GRAM_RATE = 7e7
#: The same for the compiled Gram matrix, the entries that it fetches in a second, and the seconds that it takes to
#: load, during which a second core is idle.
_COMPILED_GRAM_RATE, _COMPILED_ENTRY_RATE, _COMPILER_SECONDS = 2e9, 3e7, 0.8
#: The mean fourth power of a row's length over the square of its mean square, as is usual in real factors.
_UNEVENNESS = 2.5
#: Factoring a k × k matrix and checking the answer takes this many k³ multiplications.
_FACTORING_CUBES = 3
#: A step of conjugate gradients takes this many operations for each entry of β, and these seconds of calls.
_VECTOR_WORK, _CALLS = 60, 1e-3
#: A factorization verifies the rank, and lets a model be updated. That is given up only to save this many seconds of
#: one core, and only if the steps that text and dummies usually take would be cheaper.
_WORTH_AVOIDING, _FEWEST_STEPS = 10.0, 50


@dataclass(frozen=True)
class Rates:
    """One core's seconds for all of U. All but ``read`` are arithmetic alone."""

    read: float
    gradient: float
    gram: float
    single_gram: float
    #: What ``gram`` would be at the rate of a sample, which has no compiled loops.
    sample_gram: float

    @classmethod
    def of(cls, run: Run) -> "Rates":
        u, (m, k, _), n_targets = run.problem.u, run.problem.shape, run.problem.rows.n_targets
        stored = _CACHE_RATE if u.in_memory or u.stored_bytes <= _LARGEST_CACHED else _DISK_RATE
        gathered = u.decoded or (
            not u.column_major and u.chunks[1] * u.dtype.itemsize < min(_TILE, u.row_bytes)
        )
        read = u.stored_bytes / (_REMOTE_RATE if u.remote else _DECODED_RATE if gathered else stored)
        converted = not (u.sparse or u.dtype == run.problem.dtype)
        converting = converted * m * k / (_HALF_RATE if u.dtype == np.float16 else _CONVERSION_RATE)
        work = m * (4 if run.problem.dtype.kind == "c" else 1)
        gradient, gram = 2 * work * k * n_targets**0.5 / _VECTOR_RATE, work * k * k / 2 / _GRAM_RATE
        if u.sparse:
            entries = u.stored_row_bytes / (u.dtype.itemsize + 4)
            gradient = 2 * work * entries * n_targets / _SPARSE_VECTOR_RATE
            whole = min(gram, _sparse_gram_seconds(run, work, entries))
            return cls(read, gradient, whole, whole, min(gram, work * entries**2 / _SPARSE_GRAM_RATE))
        spared = converting if u.dtype == np.float32 else 0.0
        return cls(read + converting, gradient, gram, gram / 2 - spared, gram)

    @property
    def gradient_pass(self) -> float:
        return self.read + self.gradient


def _sparse_gram_seconds(run: Run, rows: int, entries: float) -> float:
    """For so many ``rows``, with so many ``entries`` in each."""
    if not run.compiles:
        return rows * entries**2 / _SPARSE_GRAM_RATE
    return rows * entries * (entries / _COMPILED_GRAM_RATE + 1 / _COMPILED_ENTRY_RATE) + _COMPILER_SECONDS


def steps_worth_trying(run: Run, vectors: int, factorizations: int = 1) -> int:
    """The steps of conjugate gradients on a sparse U that take half as long as factoring would. 0 if they are few.

    Each step has ``vectors`` columns, and ``factorizations`` counts the k × k or m × m matrices to be factored.
    """
    problem, (m, k, n), v = run.problem, run.problem.shape, run.problem.v_tall
    if not (problem.u.sparse and run.plan.idle) or run.settings.rcond is not None:
        return 0
    entries = problem.u.stored_bytes / (problem.u.dtype.itemsize + 4)
    size, rows = (m, k) if run.plan.wide else (k, 0)
    factoring = (_FACTORING_CUBES * factorizations * size + 2 * max(rows, n * (v is not None))) * size**2
    seconds = factoring / _FACTORING_RATE + (
        0 if run.plan.wide else _sparse_gram_seconds(run, m, entries / m)
    )
    in_v = 0 if v is None else v.matrix.stored_bytes / 4
    step = vectors * (2 * entries / _SPARSE_VECTOR_RATE + (in_v + _VECTOR_WORK * n) / _VECTOR_RATE) + _CALLS
    steps = int(seconds / step / 2)
    return steps if seconds >= _WORTH_AVOIDING and steps >= _FEWEST_STEPS else 0


def direct_seconds(run: Run, solver: Solver, rates: Rates) -> float:
    """Factoring all rows in double precision, judged by the sample that ``solver`` has."""
    if not solver.factor.from_gram:
        # Householder reflections take five times as long as a Gram matrix.
        return rates.read + 5 * rates.gram
    refined = 100 * EPS * solver.factor.condition**2 > run.settings.tol
    return rates.read + rates.gram + rates.gradient / 2 + refined * rates.gradient_pass


def single_seconds(run: Run, solver: Solver, rates: Rates) -> float:
    """Factoring all rows in single precision, and refining in double."""
    # What rounding leaves of the error after each pass. It is found to average out over the rows.
    left = min(0.01, 5e-7 * solver.factor.condition**2 / run.problem.shape[0] ** 0.5 + 1e-7)
    unproven = left * roughness(solver.factor) / PROMISE
    passes = 1 + max(0, math.ceil(math.log(unproven / run.settings.tol) / -math.log(left)))
    return rates.read + rates.single_gram + rates.gradient / 4 + passes * rates.gradient_pass


@dataclass(frozen=True)
class PcgCost:
    """The expected course of pcg, from a sample of ``rows`` rows."""

    rows: int
    passes: float
    seconds: float


class Forecast:
    """Predicts pcg from the sample that ``factorizer`` has in hand.

    A sample of s rows misses the answer as any regression on s rows does. As a preconditioner it leaves about
    √(k / s) of the error after each pass, or more where rows are uneven.
    """

    def __init__(self, factorizer: Factorizer) -> None:
        self._run = run = factorizer.run
        self.rows = rows = factorizer.sampled_rows
        solver = factorizer.solver()
        #: The sample's own answer.
        self.start, residuals = _fit_sample(factorizer)
        k, tol = len(solver.u_scales), max(run.settings.tol, 1e-14)
        with np.errstate(all="ignore"):
            spread = float(np.hypot.reduce(norms(solver.step(probes(solver.rank, 4))))) / 2
            miss = spread * residuals / max(rows - k, 1) ** 0.5
            size = np.sqrt(np.maximum(norms(solver.solution) ** 2 - miss**2, miss**2 / 9))
            #: The error of the sample's answer and the bound that the residual puts on it, over the tolerance.
            self._error = min(float(ratio(miss, size).max()), 3.0) / tol
            self._by_residual = float(ratio(solver.inverse_norm * residuals, size).max()) / tol
        #: By how much the bound from the gradient exceeds the error, besides the share of the sample.
        self._looseness = min(solver.inverse_norm * solver.rank**0.5 / max(spread, 1e-300), 30.0)
        #: The preconditioner that beats the sample's factor, if there is one and it will be needed.
        self.scaling = None if self.ends_at_once(rows) else ScalingMetric.of(solver, rows)

    def ends_at_once(self, rows: int) -> bool:
        """Whether the answer of a sample of ``rows`` rows should pass its first check."""
        error, share = self._error * (self.rows / rows) ** 0.5, rows / self._run.problem.shape[0]
        return bool(error <= 1 and self._by_residual <= PROMISE * share**0.5)

    def passes(self, rows: int) -> float:
        if self.ends_at_once(rows):
            return 1.0
        m, k, _ = self._run.problem.shape
        error = self._error * (self.rows / rows) ** 0.5
        # The share of the tolerance that the error must reach before a sample of that size can prove it.
        goal = min(1.0, PROMISE * rows / m / self._looseness)
        left = k / m if self.scaling else _UNEVENNESS * k * (1 / rows - 1 / m)
        return 1.3 + max(0.0, math.log10(max(error, 1.0) / goal)) / (-math.log10(min(left, 0.7)) / 2)

    def best(self, rates: Rates, *, single: bool) -> PcgCost:
        """The cheapest size of sample: the one in hand, or a power of two times it, in ``single`` precision or not."""
        run, (m, k, _) = self._run, self._run.problem.shape
        # A sample is factored on this machine, while a pass is shared by all the workers of a cluster.
        runner, whole = run.runtime.runner, rates.read + (rates.single_gram if single else rates.sample_gram)
        whole *= runner.workers / run.runtime.local.cores if runner.distributed else 1
        factoring = (k**3 / 4 + 300 * k * k) / _FACTORING_RATE

        def descent(rows: int) -> PcgCost:
            passes = self.passes(rows)
            seconds = passes * rates.gradient_pass
            return PcgCost(rows, passes, seconds + (rows > self.rows) * (whole * rows / m + factoring))

        sizes = [self.rows << power for power in range(40) if not power or 3 * (self.rows << power) <= m]
        return min(map(descent, sizes), key=lambda found: found.seconds)


def _fit_sample(factorizer: Factorizer) -> tuple[Array, Array]:
    """The coordinates that fit the sample best, and the norms of its residuals, scaled up to all rows."""
    run, solver = factorizer.run, factorizer.solver()
    t, factor = solver.solution, solver.factor
    if not factor.from_gram or np.all(factor.leftover >= 1e-6 * factor.condition * run.problem.y_norms):
        return t, factor.leftover
    # A residual that small is lost in a Gram matrix, and so are digits of the answer. The rows still have both.
    sample = factorizer.sample(factorizer.sampled_rows)
    share = run.problem.shape[0] / sample.matrix.shape[0]
    with run.runtime.uninterrupted():
        gradient, energy = run.runtime.sweep(Gradient(solver.space.times(t)), sample)
    half = solver.half_solve(share * gradient, t)
    return t + solver.step(half), np.sqrt(np.maximum(share * energy - norms(half) ** 2, 0))
