"""The state of the routes that hold no k × k matrix."""

import math
from dataclasses import field

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.linalg.iterative.cg import Krylov
from fkaczmarz.linalg.triangles import Operator
from fkaczmarz.records import dataclass
from fkaczmarz.solvers.verdict import Outcome


@dataclass
class Range:
    """Extreme singular values after scaling. ``low`` is 0 where full rank could not be shown."""

    low: float
    high: float
    sample_ratio: float = 1.0
    #: The diagonal of D or E, as a column; None for the identity.
    scales: Array | None = None

    @property
    def divisors(self) -> Array:
        return np.ones((1, 1)) if self.scales is None else self.scales

    def scaled(self, normal: Operator) -> Operator:
        """The normal operator of the scaled matrix, given that of the matrix itself."""
        return lambda z: normal(z / self.divisors) / self.divisors


@dataclass
class Probing:
    #: For "U" and "V", once they are known.
    ranges: dict[str, Range] = field(default_factory=dict)
    #: Of U, by the size of the sample.
    column_norms: dict[int, Array] = field(default_factory=dict)
    #: The probe of "V", or of the sample of U with that many rows.
    under_way: dict[str, Krylov] = field(default_factory=dict)


@dataclass
class FoldSums:
    """The results of ``ColumnSums`` for each fold, on rows less ``shift``. The columns are U's and then y's."""

    shift: Array
    weight: Array
    sums: Array
    squares: Array
    #: How many of the folds are done, and how often the shifts were moved.
    done: int = 0
    moves: int = 0


@dataclass
class Round:
    """Conjugate gradient steps from one true gradient."""

    krylov: Krylov
    #: ‖r‖ for each column where the round began.
    residuals: Array
    #: The least gradient of each column since it came near rounding, or infinity.
    least: Array | float = math.inf


@dataclass
class DescentState:
    """Where a descent was when its last round ended, and the round under way."""

    #: n × c.
    beta: Array
    #: For each column, its least shortfall at the start of a round, or infinity if it had none.
    left: Array
    #: The extreme eigenvalues of the scaled operator that have shown, and the steps so far.
    low: float = math.inf
    high: float = 1.0
    steps: int = 0
    #: How far rounding may have moved each scaled column along directions that X lacks, where no gradient shows it.
    drift: Array | float = 0.0
    #: For each column that diverged in the last round, the residual at which the next must stop. Otherwise 0.
    stops: Array | float = 0.0
    round: Round | None = None


@dataclass
class Stage:
    """The stage that a search is at: "ridge", "scaled" or "again" with probes, or "unscaled"."""

    name: str
    #: The tolerance for which its descent has ended.
    settled: float = math.inf
    #: Whether probes have found directions that X lacks.
    dependent: bool = False
    #: The smallest singular value that is not zero, as the stage before found it.
    smallest: float = 0.0


@dataclass
class SearchState:
    """The search for one β on the product UV."""

    stage: Stage
    position: DescentState
    #: Of an earlier stage, whose β fits best and misses the tolerance.
    best: Outcome | None = None


@dataclass
class CgState:
    columns: FoldSums | None = None
    #: The steps on U, where the factors are solved one after the other.
    on_u: Krylov | None = None
    search: SearchState | None = None
