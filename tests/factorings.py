"""Matrices that are hard to factor, LAPACK's answers for them, and reading a factor store without fkaczmarz."""

import warnings
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import scipy.sparse
import zarr

import fkaczmarz as fk
from honesty_search.routes import taking

EPS = np.finfo(float).eps
NAMES = "u", "v", "singular_values", "explained_variance_ratio", "mean", "scale"


def factor(x, k, out, *, lanczos=False, **options):
    """The report, with no warning issued. ``lanczos`` takes that method however few the columns are."""
    with taking("lanczos" if lanczos else "plain"), warnings.catch_warnings():
        warnings.simplefilter("error")
        for category in (fk.InputWarning, fk.ConvergenceWarning):
            warnings.simplefilter("ignore", category)
        # An old matplotlib calls what its own dependencies have deprecated.
        warnings.filterwarnings("ignore", module="matplotlib|pyparsing")
        return fk.factor(x, k, out, **({"threads": 1} | options))


def arrays(path):
    with nullcontext(zarr.open_group(path, mode="r")) if Path(path).is_dir() else h5py.File(path) as group:
        return {name: group[name][...] for name in NAMES if name in group}


def standardized(x, center=True, scale=False):
    """(X − mean) / scale, worked out in extended precision."""
    x = x.toarray() if scipy.sparse.issparse(x) else np.asarray(x)
    wide = x.astype(np.clongdouble if x.dtype.kind == "c" else np.longdouble)
    centred = wide - wide[0]
    centred -= centred.mean(axis=0)
    deviations = np.sqrt((np.abs(centred) ** 2).mean(axis=0))
    varies = deviations > len(x) * EPS * np.abs(wide.mean(axis=0))
    result = (centred if center else wide) / (np.where(varies, deviations, 1) if scale else 1)
    return result.astype(complex if x.dtype.kind == "c" else float)


def with_spectrum(rng, m, n, values, dtype=float):
    """An m × n matrix with these singular values, whose columns have the mean 0 if it has rows to spare."""

    def orthonormal(rows, first):
        draws = rng.standard_normal((rows, len(values) + first)).astype(dtype)
        draws += 1j * rng.standard_normal(draws.shape) if dtype is complex else 0
        draws[:, :first] = 1
        return np.linalg.qr(draws)[0][:, first:]

    return orthonormal(m, int(m > len(values))) * values @ orthonormal(n, 0).conj().T


