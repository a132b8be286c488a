"""Solving one system, and holding the outcome to the exact answer and to LAPACK's."""

import warnings
from typing import Any

import numpy as np

import fkaczmarz as fk
from fkaczmarz.arrays import EPS, Array
from honesty_search.exact import Exact
from honesty_search.routes import taking
from honesty_search.systems import System


class Dishonest(AssertionError):
    """Exit 0 promised more than the answer delivers. ``quantity`` names the part that is wrong, for the counts."""

    def __init__(self, message: str, quantity: str = "") -> None:
        super().__init__(message)
        self.quantity = quantity


def solve(system: System) -> fk.Solution:
    with warnings.catch_warnings(), taking(system.route):
        warnings.simplefilter("ignore", fk.ConvergenceWarning)
        return fk.solve(system.u, system.v, system.y, threads=1, **system.options)


def trial(system: System) -> str:
    """What came of it, in a few words. Raises Dishonest for a false success."""
    found, options = solve(system), system.options
    if found.status == "not_converged":
        return "refused, without room for k × k" if system.route == "cramped" else "refused"
    roots, ridge, tol = (
        np.sqrt(options.get("weights", np.ones(len(system.y)))),
        options.get("ridge", 0),
        options["tol"],
    )
    u, y = system.u.astype(float) * roots[:, None], system.y * roots
    v = np.eye(u.shape[1]) if system.v is None else system.v.astype(float)
    exact = Exact(u, v, y, ridge)

    def rounding(beta: Array) -> float:
        return 100 * EPS * float(np.linalg.norm(y) + np.linalg.norm(np.abs(u) @ (np.abs(v) @ np.abs(beta))))

    def loss(beta: Array) -> float:
        return float(np.hypot(exact.residual(beta), ridge**0.5 * np.linalg.norm(beta)))

    residual = exact.residual(found.beta)
    blur = 1e-6 * residual + max(rounding(found.beta), 1e-10 * np.linalg.norm(y))
    require(
        abs(found.residual_norm - residual) <= blur,
        f"the residual is {residual:g}, not {found.residual_norm:g}",
    )

    truncated = found.rank < exact.rank if found.rank is not None else "taken for zero" in str(found.warnings)
    truncated &= not ridge
    peer = _lapack(u @ v, y, ridge, _cut(system) if truncated else 1e-14)
    chance = 1.0
    if truncated:
        least = _clear_rank(u, v, _cut(system))
        rank = least if found.rank is None else found.rank
        require(rank >= least, f"the rank is {rank}, but {least} directions are clear of rounding")
        # A direction that is dropped may hold up to six standard deviations of y.
        spare = max(1.0, np.sum(roots**2) ** 2 / np.sum(roots**4) - u.shape[1])
        chance = (1 + 36 * max(0, exact.rank - rank) / spare) ** 0.5
    slack = 10 * tol * np.linalg.norm(y) + rounding(peer) + (0 if truncated else rounding(exact.beta))
    require(
        loss(found.beta) <= chance * loss(peer) * (1 + 1e-9) + slack,
        f"the loss is {loss(found.beta):g}, and LAPACK's is {loss(peer):g}",
    )
    if truncated:
        require(any("rank" in note or "zero" in note for note in found.warnings), "no word of the lower rank")
        return f"{found.status}, with directions dropped"

    error = float(np.linalg.norm(found.beta - exact.beta) / np.linalg.norm(exact.beta))
    promised = tol if found.status == "converged" else found.error_estimate
    require(error <= 10 * promised, f"{found.status} promised {promised:.1e}, and the error is {error:.1e}")
    return (
        "precision_limit, a false alarm"
        if found.status != "converged" and error <= tol
        else str(found.status)
    )


def _cut(system: System) -> float:
    """The singular value, beside the largest, up to which the manual lets a direction be dropped."""
    epsilon = float(np.finfo(system.u.dtype).eps)
    return max(16 * min(epsilon, 2.0**-23), 0.6 * epsilon, max(len(system.y), 64) * EPS)


def _clear_rank(u: Array, v: Array, cut: float) -> int:
    """How many singular values are clearly over the ``cut``, with the columns of UV scaled to one size.

    That is the size of a column's terms, at which it is rounded even if they cancel. The margin is 2√n, since norms
    of a matrix with n columns differ by up to √n.
    """
    scaled = u @ v / np.maximum(np.linalg.norm(np.linalg.norm(u, axis=0)[:, None] * v, axis=0), 1e-300)
    return int(np.linalg.matrix_rank(scaled, rtol=2 * v.shape[1] ** 0.5 * cut))


def _lapack(x: Array, y: Array, ridge: float, cut: float) -> Array:
    """lstsq on the product, with its columns scaled to one size."""
    stacked = np.vstack([x, ridge**0.5 * np.eye(x.shape[1])])
    sizes = np.maximum(np.linalg.norm(stacked, axis=0), 1e-300)
    beta: Array = np.linalg.lstsq(stacked / sizes, np.append(y, 0 * sizes), rcond=cut)[0] / sizes
    return beta


def require(holds: Any, otherwise: str, quantity: str = "") -> None:
    if not holds:
        raise Dishonest(otherwise, quantity)
