"""Factored systems whose answer is known without the solver under test."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass(frozen=True)
class Problem:
    """UVβ = y in memory, with ``answer`` = (UV)⁺y."""

    u: Array
    v: Array
    y: Array
    answer: Array

    @classmethod
    def solved(cls, u: Array, v: Array, y: Array) -> "Problem":
        """Find the answer with LAPACK. With U = QR it is (RV)⁺Q*y, for every shape and rank."""
        q, r = np.linalg.qr(u)
        return cls(u, v, y, np.linalg.lstsq(r @ v, q.T @ y, rcond=1e-12)[0])


@dataclass(frozen=True)
class StoredProblem:
    """The same, with the system on disk."""

    u: Path
    v: Path
    y: Path
    answer: Array


def gaussian(m: int, k: int, n: int, *, consistent: bool) -> Problem:
    """Standard Gaussian U, V and β. An inconsistent y adds Gaussian noise, projected onto null(X*)."""
    rng = np.random.default_rng([m, k, n])
    u, v = rng.standard_normal((m, k)), rng.standard_normal((k, n))
    y = u @ (v @ rng.standard_normal(n))
    if not consistent:
        noise = rng.standard_normal(m)
        y += noise - u @ (v @ Problem.solved(u, v, noise).answer)
    return Problem.solved(u, v, y)
