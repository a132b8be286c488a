"""Telling the user what was made of the directions at the level of rounding."""

import numpy as np
import scipy.linalg

from fkaczmarz.arrays import adjoint_times, norms
from fkaczmarz.engine.run import Run
from fkaczmarz.linalg.solver import Solver

_TYPES = {2.0**-7: "bfloat16", 2.0**-10: "float16", 2.0**-23: "float32"}


def report_rank(run: Run, solver: Solver) -> None:
    """Note the rank on the run, and warn of directions that were dropped, or fitted although they are weak."""
    factorization, warn = solver.factorization, run.runtime.warn
    run.rank = factorization.count(solver.damping > 0)
    if run.spectrum is not None:
        run.spectrum = scipy.linalg.svdvals(factorization.product(), overwrite_a=True, check_finite=False)
    rank, stored = solver.directions, _TYPES.get(factorization.rule.epsilon, "float64")
    within = f"no larger than the rounding errors of {stored}"
    if rank.dropped:
        warn(
            f"Dropped {_directions(rank.dropped)} of UV {within}, along which y has only noise or its mean. "
            "Surplus or repeated components leave those. `rcond=0` fits the stored bits as they are."
        )
    if rank.kept_weak:
        warn(
            f"Kept {_directions(rank.kept_weak)} of UV {within}, because y depends on that. If it is only "
            "rounding error, hold it back with `ridge='auto'` in a fit, or leave out the column that causes it."
        )
    if rank.subspace and rank.subspace.metric is not None:
        warn(
            "Some columns depend on each other, and dwarf the rest. β fits y best, but was shortened only as far as "
            "that fit survives rounding. Remove a redundant column to make β unique."
        )
    if run.settings.rcond is not None:
        return
    if solver.damping:
        if _ridge_lets_noise_in(run, solver):
            warn(
                f"The ridge is too small to hold back directions of UV {within}, which make up much of β. Raise "
                "`ridge`, or leave it out to have them dropped."
            )
    elif run.problem.v_tall is None and (tiny := _tiny_column(solver)):
        warn(
            f"A column of U is over {tiny:.0e} times smaller than another, and was fitted all the same. If it holds "
            "only rounding error, leave it out of U. Do not use `rcond` for that: it compares columns in their own "
            "units, and would drop small real ones too."
        )


def _directions(count: int) -> str:
    return "1 direction" if count == 1 else f"{count} directions"


def _ridge_lets_noise_in(run: Run, solver: Solver) -> bool:
    """Whether a tenth of the answer lies in directions that are dropped without a ridge, if there is room to see."""
    if solver.factor.sample_ratio > 1 or 4 * solver.factor.triangle.nbytes > run.plan.room:
        return False
    plain, t = solver.factorization.rank(False), solver.solution
    if not plain.dropped or not plain.subspace or plain.subspace.metric is not None:
        return False
    basis = plain.subspace.basis
    return basis is not None and bool((norms(t - basis @ adjoint_times(basis, t)) > 0.1 * norms(t)).any())


def _tiny_column(solver: Solver) -> float:
    """Without V, columns are in the user's units and stay. The ratio by which one looks like rounding, or 0."""
    sizes, rule, factor = solver.u_scales, solver.factorization.rule, solver.factor
    if ((sizes > 0) & (sizes < 1e-14 * sizes.max())).any():
        return 1e14
    chance = 6 * factor.leftover * (factor.sample_ratio / rule.rows) ** 0.5
    idle = (sizes[:, None] * np.abs(solver.solution) < chance).all(axis=1)
    return 1e6 if rule.epsilon > 1e-8 and (idle & (sizes > 0) & (sizes < 1e-6 * sizes.max())).any() else 0.0
