"""Fixed effects, which are taken out of every column so that the fit needs no room for their levels.

With the dummies D and the weights W, the effects E of the columns X solve DᵀWD E = DᵀWX. One pass gathers both sides,
and conjugate gradients need no other, unless DᵀWD is too large. The rows X − DE are made as they are read.
No sum depends on the memory cap or on the threads, so that a checkpoint finds the same rows again.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial, reduce
from itertools import combinations
from operator import add
from typing import Any

import numpy as np

from fkaczmarz.ahead import in_order
from fkaczmarz.arrays import MB, Array, Span, double, inner_products, norms, spans
from fkaczmarz.design.finite import refuse_not_finite
from fkaczmarz.design.terms.groups import Groups
from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays.sparse.store import as_csr
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.spool import Spool
from fkaczmarz.io.store import Csr, Store
from fkaczmarz.records import dataclass, replace
from fkaczmarz.runtime.memory import Needs
from fkaczmarz.runtime.passes import T
from fkaczmarz.runtime.threads import ThreadRunner
from fkaczmarz.watch import current_watch

#: The steps end once every level's mean residual is about this share of its column's spread.
_TOLERANCE, _MOST_STEPS = 1e-13, 20_000
#: So much of a column's spread may then be left, where levels are weakly connected. One with no more is absorbed.
_NOISE = 1e-10
#: Columns are solved together up to so many levels × columns, in this many arrays.
_SOLVED_TOGETHER, _COPIES = 2**19, 5
#: DᵀWD is kept up to so many entries above its diagonal. Each takes these bytes while a block's are added.
_MOST_ENTRIES, _ENTRY_BYTES = 2**20, 28
_BLOCK_BYTES = 16 * MB
_MOST_COPIED = 8


@dataclass(frozen=True)
class Dummies:
    """``codes`` (m × q) has the columns of D in which each row has a 1, for q effects of ``counts`` levels."""

    codes: Store
    counts: list[int]
    weights: Store | None
    workers: int = 1

    @property
    def width(self) -> int:
        return sum(self.counts)

    def places(self, start: int, stop: int) -> Array:
        return self.codes.rows(start, stop)

    def needs(self, columns: int, itemsize: int, scan_bytes: int) -> Needs:
        """For absorbing from so many ``columns``."""
        rows, count = self.codes.shape[0], len(self.counts)
        together = min(columns, max(1, _SOLVED_TOGETHER // self.width)) * _COPIES if count > 1 else 0
        entries = sum(min(rows, first * second) for first, second in combinations(self.counts, 2))
        held = self.width * ((columns + max(columns, together)) * itemsize + 16)
        block = min(_BLOCK_BYTES, rows * self._row_bytes(columns))
        return Needs(
            held + min(entries, _MOST_ENTRIES) * _ENTRY_BYTES, block + scan_bytes, least_room=block // 2
        )

    def _row_bytes(self, columns: int) -> int:
        return 24 * (columns + len(self.counts)) + 12 * len(self.counts) ** 2

    def matrix(self, places: Array, values: Array | None = None) -> Csr:
        """Rows of D, times ``values``."""
        count = places.shape[1]
        entries = np.ones(places.size) if values is None else np.repeat(values, count)
        return as_csr(
            entries, places.ravel(), np.arange(0, places.size + 1, count, dtype=np.int32), self.width
        )

    def cross(self, places: Array, weights: Array | None) -> Csr:
        """DᵀWD of these rows, above its diagonal. Few levels are counted in a dense table, which is quicker."""
        import scipy.sparse

        if (width := self.width) ** 2 > len(places):
            products = (
                self.matrix(places[:, j - 1 : j], weights).T.tocsr() @ self.matrix(places[:, j:])
                for j in range(1, places.shape[1])
            )
            return reduce(add, products)
        pairs = (first * width + second for first, second in combinations(places.T.astype(np.intp, "C"), 2))
        upper = sum(np.bincount(pair, weights, width * width) for pair in pairs)
        return scipy.sparse.csr_array(np.reshape(upper, (width, width)), dtype=float)

    def blocks(
        self, work: Callable[[Span, Array | slice, Array, Array | None], T], columns: int = 0
    ) -> Iterator[T]:
        """In order, the ``work`` of each block's span, its rows with weight, and their places and weights."""

        def compute(span: Span) -> T:
            if self.weights is None:
                return work(span, slice(None), self.places(*span), None)
            weights = self.weights.rows(*span, np.dtype(float))[:, 0]
            used = weights != 0
            return work(span, used, self.places(*span)[used], weights[used])

        height = max(1, _BLOCK_BYTES // self._row_bytes(columns))
        tasks = (partial(compute, span) for span in spans(0, self.codes.shape[0], height))
        tick = partial(current_watch().tick, MB)
        with (
            ThreadRunner(self.workers) as runner,
            closing(in_order(runner.pool, tasks, self.workers, tick)) as results,
        ):
            for result in results:
                tick()
                yield result


class Within(Store):
    """The columns of ``base`` less their fixed effects: ``effects`` (levels × columns), and a common ``shift``."""

    def __init__(self, base: Store, dummies: Dummies, shift: Array, effects: Array) -> None:
        super().__init__(base.name, base.shape, double(base.dtype), base.chunks)
        self.stand_for(base)
        self.decoded, self.overhead = base.decoded, base.overhead + 2 * MB
        self._base, self._dummies, self.shift, self.effects = base, dummies, shift, effects
        #: The columns that nothing is left of, which are read as zeros.
        self.absorbed = np.zeros(base.shape[1], bool)
        #: The weighted variance of each column of the base.
        self.variances = np.zeros(base.shape[1])
        self._copy: Store | None = None

    def keep_copy(self, workspace: Workspace) -> None:
        """Make the rows once, if they are so narrow that looking up their effects would be most of every pass."""
        if self.shape[1] > _MOST_COPIED:
            return
        with Spool(self.dtype, workspace, workspace.memory // 16) as spool:
            for rows in self._dummies.blocks(lambda span, *_: self.rows(*span), self.shape[1]):
                spool.append(rows)
            self._copy = spool.store(self.name, self.shape)
        self.on_close(self._copy.close)

    def read_into(self, row: int, column: int, out: Array) -> None:
        own = slice(column, column + out.shape[1])
        if self._copy:
            self._copy.read_into(row, column, out)
            out[:, self.absorbed[own]] = 0
            return
        self._base.read_into(row, column, out)
        for low, high in spans(0, len(out), max(1, MB // 4 // max(4, self.shape[1]))):
            out[low:high] -= self.shift[own]
            places = self._dummies.places(row + low, row + high)
            out[low:high] -= (self._dummies.matrix(places) @ self.effects)[:, own]
        out[:, self.absorbed[own]] = 0


def within(dummies: Dummies, stores: dict[str, Store]) -> list[Within]:
    """Each of the ``stores``, which are given by role, less its fixed effects."""
    edges = np.cumsum([0, *(store.shape[1] for store in stores.values())])
    dtype = double(*(store.dtype for store in stores.values()))
    sums, masses = np.zeros((dummies.width, edges[-1]), dtype), np.zeros(dummies.width)
    squares, shift, gram, gathering = np.zeros(edges[-1]), None, None, len(dummies.counts) > 1

    def read(span: Span, used: Array | slice, places: Array, weights: Array | None) -> tuple[Any, ...]:
        values = np.empty((span[1] - span[0], edges[-1]), dtype)
        for left, (role, store) in zip(edges, stores.items(), strict=False):
            store.read_into(span[0], 0, own := values[:, left : left + store.shape[1]])
            if not np.isfinite(own[used]).all():
                refuse_not_finite(store, role, dummies.weights)
        return values[used], places, weights, dummies.cross(places, weights) if gathering else None

    for values, places, weights, part in dummies.blocks(read, edges[-1]):
        if not len(places):
            continue
        shift = np.median(values[:255].real, axis=0) if shift is None else shift
        values -= shift
        squares += np.square(norms(values if weights is None else values * np.sqrt(weights)[:, None]))
        _add_by_level(sums, places, weights, values)
        _add_by_level(masses[:, None], places, weights, np.ones((len(places), 1)))
        if gathering:
            gram = part if gram is None else gram + part
            if gram.nnz > _MOST_ENTRIES:
                gram, gathering = None, False
    assert shift is not None
    if not np.isfinite(squares).all():
        raise InputError("The squares of U or y overflow, so no effects can be absorbed. Rescale them.")

    def times(x: Array) -> Array:
        if gram is not None:
            product: Array = masses[:, None] * x
            product += gram @ x
            product += gram.T @ x
            return product
        product = np.zeros_like(x)
        for block in dummies.blocks(
            lambda _, __, at, weights: (at, weights, dummies.matrix(at) @ x), x.shape[1]
        ):
            _add_by_level(product, *block)
        return product

    first = slice(dummies.counts[0])
    mass = masses[first].sum()
    variances = squares / mass - np.square(np.abs(sums[first].sum(axis=0)) / mass)
    # The effects take the place of the sums.
    for low, high in spans(0, edges[-1], max(1, _SOLVED_TOGETHER // dummies.width)):
        if len(dummies.counts) == 1:
            sums[:, low:high] /= masses[:, None]
        else:
            sums[:, low:high] = _solve(times, masses[:, None], sums[:, low:high], squares[low:high])
    found = []
    for left, right, store in zip(edges, edges[1:], stores.values(), strict=False):
        own_effects = sums[:, left:right] if store.dtype.kind == "c" else sums[:, left:right].real
        found.append(Within(store, dummies, shift[left:right], np.ascontiguousarray(own_effects)))
        found[-1].variances = variances[left:right]
    return found


def _add_by_level(sums: Array, places: Array, weights: Array | None, values: Array) -> None:
    """``sums`` += DᵀW ``values``, with no array as large as ``sums``."""
    lines = places.T.astype(np.intp, "C")
    for total, column in zip(sums.T, values.T, strict=True):
        weighted = np.ascontiguousarray(column) if weights is None else column * weights
        for levels in lines:
            np.add.at(total, levels, weighted)


def mark_absorbed(columns: Within, dummies: Dummies) -> None:
    """Zero the columns that the effects leave only rounding of, and record the precision that the others have left."""

    def measure(span: Span, used: Array | slice, places: Array, weights: Array | None) -> tuple[Array, float]:
        values = columns.rows(*span)[used]
        if weights is None:
            return norms(values), len(places)
        return norms(values * np.sqrt(weights)[:, None]), weights.sum()

    left, mass = np.zeros(columns.shape[1]), 0.0
    for own_sizes, own_mass in dummies.blocks(measure, columns.shape[1]):
        left, mass = np.hypot(left, own_sizes), mass + own_mass
    spreads = np.sqrt(mass * columns.variances.clip(0))
    stored = columns.epsilons * np.hypot(spreads, mass**0.5 * np.abs(columns.shift))
    columns.absorbed = left <= _NOISE * spreads + stored
    noise = (stored + _TOLERANCE * spreads) / np.where(columns.absorbed, np.inf, left)
    columns.note_column_types(np.maximum(columns.epsilons, noise))


def _solve(times: Callable[[Array], Array], masses: Array, sums: Array, squares: Array) -> Array:
    """Conjugate gradients on all columns at once, scaled by the levels' ``masses``. ``squares`` are those of X."""
    effects, residual = np.zeros_like(sums), sums.copy()
    direction = residual / masses
    energy = inner_products(residual, direction)
    for _ in range(_MOST_STEPS):
        if not (active := energy > _TOLERANCE**2 * squares).any():
            return effects
        current_watch().tick(MB)
        product = times(direction)
        step = np.divide(energy, inner_products(direction, product), out=np.zeros_like(energy), where=active)
        effects += step * direction
        residual -= step * product
        scaled = np.divide(residual, masses, out=product)
        before, energy = energy, inner_products(residual, scaled)
        direction *= np.divide(energy, before, out=np.zeros_like(energy), where=active)
        direction += scaled
        del product, scaled
    raise InputError(
        f"The fixed effects are not settled after {_MOST_STEPS} steps, as few rows connect their levels. Absorb "
        "fewer, and pass the one with the fewest levels among the `covariates`."
    )


@dataclass(frozen=True)
class EffectCounts:
    """What fixed effects take from the degrees of freedom, as fixest counts it."""

    #: Rows that are alone in a level, or become so without other such rows. They count as absent.
    singletons: int = 0
    #: The levels of the other rows, less one for each effect after the first.
    parameters: int = 0
    #: Those of them that clustered errors do not count, as each lies within one group.
    nested: int = 0
    #: The groups that hold only singletons.
    empty_groups: int = 0


def count_effects(dummies: Dummies, groups: Groups | None) -> EffectCounts:
    lone, rows = np.zeros(dummies.width, bool), None
    while True:
        sizes, owners, mixed = (
            np.zeros(dummies.width, int),
            np.full(dummies.width, -1),
            [False] * len(dummies.counts),
        )
        present, any_lone = np.zeros(groups.count if groups else 0, bool), lone.any()
        for span, used, places, _ in dummies.blocks(lambda *block: block):
            kept = ~lone[places].any(axis=1) if any_lone else slice(None)
            np.add.at(sizes, (places := places[kept]).ravel(), 1)
            if groups is None:
                continue
            present[own := groups.codes.rows(*span)[used, 0][kept]] = True
            for effect in (effect for effect, known in enumerate(mixed) if not known):
                levels = places[:, effect]
                new = owners[levels] < 0
                owners[levels[new]] = own[new]
                mixed[effect] = bool((owners[levels] != own).any())
        left = int(sizes[: dummies.counts[0]].sum())
        rows = left if rows is None else rows
        if not (sizes == 1).any():
            break
        lone |= sizes == 1
    if not left:
        raise InputError(
            "The fixed effects have a level for every row, which leaves nothing to fit. Leave ids out of `absorb`."
        )
    levels_left = [int(np.count_nonzero(each)) for each in np.split(sizes, np.cumsum(dummies.counts[:-1]))]
    counts = EffectCounts(rows - left, sum(levels_left) - len(levels_left) + 1)
    if groups is None:
        return counts
    nested = sum(count - 1 for count, is_mixed in zip(levels_left, mixed, strict=True) if not is_mixed)
    return replace(counts, nested=nested, empty_groups=int(np.count_nonzero(~present)))
