"""From a destination to the writer for it."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from fkaczmarz.errors import InputError
from fkaczmarz.io.urls import is_url
from fkaczmarz.io.write.atomic import replacing, require_writable
from fkaczmarz.io.write.group import GroupWriter
from fkaczmarz.io.write.kinds import OutputKind
from fkaczmarz.io.write.zarr import FolderWriter

GROUP_EXTENSIONS = (".zarr", ".h5", ".hdf5")


@contextmanager
def open_group(
    destination: str | os.PathLike[str], kind: OutputKind, overwrite: bool = True
) -> Iterator[GroupWriter]:
    """Yield a writer whose group takes the place of ``destination`` if the block succeeds, and vanishes if not."""
    destination, extension = os.fspath(destination), Path(destination).suffix.lower()
    if kind.remote and is_url(destination):
        from fkaczmarz.io.write.s3 import s3_writer

        with s3_writer(destination, kind, overwrite) as writer:
            yield writer
        return
    require_writable(destination)
    if extension not in GROUP_EXTENSIONS:
        raise InputError(f"{destination} does not name a format. End it with .zarr or .h5.")
    with replacing(destination, folder=extension == ".zarr", wait=kind.waits) as draft:
        kind.require_replaceable(destination, overwrite)
        if extension == ".zarr":
            yield FolderWriter(draft, destination)
        else:
            from fkaczmarz.io.write.hdf5 import Hdf5Writer

            with closing(Hdf5Writer(draft, kind.hdf5_versions)) as writer:
                yield writer
        # Someone may have saved something there in the meantime.
        kind.require_replaceable(destination, overwrite)
