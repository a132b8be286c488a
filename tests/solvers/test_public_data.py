"""Certified and published problems."""

import re

import numpy as np
import pytest
import scipy.io
import scipy.linalg

import fkaczmarz as fk
from problems import dense_answer, error

DEGREES = {"Filip": 10, "Norris": 1, "Wampler1": 5, "Wampler4": 5}


def correct_digits(beta, certified):
    return -np.log10(max(np.max(np.abs(beta - certified) / np.abs(certified)), 1e-15))


@pytest.mark.parametrize("method", ["auto", "direct"])
@pytest.mark.parametrize("name", ["Filip", "Longley", "NoInt1", "Norris", "Wampler1", "Wampler4"])
def test_nist_digits_are_within_one_of_lapack(data, name, method):
    path = data / "nist" / f"{name}.dat"
    certified = np.array(re.findall(r"^\s+B\d+\s+(\S+)", path.read_text(), re.MULTILINE), float)
    table = np.loadtxt(path, skiprows=60)
    y, x = table[:, 0], table[:, 1:]
    if name in DEGREES:
        x = x ** np.arange(DEGREES[name] + 1)
    elif name == "Longley":
        x = np.column_stack([np.ones(len(x)), x])
    q, r = scipy.linalg.qr(x, mode="economic")
    lapack = correct_digits(scipy.linalg.solve_triangular(r, q.T @ y), certified)
    solution = fk.solve(x, None, y, tol=1e-14, method=method)
    print(f"{name}: {correct_digits(solution.beta, certified):.1f} digits, LAPACK {lapack:.1f}")
    assert solution.rank == x.shape[1]
    assert correct_digits(solution.beta, certified) >= lapack - 1


@pytest.mark.parametrize("name", ["illc1033", "well1850"])
def test_harwell_boeing(data, name):
    matrix, rhs = (data / "harwell_boeing" / f"{name}{suffix}.mtx.gz" for suffix in ("", "_rhs1"))
    solution = fk.solve(matrix, None, rhs)
    truth = np.linalg.lstsq(scipy.io.mmread(matrix).toarray(), scipy.io.mmread(rhs))[0]
    print(f"{name}: {error(solution.beta, truth):.1e}")
    assert solution.status == "converged"
    assert error(solution.beta, truth) < 1e-7


@pytest.mark.filterwarnings("ignore:Maximum number of iterations")
@pytest.mark.parametrize("suffix", ["zarr", "h5"])
@pytest.mark.parametrize(("name", "k"), [("wine", 5), ("bike", 8)])
def test_nmf_factors_of_real_data(data, name, k, suffix, tmp_path):
    from sklearn.decomposition import NMF

    if name == "wine":
        table = np.loadtxt(data / "wine/winequality-red.csv", delimiter=";", skiprows=1)
    else:
        table = np.loadtxt(data / "bike/hour.csv", delimiter=",", skiprows=1, usecols=[*range(2, 11), 16])
    model = NMF(k, init="nndsvda", random_state=0)
    u, v, y = model.fit_transform(table[:, :-1]), model.components_, table[:, -1]
    fk.pack(u, tmp_path / f"u.{suffix}")
    fk.pack(v, tmp_path / f"v.{suffix}", rows_only=True)
    solution = fk.solve(tmp_path / f"u.{suffix}", tmp_path / f"v.{suffix}", y, method="rek-rk")
    print(f"{name}: {error(solution.beta, dense_answer(u, v, y)):.1e} in {solution.seconds:.1f} s")
    assert solution.status == "converged"
    assert error(solution.beta, dense_answer(u, v, y)) < 1e-7
