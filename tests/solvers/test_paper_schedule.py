"""The batched kernels against the paper's algorithms, written one step at a time."""

from itertools import product

import numpy as np
import pytest

import fkaczmarz as fk
from fkaczmarz.solvers.kaczmarz.draws import Weighted
from problems import error, quietly, system

STEPS = ("rk", "rek", "rgs", "regs")


class PlainLoop:
    """One method on A x = rhs, where rhs may change between steps."""

    def __init__(self, kind, matrix, side, steps, seed):
        self.kind, self.a = kind, matrix
        self.rows, self.columns = (
            iter(Weighted((abs(matrix) ** 2).sum(axis=1 - axis), steps, [seed, 2, side, axis]).block(0)[0])
            for axis in (0, 1)
        )
        self.x, self.gamma, self.null = np.zeros((3, matrix.shape[1]), matrix.dtype)
        self.z, self.rhs = np.zeros((2, matrix.shape[0]), matrix.dtype)

    def step(self, rhs):
        i, j = next(self.rows), next(self.columns)
        row, column = self.a[i], self.a[:, j]
        if self.kind == "rek":
            self.z, self.rhs = self.z + rhs - self.rhs, rhs
            self.z = self.z - column * np.vdot(column, self.z) / np.vdot(column, column)
        if self.kind in ("rk", "rek"):
            self.x = self.x + row.conj() * (rhs[i] - self.z[i] - row @ self.x) / np.vdot(row, row)
            return self.x
        change = np.zeros_like(self.gamma)
        change[j] = np.vdot(column, rhs - self.a @ self.gamma) / np.vdot(column, column)
        self.gamma = self.gamma + change
        if self.kind == "regs":
            projector = np.eye(len(row)) - np.outer(row.conj(), row) / np.vdot(row, row)
            self.null = projector @ (self.null + change)
        return self.gamma - self.null


def plain_iterate(method, u, v, y, steps, seed):
    kinds = method.split("-")
    matrices = (u, v) if len(kinds) == 2 else (u @ v,)
    loops = [
        PlainLoop(kind, a, side, steps, seed)
        for side, (kind, a) in enumerate(zip(kinds, matrices, strict=True))
    ]
    for _ in range(steps):
        iterate = y
        for loop in loops:
            iterate = loop.step(iterate)
    return iterate


@pytest.mark.parametrize("complex", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize("method", [*STEPS, *map("-".join, product(STEPS, STEPS))])
def test_iterates_equal_a_plain_loop(method, complex):
    u, v, y = system(40, 9, 14, 0.3, complex)
    u[5], u[:, 2], v[:, 3] = 0, 0, 0
    for steps in (1, 64, 150):
        solution = quietly(u, v, y, method=method, schedule="paper", max_iter=steps, seed=7)
        truth = plain_iterate(method, u, v, y, steps, 7)
        assert solution.iterations == steps
        assert np.linalg.norm(solution.beta - truth) <= 1e-12 * np.linalg.norm(truth)


@pytest.mark.parametrize("name", ["u.zarr", "u.h5", "u.npy"])
def test_iterates_from_disk_equal_a_plain_loop(name, tmp_path):
    u, v, y = system(110_000, 20, 30, 0.3)
    if name == "u.npy":
        np.save(tmp_path / name, u)
    else:
        fk.pack(u, tmp_path / name, compress=name == "u.zarr")
    solution = quietly(tmp_path / name, v, y, method="rek-rk", schedule="paper", max_iter=45)
    assert error(solution.beta, plain_iterate("rek-rk", u, v, y, 45, 0)) < 1e-11


def test_the_callback_sees_the_same_iterates():
    u, v, y = system(40, 9, 14, 0.3)
    seen = []
    quietly(u, v, y, method="rek-rk", schedule="paper", max_iter=200, callback=seen.append)
    assert len(seen) >= 3
    for point in seen:
        assert error(point.beta, plain_iterate("rek-rk", u, v, y, point.iteration, 0)) < 1e-12
