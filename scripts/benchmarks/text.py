"""Text: a fit to a table in one CSV file, and a solve with a sparse matrix in a Matrix Market file."""

from typing import Any

import numpy as np

from benchmarks.suites import Case

_FEATURES, _CHUNK_ROWS = 50, 50_000
_SPARSE_COLUMNS, _ENTRIES_PER_ROW = 2000, 10


def write_table(rows: int) -> None:
    """The features and y, with eight decimals, and LAPACK's fit to the numbers as they were written."""
    generator, triangle = np.random.default_rng(0), np.empty((0, _FEATURES + 2))
    beta = generator.standard_normal(_FEATURES)
    with open("table.csv", "w") as file:
        print(*(f"x{j}" for j in range(_FEATURES)), "y", sep=",", file=file)
        for start in range(0, rows, _CHUNK_ROWS):
            x = generator.standard_normal((min(_CHUNK_ROWS, rows - start), _FEATURES))
            chunk = np.c_[x, 3 + x @ beta + generator.standard_normal(len(x))].round(8)
            np.savetxt(file, chunk, "%.8f", ",")
            triangle = np.linalg.qr(np.vstack([triangle, np.c_[np.ones(len(x)), chunk]]), "r")
    np.save("exact.npy", np.linalg.lstsq(triangle[:, :-1], triangle[:, -1])[0][1:])


def gram_loop(chunks: Any) -> dict[str, Any]:
    gram = np.zeros((_FEATURES + 2, _FEATURES + 2))
    for chunk in chunks:
        rows = np.c_[np.ones(len(chunk)), chunk]
        gram += rows.T @ rows
    np.save("beta.npy", np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])[1:])
    return {"passes": 1}


def pandas_chunks(path: str) -> dict[str, Any]:
    import pandas as pd

    return gram_loop(chunk.to_numpy() for chunk in pd.read_csv(path, chunksize=_CHUNK_ROWS))


def arrow_stream(path: str) -> dict[str, Any]:
    from pyarrow import csv

    return gram_loop(np.asarray(batch.to_tensor()) for batch in csv.open_csv(path))


def write_market(rows: int) -> None:
    """Entries in column order, as most collections list them, and the solution of the normal equations."""
    import scipy.io
    import scipy.sparse

    generator, count = np.random.default_rng(0), rows * _ENTRIES_PER_ROW
    columns = min(_SPARSE_COLUMNS, rows // 10)
    places = np.arange(count) // _ENTRIES_PER_ROW, generator.integers(columns, size=count)
    u = scipy.sparse.coo_array((generator.standard_normal(count), places), (rows, columns)).tocsc()
    y = u @ generator.standard_normal(columns) + generator.standard_normal(rows)
    scipy.io.mmwrite("u.mtx", u)
    np.save("y.npy", y)
    np.save("exact.npy", np.linalg.solve((u.T @ u).toarray(), u.T @ y))


def mmread_and_lsmr(u: str, y: str) -> dict[str, Any]:
    import scipy.io
    import scipy.sparse.linalg

    found = scipy.sparse.linalg.lsmr(scipy.io.mmread(u).tocsr(), np.load(y), atol=1e-10, btol=1e-10)
    np.save("beta.npy", found[0])
    return {"passes": 1}


def save_beta_of(model: str) -> None:
    import fkaczmarz as fk

    np.save("beta.npy", fk.load_model(model).beta)


def _error(case: Case) -> float:
    beta, exact = (np.load(case.folder / name) for name in ("beta.npy", "exact.npy"))
    return float(np.linalg.norm(beta.ravel() - exact) / np.linalg.norm(exact))


def table(case: Case) -> None:
    case.write(write_table, 1_000_000 // case.fewer)
    files = {"reads": ["table.csv"], "writes": ["beta.npy", "model.h5"]}
    arguments = ["fit", "--u", "table.csv::-y", "--y", "table.csv::y", "--out", "model.h5"]

    def model_error(_: Any) -> float:
        case.call(save_beta_of, "model.h5")
        return _error(case)

    case.ours("fk fit", arguments, model_error, within=1e-8, **files)
    for name, peer in ("pandas in chunks", pandas_chunks), ("pyarrow's stream", arrow_stream):
        case.peer(f"{name}, Gram loop", peer, ["table.csv"], lambda _: _error(case), **files)


def market(case: Case) -> None:
    case.write(write_market, 320_000 // case.fewer)
    files = {"reads": ["u.mtx", "y.npy"], "writes": ["beta.npy"]}
    arguments = ["solve", "--u", "u.mtx", "--y", "y.npy", "--out", "beta.npy"]
    case.ours("fk solve", arguments, lambda _: _error(case), within=1e-8, **files)
    case.peer("mmread, LSMR", mmread_and_lsmr, ["u.mtx", "y.npy"], lambda _: _error(case), **files)


CASES = {"csv": table, "matrix-market": market}
