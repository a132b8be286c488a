"""The factor of U that a solve has in hand: of a sample, of all rows, or from a packed store."""

from functools import cache

import numpy as np

from fkaczmarz.arrays import Array, adjoint_times, norms
from fkaczmarz.design.design import Design
from fkaczmarz.design.finite import refuse_not_finite
from fkaczmarz.design.folds import Folds
from fkaczmarz.linalg.factor import Factor, single_suffices
from fkaczmarz.linalg.rank import Constant
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.linalg.split import Split
from fkaczmarz.linalg.triangles import operator_norm
from fkaczmarz.solvers.forming import quick_beta
from fkaczmarz.solvers.problem.suspects import suspects
from fkaczmarz.solvers.reduced.answer import rank_needs_qr
from fkaczmarz.solvers.reduced.reduction import Summarizer
from fkaczmarz.solvers.reduced.summary import Summary, WeightTotals
from fkaczmarz.solvers.reduced.system import System, dead_in, join, qr_is_quick, row_space, sums_with_ones
from fkaczmarz.solvers.run import Run

#: Beyond this condition number, refining the answer of the normal equations would take longer than QR.
_WORST_STORED = 1e6


class Factorizer:
    """Holds one factor at a time, and replaces it only with a better one."""

    def __init__(self, run: Run) -> None:
        self.run, self.space = run, row_space(run)
        self._totals = WeightTotals.of(run.problem.rows)
        self.state = run.state.factoring
        self._held: tuple[System, Solver] | None = None

    def system(self) -> System:
        """The factor in hand, joined with V."""
        return self._joined()[0]

    def solver(self) -> Solver:
        return self._joined()[1]

    @property
    def exact(self) -> bool:
        """Whether the factor is of all rows, in double precision."""
        return self.state.rows == 0

    def few_rows(self) -> int:
        """A sample that proves full rank, and is enough to check a consistent system."""
        # Few rows of a sparse U have any given column.
        return max((8 if self.run.problem.u.sparse else 4) * self.run.problem.shape[1], 512)

    def many_rows(self) -> int:
        """A sample whose Gram matrix takes about as long as a pass."""
        run, (m, k, _) = self.run, self.run.problem.shape
        passes = 0.8
        if run.runtime.runner.distributed:
            # The sample is factored here, while a pass is shared by all the workers.
            passes *= min(1.0, run.runtime.local.cores / max(run.runtime.runner.workers, 1))
        return max(self.few_rows(), int(m * passes * min(1 / 12, 40 / k)))

    @property
    def sampled_rows(self) -> int:
        """The size of the sample that was asked for last, which is m for ``from_single_pass``."""
        return self.state.rows or 0

    def sample(self, rows: int) -> Design:
        """The sample of that size, which is always the same."""
        return self.run.problem.rows.sample(rows, self.run.rng(0, rows))

    def allows_single(self) -> bool:
        """Whether the factor in hand suggests that single precision will do for a Gram matrix."""
        return self.run.problem.rows.in_single_precision() is not None and single_suffices(
            self.solver().factor
        )

    def from_sample(self, rows: int, *, single: bool = False) -> Solver:
        """A solver from at least ``rows`` rows; from all of them, if the sample may have missed a direction.

        With ``single`` its solution may have only a few digits, and the sample is reduced twice as fast.
        """
        if 2 * rows >= self.run.problem.shape[0] or self.run.settings.rcond is not None:
            return self.from_all_rows()
        self._sample(rows, single)
        enough = self.exact or (self.sampled_rows >= rows and self._spans_all())
        return self.solver() if enough else self.from_all_rows()

    def from_single_pass(self) -> Solver | None:
        """A solver from all rows in single precision, which is not ``exact``. None if that will not do."""
        m = self.run.problem.shape[0]
        if self.sampled_rows != m:
            self.run.runtime.announce("forming the Gram matrix of U")
            self._held = None
            if (factor := self.run.reducer(self.run.problem.rows).by_single_gram()) is None:
                return None
            self._adopt(factor, m)
        return self.solver() if self._spans_all() else None

    def from_all_rows(self, *, by_qr: bool = False) -> Solver:
        """A solver from all rows. Unless ``by_qr``, it uses a Gram matrix if a sample says that one will do."""
        run, state, (m, k, _) = self.run, self.state, self.run.problem.shape
        by_qr |= self.exact and rank_needs_qr(self.solver())
        if self.exact and not (by_qr and self.solver().factor.from_gram):
            return self.solver()
        by_qr |= qr_is_quick(m, k) or run.settings.rcond is not None or m < k
        by_qr |= run.state.reduction is not None and run.state.reduction.by_qr
        if not by_qr and state.rows is None and m >= 4 * self.few_rows():
            self._sample(self.few_rows())
        by_qr = by_qr or (state.gram_failed and not self._sample_splits())
        self._held = None
        factor = (
            Summarizer(run, Folds.consecutive([0, m]), [self._totals], by_qr=by_qr).summarize().whole.factor
        )
        run.state.reduction = None
        self._adopt(factor, 0)
        del factor
        return self.from_all_rows()

    def from_store(self) -> Solver | None:
        """The solver from the factor that ``fk pack --gram`` stored and one pass for U*y, if that will do.

        Q*y = R⁻*U*y is then only as good as from a Gram matrix, and can have no say in the rank.
        """
        run, problem = self.run, self.run.problem
        packed = problem.packed("factor")
        if packed is None or run.settings.weighted or self.exact:
            return None
        triangle = packed.load("factor").astype(problem.dtype, copy=False)
        triangle *= problem.rows.scaling.matrix
        if not np.isfinite(triangle).all():
            return None
        self._held = None
        without_y = Factor(triangle, problem.zeros(len(triangle)), problem.y_norms)
        if self._suspects(without_y).any():
            return None
        blind = Solver(self._join(without_y).factorization)
        weak = blind.directions.dropped or (blind.factorization.regular and not blind.complete)
        if weak or blind.directions.kept_weak or not (condition := _condition(blind)) < _WORST_STORED:
            return None
        if self.state.projection is None:
            run.runtime.announce("direct, from the stored factor")
            self.state.projection = run.gradient_at(problem.zeros(len(triangle)))[0]
        projected = blind.image(blind.step(blind.half_solve(self.state.projection)))
        del blind
        leftover = np.sqrt(np.maximum(problem.y_norms**2 - norms(projected) ** 2, 0))
        self._adopt(Factor(triangle, projected, leftover, condition), 0)
        self.state.stored = True
        return self.solver()

    def beta(self, t: Array) -> Array:
        """A rough β (n × r) for the coordinates ``t``. ``conclude`` forms the one that is returned."""
        return quick_beta(self.run, self.space, t)

    def _joined(self) -> tuple[System, Solver]:
        if self._held is None:
            factor = self.state.factor
            assert factor is not None
            system = self._join(factor)
            self._held = system, Solver(system.factorization, self.run.problem.damping)
        return self._held

    def _join(self, factor: Factor) -> System:
        """A sample without its dead columns lacks full rank, so all rows have the last word on them."""
        run, summary = self.run, Summary(factor, self._totals)
        dead = None if run.problem.damping else dead_in(run, summary)
        return System(
            run, summary, join(run, self.space, summary, ones=cache(self._ones), dead=dead), run.problem.rows
        )

    def _suspects(self, factor: Factor) -> Array:
        """A ridge holds such columns back by itself."""
        spreads = norms(factor.triangle) / (self._totals.root or 1.0)
        return suspects(self.run.problem, self.run.settings.rcond, spreads) & (not self.run.problem.damping)

    def _spans_all(self) -> bool:
        """Whether the factor in hand shows that UV has full rank, as a sample must."""
        solver = self.solver()
        return solver.factorization.count(solver.damping > 0) == solver.width

    def _ones(self) -> Constant:
        """The sums with the column of ones, over the rows that the factor in hand stands for."""
        m = self.run.problem.shape[0]
        rows = self.sample(self.sampled_rows) if 0 < self.sampled_rows < m else self.run.problem.rows
        sums, share = sums_with_ones(self.run, rows), m / rows.matrix.shape[0]
        return Constant(share * sums.energy, share * sums.in_u, share * sums.in_y)

    def _sample(self, rows: int, single: bool = False) -> None:
        run, held = self.run, self.state.rows
        if held is not None and (held == 0 or held >= rows):
            return
        if self.state.gram_failed and run.problem.u.sparse:
            return
        run.runtime.announce("sampling rows of U", small=True)
        self._held = None
        reducer = run.reducer(sample := self.sample(rows))
        factor = (reducer.by_single_gram() if single else None) or reducer.by_gram()
        self.state.gram_failed = factor is None
        # Reflections on a sample of a sparse U would take longer than the Gram matrix of all its rows.
        if factor is None and run.problem.u.sparse:
            return
        factor = factor or reducer.by_qr()
        share = run.problem.shape[0] / sample.matrix.shape[0]
        factor.sample_ratio *= share
        for part in (factor.triangle, factor.projected, factor.leftover):
            part *= share**0.5
        self._adopt(factor, rows)

    def _sample_splits(self) -> bool:
        """Whether the sample has few dependent columns. Without one to tell, it is worth a try."""
        factor = self.state.factor
        if factor is None or factor.from_gram:
            return True
        triangle = factor.triangle
        with np.errstate(all="ignore"):
            gram = adjoint_times(triangle, triangle)
        split = Split.of((gram, factor.projected, factor.leftover, np.count_nonzero(triangle, axis=0)))
        return split is not None and split.pays

    def _adopt(self, factor: Factor, rows: int) -> None:
        if not np.isfinite(factor.triangle).all():
            refuse_not_finite(self.run.problem.u, "U", self.run.problem.rows.weights)
        self.state.factor = factor
        self.state.rows, self.state.stored, self._held = rows, False, None
        self.run.runtime.pass_stored()


def _condition(solver: Solver) -> float:
    """1 / σ_min of U with unit columns, along the directions that ``solver`` fits."""
    sizes, space = solver.u_scales[:, None], solver.space
    inverse = operator_norm(
        lambda h: sizes * space.times(solver.step(h)), lambda x: solver.half_solve(sizes * x), solver.rank, 2
    )
    return max(1.0, inverse)
