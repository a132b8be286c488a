"""The way to LAPACK: small factorizations that need no SciPy, and long ones that a signal need not wait for.

Loading ``scipy.linalg`` takes five times as long as a small solve. So no module imports it: they take ``scipy`` from
here, which loads it when it is first used, and the usual steps on small matrices go through NumPy's LAPACK.

A LAPACK call cannot be interrupted, so a long one runs on another thread while the command waits and watches. Most of
SciPy's wrappers hold the interpreter's lock, which would freeze the waiting thread too. So a long call goes through
ctypes to the same routine, as ``scipy.linalg.cython_lapack`` exports it.

A call that was abandoned runs on to its end. It must not overwrite an array that outlives the caller.
"""

import ctypes
import os
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.loading import load
from fkaczmarz.watch import current_watch

#: Factoring an m × n matrix with m·n·min(m, n) below this takes about a second at most.
_LONG_WORK = 10**9
#: Up to this side NumPy takes under a millisecond, though it copies its arguments and skips no zeros.
_SMALL_SIDE = 128
#: Up to this side, what NumPy loses on a Cholesky factor and its solves is less than the time to load SciPy.
_MODERATE_SIDE = 512


class _Scipy:
    """Stands for the package ``scipy``."""

    def __init__(self) -> None:
        #: Called before the first use of SciPy's BLAS, which may be a library of its own, with threads of its own.
        self.on_load: Callable[[], None] = lambda: None

    @cached_property
    def linalg(self) -> Any:
        module = load("scipy.linalg")
        self.on_load()
        return module


scipy = _Scipy()


def is_small(rows: int, columns: int) -> bool:
    """Whether factoring a matrix of this shape is left to NumPy. ``FK_ROUTE`` makes a problem pass for a large one."""
    if os.environ.get("FK_ROUTE"):
        return False
    return rows * columns * min(rows, columns) <= _SMALL_SIDE**3 and rows * columns <= 8 * _SMALL_SIDE**2


def is_moderate(*sides: int) -> bool:
    """Whether a Cholesky factor, or a solve with a triangle, is left to NumPy."""
    return max(sides) <= _MODERATE_SIDE and not os.environ.get("FK_ROUTE")


def routine(name: str, *arrays: Array) -> Any:
    """SciPy's wrapper of LAPACK's routine ``name``, for the type of ``arrays``."""
    return scipy.linalg.get_lapack_funcs(name, arrays)


def qr(matrix: Array, **options: Any) -> Any:
    """``scipy.linalg.qr``, which releases the interpreter's lock by itself."""
    call = partial(scipy.linalg.qr, matrix, **options)
    return current_watch().compute(call) if _is_long(matrix) else call()


def cholesky(matrix: Array) -> Array | None:
    """L, for ``matrix`` = LL*, or None if it is not positive definite. Its lower triangle is read, and may become L."""
    if is_moderate(len(matrix)):
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return None
    lower, failed = routine("potrf", matrix)(matrix, lower=True, overwrite_a=True)
    return None if failed else lower


def geqrt(panel: int, matrix: Array) -> tuple[Array, Array]:
    """R above the reflectors, and their block factors, for ``matrix`` = QR. In Fortran order it is overwritten."""
    if not _is_long(matrix):
        return routine("geqrt", matrix)(panel, matrix, overwrite_a=True)[:2]  # type: ignore[no-any-return]
    (m, n), matrix = matrix.shape, np.asfortranarray(matrix)
    factors, work = np.zeros((panel, min(m, n)), matrix.dtype, "F"), np.empty(panel * n, matrix.dtype)
    _call("geqrt", m, n, panel, matrix, m, factors, panel, work)
    return matrix, factors


def tpqrt(
    trapezoid: int, panel: int, top: Array, bottom: Array, *, overwrite: bool = False
) -> tuple[Array, Array, Array]:
    """R, the reflectors and their block factors, for [top; bottom] = QR.

    ``top`` is upper triangular, and the last ``trapezoid`` rows of ``bottom`` are upper trapezoidal.
    """
    if not _is_long(bottom):
        factor = routine("tpqrt", top, bottom)
        return factor(trapezoid, panel, top, bottom, overwrite_a=overwrite, overwrite_b=overwrite)[:3]  # type: ignore[no-any-return]
    (m, n), dtype = bottom.shape, np.result_type(top, bottom)
    top, bottom = (np.array(part, dtype, copy=not overwrite or None, order="F") for part in (top, bottom))
    factors, work = np.zeros((panel, n), dtype, "F"), np.empty(panel * n, dtype)
    _call("tpqrt", m, n, trapezoid, panel, top, n, bottom, m, factors, panel, work)
    return top, bottom, factors


def sure_svd(matrix: Array) -> Any:
    """``svd``. Divide and conquer can fail to converge, and the slower QR iteration then takes over."""
    try:
        return svd(matrix)
    except np.linalg.LinAlgError:
        return svd(matrix, driver="gesvd")


