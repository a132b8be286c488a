"""Packed stores in S3, which can neither rename nor lock.

A job writes its arrays under a prefix of its own, and the root metadata names the prefix that counts. The
root is written twice, each time only if it is unchanged since this job last saw it:

1. To claim the destination. Any earlier manifest stays in force. Jobs that claimed before can no longer
   finish, so whatever they wrote can be deleted.
2. To switch to the new arrays, after which the old ones are deleted.
"""

import atexit
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import cache, partial
from typing import Any

from zarr.buffer import cpu

from fkaczmarz.arrays import Array
from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays.packed import FORMAT_VERSION, MANIFEST_KEY, Part
from fkaczmarz.io.arrays.zarr.endpoint import ConflictError, Endpoint
from fkaczmarz.io.arrays.zarr.remote import RemoteContainer
from fkaczmarz.io.store import Store
from fkaczmarz.io.write.group import ArrayOptions, GroupWriter
from fkaczmarz.io.write.kinds import Existing, OutputKind
from fkaczmarz.io.write.zarr import METADATA, ZarrWriter, group_metadata

_JOB = re.compile(r"pack-[0-9a-f]{16}")
_UNFINISHED = {"format_version": FORMAT_VERSION, "unfinished": True}


class S3Writer(ZarrWriter):
    copies = 3

    def __init__(self, url: str, endpoint: Endpoint, kind: OutputKind, overwrite: bool) -> None:
        super().__init__()
        self.prefix, self._url = f"{self.job}/", url.rstrip("/")
        self._endpoint: Endpoint | None = endpoint
        # Listed first: a job that claims after this one must not have its arrays taken for leftovers.
        entries = _entries(endpoint)
        _require_conditions(endpoint)
        root, self._tag = _read_root(endpoint)
        manifest, jobs = _manifest_in(root), set(filter(_JOB.fullmatch, entries))
        own = None if manifest is None else kind.own_members(Existing(url, {MANIFEST_KEY: manifest}, entries))
        if entries or root is not None:
            kind.require_own(endpoint.name, entries - jobs, own, overwrite or manifest == _UNFINISHED)
        self._earlier = manifest or _UNFINISHED
        live = str(self._earlier.get("prefix")).rstrip("/")
        self._leftovers = jobs - {live}
        #: The folders of the store that this one replaces.
        self.replaced = entries - self._leftovers - {METADATA}
        self.claimed = False
        #: Whether readers may have been sent to this job's arrays.
        self.switched = False

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_endpoint": None}

    def _create(self, name: str, part: Part, options: ArrayOptions) -> None:
        # Not sooner, or a command with a mistyped source would stop a job that is under way.
        if not self.claimed:
            self._write_root({MANIFEST_KEY: self._earlier, "claimed_by": self.job})
            self.claimed = True
            self.delete(self._leftovers)
        super()._create(name, part, options)

    def _store(self, key: str, value: Array | bytes) -> None:
        data = cpu.Buffer.from_bytes(value if isinstance(value, bytes) else value.tobytes())
        endpoint = self._connection
        endpoint.run(lambda: endpoint.store.set(self.prefix + key, data), self.prefix + key)

    def open(self, name: str) -> Store:
        container = RemoteContainer(self._url)
        try:
            store = container.open(self.prefix + name, complete=True)
        except BaseException:
            container.close()
            raise
        store.on_close(container.close)
        store.address = f"{self._url}::{self.prefix}{name}"
        return store

    def finish(self, attributes: dict[str, Any]) -> None:
        self._store(METADATA, group_metadata({}))
        # A write whose reply is lost may still have happened.
        self.switched = True
        self._write_root(attributes)

    def delete(self, entries: Iterable[str]) -> None:
        endpoint = self._connection
        for entry in entries:
            endpoint.run(partial(_delete_folder, endpoint, entry), entry)

    def _write_root(self, attributes: dict[str, Any]) -> None:
        body = group_metadata(attributes)
        condition = {"IfNoneMatch": "*"} if self._tag is None else {"IfMatch": self._tag}
        endpoint = self._connection
        # The first read is for servers that ignore conditions. The last one shows who won, even if a
        # retried write was refused because its first try had succeeded.
        if _read_root(endpoint)[1] == self._tag:
            with suppress(ConflictError):
                endpoint.run(lambda: _call(endpoint, "put_object", Body=body, **condition), METADATA)
        found, self._tag = _read_root(endpoint)
        # A later job may already have claimed the finished store, which keeps its manifest.
        finished = self.switched and (_manifest_in(found) or {}).get("prefix") == self.prefix
        if found != body and not finished:
            self.switched = False
            raise InputError(
                f"Another job took over {endpoint.name} while this one was writing it. Let that one finish, "
                "or choose another destination."
            )

    @property
    def _connection(self) -> Endpoint:
        return self._endpoint or _worker_endpoint(self._url)


