"""The factorization on its own: arrays in, answers out, with no run or checkpoint."""

from dataclasses import asdict

import numpy as np
import pytest

from fkaczmarz.design.design import Design, Scaling
from fkaczmarz.design.passes.reducer import Reducer
from fkaczmarz.io.store import ArrayStore
from fkaczmarz.linalg.factor import Factor
from fkaczmarz.linalg.factorization import Factorization
from fkaczmarz.linalg.rank import RankRule
from fkaczmarz.linalg.row_space import RowSpace
from fkaczmarz.linalg.solver import Solver
from fkaczmarz.runtime.threads import ThreadRunner
from problems import conditioned, dense_answer, error, system

SINGLE = float(np.finfo("f4").eps)


def reduce(matrix, y=None, gram=False):
    targets = None if y is None else ArrayStore("y", y)
    rows = Design(ArrayStore("u", matrix), targets, scaling=Scaling(np.result_type(matrix, float)))
    with ThreadRunner(1) as runner:
        reducer = Reducer(rows, runner.reduce, 2**23, 1)
        return reducer.by_gram() if gram else reducer.by_qr()


def factorize(u, v, y, **rule):
    space = RowSpace() if v is None else RowSpace.of(reduce(v.T), v.shape[1])
    return Factorization(reduce(u, y), space, RankRule(len(u), (u if v is None else v).shape[1], **rule))


def answer(factorization, v, ridge=0.0):
    t = Solver(factorization, ridge**0.5).solution
    return t if v is None else v.conj().T @ factorization.space.dual(t)


@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize("repeated", [False, True])
def test_one_factorization_serves_every_ridge(complex, repeated):
    u, v, y = system(200, 8, 20, 0.2, complex, sides=2)
    u[:, 1] = u[:, 0] if repeated else u[:, 1]
    factorization = factorize(u, v, y)
    for ridge in (1e3, 0.0, 1e-3, 1e3):
        stacked, padded = np.vstack([u @ v, ridge**0.5 * np.eye(20)]), np.vstack([y, np.zeros((20, 2))])
        assert error(answer(factorization, v, ridge), dense_answer(stacked, None, padded)) < 1e-9
    assert Solver(factorization).rank == 8 - repeated


@pytest.mark.parametrize("gram", [False, True])
def test_merged_factors_are_the_factor_of_all_rows(gram):
    u, _, y = system(300, 6, 6, 0.5, complex=True, sides=2)
    merged = reduce(u[:70], y[:70], gram).merged(reduce(u[70:], y[70:]))
    truth, energy = np.linalg.lstsq(u, y)[:2]
    assert error(answer(Factorization(merged, RowSpace(), RankRule(300, 6)), None), truth) < 1e-12
    np.testing.assert_allclose(merged.leftover**2, energy, rtol=1e-11)
    assert merged.from_gram == gram


def test_a_factor_is_plain_arrays_that_can_be_stored(tmp_path):
    u, _, y = system(50, 4, 4, 0.5, sides=1)
    np.savez(tmp_path / "factor.npz", **asdict(reduce(u, y)))
    with np.load(tmp_path / "factor.npz", allow_pickle=False) as saved:
        factor = Factor(**{name: values[()] for name, values in saved.items()})
    assert (
        error(answer(Factorization(factor, RowSpace(), RankRule(50, 4)), None), dense_answer(u, None, y))
        < 1e-12
    )


@pytest.mark.parametrize(
    ("size", "epsilon", "deviations", "expected"),
    [
        (1e-4, SINGLE, 0, (5, 0, 0)),
        (2e-7, SINGLE, 0, (4, 1, 0)),
        (2e-7, SINGLE, 4, (4, 1, 0)),
        (2e-7, SINGLE, 9, (5, 0, 1)),
        (2e-7, 0.0, 0, (5, 0, 0)),
        (1e-13, 0.0, 0, (4, 1, 0)),
        (1e-17, 0.0, 9, (4, 0, 0)),
        (1e-2, 2.0**-7, 0, (5, 0, 0)),
        (1e-3, 2.0**-7, 0, (4, 1, 0)),
    ],
)
def test_a_weak_direction_stays_only_if_y_depends_on_it(size, epsilon, deviations, expected):
    rng = np.random.default_rng(0)
    left, right = np.linalg.qr(rng.standard_normal((4000, 5)))[0], conditioned(rng, 5, 5, 1)
    noise = rng.standard_normal(4000)
    y = left @ [50, 50, 50, 50, deviations] + noise - left @ (left.T @ noise)
    factorization = factorize(left * [1, 1, 1, 1, size] @ right, None, y, epsilon=epsilon)
    rank = factorization.rank(damped=False)
    assert (Solver(factorization).rank, rank.dropped, rank.kept_weak) == expected
    assert factorization.rank(damped=True).dropped == 0
