"""Every method on every cell of the paper's Table 3: it converges, or says that it cannot, as theory predicts."""

from itertools import permutations, product

import numpy as np
import pytest

import fkaczmarz as fk
from problems import dense_answer, error, quietly, system

STEPS = ("rk", "rek", "rgs", "regs")
METHODS = ("auto", "pcg", "direct", *STEPS, *map("-".join, product(STEPS, STEPS)))
# A system with m < k and m < n has a solution for every y.
CELLS = [
    (m, k, n, noise) for m, k, n in permutations((4, 12, 36)) for noise in (0, 0.5) if m > 4 or not noise
]


def reaches_the_answer(method, m, k, n, noise):
    if method in ("auto", "pcg", "direct"):
        return True
    if "-" not in method:
        # Table 1: RK needs a consistent system, and RGS a unique solution.
        return {"rk": not noise, "rgs": n <= min(m, k)}.get(method, True)
    on_u, on_v = method.split("-")
    white = k < min(m, n) or (n < k < m and not noise)
    return white and not (on_u == "rk" and noise) and not (on_v == "rgs" and n > k)


@pytest.mark.parametrize("complex", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize(("m", "k", "n", "noise"), CELLS)
def test_every_method_on_every_cell(m, k, n, noise, complex):
    u, v, y = system(m, k, n, noise, complex)
    truth = dense_answer(u, v, y)
    for method in METHODS:
        solution = quietly(u, v, y, method=method)
        if reaches_the_answer(method, m, k, n, noise):
            assert solution.status == "converged", (method, solution.warnings)
            assert error(solution.beta, truth) < 1e-7, method
            assert solution.residual_norm == pytest.approx(
                np.linalg.norm(y - u @ v @ solution.beta), abs=1e-9
            )
        else:
            assert solution.status == "not_converged", method
            assert "`method=" in solution.warnings[-1]
            assert error(solution.beta, truth) > 1e-7, method


@pytest.mark.parametrize("method", ["rk-rk", "rek-rk", "rgs-regs", "rek-rgs", "rk", "regs", "rgs"])
@pytest.mark.parametrize(("m", "k", "n", "noise"), CELLS)
def test_the_papers_schedule_agrees(m, k, n, noise, method):
    u, v, y = system(m, k, n, noise, seed=1)
    solution = quietly(u, v, y, method=method, schedule="paper")
    assert (solution.status == "converged") == reaches_the_answer(method, m, k, n, noise)
    assert (error(solution.beta, dense_answer(u, v, y)) < 1e-7) == (solution.status == "converged")


@pytest.mark.parametrize("method", ["rk-rk", "rek-rk"])
def test_a_dead_component_is_reported_although_the_residual_is_zero(method):
    u, v, _ = system(200, 20, 50)
    u[:, 3] = 0
    y = u @ v @ np.ones(50)
    with pytest.warns(fk.ConvergenceWarning, match="rank-deficient"):
        solution = fk.solve(u, v, y, method=method)
    assert solution.residual_norm < 1e-6 * np.linalg.norm(y)
    assert solution.error_estimate == pytest.approx(error(solution.beta, dense_answer(u, v, y)), rel=0.2)


def test_a_component_that_is_dead_in_both_factors_does_no_harm():
    u, v, y = system(200, 20, 50, 0.1)
    u[:, 3], v[3] = 0, 0
    solution = fk.solve(u, v, y, method="rek-rk")
    assert (solution.status, solution.rank) == ("converged", 19)
    assert error(solution.beta, dense_answer(u, v, y)) < 1e-7


def test_rk_rk_on_noise_names_rek_rk():
    with pytest.warns(fk.ConvergenceWarning, match="rek-rk"):
        solution = fk.solve(*system(40_000, 30, 60, 0.01), method="rk-rk")
    assert solution.passes < 1.5


@pytest.mark.parametrize("method", ["rk-rk", "rek-rk", "rgs-rk", "rek"])
def test_hopeless_conditioning_ends_by_itself_without_rebalancing(method):
    u, v, _ = system(300, 20, 40)
    u = u * np.geomspace(1, 1e-8, 20) @ np.linalg.qr(v[:, :20])[0]
    with pytest.warns(fk.ConvergenceWarning, match="ill-conditioned"):
        fk.solve(u, v, u @ v @ np.ones(40), method=method, schedule="paper")


@pytest.mark.parametrize("method", ["rgs", "rgs-rgs", "rgs-regs", "rek-rek", "rek"])
@pytest.mark.parametrize("k", [1, 2, 3])
def test_slow_white_cells_are_waited_for(k, method, monkeypatch):
    monkeypatch.setattr("fkaczmarz.solvers.kaczmarz.rebalancing._CRAWL", np.inf)
    for seed in range(6, 12):
        u, v, y = system(200, k, k, 0.5, seed=seed)
        if np.linalg.cond(v) < 25:
            assert error(fk.solve(u, v, y, method=method).beta, dense_answer(u, v, y)) < 1e-7


def test_a_side_that_starts_with_nothing_to_do_is_not_left_resting():
    u, _, y = system(3000, 100, 1, 0.5)
    for seed in range(4):
        solution = fk.solve(u, np.eye(100, 120), y, method="rgs-regs", seed=seed)
        assert error(solution.beta[:100], dense_answer(u, None, y)) < 1e-7
