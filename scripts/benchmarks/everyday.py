"""Inputs that people bring besides large arrays of one target: half precision, thousands of targets, small calls."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.suites import Case

_BAND = 8192


def _open(name: str) -> Any:
    if name.endswith(".zarr"):
        import zarr

        return zarr.open_array(name, mode="r")
    array = np.load(name, mmap_mode="r")
    if array.dtype.kind == "V":
        import ml_dtypes

        return array.view(ml_dtypes.bfloat16)
    return array


def write(name: str, m: int, k: int, n: int, targets: int, dtype: str) -> None:
    """Correlated rows as ``name``, y.npy, and if n is not 0, v.npy."""
    import ml_dtypes
    import zarr

    from benchmarks.datasets import CHUNK_BYTES, correlated

    rng = np.random.default_rng(0)
    rows, x = correlated(k, rng), rng.standard_normal((k, targets), "f4")
    stored = np.dtype(ml_dtypes.bfloat16 if dtype == "bfloat16" else dtype)
    height = CHUNK_BYTES // (k * stored.itemsize)
    if name.endswith(".zarr"):
        u = zarr.create_array(name, shape=(m, k), dtype=stored, chunks=(height, k), compressors=None)
    else:
        u = np.lib.format.open_memmap(name, "w+", stored, (m, k))
    y = np.lib.format.open_memmap("y.npy", "w+", "f4" if targets > 1 else "f8", (m, targets))
    for low in range(0, m, height):
        block = rows(min(height, m - low)).astype(stored)
        u[low : low + height], fitted = block, block.astype("f4") @ x
        y[low : low + height] = 3 + fitted + fitted.std() * rng.standard_normal(fitted.shape, "f4")
    if n:
        np.save("v.npy", rng.standard_normal((k, n)))


def gram_loop(name: str, has_v: bool, ridge: float, intercept: bool, out: str) -> dict[str, Any]:
    """The normal equations, added up over bands of rows in double precision."""
    u, y = _open(name), np.load("y.npy", mmap_mode="r")
    (m, k), height = u.shape, getattr(u, "chunks", (_BAND,))[0]
    gram, products, sums, totals = np.zeros((k, k)), np.zeros((k, y.shape[1])), np.zeros(k), 0.0
    for low in range(0, m, height):
        block, values = np.asarray(u[low : low + height], float), np.asarray(y[low : low + height], float)
        gram += block.T @ block
        products += block.T @ values
        if intercept:
            sums, totals = sums + np.ones(len(block)) @ block, totals + np.ones(len(block)) @ values
    gram -= np.outer(sums, sums) / m
    gram[range(k), range(k)] += ridge
    beta = np.linalg.solve(gram, products - sums[:, None] * totals / m)
    if has_v:
        v = np.load("v.npy")
        beta = v.T @ np.linalg.solve(v @ v.T, beta)
    np.save(out, beta)
    return {"passes": 1}


def write_truth(*arguments: Any) -> None:
    """These matrices are well enough conditioned for the normal equations to hold 11 digits."""
    gram_loop(*arguments, "truth.npy")


def error_of(name: str) -> float:
    if name.endswith(".h5"):
        import h5py

        with h5py.File(name) as file:
            beta = file["beta"][...]
    else:
        beta = np.load(name)
    truth = np.load("truth.npy")
    return float(
        (np.linalg.norm(beta.reshape(truth.shape) - truth, axis=0) / np.linalg.norm(truth, axis=0)).max()
    )


def _beside_the_gram_loop(
    case: Case, command: str, u: str, m: int, k: int, n: int, targets: int, dtype: str
) -> None:
    """A solve has the ridge 1, and a fit has an intercept."""
    fits, files = command == "fit", [u, "y.npy"]
    problem, out = [u, bool(n), float(not fits), fits], "model.h5" if fits else "beta.npy"
    case.write(write, u, max(m // case.fewer, 2 * k), k, n, targets, dtype)
    case.write(write_truth, *problem)
    check = lambda name: lambda _: case.call(error_of, name)  # noqa: E731
    case.peer(
        "Gram loop", gram_loop, [*problem, "peer.npy"], check("peer.npy"), reads=files, writes=["peer.npy"]
    )
    options = [
        "--u",
        u,
        "--y",
        "y.npy",
        "--out",
        out,
        *["--v", "v.npy"] * bool(n),
        *["--ridge", "1"] * (not fits),
    ]
    case.ours(f"fk {command}", [command, *options], check(out), within=1e-7, reads=files, writes=[out])


def _half(dtype: str, case: Case) -> None:
    _beside_the_gram_loop(
        case.variant("under 1GB", memory="1GB"), "solve", "u.npy", 100_000, 2048, 0, 1, dtype
    )


def _fit(u: str, m: int, k: int, n: int, targets: int, case: Case) -> None:
    _beside_the_gram_loop(case, "fit", u, m, k, n, targets, "float32")


def _wide_v(case: Case) -> None:
    _fit("u.npy", 50_000, 128, 500_000 // case.fewer, 1, case)


def write_beta() -> None:
    np.save("beta.npy", np.random.default_rng(0).standard_normal(np.load("u.npy", mmap_mode="r").shape[1]))


def error_of_predictions(name: str) -> float:
    """Of the first rows."""
    truth = np.load("u.npy", mmap_mode="r")[:_BAND] @ np.load("beta.npy")
    found = np.loadtxt(name, max_rows=_BAND) if name.endswith(".csv") else np.load(name)[:_BAND]
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def _predictions(case: Case) -> None:
    """5,000,000 of them, as .npy and as CSV. U is narrow, so that writing is most of the work."""
    case.write(write, "u.npy", 5_000_000 // case.fewer, 20, 0, 1, "float32")
    case.write(write_beta)
    for out in "p.npy", "p.csv":
        arguments = ["predict", "--u", "u.npy", "--beta", "beta.npy", "--out", out]
        check = lambda _, out=out: case.call(error_of_predictions, out)  # noqa: E731
        case.variant(out[2:]).ours(
            "fk predict", arguments, check, within=1e-12, reads=["u.npy"], writes=[out]
        )


def small_calls(rounds: int) -> dict[str, float]:
    """The median milliseconds for a fit and a prediction of 1000 × 20, with the two estimators taking turns."""
    from sklearn.linear_model import Ridge

    from fkaczmarz.sklearn import Regressor

    rng = np.random.default_rng(0)
    x = rng.standard_normal((1000, 20))
    y = x.sum(axis=1) + rng.standard_normal(1000)
    times: dict[str, list[float]] = {"Ridge": [], "Regressor": []}
    for _ in range(rounds):
        found = []
        for name, estimator in ("Ridge", Ridge(1.0)), ("Regressor", Regressor(ridge=1.0)):
            started = time.perf_counter()
            found.append(estimator.fit(x, y).predict(x))
            times[name].append(1e3 * (time.perf_counter() - started))
        np.testing.assert_allclose(*found, atol=1e-10)
    return {name: float(np.median(each)) for name, each in times.items()}


def _regressor(case: Case) -> None:
    """This one is timed within a running process, so it is printed and not kept."""
    found = case.call(small_calls, 200)
    print(
        f"{case.case}: Ridge {found['Ridge']:.2f} ms, Regressor {found['Regressor']:.2f} ms, "
        f"{found['Ridge'] / found['Regressor']:.2f} times as fast"
    )


CASES: dict[str, Callable[[Case], None]] = {
    "float16": partial(_half, "float16"),
    "bfloat16": partial(_half, "bfloat16"),
    "targets": partial(_fit, "u.npy", 100_000, 384, 0, 2000),
    "recommender": partial(_fit, "u.npy", 5_000_000, 100, 50_000, 1),
    "embeddings": partial(_fit, "u.zarr", 2_000_000, 384, 5000, 1),
    "midsize": partial(_fit, "u.npy", 50_000, 128, 5000, 1),
    "wide-v": _wide_v,
    "predictions": _predictions,
    "regressor": _regressor,
}
