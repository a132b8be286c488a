"""What is to be factored: the options, and the rows of X shifted and scaled into range."""

import numpy as np

from fkaczmarz.arrays import MB, Array, double
from fkaczmarz.design.centring import typical_values
from fkaczmarz.design.design import IN_RANGE, Design, Scaling, exponent_of
from fkaczmarz.io.store import Store
from fkaczmarz.records import dataclass, replace

_SAMPLED_ROWS = 64


@dataclass(frozen=True)
class SvdRequest:
    """The best approximation of rank ``k``, with singular values to the relative error ``tol``."""

    k: int
    center: bool = True
    scale: bool = False
    tol: float = 1e-6
    seed: int = 0

    def wanted(self, shape: tuple[int, int]) -> int:
        """``k``, or the highest rank that a matrix of this shape can have. Centring takes one from the rows."""
        return max(1, min(self.k, shape[0] - self.center, shape[1]))


@dataclass(frozen=True)
class SvdProblem:
    """``rows`` presents S = (X − origins − shift) · unit, where the shift is near the means of the columns."""

    request: SvdRequest
    rows: Design
    shift: Array

    @property
    def x(self) -> Store:
        return self.rows.matrix

    @property
    def unit(self) -> float:
        """A power of two that keeps squares within range."""
        return self.rows.scaling.matrix

    @property
    def wanted(self) -> int:
        return self.request.wanted(self.x.shape)

    def shifted(self, *, constant: bool = False, means: Array | None = None) -> Design:
        """[1, S] with ``constant``, or S less ``means`` in every row."""
        return self.rows.with_scaling(constant=constant, means=means)

    def unshifted(self) -> Design:
        """X · unit."""
        return self.rows.with_scaling(shift=None)


def make_problem(x: Store, request: SvdRequest) -> SvdProblem:
    """Choose the shift and the unit from samples of rows. The shift is a median of each column."""
    rng, scaling = np.random.default_rng([request.seed, 0]), Scaling(double(x.dtype))
    shift = typical_values(Design(x, scaling=scaling), rng)[0]
    sample = Design(x).sample(max(1, min(_SAMPLED_ROWS, MB // x.stored_row_bytes)), rng).matrix
    taken = shift if request.center and not x.sparse else np.zeros(1)
    with np.errstate(all="ignore"):
        peak = max((_peak(values - taken) for values in sample.scan_values()), default=0)
    unit = 2.0 ** exponent_of(peak, IN_RANGE)
    scaling = replace(scaling, matrix=unit, shift=shift if shift.any() else None)
    return SvdProblem(request, Design(x, scaling=scaling, name="X", row_cost=x.row_bytes, bulk=True), shift)


def _peak(values: Array) -> float:
    """The first pass refuses what is not finite."""
    return float(np.abs(values).max(initial=0, where=np.isfinite(values)))
