"""Conjugate gradients on the normal equations (Hestenes and Stiefel), for when k × k matrices do not fit.

Steps start from zero and stop at a residual that the probed singular values turn into the tolerance. One true
gradient then checks the β that is returned.
"""

import math

import numpy as np

from fkaczmarz.arrays import EPS, Array, norms, ratio, squares
from fkaczmarz.engine.matrix_free.probes import probe, resumed
from fkaczmarz.engine.matrix_free.ranges import u_normal, v_normal
from fkaczmarz.engine.outcome import Outcome
from fkaczmarz.engine.run import Run
from fkaczmarz.engine.uneven_rows import levelling_weights
from fkaczmarz.engine.v_products import v_adjoint_times, v_sizes, v_times
from fkaczmarz.engine.verdict import Verdict
from fkaczmarz.kaczmarz.probing import ProbeExaminer, verdict_from_range
from fkaczmarz.linalg.cg import Krylov, iterate
from fkaczmarz.linalg.triangles import Operator
from fkaczmarz.passes.kernels import Gradient, Squares

_MOST_STEPS = 5000
#: With columns of one size, a singular value below this cannot be told from zero by these means. Beside the
#: smallest component it must be below the second, or a huge component could make all others look like zero.
_NEGLIGIBLE, _SMALLEST_SHARE = 1e-11, 1e-8


def solve_unfactored(run: Run, examiner: ProbeExaminer) -> Outcome:
    run.method = "cg"
    _, k, n = run.problem.shape
    separable = examiner.regular and n >= k and not run.problem.damping
    beta, verdict = (_factor_by_factor if separable else _on_the_product)(run, examiner)
    run.record(verdict.error, verdict.residuals)
    if verdict.converged or (verdict.at_floor and verdict.error < 1e-10):
        return Outcome(beta.copy(), verdict)
    return Outcome(
        beta.copy(),
        verdict,
        "The problem is too ill-conditioned to solve without k × k matrices. Raise `memory`.",
    )


def _factor_by_factor(run: Run, examiner: ProbeExaminer) -> tuple[Array, Verdict]:
    """β = V⁺U⁺y, so that the passes over U do not pay for the conditioning of V."""
    u, v, problem = examiner.u, examiner.v, run.problem
    wanted = 4 * run.settings.tol / (u.sample_ratio + 4) * (u.low / u.high) ** 2 * (v.low / v.high)
    wanted *= examiner.components.min() / examiner.components.max()
    zeros = problem.zeros(problem.shape[1])
    state = resumed(run.checkpoint, u.section("cg.U"), lambda: run.gradient_at(zeros)[0] / u.divisors)

    def lift() -> Array:
        if problem.v_tall is None:
            return state.x / u.divisors
        dual = Krylov.start(state.x / examiner.components)
        for _ in iterate(v.scaled(v_normal(run)), dual, max(wanted, 1e-14) ** 2 * dual.initial):
            if len(dual.step_lengths) >= _MOST_STEPS:
                break
        return v_adjoint_times(run, dual.x / v.divisors)

    run.watch(lift)
    _descend(run, state, u.scaled(u_normal(run, problem.rows)), wanted)
    beta = lift()
    run.watch(beta.copy)
    return beta, examiner.examine(beta)