@contextmanager
def s3_writer(url: str, kind: OutputKind, overwrite: bool) -> Iterator[GroupWriter]:
    with closing(Endpoint(url, writing=True)) as endpoint:
        writer = S3Writer(url, endpoint, kind, overwrite)
        try:
            yield writer
        except BaseException as error:
            # Whatever cannot be deleted now is deleted by the next job.
            if writer.claimed and not writer.switched and not isinstance(error, ConnectionError):
                with suppress(InputError, OSError):
                    writer.delete([writer.job])
            raise
        with suppress(InputError, OSError):
            writer.delete(writer.replaced)


@cache
def _worker_endpoint(url: str) -> Endpoint:
    """A cluster's worker keeps its connection between tasks, since making one costs more than a chunk."""
    endpoint = Endpoint(url, writing=True)
    atexit.register(endpoint.close)
    return endpoint


def _require_conditions(endpoint: Endpoint) -> None:
    """Without conditional writes, two jobs could mix their arrays."""
    known = endpoint.run(lambda: endpoint.parameters_of("put_object")) or set()
    if not {"IfMatch", "IfNoneMatch"} <= known:
        raise InputError(
            f"Cannot write {endpoint.name} safely: this botocore has no conditional writes. Upgrade it with: "
            "pip install --upgrade 'fkaczmarz[remote]'"
        )


async def _call(endpoint: Endpoint, operation: str, **arguments: Any) -> Any:
    """An S3 request on the root metadata, with the tags and conditions that zarr's store does not offer."""
    return await endpoint.call_s3(operation, Key=endpoint.s3_key(METADATA), **arguments)


def _read_root(endpoint: Endpoint) -> tuple[bytes | None, str | None]:
    """The root metadata and its ETag, if it exists."""

    async def request() -> tuple[bytes, str]:
        reply = await _call(endpoint, "get_object")
        with closing(reply["Body"]) as body:
            return await body.read(), reply["ETag"]

    return endpoint.run(request, METADATA) or (None, None)


def _entries(endpoint: Endpoint) -> set[str]:
    async def request() -> set[str]:
        return {name async for name in endpoint.store.list_dir("") if name}

    return endpoint.run(request) or set()


async def _delete_folder(endpoint: Endpoint, name: str) -> None:
    """s3fs would take a key with [, ] or * in it for a pattern, and delete other keys or none."""
    position = {"Prefix": endpoint.s3_key(f"{name}/")}
    while True:
        # A page has at most 1000 keys, which is also the most that one request deletes.
        page = await endpoint.call_s3("list_objects_v2", **position)
        if keys := [{"Key": entry["Key"]} for entry in page.get("Contents", ())]:
            await endpoint.call_s3("delete_objects", Delete={"Objects": keys, "Quiet": True})
        if not page.get("IsTruncated"):
            return
        position["ContinuationToken"] = page["NextContinuationToken"]


def _manifest_in(root: bytes | None) -> dict[str, Any] | None:
    with suppress(ValueError, KeyError, TypeError):
        return dict(json.loads(root or b"")["attributes"][MANIFEST_KEY])
    return None
