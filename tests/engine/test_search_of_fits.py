"""The first systems of the search for a false success of a fit, and those that found faults."""

import pytest

from honesty_search import fit_trial, fits

#: Softmax with a ridge, mixed types, integers, updates, folds, pinned rows, and weak directions that cost the fit.
FAULTS = [
    16,
    60,
    324,
    90,
    321,
    332,
    58,
    80,
    619,
    86,
    339,
    582,
    987,
    148,
    285,
    486,
    606,
    813,
    2464,
    62,
    908,
    779,
    *(100359, 100710, 100866, 100929, 101257, 102184, 102279, 201654),
]


@pytest.mark.parametrize("first", [0, 22])
def test_no_false_success(first):
    outcomes = [fit_trial.trial(fits.draw(seed)) for seed in range(first, first + 22)]
    assert sum(outcome.startswith("converged") for outcome in outcomes) >= 15


@pytest.mark.parametrize("seed", FAULTS)
def test_a_fault_stays_mended(seed):
    assert fit_trial.trial(fits.draw(seed)).startswith("refused") == (seed == 779)


def test_a_bad_fit_cannot_pass_its_own_misfit_off_as_noise(monkeypatch):
    monkeypatch.setattr("fkaczmarz.linalg.subspace.RUINED", float("inf"))
    assert fit_trial.fit(fits.draw(201654)).status == "not_converged"