def svd(matrix: Array, *, driver: str = "gesdd", vectors: bool = True, overwrite: bool = False) -> Any:
    """The thin (U, s, V*) of ``matrix``, or without ``vectors`` s alone. ``driver`` is gesdd or gesvd."""
    if not _is_long(matrix):
        if driver == "gesdd" and is_small(*matrix.shape):
            return np.linalg.svd(matrix, full_matrices=False) if vectors else np.linalg.svdvals(matrix)
        return scipy.linalg.svd(matrix, False, vectors, overwrite, check_finite=False, lapack_driver=driver)
    matrix = np.array(matrix, copy=not overwrite or None, order="F")
    (m, n), side, dtype = matrix.shape, min(matrix.shape), matrix.dtype
    values = np.empty(side, matrix.real.dtype)
    left = np.empty((m, side) if vectors else (1, 1), dtype, "F")
    right = np.empty((side, n) if vectors else (1, 1), dtype, "F")
    jobs, reals, integers = ["S" if vectors else "N"], 7 * side, []
    if driver == "gesvd":
        jobs *= 2
    else:
        integers = [np.empty(8 * side, np.intc)]
        reals = side * max(5 * side + 7, 2 * max(m, n) + 2 * side + 1) if vectors else reals
    extra = [np.empty(reals, values.dtype), *integers] if dtype.kind == "c" else integers
    arguments, size = (*jobs, m, n, matrix, m, values, left, len(left), right, len(right)), np.zeros(1, dtype)
    _call(driver, *arguments, size, -1, *extra)
    work = np.empty(int(size[0].real), dtype)
    _call(driver, *arguments, work, len(work), *extra)
    return (left, values, right) if vectors else values


def largest_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    """``count`` eigenvalues in rising order, and their vectors. The lower triangle is read, and may be overwritten."""
    n = len(matrix)
    if not _is_long(matrix):
        if is_small(n, n):
            values, vectors = np.linalg.eigh(matrix)
            return values[n - count :], vectors[:, n - count :]
        return scipy.linalg.eigh(  # type: ignore[no-any-return]
            matrix, subset_by_index=(n - count, n - 1), overwrite_a=True, check_finite=False
        )
    matrix, is_complex = np.asfortranarray(matrix), matrix.dtype.kind == "c"
    values, vectors = np.empty(n, matrix.real.dtype), np.empty((n, count), matrix.dtype, "F")
    zero, found, support = np.zeros(1, values.dtype), np.zeros(1, np.intc), np.empty(2 * n, np.intc)
    # Enough for blocks of 64 columns. The other two sizes are those that LAPACK documents.
    spaces = [np.empty(70 * n, matrix.dtype), np.empty(10 * n, np.intc)]
    if is_complex:
        spaces.insert(1, np.empty(24 * n, values.dtype))
    inputs = "V", "I", "L", n, matrix, n, zero, zero, n - count + 1, n, zero
    work = (each for space in spaces for each in (space, len(space)))
    _call("heevr" if is_complex else "syevr", *inputs, found, values, vectors, n, support, *work)
    return values[:count], vectors


def _is_long(matrix: Array) -> bool:
    return matrix.size * min(matrix.shape) >= _LONG_WORK and matrix.dtype.char in "dD" and _has_c_ints()


def _call(name: str, *arguments: Array | int | str) -> None:
    """Run the routine ``name`` for the type of the first array. LAPACK's last argument, ``info``, is added here."""
    first = next(argument for argument in arguments if isinstance(argument, np.ndarray))
    function, info = _routine(("z" if first.dtype.kind == "c" else "d") + name)[1], np.zeros(1, np.intc)
    # Each pointer keeps its array alive, also if the call is abandoned.
    pointers = [each.encode() if isinstance(each, str) else _pointer(each) for each in (*arguments, info)]
    current_watch().compute(partial(function, *pointers))
    if info[0]:
        raise np.linalg.LinAlgError(f"LAPACK's {name} failed with the code {info[0]}")


def _pointer(value: Array | int) -> ctypes.c_void_p:
    array = value if isinstance(value, np.ndarray) else np.array([value], np.intc)
    return array.ctypes.data_as(ctypes.c_void_p)


def _has_c_ints() -> bool:
    """Whether SciPy's LAPACK takes C's int. Some builds take 64-bit integers."""
    return _routine("dgeqrt")[0].startswith(b"void (int *")


@cache
def _routine(name: str) -> tuple[bytes, Any]:
    """The C signature of a routine, and a function that calls it without the interpreter's lock."""
    capsule, api = scipy.linalg.cython_lapack.__pyx_capi__[name], ctypes.pythonapi
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    unwrap = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return signature, ctypes.CFUNCTYPE(None)(unwrap(("PyCapsule_GetPointer", api))(capsule, signature))
