"""Noticing that a matrix only seems rank-deficient, because a few of its rows dwarf the rest."""

from dataclasses import replace

import numpy as np

from fkaczmarz.arrays import MB, Array
from fkaczmarz.engine.run import Run
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.runtime.limits import Stop

#: A column is dominated if a tenth of its entries are this far below their root mean square.
_DOMINATED = 1e-3
_SAMPLED_ROWS = 256


class UnequalRows(Stop):
    """The rows have a higher rank once they are scaled to one size. ``levelled`` is the solver for those."""

    def __init__(self, levelled: Solver) -> None:
        super().__init__(
            "A few rows are so much larger than the rest that they hide the others. Lower the largest weights, scale "
            "those rows down, or use `fk.solve` with `method='direct'`."
        )
        self.levelled = levelled


def levelling_weights(run: Run, column_norms: Array) -> Array | None:
    """1 over the typical size of each column of U, if a sample shows that a few rows dominate two or more."""
    m, k, _ = run.problem.shape
    rows = run.problem.rows
    if m > (count := max(16, min(_SAMPLED_ROWS, MB // (8 * k)))):
        rows = replace(rows, row_cost=0).sample(count, run.rng(3))
    sizes = np.vstack([np.abs(block.dense()) for block, _ in rows.blocks(0, rows.matrix.shape[0], count)])
    sizes[::-1].sort(axis=0)
    seen, columns = np.count_nonzero(sizes, axis=0), np.arange(k)
    spread = column_norms / m**0.5
    low, middle = (np.where(seen, sizes[(seen * tenths) // 10, columns], spread) for tenths in (9, 5))
    if np.count_nonzero(low < _DOMINATED * spread) < 2:
        return None
    weights: Array = 1 / np.where(middle > 0, middle, np.inf)
    return weights
