"""Minimising the loss of ALS at one ridge.

Each pass solves exactly for the rows, which leaves a smooth function of the columns' parameters, and gives its
gradient. The columns' own least-squares step, with one shared second moment of the scores in place of each column's,
preconditions L-BFGS on that function. So X is only ever read by rows, and U is never held.
"""

import math
from dataclasses import field

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.design.design import Design
from fkaczmarz.factoring.als.passes import ErrorSums
from fkaczmarz.factoring.descent import Losses
from fkaczmarz.linalg.iterative.quasi_newton import two_loops
from fkaczmarz.records import dataclass
from fkaczmarz.runtime.runtime import Runtime

#: The pairs that L-BFGS remembers, in single precision.
MEMORY = 5
_BACKTRACK = 0.3
#: If so short a step along a descent direction does not lower the loss, rounding hides the slope.
_SHORTEST = 1e-6
#: Gram matrices in single precision halve the time of a pass. They are used where their rounding is this small a share
#: of the ridge, which moves the loss by at most its square, and where the work repays compiling a second loop.
_SINGLE, _ROUNDING_OF_RIDGE = float(np.finfo(np.float32).eps), 3e-3
_LEAST_SINGLE_TOL, _MANY_ENTRIES = 1e-5, 100_000


@dataclass(frozen=True)
class AlsProblem:
    """``rows`` are scaled so that their entries have a ``spread`` near 1 about their ``mean``."""

    rows: Design
    #: The entries in each column.
    counts: Array
    mean: float
    spread: float
    tol: float

    def basis_and_offsets(self, parameters: Array) -> tuple[Array, Array]:
        basis = parameters.copy(order="C")
        basis[:, -1] = 1
        return basis, self.mean + parameters[:, -1]


@dataclass
class AlsDescent:
    """``parameters`` is n × (k + 1): each column's factors, and then its offset from the mean."""

    ridge: float
    parameters: Array
    #: Chooses the entries to hold out. With None, all are fitted.
    seed: int | None = None
    #: At ``parameters``: half the gradient, UᵀU, and the root mean square errors.
    gradient: Array | None = None
    gram: Array | None = None
    rmse: float = 0.0
    held_out_rmse: float | None = None
    #: The next trial is ``parameters`` + ``length`` · ``direction``.
    direction: Array | None = None
    length: float = 1.0
    #: The last steps, and the changes that they made in the gradient.
    steps: list[Array] = field(default_factory=list)
    changes: list[Array] = field(default_factory=list)
    losses: Losses = field(default_factory=Losses)
    done: bool = False


def descend(runtime: Runtime, problem: AlsProblem, descent: AlsDescent, activity: str) -> None:
    """Iterate until the loss has settled. Raises ``Stop`` at a limit."""
    while not descent.done:
        runtime.before_iteration()
        runtime.announce(f"{activity}, iteration {runtime.tally.iterations + 1}")
        take_step(runtime, problem, descent)
        runtime.tally.iterations += 1


def take_step(runtime: Runtime, problem: AlsProblem, descent: AlsDescent) -> None:
    """Try the next parameters in one pass, and choose those after them."""
    trial, ridge, entries = descent.parameters, descent.ridge, problem.counts.sum()
    if descent.direction is not None:
        trial = trial + descent.length * descent.direction
    basis, offsets = problem.basis_and_offsets(trial)
    # No row's Gram matrix is larger than that of the whole basis.
    is_damped = _SINGLE * np.vdot(basis, basis) <= _ROUNDING_OF_RIDGE * ridge
    single = bool(is_damped and problem.tol >= _LEAST_SINGLE_TOL and entries >= _MANY_ENTRIES)
    job = ErrorSums(basis, offsets, ridge, descent.seed, single)
    sums, moment, gram, (fitted, held_out, held) = runtime.sweep(job, problem.rows)
    del job, basis
    loss = float(fitted + ridge * (np.trace(gram) + np.vdot(trial, trial)))
    if not descent.losses.allow(loss):
        descent.length *= _BACKTRACK
        descent.done = descent.length < _SHORTEST
        return
    gradient = ridge * trial - sums
    del sums
    if descent.gradient is not None:
        step = (trial - descent.parameters).astype(np.float32)
        change = (gradient - descent.gradient).astype(np.float32)
        if np.einsum("ij,ij->", step, change, dtype=float) > 0:
            descent.steps = [*descent.steps[1 - MEMORY :], step]
            descent.changes = [*descent.changes[1 - MEMORY :], change]
    descent.parameters, descent.gradient, descent.gram = trial, gradient, gram
    descent.rmse = math.sqrt(fitted / max(1, entries - held))
    descent.held_out_rmse = math.sqrt(held_out / held) if held else None
    descent.losses.values.append(loss)
    descent.done = descent.losses.have_settled(problem.tol, entries * problem.spread**2)
    descent.direction, descent.length = _direction(descent, gradient, moment / entries, problem.counts), 1.0


def _direction(descent: AlsDescent, gradient: Array, moment: Array, counts: Array) -> Array:
    """L-BFGS's two loops, around the inverse of counts[j]·``moment`` + ridge·I for each column j."""
    values, vectors = np.linalg.eigh(moment)
    curvature = np.outer(counts, np.maximum(values, 0)) + descent.ridge

    def preconditioned(slope: Array) -> Array:
        return np.asarray((slope @ vectors / curvature) @ vectors.T)

    return two_loops(-gradient, descent.steps, descent.changes, preconditioned)
