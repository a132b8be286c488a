"""Sparse U and V are solved without being expanded, against the normal equations in SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp

import fkaczmarz as fk
from fkaczmarz.design.blocks.sparse import SparseBlock
from fkaczmarz.io.arrays.sparse.store import SparseStore
from fkaczmarz.runtime.passes import threads_of_block
from problems import error, gaussian, quietly

#: Large enough that neither is held in memory as a dense matrix.
M, K, N = 100_000, 200, 20_000


def counts(rng, rows, columns, each, dtype=float):
    """Uneven rows, with indices that are out of order and repeat."""
    pointers = np.concatenate([[0], rng.poisson(each, rows).cumsum()])
    values = rng.integers(1, 5, pointers[-1]).astype(dtype)
    values = values * (1 + 2j) if values.dtype.kind == "c" else values
    return sp.csr_array((values, rng.integers(columns, size=pointers[-1]), pointers), (rows, columns))


@pytest.fixture
def never_expanded(monkeypatch):
    def refuse(*_):
        raise AssertionError("a sparse matrix was expanded")

    monkeypatch.setattr(SparseStore, "read_into", refuse)
    monkeypatch.setattr(SparseBlock, "dense", refuse)


@pytest.mark.parametrize(
    ("method", "dtype", "weighted"),
    [("auto", "f4", False), ("pcg", "i1", True), ("direct", "f8", True), ("pcg", "c16", False)],
)
def test_both_factors_stay_sparse(method, dtype, weighted, never_expanded):
    rng = np.random.default_rng(0)
    u, v, y = counts(rng, M, K, 3, dtype), counts(rng, K, N, 300), gaussian(rng, M, 2)
    weights = rng.uniform(0, 2, M) if weighted else np.ones(M)
    solution = quietly(u, v, y, method=method, weights=weights if weighted else None)
    roots = weights[:, None] ** 0.5
    a = sp.diags_array(roots[:, 0]) @ u
    x = np.linalg.solve((a.conj().T @ a).toarray(), a.conj().T @ (roots * y))
    assert solution.status == "converged"
    assert error(solution.beta, v.T @ np.linalg.solve((v @ v.T).toarray(), x)) < 1e-7
    assert solution.bytes_read < solution.passes * M * K * u.dtype.itemsize / 5


def test_transposes_and_predictions_stay_sparse(never_expanded):
    rng = np.random.default_rng(1)
    u, v, beta = counts(rng, M, K, 3), counts(rng, K, N, 300), gaussian(rng, N, 3)
    found = fk.predict(u.T.tocsr(), v.T.tocsc(), beta, transpose_u=True, transpose_v=True)
    np.testing.assert_allclose(found, u @ (v @ beta), atol=1e-10)


@pytest.mark.parametrize("density", [0.01, 0.5])
def test_gram_matrix_of_a_block(density):
    matrix = sp.random_array((900, 400), density=density, rng=0, format="csr", dtype=complex)
    factors = np.arange(900.0)[:, None]
    dense = factors * matrix.toarray()
    threads_of_block.set(3)
    found = SparseBlock(matrix, np.dtype(complex), factors).gram()
    threads_of_block.set(1)
    np.testing.assert_allclose(found, dense.conj().T @ dense, rtol=1e-11, atol=1e-6)


def test_a_large_one_resumes_only_on_the_same_entries(tmp_path, never_expanded):
    rng = np.random.default_rng(2)
    u = counts(rng, 300_000, 500, 2)
    y, options = gaussian(rng, 300_000, 1), {"method": "pcg", "checkpoint": tmp_path / "state"}
    assert quietly(u, None, y, max_passes=2, **options).status == "not_converged"
    other = u.copy()
    other.data[-1] += 1
    with pytest.raises(fk.InputError, match="different U"):
        quietly(other, None, y, **options)
    solution = quietly(u, None, y, **options)
    assert solution.resumed and error(solution.beta, np.linalg.solve((u.T @ u).toarray(), u.T @ y)) < 1e-7


def test_parts_and_singular_values_stay_sparse_and_unchanged(tmp_path, never_expanded):
    rng = np.random.default_rng(3)
    u, v, s, y = counts(rng, M, K, 3), counts(rng, K, N, 300), rng.uniform(1, 2, K), gaussian(rng, M)
    for index, part in enumerate((u[:1000], u[1000:])):
        sp.save_npz(tmp_path / f"u{index}.npz", part, compressed=False)
    before = u.indices.copy(), v.indices.copy()
    solutions = [quietly(source, v, y, s=s) for source in (u, tmp_path / "u*.npz")]
    assert all(map(np.array_equal, before, (u.indices, v.indices)))
    x = np.linalg.solve((u.T @ u).toarray(), u.T @ y) / s
    for solution in solutions:
        assert error(solution.beta, v.T @ np.linalg.solve((v @ v.T).toarray(), x)) < 1e-7


def test_nan_is_placed():
    u = counts(np.random.default_rng(4), M, K, 3)
    row = int(np.flatnonzero(np.diff(u.indptr))[-5])
    u.data[u.indptr[row]] = np.nan
    with pytest.raises(fk.InputError, match=f"NaN at row {row}, column {u.indices[u.indptr[row]]} "):
        fk.solve(u, None, np.ones(M))
