"""The link to a Dask scheduler. Every wait on it can be interrupted, and ends if the cluster is lost."""

import asyncio
import logging
import os
import pkgutil
import shlex
import threading
import time
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

import dask.config
from dask.utils import parse_timedelta
from distributed import Client, KilledWorker

from fkaczmarz import __version__
from fkaczmarz.errors import InputError, safe_to_show, without_secrets
from fkaczmarz.runtime.cluster.worker import version_error

T = TypeVar("T")

_CONNECT_SECONDS, _CLOSE_SECONDS, _CENSUS_SECONDS, _POLL_SECONDS = 4, 2, 1, 0.2
_LOGGERS = ("distributed", "tornado")


class _ClusterError(ConnectionError):
    """A failure that is already worded for the user, unlike those of the sockets."""

    def __init__(self, message: str) -> None:
        super().__init__(safe_to_show(message))


class Connection:
    """Through the caller's ``client``, which stays open, or through a private one to ``scheduler``."""

    def __init__(self, scheduler: str | None, client: Any) -> None:
        #: How many seconds the cluster may go without a running worker.
        self._idle_limit = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
        self._census: Future[dict[str, int]] | None = None
        self._counted = 0.0
        #: The threads of each running worker, when they were last counted.
        self.threads: dict[str, int] = {}
        with ExitStack() as stack:
            if client is None:
                self._loop = stack.enter_context(_private_loop())
                client = self._connect(str(scheduler), stack)
            else:
                self._loop = client.loop.asyncio_loop
            self.client = client
            self._address = scheduler or getattr(client.scheduler, "address", "its address")
            stack.callback(lambda: self._census and self._census.cancel())
            self._await_first_worker()
            self._cleanup = stack.pop_all()

    def submit(self, graph: dict[Any, Any], key: str, worker: str | None = None) -> Any:
        """The future of ``key``. Earlier graphs go first, and ``worker`` is only a preference."""
        self._require_running()
        place = {"workers": [worker], "allow_other_workers": True} if worker else {}
        return self.client.get(graph, key, sync=False, fifo_timeout=0, **place)

    def fetch(self, future: Any, on_wait: Callable[[], None]) -> Any:
        try:
            return self._await(lambda: future, on_wait)
        except KilledWorker:
            raise _ClusterError(
                f"Several workers of the cluster at {self._address} died while running the same task. See "
                "their logs. If they ran out of memory, give them more, or fewer threads each."
            ) from None
        except ImportError as error:
            raise _import_error(error) from None
        except (OSError, CancelledError) as error:
            if future.status == "error" or isinstance(error, _ClusterError):
                raise
            raise self._lost() from None

    def close(self) -> None:
        self._cleanup.close()

    def _connect(self, address: str, stack: ExitStack) -> Any:
        made: list[Any] = []

        async def connect() -> Any:
            made.append(Client(address, asynchronous=True, set_as_default=False, timeout=_CONNECT_SECONDS))
            return await made[0]

        def disconnect() -> None:
            for client in made:
                wait([self._start(client.close)], _CLOSE_SECONDS)

        stack.callback(disconnect)
        try:
            return self._start(connect).result(_CONNECT_SECONDS + 0.5)
        except Exception as error:
            # A server of another kind can make the handshake fail in any way.
            cause = "" if isinstance(error, OSError) else f" ({type(error).__name__}: {str(error)[:200]})"
            raise _ClusterError(
                f"No Dask scheduler answers at {address}{cause}. Check the address, and that the scheduler "
                "is running."
            ) from None

    def _await_first_worker(self) -> None:
        """Wait for a first worker, and check the installation of those that are there."""
        client = self.client
        try:
            while not self.threads:
                self._require_running()
                self.threads = self._await(client.scheduler.ncores_running)
                if not self.threads:
                    # An adaptive cluster starts workers only when it has a task.
                    future = client.submit(os.getpid, pure=False)
                    try:
                        self.fetch(future, lambda: None)
                    finally:
                        future.release()
            versions = self._await(self._versions)
        except OSError as error:
            raise (error if isinstance(error, _ClusterError) else self._lost()) from None
        for found in versions.values():
            if isinstance(found, ImportError):
                raise _import_error(found)
            if isinstance(found, str) and found != __version__:
                raise version_error(found, __version__)

    async def _versions(self) -> dict[str, object]:
        # Each task checks the version too, so a worker that is slow to answer need not hold up the rest.
        with suppress(TimeoutError):
            request = self.client.run(pkgutil.resolve_name, "fkaczmarz:__version__", on_error="return")
            return dict(await asyncio.wait_for(request, _CONNECT_SECONDS))
        return {}

    def _start(self, request: Callable[[], Awaitable[T]]) -> Future[T]:
        """Run ``request`` on the client's event loop, where the client's methods give awaitables."""

        async def run() -> T:
            return await request()

        return asyncio.run_coroutine_threadsafe(run(), self._loop)

    def _await(self, request: Callable[[], Awaitable[T]], on_wait: Callable[[], None] = lambda: None) -> T:
        self._require_running()
        pending, alive = self._start(request), time.monotonic()
        try:
            while not wait([pending], _POLL_SECONDS).done and not pending.cancelled():
                on_wait()
                if self._has_workers():
                    alive = time.monotonic()
                elif time.monotonic() - alive > self._idle_limit + _CENSUS_SECONDS:
                    raise self._lost() if self.threads else self._no_workers()
            return pending.result()
        finally:
            pending.cancel()

    def _has_workers(self) -> bool:
        """Whether a new answer from the scheduler shows a running worker. It never waits for one."""
        self._require_running()
        census = self._census
        if census is None and time.monotonic() - self._counted >= _CENSUS_SECONDS / 2:
            self._census = self._start(lambda: self.client.scheduler.ncores_running())
        if census is None or not census.done():
            return False
        self._census, self._counted = None, time.monotonic()
        if census.cancelled() or census.exception():
            raise self._lost()
        self.threads = census.result()
        return bool(self.threads)

    def _require_running(self) -> None:
        if self.client.status != "running":
            raise self._lost()

    def _lost(self) -> ConnectionError:
        return _ClusterError(
            f"The cluster at {self._address} was lost, or it cancelled the work. Check its scheduler, and run "
            "this again."
        )

    def _no_workers(self) -> ConnectionError:
        return _ClusterError(
            f"The cluster at {self._address} has had no running worker for {self._idle_limit:g} s. Start some "
            f"with: dask worker {shlex.quote(without_secrets(self._address))}"
        )


