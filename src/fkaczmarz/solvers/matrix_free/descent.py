"""Conjugate gradients on X*X + λ with a diagonal preconditioner, in rounds that each start from a true gradient."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fkaczmarz.arrays import EPS, Array, norms, ratio, squares
from fkaczmarz.linalg.iterative.cg import Krylov, iterate
from fkaczmarz.records import dataclass
from fkaczmarz.solvers.matrix_free.normal import Normal, Slope, frobenius
from fkaczmarz.solvers.state.matrix_free import DescentState, Round

#: Without a limit from the user, a descent takes at most this many steps. One that needs more needs a factorization.
MOST_STEPS = 5000
#: The recurrence's residual drifts from the true one by a few ε ‖A‖ ‖x‖. On a singular A, steps beyond that diverge.
DRIFT = 8.0
#: Long sums of equal terms, as over a dummy, round by up to this many times more. A residual that comes within that
#: and then grows ``_GROWTH`` times has diverged. Its round is taken again, down to ``_SAFE`` times its least.
_WORST_SUMS, _GROWTH, _SAFE = 1e4, 30.0, 10.0


class Goal(NamedTuple):
    """When a descent is done. Both functions give an entry for each column."""

    #: From β and its true slope: by what factor it is short of the goal.
    shortfall: Callable[[Array, Slope], Array]
    #: From β and the recurrence's gradient with scaled columns: the same, as far as that can tell.
    expected: Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Descent:
    """Minimises ‖y − Xβ‖² + ``damping``² ‖β‖² with the columns divided by ``scales``, to norms of at most 1.

    ``targets`` has the column of y for each column of β, or −1 for a y of zeros.
    """

    normal: Normal
    damping: float
    scales: Array
    targets: Array
    most_steps: float

    def settle(self, position: DescentState, goal: Goal) -> Slope:
        """Take rounds while they halve the shortfall of some column. Returns the true slope at the last β."""
        self.normal.run.runtime.advance(0.0)
        while True:
            if position.round is None:
                slope = self.normal.slope(position.beta, self.targets)
                left = goal.shortfall(position.beta, slope)
                open_ = (left > 1) & ((left < position.left / 2) | np.isinf(position.left))
                if not open_.any() or position.steps >= self.most_steps:
                    return slope
                with np.errstate(all="ignore"):
                    gradient = (slope.gradient - self.damping**2 * position.beta) / self.scales * open_
                position.round = Round(Krylov.start(gradient), slope.residuals)
                position.left = np.where(left <= 1, np.inf, np.minimum(position.left, left.clip(max=1e300)))
                del slope, gradient
            position.stops, state = self._round(position, position.round, goal), position.round.krylov
            state.undo(position.stops > 0)
            position.left = np.where(position.stops > 0, np.inf, position.left)
            if state.step_lengths:
                low, high = state.extremes()
                position.low, position.high = min(position.low, low), max(position.high, high)
            position.drift = position.drift + EPS * position.high * state.null_gain() * norms(state.x)
            position.beta = position.beta + state.x / self.scales
            position.round = None
            del state

    def _round(self, position: DescentState, current: Round, goal: Goal) -> Array:
        """Step until the goal seems met, or until rounding is all that is left of the gradient. Returns ``stops``."""
        run, scales, wanted, state = self.normal.run, self.scales, self.targets >= 0, current.krylov
        noise = EPS * frobenius(self.normal.rounded_sizes / scales) * current.residuals
        enough, unknown = np.zeros(len(wanted)), np.full(np.count_nonzero(wanted), np.nan)
        # In exact arithmetic n steps are enough. A fresh start is better than many times that.
        longest = 10 * len(state.x) + 50

        def beta() -> Array:
            found: Array = position.beta + state.x / scales
            return found

        def review() -> tuple[float, float]:
            """Retire the columns that are done. Returns the worst shortfall, and the worst gradient over the first."""
            sizes = norms(state.residual)
            floor = noise + DRIFT * EPS * position.high * norms(state.x)
            current.least = np.where(
                sizes <= _WORST_SUMS * floor, np.minimum(current.least, sizes), current.least
            )
            floor = np.maximum(floor, position.stops)
            short = np.minimum(goal.expected(beta(), state.residual), ratio(sizes, floor))
            short[sizes > _GROWTH * current.least] = 0
            enough[:] = np.where(short <= 1, np.inf, 0.0)
            return float(short.max()), float(ratio(sizes, np.sqrt(state.initial)).max())

        def apply(z: Array) -> Array:
            active = np.flatnonzero(enough == 0)
            step = (z if len(active) == len(enough) else z[:, active]) / scales
            part = self.normal.slope(step, np.full(len(active), -1)).gradient
            if self.damping:
                part -= self.damping**2 * step
            part /= -scales
            if len(active) == len(enough):
                return part
            image = np.zeros_like(z)
            image[:, active] = part
            return image

        run.watch(lambda: beta()[:, wanted])
        review()
        run.runtime.before_iteration()
        for _ in iterate(apply, state, enough) if np.isfinite(squares(state.residual)).all() else ():
            position.steps += 1
            position.high = max(position.high, float(state.last_curvatures().max()))
            short, gained = review()
            run.runtime.tally.iterations += 1
            run.record(min(1.0, short * run.settings.tol), unknown, self.targets[wanted])
            run.runtime.advance(share_done(gained, short))
            if position.steps >= self.most_steps or len(state.step_lengths) >= longest:
                break
            if short > 1:
                run.runtime.before_iteration()
        return np.where(norms(state.residual) > _GROWTH * current.least, _SAFE * current.least, 0.0)


def share_done(gained: float, shortfall: float) -> float:
    """The digits that were gained, as a share of those and the ones that are still missing."""
    behind, ahead = -math.log(min(max(gained, 1e-300), 1.0)), math.log(min(max(shortfall, 1.0), 1e300))
    return behind / (behind + ahead) if ahead else 1.0
