"""The row sampler: "choose row" of Algorithms 1 and 2, with blocks fetched ahead by background threads."""

from collections.abc import Callable, Generator
from functools import partial
from itertools import count

import numpy as np

from fkaczmarz.ahead import in_order
from fkaczmarz.arrays import Array
from fkaczmarz.design.design import Design
from fkaczmarz.io.store import Store
from fkaczmarz.records import dataclass, replace
from fkaczmarz.runtime.threads import ThreadRunner
from fkaczmarz.solvers.kaczmarz.draws import Draws


@dataclass(frozen=True)
class Operand:
    """The matrix that steps are taken on: that of ``rows``, with each row then mapped by ``expand``."""

    rows: Design
    #: Told how many bytes were read.
    on_read: Callable[[float], None] = lambda _: None
    #: From h indices and those rows (h × k) to the rows that the steps see.
    expand: Callable[[Array, Array], Array] = lambda _, rows: rows
    #: Whether the reading threads expand whole blocks, which pays when that is the greater part of a step.
    eager: bool = False

    @property
    def store(self) -> Store:
        return self.rows.matrix

    def reading(self, store: Store) -> "Operand":
        """This operand, with its values read from ``store``: a copy or a transpose."""
        return replace(self, rows=replace(self.rows, matrix=store))

    def ready(self, indices: Array, stored: Array) -> Array:
        """The rows ``indices``, from their ``stored`` values, which may be overwritten."""
        return self.expand(indices, self.rows.scaling.of_matrix(stored))

    @property
    def row_bytes(self) -> int:
        """What a row takes in a block that was fetched ahead."""
        return self.store.row_bytes + self.eager * 2 * self.rows.converted_row_bytes


@dataclass
class Position:
    """The next row to hand out: the number of its block, and its place in that block's order."""

    block: int = 0
    offset: int = 0


@dataclass(frozen=True)
class _Fetched:
    indices: Array
    order: Array
    rows: Array
    targets: Array | None


class RowSampler:
    """Hands out the rows that ``draws`` plans, whatever the timing. A reader's error is raised by ``take``.

    Up to ``buffers`` blocks are in memory. ``position`` moves with the rows, and is all that a resumed run needs.
    """

    def __init__(
        self, matrix: Operand, draws: Draws, position: Position, runner: ThreadRunner, buffers: int
    ) -> None:
        self._matrix, self._draws, self._position = matrix, draws, position
        self._block: _Fetched | None = None
        self._blocks = self._prefetch(runner, buffers)

    def take(self, most: int) -> tuple[Array, Array, Array | None]:
        """The next h indices, rows (h × p) and, if there are any, right-hand sides (h × r), with 1 ≤ h ≤ ``most``."""
        position, matrix = self._position, self._matrix
        while self._block is None or position.offset >= len(self._block.order):
            if self._block is not None:
                position.block, position.offset, self._block = position.block + 1, 0, None
            self._block = next(self._blocks)
            if position.offset == 0:
                matrix.on_read(len(self._block.indices) * matrix.store.row_bytes)
        block = self._block
        picks = block.order[position.offset : position.offset + most]
        indices, rows = block.indices[picks], block.rows[picks]
        position.offset += len(picks)
        targets = None if block.targets is None else block.targets[picks]
        return indices, rows if matrix.eager else matrix.ready(indices, rows), targets

    def close(self) -> None:
        self._blocks.close()
        self._block = None

    def _prefetch(self, runner: ThreadRunner, buffers: int) -> Generator[_Fetched, None, None]:
        store = self._matrix.store
        at_hand = store.in_memory and not store.decoded and not self._matrix.eager
        ring = [store.buffer(self._draws.size) for _ in range(1 if at_hand else buffers)]
        # A buffer is refilled only when the block after its own is asked for.
        work = (
            partial(self._fetch, *self._draws.block(number), ring[number % len(ring)])
            for number in count(self._position.block)
        )
        if at_hand:
            yield from (task() for task in work)
        else:
            yield from in_order(runner.pool, work, len(ring), runner.on_wait)

    def _fetch(self, indices: Array, order: Array, buffer: Array) -> _Fetched:
        matrix, rows, targets = self._matrix, buffer[: len(indices)], None
        matrix.store.take_into(indices, 0, rows)
        if (y := matrix.rows.targets) is not None:
            targets = y.buffer(len(indices))
            y.take_into(indices, 0, targets)
            targets = matrix.rows.scaling.of_targets(targets)
        with np.errstate(all="ignore"):
            return _Fetched(indices, order, matrix.ready(indices, rows) if matrix.eager else rows, targets)
