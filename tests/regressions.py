"""Regression problems, and answers to them from the formed matrix that owe nothing to ``fk.fit``."""

import numpy as np

from problems import gaussian


def factors(m=400, k=6, n=9, sides=None, complex=False, seed=0):
    """Correlated columns with means far from zero, and a noisy y with an intercept."""
    rng = np.random.default_rng(seed)
    u = gaussian(rng, m, k, complex=complex) @ (np.eye(k) + 0.3 * rng.random((k, k))) + 3 * rng.random(k)
    v, tail = gaussian(rng, k, n, complex=complex), () if sides is None else (sides,)
    signal = u @ v @ gaussian(rng, n, *tail, complex=complex) / 10
    return u, v, 7 + signal + gaussian(rng, m, *tail, complex=complex) * rng.random(tail) * 10


def operator(x, ridge=0.0, weights=None, intercept=True):
    """The matrix, (1 + n) × m, that takes y to the intercept and β."""
    weights = np.ones(len(x)) if weights is None else weights
    mean = weights / weights.sum() * intercept
    roots, means = np.sqrt(weights), mean @ x
    stacked = np.vstack([(x - means) * roots[:, None], ridge**0.5 * np.eye(x.shape[1])])
    slopes = np.linalg.pinv(stacked, rcond=1e-11)[:, : len(x)] * roots
    slopes -= np.outer(slopes.sum(axis=1), mean)
    return np.vstack([mean - means @ slopes, slopes])


def answer(x, y, *arguments, **options):
    """The intercept and β."""
    found = operator(x, *arguments, **options) @ y
    return found[0], found[1:]


def fold_errors(x, y, ridges, folds, weights=None, intercept=True):
    weights = np.ones(len(x)) if weights is None else weights
    errors = []
    for ridge in ridges:
        each = []
        for held in np.array_split(np.arange(len(x)), folds):
            rest = np.setdiff1d(np.arange(len(x)), held)
            c, beta = answer(x[rest], y[rest], ridge, weights[rest], intercept)
            each.append(np.average(np.abs(y[held] - c - x[held] @ beta) ** 2, 0, weights[held]))
        errors.append(np.mean(each, axis=0))
    return np.array(errors)


def use_gram_matrices(monkeypatch):
    """Take the route of large problems."""
    monkeypatch.setenv("FK_ROUTE", "large", prepend=",")


def deny_summary(monkeypatch):
    """Tell the plan that k × k matrices do not fit, as a k that large would make slow tests."""
    monkeypatch.setenv("FK_ROUTE", "cramped", prepend=",")
