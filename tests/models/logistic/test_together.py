"""Fits to folds that share one preconditioner score as they would with Hessians of their own."""

import numpy as np
import pytest
import scipy.sparse
from scipy.special import log_softmax
from sklearn.model_selection import KFold

import fkaczmarz as fk
from classifications import logistic, problem, reference
from fkaczmarz.models import fit
from fkaczmarz.models.newton import together
from honesty_search.routes import taking

RIDGES = [1e-3, 1.0, 1e4]


def fold_losses(x, y, ridges, weights):
    def loss(ridge, train, test):
        logits = reference(x[train], y[train], ridge, weights[train]).decision_function(x[test])
        logs = log_softmax(logits if logits.ndim > 1 else np.c_[0 * logits, logits], axis=1)
        return -np.average(logs[np.arange(len(test)), y[test]], weights=weights[test])

    return [np.mean([loss(ridge, *split) for split in KFold(3).split(y)]) for ridge in ridges]


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("kind", ["with V", "sparse", "unscaled", "wide"])
def test_scores_are_those_of_exact_fits(classes, kind):
    u, v, y = problem(60 if kind == "wide" else 300, 40 if kind == "wide" else 5, classes)
    weights, v = np.random.default_rng(1).random(len(y)), v if kind == "with V" else None
    u = u * np.geomspace(1e-3, 1e3, 5) if kind == "unscaled" else u
    with taking("together"):
        given = scipy.sparse.csr_array(u) if kind == "sparse" else u
        model = logistic(given, v, y, ridge=RIDGES, folds=3, weights=weights)
    assert model.status == "converged" and model.cv_method == "folds"
    wanted = fold_losses(u if v is None else u @ v, y, RIDGES, weights)
    assert np.allclose(model.cv_errors, wanted, rtol=1e-7, atol=0)


def test_fits_that_are_handed_over_are_finished(monkeypatch):
    u, _, y = problem(300, 5, 3)
    monkeypatch.setattr(together, "_MOST_PASSES", 4)
    with taking("together"):
        model = logistic(u, y, ridge=RIDGES, folds=3)
    assert np.allclose(model.cv_errors, fold_losses(u, y, RIDGES, np.ones(len(y))), rtol=1e-7, atol=0)


def test_counts_with_an_offset():
    rng = np.random.default_rng(0)
    x, offset = rng.normal(size=(400, 6)), rng.normal(size=400)
    y, scores = rng.poisson(np.exp(x[:, 0] + offset)), []
    for route in "together", "sampled":
        with taking(route):
            scores.append(fk.fit(x, y, family="poisson", ridge=RIDGES, offset=offset).cv_errors)
    assert np.allclose(*scores, rtol=1e-7, atol=0)


@pytest.mark.filterwarnings("ignore::fkaczmarz.ConvergenceWarning")
def test_a_search_that_is_stopped_again_and_again_ends_with_the_same_bits(tmp_path, monkeypatch):
    u, _, y = problem(300, 5, 3)
    monkeypatch.setattr(together, "_MOST_PASSES", 9)
    with taking("together"):
        whole = logistic(u, y, ridge=RIDGES, folds=2)
        for limit in np.arange(1, whole.passes + 2):
            model = logistic(u, y, ridge=RIDGES, folds=2, checkpoint=tmp_path / "state", max_passes=limit)
    assert model.resumed and model.passes == whole.passes
    assert np.array_equal(model.beta, whole.beta) and np.array_equal(model.cv_errors, whole.cv_errors)


def test_many_rows_share_the_hessian_of_one_fit(monkeypatch):
    u, _, y = problem(3000, 5, 4)
    u *= np.random.default_rng(1).lognormal(0, 0.7, (3000, 1))
    passes, wanted = [], fold_losses(u, y, RIDGES, np.ones(len(y)))
    for share in 0, np.inf:
        monkeypatch.setattr(together, "_WHOLE_SHARE", share)
        with taking("together"):
            model = logistic(u, y, ridge=RIDGES, folds=3)
        assert np.allclose(model.cv_errors, wanted, rtol=1e-7, atol=0)
        passes.append(model.passes)
    assert passes[1] < passes[0]


def test_a_long_automatic_search_keeps_the_choice_and_the_best_score(monkeypatch):
    u, _, y = problem(300, 40, 3)
    monkeypatch.setattr(together, "_LONG_SEARCH", 0)
    with taking("together"):
        model = logistic(u, y, ridge="auto", folds=3)
    wanted = np.array(fold_losses(u, y, model.ridges, np.ones(len(y))))
    assert model.ridge == model.ridges[wanted.argmin()]
    assert model.cv_errors.min() == pytest.approx(wanted.min(), rel=1e-7)
    assert np.allclose(model.cv_errors, wanted, rtol=3e-4, atol=0)


def test_a_grid_that_grows_goes_on_from_its_nearest_fits():
    u, _, y = problem(4000, 6, 3)
    u = (u * np.geomspace(1, 1e-2, 6)) @ np.linalg.qr(np.random.default_rng(2).normal(size=(6, 6)))[0]
    shown = set()
    with taking("together"):
        model = logistic(u, y, ridge="auto", folds=3, progress=lambda name, _: shown.add(name))
    assert "cross-validating, round 2" in shown
    assert np.allclose(model.cv_errors, fold_losses(u, y, model.ridges, np.ones(len(y))), rtol=1e-7, atol=0)


def test_fits_without_room_for_hessians_still_share_an_eigenbasis(monkeypatch):
    u, _, y = problem(600, 30, 3)
    u = (u * np.geomspace(1, 3e-2, 30)) @ np.linalg.qr(np.random.default_rng(2).normal(size=(30, 30)))[0]
    wanted, passes, demands = fold_losses(u, y, RIDGES, np.ones(len(y))), {}, fit.newton_demands
    for shared in False, True:

        def lean(*arguments, shared=shared):
            ways = (each for each in demands(*arguments) if each.detail.richest == "diagonal")
            return [each for each in ways if bool(each.detail.without_hessians) == shared]

        monkeypatch.setattr(fit, "newton_demands", lean)
        model = logistic(u, y, ridge=RIDGES, folds=3)
        assert np.allclose(model.cv_errors, wanted, rtol=1e-7, atol=0)
        passes[shared] = model.passes
    assert passes[True] < 2 / 3 * passes[False]
