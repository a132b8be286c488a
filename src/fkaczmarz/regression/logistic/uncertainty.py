"""Standard errors for two classes, without any n × n matrix.

Noise in y moves the estimates by (H + λ)⁻¹ g, for the gradient g. With any root N of the covariance of g, each column
of N moves β by one vector, and a standard error is the norm of those moves. The classical covariance is the Hessian
H = Σ w p (1 − p) aᵀa. The robust one (HC0) is Σ w² (y − p)² aᵀa.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from fkaczmarz.arrays import Array, Sums, norms, spans
from fkaczmarz.passes.blocks.dense import DenseBlock
from fkaczmarz.passes.kernels import Summed
from fkaczmarz.passes.rows import Rows
from fkaczmarz.regression.logistic.coordinates import Coordinates
from fkaczmarz.regression.logistic.curvature import invert
from fkaczmarz.regression.logistic.likelihood import Query, batches
from fkaczmarz.regression.logistic.minimiser import Minimiser
from fkaczmarz.regression.logistic.softmax import own_entries, softmax, with_first_class

#: Whitening makes sparse rows dense, which is affordable up to so many multiplications.
_DENSE_WORK = 1e10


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


def standard_errors(fit: Minimiser, robust: bool, estimates: Callable[[Array, Array], Array]) -> Array:
    """From one pass. ``estimates`` is the linear map from columns of x and of t to those of what is reported."""
    assert fit.inverse is not None
    objective, search, root = fit.objective, fit.search, fit.inverse.root
    run, coordinates, costs = objective.run, objective.coordinates, objective.costs
    run.runtime.announce("finding the standard errors")
    x = coordinates.x(search.point)
    if search.ridge and (not costs.sparse or costs.rows * costs.width**2 <= _DENSE_WORK):
        # A ridge magnifies what rounding puts into a direction without data. Whitened rows put next to none there.
        coordinates = Coordinates(coordinates.constant, coordinates.x(root), coordinates.t(root))
    height = replace(objective, coordinates=coordinates).height([Query(x, shape="full")])
    grams = run.runtime.sweep(Covariances(x, coordinates.whitener, robust, height), objective.rows)
    moves = invert("full", grams[0][None], 2, coordinates, search.ridge).root
    if robust or search.ridge:
        spread = moves.T @ coordinates.gram(grams[-1])[0] @ moves
        scales = np.sqrt(np.where(spread.diagonal() > 0, spread.diagonal(), 1))[:, None]
        values, vectors = np.linalg.eigh(spread / scales / scales.T)
        moves = moves @ (scales * vectors * np.sqrt(np.maximum(values, 0)))
    # The passes scale the weights by the square of this. Only the classical errors depend on their size.
    moves *= 1 if robust else objective.rows.scaling.weight
    sizes = np.zeros(1)
    for low, high in spans(0, len(moves), max(1, run.plan.room // (64 * run.problem.shape[2]))):
        some = moves[:, low:high]
        sizes = np.hypot(sizes, norms(estimates(coordinates.x(some), coordinates.t(some)), axis=1))
    return sizes
