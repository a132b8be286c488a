"""The lasso, the elastic net and β ≥ 0, against scikit-learn and SciPy on the formed X."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from sklearn.linear_model import ElasticNet, Lasso
from sklearn.model_selection import KFold

import fkaczmarz as fk
from honesty_search import selection


def draw(m=200, k=12, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(m, k)) + rng.normal(size=(m, 1)) + 3
    return x, x[:, :4] @ [3, -2, 1, 0.5] + rng.normal(size=m), rng


def peer(x, y, l1, ridge=0.0, weights=None, **options):
    rows = len(y) if weights is None else weights.sum()
    model = ElasticNet((l1 + ridge) / rows, l1_ratio=l1 / (l1 + ridge), tol=1e-13, max_iter=10**5, **options)
    return model.fit(x, y, sample_weight=weights)


@pytest.mark.parametrize(
    ("ridge", "nonnegative", "intercept"), [(0, False, True), (20, True, True), (5, False, False)]
)
@pytest.mark.parametrize("shape", [(200, 12), (25, 600)])
def test_weights_and_many_targets(shape, ridge, nonnegative, intercept):
    x, y, rng = draw(*shape)
    y, weights = np.column_stack([y, 4 * y[::-1]]), rng.uniform(0, 5, len(y))
    model = fk.fit(x, y, l1=60, ridge=ridge, weights=weights, nonnegative=nonnegative, intercept=intercept)
    expected = peer(x, y, 60, ridge, weights, positive=nonnegative, fit_intercept=intercept)
    assert model.status == "converged"
    np.testing.assert_allclose(model.beta.T, expected.coef_, atol=1e-6)
    np.testing.assert_allclose(model.intercept, expected.intercept_, atol=1e-6)
    assert model.report()["kept"] == np.count_nonzero(expected.coef_, axis=1).tolist()


def test_factors_are_fitted_as_their_product():
    u, y, rng = draw(k=6)
    v = rng.normal(size=(6, 900))
    model = fk.fit(u, v, y, l1=30)
    np.testing.assert_allclose(model.predict(u, v), peer(u @ v, y, 30).predict(u @ v), atol=1e-6)
    assert not model.warnings


def test_a_bound_alone_is_nonnegative_least_squares():
    x, y, _ = draw()
    model = fk.fit(x, y, nonnegative=True, intercept=False)
    np.testing.assert_allclose(model.beta, scipy.optimize.nnls(x, y)[0], atol=1e-9)


def test_an_exact_fit_keeps_no_specks():
    x = draw()[0]
    assert np.flatnonzero(fk.fit(x, x[:, 0], nonnegative=True).beta).tolist() == [0]


def test_auto_goes_on_where_only_the_first_fold_gets_worse():
    x, y, rng = draw()
    x *= np.geomspace(1, 1e-2, 12)
    y[:20] = y.mean() + rng.normal(size=20)
    model = fk.fit(x, y, l1="auto", folds=10)
    assert (
        model.cv_errors.min() < 1.01 * fk.fit(x, y, l1=np.geomspace(1e-2, 1e3, 30), folds=10).cv_errors.min()
    )


def test_covariates_are_exempt_and_features_standardized():
    x, y, _ = draw()
    free, x = x[:, :2], x[:, 2:] * np.geomspace(1e-3, 1e3, 10)
    model = fk.fit(x, y, covariates=free, l1=10, scale=True, nonnegative=True)
    basis = np.linalg.qr(np.column_stack([np.ones(len(y)), free]))[0]
    rest, target = (each - basis @ (basis.T @ each) for each in (x / x.std(axis=0), y))
    np.testing.assert_allclose(
        model.beta * x.std(axis=0), peer(rest, target, 10, positive=True).coef_, atol=1e-6
    )
    assert model.covariate_beta[1] < -1


@pytest.mark.parametrize("shape", [(200, 12), (40, 600)])
def test_folds_score_each_value(shape):
    x, y, _ = draw(*shape)
    model = fk.fit(x, y, l1=[10, 100, 30], folds=4)
    errors = [
        [np.mean((peer(x[a], y[a], l1).predict(x[b]) - y[b]) ** 2) for a, b in KFold(4).split(x)]
        for l1 in model.l1s
    ]
    np.testing.assert_allclose(model.cv_errors, np.mean(errors, axis=1), rtol=1e-6)
    assert model.l1 == model.l1s[model.cv_errors.argmin()]


def test_auto_is_saved_drawn_and_updated(tmp_path):
    x, y, _ = draw(600)
    model = fk.fit(x[:400], y[:400], l1="auto", plot=tmp_path / "path.png")
    model = pickle.loads(pickle.dumps(model))
    assert model.l1s[0] < model.l1 < model.l1s[-1]
    assert f"{np.count_nonzero(model.beta)} of 12 features" in model.summary()
    updated = fk.fit(x[400:], y[400:], update=model)
    np.testing.assert_allclose(updated.beta, peer(x, y, updated.l1).coef_, atol=1e-6)
    net = fk.fit(x, y, l1=20, ridge="auto")
    np.testing.assert_allclose(net.beta, peer(x, y, 20, net.ridge).coef_, atol=1e-6)


def test_a_wide_sparse_matrix_takes_a_few_passes():
    rng = np.random.default_rng(0)
    x = scipy.sparse.random_array((3000, 20000), density=2e-3, rng=rng, format="csr")
    y = x[:, :50] @ np.full(50, 5.0) + rng.normal(size=3000)
    model = fk.fit(x, y, l1=3.1)
    assert np.count_nonzero(model.beta) > 512
    assert model.passes < 20
    np.testing.assert_allclose(model.beta, peer(x, y, 3.1).coef_, atol=1e-6)


def test_a_repeated_column_is_said_to_leave_a_choice():
    x, y, _ = draw()
    assert "not be unique" in fk.fit(np.hstack([x, x[:, :1]]), y, l1=10).warnings[0]
    assert not fk.fit(np.hstack([x, x[:, :1]]), y, l1=10, ridge=1).warnings


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"errors": "robust"}, "biased"),
        ({"family": "poisson"}, "only for"),
        ({"ridge": "auto", "l1": "auto"}, "Only one"),
        ({"l1": -1}, "`l1`"),
        ({"rcond": 0.1}, "`rcond`"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(fk.InputError, match=words):
        fk.fit(*draw()[:2], **{"l1": 1} | options)


@pytest.mark.parametrize("seed", range(12))
def test_the_search_finds_nothing(seed):
    assert selection.trial(selection.draw(seed)) in ("converged", "precision_limit")


def test_the_elastic_net_and_counts_match_glum(data):
    glum = pytest.importorskip("glum")
    table = np.loadtxt(data / "bike/hour.csv", delimiter=",", skiprows=1, usecols=[*range(2, 14), 16])
    x, y = table[:, :-1].copy(), table[:, -1]
    for family, options, share in (
        ("normal", {"l1": len(y) / 2, "ridge": len(y) / 2}, 0.5),
        ("poisson", {"family": "poisson", "ridge": len(y)}, 0),
    ):
        expected = glum.GeneralizedLinearRegressor(family=family, alpha=1, l1_ratio=share, gradient_tol=1e-9)
        np.testing.assert_allclose(fk.fit(x, y, **options).beta, expected.fit(x, y).coef_, atol=1e-6)


@pytest.mark.parametrize("name", ["bike", "reviews"])
def test_public_data(data, name):
    if name == "bike":
        table = np.loadtxt(data / "bike/hour.csv", delimiter=",", skiprows=1, usecols=[*range(2, 14), 16])
        x, y, alpha = table[:, :-1], table[:, -1], 1.0
    else:
        x = scipy.sparse.load_npz(data / "reviews/term_counts.npz")[:4000].astype(float)
        y, alpha = np.load(data / "reviews/stars.npy")[:4000].astype(float), 5e-3
    expected = Lasso(alpha, tol=1e-10, max_iter=5000).fit(x, y)
    np.testing.assert_allclose(fk.fit(x, y, l1=alpha * len(y)).beta, expected.coef_, atol=1e-6)
