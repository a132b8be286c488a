"""One URL's connection: how it retries, which failure means "absent", and what is said of the rest.

The libraries' exceptions quote URLs, headers and server replies, any of which can hold a credential. None
of them leaves this module, not even as the cause of another.
"""

import asyncio
import base64
import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar
from urllib.parse import parse_qsl, unquote, urlsplit

from zarr.storage import FsspecStore

from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays.zarr.internals import on_zarr_loop
from fkaczmarz.io.urls import redact

T = TypeVar("T")

#: Seconds to wait before each new attempt over HTTP, where neither fsspec nor aiohttp can be set to retry.
HTTP_PAUSES = (0.05, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 12.8)
#: Of botocore's modes, this one also retries a bare 429. Its pauses add up to at most 31 s.
_BOTOCORE_RETRIES = {"mode": "legacy", "total_max_attempts": 6}
#: s3fs adds attempts for a body that breaks off. For a broken connection they multiply with botocore's, so few.
_S3FS_ATTEMPTS = 3

_TRANSIENT_STATUSES = {408, 425, 429}
_TRANSIENT_CODES = {"RequestTimeout", "IncompleteBody", "BadDigest"}
_CREDENTIAL_CODES = {"ExpiredToken", "InvalidToken", "AuthorizationHeaderMalformed"}


class DeniedError(InputError):
    """The server refused the credentials."""


class ConflictError(InputError):
    """A conditional write found that someone else had written first."""


