"""One solve in progress: a problem and its settings on a runtime, and the record of how it goes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import field
from typing import TypeVar

import numpy as np

from fkaczmarz.arrays import MB, Array, Sums
from fkaczmarz.design.design import Design
from fkaczmarz.design.finite import require_finite
from fkaczmarz.design.passes.kernels import Gradient
from fkaczmarz.design.passes.reducer import Reducer
from fkaczmarz.linalg.factor import Factor
from fkaczmarz.linalg.row_space import RowSpace
from fkaczmarz.records import dataclass, replace
from fkaczmarz.runtime.runtime import Runtime
from fkaczmarz.solution import Iterate, Record
from fkaczmarz.solvers.problem.plan import Plan
from fkaczmarz.solvers.problem.scaled import Problem
from fkaczmarz.solvers.problem.settings import Settings
from fkaczmarz.solvers.state.factored import Factoring, Reduction, Refinement
from fkaczmarz.solvers.state.matrix_free import CgState, Probing

_LONGEST_HISTORY = 4000
#: With this room for each worker, a pass takes blocks of twice the height, and half as long in the interpreter.
#: Products with sparse blocks have temporaries, and need four times as much.
_ROOM_FOR_TALL_BLOCKS = 4 * MB


@dataclass
class Reported:
    """The scaled β as a solve reports it. A later run falls back on it, if it is stopped before it has its own."""

    beta: Array
    error: float
    residual: float


@dataclass
class RunState:
    """All that the engine must know to go on. A solve and a fit each add fields of their own."""

    #: Whether the rest is of the problem in the dimension of its rows. None until a run says.
    in_row_space: bool | None = None
    row_space: RowSpace | None = None
    reduction: Reduction | None = None
    factoring: Factoring = field(default_factory=Factoring)
    #: By the kind of factor and a hash of the ridge.
    refinements: dict[str, Refinement] = field(default_factory=dict)
    #: Where a few rows dwarf the rest: the factor of the levelled rows, and ``GradedQR`` without (0) and with jitter.
    levelled: Factor | None = None
    graded: dict[int, Sums] = field(default_factory=dict)
    probing: Probing = field(default_factory=Probing)
    cg: CgState = field(default_factory=CgState)
    #: Whether conjugate gradients in place of a factorization have failed, or were not worth a try.
    cg_ruled_out: bool = False
    result: Reported | None = None


S = TypeVar("S", bound=RunState)


@dataclass
class Run:
    runtime: Runtime
    problem: Problem
    settings: Settings
    plan: Plan
    callback: Callable[[Iterate], object] | None = None
    #: For the report: the method at work, why ``auto`` chose it, and the rank of UV once it is known.
    method: str = ""
    reason: str = ""
    rank: int | None = None
    #: The singular values of UV. They are found only if this starts as an array, for a picture.
    spectrum: Array | None = None
    #: Shared with the runs that are made from this one by ``replace``.
    state: RunState = field(default_factory=RunState)
    _peek: Callable[[], Array] | None = field(default=None, init=False)

    def restore(self, kind: type[S], usable: Callable[[S], bool] = lambda _: True) -> S:
        """Take up the saved state if it is ``usable`` and of this form of the problem, or else a fresh one."""
        self.state = state = self.runtime.restore(
            kind, lambda saved: saved.in_row_space in (None, self.plan.wide) and usable(saved)
        )
        state.in_row_space = self.plan.wide
        return state

    def rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([int(self.settings.seed), *purpose])

    def watch(self, peek: Callable[[], Array]) -> None:
        """Say how to copy the scaled β while it is being worked on, for the callback and for a stop."""
        self._peek = peek

    def take_over(self, other: "Run") -> None:
        """Report what ``other`` has found, which is a run on another form of this problem."""
        self.method = other.method
        self.rank = other.rank
        self.spectrum = other.spectrum
        self._peek = other._peek

    @contextmanager
    def finishing(self) -> Iterator[None]:
        """No limit stops the forming of β. A job that is about to be killed cannot wait for it, so save first."""
        if self.runtime.interrupted:
            self.runtime.save_last()
        # An earlier run's β makes room for this one's.
        if self._peek:
            self.state.result = None
        with self.runtime.uninterrupted():
            yield

    def unfinished_beta(self) -> Array | None:
        """A copy of the scaled β (n × r) so far, or None until a method has one."""
        with self.runtime.uninterrupted():
            return self._peek() if self._peek else None

    def gradient_at(self, x: Array, *, sample: int = 0) -> tuple[Array, Array]:
        """U*r (k × r) and ‖r‖ for r = y − Ux: from every row, or estimated from ``sample`` fresh ones."""
        rows = self.problem.rows
        rows = rows.sample(sample, self.rng(1, self.runtime.tally.iterations)) if sample else rows
        sample_ratio = self.problem.shape[0] / rows.matrix.shape[0]
        gradient, energy = self.runtime.sweep(Gradient(x, height=self.block_height(rows, x.shape[1])), rows)
        if not (np.isfinite(gradient).all() and np.isfinite(energy).all()):
            require_finite(self.problem.u, "U", self.problem.rows.weights)
        return sample_ratio * gradient, np.sqrt(sample_ratio * energy)

    def block_height(self, rows: Design, vectors: int = 1) -> int:
        """Rows in a block that is multiplied with so many ``vectors``."""
        tall = self.plan.room >= self.plan.workers * _ROOM_FOR_TALL_BLOCKS * (4 if rows.matrix.sparse else 1)
        return rows.piece_height(self.problem.dtype, vectors) * (2 if tall else 1)

    @property
    def compiles(self) -> bool:
        """Whether the Gram matrix of U comes from compiled loops. A cluster's workers have no plan for them."""
        return self.plan.compiled and not self.runtime.runner.distributed

    def reducer(self, rows: Design) -> Reducer:
        """For all rows of U, it has compiled loops if the plan allows them."""
        rows = replace(rows, compiled=self.compiles and rows.bulk and rows.matrix.sparse)
        return Reducer(rows, self.runtime.sweep, self.plan.room, self.plan.workers)

    def record(self, error: float, residuals: Array, targets: Array | slice = slice(None)) -> None:
        """A progress point: add it to the history, and show it to the callback."""
        runtime, tally = self.runtime, self.runtime.tally
        if len(tally.history) >= _LONGEST_HISTORY:
            del tally.history[1::2]
        tally.history.append(
            Record(
                method=self.method,
                iteration=tally.iterations,
                passes=runtime.passes,
                seconds=runtime.total_seconds,
                error_estimate=float(error),
                residual_norm=self.problem.residual_norm(residuals, targets),
            )
        )
        beta = self.unfinished_beta() if self.callback else None
        if (
            self.callback
            and beta is not None
            and self.callback(Iterate(tally.iterations, self.problem.unscale(beta)))
        ):
            runtime.stop_reason = "The callback stopped the solve."
