"""Each clever step is broken in turn, and the last check must refuse what comes of it."""

from dataclasses import replace

import numpy as np
import pytest

import fkaczmarz as fk
from fkaczmarz.linalg import factorization, ridge
from fkaczmarz.linalg.row_space import RowSpace
from fkaczmarz.linalg.split import Split
from fkaczmarz.linalg.subspace import restrict
from fkaczmarz.solvers import forming, outcome
from fkaczmarz.solvers.reduced import refinement, uneven_rows
from honesty_search.routes import taking
from problems import conditioned, dense_answer, error, system

pytestmark = pytest.mark.filterwarnings("ignore::fkaczmarz.ConvergenceWarning")


def spoil(monkeypatch, owner, name, change):
    """Pass what ``owner.name`` returns through ``change``."""
    honest = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given, **named: change(honest(*given, **named)))


def repeated(m=300):
    u, v, noise = system(m, 6, 9, 1)
    u[:, 1] = u[:, 0]
    return u, v, u @ np.arange(6) + 0.01 * noise


def dropping(monkeypatch):
    spoil(
        monkeypatch,
        factorization,
        "find_directions",
        lambda found: replace(found, left=found.left[:, 1:], dropped=1),
    )
    return repeated(), {}


def shortening(monkeypatch):
    def lose_a_direction(rows, times, c, *_):
        basis = np.linalg.qr(rows.T)[0][:, 1:]
        return restrict(times(basis), basis, c, np.ones(len(basis)))

    monkeypatch.setattr(factorization, "shortest", lose_a_direction)
    return repeated(), {}


def truncating(monkeypatch):
    honest = factorization.truncate
    monkeypatch.setattr(factorization, "truncate", lambda matrix, factor, _: honest(matrix, factor, 0.5))
    return repeated(), {"rcond": 1e-6}


def damping(monkeypatch):
    honest = ridge.with_ridge
    monkeypatch.setattr(ridge, "with_ridge", lambda kept, d: honest(kept, d * 1.001))
    return repeated(), {"ridge": 30.0}


def reducing_v(monkeypatch):
    honest, (u, v, y) = RowSpace.pivoted, system(300, 6, 9, 0.1)
    v[1] = v[0]
    monkeypatch.setattr(RowSpace, "pivoted", lambda upper, rank, *rest: honest(upper, rank - 1, *rest))
    return (u, v, y), {}


def forming_beta(monkeypatch):
    monkeypatch.setattr(forming, "_MOST_CORRECTIONS", 0)
    monkeypatch.setattr(
        forming, "_stable_lift", lambda run, space: lambda t: forming.quick_beta(run, space, t)
    )
    spoil(monkeypatch, forming, "quick_beta", lambda beta: 1.001 * beta)
    return system(300, 6, 9, 0.1), {}


def refining(monkeypatch):
    spoil(monkeypatch, refinement, "_evaluate", lambda state: replace(state, t=1.01 * state.t))
    rng = np.random.default_rng(0)
    u = conditioned(rng, 300, 6, 1e9)
    return (u, None, u.sum(axis=1) + 1e-6 * rng.standard_normal(300)), {}


def solving_uneven_rows(monkeypatch):
    spoil(monkeypatch, uneven_rows, "_solve", lambda t: 1.001 * t)
    return system(300, 6, 9, 0.1), {"weights": np.where(np.arange(300) < 3, 1e36, 1)}


STEPS = [dropping, shortening, truncating, damping, reducing_v, forming_beta, refining, solving_uneven_rows]


@pytest.mark.parametrize("command", [fk.solve, fk.fit])
@pytest.mark.parametrize("step", STEPS)
def test_a_broken_step_is_refused_by_the_last_check_alone(step, command, monkeypatch):
    with monkeypatch.context() as broken:
        sources, options = step(broken)
        found = command(*sources, **options)
        assert found.status == "not_converged" and "fits y" in found.warnings[-1]
        broken.setattr(outcome, "withstands_plain_solve", lambda *_: True)
        assert command(*sources, **options).status != "not_converged"
    assert command(*sources, **options).status == "converged"


@pytest.mark.parametrize(("m", "method"), [(5, "auto"), (5000, "pcg"), (5000, "rek-rk"), (5000, "auto")])
def test_every_route_ends_in_it(m, method, monkeypatch):
    def lie(joined, *rest):
        return honest(joined, *rest[:-1], rest[-1]._replace(x=1.0001 * rest[-1].x))

    honest = outcome.withstands_plain_solve
    monkeypatch.setattr(outcome, "withstands_plain_solve", lie)
    with taking("large"):
        assert fk.solve(*system(m, 8, 12, 0.1), method=method).status == "not_converged"


@pytest.mark.parametrize("command", [fk.solve, fk.fit])
def test_a_broken_split_gives_way_to_qr(command, monkeypatch):
    spoil(monkeypatch, Split, "factor", lambda factor: replace(factor, projected=1.001 * factor.projected))
    u, v, y = repeated(5000)
    u, y = u - u.mean(axis=0), y - y.mean()
    with taking("large"):
        assert error(command(u, v, y).beta, dense_answer(u, v, y)) < 1e-10
