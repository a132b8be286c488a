"""Checking an answer without a factorization, when k × k matrices do not fit the memory cap."""

import math

import numpy as np

from fkaczmarz.arrays import EPS, Array, norms, ratio
from fkaczmarz.solvers.kaczmarz.examiners import Conditioning
from fkaczmarz.solvers.matrix_free.ranges import ranges_of
from fkaczmarz.solvers.reduced.rank_report import refuse_dead_columns
from fkaczmarz.solvers.run import Run
from fkaczmarz.solvers.v_products import v_adjoint_times, v_times
from fkaczmarz.solvers.verdict import Evidence, Outcome, Verdict, decide


class ProbeExaminer:
    """Bounds the error through σ_min(U) σ_min(V), found by probing V and a sample of U."""

    reduced: Array | None = None

    def __init__(self, run: Run) -> None:
        self._run = run
        self.u, self.v = ranges_of(run)
        #: The diagonal of D E: the size of each component of the product.
        self.components = self.u.divisors * self.v.divisors
        self._caveat = (
            f"Matrices of size k × k (k = {run.problem.shape[1]}) do not fit the memory cap, so nothing was "
            "factored. The rank and the smallest singular values, on which the error estimate rests, are "
            + ("estimated from random probes, not verified." if self.regular else "not verified.")
            + " Raise `memory` for a verified answer."
        )
        run.runtime.warn(self._caveat)

    def withdraw(self) -> None:
        """Take back its warning, since another route will say for itself what it has verified."""
        runtime = self._run.runtime
        runtime.warnings = [each for each in runtime.warnings if each != self._caveat]

    @property
    def regular(self) -> bool:
        """Whether U and V have full rank, and no component is so small that it may be rounding error."""
        problem, sizes = self._run.problem, self.components
        weak = sizes.min() < problem.rank_rule(None).weak_limit(sizes.max(), 0.0)
        return self.u.low * self.v.low > 0 and not (
            weak and problem.v_tall is not None and not problem.damping
        )

    def spectrum(self, steps: tuple[str, ...]) -> Conditioning:
        k = self._run.problem.shape[1]
        lows = [(side.low or side.high / 2 or 1.0) * side.divisors.min() for side in (self.u, self.v)]
        highs = [side.high * np.square(side.divisors).mean() ** 0.5 for side in (self.u, self.v)]
        spreads = [max(1.0, min(1e100, high / low) ** 2 / 4) for high, low in zip(highs, lows, strict=True)]
        if len(steps) == 1:
            spreads = [min(1e200, math.prod(spreads))]
        u_gain = 1 / (lows[0] * lows[1])
        return Conditioning(
            u_gain, u_gain * highs[0] / 2, [(k * s, k * s) for s in spreads], self.u.sample_ratio
        )

    def beta(self, iterate: Array) -> Array:
        return iterate.copy()

    def conclude(self, iterate: Array, verdict: Verdict, failure: str | None, check: str) -> Outcome:
        outcome, run = Outcome(iterate.copy(), verdict, failure, check), self._run
        if self.u.scales is None:
            return outcome
        return refuse_dead_columns(run, outcome, self.u.scales[:, 0], run.problem.shape[0])

    def examine(self, iterate: Array, sample: int = 0) -> Verdict:
        run, (_, k, n), u = self._run, self._run.problem.shape, self.u
        x = v_times(run, iterate)
        gradient, residuals = run.gradient_at(x, sample=sample)
        least = float(self.components.min())
        smallest, largest = np.array(u.low * self.v.low * least), u.high * self.v.high * least
        if n < k:
            by_gradient = ratio(norms(v_adjoint_times(run, gradient)), smallest**2)
        else:
            by_gradient = ratio(norms(gradient / u.divisors), smallest * u.low)
        by_residual = ratio(residuals, smallest)
        estimate = np.minimum(by_gradient, by_residual)
        bound = np.minimum(u.sample_ratio * by_gradient, u.sample_ratio**0.5 * by_residual)
        # Column steps on a wide V leave a part in its null space, which no residual shows.
        if not self.regular or (n > k and run.settings.steps[-1:] == ("rgs",)):
            estimate = bound = np.where(
                run.problem.y_norms > 0, norms(iterate) + by_residual.clip(max=1), 0.0
            )
            smallest = np.array(largest)
        y_norms, size = run.problem.y_norms, norms(iterate)
        # The size, in units of β, at which the iterate is rounded.
        rounded = np.maximum(size, ratio(norms(u.divisors * x), np.array(least * self.v.high)))
        spread = ratio(np.array(largest), smallest)
        with np.errstate(all="ignore"):
            floor = np.where(y_norms > 0, 2 * EPS * spread * (rounded + ratio(residuals, smallest)), 0.0)
        natural = ratio(y_norms, np.array(largest))
        return decide(Evidence(estimate, bound, floor, size, 0 * size, natural, residuals), run.settings.tol)

    def sharpen(self) -> bool:
        return False

    def ranks(self) -> tuple[bool, bool]:
        _, k, n = self._run.problem.shape
        return self.u.low > 0, self.v.low > 0 and n >= k

    def noise(self) -> Array | None:
        return None
