"""Loops that Numba compiles for this processor.

Loading Numba takes about half a second and ``runtime.memory.COMPILER_BYTES``. So a module of such loops is imported
only where the work repays that, and where the memory plan has counted it.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import ParamSpec, TypeVar, cast

import numba

P = ParamSpec("P")
T = TypeVar("T")

#: Sums may be reordered and fused, as BLAS does, but NaN and infinity keep their meaning.
_ARITHMETIC = {"reassoc", "contract"}


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """``function`` as machine code that releases the interpreter lock. It is kept on disk if any folder allows that."""
    loop = numba.njit(function, nogil=True, fastmath=_ARITHMETIC, error_model="numpy")
    with suppress(RuntimeError):
        loop.enable_caching()
    return cast(Callable[P, T], loop)
