"""Stored values reach the working type unrounded."""

import numpy as np
import pytest

from fkaczmarz.design.exact import subtract_into


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("orders", ["CC", "FF", "CF"])
def test_every_number_of_half_precision(dtype, orders):
    halves = np.arange(3 * 2**16).astype("u2").view("f2").reshape(-1, 3, order=orders[0])
    out, shift = np.empty(halves.shape, dtype, orders[1]), np.array([0, 1, 2], dtype)
    with np.errstate(invalid="ignore"):
        subtract_into(out, halves, shift)
        np.testing.assert_array_equal(out, halves.astype(dtype) - shift)
