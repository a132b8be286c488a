"""The suite "wide": ridge regression on text, few rows, and fixed effects, where k × k matrices are out of reach.

The error is that of β, beside SciPy's LSQR at its tightest tolerance on scaled columns or a dense solve. Where a ridge
is chosen it is that of the β for the chosen one. With fixed effects it is that of the predictions.
"""

from functools import partial
from typing import Any

import numpy as np

from benchmarks import everyday
from benchmarks.suites import Case

MODEL, BETA = "model.h5", "beta.npy"
RIDGES = np.logspace(-2, 4, 13).tolist()


def write_text(rows: int, words: int, each: int) -> None:
    """TF-IDF of ``each`` words a row, drawn with popularity 1 / (j + 10)."""
    import scipy.sparse
    from sklearn.feature_extraction.text import TfidfTransformer

    rng, popularity = np.random.default_rng(0), 1 / (np.arange(words) + 10)
    columns = rng.choice(words, rows * each, p=popularity / popularity.sum()).astype(np.int32)
    pointers = np.arange(0, len(columns) + 1, each, dtype=np.int32)
    counts = scipy.sparse.csr_array((np.ones(len(columns)), columns, pointers), (rows, words))
    counts.sum_duplicates()
    u = TfidfTransformer().fit_transform(counts)
    scipy.sparse.save_npz("u.npz", u, compressed=False)
    np.save("y.npy", 3 + u @ rng.standard_normal(words) + rng.standard_normal(rows))


def write_few_rows(columns: int) -> None:
    rng = np.random.default_rng(0)
    scores = rng.standard_normal((200, 10))
    np.save("u.npy", 0.1 * scores @ rng.standard_normal((10, columns)) + rng.standard_normal((200, columns)))
    np.save("y.npy", scores.sum(axis=1) + rng.standard_normal(200))


def write_fixed_effects(rows: int) -> None:
    """Three groups of dummies, an age and an income."""
    import scipy.sparse

    rng, groups = np.random.default_rng(0), []
    for levels in rows // 5, rows // 20, 7:
        shares = np.arange(1, levels + 1) ** -0.8
        chosen = np.unique(rng.choice(levels, rows, p=shares / shares.sum()), return_inverse=True)[1]
        groups.append(scipy.sparse.csr_array((np.ones(rows), (np.arange(rows), chosen))))
    others = np.column_stack([rng.integers(18, 80, rows), np.round(rng.lognormal(10.5, 0.6, rows))])
    u = scipy.sparse.hstack([*groups, scipy.sparse.csr_array(others)], format="csr")
    scipy.sparse.save_npz("u.npz", u, compressed=False)
    np.save(
        "y.npy", u @ np.append(rng.standard_normal(u.shape[1] - 2), [0.02, 1e-5]) + rng.standard_normal(rows)
    )


def _load(source: str) -> tuple[Any, np.ndarray]:
    import scipy.sparse

    return scipy.sparse.load_npz(source) if source.endswith("npz") else np.load(source), np.load("y.npy")


def _scaled_lsqr(u: Any, y: np.ndarray, ridge: float, tol: float) -> tuple[np.ndarray, int]:
    """β and the iterations, for the centred U above √ridge I, with columns of one size."""
    from scipy.sparse.linalg import LinearOperator, lsqr

    (m, k), means = u.shape, np.ravel(u.mean(axis=0))
    sizes = np.sqrt(np.ravel(u.multiply(u).sum(axis=0)) - m * means**2 + ridge)

    def forward(z: np.ndarray) -> np.ndarray:
        return np.append(u @ (z / sizes) - means @ (z / sizes), ridge**0.5 * z / sizes)

    def backward(r: np.ndarray) -> np.ndarray:
        return (u.T @ r[:m] - means * r[:m].sum() + ridge**0.5 * r[m:]) / sizes

    operator = LinearOperator((m + k, k), forward, backward, dtype=float)
    found = lsqr(operator, np.append(y - y.mean(), np.zeros(k)), atol=tol, btol=tol)
    return found[0] / sizes, found[2]


def error_of(source: str, ours: bool, ridge: float) -> float:
    import h5py

    u, y = _load(source)
    if ours:
        with h5py.File(MODEL) as file:
            beta = file["beta"][:]
    else:
        beta = np.load(BETA)
    if isinstance(u, np.ndarray):
        u = u - u.mean(axis=0)
        truth = u.T @ np.linalg.solve(u @ u.T + ridge * np.eye(len(u)), y - y.mean())
    else:
        truth = _scaled_lsqr(u, y, ridge, 1e-14)[0]
    if not ridge:
        beta, truth = (u @ each - np.mean(u @ each) for each in (beta, truth))
    return float(np.linalg.norm(beta - truth) / np.linalg.norm(truth))


