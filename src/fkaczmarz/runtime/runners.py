"""The choice between threads and a cluster. dask.distributed is imported only if a cluster is asked for."""

import re
from importlib import import_module
from typing import Any

from fkaczmarz.checks import Checks
from fkaczmarz.errors import InputError
from fkaczmarz.runtime.passes import Runner
from fkaczmarz.runtime.threads import ThreadRunner

_ADDRESS = re.compile(r"(?:(\w+)://)?(?:[\w.-]+|\[[\w:.%]+\]):(\d{1,5})|(inproc)://[\w./]+", re.ASCII)


def preload(scheduler: str | None, client: Any) -> None:
    """Check the arguments and load what a cluster needs, so that a memory plan made afterwards counts it."""
    if scheduler is None and client is None:
        return
    if scheduler is not None and client is not None:
        raise InputError("Both a scheduler's address and a client were given. Pass only one of them.")
    try:
        distributed = import_module("distributed")
    except ImportError:
        raise InputError(
            "A cluster needs the package distributed. Install it with: pip install 'fkaczmarz[cluster]'"
        ) from None
    if scheduler is not None:
        _check_address(scheduler)
    elif not isinstance(client, distributed.Client):
        raise InputError(
            f"client is of type {type(client).__name__}, but a distributed.Client is needed. An address "
            "goes in scheduler."
        )
    elif client.asynchronous:
        raise InputError("The client is asynchronous. Pass a blocking one, or its scheduler's address.")
    elif client.status in ("closing", "closed"):
        raise InputError("The client is closed. Pass an open one.")
    import_module("fkaczmarz.runtime.cluster.runner")


def open_runner(
    workers: int, cores: int, scheduler: str | None, client: Any, checks: Checks | None = None
) -> Runner:
    """``workers`` and ``cores`` are for this machine's threads, which also take what a cluster cannot."""
    if scheduler is None and client is None:
        return ThreadRunner(workers, cores)
    preload(scheduler, client)
    from fkaczmarz.runtime.cluster.connection import Connection
    from fkaczmarz.runtime.cluster.runner import ClusterRunner

    return ClusterRunner(Connection(scheduler, client), ThreadRunner(workers, cores), checks or Checks())


def _check_address(address: object) -> None:
    from distributed.comm.registry import get_backend

    match = _ADDRESS.fullmatch(address) if isinstance(address, str) else None
    if match is None or not 0 < int(match[2] or 1) < 2**16:
        # It is not quoted, as it may hold a password.
        raise InputError(
            "`scheduler` is not the address of a Dask scheduler. Write it as tcp://HOST:PORT, with no user, "
            "password or path. The usual port is 8786."
        )
    try:
        get_backend(match[1] or match[3] or "tcp")
    except (ValueError, ImportError):
        raise InputError(
            f"`scheduler` is {address}, but Dask has no protocol {match[1]}. Write it as tcp://HOST:PORT or "
            "tls://HOST:PORT."
        ) from None
