"""Least squares for a U with fewer rows than columns, in its smaller dimension.

UV then has only m rows, and is smaller than V. It is formed in one pass over V, and factored in memory.
"""

from dataclasses import replace

import numpy as np

from fkaczmarz.arrays import Array, adjoint, norms
from fkaczmarz.engine.outcome import Outcome, checked, measured
from fkaczmarz.engine.rank_report import report_rank
from fkaczmarz.engine.run import Run
from fkaczmarz.engine.summary import Summary, WeightTotals
from fkaczmarz.engine.system import System
from fkaczmarz.engine.uneven_rows import solve_uneven
from fkaczmarz.engine.v_products import v_adjoint_times, v_sizes
from fkaczmarz.engine.verdict import judge_summary
from fkaczmarz.linalg.factor import Factor
from fkaczmarz.linalg.factorization import Factorization
from fkaczmarz.linalg.row_space import RowSpace
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.passes.finite import refuse_not_finite
from fkaczmarz.passes.graded import jittered


def solve_wide(run: Run) -> Outcome:
    problem, (m, k, _) = run.problem, run.problem.shape
    if run.settings.method == "auto":
        run.method, run.reason = "direct", "U has fewer rows than columns"
    matrix, targets = np.empty((m, k), problem.dtype), problem.zeros(m)
    run.runtime.tick()
    row = 0
    for block, values in problem.rows.blocks(0, m, 16):
        matrix[row : row + len(block)], targets[row : row + len(block)] = block.dense(), values
        row += len(block)
    run.runtime.count(problem.u.nbytes)
    if not np.isfinite(matrix).all():
        refuse_not_finite(problem.u, "U", problem.rows.weights)
    lengths = norms(matrix, axis=1)[:, None]
    lengths[lengths == 0] = 1
    product = adjoint(v_adjoint_times(run, adjoint(matrix)))

    def system_for(row_scales: Array | float) -> System:
        factor = Factor(product * row_scales, targets * row_scales, np.zeros(targets.shape[1]))
        sizes = v_sizes(run, norms(matrix * row_scales))[1]
        factorization = Factorization(factor, RowSpace(), problem.rank_rule(run.settings.rcond), sizes=sizes)
        return System(run, Summary(factor, WeightTotals.of(problem.rows, 0, m)), factorization, problem.rows)

    system, damped = system_for(1.0), problem.damping > 0
    solver = Solver(system.factorization, problem.damping)
    verdict = judge_summary(solver, run.settings.tol, system.y_norms)
    rank, uneven = system.factorization.count(damped), lengths.max() > 1e3 * lengths.min()
    if rank < min(product.shape) and uneven and not run.settings.rcond and not (damped and verdict.converged):
        levelled = system_for(1 / lengths).factorization
        if levelled.count(damped) > rank:
            rng = run.rng(3)
            return solve_uneven(
                system,
                Solver(levelled, problem.damping),
                lambda jitter: (jittered(product, rng) if jitter else product, targets),
            )
    report_rank(run, solver)
    beta, failure = solver.solution, None if verdict.at_floor else "The answer overflows. Rescale U."
    outcome = checked(system, Outcome(beta, verdict, failure), beta, beta, problem.damping, solver.directions)
    outcome = measured(system, outcome)
    run.record(verdict.error, outcome.verdict.residuals)
    return replace(outcome, beta=beta.copy())
