"""Ordinary tables on which a fit is easily wrong, against exact answers and scikit-learn."""

import re
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge

import fkaczmarz as fk
from honesty_search.routes import taking
from problems import conditioned, error
from regressions import factors, fold_errors

ROUTES = pytest.mark.parametrize("route", ["plain", "large"])


def exact(u, y, ridge=0, weights=None):
    """β with an intercept, in rational arithmetic. The columns may have different types."""
    rational = np.vectorize(Fraction, otypes=[object])
    columns = (
        [np.ones(len(y)), *(u[name] for name in u)] if hasattr(u, "columns") else [np.ones(len(y)), *u.T]
    )
    a = np.column_stack([rational(np.asarray(column).astype(object)) for column in (*columns, y)])
    system = (a[:, :-1] if weights is None else a[:, :-1] * rational(weights)[:, None]).T @ a
    system[range(1, len(system)), range(1, len(system))] += Fraction(ridge)
    for j in range(len(system)):
        pivot = system[j] / system[j, j]
        system -= np.outer(system[:, j], pivot)
        system[j] = pivot
    return system[1:, -1].astype(float)


@pytest.fixture(scope="module")
def bike(data):
    table = pd.read_csv(data / "bike/hour.csv")
    groups = ["season", "yr", "mnth", "hr", "holiday", "weekday", "workingday", "weathersit"]
    x = pd.get_dummies(table.loc[:, "season":"windspeed"], columns=groups).to_numpy(float)
    days = (pd.to_datetime(table.dteday) - pd.Timestamp("2011-01-01")).dt.days.to_numpy()
    return x, table.cnt.to_numpy(float), days + table.hr.to_numpy() / 24


@ROUTES
@pytest.mark.parametrize("seed", range(4))
def test_a_ridge_on_class_probabilities_some_of_which_are_tiny(seed, route):
    rng = np.random.default_rng(seed)
    u = np.exp(rng.standard_normal((200, 6)) - [0, 0, 0, 10, 20, 30])
    u /= u.sum(axis=1, keepdims=True)
    y, bordered = u[:, 0] + 0.3 * rng.standard_normal(200), np.c_[u, np.ones(200)]
    with taking(route):
        model, solution = fk.fit(u, None, y, ridge=1.0), fk.solve(bordered, None, y, ridge=1.0)
        scores = fk.fit(u, None, y, ridge=[0.1, 1, 10], folds=4).cv_errors
    assert (
        model.status == solution.status == "converged"
        and error(model.beta, Ridge(1.0).fit(u, y).coef_) < 1e-10
    )
    assert error(solution.beta, Ridge(1.0, fit_intercept=False).fit(bordered, y).coef_) < 1e-10
    assert scores == pytest.approx(fold_errors(u, y, [0.1, 1, 10], 4), rel=1e-9)


@pytest.mark.parametrize(("centre", "width"), [(620, 7), (305, 14), (80, 30)])
def test_a_ridge_on_one_hot_columns_under_kernel_weights(centre, width, bike):
    x, y, days = bike
    weights = np.exp(-0.5 * ((days - centre) / width) ** 2)
    model, right = fk.fit(x, None, y, weights=weights, ridge=1.0), Ridge(1.0).fit(x, y, weights)
    assert model.status == "converged" and error(model.beta, right.coef_) < 1e-10
    assert model.r2 == pytest.approx(right.score(x, y, weights), rel=1e-10)
    chosen = fk.fit(x, None, y, weights=weights, ridge="auto")
    assert chosen.status != "not_converged" and chosen.r2 == pytest.approx(model.r2, abs=0.01)


def clock_and_signal():
    rng = np.random.default_rng(0)
    u = pd.DataFrame({"time": 1.7e9 + 0.1 * np.arange(2000), "volts": rng.normal(0, 0.1, 2000).astype("f4")})
    return u, 10 * u.volts.to_numpy(float) + 0.3 * rng.standard_normal(2000)


@pytest.mark.parametrize("form", ["frame", "parquet", "update"])
def test_each_column_is_judged_at_its_own_precision(form, tmp_path):
    (u, y), path = clock_and_signal(), tmp_path / "model.h5"
    u.to_parquet(tmp_path / "u.parquet")
    if form == "update":
        fk.fit(u[:900], None, y[:900], out=path)
        model = fk.fit(u[900:].astype(float), None, y[900:], update=path)
    else:
        model = fk.fit(u if form == "frame" else tmp_path / "u.parquet", None, y)
    assert (model.status, model.rank) == ("converged", 2) and model.beta == pytest.approx(
        exact(u, y), rel=1e-8
    )


def test_dropping_a_clock_that_is_all_rounding_leaves_the_signal():
    u, y = clock_and_signal()
    model, alone = fk.fit(u.to_numpy("f4"), None, y), fk.fit(u[["volts"]], None, y)
    assert model.status == "converged" and "Dropped 1 direction" in model.warnings[0]
    assert model.beta[1] == pytest.approx(alone.beta[0], rel=1e-4) and model.r2 == pytest.approx(
        alone.r2, abs=1e-4
    )


