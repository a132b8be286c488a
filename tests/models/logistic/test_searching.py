"""A search over ridges says how far all of it has come."""

from itertools import groupby

from classifications import logistic, problem
from fkaczmarz.runtime.runtime import Runtime

RIDGES = [0.1, 3.0, 100.0]


def test_progress_covers_the_whole_search_and_never_falls():
    u, _, y = problem(400, 6)
    shown = []
    logistic(u, None, y, ridge=RIDGES, folds=4, progress=lambda *call: shown.append(call))
    stages = [(name, [share for _, share in calls]) for name, calls in groupby(shown, lambda call: call[0])]
    (shares,) = [shares for name, shares in stages if name.startswith("cross-validating")]
    assert shares == sorted(shares)
    assert (shares[0], shares[-1]) == (0, 1)
    assert len({share for share in shares if 0.05 < share < 0.95}) >= 4


def test_a_further_round_starts_its_own_count():
    shown = []
    runtime = Runtime(None, 1, progress=lambda *call: shown.append(call))
    runtime.announce("searching")
    for _ in range(3):
        with runtime.part(0, 0.8):
            runtime.advance(0.5)
    assert [name for name, share in shown if share == 0.4] == [
        "searching",
        "searching, round 2",
        "searching, round 3",
    ]
