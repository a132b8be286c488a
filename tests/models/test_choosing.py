"""The ridge that ``auto`` chooses predicts new rows about as well as the best one."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression, RidgeCV

import fkaczmarz as fk
from fkaczmarz.models.penalties.grid import Grid
from honesty_search.routes import taking
from regressions import answer, factors, fold_errors

pytestmark = pytest.mark.filterwarnings("ignore")


def embeddings(seed, m, k, decay=1.0, noise=1.0, repeats=0):
    """m rows to fit, of which some are repeats, and 1000 new ones."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(m + 1000, k)) / np.arange(1, k + 1) ** decay
    signal = x @ rng.normal(size=k)
    y = signal / signal.std() + noise * rng.normal(size=len(x))
    x[:repeats], y[:repeats] = x[repeats : 2 * repeats], y[repeats : 2 * repeats]
    return x[:m], y[:m], x[m:], y[m:]


def best_score(x, y, new, truth):
    """Of any ridge, chosen with hindsight."""
    left, values, right = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    gains = values / (values**2 + np.logspace(-6, 5, 45)[:, None])
    predictions = (gains * (y @ left)) @ right @ (new - x.mean(axis=0)).T + y.mean()
    return 1 - np.square(predictions - truth).mean(axis=1).min() / truth.var()


@pytest.mark.parametrize("seed", range(48))
def test_auto_is_near_the_best_ridge_on_new_rows(seed):
    rng = np.random.default_rng(seed)
    m = int(rng.choice([150, 200, 300]))
    k = int(m * [0.05, 0.3, 0.8, 0.99, 1, 1.1, 2, 4][seed % 8])
    x, y, new, truth = embeddings(
        seed, m, k, rng.choice([0.5, 1]), rng.choice([0.1, 1]), rng.choice([0, 1, 3])
    )
    model = fk.fit(x, y, ridge="auto")
    assert model.score(new, truth) > best_score(x, y, new, truth) - 0.1
    assert abs(model.cv_r2 - model.score(new, truth)) < 0.25


@pytest.mark.parametrize("route", ["plain", "large", "few rows"])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("ridges", [[5.0], [0.5, 5, 50, 500]])
def test_few_rows_are_left_out_one_by_one(route, intercept, ridges):
    u, v, y = factors(12, 20, 30, sides=2, complex=True) if route == "few rows" else factors(30, sides=2)
    x, weights = u @ v, 1.0 + np.arange(len(u)) % 3
    errors = np.zeros((len(ridges), 2))
    for index, ridge in enumerate(ridges):
        for row, rest in enumerate(~np.eye(len(x), dtype=bool)):
            c, beta = answer(x[rest], y[rest], ridge, weights[rest], intercept)
            errors[index] += weights[row] * np.abs(y[row] - c - x[row] @ beta) ** 2 / weights.sum()
    with taking(route):
        model = fk.fit(u, v, y, ridge=ridges, weights=weights, intercept=intercept)
    assert model.cv_method == "leave-one-out" and model.cv_errors == pytest.approx(errors, rel=1e-8)


def test_a_repeated_row_does_not_make_interpolation_look_perfect():
    x, y, new, truth = embeddings(0, 200, 768, repeats=1)
    model = fk.fit(x, y, ridge="auto")
    assert model.ridge == RidgeCV(model.ridges).fit(x, y).alpha_ and "leave-one-out" in model.summary()
    assert fk.fit(x, y, ridge=1e-6).cv_r2 < 0.2 < model.score(new, truth)


def test_an_update_of_few_rows_keeps_a_good_ridge():
    x, y, new, truth = embeddings(1, 200, 150, repeats=2)
    model = fk.fit(x[195:], y[195:], update=fk.fit(x[:195], y[:195], ridge="auto", updatable=True))
    assert model.score(new, truth) > best_score(x, y, new, truth) - 0.05


