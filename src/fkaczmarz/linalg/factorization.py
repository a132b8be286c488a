"""U = QR and V = LQ′*, which reduce least squares on UV to the small matrix M = R L, and the rank of M."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from fkaczmarz.arrays import Array, adjoint_times, norms, ratio, weighted_norms
from fkaczmarz.linalg.factor import Factor
from fkaczmarz.linalg.rank import (
    MODEST,
    Constant,
    Directions,
    RankRule,
    find_directions,
    scaled_rank,
    significant,
)
from fkaczmarz.linalg.row_space import RowSpace
from fkaczmarz.linalg.subspace import Subspace, restrict, shortest, truncate, with_ridge
from fkaczmarz.linalg.triangles import Operator, operator_norm, rank_cut, scaled_extremes, solve_upper
from fkaczmarz.records import dataclass, replace

#: How far above the weak limit an estimate of σ_min must be to show that no direction is weak.
_ESTIMATE_MARGIN = 3.0
#: Up to this condition number of V with unit rows, a small direction of UV is due to a small component.
_TAME = 1e3
#: Up to this condition number, V counts as orthogonal, as from an SVD. In any other V, a huge component can make
#: real ones look small.
_ORTHOGONAL = 1.1
#: A shift by a median leaves a column up to 1.4 times its spread. Within this factor the spread counts, so that the
#: directions that are dropped do not depend on the shift, which an update takes from other rows than one fit does.
_SHIFTED = 4.0
#: Columns of one size tie as pivots, and rounding would choose. Their sizes are spread by this share instead.
_TIE_BREAK = 1e-6


@dataclass(frozen=True)
class Rank:
    """The directions to fit. ``subspace`` is None if R and L are regular and all are fitted."""

    subspace: Subspace | None = None
    #: How many directions at the level of the stored type's rounding were dropped, and how many kept.
    dropped: int = 0
    kept_weak: int = 0
    #: y needs directions that U and V have, and that their product loses to rounding.
    lost: bool = False
    #: ``rcond`` cut some singular values off.
    truncated: bool = False
    #: How much of each column of y was left unfitted because only its mean lay along the dropped directions.
    mean_part: Array | float = 0.0
    #: The answer depends on just where the line between kept and dropped directions was drawn.
    in_doubt: bool = False


class Factorization:
    """All that is needed of U, V and y to solve for any ridge, with ``Solver``.

    ``factor`` may be flat: any R with R*R = U*U. ``levelled_v`` takes the norms d of U's columns, and gives the L of
    V with each column v divided by ‖d ∘ v‖. Columns may have been rounded at a larger size than they have:
    ``sizes`` gives it for our own arithmetic, and ``stored_sizes`` for the stored type, as before centring.
    ``epsilons`` has the precision of each column of U, if they differ. ``constant`` is called only where
    ``find_directions`` needs it.
    """

    def __init__(
        self,
        factor: Factor,
        space: RowSpace,
        rule: RankRule,
        levelled_v: Callable[[Array], Array] | None = None,
        sizes: Array | None = None,
        stored_sizes: Array | None = None,
        constant: Callable[[], Constant | None] | None = None,
        epsilons: Array | None = None,
    ) -> None:
        self.factor, self.space, self.rule, self._levelled_v = factor, space, rule, levelled_v
        self._constant = None if space.basis is None else constant
        height, k = factor.triangle.shape
        #: The number of columns of M.
        self.width = space.width(k)
        self.u_scales = norms(factor.triangle) if sizes is None else sizes
        rounded = np.zeros(k) if stored_sizes is None else rule.stored_share * stored_sizes
        self._stored_sizes = self.u_scales
        if stored_sizes is not None:
            self._stored_sizes = np.max([norms(factor.triangle), self.u_scales / _SHIFTED, rounded], axis=0)
        self._shares = None
        if epsilons is not None:
            limits = np.array([replace(rule, epsilon=each).weak_limit(1.0, 1.0) for each in epsilons])
            shares = np.maximum(limits / rule.weak_limit(1.0, 1.0), ratio(rounded, self._stored_sizes))
            self._shares = np.minimum(shares, 1.0)
        #: The size of the rounding error in each column of M, in units of the working precision.
        self.scales = weighted_norms(space.matrix, self.u_scales)
        square = height == k and factor.triangular and self.u_scales.all()
        self._u_extremes = self._extremes(own_sizes=sizes is None) if square else (0.0, 1.0)
        self.u_has_full_rank = self._u_extremes[0] > rank_cut(rule.rows, k)
        self.regular = self.u_has_full_rank and space.invertible
        #: Whether V mixes all columns, so that no dependency is confined to a few of those of M.
        self.mixed = space.matrix is not None and not rule.own_units
        #: Which columns of U were set to zero in ``factor``, as they hold only rounding error.
        self.dead = np.zeros(k, bool)
        self._ranks: dict[bool, Rank] = {}

    def _extremes(self, own_sizes: bool) -> tuple[float, float]:
        """Of R with its columns divided by ``u_scales``. Its condition number may already show that all are strong."""
        factor, limit = self.factor, max(self.rule.weak_limit(1.0, 1.0), self.rule.faint_limit(1.0))
        if own_sizes and factor.only_guides and factor.condition * limit * _ESTIMATE_MARGIN**2 < 1:
            return 1 / factor.condition, 1.0
        return scaled_extremes(factor.triangle, self.u_scales, steps=3)

    def rank(self, damped: bool) -> Rank:
        """A ridge makes the problem well posed as it is stored, so with one only absent directions are dropped."""
        strict = damped or self.rule.rcond is not None
        if strict not in self._ranks:
            self._ranks[strict] = self._judge(strict)
        return self._ranks[strict]

    def keep_within(self, span: Array, error: float) -> None:
        """Hold answers without a ridge to the orthonormal ``span`` of M's rows, which is known to this ``error``."""
        rank = self.rank(False)
        assert rank.subspace
        self._ranks[False] = replace(rank, subspace=replace(rank.subspace, span=span, gap_noise=error))

    def rank_beside(self, damping: float) -> Rank:
        """The rank of M where no column counts as smaller than ``damping``, so that tiny ones cannot matter.

        Its subspace is damped. Only for factors that are not ``regular``, or that ``rcond`` truncates.
        """
        return self._judge(True, damping=damping)

    def count(self, damped: bool) -> int:
        """The number of directions that ``rank(damped)`` fits."""
        kept = self.rank(damped).subspace
        return self.width if kept is None else len(kept.triangle)

    def times(self, t: Array) -> Array:
        """M t, in Fortran order, for LAPACK to overwrite."""
        product: Array = (self.space.times(t).T @ self.factor.triangle.T).T
        return product

    def product(self) -> Array:
        """A fresh M in Fortran order."""
        triangle, right = self.factor.triangle, self.space.matrix
        return np.array(triangle, order="F") if right is None else (right.T @ triangle.T).T

    def _judge(self, strict: bool, may_keep_weak: bool = True, damping: float = 0.0) -> Rank:
        """Decide the rank of M. With ``strict``, weak directions stay, and only absent ones are dropped."""
        if self.rule.rcond and (truncated := truncate(self.product(), self.factor, self.rule.rcond)):
            return Rank(with_ridge(truncated, damping), truncated=True)
        if self.regular and (strict or self.clearly_strong):
            return Rank()
        scales = np.maximum(
            self.scales if strict else weighted_norms(self.space.matrix, self._stored_sizes), damping
        )
        found, c = self._directions(strict, scales), self.factor.projected
        rank = found.left.shape[1]
        if self.regular and (rank == self.width or found.absent_needed):
            return Rank(kept_weak=found.kept_weak + self.width - rank)
        if rank == self.width:
            return Rank(
                with_ridge(restrict(self.product(), None, c, self.scales), damping), kept_weak=found.kept_weak
            )
        promised = found.left @ adjoint_times(found.left, c)
        rows, found.left = adjoint_times(found.left, self.product()), c[:0]
        # What was dropped is small beside the columns as they were stored, and only rounding beside them as they are.
        scales = scales if found.dropped or strict else self.scales
        subspace = shortest(rows, self.times, c, scales, found.noise, damping, self.mixed)
        subspace = replace(subspace, noise=found.absent_noise, scales=np.maximum(self.scales, damping))
        if found.dropped and may_keep_weak and self._leaks(subspace.solution, promised, rank):
            modest = MODEST * norms(subspace.solution)
            del rows, subspace
            whole = self._judge(strict=True)
            if (norms(self._solution(whole)) <= modest).all():
                return replace(whole, kept_weak=found.kept_weak + found.dropped)
            del whole
            return self._judge(strict, may_keep_weak=False)
        # The last component of an SVD of few rows is the error of centring, however near it comes to the limit.
        in_doubt = found.in_doubt or (
            found.borderline and (self.space.basis is None or self._v_condition() >= _ORTHOGONAL)
        )
        lost = found.absent_needed and rank + found.dropped < self._least_rank
        return Rank(
            subspace, found.dropped, found.kept_weak, lost, mean_part=found.mean_part, in_doubt=in_doubt
        )

    def _leaks(self, t: Array, promised: Array, rank: int) -> bool:
        """Whether M t misses the ``promised`` part of c by more than noise explains.

        Directions are judged with scaled columns, so the shortest t still reaches a little into those that were
        dropped. Only a y with next to no noise can tell.
        """
        factor = self.factor
        unexplained = np.hypot(factor.leftover, norms(factor.projected - promised))
        leak, spare = norms(self.times(t) - promised), self.rule.rows / factor.sample_ratio - rank
        return bool(significant(leak[None], unexplained, spare, factor, self.rule).any())

    def _solution(self, rank: Rank) -> Array:
        if rank.subspace:
            return rank.subspace.solution
        return self.space.coordinates(solve_upper(self.factor.triangle, self.factor.projected))

    @cached_property
    def clearly_strong(self) -> bool:
        """Whether a quick estimate shows that no direction is weak or absent."""
        if not self.regular:
            return False
        triangle, space, sizes = self.factor.triangle, self.space, self._stored_sizes
        typical = 1.0
        if space.matrix is None:
            smallest, largest = (
                self._u_extremes if sizes is self.u_scales else scaled_extremes(triangle, sizes)
            )
        else:
            largest = operator_norm(
                self.times, lambda c: space.adjoint_times(adjoint_times(triangle, c)), self.width, 2
            )
            smallest = 1 / operator_norm(
                lambda c: space.coordinates(solve_upper(triangle, c)),
                lambda t: solve_upper(triangle, space.dual(t), adjoint=True),
                self.width,
                2,
            )
            scales = weighted_norms(space.matrix, sizes)
            largest, typical = max(largest, scales.max()), float(np.hypot.reduce(scales)) / self.width**0.5
        largest = max(largest, typical)
        absent = rank_cut(self.rule.rows, self.width) * largest
        faint = self.rule.faint_limit(largest) if self._constant else 0.0
        return smallest > _ESTIMATE_MARGIN * max(absent, faint, self.rule.weak_limit(largest, typical))

    def _directions(self, strict: bool, scales: Array) -> Directions:
        """The directions of M to keep, judged with its columns divided by ``scales`` so that units do not matter."""
        # An ill-conditioned V makes small directions that are real, and one may be constant by chance.
        constant = None if strict or not self._constant or self._v_condition() >= _TAME else self._constant
        judge = partial(find_directions, factor=self.factor, rule=self.rule, strict=strict, constant=constant)
        sizes = self._stored_sizes
        if not strict and self.space.basis is not None and self._levelled_v:
            # Scaling would give a real one's say to a column of UV that only surplus components reach.
            found = judge(self.product(), scales, errors=self._errors(self.space.matrix, scales.max()))
            small = found.dropped or found.kept_weak or found.any_absent
            doubtful = found.kept_weak or found.absent_needed or self.rule.own_units
            # With no row to spare, y cannot speak for a small direction that is real.
            tame = _ORTHOGONAL if found.beyond_surplus or self.rule.rows <= self.width else _TAME
            if not small or (not doubtful and self._v_condition() < tame):
                return found
            del found
            levelled = self._levelled_v(sizes)
            after = weighted_norms(levelled, sizes)
            found = judge(
                (levelled.T @ self.factor.triangle.T).T, after, errors=self._errors(levelled, after.max())
            )
            if found.left.shape[1] <= self.width:
                return found
        matrix = self.product()
        divisors = np.where(scales > 0, scales, 1.0) * np.linspace(1, 1 + _TIE_BREAK, len(scales))
        matrix /= divisors
        return judge(
            matrix,
            np.ones(self.width),
            errors=None if strict else self._errors(self.space.matrix, divisors[:, None]),
        )

    def _errors(self, right: Array | None, divisors: Array | float) -> Operator | None:
        """For ``find_directions`` on R × ``right``, whose columns have sizes that are measured in ``divisors``."""
        if self._shares is None:
            return None
        errors, finest = (self._shares * self._stored_sizes)[:, None], self._shares.min()
        if right is None:
            return lambda vectors: errors * (vectors / divisors)
        return lambda vectors: np.vstack([errors * (right @ (vectors / divisors)), finest * vectors])

    def _v_condition(self) -> float:
        smallest, largest = scaled_extremes(self.space.upper, steps=2) if self.scales.any() else (1.0, 1.0)
        return largest / smallest if smallest else np.inf

    @cached_property
    def _least_rank(self) -> int:
        """Sylvester's bound on the rank of the product, from those of its factors."""
        triangle, right = self.factor.triangle, self.space.matrix
        if right is None:
            return 0
        return scaled_rank(triangle, self.rule.rows) + scaled_rank(right.T, self.rule.columns) - len(right)
