"""Each safety margin, on input that needs it: the test passes with the margin, and fails with a tenth of it."""

import numpy as np

import fkaczmarz as fk
from fkaczmarz.linalg.factor import Factor, cholesky
from fkaczmarz.linalg.factorization import Factorization
from fkaczmarz.linalg.rank import RankRule
from fkaczmarz.linalg.row_space import RowSpace
from fkaczmarz.linalg.solver import Solver
from honesty_search.exact import Exact
from honesty_search.routes import taking
from problems import conditioned, error, system


def test_refinement_gains_over_two_digits_with_any_gram_matrix_that_is_accepted():
    """``_GRAM_MARGIN``."""
    rates = []
    for seed, condition in enumerate(np.geomspace(1e6, 1e8, 60)):
        u = conditioned(np.random.default_rng(seed), 2000, 4, condition)
        if factor := cholesky(u.T @ u, np.zeros((4, 1)), np.zeros(1), np.ones(4, bool), np.inf):
            rates.append(np.abs(1 - np.linalg.svd(u @ np.linalg.inv(factor.triangle))[1] ** 2).max())
    assert max(rates) < 0.005


def test_the_inverse_norm_is_an_upper_bound_where_singular_values_crowd_together():
    """``_NORM_MARGIN``."""
    triangle = np.linalg.qr(conditioned(np.random.default_rng(0), 300, 300, 3))[1]
    factor = Factor(triangle, np.zeros((300, 1)), np.zeros(1))
    assert Solver(Factorization(factor, RowSpace(), RankRule(300, 300))).inverse_norm >= 3


def test_the_estimate_allows_for_long_sums_that_round_one_way():
    """``_GRAM_ROUNDING``."""
    worst = 0.0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        u = np.where(rng.random((60_000, 2)) < 0.5, 1.1, 0.9) + rng.random(2).round(2)
        y = u @ [1, -1] + rng.integers(-1, 2, len(u)) / 64
        with taking("large"):
            model = fk.fit(u, None, y, intercept=False)
        worst = max(worst, error(model.beta, Exact(u, None, y).beta) / model.error_estimate)
    assert worst < 10


def test_the_estimate_covers_the_error_where_two_heavy_rows_nearly_repeat_each_other():
    """``_JITTER_MARGIN``."""
    worst = 0.0
    for seed in range(30):
        u, _, y = system(30, 4, 4, 0.3, seed=seed)
        u[1], y[1], roots = u[0] + 1e-10 * u[1], y[0] + 1e-10 * y[1], np.where(np.arange(30) < 2, 2.0**60, 1)
        solution = fk.solve(u, None, y, weights=roots**2)
        truth = Exact(u * roots[:, None], None, y * roots).beta
        worst = max(worst, error(solution.beta, truth) / solution.error_estimate)
    assert worst < 1
