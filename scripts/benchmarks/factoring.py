"""The suite "factor": the 50 leading components of embeddings, of sparse text and of sparse cells.

The error is the largest relative one of the singular values. The truth comes from a plain Gram loop in double
precision, or for the text from ARPACK at its tightest tolerance. Every contender also saves the scores U.
"""

import os
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peers import bands, open_array
from benchmarks.suites import Case
from benchmarks.workloads import WORKLOADS

K = 50
TRUTH, OUT, SCORES = "singular_values.npy", "factors.zarr", "scores.npy"
#: The rows of a sparse matrix that are made, or made dense, at once.
BAND = 10_000


def write_embeddings(factors: dict[str, Any]) -> None:
    from contextlib import ExitStack

    from benchmarks import datasets
    from benchmarks.workloads import Factors

    described = Factors(**factors)
    with ExitStack() as stack:
        save = datasets.writer(Path("u.zarr"), described, stack)
        for row, block in datasets.blocks_of(described, np.random.default_rng(0)):
            save(row, block)
    os.rename("u.zarr", "x.zarr")
    array = open_array("x.zarr")
    _save_truth(array[band] for band in bands(array))


def write_text(rows: int, words: int = 50_000, topics: int = 300) -> None:
    """TF-IDF of 60 words a row. Half are drawn with popularity 1 / (j + 10), and half from the row's own topic."""
    import scipy.sparse
    from sklearn.feature_extraction.text import TfidfTransformer

    rng = np.random.default_rng(0)

    def draw(count: int, offset: int, shape: Any) -> np.ndarray:
        weights = 1 / (np.arange(count) + offset)
        return rng.choice(count, shape, p=weights / weights.sum()).astype(np.int32)

    vocabularies = draw(words, 1000, (topics, 2000))
    own = vocabularies[draw(topics, 20, (rows, 1)), draw(2000, 10, (rows, 30))]
    columns = np.hstack([draw(words, 10, (rows, 30)), own]).ravel()
    pointers = np.arange(0, len(columns) + 1, 60, dtype=np.int32)
    counts = scipy.sparse.csr_array((np.ones(len(columns)), columns, pointers), (rows, words))
    counts.sum_duplicates()
    scipy.sparse.save_npz("x.npz", TfidfTransformer().fit_transform(counts), compressed=False)
    np.save(TRUTH, arpack(False, 0)["singular_values"])
    os.remove(SCORES)


def write_cells(rows: int, copies: int = 1, genes: int = 2000, types: int = 80) -> None:
    """log(1 + count) in single precision, with 7% of the entries stored. Each type of cell has its own levels.

    The rows are stacked ``copies`` times, which saves drawing them and changes no contender's work.
    """
    import scipy.sparse

    rng = np.random.default_rng(0)
    levels = np.exp(rng.normal(0, 1, genes) + rng.normal(0, 0.7, (types, genes)))
    levels *= 0.084 / levels.mean()
    shares = 1 / (np.arange(types) + 5)

    def band(count: int) -> Any:
        rates = levels[rng.choice(types, count, p=shares / shares.sum())] * rng.lognormal(
            -0.05, 0.3, (count, 1)
        )
        return scipy.sparse.csr_array(np.log1p(rng.poisson(rates), dtype=np.float32))

    blocks = [band(min(BAND, rows - row)) for row in range(0, rows, BAND)]
    _save_truth((block.toarray() for block in blocks), scale=True)
    np.save(TRUTH, np.load(TRUTH) * copies**0.5)
    scipy.sparse.save_npz("x.npz", scipy.sparse.vstack(blocks * copies, format="csr"), compressed=False)


def _save_truth(blocks: Any, scale: bool = False) -> None:
    gram, sums, count = 0.0, 0.0, 0
    for stored in blocks:
        block = np.asarray(stored, float)
        gram, sums, count = gram + block.T @ block, sums + block.sum(axis=0), count + len(block)
    gram = gram - np.outer(sums, sums) / count
    if scale:
        deviations = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal() / count, 1))
        gram = gram / np.outer(deviations, deviations)
    np.save(TRUTH, np.sqrt(np.linalg.eigvalsh(gram)[::-1][:K]))


