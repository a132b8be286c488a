"""Building the factorization for a run: from V, and from a sample of U, all of U, or its stored factor."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from fkaczmarz.arrays import EPS, MB, Array, adjoint_times, norms
from fkaczmarz.engine.forming import quick_beta
from fkaczmarz.engine.levelling import UnequalRows, levelling_weights
from fkaczmarz.engine.rank_report import report_rank
from fkaczmarz.engine.run import Run
from fkaczmarz.linalg.factor import Factor, cholesky, single_suffices
from fkaczmarz.linalg.factorization import Factorization
from fkaczmarz.linalg.rank import Constant, RankRule, scaled_rank
from fkaczmarz.linalg.row_space import RowSpace
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.linalg.split import Split
from fkaczmarz.linalg.triangles import scaled_extremes
from fkaczmarz.passes.finite import refuse_not_finite
from fkaczmarz.passes.graded import GradedQR, graded_qr
from fkaczmarz.passes.kernels import FirstColumn
from fkaczmarz.passes.reducer import STORED_CONDITION, Reducer
from fkaczmarz.passes.rows import Rows

#: Below this many multiplications, a QR factorization is too quick for a Gram matrix to be worth trying.
_QUICK_QR = 2e9
#: A residual below this share of ‖y‖ cannot be told from rounding when it is found by subtraction.
UNRESOLVED = 1e-6


def qr_is_quick(run: Run) -> bool:
    m, k, _ = run.problem.shape
    return m * k * k <= _QUICK_QR and run.problem.u.nbytes <= 64 * MB


@dataclass
class _Origin:
    """Where the kept factor came from: a number of sampled rows, or 0 for all of them."""

    rows: int | None = None
    stored: bool = False
    gram_failed: bool = False
    split_failed: bool = False


@dataclass
class _GramSums:
    """The result of a ``Gram`` pass, while the pass that completes it is under way."""

    gram: Array
    products: Array
    energy: Array
    live: Array


class Factorizer:
    """Holds one factorization at a time, and replaces it only with a better one. A checkpoint keeps it."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.space = self._row_space()
        self._origin = run.checkpoint.resume("origin", _Origin())
        self._solver: Solver | None = None

    def factorize(
        self,
        factor: Factor,
        rule: RankRule | None = None,
        stored_sizes: Array | None = None,
        constant: Callable[[], Constant] | None = None,
    ) -> Factorization:
        """Any factor of U, joined with V. The ``rule`` is this problem's unless it is given."""
        rule = rule or self.run.problem.rank_rule(self.run.settings.rcond)
        return Factorization(
            factor, self.space, rule, self._levelled_v, stored_sizes=stored_sizes, constant=constant
        )

    def constant(self) -> Constant:
        """For the rows that the factor in hand stands for."""
        rows, m = self.run.problem.rows, self.run.problem.shape[0]
        if 0 < self.sampled_rows < m:
            rows = self.sample(self.sampled_rows)
        sums = self.run.runtime.sweep(
            FirstColumn(), replace(rows, scaling=replace(rows.scaling, constant=True))
        )
        in_u, in_y = (part * (m / rows.matrix.shape[0]) for part in sums)
        return Constant(float(in_u[0, 0].real), in_u[1:], in_y[:, 0].conj())

    def solver(self) -> Solver:
        """The solver for the factor in hand. Building it notes its rank and its warnings on the run."""
        if self._solver is None:
            run = self.run
            factor = run.checkpoint.recall("factor", Factor)
            assert factor is not None
            rule, constant = run.problem.rank_rule(run.settings.rcond), cache(self.constant)
            factorization = Factorization(factor, self.space, rule, self._levelled_v, constant=constant)
            solver, run.rank = Solver(factorization, run.problem.damping), None
            if self.exact and not solver.complete and not run.settings.rcond:
                self.require_true_rank(solver)
            provisional = _rests_on_y(solver) if self.stored else self.exact and _unresolved(solver)
            if (self.exact or solver.complete) and not provisional:
                report_rank(run, solver)
            self._solver = solver
        return self._solver

    @property
    def exact(self) -> bool:
        return self._origin.rows == 0

    @property
    def stored(self) -> bool:
        """Whether the factor came without Q*y, so that the solver has no solution of its own."""
        return self._origin.stored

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
        return self._origin.rows or 0

    def sample(self, rows: int) -> Rows:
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
        enough = self.exact or (self.sampled_rows >= rows and self.solver().complete)
        return self.solver() if enough else self.from_all_rows()

    def from_single_pass(self) -> Solver | None:
        """A solver from all rows in single precision, which is not ``exact``. None if that will not do."""
        m = self.run.problem.shape[0]
        if self.sampled_rows != m:
            self.run.runtime.announce("forming the Gram matrix of U")
            self._solver = None
            if (factor := self._reducer(self.run.problem.rows).by_single_gram()) is None:
                return None
            self._adopt(factor, m)
        return self.solver() if self.solver().complete else None

    def from_all_rows(self, *, accurate: bool = False) -> Solver:
        """With ``accurate``, by QR. Otherwise through a Gram matrix, if a sample says that it will do."""
        run, origin = self.run, self._origin
        m, k, _ = run.problem.shape
        accurate |= self.exact and _unresolved(self.solver())
        if self.exact and not (accurate and (self.stored or self.solver().factor.from_gram)):
            return self.solver()
        accurate |= qr_is_quick(run)
        accurate |= run.settings.rcond is not None or m < k
        if not accurate and origin.rows is None and m >= 4 * self.few_rows():
            self._sample(self.few_rows())
        reducer = self._reducer(run.problem.rows)
        self._solver = None
        factor = None if accurate else self._by_gram(reducer)
        run.runtime.announce("factoring U")
        self._adopt(factor or reducer.by_qr(), 0)
        del factor
        return self.from_all_rows()

    def from_store(self) -> Solver | None:
        """The solver from the factor that ``fk pack --gram`` stored, if there is one and it applies."""
        problem = self.run.problem
        packed = problem.packed("factor")
        if packed is None or self.run.settings.weighted or (self.exact and not self.stored):
            return None
        if not self.stored:
            triangle = packed.load("factor").astype(problem.dtype, copy=False)
            triangle *= problem.rows.scaling.matrix
            if not np.isfinite(triangle).all():
                return None
            smallest, largest = scaled_extremes(triangle, steps=2)
            # A factor this well conditioned may have come from a Gram matrix.
            condition = largest / smallest if largest < 2 * STORED_CONDITION * smallest else 0.0
            self._adopt(Factor(triangle, problem.zeros(len(triangle)), problem.y_norms, condition), 0)
            self._origin.stored = True
        return self.from_all_rows(accurate=True) if _rests_on_y(self.solver()) else self.solver()

    def beta(self, t: Array) -> Array:
        """Good enough to show progress. ``conclude`` forms the one that is returned."""
        return quick_beta(self.run, self.space, t)

    def require_true_rank(
        self, solver: Solver, rows: Rows | None = None, join: Callable[[Factor], Factorization] | None = None
    ) -> None:
        """Raise UnequalRows if directions were dropped only because a few rows dwarf the rest.

        A fit gives its own ``rows``, which may have a constant column, and how to ``join`` their factor with V.
        """
        rows = rows or self.run.problem.rows
        if solver.rank + rows.scaling.constant >= rows.matrix.shape[0]:
            return
        levelled = self._levelled(solver, rows, join or self.factorize)
        if (
            levelled
            and levelled.rank - levelled.factorization.rank(solver.damping > 0).kept_weak > solver.rank
        ):
            raise UnequalRows(levelled)

    def require_even_rows(self) -> None:
        """For an answer that has no sure digit: raise UnequalRows if a few rows dwarf the rest, as they may be why."""
        if self.run.settings.rcond or not self.solver().factorization.regular:
            return
        if levelled := self._levelled(self.solver(), self.run.problem.rows, self.factorize):
            raise UnequalRows(levelled)

    def _levelled(self, solver: Solver, rows: Rows, join: Callable[[Factor], Factorization]) -> Solver | None:
        """The solver for ``rows`` scaled to one size. None unless a few of them dwarf the rest."""
        run = self.run
        constant, bare = rows.scaling.constant, replace(rows, scaling=replace(rows.scaling, constant=False))
        level = levelling_weights(replace(run, problem=replace(run.problem, rows=bare)), solver.u_scales)
        if level is None:
            return None
        run.runtime.announce("factoring U with its rows scaled to one size")
        factor, level = run.checkpoint.recall("levelled", Factor), np.append([0.0] * constant, level)
        factor = factor or run.checkpoint.keep("levelled", self._reducer(rows).by_qr(level))
        return Solver(join(factor), solver.damping)

    def _levelled_v(self, weights: Array) -> Array:
        tall = self.run.problem.v_tall
        assert tall is not None
        with self.run.runtime.uninterrupted():
            return self._reducer(tall).by_qr(weights).triangle.T

    def _sample(self, rows: int, single: bool = False) -> None:
        run, held = self.run, self._origin.rows
        if held is not None and (held == 0 or held >= rows):
            return
        if self._origin.gram_failed and run.problem.u.sparse:
            return
        run.runtime.announce("sampling rows of U", small=True)
        self._solver = None
        sample = self.sample(rows)
        reducer = self._reducer(sample)
        factor = (reducer.by_single_gram() if single else None) or reducer.by_gram()
        # Reflections on a sample of a sparse U would take longer than the Gram matrix of all its rows.
        if factor is None and run.problem.u.sparse:
            self._origin.gram_failed = True
            return
        factor = factor or reducer.by_qr()
        self._origin.gram_failed = not factor.from_gram
        share = run.problem.shape[0] / sample.matrix.shape[0]
        factor.sample_ratio *= share
        for part in (factor.triangle, factor.projected, factor.leftover):
            part *= share**0.5
        self._adopt(factor, rows)

    def _by_gram(self, reducer: Reducer) -> Factor | None:
        """From a Gram matrix of all rows, with a second pass if a few columns are dependent. None if QR is needed."""
        run, origin = self.run, self._origin
        kept, factor = run.checkpoint.recall("split", _GramSums), None
        if kept is None and not origin.split_failed and (not origin.gram_failed or self._sample_splits()):
            run.runtime.announce("forming the Gram matrix of U")
            job, spans = reducer.gram_job()
            kept = _GramSums(*reducer.sweep(job, reducer.rows, spans))
            if factor := cholesky(kept.gram.copy(), kept.products, kept.energy, kept.live > 0, np.inf):
                return factor
        if (
            kept
            and (split := Split.of(sums := (kept.gram, kept.products, kept.energy, kept.live)))
            and split.pays
        ):
            run.runtime.announce("reducing the dependent columns of U")
            run.checkpoint.keep("split", kept)
            factor = reducer.by_split(split, sums)
            run.checkpoint.forget("split")
        origin.gram_failed, origin.split_failed = True, factor is None
        return factor

    def _sample_splits(self) -> bool:
        """Whether the sample has few dependent columns. Without one to tell, it is worth a try."""
        factor = self.run.checkpoint.recall("factor", Factor)
        if factor is None or factor.from_gram:
            return True
        triangle = factor.triangle
        with np.errstate(all="ignore"):
            sums = (
                adjoint_times(triangle, triangle),
                factor.projected,
                factor.leftover,
                np.count_nonzero(triangle, axis=0),
            )
        return (split := Split.of(sums)) is not None and split.pays

    def _adopt(self, factor: Factor, rows: int) -> None:
        if not np.isfinite(factor.triangle).all():
            refuse_not_finite(self.run.problem.u, "U", self.run.problem.rows.weights)
        self.run.checkpoint.keep("factor", factor)
        self._origin.rows, self._origin.stored, self._solver = rows, False, None

    def _reducer(self, rows: Rows) -> Reducer:
        run = self.run
        return Reducer(rows, run.runtime.sweep, run.plan.room, run.plan.workers)

    def _row_space(self) -> RowSpace:
        run = self.run
        tall = run.problem.v_tall
        if tall is None:
            return RowSpace()
        n, k = tall.matrix.shape
        if n < k:
            return RowSpace(tall.scaling.matrix * tall.matrix.rows(0, n, run.problem.dtype).T)
        space = run.checkpoint.recall("row space", RowSpace)
        # A resumed run may ask for more than the kept factor can give. Both have the same coordinates.
        allowed = max(1.0, (run.settings.tol / 100 / EPS) ** 0.5)
        if space is None or (space.invertible and space.noise > allowed * EPS):
            run.runtime.announce("reducing V", small=True)
            reducer = self._reducer(tall)
            factor = reducer.by_gram(allowed) if n * k * k > _QUICK_QR / 10 and allowed > 1 else None
            space = run.checkpoint.keep(
                "row space", self._true_span(tall, RowSpace.of(factor or reducer.by_qr(), n))
            )
        return space

    def _true_span(self, tall: Rows, space: RowSpace) -> RowSpace:
        """``space``, or a better one if V only seems rank-deficient because a few columns dwarf the rest."""
        assert space.matrix is not None
        (n, k), sizes = tall.matrix.shape, norms(space.matrix, axis=1)
        if space.width(k) >= np.count_nonzero(sizes):
            return space
        levelled = self._reducer(tall).by_qr(1 / np.where(sizes > 0, sizes, np.inf))
        if (rank := scaled_rank(levelled.triangle, n)) <= space.width(k):
            return space
        upper, order, _ = graded_qr(*self.run.runtime.sweep(GradedQR(), tall))
        return RowSpace.pivoted(upper[:rank], order, EPS)


def _unresolved(solver: Solver) -> bool:
    """Whether weak directions were judged against a residual that a Gram matrix cannot resolve."""
    rank, factor = solver.factorization.rank(solver.damping > 0), solver.factor
    small = factor.leftover < UNRESOLVED * factor.condition * factor.target_norms
    return bool((rank.dropped or rank.kept_weak) and small.any())


def _rests_on_y(solver: Solver) -> bool:
    """Whether the choice of directions would have needed Q*y, which a stored factor lacks."""
    rank, scales = solver.factorization.rank(solver.damping > 0), solver.scales
    if rank.dropped or rank.kept_weak or solver.complete:
        return bool(rank.dropped or rank.kept_weak)
    return solver.factorization.regular or bool(scales.max() > 1e4 * scales[scales > 0].min(initial=np.inf))
