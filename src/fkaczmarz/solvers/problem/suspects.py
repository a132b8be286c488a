"""Columns of U that may hold only rounding error, and how messages name them."""

from collections.abc import Sequence

import numpy as np

from fkaczmarz.arrays import MB, Array
from fkaczmarz.design.design import Design
from fkaczmarz.io.store import Store
from fkaczmarz.linalg.dead_columns import suspect_columns
from fkaczmarz.solvers.problem.scaled import Problem

#: Weights within this factor of each other shrink no column's root mean square by more than 1e-4.
_WIDEST_WEIGHTS = 1e8
_LISTED, _SAMPLED_ROWS = 5, 256


def suspects(problem: Problem, rcond: float | None, spreads: Array) -> Array:
    """Which columns of U may hold only rounding error, from their k scaled and weighted root mean squares.

    None with V or ``rcond``, where the rank sees to that, nor where the weights alone could make a column look so.
    """
    weights = problem.rows.weights
    if problem.v_tall is not None or rcond is not None:
        return np.zeros(len(spreads), bool)

    def signed() -> Array:
        sample = (
            Design(problem.u)
            .sample(max(2, min(_SAMPLED_ROWS, MB // problem.u.row_bytes)), np.random.default_rng(0))
            .matrix
        )
        values = sample.rows(0, sample.shape[0]).real
        return np.asarray((values > 0).any(axis=0) & (values < 0).any(axis=0))

    found = suspect_columns(spreads / problem.rows.scaling.matrix, problem.inputs.u.epsilons, signed)
    if found.any() and weights is not None:
        least, most = np.inf, 0.0
        for _, block in weights.scan_all():
            least, most = block[block > 0].astype(float).min(initial=least), max(most, float(block.max()))
        found &= least > most / _WIDEST_WEIGHTS
    return found


def explain_dead(u: Store, dead: Sequence[int] | Array) -> str:
    return (
        f"β is 0 for {column_titles(u, dead)} of U: such values are within the rounding errors of the other columns, "
        "and y does not depend on them."
    )


def column_titles(store: Store, columns: Sequence[int] | Array) -> str:
    """For messages: the names of the first few ``columns`` of ``store``, or else their numbers."""
    names, first = store.about.column_names(), [int(each) for each in columns[:_LISTED]]
    titles = ", ".join(repr(names[each]) if names else str(each) for each in first)
    more = f" and {len(columns) - _LISTED} more" if len(columns) > _LISTED else ""
    return (
        f"the column{'s' if len(columns) > 1 else ''} {titles}{more}{'' if names else ' (counting from 0)'}"
    )
