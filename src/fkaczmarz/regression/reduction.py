"""From the rows to their summary, fold by fold, in one pass."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

import numpy as np

from fkaczmarz.arrays import EPS, MB, Array, Span, Sums, norms
from fkaczmarz.engine.factoring import qr_is_quick
from fkaczmarz.engine.run import Run
from fkaczmarz.engine.summary import Summary, WeightTotals
from fkaczmarz.linalg.factor import Factor, cholesky
from fkaczmarz.linalg.split import WORST_CONDITION, Split, plain_factor
from fkaczmarz.linalg.triangles import solve_upper
from fkaczmarz.passes.finite import refuse_not_finite
from fkaczmarz.passes.kernels import Summed
from fkaczmarz.passes.reducer import Reducer
from fkaczmarz.passes.rows import Rows
from fkaczmarz.storage.base import Store

_SAMPLED_ROWS = 255
#: A shift that misses the mean by this many standard deviations costs three digits, and is replaced by the mean.
_FAR = 1e3
#: A residual below this share of the terms that it is the difference of keeps under 8 digits in a Gram matrix.
_CANCELLED = 1e-4
#: Nothing refines a fit, so it leaves only columns that are this independent to the Gram matrix.
_INDEPENDENT = 1e-2


@dataclass
class _Route:
    """How the kept sums were made."""

    shift: Array | None
    target_shift: Array | None
    by_qr: bool
    recentred: bool = False


class _Kept:
    """The sums of one fold."""

    def __init__(self, **sums: Array) -> None:
        vars(self).update(sums)


@dataclass(frozen=True)
class Folds:
    """The sums of each fold of ``rows``, with the means to merge them and to turn them into summaries."""

    rows: Rows
    parts: list[Sums]
    masses: list[WeightTotals]
    merge: Callable[[Sums, Sums], Sums]
    factor: Callable[[Sums], Factor]
    whole: Summary

    def held_out(self) -> Iterator[tuple[Summary, Summary]]:
        """For each fold, the summary of all the others and its own. It takes K log K merges."""

        def walk(low: int, high: int, outside: list[Sums]) -> Iterator[tuple[Summary, Summary]]:
            if high - low == 1:
                others = sum(self.masses[:low] + self.masses[high:], WeightTotals())
                yield (
                    _summary(self.rows, self._factor(outside[0]), others),
                    _summary(self.rows, self._factor(self.parts[low]), self.masses[low]),
                )
                return
            middle = (low + high) // 2
            yield from walk(low, middle, [reduce(self.merge, outside + self.parts[middle:high])])
            yield from walk(middle, high, [reduce(self.merge, outside + self.parts[low:middle])])

        return walk(0, len(self.parts), [])

    def _factor(self, sums: Sums) -> Factor:
        return replace(self.factor(sums), condition=self.whole.factor.condition)


class Summarizer:
    """Reduces the folds between ``edges``. A checkpoint keeps each one that is done."""

    def __init__(self, run: Run, intercept: bool, edges: list[int], masses: list[WeightTotals]) -> None:
        self._run, self._folds, self._masses = run, list(pairwise(edges)), masses
        #: The condition number up to which one Gram matrix is likely to meet the tolerance.
        self._allowed = min((run.settings.tol / 100 / EPS) ** 0.5, WORST_CONDITION)
        route = run.checkpoint.recall("fit.route", _Route)
        if route is None:
            shift, target_shift = typical_values(run) if intercept else (None, None)
            route = run.checkpoint.keep(
                "fit.route", _Route(shift, target_shift, qr_is_quick(run) or self._allowed < 10)
            )
        self._route = route
        _verify_at(run.problem.u, edges[1:-1])

    @property
    def by_qr(self) -> bool:
        return self._route.by_qr

    def summarize(self, *, accurate: bool = False) -> Folds:
        """Through Gram matrices where they will do, and otherwise, or if ``accurate``, by QR."""
        route = self._route
        folds = None if route.by_qr or accurate else self._by_gram()
        if folds is None and not route.by_qr:
            self._run.checkpoint.forget("fit.fold")
            route.by_qr = True
        folds = folds or self._by_qr()
        if route.shift is None or route.recentred or not (far := _off_centre(folds.whole)).any():
            return folds
        scaling, (means, target_means) = folds.rows.scaling, folds.whole.shifted_means
        del folds
        self._run.checkpoint.forget("fit.fold")
        assert route.target_shift is not None
        # Other columns keep their shifts, so that a sparse one is not filled in.
        route.shift = route.shift + np.where(far[: len(means)], means, 0) / scaling.matrix
        route.target_shift, route.recentred = route.target_shift + target_means / scaling.target, True
        return self.summarize()

    def _by_qr(self) -> Folds:
        self._run.runtime.announce("factoring U")
        job, spans = self._reducer().qr_job()
        parts = self._sweep(job, spans)

        def factor(sums: Sums) -> Factor:
            return Factor(sums[0], sums[1], sums[2])

        whole = factor(reduce(job.merge, parts))
        if not np.isfinite(whole.triangle).all():
            refuse_not_finite(self._run.problem.u, "U", self._run.problem.rows.weights)
        return self._result(parts, job, factor, whole)

    def _by_gram(self) -> Folds | None:
        run = self._run
        run.runtime.announce("forming the Gram matrix of U")
        job, spans = self._reducer().gram_job()
        parts = self._sweep(job, spans)
        gram, products, energy, live = total = reduce(job.merge, parts)
        whole = cholesky(gram.copy(), products, energy, live > 0, self._allowed)
        if whole and not _cancelled(whole):
            return self._result(parts, job, plain_factor, whole)

        # The kept sums of the second pass hold only for the very bits of this split.
        split = run.checkpoint.recall("fit.fold.split", Split) or Split.of(total, _INDEPENDENT)
        if split is None:
            return None
        run.checkpoint.keep("fit.fold.split", split)
        del gram, total
        run.runtime.announce("resolving what the Gram matrix loses")
        more = self._sweep(self._reducer().remainders_job(split), spans)
        parts = [first + second for first, second in zip(parts, more, strict=True)]
        whole = split.factor(reduce(job.merge, parts))
        return self._result(parts, job, split.factor, whole) if whole.condition <= WORST_CONDITION else None

    def _result(
        self, parts: list[Sums], job: Summed, factor: Callable[[Sums], Factor], whole: Factor
    ) -> Folds:
        rows = self._rows()
        return Folds(
            rows,
            parts,
            self._masses,
            job.merge,
            factor,
            _summary(rows, whole, sum(self._masses, WeightTotals())),
        )

    def _rows(self) -> Rows:
        rows, route = self._run.problem.rows, self._route
        shifts = {"shift": route.shift, "target_shift": route.target_shift}
        return replace(rows, scaling=replace(rows.scaling, constant=route.shift is not None, **shifts))  # type: ignore[arg-type]

    def _reducer(self) -> Reducer:
        run = self._run
        return Reducer(self._rows(), run.runtime.sweep, run.plan.room, run.plan.workers)

    def _sweep(self, job: Summed, spans: list[Span]) -> list[Sums]:
        run, parts = self._run, []
        for index, (start, stop) in enumerate(self._folds):
            name = f"fit.fold.{job.label}.{index}"
            kept = run.checkpoint.recall(name, _Kept)
            if kept is None:
                inside = [
                    (max(low, start), min(high, stop)) for low, high in spans if low < stop and high > start
                ]
                sums = run.runtime.sweep(job, replace(self._rows(), name=f"fold{index}"), inside)
                kept = run.checkpoint.keep(name, _Kept(**{f"sum{i}": part for i, part in enumerate(sums)}))
            parts.append(tuple(vars(kept).values()))
        return parts


def typical_values(run: Run) -> tuple[Array, Array]:
    """A median of each column of U and of y, from a sample.

    It is one of the column's own values, so a constant column becomes exactly zero. In a sparse U it is zero unless
    most entries are stored, so subtracting it at most doubles the entries.
    """
    problem = run.problem
    sample = problem.rows.sample(max(1, min(_SAMPLED_ROWS, 2 * MB // problem.u.stored_row_bytes)), run.rng(4))
    assert sample.targets is not None
    count = sample.matrix.shape[0]
    used = np.ones(count, bool) if sample.weights is None else sample.weights.rows(0, count)[:, 0] > 0
    shift = np.zeros(problem.shape[1], problem.dtype)
    if sample.matrix.sparse:
        import scipy.sparse

        blocks = [block.copy() for _, block in sample.matrix.scan_csr(0, count, count, MB)]
        matrix = scipy.sparse.vstack(blocks, format="csr")[used]
        full = np.flatnonzero(2 * np.bincount(matrix.indices, minlength=len(shift)) > used.sum())
        shift[full] = _medians(matrix[:, full].toarray())
    else:
        shift[:] = _medians(sample.matrix.rows(0, count)[used])
    return shift, _medians(sample.targets.rows(0, count, problem.dtype)[used])


def _medians(values: Array) -> Array:
    """0 for a column with nothing finite in the middle, which a pass will refuse."""
    middle = (
        np.sort(values, axis=0)[len(values) // 2] if len(values) else np.zeros(values.shape[1], values.dtype)
    )
    return np.where(np.isfinite(middle), middle, 0)


def _summary(rows: Rows, factor: Factor, mass: WeightTotals) -> Summary:
    scaling = rows.scaling
    if scaling.shift is None or scaling.target_shift is None:
        return Summary(factor, mass)
    return Summary(factor, mass, scaling.shift * scaling.matrix, scaling.target_shift * scaling.target)


def _off_centre(summary: Summary) -> Array:
    """For each column of U and then of y, whether its shift is far from its mean."""
    factor = summary.factor
    spreads = np.append(
        norms(factor.triangle[1:, 1:]), np.hypot(norms(factor.projected[1:]), factor.leftover)
    )
    offsets = np.abs(np.append(factor.triangle[0, 1:], factor.projected[0]))
    far: Array = offsets > _FAR * spreads
    return far


def _cancelled(factor: Factor) -> bool:
    """Whether the residual of some column of y is too small to be found as a difference of squares."""
    live = np.flatnonzero(factor.triangle.diagonal())
    triangle = factor.triangle if len(live) == len(factor.triangle) else factor.triangle[np.ix_(live, live)]
    terms = norms(norms(triangle)[:, None] * solve_upper(triangle, factor.projected[live]))
    return bool((factor.leftover < _CANCELLED * (terms + factor.target_norms)).any())


def _verify_at(store: Store, edges: list[int]) -> None:
    """A scan checks only the chunks that it covers, so check those that the edge of a fold cuts."""
    height = store.chunks[0]
    if store.checksummed and store.scan_verifies:
        for top in {edge - edge % height for edge in edges if edge % height}:
            for _ in store.scan(top, min(top + height, store.shape[0]), max(1, MB // store.row_bytes)):
                pass
