"""The suite "kinds": NMF of documents, ALS of ratings, and a PCA of genotypes with gaps.

The error is ‖X − UV‖² / ‖X‖² for NMF, the RMSE on ratings that no contender saw for ALS, and the largest relative
error of the singular values for the genotypes. The documents need FK_DATA, and cmfrec runs only if it is installed.
"""

import os
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.suites import Case

K, RIDGE = 32, 15
OUT, SAVED = "factors.zarr", "factors.npz"
#: The iterations after which scikit-learn is also stopped, for its time to about the loss of fk.
FEWER_ITERATIONS = 50


def write_documents(rows: int) -> None:
    """Each has 70% of the words of one real review, and 30% of those of another."""
    import scipy.sparse

    reviews = scipy.sparse.load_npz(Path(os.environ["FK_DATA"], "reviews", "term_counts.npz")).astype(float)
    rng = np.random.default_rng(0)
    first, second = (reviews[rng.integers(reviews.shape[0], size=rows)] for _ in range(2))
    for part, share in (first, 0.7), (second, 0.3):
        part.data *= rng.random(part.nnz) < share
    scipy.sparse.save_npz("x.npz", scipy.sparse.csr_array(first + second), compressed=False)


def write_ratings(count: int) -> None:
    """Half-stars from 20 tastes and noise. Users' activity is lognormal, and item j has popularity 1 / (j + 50)."""
    import pyarrow as pa
    import pyarrow.parquet
    import scipy.sparse

    rng = np.random.default_rng(0)
    users, items = count // 140, max(1000, count // 1000)
    activity, popularity = rng.lognormal(0, 1, users), 1 / (np.arange(items) + 50)
    user, item = (
        rng.choice(len(each), count * 3 // 2, p=each / each.sum()) for each in (activity, popularity)
    )
    pairs = np.sort(user * items + item)
    pairs = rng.permutation(pairs[np.diff(pairs, prepend=-1) > 0])[: count + count // 20]
    user, item = np.divmod(pairs, items)
    value = (
        3.5
        + rng.normal(0, 0.4, users)[user]
        + rng.normal(0, 0.4, items)[item]
        + rng.normal(0, 0.75, len(user))
    )
    for strength in 0.3 / np.sqrt(np.arange(1, 21)):
        value += strength * rng.standard_normal(users)[user] * rng.standard_normal(items)[item]
    value, tested = np.clip(np.round(2 * value) / 2, 0.5, 5), len(pairs) // 21
    np.savez("test.npz", user=user[:tested], item=item[:tested], value=value[:tested])
    places = user[tested:].astype(np.int32), item[tested:].astype(np.int32)
    matrix = scipy.sparse.csr_array((value[tested:].astype(np.float32), places), (users, items))
    scipy.sparse.save_npz("x.npz", matrix, compressed=False)
    listed = matrix.tocoo()
    table = pa.table({"user": listed.row, "item": listed.col, "rating": listed.data})
    pyarrow.parquet.write_table(table, "x.parquet")


def write_genotypes(people: int, variants: int) -> None:
    """Five populations, with 1% of the calls missing."""
    from bed_reader import to_bed

    rng = np.random.default_rng(0)
    shares = np.clip(rng.uniform(0.1, 0.9, variants) + rng.normal(0, 0.08, (5, variants)), 0.01, 0.99)
    calls = rng.binomial(2, shares[rng.integers(5, size=people)]).astype(float)
    calls[rng.random(calls.shape) < 0.01] = np.nan
    to_bed("x.bed", calls)
    filled = np.nan_to_num(calls - np.nanmean(calls, axis=0))
    np.save("singular_values.npy", np.sqrt(np.linalg.eigvalsh(filled @ filled.T)[::-1][:10]))


def compile_loops(kind: str) -> None:
    """Only the first run after an installation does this."""
    import fkaczmarz as fk

    ridge = RIDGE if kind == "als" else None
    fk.factor(np.random.default_rng(0).random((400, 300)), 2, OUT, kind=kind, ridge=ridge, tol=1e-3)


def scikit_learn(iterations: int) -> dict[str, Any]:
    import warnings

    import scipy.sparse
    from sklearn.decomposition import NMF

    model = NMF(K, max_iter=iterations, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        np.savez(SAVED, u=model.fit_transform(scipy.sparse.load_npz("x.npz")), v=model.components_)
    return {"passes": 2 * model.n_iter_}


def cmfrec() -> dict[str, Any]:
    """Its defaults: ten iterations of three conjugate-gradient steps, in single precision."""
    import scipy.sparse
    from cmfrec import CMF

    model = CMF(k=K, lambda_=RIDGE, verbose=False).fit(
        scipy.sparse.coo_matrix(scipy.sparse.load_npz("x.npz"))
    )
    u, v = np.column_stack([model.A_, model.user_bias_]), np.vstack([model.B_.T, np.ones(len(model.B_))])
    np.savez(SAVED, u=u, v=v, mean=model.glob_mean_ + model.item_bias_)
    return {}


def _factors() -> dict[str, np.ndarray]:
    """Those of the last contender."""
    import zarr

    if os.path.exists(SAVED):
        return dict(np.load(SAVED))
    return {name: array[...] for name, array in zarr.open_group(OUT, mode="r").arrays()}


def share_of_squares() -> float:
    import scipy.sparse

    x, found = scipy.sparse.load_npz("x.npz"), _factors()
    u, v, total = found["u"], found["v"], x.data @ x.data
    assert u.min() >= 0 and v.min() >= 0
    return float((total - 2 * np.vdot(x @ v.T, u) + np.vdot(u.T @ u, v @ v.T)) / total)


def held_out_rmse() -> float:
    import pandas as pd

    found, test = _factors(), np.load("test.npz")
    user, item = (
        pd.Index(found[axis]).get_indexer(test[name]) if axis in found else test[name]
        for axis, name in (("sample", "user"), ("feature", "item"))
    )
    predicted = found["mean"][item] + np.einsum("ij,ij->i", found["u"][user], found["v"].T[item])
    return float(np.sqrt(np.mean(np.square(predicted - test["value"])[(user >= 0) & (item >= 0)])))


def _judged(case: Case, judge: Any, report: dict[str, Any]) -> float:
    """Contenders differ in the fourth digit, which the table does not show."""
    error = float(case.call(judge))
    print(f"{judge.__name__}: {error:.6f}", flush=True)
    return error


def _factor(source: str, kind: str, *options: str) -> list[str]:
    return ["factor", "--x", source, "--k", str(K), "--kind", kind, "--out", OUT, *options]


def _documents(case: Case, rows: int) -> Case:
    case = replace(case, memory="384MB")
    case.write(write_documents, rows // case.fewer)
    case.call(compile_loops, "nmf")
    check = partial(_judged, case, share_of_squares)
    case.ours("fk factor", _factor("x.npz", "nmf"), check, within=0.8, reads=["x.npz"], writes=[OUT])
    return case


def nmf(case: Case) -> None:
    """200,000 × 3000."""
    case = _documents(case, 200_000)
    check = partial(_judged, case, share_of_squares)
    for name, iterations in ("NMF", 200), (f"NMF, {FEWER_ITERATIONS} iterations", FEWER_ITERATIONS):
        replace(case, repeats=1).peer(
            name, scikit_learn, [iterations], check, reads=["x.npz"], writes=[SAVED]
        )


def a_tenth_of_the_documents(case: Case) -> None:
    _documents(case, 20_000)


def als(case: Case) -> None:
    """10,000,000 ratings, as a sparse matrix and as a table."""
    case.write(write_ratings, 10_000_000 // case.fewer)
    case.call(compile_loops, "als")
    check = partial(_judged, case, held_out_rmse)
    for each, source, options in (case, "x.npz", []), (case.variant("long"), "x.parquet", ["--long"]):
        arguments = _factor(source, "als", "--ridge", str(RIDGE), *options)
        each.ours("fk factor", arguments, check, within=1.1, reads=[source], writes=[OUT])
    if find_spec("cmfrec"):
        case.peer("cmfrec", cmfrec, [], check, reads=["x.npz"], writes=[SAVED])


def genotypes(case: Case) -> None:
    """2000 × 20,000."""
    case.write(write_genotypes, 2000, 20_000 // case.fewer)

    def error(report: dict[str, Any]) -> float:
        return float(
            np.abs(report["singular_values"] / np.load(case.folder / "singular_values.npy") - 1).max()
        )

    arguments = ["factor", "--x", "x.bed", "--k", "10", "--missing", "mean", "--out", OUT]
    case.ours("fk factor", arguments, error, within=1e-6, reads=["x.bed"], writes=[OUT])


CASES = {"nmf": nmf, "nmf-tenth": a_tenth_of_the_documents, "als": als, "genotypes": genotypes}
