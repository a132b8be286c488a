"""Buffers that files are read into."""

import numpy as np
import pytest
import scipy.sparse

from fkaczmarz.arrays import aligned_empty


@pytest.mark.parametrize("fortran", [False, True])
@pytest.mark.parametrize("dtype", ["bool", "float16", "float32", ">f8", "complex128"])
def test_a_buffer_starts_on_a_cache_line(dtype, fortran):
    for shape in (1, 1), (7, 3), (1024, 1000):
        buffer = aligned_empty(shape, np.dtype(dtype), fortran)
        assert (buffer.shape, buffer.dtype, buffer.ctypes.data % 64) == (shape, dtype, 0)
        assert buffer.flags["F" if fortran else "C"] and buffer.flags.writeable


def test_scipy_takes_a_buffer_without_a_copy():
    values = aligned_empty((1000,), np.dtype(float))
    matrix = scipy.sparse.csr_array((values, np.arange(1000), [0, 1000]))
    assert np.shares_memory(matrix.data, values)
