"""Dependent columns through a Gram matrix and a second pass, against LAPACK's QR and least squares."""

import numpy as np
import pytest
import scipy.sparse as sp

from fkaczmarz.design.design import Design, Scaling
from fkaczmarz.design.passes.reducer import Reducer
from fkaczmarz.io.store import ArrayStore
from fkaczmarz.linalg.split import Split
from fkaczmarz.runtime.threads import ThreadRunner
from problems import conditioned, error, gaussian, quietly


def by_split(a, b):
    rows = Design(ArrayStore("A", a), ArrayStore("b", b), scaling=Scaling(b.dtype))
    with ThreadRunner(1) as runner:
        reducer = Reducer(rows, runner.reduce, 2**24, 1)
        job, spans = reducer.gram_job()
        split = Split.of(sums := runner.reduce(job, rows, spans))
        if not (split and split.pays):
            return None
        return split.factor(sums + runner.reduce(reducer.remainders_job(split), rows, spans))


@pytest.mark.parametrize("seed", range(24))
def test_singular_values_and_fit_are_those_of_qr(seed):
    """Columns of any size, of which one is zero and three are within 1e-5 to 0 of the span of the others."""
    rng, complex = np.random.default_rng(seed), seed % 4 == 0
    free = conditioned(rng, 3000, 16, rng.choice([1, 30]), complex)
    near = free @ gaussian(rng, 16, 3) / 4
    near += rng.choice([0, 1e-11, 1e-8, 1e-5]) * gaussian(rng, 3000, 3) / 55
    scales = 10.0 ** rng.integers(-6, 7, 20)
    a = np.hstack([free, near, np.zeros((3000, 1))])[:, rng.permutation(20)] * scales
    b = gaussian(rng, 3000, 2, complex=complex)
    factor = by_split(a, b)
    assert not np.tril(factor.triangle, -1).any()
    found, known = (np.linalg.svd(each / scales, compute_uv=False) for each in (factor.triangle, a))
    np.testing.assert_allclose(found, known, rtol=1e-6, atol=1e-14)
    x = gaussian(rng, 20, 2) / scales[:, None]
    left = np.hypot(np.linalg.norm(factor.projected - factor.triangle @ x, axis=0), factor.leftover)
    np.testing.assert_allclose(left, np.linalg.norm(b - a @ x, axis=0), rtol=1e-11)


def test_a_matrix_that_is_ill_conditioned_throughout_is_left_to_qr():
    rng = np.random.default_rng(0)
    assert by_split(conditioned(rng, 500, 20, 1e10), gaussian(rng, 500, 1)) is None


@pytest.mark.parametrize("noise", [0, 1])
def test_one_hot_groups_get_the_shortest_answer_without_reflections(noise, monkeypatch, tmp_path):
    rng, m, levels = np.random.default_rng(0), 100_000, (7, 50, 140)
    groups = [
        sp.csr_array((np.ones(m), rng.integers(n, size=m), np.arange(m + 1)), (m, n + 1)) for n in levels
    ]
    u = sp.hstack(groups, format="csr")
    y = u @ gaussian(rng, 200) + noise * gaussian(rng, m)
    monkeypatch.delattr(Reducer, "qr_job")
    assert quietly(u, None, y, max_passes=1.5, checkpoint=tmp_path / "state").status == "not_converged"
    solution = quietly(u, None, y, checkpoint=tmp_path / "state")
    assert (solution.status, solution.rank) == ("converged", 195) and solution.passes < 3.3
    assert error(solution.beta, np.linalg.pinv((u.T @ u).toarray(), 1e-10, hermitian=True) @ (u.T @ y)) < 1e-7


def test_surplus_components_in_single_precision_are_dropped(monkeypatch):
    monkeypatch.setenv("FK_ROUTE", "large")
    rng = np.random.default_rng(0)
    left, mixing, right = gaussian(rng, 80_000, 28), gaussian(rng, 28, 30), gaussian(rng, 30, 50)
    y = left @ gaussian(rng, 28) + gaussian(rng, len(left))
    activities = []
    solution = quietly(
        (left @ mixing).astype("f4"), right, y, progress=lambda name, _: activities.append(name)
    )
    assert "reducing the dependent columns of U" in activities
    assert (solution.status, solution.rank) == ("converged", 28)
    assert error(solution.beta, np.linalg.pinv(mixing @ right) @ np.linalg.lstsq(left, y)[0]) < 1e-5
