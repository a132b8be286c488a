"""Problems with classes, and scikit-learn's tightly converged answer to them."""

import numpy as np
from sklearn.linear_model import LogisticRegression

import fkaczmarz as fk


def problem(m=300, k=4, classes=2, seed=0):
    """U with offsets, a V of k × (k + 3), and y from 0 to ``classes`` − 1."""
    rng = np.random.default_rng(seed)
    u = rng.standard_normal((m, k))
    y = (u @ rng.standard_normal((k, classes)) / k**0.5 + rng.gumbel(size=(m, classes))).argmax(axis=1)
    return u + 3 * rng.random(k), rng.standard_normal((k, k + 3)), y


def logistic(*sources, **options):
    return fk.fit(*sources, family="logistic", **options)


def reference(x, y, ridge, weights=None, **options):
    options = {"solver": "newton-cholesky", "tol": 1e-13, "max_iter": 1000} | options
    return LogisticRegression(C=1 / ridge, **options).fit(x, y, sample_weight=weights)


def distance(found, wanted):
    return np.linalg.norm(np.ravel(found) - np.ravel(wanted)) / np.linalg.norm(wanted)


def assert_same(model, expected, within=1e-7):
    assert model.status == "converged"
    assert model.classes.tolist() == expected.classes_.tolist()
    assert distance(model.beta, expected.coef_.T) <= within
    intercepts = expected.intercept_ - expected.intercept_.mean() * (len(expected.classes_) > 2)
    assert np.allclose(model.intercept, intercepts, rtol=10 * within, atol=10 * within)