@pytest.mark.parametrize("family", ["linear", "logistic"])
@pytest.mark.parametrize("huge", [1, 2, 5])
def test_huge_columns_do_not_hide_the_others(family, huge):
    rng = np.random.default_rng(0)
    z = rng.standard_normal((600, 3))
    y = z @ [2, -2, 1] + rng.logistic(size=600)
    x, y = np.c_[z, rng.lognormal(20.7, 1, (600, huge))], y > 0 if family == "logistic" else y
    model = fk.fit(x, y, family=family, ridge="auto")
    assert model.score(x, y) > fk.fit(x, y, family=family, ridge=1).score(x, y) - 0.01
    assert huge > 2 or max(model.ridges) < 1e7


def test_conjugate_gradients_see_small_columns_beside_huge_ones():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((300, 2))
    x, y = np.c_[z, 1e5 * rng.standard_normal((300, 3))], z @ [2, -2] + rng.normal(size=300)
    with taking("cramped"):
        assert fk.fit(x, y, ridge="auto").r2 > 0.85


@pytest.mark.parametrize("best", [1e-7, 3.0, 1e10])
def test_the_grid_grows_while_the_score_improves(best):
    grid = Grid.around(np.array([1.0, 2, 3, 1e6]), 1.0, 2, (1e-2, 10), lower=1e-8)
    ridges, scores = grid.search(lambda ridges: 1 + np.abs(np.log(np.array(ridges) / best))[:, None])
    assert (min(grid.ridges), max(grid.ridges)) == pytest.approx((1e-2, 100))
    assert ridges[scores.argmin()] == pytest.approx(best, rel=0.1) and list(ridges) == sorted(set(ridges))


@pytest.mark.parametrize(("classes", "n"), [(2, 5000), (3, 1000)])
def test_a_logistic_fit_of_few_rows(classes, n):
    rng = np.random.default_rng(0)
    peaks = np.exp(-(((np.linspace(0, 1, n) - rng.random((8, 1))) / 0.05) ** 2))
    x = 1000 * rng.random((100, 8)) @ peaks + rng.standard_normal((100, n))
    y = np.argsort(np.argsort(x @ rng.standard_normal(n))) * classes // 100
    model = fk.fit(x, y, family="logistic", ridge=1)
    left, values, right = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12, max_iter=500).fit(left * values, y)
    assert model.status == "converged" and model.passes < 3
    assert np.linalg.norm(model.beta.T - peer.coef_ @ right) < 1e-6 * np.linalg.norm(peer.coef_)
    assert model.predict_proba(x) == pytest.approx(peer.predict_proba(left * values), abs=1e-6)


@pytest.mark.parametrize("route", ["plain", "large", "cramped"])
@pytest.mark.parametrize("order", ["rising", "falling", "within groups", "ties"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_rows_that_are_sorted_by_y_are_dealt_to_the_folds_in_turn(route, order, form):
    x, y, _, _ = embeddings(0, 120, 8)
    y, ridges = y.round() if order == "ties" else y, [0.1, 10]
    rows = np.lexsort([-y if order == "falling" else y, np.arange(120) % 2 * (order == "within groups")])
    x, y, weights = x[rows], y[rows], 1.0 * (np.arange(120) < 117)
    with taking(route):
        model = fk.fit(form(x), y, ridge=ridges, folds=3, weights=weights)
    dealt = np.arange(117).reshape(-1, 3).T.ravel()
    assert model.cv_errors == pytest.approx(fold_errors(x[dealt], y[dealt], ridges, 3), rel=2e-4)
    assert "3 interleaved folds" in model.summary()


def test_a_time_series_with_a_trend_keeps_its_consecutive_folds():
    x, y, _, _ = embeddings(0, 300, 4)
    y = y + np.arange(300) / 20
    assert fk.fit(x, y, ridge=1, folds=5).cv_errors == pytest.approx(fold_errors(x, y, [1], 5))


def test_a_few_rows_that_are_sorted_by_class_are_stratified():
    x, y, _, _ = embeddings(0, 40, 3)
    rows = np.argsort(y > 0)
    assert fk.fit(x[rows], y[rows] > 0, family="logistic", ridge=1, folds=5).cv_method == "stratified folds"
