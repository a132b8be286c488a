"""The judge of scripts/honesty passes a right fit, and notices a small error in any of its numbers."""

from dataclasses import replace

import numpy as np
import pytest

from honesty_search import fit_trial
from honesty_search.fits import Table
from honesty_search.reference import Reference
from honesty_search.trial import Dishonest
from regressions import answer, factors


def table(**options):
    u, v, y = factors(60, 4, 6)
    options = {"tol": 1e-8, "intercept": True, "ridge": 0.0} | options
    return Table("easy", list(u.T), v, y[:, None], "mild", np.linspace(0, 2, 60), options)


@pytest.mark.parametrize("ridge", [0.0, 3.0])
@pytest.mark.parametrize("intercept", [False, True])
def test_the_reference_agrees_with_lapack(ridge, intercept):
    case = table()
    _, beta = answer(case.u(slice(None)) @ case.v, case.y, ridge, case.weights, intercept)
    assert Reference(case, intercept).fit(ridge).beta.astype(float) == pytest.approx(beta, rel=1e-9)


def test_the_reference_keeps_every_digit_of_an_integer():
    steps = np.arange(5)
    case = Table("nanoseconds", [1_700_000_000 * 10**9 + steps], None, 3.0 * steps[:, None])
    assert float(Reference(case, True).fit(0.0).beta[0, 0]) == 3


@pytest.mark.parametrize(
    ("field", "factor", "quantity", "options"),
    [
        ("beta", 1 + 1e-6, "β", {}),
        ("intercept", 1 + 1e-6, "the intercept", {}),
        ("r2", 1 + 1e-4, "R²", {}),
        ("rmse", 1 + 1e-5, "R²", {}),
        ("cv_errors", 1 + 1e-5, "the generalized cross-validation", {"ridge": 3.0}),
        ("cv_errors", 1 + 1e-5, "the folds' errors", {"folds": 3, "ridge": [0.0, 3.0]}),
        ("standard_errors", 1 + 1e-5, "the standard errors", {"errors": "classical", "ridge": 3.0}),
        ("standard_errors", 1 + 1e-4, "the standard errors", {"errors": "robust"}),
        ("intercept_error", 1 + 1e-4, "the standard errors", {"errors": "robust"}),
        ("rank", 0.75, "the rank", {}),
    ],
)
def test_the_judge_notices_a_lie(field, factor, quantity, options, monkeypatch):
    case = table(**options)
    assert fit_trial.trial(case) == "converged"
    honest = fit_trial.fit(case)
    monkeypatch.setattr(
        fit_trial, "fit", lambda *_: replace(honest, **{field: factor * getattr(honest, field)})
    )
    with pytest.raises(Dishonest) as caught:
        fit_trial.trial(case)
    assert caught.value.quantity == quantity
