"""Least squares on X = UV without k × k matrices.

A ridge makes the answer unique, and its gradient proves it. Without one, or with one too small for that, random
*probes* descend beside y with a y of zeros. What X sees of them vanishes, which shows its smallest singular value,
and what is left spans the directions that X lacks. Taking those out of β gives the shortest answer. Where they
are too many for that, steps on unscaled columns never enter them.
"""

import math

import numpy as np

from fkaczmarz.arrays import EPS, Array, adjoint_times, inner_products, norms, ratio, squares
from fkaczmarz.lapack import scipy
from fkaczmarz.linalg.subspace import orthonormal
from fkaczmarz.linalg.triangles import probes
from fkaczmarz.records import replace
from fkaczmarz.solvers.matrix_free.check import Curvature, evidence, final_evidence
from fkaczmarz.solvers.matrix_free.descent import MOST_STEPS, Descent, Goal
from fkaczmarz.solvers.matrix_free.normal import Normal, Slope
from fkaczmarz.solvers.matrix_free.ranges import RITZ_MARGIN
from fkaczmarz.solvers.problem.plan import LEAST_PROBES
from fkaczmarz.solvers.reduced.uneven_rows import levelling_weights
from fkaczmarz.solvers.state.matrix_free import DescentState, SearchState, Stage
from fkaczmarz.solvers.v_products import v_sizes
from fkaczmarz.solvers.verdict import WORST_ERROR, Evidence, Outcome, Verdict, decide

#: Enough probes for the dependencies among a few groups of dummies. A pass with them takes about four without, so
#: other columns are first tried with the least number.
_PROBES, _MOST_PROBES = 8, 64
#: A probe has an entry of about 1 along every direction, and has vanished below this. Two probes both start so small
#: along a given direction once in 10⁸ tries, so two must be left over when the missing directions are counted.
_VANISHED, _SPARE_PROBES = 1e-4, 2
#: With columns of one size, a singular value below this cannot be told from zero by these means. Beside the
#: smallest component it must be below the second, or a huge component could make all others look like zero.
_NEGLIGIBLE, _SMALLEST_SHARE = 1e-12, 1e-8
#: With more columns than rows, only those are scaled that are this many times as large as all but a few others.
#: On real text, any more scaling took 10% to 150% more steps.
_OUTSIZED = 30.0
#: Below this norm, the square of a column underflows.
_TINY = 1e-150
_ACTIVITIES = {
    "scaled": "probing, since the ridge is too small to prove β",
    "again": "finding the dependencies among the columns",
    "unscaled": "looking for the shortest β",
}

ILL_CONDITIONED = (
    "The problem is too ill-conditioned to solve without k × k matrices. Raise `memory` or `tol`, or add a "
    "larger `ridge`."
)
_NOT_SHORTEST = (
    "Columns of UV depend on each other. β fits y best, but was not shown to be the shortest of the answers that do, "
    "so its single coefficients cannot be trusted. Add a `ridge`, which makes it unique, or raise `memory` or "
    "`max_passes`."
)


def solve_normal(normal: Normal, damping: float, targets: Array, most_steps: float | None = None) -> Outcome:
    """β for the columns ``targets`` of y. Each stage takes at most ``most_steps`` steps.

    It goes on from ``run.state.cg.search``, which the caller clears before it asks for another β.
    """
    run = normal.run
    if most_steps is None:
        most_steps = math.inf if run.runtime.limits.given else MOST_STEPS
    return _Search(normal, damping, targets, most_steps).outcome()


def has_digits(verdict: Verdict) -> bool:
    """Whether β is good enough to return. With fewer than six digits, a factorization may well do better."""
    return verdict.converged or (verdict.at_floor and verdict.error < 1e-6)


