"""The first systems of the search for a false success of a fit, and those that found faults."""

from itertools import chain

import pytest

from honesty_search import fit_trial, fits, searches

#: The seeds that found faults, and are now solved, by what they draw.
FAULTS = {
    "first searches": [
        *(16, 58, 60, 62, 80, 86, 90, 148, 285, 321, 324, 332, 339, 486, 582, 606, 619, 813, 908, 987, 2464),
        *(100359, 100710, 100866, 101257, 102184, 102279, 201654),
    ],
    "a dependency that involves a column of light rows": [203353, 301462, 303970, 307743, 413847],
    "a residual that the remainders fit": [300112, 305623, 306184, 307273, 307678],
    "an update that drops directions": [103344, 309010],
    "a cap that costs the ridge's loss": [101599],
    "standard errors along what only the ridge holds": [202614, 308365, 416154, 500161, 508444, 610601],
    "a ridge whose own rows are rounded": [446227],
    "dependencies that involve every column": [503139],
    "folds that rounding decides": [102423, 302804, 304760, 440294],
    "light rows that decide β": [203056, 402387],
}
#: And those whose heavy rows hide directions from the errors, the folds or the update that they ask for.
#: Or whose standard errors rounding leaves with fewer than two digits.
REFUSED = [100929, 103003, 417112, 779, 201619, 301644, 303324, 307482, 429799, 435077, 442810]


@pytest.mark.parametrize("first", [0, 22])
def test_no_false_success(first):
    outcomes = [fit_trial.trial(fits.draw(seed)) for seed in range(first, first + 22)]
    assert sum(outcome.startswith("converged") for outcome in outcomes) >= 15


@pytest.mark.parametrize("seed", [*chain(*FAULTS.values()), *REFUSED])
def test_a_fault_stays_mended(seed):
    assert fit_trial.trial(fits.draw(seed)).startswith("refused") == (seed in REFUSED)


@pytest.mark.parametrize(
    ("kind", "seeds", "outcome"),
    [
        pytest.param("solve", [600089, 601969], "converged", id="a residual that a Gram matrix lost"),
        pytest.param("solve", [600359, 603463], "converged", id="a residual beside a far trial point"),
        pytest.param("solve-table", [603630], "converged", id="a ridge beside pinned rows"),
        pytest.param("solve-wide", [600273, 601967], "refused", id="rounded nanoseconds in few rows"),
        pytest.param("solve-wide", [601888], "refused", id="a Ritz value of zero"),
    ],
)
def test_a_fault_of_solve_stays_mended(kind, seeds, outcome):
    for seed in seeds:
        assert (result := searches.examine(kind, seed)).outcome.startswith(outcome), result


def test_a_bad_fit_cannot_pass_its_own_misfit_off_as_noise(monkeypatch):
    for name in "RUINED", "_AT_STAKE":
        monkeypatch.setattr(f"fkaczmarz.linalg.subspace.{name}", float("inf"))
    assert fit_trial.fit(fits.draw(201654)).status == "not_converged"


#: Seeds that were false successes, by cause. Each is now answered rightly or refused, as the judge verifies.
DOUBTS = {
    "small components beside a huge one": {
        "solve": [5550925, 704653, 706733, 600749, 612877],
        "solve-table": [603527],
    },
    "a direction that looks like the error of centring": {
        "solve": [701667, 811107],
        "solve-table": [612911, 801832],
        "fit": [504953],
    },
    "a direction near the limit, and no spare rows": {"solve": [612032, 1800541]},
    "corrections that move β": {"solve": [701715], "solve-wide": [600393]},
    "refinement that stalls far from β": {"solve-table": [1700926]},
    "dependencies that V mixes": {"solve": [705956], "solve-table": [701295], "fit": [613000]},
    "a rounded product that was refined as exact": {"solve-wide": [700065, 701461]},
    "a β too long for its own rounding": {
        "solve-wide": [700217, 700813, 801969],
        "fit": [437468, 613050, 801221],
        "fit-wide": [601901, 800077],
    },
    "too few rows for the columns": {"fit": [706304], "fit-wide": [700979]},
}


@pytest.mark.parametrize("cause", DOUBTS)
def test_a_doubtful_answer_is_right_or_refused(cause):
    for kind, seeds in DOUBTS[cause].items():
        for seed in seeds:
            assert not (result := searches.examine(kind, seed)).outcome.startswith(searches.FINDINGS), result
