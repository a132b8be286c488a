import threading
import time

import numpy as np
import pytest

from fkaczmarz.design.design import Design
from fkaczmarz.io.store import Store
from fkaczmarz.runtime.threads import ThreadRunner
from fkaczmarz.solvers.kaczmarz.draws import Shuffled, Weighted
from fkaczmarz.solvers.kaczmarz.rows import Operand, Position, RowSampler
from fkaczmarz.solvers.kaczmarz.steps import row_steps

MATRIX = np.arange(3000.0).reshape(1000, 3)


class Unsteady(Store):
    """Reads take a random time, and fail after ``lasts`` of them."""

    def __init__(self, lasts=10**9):
        super().__init__("unsteady", MATRIX.shape, float)
        self.lasts, self.threads = lasts, set()

    def read_into(self, row, column, out):
        self.lasts -= 1
        if self.lasts < 0:
            raise OSError(5, "Input/output error")
        self.threads.add(threading.current_thread())
        time.sleep(np.random.default_rng().random() / 2000)
        out[...] = MATRIX[row : row + len(out)]


def drain(store, buffers, position, rounds=30):
    with ThreadRunner(3) as runner:
        sampler = RowSampler(Operand(Design(store)), Shuffled(1000, 7, 4, [3]), position, runner, buffers)
        try:
            return [sampler.take(10)[:2] for _ in range(rounds)]
        finally:
            sampler.close()


def test_rows_depend_on_the_seed_and_not_on_timing():
    store = Unsteady()
    alone, ahead = drain(Unsteady(), 1, Position()), drain(store, 4, Position())
    assert threading.main_thread() not in store.threads
    for (indices, rows), (other, same) in zip(alone, ahead, strict=True):
        assert np.array_equal(indices, other)
        assert np.array_equal(rows, MATRIX[indices]) and np.array_equal(same, rows)


def test_a_position_resumes_the_same_rows():
    position = Position()
    drain(Unsteady(), 2, position, rounds=13)
    assert np.array_equal(
        drain(Unsteady(), 2, position, rounds=1)[0][0], drain(Unsteady(), 2, Position())[13][0]
    )


def test_a_readers_error_reaches_the_caller():
    with pytest.raises(OSError, match="Input/output"):
        drain(Unsteady(lasts=20), 3, Position())


@pytest.mark.parametrize(("count", "length", "runs"), [(1000, 7, 11), (12, 1, 3), (2**18 + 2**10, 1, 2**10)])
def test_a_sweep_visits_every_index_once(count, length, runs):
    draws = Shuffled(count, length, runs, [0])
    blocks = [draws.block(number) for number in range(-(-count // length) // runs)]
    assert np.array_equal(
        np.sort(np.concatenate([indices[order] for indices, order in blocks])), np.arange(count)
    )


def test_groups_that_are_shuffled_once_come_round_in_the_same_order():
    draws = Shuffled(50, 8, 1, [0], once=True)
    first, second = np.split(np.concatenate([np.take(*draws.block(number)) for number in range(14)]), 2)
    assert np.array_equal(first, second) and sorted(first) == list(range(50)) != list(first)


def test_weighted_draws_follow_the_weights_whatever_the_block_size():
    weights = np.array([0.0, 1, 0, 3, 6, 0])
    whole = Weighted(weights.copy(), 20_000, [1]).block(0)[0]
    assert np.bincount(whole, minlength=6) / len(whole) == pytest.approx(weights / 10, abs=0.01)
    assert not np.isin(whole, [0, 2, 5]).any()
    assert np.array_equal(Weighted(weights.copy(), 7, [1]).block(3)[0], whole[21:28])


def test_row_steps_cope_with_rows_of_any_size():
    rows = np.random.default_rng(0).standard_normal((6, 4))
    targets, scales = rows @ np.ones((4, 1)), np.array([[1e-170], [1e170], [1], [0], [1e-100], [1]])
    x = np.zeros((4, 1))
    for row, target in zip(rows[[0, 1, 2, 4, 5]], targets[[0, 1, 2, 4, 5]], strict=True):
        x += row[:, None] * (target - row @ x) / (row @ row)
    with np.errstate(all="ignore"):
        assert row_steps(rows * scales, targets * scales, np.zeros((4, 1)), 6)[0] == pytest.approx(x)
