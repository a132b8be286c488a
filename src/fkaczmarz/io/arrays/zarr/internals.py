"""What we need of zarr that it does not promise. If a version changes that, reading stops with a clear message."""

from collections.abc import Coroutine
from typing import Any, TypeVar

from fkaczmarz.errors import InputError

T = TypeVar("T")


def on_zarr_loop(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run ``coroutine`` on zarr's own event loop, to which its stores' connections are bound, and wait for it."""
    try:
        from zarr.core.sync import sync
    except ImportError:
        coroutine.close()
        raise _unsupported("has no zarr.core.sync.sync, which runs its event loop") from None
    return sync(coroutine)


def require_checked(store: Any) -> None:
    """After a read through ``store``: if it is one of our wrappers, zarr must have asked it for the chunk."""
    if not getattr(store, "was_asked", True):
        raise _unsupported("reads chunks without calling the store's `get`, where damage is looked for")


def _unsupported(change: str) -> InputError:
    import zarr

    return InputError(
        f"zarr {zarr.__version__} cannot be used for this, as it {change}. Upgrade fkaczmarz, or install a "
        "version that works with: pip install 'zarr==3.1.*'"
    )
