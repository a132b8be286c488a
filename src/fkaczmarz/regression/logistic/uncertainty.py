"""Standard errors for two classes, without any n × n matrix.

Noise in y moves the estimates by (H + λ)⁻¹ g, for the gradient g. With any root N of the covariance of g, each column
of N moves β by one vector, and a standard error is the norm of those moves. The classical covariance is the Hessian
H = Σ w p (1 − p) aᵀa. The robust one (HC0) is Σ w² (y − p)² aᵀa.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fkaczmarz.arrays import Array, Sums, norms, spans
from fkaczmarz.passes.blocks.dense import DenseBlock
from fkaczmarz.passes.kernels import Summed
from fkaczmarz.passes.rows import Rows
from fkaczmarz.regression.logistic.curvature import invert
from fkaczmarz.regression.logistic.likelihood import Query, batches
from fkaczmarz.regression.logistic.objective import Objective, Search
from fkaczmarz.regression.logistic.softmax import own_entries, softmax, with_first_class


@dataclass
class Covariances(Summed):
    """(H, and if ``robust`` the other covariance) at ``x``, for the rows of A or of A · whitener."""

    x: Array
    whitener: Array | None
    robust: bool
    height: int = field(compare=False)
    label = "Covariances"

    def compute(self, rows: Rows, start: int, stop: int) -> Sums:
        total: Sums = ()
        for block, _, weights, codes, _ in batches(rows, start, stop, self.height):
            p, _, misses, _ = softmax(with_first_class(block.times(self.x)), own_entries(codes))
            basis = block if self.whitener is None else DenseBlock(block.times(self.whitener))
            factors = [np.sqrt(weights * p[0] * p[1]), weights * misses][: 1 + self.robust]
            grams = tuple(basis.scaled(each[:, None]).gram() for each in factors)
            total = self.merge(total, grams) if total else grams
        return total


def standard_errors(
    objective: Objective, search: Search, robust: bool, estimates: Callable[[Array], Array]
) -> Array:
    """From one pass. ``estimates`` is the linear map from columns of coordinates to those of what is reported."""
    run, coordinates = objective.run, objective.coordinates
    run.runtime.announce("finding the standard errors")
    x = coordinates.x(search.point)
    job = Covariances(x, coordinates.whitener, robust, objective.height([Query(x, shape="full")]))
    grams = run.runtime.sweep(job, objective.rows)
    moves = invert("full", grams[0][None], 2, coordinates, search.ridge).root
    if robust or search.ridge:
        # Whitened by the Hessian, the covariance is well scaled.
        values, vectors = np.linalg.eigh(moves.T @ coordinates.gram(grams[-1])[0] @ moves)
        moves = moves @ (vectors * np.sqrt(np.maximum(values, 0)))
    # The passes scale the weights by the square of this. Only the classical errors depend on their size.
    moves *= 1 if robust else objective.rows.scaling.weight
    sizes = np.zeros(1)
    for low, high in spans(0, len(moves), max(1, run.plan.room // (64 * run.problem.shape[2]))):
        sizes = np.hypot(sizes, norms(estimates(moves[:, low:high]), axis=1))
    return sizes
