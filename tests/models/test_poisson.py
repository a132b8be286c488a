"""Poisson regression against statsmodels and scikit-learn."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import KFold

import fkaczmarz as fk
from honesty_search.routes import taking
from problems import error


def counts(m=400, k=4, level=1.0):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(m, k))
    return u + 5, rng.normal(size=(k, k + 2)), rng.poisson(level * np.exp(u @ rng.normal(size=k) / k**0.5))


def peer(x, y, ridge, weights=None):
    total = len(y) if weights is None else weights.sum()
    return PoissonRegressor(alpha=ridge / total, solver="newton-cholesky", tol=1e-12).fit(x, y, weights)


@pytest.mark.parametrize(("errors", "kind"), [("classical", "nonrobust"), ("robust", "HC0")])
@pytest.mark.parametrize("level", [0.05, 1, 1e3])
@pytest.mark.parametrize("intercept", [True, False])
def test_coefficients_and_errors(errors, kind, level, intercept):
    x, _, y = counts(level=level)
    model = fk.fit(x, y, family="poisson", errors=errors, intercept=intercept)
    wanted = sm.GLM(y, sm.add_constant(x) if intercept else x, sm.families.Poisson()).fit(
        cov_type=kind, tol=1e-13
    )
    table = model.coefficients()
    assert model.status == "converged" and model.deviance == pytest.approx(wanted.deviance / len(y), rel=1e-6)
    assert table.estimate.to_numpy() == pytest.approx(wanted.params, rel=1e-7)
    assert table.standard_error.to_numpy() == pytest.approx(wanted.bse, rel=1e-6) and "z" in table


@pytest.mark.parametrize("route", ["plain", "sampled", "diagonal"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_ridge_and_weights_on_every_route(route, form):
    u, v, y = counts(3000)
    v, weights = None if route == "diagonal" else v, np.arange(len(y)) % 3.0
    with taking(route):
        model = fk.fit(form(u), v, y, family="poisson", ridge=20, weights=weights)
    x = u if v is None else u @ v
    wanted = peer(x, y, 20, weights)
    assert model.status == "converged" and error(model.beta, wanted.coef_) < 1e-7
    assert model.predict(u, v) == pytest.approx(wanted.predict(x), rel=1e-6)
    assert model.d2 == pytest.approx(wanted.score(x, y, weights), rel=1e-7)
    assert model.score(u, v, y) == pytest.approx(wanted.score(x, y), rel=1e-7)


def test_few_rows():
    x, _, y = counts(30, 300)
    assert error(fk.fit(x, y, family="poisson", ridge=5).beta, peer(x, y, 5).coef_) < 1e-7


def test_folds_score_the_deviance_and_the_model_is_kept(tmp_path):
    (x, _, y), ridges = counts(), [1, 300]
    model = fk.fit(
        x, y, family="poisson", ridge=ridges, folds=3, out=tmp_path / "m.h5", plot=tmp_path / "m.png"
    )
    wanted = [
        np.mean(
            [mean_poisson_deviance(y[b], peer(x[a], y[a], ridge).predict(x[b])) for a, b in KFold(3).split(x)]
        )
        for ridge in ridges
    ]
    assert model.cv_errors == pytest.approx(wanted, rel=1e-6) and "deviance" in model.summary()
    for copy in fk.load_model(tmp_path / "m.h5"), pickle.loads(pickle.dumps(model)):
        assert copy.report() == model.report() and np.array_equal(copy.predict(x), model.predict(x))
    assert fk.fit(x, y, family="poisson", ridge="auto").cv_errors.min() <= min(wanted) * 1.05


@pytest.mark.filterwarnings("ignore")
def test_a_fit_without_a_maximum_names_its_column():
    x, _, y = counts()
    frame = pd.DataFrame(x).add_prefix("x").assign(closed=(y == 0) & (np.arange(len(y)) < 50))
    model = fk.fit(frame, y, family="poisson")
    assert model.status == "not_converged" and "'closed'" in model.warnings[-1]


@pytest.mark.parametrize(
    ("y", "words"),
    [([1, -1, 2], "at least 0"), ([0, 0, 0], "no finite intercept"), (np.ones((3, 2)), "only one")],
)
def test_refusals(y, words):
    with pytest.raises(fk.InputError, match=words):
        fk.fit([[1], [2], [4]], y, family="poisson", ridge=1)


def test_counts_that_all_lie_in_one_fold_are_shared_out():
    x, y = counts(100)[0], np.zeros(100)
    y[[3, 8, 13]] = 2, 1, 4
    model, order = fk.fit(x, y, family="poisson", ridge=[1, 10]), np.argsort(y == 0, kind="stable")
    losses = []
    for test in (order[fold::5] for fold in range(5)):
        train = np.setdiff1d(order, test)
        losses.append(mean_poisson_deviance(y[test], peer(x[train], y[train], 1).predict(x[test])))
    assert model.status == "converged" and model.cv_errors[0] == pytest.approx(np.mean(losses), rel=1e-6)
    with pytest.raises(fk.InputError, match="Only one row has a count"):
        fk.fit(x, y == 4, family="poisson", ridge="auto")


def test_four_rows_get_four_folds():
    model = fk.fit([[0], [2], [1], [3]], [1, 4, 2, 3], family="poisson", ridge=[1, 10])
    assert (model.status, model.folds) == ("converged", 4)
