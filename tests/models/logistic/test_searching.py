"""A search over ridges says how far all of it has come."""

from itertools import groupby
from types import SimpleNamespace

import numpy as np
import pytest

from classifications import logistic, problem
from fkaczmarz.arrays import MB
from fkaczmarz.io.store import ArrayStore
from fkaczmarz.models.plan import Demand, plan_fit
from fkaczmarz.records import replace
from fkaczmarz.runtime.runtime import Runtime
from fkaczmarz.solvers.problem.plan import Footprint, Sizes
from fkaczmarz.solvers.problem.settings import Settings
from honesty_search.routes import taking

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


def test_the_share_that_is_shown_follows_the_passes_of_a_slow_search():
    u, _, y = problem(600, 30, 3)
    u = (u * np.geomspace(1, 3e-2, 30)) @ np.linalg.qr(np.random.default_rng(2).normal(size=(30, 30)))[0]
    shown = []
    with taking("diagonal"):
        logistic(u, y, ridge=[0.1], folds=3, progress=lambda *call: shown.append(call))
    shares = np.array([share for name, share in shown if name == "cross-validating"])
    assert len(shares) > 50
    for done in 0.25, 0.5, 0.75:
        share = shares[int(done * len(shares))]
        assert 1 / 3 < (1 - share) / share / ((1 - done) / done) < 3


@pytest.mark.parametrize(("threads", "together"), [(1, "many"), (4, "few")])
def test_fewer_searches_share_a_pass_if_that_makes_room_for_workers(threads, together):
    runtime = Runtime(None, threads)
    runtime.project = lambda planner, _: planner(200 * MB)
    inputs = SimpleNamespace(u=ArrayStore("u", np.zeros((100, 4))), v=None)
    sizes = Sizes(100, 4, 4, 1, 8, Footprint(), Footprint(), Footprint())
    demands = [
        Demand(replace(sizes, per_worker=size * MB), False, detail=name, method=method, pace=pace)
        for name, size, method, pace in [
            ("too many", 300, "first", 1.0),
            ("many", 120, "first", 0.9),
            ("few", 40, "first", 0.5),
            ("another method", 1, "second", 1.0),
        ]
    ]
    settings = Settings("auto", "auto", 1e-8, "full", 0.0, None, False, 0)
    assert plan_fit(runtime, inputs, settings, demands, "this", [])[1] == together
