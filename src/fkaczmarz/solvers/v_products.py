"""Products with the scaled V, streamed along its rows or its columns, whichever lie together."""

from contextlib import closing

import numpy as np

from fkaczmarz.arrays import MB, Array
from fkaczmarz.design.design import Design
from fkaczmarz.design.passes.kernels import Combination, Product
from fkaczmarz.runtime.passes import tasks
from fkaczmarz.solvers.run import Run


def v_times(run: Run, beta: Array) -> Array:
    tall, wide = run.problem.v_tall, run.problem.v_wide
    if tall is None:
        return beta
    return _combine(run, tall, beta) if wide is None else _multiply(run, wide, beta)


def v_adjoint_times(run: Run, w: Array) -> Array:
    tall, wide = run.problem.v_tall, run.problem.v_wide
    if tall is None:
        return w.copy()
    # Combining rows gives every worker partial sums as large as β.
    if (
        wide is not None
        and 4 * (run.plan.workers + 1) * tall.matrix.shape[0] * w[0].nbytes <= run.plan.room // 4
    ):
        beta = np.ascontiguousarray(_combine(run, wide, w.conj()))
    else:
        beta = _multiply(run, tall, w.conj())
    np.conjugate(beta, out=beta)
    return beta


def v_sizes(run: Run, weights: Array) -> tuple[Array, Array]:
    """The k norms of V's rows, and for each of its n columns v, ‖weights ∘ v‖."""
    tall = run.problem.v_tall
    if tall is None:
        return np.ones(len(weights)), weights
    (n, k), row = tall.matrix.shape, 0
    squared, columns, unit = np.zeros(k), np.empty(n), weights.max() or 1.0
    with np.errstate(all="ignore"):
        for block, _ in tall.blocks(0, n, tall.piece_height(tall.scaling.dtype)):
            energy = block.squared()
            squared += energy.combine(np.ones((len(block), 1)))[:, 0]
            columns[row : row + len(block)] = energy.times((weights[:, None] / unit) ** 2)[:, 0]
            row += len(block)
    return np.sqrt(squared), unit * np.sqrt(columns)


def _combine(run: Run, rows: Design, coefficients: Array) -> Array:
    return run.runtime.sweep(Combination(coefficients), rows)[0]


def _multiply(run: Run, rows: Design, x: Array) -> Array:
    store = rows.matrix
    product, start = np.empty((store.shape[0], x.shape[1]), run.problem.dtype), 0
    spans = tasks(store, rows=max(1, min(16 * MB // store.stored_row_bytes, MB // x[0].nbytes)))
    with closing(run.runtime.stream(Product(x), rows, spans)) as blocks:
        for end, block in blocks:
            product[start:end], start = block, end
    return product
