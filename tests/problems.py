"""Test problems, and answers to them that owe nothing to the solver."""

import warnings

import numpy as np

import fkaczmarz as fk


def gaussian(rng, *shape, complex=False):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if complex else values


def conditioned(rng, rows, columns, condition, complex=False):
    """Singular values spread evenly in the logarithm, and singular vectors that no scaling aligns."""
    size = min(rows, columns)
    left, right = (np.linalg.qr(gaussian(rng, side, size, complex=complex))[0] for side in (rows, columns))
    return (left * np.geomspace(1, 1 / condition, size)) @ right.conj().T


def system(m, k, n, noise=0.0, complex=False, seed=0, sides=None):
    rng = np.random.default_rng(seed)
    u, v = gaussian(rng, m, k, complex=complex), gaussian(rng, k, n, complex=complex)
    tail = () if sides is None else (sides,)
    y = u @ (v @ gaussian(rng, n, *tail, complex=complex))
    return u, v, y + noise * y.std() * gaussian(rng, m, *tail, complex=complex)


def dense_answer(u, v, y, rcond=1e-11):
    """LAPACK's, from the product."""
    return np.linalg.lstsq(u if v is None else u @ v, y, rcond=rcond)[0]


def two_stage_answer(u, v, y):
    """LAPACK's V⁺U⁺y, which is the answer for U of full column rank and V of full row rank."""
    return np.linalg.lstsq(v, np.linalg.lstsq(u, y)[0])[0]


def error(beta, truth):
    """The worst relative error over the right-hand sides."""
    scale = np.abs(truth).max(axis=0)
    return float(
        np.max(np.linalg.norm((beta - truth) / scale, axis=0) / np.linalg.norm(truth / scale, axis=0))
    )


def quietly(*sources, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fk.ConvergenceWarning)
        return fk.solve(*sources, **options)


def deny_factors(monkeypatch):
    """Tell the plan that k × k matrices do not fit, as a k that large would make slow tests."""
    monkeypatch.setenv("FK_ROUTE", "cramped", prepend=",")


def wide(array):
    return np.asarray(array, np.clongdouble if np.iscomplexobj(array) else np.longdouble)


def extended_answer(left, right, y):
    """(left · right)⁺ y in extended precision. Each factor, and the product, must have full rank."""
    left, right, y = wide(left), wide(right), wide(y)
    (m, k), n = left.shape, right.shape[1]
    if k > min(m, n):
        product = left @ right
        return _least_squares(product, y) if n <= m else _shortest(product, y)
    return _shortest(right, _least_squares(left, y))


def _gram_schmidt(tall):
    q, r = np.zeros(tall.shape[::-1], tall.dtype), np.zeros((tall.shape[1],) * 2, tall.dtype)
    for j, column in enumerate(tall.T):
        for _ in range(2):
            overlaps = q[:j].conj() @ column
            r[:j, j] += overlaps
            column = column - overlaps @ q[:j]
        r[j, j] = np.sqrt((abs(column) ** 2).sum())
        q[j] = column / r[j, j]
    return q.T, r


def _back_substitute(upper, b):
    x = np.zeros(b.shape, np.result_type(upper, b))
    for j in reversed(range(len(b))):
        x[j] = (b[j] - upper[j] @ x) / upper[j, j]
    return x


def _least_squares(tall, y):
    q, r = _gram_schmidt(tall)
    return _back_substitute(r, q.conj().T @ y)


def _shortest(flat, y):
    q, r = _gram_schmidt(flat.conj().T)
    return q @ _back_substitute(r.conj().T[::-1, ::-1], y[::-1])[::-1]