def ridge_by_lsqr() -> dict[str, Any]:
    from sklearn.linear_model import Ridge

    model = Ridge(1.0, solver="lsqr", tol=1e-10, copy_X=False).fit(*_load("u.npz"))
    np.save(BETA, model.coef_)
    return {"ridge": 1.0, "passes": int(model.n_iter_[0])}


def grid_search() -> dict[str, Any]:
    """With scikit-learn's default solver and tolerance."""
    from sklearn.linear_model import Ridge
    from sklearn.model_selection import GridSearchCV

    search = GridSearchCV(Ridge(), {"alpha": RIDGES}, scoring="neg_mean_squared_error").fit(*_load("u.npz"))
    np.save(BETA, search.best_estimator_.coef_)
    return {"ridge": search.best_params_["alpha"]}


def ridge_cv() -> dict[str, Any]:
    from sklearn.linear_model import RidgeCV

    model = RidgeCV(np.logspace(-1, 8, 37)).fit(*_load("u.npy"))
    np.save(BETA, model.coef_)
    return {"ridge": float(model.alpha_)}


def lsqr_on_scaled_columns() -> dict[str, Any]:
    beta, iterations = _scaled_lsqr(*_load("u.npz"), 0.0, 1e-10)
    np.save(BETA, beta)
    return {"ridge": 0.0, "passes": iterations}


def shortest_by_lsmr(tol: float = 1e-10, out: str = "peer.npy") -> dict[str, Any]:
    from scipy.sparse.linalg import lsmr

    found = lsmr(*_load("u.npz"), atol=tol, btol=tol)
    np.save(out, found[0])
    return {"passes": found[2]}


def _compare(case: Case, source: str, options: list[str], peer: str, function: Any) -> None:
    def check(ours: bool, report: dict[str, Any]) -> float:
        return float(case.call(error_of, source, ours, report["ridge"]))

    arguments, reads = ["fit", "--u", source, "--y", "y.npy", "--out", MODEL, *options], [source, "y.npy"]
    case.ours("fk fit", arguments, partial(check, True), within=1e-7, reads=reads, writes=[MODEL])
    case.peer(peer, function, [], partial(check, False), reads=reads, writes=[BETA])


def tfidf(case: Case, times_fewer: int = 1) -> None:
    """500,000 × 200,000, with a ridge of 1."""
    case.write(write_text, 500_000 // case.fewer // times_fewer, 200_000 // case.fewer, 60)
    _compare(case, "u.npz", ["--ridge", "1"], "scikit-learn's LSQR in memory", ridge_by_lsqr)


def text(case: Case) -> None:
    """10,000 × 100,000, with one ridge, and with 13 ridges and 5 folds."""
    case.write(write_text, 10_000 // case.fewer, 100_000 // case.fewer, 100)
    _compare(case, "u.npz", ["--ridge", "1"], "scikit-learn's LSQR in memory", ridge_by_lsqr)
    options = ["--ridge", ",".join(map(str, RIDGES)), "--folds", "5"]
    _compare(case.variant("13 ridges and 5 folds"), "u.npz", options, "GridSearchCV", grid_search)


def shortest(case: Case) -> None:
    """20,000 × 100,000, solved without a ridge."""
    case.write(write_text, 20_000 // case.fewer, 100_000 // case.fewer, 100)
    case.write(shortest_by_lsmr, 1e-15, "truth.npy")
    arguments, reads = ["solve", "--u", "u.npz", "--y", "y.npy", "--out", BETA], ["u.npz", "y.npy"]
    check = lambda name: lambda _: case.call(everyday.error_of, name)  # noqa: E731
    case.ours("fk solve", arguments, check(BETA), within=1e-7, reads=reads, writes=[BETA])
    case.peer("LSMR in memory", shortest_by_lsmr, [], check("peer.npy"), reads=reads, writes=["peer.npy"])


def few_rows(case: Case) -> None:
    """200 × 20,000, dense. Here a smaller size has fewer columns."""
    case.write(write_few_rows, 20_000 // case.fewer)
    _compare(case, "u.npy", ["--ridge", "auto"], "RidgeCV", ridge_cv)


def fixed_effects(case: Case) -> None:
    """40,000 rows and about 9000 dummies, without a ridge."""
    case.write(write_fixed_effects, 40_000 // case.fewer)
    _compare(case, "u.npz", [], "LSQR on scaled columns", lsqr_on_scaled_columns)


CASES = {
    "tfidf": tfidf,
    "tfidf-tenth": partial(tfidf, times_fewer=10),
    "text": text,
    "shortest": shortest,
    "few-rows": few_rows,
    "fixed-effects": fixed_effects,
}
