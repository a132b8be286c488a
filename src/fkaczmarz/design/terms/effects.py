"""Fixed effects, which are taken out of every column so that the fit needs no room for their levels.

With the dummies D and the weights W, the effects E of the columns X solve DᵀWD E = DᵀWX. One pass gathers both sides,
and conjugate gradients need no other, unless DᵀWD outgrows its room. The rows X − DE are made as they are read.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from fkaczmarz.arrays import MB, Array, double, norms, spans
from fkaczmarz.design.finite import refuse_not_finite
from fkaczmarz.design.terms.groups import Groups
from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays.sparse.store import as_csr
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.spool import Spool
from fkaczmarz.io.store import Csr, Store
from fkaczmarz.io.terms.joined import row_spans
from fkaczmarz.watch import current_watch

#: The steps end once every level's mean residual is about this share of its column's spread.
_TOLERANCE, _MOST_STEPS = 1e-13, 20_000
#: So much of a column's spread may then be left, where levels are weakly connected. One with no more is absorbed.
_NOISE = 1e-10
#: Arrays of levels × columns that are alive at once.
COPIES = 8
#: An entry of DᵀWD, while a block's are added to the total.
_ENTRY_BYTES = 40
_MOST_COPIED = 8


@dataclass(frozen=True)
class Dummies:
    """``codes`` (m × q) has the columns of D in which each row has a 1, for q effects of ``counts`` levels.

    ``room`` is in bytes.
    """

    codes: Store
    counts: list[int]
    weights: Store | None
    room: int

    @property
    def width(self) -> int:
        return sum(self.counts)

    def places(self, start: int, stop: int) -> Array:
        return self.codes.rows(start, stop)

    def matrix(self, places: Array, values: Array | None = None) -> Csr:
        """Rows of D, times ``values``."""
        count = len(self.counts)
        entries = np.ones(places.size) if values is None else np.repeat(values, count)
        return as_csr(
            entries, places.ravel(), np.arange(0, places.size + 1, count, dtype=np.int32), self.width
        )

    def cross(self, places: Array, weights: Array | None) -> Csr:
        """DᵀWD of these rows. Few levels are counted in a dense table, which is quicker than a sparse product."""
        import scipy.sparse

        width, lines = self.width, np.ascontiguousarray(places.T, np.intp)
        if width * width > len(places):
            return self.matrix(places, weights).T.tocsr() @ self.matrix(places)
        pairs = (first * width + second for first, second in combinations(lines, 2))
        upper = sum(np.bincount(pair, weights, width * width) for pair in pairs)
        table = np.reshape(upper, (width, width))
        diagonal = sum(np.bincount(line, weights, width) for line in lines)
        return scipy.sparse.csr_array(table + table.T + np.diag(np.asarray(diagonal)), dtype=float)

    def blocks(
        self, columns: int = 0
    ) -> Iterator[tuple[tuple[int, int], Array | slice, Array, Array | None]]:
        """Blocks with room for so many ``columns``: the span, its rows with weight, their places and weights."""
        count = len(self.counts)
        height = max(1, min(2**18, self.room // 2 // (48 * (columns + count) + 12 * count**2)))
        for span in spans(0, self.codes.shape[0], height):
            current_watch().tick(MB)
            if self.weights is None:
                yield span, slice(None), self.places(*span), None
            else:
                weights = self.weights.rows(*span, np.dtype(float))[:, 0]
                used = weights != 0
                yield span, used, self.places(*span)[used], weights[used]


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
            for span in row_spans(self):
                spool.append(self.rows(*span))
            self._copy = spool.store(self.name, self.shape)
        self.on_close(self._copy.close)

    def read_into(self, row: int, column: int, out: Array) -> None:
        own = slice(column, column + out.shape[1])
        if self._copy:
            self._copy.read_into(row, column, out)
            out[:, self.absorbed[own]] = 0
            return
        self._base.read_into(row, column, out)
        effects = np.ascontiguousarray(self.effects[:, own])
        for low, high in spans(0, len(out), max(1, MB // 4 // max(4, out.shape[1]))):
            out[low:high] -= self.shift[own]
            out[low:high] -= self._dummies.matrix(self._dummies.places(row + low, row + high)) @ effects
        out[:, self.absorbed[own]] = 0


def within(dummies: Dummies, stores: dict[str, Store]) -> list[Within]:
    """Each of the ``stores``, which are given by role, less its fixed effects."""
    edges = np.cumsum([0, *(store.shape[1] for store in stores.values())])
    dtype = double(*(store.dtype for store in stores.values()))
    sums, masses = np.zeros((dummies.width, edges[-1]), dtype), np.zeros(dummies.width)
    squares, shift, gram, gathering = np.zeros(edges[-1]), None, None, len(dummies.counts) > 1
    for span, used, places, weights in dummies.blocks(edges[-1]):
        if not len(places):
            continue
        values = np.empty((span[1] - span[0], edges[-1]), dtype)
        for left, (role, store) in zip(edges, stores.items(), strict=False):
            store.read_into(span[0], 0, own := values[:, left : left + store.shape[1]])
            if not np.isfinite(own[used]).all():
                refuse_not_finite(store, role, dummies.weights)
        values = values[used]
        shift = np.median(values[:255].real, axis=0) if shift is None else shift
        values -= shift
        squares += np.square(norms(values if weights is None else values * np.sqrt(weights)[:, None]))
        weighted = dummies.matrix(places, weights).T
        sums += weighted @ values
        masses += weighted @ np.ones(len(places))
        if gathering:
            part = dummies.cross(places, weights)
            gram = part if gram is None else gram + part
            if gram.nnz * _ENTRY_BYTES > dummies.room:
                gram, gathering = None, False
    assert shift is not None
    if not np.isfinite(squares).all():
        raise InputError("The squares of U or y overflow, so no effects can be absorbed. Rescale them.")

    def by_passes(x: Array) -> Array:
        product = np.zeros_like(x)
        for _, _, places, weights in dummies.blocks(x.shape[1]):
            product += dummies.matrix(places, weights).T @ (dummies.matrix(places) @ x)
        return product

    if len(dummies.counts) == 1:
        effects = sums / masses[:, None]
    else:
        effects = _solve(by_passes if gram is None else gram.dot, masses[:, None], sums, squares)
    first = slice(dummies.counts[0])
    mass = masses[first].sum()
    variances = squares / mass - np.square(np.abs(sums[first].sum(axis=0)) / mass)
    found = []
    for left, right, store in zip(edges, edges[1:], stores.values(), strict=False):
        own_effects = effects[:, left:right] if store.dtype.kind == "c" else effects[:, left:right].real
        found.append(Within(store, dummies, shift[left:right], np.ascontiguousarray(own_effects)))
        found[-1].variances = variances[left:right]
    return found


def mark_absorbed(columns: Within, dummies: Dummies) -> None:
    """Zero the columns that the effects leave only rounding of, and record the precision that the others have left."""
    left, mass = np.zeros(columns.shape[1]), 0.0
    for span, used, places, weights in dummies.blocks(columns.shape[1]):
        values = columns.rows(*span)[used]
        left = np.hypot(left, norms(values if weights is None else values * np.sqrt(weights)[:, None]))
        mass += len(places) if weights is None else weights.sum()
    spreads = np.sqrt(mass * columns.variances.clip(0))
    stored = columns.epsilons * np.hypot(spreads, mass**0.5 * np.abs(columns.shift))
    columns.absorbed = left <= _NOISE * spreads + stored
    noise = (stored + _TOLERANCE * spreads) / np.where(columns.absorbed, np.inf, left)
    columns.note_column_types(np.maximum(columns.epsilons, noise))


def _solve(times: Callable[[Array], Array], masses: Array, sums: Array, squares: Array) -> Array:
    """Conjugate gradients on all columns at once, scaled by the levels' ``masses``. ``squares`` are those of X."""

    def inner(first: Array, second: Array) -> Array:
        return np.asarray(np.einsum("ij,ij->j", first.conj(), second).real)

    effects, residual = np.zeros_like(sums), sums.copy()
    direction = residual / masses
    energy = inner(residual, direction)
    for _ in range(_MOST_STEPS):
        if not (active := energy > _TOLERANCE**2 * squares).any():
            return effects
        current_watch().tick(MB)
        product = times(direction)
        step = np.divide(energy, inner(direction, product), out=np.zeros_like(energy), where=active)
        effects += step * direction
        residual -= step * product
        scaled = residual / masses
        before, energy = energy, inner(residual, scaled)
        direction = scaled + np.divide(energy, before, out=np.zeros_like(energy), where=active) * direction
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
        for span, used, places, _ in dummies.blocks():
            kept = ~lone[places].any(axis=1) if any_lone else slice(None)
            sizes += np.bincount((places := places[kept]).ravel(), minlength=dummies.width)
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
