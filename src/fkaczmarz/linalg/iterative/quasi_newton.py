"""The direction of L-BFGS, for one minimisation or for many at once."""

from collections.abc import Callable, Sequence

import numpy as np

from fkaczmarz.arrays import Array, ratio


def two_loops(
    gradient: Array,
    steps: Sequence[Array] | Array,
    changes: Sequence[Array] | Array,
    solve: Callable[[Array], Array],
    *,
    rescale: bool = True,
    stacked: bool = False,
) -> Array:
    """``gradient`` times the inverse Hessian that agrees with the recent steps, by Nocedal's recursion.

    ``changes`` are those that the ``steps`` made in the gradient, oldest first. A pair of zeros has no effect.
    ``solve`` applies the first inverse, whose size is fitted to the last step if ``rescale``. With ``stacked``, the
    first axis of each array counts separate minimisations.
    """
    shape = (len(gradient) if stacked else 1, *[1] * (gradient.ndim - 1))

    def dots(first: Array, second: Array) -> Array:
        rows = (each.reshape(shape[0], -1) for each in (first, second))
        return np.reshape(np.einsum("ij,ij->i", *rows, dtype=float), shape)

    pairs = [(step, change, dots(step, change)) for step, change in zip(steps, changes, strict=True)]
    pairs = [(step, change, np.where(product > 0, product, np.inf)) for step, change, product in pairs]
    result, amounts = gradient.copy(), []
    for step, change, product in reversed(pairs):
        amounts.append(dots(step, result) / product)
        result -= amounts[-1] * change
    result = solve(result)
    if pairs and rescale:
        _, change, product = pairs[-1]
        scales = ratio(product, dots(change, solve(change)))
        result *= np.where(scales < np.inf, scales, 1)
    for step, change, product in pairs:
        result += (amounts.pop() - dots(change, result) / product) * step
    return result