def test_a_single_precision_column_does_not_coarsen_the_others():
    rng = np.random.default_rng(0)
    first, second, third, y = rng.standard_normal((4, 300))
    u = pd.DataFrame({"a": first, "b": first + 1e-7 * second, "c": third.astype("f4")})
    assert error(fk.fit(u, None, y).beta, exact(u, y)) < 1e-7
    assert fk.fit(u.assign(b=first.astype("f4")), None, y).rank == 2


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("unit", "span", "ridge"), [(10**9, 3600, 0), (1, 3600, 0), (10**6, 365 * 86400, 1)])
def test_integers_are_centred_before_they_are_rounded(unit, span, ridge, form):
    """Start, end and duration. Without a ridge, the shortest β is the limit of a tiny one."""
    rng = np.random.default_rng(0)
    start = 1_700_000_000 * 10**9 + rng.integers(0, span * unit, 400)
    duration, group = rng.integers(unit, 600 * unit, 400), rng.integers(0, 5, 400)
    u, y = (
        np.c_[group, start, start + duration, duration],
        group + duration / unit / 100 + rng.normal(0, 0.1, 400),
    )
    model = fk.fit(form(u), None, y, ridge=ridge)
    assert model.status == "converged" and model.beta == pytest.approx(exact(u, y, ridge or 1e-40), rel=1e-3)
    assert error(model.beta, exact(u, y, ridge or 1e-40)) < 1e-8


@pytest.mark.parametrize("stored", [False, True])
def test_an_update_without_an_intercept_equals_one_fit(stored, tmp_path):
    rng = np.random.default_rng(0)
    x = (rng.standard_normal((2000, 5)) @ rng.standard_normal((5, 30)) + 10).astype("f4")
    pca, y = PCA(7, svd_solver="full").fit(x), x @ rng.standard_normal(30) + rng.standard_normal(2000) + 50
    u, v, path = pca.transform(x), pca.components_, tmp_path / "model.h5"
    first = fk.fit(u[:1000], v, y[:1000], intercept=False, out=path)
    model = fk.fit(u[1000:], v, y[1000:], intercept=False, update=path if stored else first)
    assert model.rank == 5 and error(model.beta, np.linalg.lstsq(u.astype(float) @ v, y, 1e-4)[0]) < 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_a_level_that_lies_within_one_fold(seed):
    rng = np.random.default_rng(seed)
    u = np.c_[
        np.eye(4)[np.sort(rng.choice(4, 900, p=rng.dirichlet(np.ones(4))))], rng.standard_normal((900, 3))
    ]
    y = u.sum(axis=1) + rng.standard_normal(900)
    with taking("large"):
        assert fk.fit(u, None, y, folds=5).cv_errors == pytest.approx(fold_errors(u, y, [0], 5), rel=1e-8)


def test_a_limit_during_the_standard_errors_keeps_the_coefficients(tmp_path):
    u, v, y = factors()
    with pytest.warns(fk.ConvergenceWarning, match="coefficients are finished"):
        fk.fit(u, v, y, errors="robust", max_passes=1, out=tmp_path / "model.h5")
    model, whole = fk.load_model(tmp_path / "model.h5"), fk.fit(u, v, y)
    assert (model.status, model.standard_errors, model.r2) == ("not_converged", None, whole.r2)
    assert np.array_equal(model.beta, whole.beta)


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
@pytest.mark.parametrize(("half_life", "degree"), [(2, 3), (5, 4), (20, 4)])
def test_the_estimate_holds_under_decaying_weights(half_life, degree, tol):
    rng, time = np.random.default_rng(1), np.arange(2700, 3000) / 3000
    u = np.c_[time[:, None] ** np.arange(1, degree + 1), rng.standard_normal(300)]
    y, weights = (
        np.sin(3 * time) + u[:, -1] + rng.normal(0, 0.01, 300),
        0.5 ** (np.arange(300)[::-1] / half_life),
    )
    model = fk.fit(u, None, y, weights=weights, tol=tol)
    assert model.status == "converged"
    assert error(model.beta, exact(u, y, weights=weights)) <= min(10 * tol, 3 * model.error_estimate)


def test_no_warning_advises_an_rcond_that_would_spoil_the_fit(bike):
    x, y, days = bike
    u = np.c_[x, 1293840000 + 86400 * days].astype("f4")
    model = fk.fit(u, None, y)
    assert model.status == "converged" and not re.search(r"rcond=[^0]", " ".join(model.warnings))
    assert fk.fit(u[:, :-1], None, y).r2 == pytest.approx(model.r2, abs=0.01)


@ROUTES
def test_a_fit_is_refined_as_a_solve_is(route):
    rng = np.random.default_rng(0)
    u, y = conditioned(rng, 120, 6, 1e9) + 0.01, rng.standard_normal(120)
    with taking(route):
        model = fk.fit(u, None, y)
    assert model.status == "converged" and error(model.beta, exact(u, y)) < 1e-8


@pytest.mark.parametrize("ridge", [0, 1])
@pytest.mark.parametrize(("pinned", "dtype"), [(1, "f4"), (3, "f8")])
def test_a_fit_copes_with_pinned_rows_as_a_solve_does(pinned, dtype, ridge):
    u, _, y = factors(100)
    u, weights = (u + 100).astype(dtype), np.where(np.arange(100) < pinned, 1e36, 1)
    model = fk.fit(u, None, y, weights=weights, ridge=ridge)
    assert model.status == "converged" and error(model.beta, exact(u, y, ridge, weights)) < 1e-8


@pytest.mark.parametrize("options", [{"errors": "classical"}, {"ridge": "auto"}])
def test_pinned_rows_that_hide_the_others_leave_no_errors_or_choice_but_keep_beta(options):
    u, _, y = factors(100)
    weights = np.where(np.arange(100) < 3, 1e36, 1)
    with pytest.warns(fk.ConvergenceWarning, match="hide the others"):
        model = fk.fit(u, None, y, weights=weights, **options)
    assert model.standard_errors is None and error(model.beta, exact(u, y, weights=weights)) < 1e-8
