"""From all rows to their summary, fold by fold: through Gram matrices where they will do, and otherwise by QR."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce

import numpy as np

from fkaczmarz.arrays import MB, Span, Sums, norms
from fkaczmarz.design.centring import centred, off_centre, shifts_at_means, typical_values
from fkaczmarz.design.design import Design
from fkaczmarz.design.finite import refuse_not_finite
from fkaczmarz.design.folds import Folds
from fkaczmarz.io.store import Store
from fkaczmarz.linalg.factor import Factor, cholesky
from fkaczmarz.linalg.split import WORST_CONDITION, Split, plain_factor, reproduces
from fkaczmarz.linalg.triangles import solve_upper
from fkaczmarz.records import dataclass, replace
from fkaczmarz.runtime.passes import Summed
from fkaczmarz.solvers.reduced.summary import Summary, WeightTotals
from fkaczmarz.solvers.reduced.system import gram_condition, qr_is_quick
from fkaczmarz.solvers.run import Run
from fkaczmarz.solvers.state.factored import Reduction

#: A residual below this share of the terms that it is the difference of keeps under 8 digits in a Gram matrix.
_CANCELLED = 1e-4
#: A summary that must stand alone leaves only columns that are this independent to the Gram matrix.
_INDEPENDENT = 1e-2


@dataclass(frozen=True)
class FoldSummaries:
    """The sums of each fold of ``rows``, with the means to merge them and to turn them into summaries."""

    rows: Design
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
                    _summary(self.rows, self.factor(outside[0]), others),
                    _summary(self.rows, self.factor(self.parts[low]), self.masses[low]),
                )
                return
            middle = (low + high) // 2
            yield from walk(low, middle, [reduce(self.merge, outside + self.parts[middle:high])])
            yield from walk(middle, high, [reduce(self.merge, outside + self.parts[low:middle])])

        return walk(0, len(self.parts), [])


class Summarizer:
    """Reduces the ``folds``, whose weights add up to ``masses``. The state of the run keeps each that is done.

    A summary that must ``stand_alone`` is accurate by itself, as folds, standard errors and updates need. Any other
    may come from a rougher Gram matrix, and leaves it to the caller to refine its answer. ``by_qr`` rules Gram
    matrices out.
    """

    def __init__(
        self,
        run: Run,
        folds: Folds,
        masses: list[WeightTotals],
        *,
        intercept: bool = False,
        stand_alone: bool = False,
        by_qr: bool = False,
    ) -> None:
        self._run, self._folds, self._masses, self._stand_alone = run, folds, masses, stand_alone
        self._allowed = min(gram_condition(run.settings.tol), WORST_CONDITION) if stand_alone else np.inf
        if run.state.reduction is None:
            shift, target_shift = typical_values(run.problem.rows, run.rng(4)) if intercept else (None, None)
            run.state.reduction = Reduction(
                shift, target_shift, by_qr or qr_is_quick(*run.problem.u.shape) or self._allowed < 10
            )
        self._state = run.state.reduction
        _verify_at(run.problem.u, folds.edges[1:-1])

    @property
    def by_qr(self) -> bool:
        return self._state.by_qr

    def summarize(self, *, by_qr: bool = False) -> FoldSummaries:
        """The sums of each fold. A second pass follows if a Gram matrix loses too much, or a shift is far off."""
        state = self._state
        folds = None if state.by_qr or by_qr else self._by_gram()
        if folds is None and not state.by_qr:
            state.sums, state.split, state.by_qr = {}, None, True
        folds = folds or self._by_qr()
        if state.shift is None or state.recentred or not (far := off_centre(folds.whole.factor)).any():
            return folds
        means, target_means = folds.whole.shifted_means
        # Other columns keep their shifts, so that a sparse one is not filled in.
        state.shift, state.target_shift = shifts_at_means(folds.rows, means * far[: len(means)], target_means)
        del folds
        state.sums, state.split, state.recentred = {}, None, True
        return self.summarize()

    def _by_qr(self) -> FoldSummaries:
        self._run.runtime.announce("factoring U")
        job, spans = self._run.reducer(self._rows()).qr_job()
        parts = self._sweep(job, spans)

        def factor(sums: Sums) -> Factor:
            return Factor(sums[0], sums[1], sums[2])

        whole = factor(reduce(job.merge, parts))
        if not np.isfinite(whole.triangle).all():
            refuse_not_finite(self._run.problem.u, "U", self._run.problem.rows.weights)
        return self._result(parts, job, factor, whole)

    def _by_gram(self) -> FoldSummaries | None:
        run, reducer = self._run, self._run.reducer(self._rows())
        run.runtime.announce("forming the Gram matrix of U")
        job, spans = reducer.gram_job()
        parts = self._sweep(job, spans)
        gram, products, energy, live = total = reduce(job.merge, parts)
        whole = cholesky(gram.copy(), products, energy, live > 0, self._allowed)
        if whole and not (self._stand_alone and _cancelled(whole)):
            return self._result(parts, job, plain_factor, whole)

        split = self._state.split or (Split.of(total, _INDEPENDENT) if self._stand_alone else Split.of(total))
        if split is None or not (self._stand_alone or split.pays):
            return None
        self._state.split = split
        del gram, total
        run.runtime.announce("reducing the dependent columns of U")
        more = self._sweep(reducer.remainders_job(split), spans)
        parts = [first + second for first, second in zip(parts, more, strict=True)]
        whole = split.factor(total := reduce(job.merge, parts), exact_residual=self._stand_alone)
        trusted = whole.condition <= WORST_CONDITION and reproduces(whole, total)
        return self._result(parts, job, split.factor, whole) if trusted else None

    def _result(
        self, parts: list[Sums], job: Summed, factor: Callable[[Sums], Factor], whole: Factor
    ) -> FoldSummaries:
        rows = self._rows()
        return FoldSummaries(
            rows,
            parts,
            self._masses,
            job.merge,
            factor,
            _summary(rows, whole, sum(self._masses, WeightTotals())),
        )

    def _rows(self) -> Design:
        return centred(self._run.problem.rows, self._state.shift, self._state.target_shift)

    def _sweep(self, job: Summed, spans: list[Span]) -> list[Sums]:
        """The sums of ``job`` for each fold."""
        runtime = self._run.runtime
        count = self._folds.count
        done = self._state.sums.setdefault(job.label, {})
        for index in range(len(done), count):
            rows = self._rows() if count == 1 else replace(self._rows(), name=f"fold{index}")
            done[index] = runtime.sweep(job, *self._folds.select(rows, spans, [index]))
            runtime.pass_stored()
        return [done[index] for index in range(count)]


def _summary(rows: Design, factor: Factor, mass: WeightTotals) -> Summary:
    if rows.scaling.target_shift is None:
        return Summary(factor, mass)
    return Summary(factor, mass, rows.origin, rows.scaling.target_shift * rows.scaling.target)


def _cancelled(factor: Factor) -> bool:
    """Whether the residual of some column of y is too small to be found as a difference of squares."""
    live = np.flatnonzero(factor.triangle.diagonal())
    triangle = factor.triangle if len(live) == len(factor.triangle) else factor.triangle[np.ix_(live, live)]
    terms = norms(norms(triangle)[:, None] * solve_upper(triangle, factor.projected[live]))
    return bool((factor.leftover < _CANCELLED * (terms + factor.target_norms)).any())


def _verify_at(store: Store, edges: Sequence[int]) -> None:
    """A scan checks only the chunks that it covers, so check those that the edge of a fold cuts."""
    height = store.chunks[0]
    if store.checksummed and store.scan_verifies:
        for top in {edge - edge % height for edge in edges if edge % height}:
            for _ in store.scan(top, min(top + height, store.shape[0]), max(1, MB // store.row_bytes)):
                pass
