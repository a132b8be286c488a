"""Real factors against scikit-learn and statsmodels on the formed X, and NIST's certified values."""

import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import fkaczmarz as fk
from problems import error

pytestmark = pytest.mark.filterwarnings("ignore:Maximum number of iterations", "ignore:The design matrix")
DEGREES = {"Filip": 10, "Norris": 1, "Wampler1": 5, "Wampler4": 5}


def real_factors(data, name):
    """U, V, the means that were taken from X, and y."""
    from sklearn.decomposition import NMF, PCA, TruncatedSVD

    if name == "wine":
        table = np.loadtxt(data / "wine/winequality-red.csv", delimiter=";", skiprows=1)
        pca = PCA(8)
        return pca.fit_transform(table[:, :-1]), pca.components_, pca.mean_, table[:, -1]
    if name == "bike":
        table = np.loadtxt(data / "bike/hour.csv", delimiter=",", skiprows=1, usecols=[*range(2, 11), 16])
        x, y, model = table[:, :-1], table[:, -1], NMF(8, init="nndsvda", random_state=0)
    else:
        x = scipy.sparse.load_npz(data / "reviews/term_counts.npz")[:4000].astype(np.float32)
        x = x[:, np.argsort(-x.getnnz(axis=0))[:150]]
        y, model = np.load(data / "reviews/stars.npy")[:4000], TruncatedSVD(40, random_state=0)
    return model.fit_transform(x), model.components_, None, y


def compare(fit, u, v, means, y):
    """``fit`` takes the options of ``fk.fit``."""
    import statsmodels.api as sm
    from sklearn.linear_model import LinearRegression, RidgeCV
    from sklearn.model_selection import KFold

    u, v, y = (np.asarray(each, float) for each in (u, v, y))
    x, ridges = u @ v + (0 if means is None else means), [0.1, 10, 1000]
    chosen = RidgeCV(ridges, cv=KFold(5), scoring="neg_mean_squared_error").fit(x, y)
    model = fit(ridge=ridges, folds=5)
    assert model.ridge == chosen.alpha_ and model.cv_errors.min() == pytest.approx(
        -chosen.best_score_, rel=1e-6
    )
    # Older versions of scikit-learn have no tol.
    plain = LinearRegression(**{"tol": 1e-12} if "tol" in LinearRegression().get_params() else {})
    for ours, theirs in (model, chosen), (fit(), plain.fit(x, y)):
        assert ours.status == "converged" and error(ours.beta, theirs.coef_) < 1e-6
        assert ours.intercept == pytest.approx(theirs.intercept_, rel=1e-6)
        assert ours.r2 == pytest.approx(theirs.score(x, y), rel=1e-6)
    # statsmodels may take rounding for rank, so it gets X in a basis of its rows, where the shortest answer lies.
    basis = scipy.linalg.orth(v.T)
    ols = sm.OLS(y, sm.add_constant(x @ basis))
    for errors, kind in ("classical", "nonrobust"), ("robust", "HC1"):
        covariance = basis @ ols.fit(cov_type=kind).cov_params()[1:, 1:] @ basis.T
        assert fit(errors=errors).standard_errors == pytest.approx(np.diag(covariance) ** 0.5, rel=1e-6)


@pytest.mark.parametrize("name", ["wine", "bike", "reviews"])
def test_real_factors(data, name):
    u, v, means, y = real_factors(data, name)
    compare(lambda **options: fk.fit(u, v, y, x_mean=means, **options), u, v, means, y)


def test_an_anndata_file_fits_as_it_is(data):
    import h5py

    path = data / "anndata/10x_pbmc68k_reduced.h5ad"
    sources = [f"{path}::{name}" for name in ("obsm/X_pca", "varm/PCs", "obs/n_genes")]
    with h5py.File(path) as file:
        u, v, y = (file[source.partition("::")[2]][...] for source in sources)
    used = ~np.isnan(v[:, 0])
    with pytest.raises(fk.InputError, match="`missing='drop'`"):
        fk.fit(*sources, transpose_v=True)

    def fit(**options):
        model = fk.fit(*sources, transpose_v=True, missing="drop", **options)
        assert (
            model.dropped_columns.tolist() == np.flatnonzero(~used).tolist() and not model.beta[~used].any()
        )
        assert len(model.names) == 765 and model.score(*sources, transpose_v=True) == pytest.approx(model.r2)
        errors = model.standard_errors
        return replace(model, beta=model.beta[used], standard_errors=None if errors is None else errors[used])

    compare(fit, u, v[used].T, None, y)


def digits(found, certified):
    wrong = np.abs(found - certified) / np.where(certified == 0, 1, np.abs(certified))
    return -np.log10(max(np.max(wrong), 1e-15))


def by_householder(x, y, intercept):
    """The coefficients, their standard errors and R², from LAPACK's QR factorization."""
    q, r = scipy.linalg.qr(np.hstack([np.ones((len(x), int(intercept))), x]), mode="economic")
    squares = np.sum((y - q @ (q.T @ y)) ** 2)
    inverse = scipy.linalg.solve_triangular(r, np.eye(len(r)))
    errors = np.linalg.norm(inverse, axis=1) * (squares / (len(x) - len(r))) ** 0.5
    beta = scipy.linalg.solve_triangular(r, q.T @ y)[intercept:]
    return beta, errors, 1 - squares / np.sum((y - intercept * y.mean()) ** 2)


@pytest.mark.parametrize("name", ["Filip", "Longley", "NoInt1", "Norris", "Wampler1", "Wampler4"])
def test_nist_digits_are_within_one_of_lapack(data, name):
    """LAPACK's own digits differ by up to two from one order of the rows to another, so medians are compared."""
    path, intercept = data / "nist" / f"{name}.dat", name != "NoInt1"
    text, table = path.read_text(), np.loadtxt(path, skiprows=60)
    estimates, deviations = np.array(re.findall(r"^\s+B\d+\s+(\S+)\s+(\S+)", text, re.MULTILINE), float).T
    certified = estimates[intercept:], deviations, float(re.search(r"R-Squared\s+(\S+)", text)[1])
    found, theirs, misses = [], [], []
    for seed in range(21):
        rows = np.random.default_rng(seed).permutation(table)
        y, x = rows[:, 0], rows[:, 1:] ** np.arange(1, DEGREES.get(name, 1) + 1)
        model = fk.fit(x, None, y, intercept=intercept, errors="classical")
        assert model.rank == x.shape[1]
        ours = model.beta, np.append([model.intercept_error] * intercept, model.standard_errors), model.r2
        found.append(list(map(digits, ours, certified)))
        theirs.append(list(map(digits, by_householder(x, y, intercept), certified)))
        misses.append(abs(model.intercept - estimates[0] * intercept))
    typical, lapack = np.median(found, axis=0), np.median(theirs, axis=0)
    print(f"{name}: digits of β, the errors and R²: {typical.round(1)}, LAPACK {lapack.round(1)}")
    assert (typical >= lapack - 1).all() and (np.min(found, axis=0) >= np.min(theirs, axis=0) - 1).all()
    # The intercept is the mean of y less these terms, so it has their digits.
    assert max(misses) <= 10 ** (1 - lapack[0]) * np.abs(x.mean(axis=0) * certified[0]).sum()
