"""Small helpers for arrays and sizes, shared by every layer."""

import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Span: TypeAlias = tuple[int, int]
#: What a pass adds up over rows. Plain arrays, so that a checkpoint can hold them.
Sums: TypeAlias = tuple[Array, ...]

EPS = float(np.finfo(np.float64).eps)
KB, MB, GB = 2**10, 2**20, 2**30
_CACHE_LINE, _SHORT_ROW = 64, 256


def aligned_empty(shape: tuple[int, ...], dtype: DType, fortran: bool = False) -> Array:
    """A buffer for reading files, which starts on a cache line.

    A large ``np.empty`` starts 16 bytes into a page. On AMD's Zen 3, copying a cached file there takes four times
    as long.
    """
    size = math.prod(shape)
    # SciPy copies a view whose base has twice its entries, so the base is not made of bytes.
    memory = np.empty(size + _CACHE_LINE // dtype.itemsize, dtype)
    start = -memory.ctypes.data % _CACHE_LINE // dtype.itemsize
    return memory[start : start + size].reshape(shape, order="F" if fortran else "C")


def spans(start: int, stop: int, step: int) -> Iterator[Span]:
    """Cut [start, stop) at every multiple of ``step``."""
    while start < stop:
        end = min(stop, (start // step + 1) * step)
        yield start, end
        start = end


def parts(row: int, column: int, out: Array, grid: tuple[int, int]) -> Iterator[tuple[int, int, Array]]:
    """Cut ``out``, which lies at (row, column), along ``grid``. Yield each view with its own corner."""
    for top, bottom in spans(row, row + out.shape[0], grid[0]):
        for left, right in spans(column, column + out.shape[1], grid[1]):
            yield top, left, out[top - row : bottom - row, left - column : right - column]


def copy_tile(out: Array, tile: Array) -> None:
    """``out[...] = tile``. A short row is moved as one item, since NumPy's loop over each would cost more than that."""
    row_bytes = out.shape[-1] * out.itemsize
    if (
        out.dtype == tile.dtype
        and out.strides[-1] == tile.strides[-1] == out.itemsize
        and 0 < row_bytes <= _SHORT_ROW
    ):
        out, tile = out.view(f"V{row_bytes}"), tile.view(f"V{row_bytes}")
    out[...] = tile


def ceil_div(count: int, divisor: int) -> int:
    return -(-count // divisor)


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose: a view for real input."""
    return matrix.conj().T


def adjoint_times(matrix: Array, vectors: Array) -> Array:
    """``matrix* @ vectors``, without conjugating the large operand."""
    product: Array = matrix.T @ vectors.conj()
    return product.conj()


def squares(matrix: Array, axis: int = 0) -> Array:
    """Sums of squared magnitudes along ``axis``. For data known to be in range."""
    total: Array = np.einsum("ij,ij->j" if axis == 0 else "ij,ij->i", matrix, matrix.conj()).real
    return total


def inner_products(first: Array, second: Array) -> Array:
    """The real part of first* second, column by column."""
    products: Array = np.einsum("ij,ij->j", first.conj(), second).real
    return products


def norms(matrix: Array, axis: int = 0) -> Array:
    """Euclidean norms along ``axis``, right even where the squares overflow or underflow."""
    result: Array = np.sqrt(squares(matrix, axis))
    if _in_range(result):
        return result
    doubtful = (~((result > 1e-140) & (result < 1e140))).nonzero()[0]
    if (sizes := matrix.take(doubtful, axis=1 - axis)).any():
        with np.errstate(all="ignore"):
            sizes = np.abs(sizes)
            peaks = sizes.max(axis=axis, keepdims=True)
            sizes /= np.where(peaks > 0, peaks, 1.0)
            result[doubtful] = peaks.ravel() * np.sqrt(squares(sizes, axis))
    return result


def _in_range(sizes: Array) -> bool:
    """Whether the squares of all ``sizes`` are far from overflow and underflow. Python compares a few sooner."""
    for size in sizes.tolist() if sizes.size <= 64 else (sizes.min(), sizes.max()):  # noqa: SIM110 (it is slower)
        if not 1e-140 < size < 1e140:
            return False
    return True


def ratio(numerator: Array, denominator: Array) -> Array:
    """Divide magnitudes, with 0/0 = 0, and infinity for anything else that is undefined."""
    with np.errstate(all="ignore"):
        quotient = np.where(numerator == 0, 0.0, numerator / denominator)
    return np.where(np.isfinite(quotient) & np.isfinite(denominator), quotient, np.inf)


def double(*dtypes: DType) -> DType:
    """The type that arithmetic on these types is done in."""
    return np.dtype(np.complex128 if any(dtype.kind == "c" for dtype in dtypes) else np.float64)


def single(dtype: DType) -> DType:
    """The type in single precision that is real or complex as ``dtype`` is."""
    return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)


def show_bytes(count: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= size:
            return f"{count / size:.4g} {unit}"
    return f"{count:.0f} bytes"


def show_passes(count: float) -> str:
    number = f"{count:.3g}" if count < 100 else f"{count:.0f}"
    return f"{number} pass" + ("es" if number != "1" else "")


def weighted_norms(matrix: Array | None, weights: Array) -> Array:
    """The norms of the columns of diag(weights) × ``matrix``, which is the identity if None."""
    if matrix is None:
        return weights
    total = np.zeros(matrix.shape[1])
    for low, high in spans(0, len(matrix), 128):
        total = np.hypot(total, norms(weights[low:high, None] * matrix[low:high]))
    return total