def _import_error(error: ImportError) -> InputError:
    return InputError(
        f"A worker cannot load what it needs: {error}. Install fkaczmarz {__version__} on every worker, with "
        "the same extras as here."
    )


@contextmanager
def _private_loop() -> Iterator[asyncio.AbstractEventLoop]:
    """An event loop on a thread that logs nothing, since every failure reaches the caller as an exception.

    A blocking Client has a loop of its own, but leaves its thread behind when it cannot connect.
    """
    ready: Future[tuple[asyncio.AbstractEventLoop, asyncio.Event]] = Future()

    async def serve() -> None:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        loop.set_exception_handler(lambda *_: None)
        ready.set_result((loop, stop))
        await stop.wait()

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread.ident

    thread = threading.Thread(target=lambda: asyncio.run(serve()), name="fkaczmarz-cluster", daemon=True)
    names = [name for name in list(logging.root.manager.loggerDict) if name.startswith(_LOGGERS)]
    thread.start()
    loop, stop = ready.result()
    try:
        for name in names:
            logging.getLogger(name).addFilter(from_elsewhere)
        yield loop
    finally:
        loop.call_soon_threadsafe(stop.set)
        thread.join(_CLOSE_SECONDS)
        for name in names:
            logging.getLogger(name).removeFilter(from_elsewhere)