def spectrum(rng, count, k):
    places = np.arange(count)
    kind = rng.choice(["power", "graded", "repeated", "hidden", "cluster", "low rank", "two levels", "flat"])
    values = (1.0 + places) ** -rng.uniform(0.2, 2)
    if kind == "graded":
        values = np.maximum(10.0 ** (-rng.uniform(2, 14) * places / k), 1e-18)
    elif kind == "repeated":
        first = rng.integers(min(k, count))
        values[first : first + rng.choice([2, 5, 40, 90])] = values[first]
    elif kind == "hidden":
        # A few values a little above a cluster that is wider than any block.
        values = 1 + 10 ** rng.uniform(-12, -5) * rng.random(count)
        values[: rng.integers(1, 4)] += 10 ** rng.uniform(-6, -3)
    elif kind == "cluster":
        values[k // 2 : k + 30] = values[min(k // 2, count - 1)]
        values *= 1 + 10 ** rng.uniform(-9, -2) * rng.random(count)
    elif kind == "low rank":
        values[rng.integers(1, k + 1) :] = 0
    elif kind == "two levels":
        values[: rng.integers(1, 4)] *= 10 ** rng.uniform(2, 9)
    elif kind == "flat":
        values = np.linspace(1, rng.uniform(0.5, 0.99), count)
    return np.sort(values)[::-1]


def hard_case(seed):
    """X, K and the options of a seeded case."""
    rng = np.random.default_rng(seed)
    lanczos, k = bool(rng.random() < 0.5), int(rng.choice([1, 2, 3, 6, 12, 20]))
    m = int(rng.choice([3, 15, 60, 250, 400, 3000][: 6 - lanczos]))
    n = int(rng.choice([130, 200, 380] if lanczos else [2, 9, 40, 150]))
    kind = rng.choice(["double", "single", "complex", "integer", "sparse"], p=[0.4, 0.12, 0.08, 0.1, 0.3])
    if kind == "sparse":
        x = (rng.random((m, n)) < rng.choice([0.02, 0.2])) * rng.choice([1, 0.1, rng.lognormal(0, 2)], (m, n))
        x[:, rng.integers(n)] = rng.standard_normal(m) * 10 ** rng.uniform(0, 8) * (rng.random() < 0.5)
    else:
        x = with_spectrum(rng, m, n, spectrum(rng, min(m - 1, n), k), complex if kind == "complex" else float)
    x[0, 0] += not x.any()
    if rng.random() < 0.2:
        x *= 10 ** rng.uniform(-4, 4, n)
    if rng.random() < 0.2:
        x[:, rng.integers(n, size=3)] = x[:, rng.integers(n, size=3)]
    if rng.random() < 0.4:
        x += (
            x.std()
            * 10 ** rng.uniform(0, 11 if kind != "single" else 4)
            * (rng.random(n) < 0.1 + (kind != "sparse"))
        )
    if rng.random() < 0.3:
        x[:, rng.integers(1, n)] = rng.choice([0, 0.1, 1e9 / 3])
    if rng.random() < 0.2:
        x = x[np.argsort(x[:, 0].real)]
    if kind == "integer":
        x = np.round(x / np.abs(x).max() * 10 ** rng.uniform(1, 9)).astype(np.int64) + rng.choice([0, 2**60])
    elif kind == "single":
        x = x.astype(np.float32)
    elif rng.random() < 0.15:
        x *= 10.0 ** rng.choice([-170, -40, 40, 170])
    options = {"center": bool(rng.random() < 0.75), "scale": bool(rng.random() < 0.3), "lanczos": lanczos}
    options |= {"tol": float(rng.choice([1e-2, 1e-4, 1e-6, 1e-6, 1e-6, 1e-10])), "seed": seed}
    return scipy.sparse.csr_array(x) if kind == "sparse" else x, k, options


def check_case(seed, out):
    """Factor a hard case, and hold the result to LAPACK's. Returns the report, or None if it rightly gave none."""
    x, k, options = hard_case(seed)
    a = standardized(x, options["center"], options["scale"])
    # The extra steps that improve the vectors would hide a bound that is too low.
    steps = mock.patch("fkaczmarz.factoring.pca.lanczos._POLISHED_STEPS", 0) if seed % 3 else nullcontext()
    try:
        with steps:
            report = factor(x, k, out, **options)
    except fk.InputError as error:
        sizes = np.abs(a).max(axis=0)
        uneven = options["scale"] and ((sizes > 1e60) | ((sizes > 0) & (sizes < 1e-60))).any()
        assert ("no components" in str(error) and not a.any()) or (
            "too wide a range" in str(error) and uneven
        ), error
        return None
    if report["status"] == "not_converged":
        values = np.linalg.svd(a / np.abs(a).max(), compute_uv=False)
        assert "has not halved" in report["warnings"][-1] and values[k + 10] > 0.99 * values[k - 1]
        return None
    size = np.abs(a).max()
    truth, found = np.linalg.svd(a / size, compute_uv=False), arrays(out)
    values, count = found["singular_values"] / size, report["k"]
    assert report["status"] == (
        "converged" if report["error_estimate"] <= options["tol"] else "precision_limit"
    )
    # LAPACK's own values are off by a few ε of the largest.
    errors = np.maximum(np.abs(values - truth[:count]) - 4 * EPS * truth[0], 0) / truth[:count]
    assert errors.max() <= report["error_estimate"]
    np.testing.assert_allclose(found["v"] @ found["v"].conj().T, np.eye(count), atol=1e-12)
    np.testing.assert_allclose(found["u"] / size, a / size @ found["v"].conj().T, atol=1e-11 * truth[0])
    assert any("has rank" in note for note in report["warnings"]) == (count < k)
    if count < min(k, len(truth)):
        saved = np.finfo(x.dtype).eps if x.dtype.kind != "i" else 0
        assert truth[count] <= max(1e-11, 20 * saved**0.5) * np.linalg.norm(truth)
    if report["status"] != "converged" and options["tol"] >= 1e-6:
        assert truth[count - 1] < 1e-5 * truth[0]
    return report | {
        "error": errors.max(),
        "lost": truth[count] / truth[0] if count < min(k, len(truth)) else 0,
    }
