"""The rows as a model sees them: the one place that converts, shifts, scales, weights and leaves them out."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fkaczmarz.arrays import KB, MB, Array, DType, aligned_empty, double, single
from fkaczmarz.design.blocks.base import Block
from fkaczmarz.design.blocks.centred import BlockWithConstant, CentredBlock
from fkaczmarz.design.blocks.dense import DenseBlock
from fkaczmarz.design.blocks.sparse import SparseBlock
from fkaczmarz.design.exact import subtract_into
from fkaczmarz.io.sampled import sample_rows
from fkaczmarz.io.store import Store
from fkaczmarz.records import dataclass, replace

#: A piece of this size stays in a core's own cache while it is converted, split or reflected.
PIECE_BYTES = 800 * KB
#: Plain products take this many pieces at once, which the shared cache still holds. Each call hands over the
#: interpreter lock, and with single pieces that takes as long as the arithmetic.
_MULTIPLIED_PIECES = 3
#: Of b, so much is held at least, and converted at once.
_TARGET_BYTES = 1 * MB
_FEWEST_ENTRIES = 2**14
#: Up to so many entries in a row, turning a block takes less time than it saves.
_SHORT_ROW = 10
#: Matrices whose entries are within 2 to this power of 1 are left as they are, which saves a copy.
IN_RANGE = 40
_REAL = np.dtype(np.float64)


@dataclass(frozen=True)
class Scaling:
    """What turns stored values into the numbers that passes see. It travels to a cluster's workers.

    The factors are powers of two, which round nothing. ``target`` has one for each right-hand side.
    """

    dtype: DType = _REAL
    matrix: float = 1.0
    target: Array | float = 1.0
    weight: float = 1.0
    #: Taken from each stored row of the matrix (k) and of the targets (r) before all else. A column of a sparse
    #: matrix is filled in unless its shift is 0.
    shift: Array | None = None
    target_shift: Array | None = None
    #: Taken from each row after the shift and the scale, within the products, so that nothing is filled in.
    means: Array | None = None
    #: Whether a column of ones comes before the matrix's own.
    constant: bool = False

    def of_matrix(self, stored: Array, dtype: DType | None = None) -> Array:
        """Entries of A from ``stored`` ones, which may be overwritten. Only without weights, shifts or means."""
        values = stored.astype(dtype or self.dtype, copy=False)
        if self.matrix != 1:
            values *= self.matrix
        return values

    def of_targets(self, stored: Array) -> Array:
        """Rows of b from ``stored`` ones, on the same terms."""
        values = stored.astype(self.dtype, copy=False)
        values *= self.target
        return values


class Batch(NamedTuple):
    """h rows of A and of b (h × r). A batch is valid until the next one is read."""

    block: Block
    targets: Array
    #: The scaled square roots of their weights, h × 1, if they have any.
    roots: Array | None
    #: Their folds, h, if the rows have any.
    folds: Array | None
    #: What is added to their linear predictors, h × 1, if anything.
    offsets: Array | None = None

    def predictors(self, x: Array) -> Array:
        """Ax and the offsets, for rows that were not weighed."""
        product = self.block.times(x)
        return product if self.offsets is None else product + self.offsets

    @property
    def ones(self) -> Array:
        """The weighted column of ones, h × 1."""
        return np.ones((len(self.targets), 1)) if self.roots is None else self.roots

    @property
    def weights(self) -> Array:
        """The scaled weights, h."""
        squared: Array = np.square(self.ones[:, 0])
        return squared


@dataclass(frozen=True)
class Design:
    """A tall matrix (m × k), with right-hand sides (m × r) and weights (m × 1) if it has any.

    Passes see A and b: the matrix and the targets, scaled, with each row times the square root of its weight.
    A row of weight 0 is zero, whatever it holds.
    """

    matrix: Store
    targets: Store | None = None
    weights: Store | None = None
    scaling: Scaling = Scaling()
    #: Under which a checkpoint keeps an unfinished pass.
    name: str = ""
    #: Bytes that reading one row adds to the count of passes.
    row_cost: float = 0.0
    #: A pass over these rows is the bulk of the work: it goes to the cluster, and shows as progress.
    bulk: bool = False
    #: Each row's fold, m × 1. With ``kept_folds``, the rows of all other folds are left out.
    folds: Store | None = None
    kept_folds: tuple[int, ...] | None = None
    #: Whether the blocks of a real sparse matrix use compiled loops. The memory plan must have counted the compiler.
    compiled: bool = False
    #: m × 1, in double precision. They are neither scaled nor weighted.
    offsets: Store | None = None

    @property
    def stores(self) -> dict[str, Store]:
        """The stores that there are, by field."""
        found = {"matrix": self.matrix, "targets": self.targets, "weights": self.weights, "folds": self.folds}
        found["offsets"] = self.offsets
        return {name: store for name, store in found.items() if store is not None}

    @property
    def recipe(self) -> Callable[..., "Design"]:
        """Makes the same rows from ``stores`` as keywords. It can be sent to another process, which opens its own."""
        return partial(Design, scaling=self.scaling, kept_folds=self.kept_folds)

    @property
    def n_targets(self) -> int:
        return 0 if self.targets is None else self.targets.shape[1]

    @property
    def width(self) -> int:
        """The columns of A."""
        return self.matrix.shape[1] + self.scaling.constant

    @property
    def weighted(self) -> bool:
        return self.weights is not None or self.kept_folds is not None

    @property
    def origin(self) -> Array:
        """What was taken from each row of the matrix (k) before it was scaled, in the units of A."""
        parts = [part for part in (self.scaling.shift, self.matrix.origins) if part is not None]
        return np.asarray(sum(parts, np.zeros(self.matrix.shape[1])) * self.scaling.matrix)

    def with_scaling(self, **changes: Any) -> "Design":
        return replace(self, scaling=replace(self.scaling, **changes))

    @property
    def as_stored(self) -> bool:
        """Whether A is the stored matrix, so that a block needs no copy."""
        unchanged = self.scaling.matrix == 1 and self.scaling.shift is None and not self.weighted
        return self.matrix.dtype == self.scaling.dtype and unchanged

    def in_single_precision(self) -> "Design | None":
        """The same rows, rounded. None where that saves nothing, or would round more than once for each entry."""
        scaling = self.scaling
        centred = scaling.shift is not None or scaling.means is not None or scaling.constant
        if self.matrix.sparse or centred or scaling.matrix != 1:
            return None
        return self.with_scaling(dtype=single(scaling.dtype))

    def blocks(self, start: int, stop: int, height: int) -> Iterator[tuple[Block, Array]]:
        """``batches``, for a pass that needs only A and b."""
        return (batch[:2] for batch in self.batches(start, stop, height))

    def batches(self, start: int, stop: int, height: int, *, weigh: bool = True) -> Iterator[Batch]:
        """Rows [start, stop), at most ``height`` at a time. Unless ``weigh``, the caller applies their weights."""
        reach = stop if self.targets is None else max(height, _TARGET_BYTES // self.targets.row_bytes)
        first = last = start
        plain = self.weights is None and self.folds is None and self.offsets is None
        for row, held in self._unscaled(start, stop, height):
            if (end := row + held.shape[0]) > last:
                first, last = row, min(stop, row + reach)
                beside = (
                    *self.weighted_targets(first, last, weigh),
                    None if self.folds is None else self.folds.rows(first, last)[:, 0],
                    None if self.offsets is None else self.offsets.rows(first, last),
                )
            here = slice(row - first, end - first)
            if plain:
                yield Batch(self._block(held, None), beside[0][here], None, None)
                continue
            targets, roots, folds, offsets = (None if part is None else part[here] for part in beside)
            assert targets is not None
            if self.kept_folds is not None and roots is not None and folds is not None:
                # Rows of other folds are zero, and need no arithmetic. One row stays, so that no block is empty.
                taken = np.union1d(np.flatnonzero(roots), 0)
                held, targets, roots, folds = held[taken], targets[taken], roots[taken], folds[taken]
                offsets = None if offsets is None else offsets[taken]
            yield Batch(
                self._block(held, roots if weigh or roots is None else np.sign(roots)),
                targets,
                roots,
                folds,
                offsets,
            )

    def _block(self, held: Any, roots: Array | None) -> Block:
        """From the result of ``_unscaled``, whose rows are multiplied by ``roots``."""
        scaling, block = self.scaling, None
        factors = scaling.matrix if roots is None else scaling.matrix * roots
        if self.matrix.sparse:
            kind = _compiled_block() if self.compiled else SparseBlock
            block = kind(
                held if scaling.shift is None else kind.shifted(held, scaling.shift), scaling.dtype, factors
            )
        elif roots is not None or scaling.matrix != 1:
            if roots is not None and not roots.all():
                held[roots[:, 0] == 0] = 0
            held *= factors
        whole: Block = DenseBlock(held) if block is None else block
        if scaling.constant or scaling.means is not None:
            ones = np.ones((len(whole), 1)) if roots is None else roots
            if scaling.means is not None:
                whole = CentredBlock(whole, ones, scaling.means)
            if scaling.constant:
                whole = BlockWithConstant(whole, ones)
        return whole

    def _unscaled(self, start: int, stop: int, height: int) -> Iterator[tuple[int, Any]]:
        """(first row, CSR or dense rows). Dense ones are a shifted copy in the working type, unless ``as_stored``."""
        matrix = self.matrix
        if matrix.sparse:
            # Rows may be far longer than their average, so a block's entries have their own limit.
            entries = max(_FEWEST_ENTRIES, height * matrix.stored_row_bytes // (matrix.dtype.itemsize + 3))
            yield from matrix.scan_csr(start, stop, height, entries)
            return
        if self.as_stored:
            yield from matrix.scan(start, stop, height)
            return
        # A tall block is converted piece by piece, while each is in the cache.
        piece = max(1, height // max(1, height * matrix.row_bytes // PIECE_BYTES))
        changed = self.scaling.shift is not None or self.weighted
        buffer, filled = _buffer(matrix, min(height, stop - start), self.scaling.dtype, changed), 0
        for row, stored in matrix.scan(start, stop, piece):
            end = row + len(stored)
            subtract_into(buffer[filled : filled + len(stored)], stored, self.scaling.shift)
            filled += len(stored)
            if filled + piece > height or end == stop:
                yield end - filled, buffer[:filled]
                filled = 0

    def piece_height(self, dtype: DType, n_targets: int = 1) -> int:
        """Rows in a block that stays in the cache while it is multiplied with ``n_targets`` vectors of ``dtype``."""
        width = self.matrix.shape[1]
        if not self.matrix.sparse:
            # A converted block shares the cache with the stored one.
            shared = 1 + (not self.as_stored) * self.matrix.dtype.itemsize / dtype.itemsize
            return max(1, int(_MULTIPLIED_PIECES * piece_rows(width, dtype, n_targets) / shared))
        # Every block also costs a vector of ``width`` entries for each side, and some calls into SciPy.
        size = max(_MULTIPLIED_PIECES * PIECE_BYTES, 12 * width)
        return max(1, size // (self.converted_row_bytes + 2 * n_targets * dtype.itemsize))

    @property
    def converted_row_bytes(self) -> int:
        """What an average row of A takes in a block."""
        matrix, size = self.matrix, self.scaling.dtype.itemsize
        if not matrix.sparse:
            return matrix.shape[1] * size
        return matrix.stored_row_bytes * (size + 4) // (matrix.dtype.itemsize + 4) + 1

    def weights_of(self, start: int, stop: int) -> Array | None:
        """The stored weights of rows [start, stop) as a column, 0 in a fold that is left out. None if all are 1."""
        weights = None if self.weights is None else self.weights.rows(start, stop, _REAL)
        if self.folds is None or self.kept_folds is None:
            return weights
        return np.where(
            np.isin(self.folds.rows(start, stop), self.kept_folds), 1.0 if weights is None else weights, 0
        )

    def weighted_targets(self, start: int, stop: int, weigh: bool = True) -> tuple[Array, Array | None]:
        """Rows [start, stop) of b, and the scaled square roots of their weights. ``weigh`` is as for ``batches``."""
        weights = self.weights_of(start, stop)
        roots = None if weights is None else np.sqrt(weights) * self.scaling.weight
        if self.targets is None:
            return np.empty((stop - start, 0), self.scaling.dtype), roots
        scaling = self.scaling
        scaled = bool(np.ndim(scaling.target))
        targets = _buffer(self.targets, stop - start, double(scaling.dtype), scaled)
        piece = max(1, _TARGET_BYTES // (self.n_targets * targets.itemsize))
        for row, stored in self.targets.scan(start, stop, piece):
            here = slice(row - start, row - start + len(stored))
            subtract_into(part := targets[here], stored, scaling.target_shift)
            if roots is not None:
                part[roots[here, 0] == 0] = 0
                if weigh:
                    part *= roots[here]
            if scaled or scaling.target != 1:
                part *= scaling.target
        return targets.astype(self.scaling.dtype, copy=False), roots

    def sample(self, count: int, rng: np.random.Generator) -> "Design":
        """About ``count`` distinct rows, spread over all of them."""
        samples = sample_rows(list(self.stores.values()), count, rng)
        stores: dict[str, Any] = dict(zip(self.stores, samples, strict=True))
        return replace(
            self, **stores, name="sample", row_cost=samples[0].cost if self.row_cost else 0.0, bulk=False
        )


def exponent_of(size: float, leeway: int = 0) -> int:
    """The power of 2 that brings ``size`` near 1, or 0 if that is within ``leeway``."""
    power = math.frexp(size)[1]
    return max(-1000, min(1000, -power)) if abs(power) > leeway else 0


def _buffer(store: Store, height: int, dtype: DType, changed: bool) -> Array:
    """For converted rows. Short ones that are then ``changed`` lie by columns, as NumPy would loop over each row."""
    by_columns = store.column_major or (changed and store.shape[1] <= _SHORT_ROW)
    return aligned_empty((height, store.shape[1]), dtype, by_columns)


def _compiled_block() -> type[SparseBlock]:
    from fkaczmarz.design.blocks.compiled import CompiledBlock

    return CompiledBlock


def piece_rows(width: int, dtype: DType, n_targets: int = 1) -> int:
    """Rows in a cache-sized piece. Matrix products pack their operands, so they get half."""
    return max(1, PIECE_BYTES // (1 if n_targets <= 1 else 2) // ((width + n_targets) * dtype.itemsize))