class _Search:
    def __init__(self, normal: Normal, damping: float, targets: Array, most_steps: float) -> None:
        self._normal, self._damping, self._targets, self._most_steps = normal, damping, targets, most_steps
        self._run = run = normal.run
        _, k, n = run.problem.shape
        self._live, sizes = normal.sizes > 0, np.hypot(normal.sizes, damping)
        self._uniform = np.full((1, 1), sizes.max() or 1.0)
        # Steps on scaled columns would leave the row space of a wide V, and have to find their way back.
        self._scaled = self._uniform if n > k else np.where(self._live, sizes, self._uniform)
        if run.state.cg.search is None:
            name, beta = "ridge" if damping else "scaled", np.zeros((n, len(targets)), run.problem.dtype)
            run.state.cg.search = SearchState(Stage(name), self._start(name, beta))
        self._state = run.state.cg.search

    def outcome(self) -> Outcome:
        state = self._state
        if state.stage.name == "ridge":
            outcome = self._by_ridge()
            if outcome.verdict.converged or state.position.steps >= self._most_steps:
                return self._ended(outcome)
            self._next("scaled", outcome, outcome.beta)
        while True:
            outcome, nullity = (
                (self._by_shortening(), 0.0) if state.stage.name == "unscaled" else self._by_probes()
            )
            # The estimate of the nullity errs by its square root or so.
            count = math.ceil(nullity + 2 * nullity**0.5) + _SPARE_PROBES
            if count <= _MOST_PROBES and self._lacks_probes(outcome):
                state.stage = Stage("scaled")
                state.position = self._start("scaled", np.zeros_like(outcome.beta), self._usual_probes())
                continue
            if state.best and (outcome.failure or outcome.verdict.error > state.best.verdict.error):
                outcome = state.best
            if outcome.verdict.converged or outcome.failure or not nullity:
                return self._ended(outcome)
            if state.stage.name == "scaled" and count <= min(
                _MOST_PROBES, LEAST_PROBES + self._normal.spare_vectors
            ):
                self._next("again", outcome, outcome.beta, count)
            else:
                self._next("unscaled", outcome, 0 * outcome.beta)

    def _next(self, name: str, outcome: Outcome, beta: Array, count: int = 0) -> None:
        state = self._state
        if not outcome.failure:
            state.best = replace(outcome, verdict=replace(outcome.verdict, at_floor=True, hopeless=False))
        state.stage = Stage(name, dependent=state.stage.dependent, smallest=self._smallest())
        state.position = self._start(name, beta, count)
        self._run.runtime.announce(_ACTIVITIES[name])

    def _ended(self, outcome: Outcome) -> Outcome:
        run, stage = self._run, self._state.stage
        run.watch(outcome.beta.copy)
        run.record(outcome.verdict.error, outcome.verdict.residuals, self._targets)
        if not (outcome.failure or outcome.verdict.converged) and outcome.verdict.error > WORST_ERROR:
            outcome = replace(outcome, failure=_NOT_SHORTEST)
        if (
            stage.name != "ridge"
            and not outcome.failure
            and len(self._normal.used) == self._normal.folds.count
        ):
            run.runtime.warn(
                f"No k × k matrix was factored (k = {run.problem.shape[1]}). The rank and the smallest singular "
                "values, on which the error estimate rests, are estimated from random probes, not verified."
            )
            if stage.dependent:
                said = "" if self._damping else "β is the shortest of the answers that fit best."
                run.runtime.warn(
                    f"Columns of UV depend on each other: any singular value below {_NEGLIGIBLE:g}, with the columns "
                    f"scaled to one size, was taken for zero. {said}".strip()
                )
        return replace(outcome, beta=outcome.beta.copy())

    def _start(self, name: str, beta: Array, count: int = 0) -> DescentState:
        """Where the stage ``name`` starts: at ``beta``, beside ``count`` probes or the usual number."""
        scales = self._scaled
        if name not in ("ridge", "unscaled"):
            # Unscaled steps keep β clear of the missing directions, so those need not be counted.
            expects_dependencies = len(scales) > 1 and (self._damping or self._normal.has_dummies)
            usual = self._usual_probes() if expects_dependencies else LEAST_PROBES
            beta = np.hstack([beta, probes(len(beta), count or usual) * self._live / scales])
        return DescentState(np.asfortranarray(beta), np.full(beta.shape[1], np.inf))

    def _usual_probes(self) -> int:
        return min(_PROBES, LEAST_PROBES + self._normal.spare_vectors)

    def _lacks_probes(self, outcome: Outcome) -> bool:
        """Whether the first stage fell short with fewer than the usual probes, and should be taken again."""
        position = self._state.position
        few = position.beta.shape[1] - len(self._targets) < self._usual_probes()
        first = self._state.stage.name == "scaled" and len(self._scaled) > 1
        return first and few and not outcome.verdict.converged and position.steps < self._most_steps

    def _settle(self, scales: Array, targets: Array, goal: Goal) -> Slope:
        position, stage, tol = self._state.position, self._state.stage, self._run.settings.tol
        if tol < stage.settled < math.inf:
            position.left, stage.settled = np.full(len(targets), np.inf), math.inf
        self._run.watch(lambda: position.beta[:, : len(self._targets)].copy())
        slope = Descent(self._normal, self._damping, scales, targets, self._most_steps).settle(position, goal)
        stage.settled = tol
        return slope

    def _by_ridge(self) -> Outcome:
        scales = self._scaled
        if len(scales) > 1 and np.count_nonzero(self._live) > (rows := self._run.problem.shape[0]):
            # X then lacks most directions. They share the eigenvalue λ, and cost no step unless scaling spreads them.
            sizes = np.sort(scales[self._live])[::-1]
            scales = np.maximum(scales, sizes[sizes <= _OUTSIZED * sizes[rows // 100]][0])
        return self._concluded(self._descend(scales, Curvature.of_ridge(self._damping)))

    def _by_shortening(self) -> Outcome:
        """Unscaled steps from zero stay in the row space of X, but for their drift. There the probes' σ holds."""
        found = self._descend(self._uniform, Curvature(self._state.stage.smallest, self._scaled))
        return self._concluded(
            replace(found, floor=found.floor + self._state.position.drift / self._uniform[0])
        )

    def _concluded(self, found: Evidence) -> Outcome:
        verdict = decide(found, self._run.settings.tol)
        return Outcome(self._state.position.beta, verdict, None if has_digits(verdict) else ILL_CONDITIONED)

    def _descend(self, scales: Array, curvature: Curvature) -> Evidence:
        """Step on columns that are divided by ``scales``, until a known ``curvature`` proves the tolerance."""
        normal, damping, targets, tol = self._normal, self._damping, self._targets, self._run.settings.tol
        rescaling, wanted = (
            scales / curvature.scales,
            tol / 2 * curvature.smallest**2 * curvature.scales.min(),
        )

        def shortfall(beta: Array, slope: Slope) -> Array:
            found = evidence(normal, damping, beta, targets, slope, curvature)
            short = ratio(found.bound, np.maximum(tol * found.size, found.floor))
            return np.where(beta.any(axis=0) | ~slope.gradient.any(axis=0), short, np.inf)

        def expected(beta: Array, gradient: Array) -> Array:
            # Half the tolerance, so that the true gradient passes too.
            return ratio(norms(rescaling * gradient), wanted * norms(beta))

        slope = self._settle(scales, targets, Goal(shortfall, expected))
        return final_evidence(normal, damping, self._state.position.beta, targets, slope, curvature)

    def _by_probes(self) -> tuple[Outcome, float]:
        """The outcome of this stage, and about how many directions X lacks if they outnumber the probes, or else 0."""
        normal, damping, n_targets, run = self._normal, self._damping, len(self._targets), self._run
        position, tol, scales = self._state.position, run.settings.tol, self._scaled
        count = position.beta.shape[1] - n_targets
        if tol < self._state.stage.settled:
            self._settle(scales, np.append(self._targets, [-1] * count), self._goal(scales))
        beta, missed = np.split(position.beta, [n_targets], axis=1)
        if not np.isfinite(position.beta).all():
            beta, missed = np.zeros_like(beta), probes(*missed.shape) / scales
        left, values, _ = scipy.linalg.svd(scales * missed, full_matrices=False, lapack_driver="gesvd")
        null = left[:, values > _VANISHED]
        # A column that no dependency involves has only rounding error here, which its scale could magnify.
        # Where the rows are too few for the columns, dependencies involve them all.
        involved = norms(null, axis=1) > (_NEGLIGIBLE if run.problem.shape[0] > len(null) else 0.0)
        null = null * involved[:, None] / scales
        counted = null.shape[1] + _SPARE_PROBES <= count or null.shape[1] == np.count_nonzero(self._live)
        basis = orthonormal(null.copy()) if counted and len(scales) > 1 else null[:, :0]
        beta = beta - basis @ adjoint_times(basis, beta)
        # The last check, and in the same pass that of the missing directions.
        together = np.hstack([beta, basis, missed[:, norms(scales * missed) > _VANISHED]])
        whole = normal.slope(together, np.append(self._targets, np.full(together.shape[1] - n_targets, -1)))
        slope = Slope(*(part[..., :n_targets] for part in whole))
        leaks, leftovers = np.split(whole.residuals[n_targets:], [basis.shape[1]])
        smallest = self._smallest()
        found = final_evidence(normal, damping, beta, self._targets, slope, Curvature(smallest, scales))
        if not self._trusted(together[:, n_targets + basis.shape[1] :], leftovers, scales):
            verdict = decide(replace(found, estimate=found.estimate + found.size, misfit=np.inf), tol)
            return Outcome(beta, verdict, ILL_CONDITIONED), 0
        unseen = np.zeros(n_targets)
        if null.size:
            # Rounding, and the error of the basis, tilt the directions that were taken out or avoided.
            tilt = float(ratio(np.hypot.reduce(np.append(leaks, 0)), np.array(smallest)))
            tilt /= float(np.broadcast_to(scales[:, 0], len(involved))[involved].min())
            unseen = tilt * norms(position.beta[:, :n_targets])
            if not basis.size:
                unseen += np.broadcast_to(position.drift, n_targets + count)[:n_targets] / scales.min()
            if damping:
                # A ridge gives a direction of singular value s a coefficient of up to s ‖r‖ / λ, however small s is.
                reach = ratio(
                    leftovers + EPS * norms(normal.rounded_sizes * missed).max(), norms(missed).max()
                )
                unseen += reach.max(initial=0) * slope.residuals / damping**2
            if not counted and len(scales) > 1:
                unseen += _beyond_the_shortest(beta, scales)
        verdict = decide(replace(found, floor=found.floor + unseen), tol)
        # Only a β that may be too long is returned with so few digits, and its fit is then the best.
        usable = has_digits(verdict) or (len(scales) > 1 and not damping and decide(found, tol).converged)
        self._state.stage.dependent |= usable and bool(null.size)
        nullity = 0.0 if counted or damping or len(scales) == 1 else float(squares(scales * missed).mean())
        return Outcome(beta, verdict, None if usable else ILL_CONDITIONED), nullity

    def _smallest(self) -> float:
        """σ, from the smallest Ritz value. Once the probes have vanished, it is close to the smallest eigenvalue."""
        return RITZ_MARGIN * math.sqrt(min(self._state.position.low, 1.0))

    def _goal(self, scales: Array) -> Goal:
        """Probes go on until they vanish or X sends them to zero, and β until σ proves the tolerance."""
        normal = self._normal
        damping = self._damping
        n_targets = len(self._targets)
        tol = self._run.settings.tol
        position, least = self._state.position, float(scales.min())
        sharp = _NEGLIGIBLE / 10

        def shortfall(beta: Array, slope: Slope) -> Array:
            own, missed = np.split(beta, [n_targets], axis=1)
            first = Slope(*(part[..., :n_targets] for part in slope))
            curvature = Curvature(self._smallest(), scales)
            found = evidence(normal, damping, own, self._targets, first, curvature)
            short = np.maximum(
                ratio(found.bound, np.maximum(tol / 2 * found.size, found.floor)), found.misfit
            )
            short = np.where(own.any(axis=0) | ~first.gradient.any(axis=0), short, np.inf)
            seen = ratio(
                np.hypot(slope.residuals[n_targets:], damping * norms(missed)), norms(normal.sizes * missed)
            )
            # The norm of a probe stands in for its leftover, so that one that shrinks counts as progress.
            size = norms(scales * missed) / _VANISHED
            return np.append(
                short, np.where((size <= 1) | (seen <= sharp), 0.0, np.maximum(2, size * seen / sharp))
            )

        def expected(beta: Array, gradient: Array) -> Array:
            lengths, slopes = norms(scales * beta[:, n_targets:]), norms(gradient)
            short = 2 * lengths / _VANISHED
            if position.low < math.inf:
                smallest = self._smallest()
                short = np.minimum(short, ratio(slopes[n_targets:], sharp / 10 * smallest * lengths))
                wanted = tol / 4 * smallest**2 * least * norms(beta[:, :n_targets])
            else:
                wanted = tol / 100 * least * norms(beta[:, :n_targets])
            # Further steps are nearly free while the probes need the passes.
            return np.append(np.maximum(ratio(slopes[:n_targets], wanted), short.max()), short)

        return Goal(shortfall, expected)

    def _trusted(self, missed: Array, leftovers: Array, scales: Array) -> bool:
        """Whether no direction is at the level of the stored type's rounding, and X sends ``missed`` to zero."""
        normal, run, position = self._normal, self._run, self._state.position
        problem, live = run.problem, normal.u_sizes > 0
        components = (normal.u_sizes * v_sizes(run, np.ones(len(live)))[0])[live]
        components = components[components > 0]
        weak = problem.rank_rule(None).weak_limit(position.high**0.5, 0.0)
        if (normal.u_sizes[live] < _TINY).any() or (self._smallest() < weak and not self._damping):
            return False
        if not missed.size:
            return True
        allowed = _NEGLIGIBLE * position.high**0.5 * norms(normal.sizes * missed)
        if problem.v_tall is not None or len(scales) == 1:
            allowed = np.minimum(allowed, _SMALLEST_SHARE * components.min(initial=np.inf) * norms(missed))
        # Rows that dwarf the rest would make whatever they do not see look like zero.
        return bool((leftovers <= allowed).all()) and (
            levelling_weights(normal.rows, normal.u_sizes, run.rng(3)) is None
        )


def _beyond_the_shortest(beta: Array, scales: Array) -> Array:
    """A bound on the part of β that X sends to zero, where β is the shortest once it is multiplied by ``scales``.

    Then w = scales² β is orthogonal to that part, which so lies within what is left of β beside w.
    """
    w = (scales / scales.max()) ** 2 * beta
    return norms(beta - w * ratio(inner_products(w, beta), squares(w)))