class Endpoint:
    """``store`` is zarr's store for the URL. Reach it, and its file system, through ``request``."""

    def __init__(self, url: str, *, writing: bool = False) -> None:
        self.name = redact(url).rstrip("/")
        self.is_s3 = url.lower().startswith("s3://")
        self._url, self._writing = url, writing
        self._answered = self._closed = False
        #: The open connections. zarr leaves those of a file system open.
        self._sessions: set[Any] = set()
        self._in_flight: set[Any] = set()
        if writing and not self.is_s3:
            raise InputError(f"Cannot write {self.name}: a destination must be a path or an s3:// URL.")
        self.store = self._connect(anonymous=False)

    async def request(self, send: Callable[[], Awaitable[T]], key: str = "") -> T | None:
        """The result of ``send``, or None if the server itself says that ``key`` does not exist."""
        if self._closed:
            raise ConnectionError(f"The connection to {self.name} is closed.")
        store, task = self.store, asyncio.current_task()
        self._in_flight.add(task)
        try:
            self._sessions.add(await store.fs.set_session())
            return await send()
        except MemoryError:
            raise
        except Exception as error:
            kind, (status, code) = type(error).__name__, self._status_and_code(error)
        finally:
            self._in_flight.discard(task)
        if status == 404 and code != "NoSuchBucket":
            return None
        if kind == "NoCredentialsError" and not self._writing:
            # A public bucket needs none.
            if store is self.store:
                self.store = self._connect(anonymous=True)
            return await self.request(send, key)
        raise self._failure(kind, status, code, key)

    def run(self, send: Callable[[], Awaitable[T]], key: str = "") -> T | None:
        """``request``, for callers outside zarr's event loop."""
        return on_zarr_loop(self.request(send, key))

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            on_zarr_loop(self._disconnect())

    async def call_s3(self, operation: str, **arguments: Any) -> Any:
        """One request to the bucket, by botocore's name for it, with the user's settings that apply to it."""
        system = self.store.fs
        bucket = system.split_path(self.store.path)[0]
        return await system._call_s3(operation, Bucket=bucket, **system.req_kw, **arguments)

    async def parameters_of(self, operation: str) -> set[str]:
        """The parameters that the installed botocore knows for an S3 request."""
        meta = (await self.store.fs.set_session()).meta
        return set(
            meta.service_model.operation_model(meta.method_to_api_mapping[operation]).input_shape.members
        )

    def s3_key(self, name: str) -> str:
        """The key in the bucket of ``name``, which is relative to the URL."""
        return "/".join([*self.store.path.split("/")[1:], name])

    async def _disconnect(self) -> None:
        # s3fs would open a new session for a request that it is still retrying.
        for task in self._in_flight:
            task.cancel()
        for session in list(self._sessions):
            with suppress(Exception):
                await session.close()

    def _connect(self, anonymous: bool) -> FsspecStore:
        try:
            system, path = self._s3(anonymous) if self.is_s3 else self._http()
        except ImportError as error:
            raise InputError(
                f"{self.name} is a URL, which needs the package {error.name}. Install it with: "
                "pip install 'fkaczmarz[remote]'"
            ) from None
        return FsspecStore(system, read_only=not self._writing, path=path, allowed_exceptions=())

    def _s3(self, anonymous: bool) -> tuple[Any, str]:
        import fsspec.config
        from aiobotocore.session import AioSession  # type: ignore[import-untyped]
        from s3fs import S3FileSystem

        if self.name != self._url.rstrip("/"):
            raise InputError(
                f"{self.name} was given with a user, a password or a query. Write it as s3://BUCKET/KEY, and "
                "put credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or in a profile."
            )
        path = self.name.partition("://")[2]
        if not path:
            raise InputError("The s3:// URL names no bucket. Write it as s3://BUCKET/KEY.")
        settings = {
            "max_pool_connections": 64,
            "retries": dict(_BOTOCORE_RETRIES),
            **fsspec.config.conf.get("s3", {}).get("config_kwargs", {}),
        }
        system = S3FileSystem(
            asynchronous=True,
            skip_instance_cache=True,
            use_listings_cache=False,
            # With more, every read begins by asking for the object's size.
            max_concurrency=1,
            config_kwargs=settings,
            **({"anon": True} if anonymous else {}),
        )
        system.retries = _S3FS_ATTEMPTS
        if system.session is None:
            system.session = AioSession(**system.kwargs)
            system.session.register_component("data_loader", _service_models())
        return system, path

    def _http(self) -> tuple[Any, str]:
        if not self.name.lower().startswith(("http://", "https://")):
            raise InputError(f"{self.name} is not an s3://, http:// or https:// URL. Download it first.")
        import aiohttp
        from fsspec.implementations.http import HTTPFileSystem

        parts = None
        with suppress(ValueError):
            found = urlsplit(self._url)
            parts = found if found.hostname and found.port != 0 else None
        if parts is None:
            raise InputError(f"{self.name} is not a valid URL. Percent-encode any user name and password.")
        headers = {}
        if parts.username is not None:
            login = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
            headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
        timeout = aiohttp.ClientTimeout(sock_connect=5, sock_read=30)
        system = HTTPFileSystem(
            asynchronous=True,
            skip_instance_cache=True,
            client_kwargs={"timeout": timeout, "trust_env": True, "middlewares": [self._retry_http]},
            headers=headers,
            # Keys are appended to the path, so the query has to travel apart from it.
            params=parse_qsl(parts.query, keep_blank_values=True),
        )
        return system, f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"

    async def _retry_http(self, request: Any, send: Any) -> Any:
        """An aiohttp middleware. A server that has never answered is more likely mistyped than busy."""
        from aiohttp import ClientConnectionError, ClientPayloadError

        for attempt, pause in enumerate(HTTP_PAUSES):
            if attempt > 2 and not self._answered:
                break
            with suppress(ClientConnectionError, ClientPayloadError):
                reply, self._answered = await send(request), True
                await reply.read()
                if reply.status < 500 and reply.status not in _TRANSIENT_STATUSES:
                    return reply
            await asyncio.sleep(pause)
        return await send(request)

    def _failure(self, kind: str, status: int | None, code: str, key: str) -> Exception:
        """What to raise for an exception of the class ``kind``, with this HTTP status and S3 error code."""
        place, said = f"{self.name}/{key}".rstrip("/"), f"HTTP {status} {code}".strip() if status else kind
        if code == "NoSuchBucket":
            return InputError(f"The bucket of {self.name} does not exist. Check its name and the endpoint.")
        if kind == "NoCredentialsError":
            return DeniedError(
                f"No credentials were found for {self.name}. Set AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY, or AWS_PROFILE."
            )
        if status in (401, 403, 407) or code in _CREDENTIAL_CODES:
            return DeniedError(
                f"Access to {place} was refused ({said}). Check the URL, the credentials and their rights."
            )
        if status == 412 or code == "ConditionalRequestConflict":
            return ConflictError(
                f"Another job is writing {self.name}. Wait for it, or choose another destination."
            )
        if re.search(
            "Credential|Token|Profile|Config|ParamValidation|InvalidURL|Certificate|ValueError", kind
        ):
            return InputError(
                f"{self.name} cannot be used ({kind}). Check the URL, the endpoint, its certificate and the "
                "credentials."
            )
        if (
            status
            and 300 <= status < 500
            and status not in _TRANSIENT_STATUSES
            and code not in _TRANSIENT_CODES
        ):
            return InputError(f"The request for {place} was rejected ({said}). Check the URL and the region.")
        return ConnectionError(
            f"Requests for {place} keep failing ({said}). Check the network and the server."
        )

    def _status_and_code(self, error: Exception) -> tuple[int | None, str]:
        if not self.is_s3:
            # fsspec raises this, with the URL alone and no error number, for a 404 and for nothing else.
            absent = type(error) is FileNotFoundError and error.errno is None
            return 404 if absent else getattr(error, "status", None) or None, ""
        for link in (error, error.__cause__, error.__context__):
            reply = getattr(link, "response", None)
            if isinstance(reply, dict) and "Error" in reply:
                code = str(reply["Error"].get("Code"))
                return reply.get("ResponseMetadata", {}).get("HTTPStatusCode"), code if code.isalpha() else ""
        return None, ""


@cache
def _service_models() -> Any:
    """botocore's description of S3. Each session would otherwise parse and hold a copy of its own."""
    from botocore.loaders import create_loader

    return create_loader()
