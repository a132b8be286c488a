"""One URL's connection: which failures are retried, which mean "absent", and what is said of the rest.

The libraries' exceptions quote URLs, headers and server replies, any of which can hold a credential. None
of them leaves this module, not even as the cause of another.
"""

import asyncio
import base64
import re
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar
from urllib.parse import parse_qsl, unquote, urlsplit

from zarr.storage import FsspecStore

from fkaczmarz.errors import InputError
from fkaczmarz.formats.zarr.internals import on_zarr_loop
from fkaczmarz.storage.urls import redact

T = TypeVar("T")

#: Seconds to wait before each new attempt.
PAUSES = (0.05, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 12.8)
#: A server that has never answered is more likely mistyped than busy.
_FIRST_CONTACT_RETRIES = 3
_CONNECT_SECONDS, _SILENCE_SECONDS, _GIVE_UP_SECONDS = 5, 30, 120

_PASSING_STATUSES = {408, 425, 429}
_PASSING_CODES = {"RequestTimeout", "IncompleteBody", "BadDigest", "ConditionalRequestConflict"}
_CREDENTIAL_CODES = {"ExpiredToken", "InvalidToken", "AuthorizationHeaderMalformed"}


class DeniedError(InputError):
    """The server refused the credentials."""


class ConflictError(InputError):
    """A conditional write found that someone else had written first."""


class _NoCredentialsError(DeniedError):
    pass


class Endpoint:
    """``store`` is zarr's store for the URL. Reach it, and its file system, through ``attempt``."""

    def __init__(self, url: str, *, writing: bool = False) -> None:
        self.name = redact(url).rstrip("/")
        self.is_s3 = url.lower().startswith("s3://")
        self._url, self._writing = url, writing
        self._answered = self._closed = False
        #: The open connections. zarr leaves those of a file system open.
        self._sessions: set[Any] = set()
        if writing and not self.is_s3:
            raise InputError(f"Cannot write {self.name}: a destination must be a path or an s3:// URL.")
        self.store = self._connect(anonymous=False)

    async def attempt(self, request: Callable[[], Awaitable[T]], key: str = "") -> T | None:
        """The result of ``request``, or None if the server itself says that ``key`` does not exist."""
        began, retries = time.monotonic(), 0
        while True:
            if self._closed:
                raise ConnectionError(f"The connection to {self.name} is closed.")
            store = self.store
            try:
                self._sessions.add(await store.fs.set_session())
                result = await request()
            except Exception as error:
                status, code, failure = self._judge(error, key)
            else:
                self._answered = True
                return result
            self._answered |= status is not None
            if status == 404 and code != "NoSuchBucket":
                return None
            if isinstance(failure, _NoCredentialsError) and not self._writing:
                # A public bucket needs none.
                if store is self.store:
                    self.store = self._connect(anonymous=True)
                    await self._disconnect()
                continue
            pauses = PAUSES if self._answered else PAUSES[:_FIRST_CONTACT_RETRIES]
            late = time.monotonic() - began > (_GIVE_UP_SECONDS if self._answered else 2 * _CONNECT_SECONDS)
            if not isinstance(failure, ConnectionError) or retries >= len(pauses) or late:
                raise failure
            await asyncio.sleep(pauses[retries])
            retries += 1

    def run(self, request: Callable[[], Awaitable[T]], key: str = "") -> T | None:
        """``attempt``, for callers outside zarr's event loop."""
        return on_zarr_loop(self.attempt(request, key))

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            on_zarr_loop(self._disconnect())

    async def call_s3(self, operation: str, **arguments: Any) -> Any:
        """One request to the bucket, by botocore's name for it, with the user's settings that apply to it."""
        system = self.store.fs
        bucket = system.split_path(self.store.path)[0]
        client = await system.get_s3(bucket)
        known = await self.parameters_of(operation)
        settings = {**system.s3_additional_kwargs, **system.req_kw}
        usable = {name: value for name, value in settings.items() if name in known and value is not None}
        return await getattr(client, operation)(**{**usable, **arguments, "Bucket": bucket})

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
        sessions, self._sessions = self._sessions, set()
        for session in sessions:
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
            "connect_timeout": _CONNECT_SECONDS,
            "read_timeout": _SILENCE_SECONDS,
            "max_pool_connections": 64,
            "retries": {"total_max_attempts": 1},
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
        system.retries = 1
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
        timeout = aiohttp.ClientTimeout(sock_connect=_CONNECT_SECONDS, sock_read=_SILENCE_SECONDS)
        system = HTTPFileSystem(
            asynchronous=True,
            skip_instance_cache=True,
            client_kwargs={"timeout": timeout, "trust_env": True},
            headers=headers,
            # Keys are appended to the path, so the query has to travel apart from it.
            params=parse_qsl(parts.query, keep_blank_values=True),
        )
        return system, f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"

    def _judge(self, error: Exception, key: str) -> tuple[int | None, str, Exception]:
        """The HTTP status, the S3 error code, and what to raise. Only a ``ConnectionError`` is retried."""
        status, code = self._reply(error)
        kind, place = type(error).__name__, f"{self.name}/{key}".rstrip("/")
        said = f"HTTP {status} {code}".strip() if status else kind
        failure: Exception
        if isinstance(error, MemoryError):
            failure = MemoryError()
        elif code == "NoSuchBucket":
            failure = InputError(
                f"The bucket of {self.name} does not exist. Check its name and the endpoint."
            )
        elif kind == "NoCredentialsError":
            failure = _NoCredentialsError(
                f"No credentials were found for {self.name}. Set AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY, or AWS_PROFILE."
            )
        elif status in (401, 403, 407) or code in _CREDENTIAL_CODES:
            failure = DeniedError(
                f"Access to {place} was refused ({said}). Check the URL, the credentials and their rights."
            )
        elif status == 412:
            failure = ConflictError(
                f"Another job is writing {self.name}. Wait for it, or choose another destination."
            )
        elif re.search(
            "Credential|Token|Profile|Config|ParamValidation|InvalidURL|Certificate|ValueError", kind
        ):
            failure = InputError(
                f"{self.name} cannot be used ({kind}). Check the URL, the endpoint, its certificate and the "
                "credentials."
            )
        elif (
            status and 300 <= status < 500 and status not in _PASSING_STATUSES and code not in _PASSING_CODES
        ):
            failure = InputError(
                f"The request for {place} was rejected ({said}). Check the URL and the region."
            )
        else:
            failure = ConnectionError(
                f"Requests for {place} keep failing ({said}). Check the network and the server."
            )
        return status, code, failure

    def _reply(self, error: Exception) -> tuple[int | None, str]:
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
