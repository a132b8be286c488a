"""The rules that turn evidence into a status, and the gradient that sharpens the evidence."""

from fractions import Fraction

import numpy as np
import pytest

from fkaczmarz.design.design import Design, Scaling
from fkaczmarz.design.passes.precise import PreciseGradient
from fkaczmarz.io.store import ArrayStore
from fkaczmarz.linalg.rounding import PRECISE_RESIDUAL
from fkaczmarz.solvers.verdict import Evidence, decide
from problems import system


def verdict(estimate=0.0, bound=0.0, floor=0.0, size=1.0, misfit=0.0):
    parts = np.broadcast_arrays(*map(np.atleast_1d, (estimate, bound, floor, size, 0.0, 1.0, 1.0, misfit)))
    return decide(Evidence(*parts), 1e-8)


@pytest.mark.parametrize(
    ("evidence", "status"),
    [
        ({"estimate": 5e-9, "bound": 5e-8}, "converged"),
        ({"estimate": 2e-8, "bound": 2e-8}, "not_converged"),
        ({"estimate": 5e-9, "bound": 1e-7}, "not_converged"),
        ({"floor": 2e-8}, "converged"),
        ({"floor": 4e-8}, "precision_limit"),
        ({"estimate": 2e-6, "bound": 2e-6, "floor": 1e-6}, "precision_limit"),
        ({"estimate": 4e-6, "bound": 4e-6, "floor": 1e-6}, "not_converged"),
        ({"floor": 0.009}, "precision_limit"),
        ({"floor": 0.011}, "not_converged"),
        ({"floor": 0.002, "size": 0.1}, "not_converged"),
        ({"floor": 1e-16, "size": 1e-16}, "precision_limit"),
        ({"misfit": 2.0}, "not_converged"),
        ({"misfit": 2.0, "floor": 1e-3}, "not_converged"),
        ({"estimate": [0, 1e-3], "bound": [0, 1e-3], "size": [1e9, 1]}, "not_converged"),
        ({"size": 0.0}, "converged"),
        ({"estimate": np.nan, "bound": np.nan}, "not_converged"),
        ({"size": np.inf, "floor": np.inf}, "not_converged"),
    ],
)
def test_status(evidence, status):
    assert verdict(**evidence).status == status


def test_the_reported_error_is_never_ten_times_below_what_is_proven():
    assert verdict(estimate=1e-9, bound=1e-4).error == pytest.approx(1e-5)
    assert verdict(floor=1e-3).acceptable and not verdict(floor=0.1).acceptable


@pytest.mark.parametrize("complex", [False, True])
def test_a_precise_gradient_has_five_more_digits(complex):
    u, _, y = system(2500, 3, 3, 0.0, complex, sides=1)
    u *= [1e-6, 1, 1e9]
    x = np.linalg.lstsq(u / [1e-6, 1, 1e9], y)[0] / [[1e-6], [1], [1e9]]
    rows = Design(ArrayStore("u", u), ArrayStore("y", y), scaling=Scaling(u.dtype))
    job = PreciseGradient(x)
    found = sum(job.merge(job.compute(rows, 0, 100), job.compute(rows, 100, 2500))[:2])

    exact = np.vectorize(Fraction, otypes=[object])
    real_u = exact(np.block([[u.real, -u.imag], [u.imag, u.real]]))
    truth = real_u.T @ (exact(np.vstack([y.real, y.imag])) - real_u @ exact(np.vstack([x.real, x.imag])))
    truth = truth[:3].astype(float) + 1j * truth[3:].astype(float)
    plain = u.conj().T @ (y - u @ x)
    assert (abs(found - truth) < 10 * PRECISE_RESIDUAL * abs(plain - truth)).all()