def incremental_pca() -> dict[str, Any]:
    from sklearn.decomposition import IncrementalPCA

    array, model = open_array("x.zarr"), IncrementalPCA(K)
    for band in bands(array):
        model.partial_fit(array[band])
    with open(SCORES, "wb") as file:
        for band in bands(array):
            model.transform(array[band]).tofile(file)
    return {"passes": 2, "singular_values": model.singular_values_.tolist()}


def _sparse_in_memory(scale: bool) -> Any:
    import scipy.sparse
    from sklearn.preprocessing import StandardScaler

    matrix = scipy.sparse.load_npz("x.npz")
    return StandardScaler(with_mean=False, copy=False).fit_transform(matrix) if scale else matrix


def arpack(scale: bool, tol: float = 1e-6) -> dict[str, Any]:
    """scikit-learn's PCA of the sparse matrix in memory, in its stored precision. It centres within the products."""
    from sklearn.decomposition import PCA

    model = PCA(K, svd_solver="arpack", tol=tol, random_state=0, copy=False)
    np.save(SCORES, model.fit_transform(_sparse_in_memory(scale)))
    return {"singular_values": model.singular_values_.tolist()}


def dask_compressed(source: str, scale: bool) -> dict[str, Any]:
    """A randomized SVD with four power steps. Centring makes each block of a sparse matrix dense."""
    import dask
    import dask.array as da
    from threadpoolctl import threadpool_limits

    if source.endswith(".zarr"):
        matrix = da.from_zarr(source)
    else:
        stored = _sparse_in_memory(scale)
        empty = np.empty((0, 0), stored.dtype)
        sparse = da.from_array(stored, (BAND, -1), name=False, asarray=False, fancy=False, meta=empty)
        matrix = sparse.map_blocks(lambda block: block.toarray(), meta=empty)
    with threadpool_limits(1):
        centred = matrix - matrix.mean(axis=0, dtype=float).astype(matrix.dtype).compute()
        left, values, _ = da.linalg.svd_compressed(centred, K, n_power_iter=4, seed=0, compute=True)
        left, values = dask.compute(left, values)
    np.save(SCORES, left * values)
    return {"singular_values": values.tolist()}


def _error(case: Case, report: dict[str, Any]) -> float:
    return float(np.abs(np.array(report["singular_values"]) / np.load(case.folder / TRUTH) - 1).max())


def _ours(case: Case, source: str, *options: str) -> None:
    arguments = ["factor", "--x", source, "--k", str(K), "--out", OUT, *options]
    case.ours("fk factor", arguments, partial(_error, case), within=1e-6, reads=[source], writes=[OUT])


def _peer(case: Case, name: str, source: str, function: Any, *arguments: Any) -> None:
    case.peer(name, function, arguments, partial(_error, case), reads=[source], writes=[SCORES])


def _embeddings(case: Case, times_fewer: int) -> Case:
    case = replace(case, memory="256MB")
    case.write(write_embeddings, asdict(WORKLOADS["embeddings"].shrunk(case.fewer * times_fewer).factors))
    _ours(case, "x.zarr")
    return case


def embeddings(case: Case) -> None:
    """2,000,000 × 384 in single precision."""
    case = _embeddings(case, 1)
    _peer(case, "IncrementalPCA", "x.zarr", incremental_pca)
    _peer(case, "dask's svd_compressed", "x.zarr", dask_compressed, "x.zarr", False)


def a_tenth_of_the_embeddings(case: Case) -> None:
    _embeddings(case, 10)


def text(case: Case) -> None:
    """500,000 × 50,000."""
    case.write(write_text, 500_000 // case.fewer)
    _ours(case, "x.npz")
    _peer(case, "ARPACK in memory", "x.npz", arpack, False)


def cells(case: Case) -> None:
    """1,000,000 × 2000, scaled."""
    case.write(write_cells, 1_000_000 // case.fewer)
    _ours(case, "x.npz", "--scale")
    _peer(case, "ARPACK in memory", "x.npz", arpack, True)
    _peer(case, "dask's svd_compressed", "x.npz", dask_compressed, "x.npz", True)


def half_of_the_cells(case: Case) -> None:
    """500,000 × 2000, scaled."""
    case.write(write_cells, 25_000 // case.fewer, 20)
    _ours(case, "x.npz", "--scale")
    _peer(case, "ARPACK in memory", "x.npz", arpack, True)


CASES = {
    "embeddings": embeddings,
    "embeddings-tenth": a_tenth_of_the_embeddings,
    "text": text,
    "cells": cells,
    "cells-half": half_of_the_cells,
}
