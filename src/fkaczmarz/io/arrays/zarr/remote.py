"""Zarr arrays and groups behind s3:// and http(s):// URLs."""

from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from typing import Any

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.abc.store import Store as Backend
from zarr.storage import FsspecStore, WrapperStore

from fkaczmarz.errors import DamagedChunkError, InputError
from fkaczmarz.io.arrays.zarr.container import ZarrContainer, as_meant
from fkaczmarz.io.arrays.zarr.endpoint import DeniedError, Endpoint
from fkaczmarz.io.arrays.zarr.library import ZarrStore, rekeyed
from fkaczmarz.io.arrays.zarr.members import open_node
from fkaczmarz.io.store import Store

_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


class _EndpointStore(WrapperStore[FsspecStore]):
    """What zarr reads one node through. ``on_absent`` is called with the key of each absent chunk."""

    def __init__(self, endpoint: Endpoint) -> None:
        super().__init__(endpoint.store)
        self.endpoint = endpoint
        self.on_absent: Callable[[str], None] = lambda key: None
        #: Whether zarr has asked for a chunk.
        self.was_asked = False
        self.denial: DeniedError | None = None

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        is_metadata = key.rpartition("/")[2] in _METADATA
        self.was_asked |= not is_metadata
        try:
            value = await self.endpoint.request(
                lambda: self.endpoint.store.get(key, prototype, byte_range), key
            )
        except DeniedError as error:
            if not is_metadata:
                raise
            # zarr asks for each version's metadata, and a server that hides its listing denies what it lacks.
            self.denial = self.denial or error
            return None
        if value is None and not is_metadata:
            self.on_absent(key)
        return value if value is None else _wanted_bytes(value, byte_range)

    def get_ranges(self, *arguments: Any, **options: Any) -> Any:
        """Newer zarr reads shards through this. The base class's version goes through ``get``, as it must."""
        base: Any = Backend
        return base.get_ranges(self, *arguments, **options)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        if not self.endpoint.is_s3:
            raise InputError(
                f"{self.endpoint.name} is a group, whose arrays cannot be listed over HTTP. Name one, as in "
                f"{self.endpoint.name}::NAME."
            )

        async def names() -> list[str]:
            return [name async for name in self.endpoint.store.list_dir(prefix)]

        for name in await self.endpoint.request(names, prefix) or ():
            yield name

    def __str__(self) -> str:
        return self.endpoint.name

    __repr__ = __str__


def _wanted_bytes(value: Buffer, wanted: ByteRequest | None) -> Buffer:
    """The wanted bytes, also from a server that ignores ranges and sends the whole object."""
    if isinstance(wanted, RangeByteRequest) and len(value) > wanted.end - wanted.start:
        return value[wanted.start : wanted.end]
    if isinstance(wanted, SuffixByteRequest):
        return value[-wanted.suffix :]
    return value


class RemoteStore(ZarrStore):
    """With ``complete``, an absent chunk is damage."""

    remote = True
    copies = 5

    def __init__(self, name: str, array: Any, *, complete: bool) -> None:
        super().__init__(name, array)
        if complete:
            # The backend tells of each absent chunk, so the base class need not look for them.
            array.store.on_absent = self._refuse_absent

    def _refuse_absent(self, key: str) -> None:
        raise DamagedChunkError(self.name, key, "is missing")


class RemoteContainer(ZarrContainer):
    def __init__(self, url: str) -> None:
        self._endpoint = Endpoint(url)
        super().__init__(self._endpoint.name, self._endpoint)
        self._top: Any = None
        try:
            with self._library(""):
                self._top = self._node("")
        except BaseException:
            self.close()
            raise

    def _through_library(self, name: str, array: Any, complete: bool) -> Store:
        store = RemoteStore(self.label(name), rekeyed(array, remote=True), complete=complete)
        return store if complete else as_meant(store, array.metadata.to_dict())

    def _node(self, name: str, complete: bool = False) -> Any:
        if not name and self._top is not None:
            return self._top
        backend = _EndpointStore(self._endpoint)
        with suppress(FileNotFoundError):
            return open_node(backend, name)
        if complete and not backend.denial:
            raise self.lost(name)
        raise backend.denial or InputError(
            f"{self.label(name)} does not exist, or is not a Zarr array or group. Check the URL. Other "
            "formats must be downloaded first."
        )