def _on_the_product(run: Run, examiner: ProbeExaminer) -> tuple[Array, Verdict]:
    """For a ridge, or factors that are rank-deficient. Unscaled steps from zero lead to the shortest answer."""
    problem, u, v = run.problem, examiner.u, examiner.v
    n, shift, components = problem.shape[2], problem.damping**2, examiner.components
    # With a ridge there is only one answer, so the columns may be scaled where their sizes are known.
    scalable = shift > 0 and problem.v_tall is None and u.scales is not None
    sizes = np.hypot(u.divisors, problem.damping) if scalable else np.ones((1, 1))

    def slope(beta: Array) -> tuple[Array, Array]:
        gradient, residuals = run.gradient_at(v_times(run, beta))
        return (v_adjoint_times(run, gradient) - shift * beta) / sizes, residuals

    def normal(z: Array) -> Array:
        return v_adjoint_times(run, u_normal(run, problem.rows)(v_times(run, z)))

    def damped(z: Array) -> Array:
        return (normal(z / sizes) + shift * z / sizes) / sizes

    def verdict(smallest_squared: Array | float, probed: float = 0.0, unseen: Array | float = 0.0) -> Verdict:
        """From a bound on UV's squared singular values, for all components or for each, or on ``damped``'s root.

        ``unseen`` is the error along any directions that the bound leaves out.
        """
        least = float(sizes.min())
        smallest = max(probed, float(np.sqrt((smallest_squared + shift) / sizes**2).min())) * least
        largest = float((np.hypot(u.high * v.high * components, problem.damping) / sizes).max()) * least
        estimate = ratio(norms(gradient) * least, np.array(smallest**2)) + unseen
        return verdict_from_range(
            run, beta, estimate, estimate, residuals, smallest, largest, norms(state.x) / least
        )

    state = resumed(
        run.checkpoint, u.section("cg.UV") if scalable else "cg.UV", lambda: slope(problem.zeros(n))[0]
    )
    run.watch(lambda: state.x / sizes)
    # A direction with a tiny singular value shows only once all the others are gone, so go far.
    _descend(run, state, damped, 0.0)
    beta = state.x / sizes
    gradient, residuals = slope(beta)
    known = verdict((u.low * v.low * components * examiner.regular) ** 2 / u.sample_ratio)
    if known.converged:
        return beta, known
    if scalable:
        run.runtime.announce("probing the spectrum of U", None)
        found = probe(run.checkpoint, "probe.damped", damped, n, problem.dtype)
        return beta, verdict(0.0, found.low) if found.full_rank else known
    # CG sees only the directions that y has, so probe the rest. What random vectors miss too must be a null space.
    run.runtime.announce("probing the rank of UV", None)
    found = probe(run.checkpoint, "probe.UV", normal, n, problem.dtype)
    weak = found.low < problem.rank_rule(None).weak_limit(found.high, 0.0) and not shift
    if (weak and found.high) or not (found.full_rank or _is_null(run, examiner, found.missed)):
        return beta, known
    run.runtime.warn(
        f"Any singular value of UV below {_NEGLIGIBLE:g}, with its columns scaled to one size, was taken for zero."
    )
    # A ridge gives a direction of singular value σ a coefficient of up to σ ‖r‖ / λ, however small σ is.
    pull = np.minimum(norms(gradient), _NEGLIGIBLE * found.high * residuals) + EPS * found.high * residuals
    unseen = pull / shift if shift and not found.full_rank else 0.0
    return beta, verdict(found.low**2 or float(not shift), unseen=unseen)


def _is_null(run: Run, examiner: ProbeExaminer, vectors: Array) -> bool:
    """Whether UV sends ``vectors`` to zero, beside the columns that they involve and beside every component."""
    problem, u, v = run.problem, examiner.u, examiner.v
    # Rows that dwarf the rest would make whatever they do not see look like zero.
    if (
        levelling_weights(problem.rows, np.sqrt(run.runtime.sweep(Squares(), problem.rows)[0]), run.rng(3))
        is not None
    ):
        return False
    job = Gradient(v_times(run, vectors), homogeneous=True)
    leftover = np.sqrt(run.runtime.sweep(job, problem.rows)[1])
    columns = u.high * v_sizes(run, np.broadcast_to(u.divisors[:, 0], problem.shape[1]))[1]
    columns[columns == 0] = columns[columns > 0].min(initial=1.0)
    by_component = _SMALLEST_SHARE * u.high * v.high * examiner.components.min() * norms(vectors)
    return bool((leftover <= np.minimum(_NEGLIGIBLE * norms(columns[:, None] * vectors), by_component)).all())


def _descend(run: Run, state: Krylov, apply: Operator, wanted: float) -> None:
    """Bring the residual down to ``wanted`` times the right-hand side, or as far as rounding allows."""
    wanted = min(max(wanted, 1e-14), 0.5)
    run.runtime.announce("cg", None)
    for _ in iterate(apply, state, wanted**2 * state.initial):
        left = float(ratio(squares(state.residual), state.initial).max()) ** 0.5
        run.runtime.tally.iterations += 1
        run.record(min(left, 1.0), np.full(len(state.initial), np.nan))
        done = max(0.0, math.log(max(left, wanted)) / math.log(wanted))
        run.runtime.announce("cg", done, done)
        run.runtime.before_iteration()
        if len(state.step_lengths) >= _MOST_STEPS:
            break
