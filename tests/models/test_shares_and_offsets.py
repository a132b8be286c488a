"""Shares, offsets and rare classes, against statsmodels and scikit-learn."""

import numpy as np
import pytest
from scipy.special import expit

import fkaczmarz as fk


def draw(family, m=400, k=4):
    rng = np.random.default_rng(0)
    x, offset, trials = rng.normal(size=(m, k)), rng.normal(size=m) + 2, rng.integers(1, 9, m)
    signal = 0.5 * x[:, 0] + offset - 2
    y = {
        "linear": rng.normal(signal),
        "poisson": rng.poisson(np.exp(signal)),
        "binomial": rng.binomial(trials, expit(signal)) / trials,
        "logistic": 1.0 * (rng.logistic(signal) > 0),
    }
    return x, y[family], offset, trials


@pytest.mark.parametrize("family", ["linear", "poisson", "binomial", "logistic"])
def test_an_offset_matches_statsmodels(family, tmp_path):
    import statsmodels.api as sm

    x, y, offset, trials = draw(family)
    kind = {"linear": sm.families.Gaussian, "poisson": sm.families.Poisson}.get(family, sm.families.Binomial)
    peer = sm.GLM(y, sm.add_constant(x), kind(), offset=offset, var_weights=trials).fit(tol=1e-13)
    fk.fit(x, y, family=family, offset=offset, weights=trials, errors="classical", out=tmp_path / "m.h5")
    model = fk.load_model(tmp_path / "m.h5")
    np.testing.assert_allclose([model.intercept, *model.beta], peer.params, rtol=1e-6)
    np.testing.assert_allclose(model.standard_errors, peer.bse[1:], rtol=1e-6)
    means = (
        model.predict_proba(x, offset=offset)[:, 1]
        if family == "logistic"
        else model.predict(x, offset=offset)
    )
    np.testing.assert_allclose(means, peer.fittedvalues, rtol=1e-6)
    if model.d2 is not None:
        null = sm.GLM(y, np.ones(len(y)), kind(), offset=offset, var_weights=trials).fit(tol=1e-13)
        assert model.d2 == pytest.approx(1 - peer.deviance / null.deviance)
    assert "converged" in model.summary()
    with pytest.raises(fk.InputError, match="fitted with `offset`"):
        model.predict(x)


def test_robust_errors_count_the_offset_and_its_gaps_are_dropped():
    import statsmodels.api as sm

    x, y, offset, _ = draw("poisson")
    peer = sm.GLM(y[1:], sm.add_constant(x[1:]), sm.families.Poisson(), offset=offset[1:]).fit(cov_type="HC0")
    offset[0] = np.nan
    model = fk.fit(x, y, family="poisson", offset=offset, errors="robust", missing="drop")
    np.testing.assert_allclose(model.standard_errors, peer.bse[1:], rtol=1e-6)
    with pytest.raises(fk.InputError, match="offset"):
        fk.fit(x, y, family="poisson", offset=offset)


@pytest.mark.parametrize(("m", "k"), [(400, 4), (40, 600)])
def test_shares_with_a_chosen_ridge_have_no_gradient(m, k):
    x, y, offset, trials = draw("binomial", m, k)
    model = fk.fit(
        x, y, family="binomial", offset=offset, weights=trials, ridge=[1, 30], folds=3, shuffle=True
    )
    slopes = trials * (model.predict(x, offset=offset) - y)
    np.testing.assert_allclose(x.T @ slopes, -model.ridge * model.beta, atol=1e-5)


def test_shares_that_cannot_be_fitted_are_explained():
    x, y, offset, _ = draw("binomial")
    with pytest.raises(fk.InputError, match="between 0 and 1"):
        fk.fit(x, 2 * y, family="binomial")
    with pytest.raises(fk.InputError, match="family='binomial'"):
        fk.fit(x, y, family="logistic")
    with pytest.raises(fk.InputError, match="its logarithm"):
        fk.fit(x, y, family="binomial", offset=1000 * offset)
    with pytest.warns(fk.ConvergenceWarning, match="no maximum"):
        fk.fit(np.column_stack([x, y == 1]), y, family="binomial")


@pytest.mark.parametrize("edges", [[2], [0, 2]])
def test_balanced_classes_and_their_scores_match_scikit_learn(edges, monkeypatch):
    from sklearn import metrics
    from sklearn.linear_model import LogisticRegression

    from fkaczmarz.models.prediction import ranking
    from fkaczmarz.sklearn import Classifier

    x, signal, _, _ = draw("linear")
    x, y = x.round(), np.digitize(signal, edges)
    peer = LogisticRegression(class_weight="balanced", solver="newton-cg", tol=1e-12).fit(x, y)
    ours = Classifier(class_weight="balanced").fit(x, y)
    np.testing.assert_allclose(ours.coef_, peer.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.predict_log_proba(x), peer.predict_log_proba(x), atol=1e-6)
    # Many rows and short runs, so that the scores go through a scratch file.
    monkeypatch.setattr(ranking, "MB", 2**12)
    x, y = np.tile(x, (400, 1)), np.tile(y, 400)
    x += np.random.default_rng(1).normal(size=x.shape) if len(edges) > 1 else 0
    scores, p = ours.model_.predict(x, y=y), ours.predict_proba(x)
    assert scores["balanced_accuracy"] == pytest.approx(metrics.balanced_accuracy_score(y, ours.predict(x)))
    area = metrics.roc_auc_score(y, p if len(edges) > 1 else p[:, 1], multi_class="ovr")
    assert scores["auc"] == pytest.approx(area, abs=1e-12)
