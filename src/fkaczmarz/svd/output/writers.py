"""The writers of packed stores, extended with what xarray needs: named dimensions, attributes and text."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from fkaczmarz.arrays import MB, Array
from fkaczmarz.errors import InputError
from fkaczmarz.formats.factors import MANIFEST_KEY, TEXT, read_manifest
from fkaczmarz.formats.sources import open_container
from fkaczmarz.formats.zarr.metadata import METADATA, array_metadata, group_metadata
from fkaczmarz.packing.writers.zarr import FolderWriter
from fkaczmarz.storage.atomic import replacing, require_writable
from fkaczmarz.storage.packed import Part
from fkaczmarz.storage.scratch import Workspace
from fkaczmarz.storage.urls import is_url


class GroupWriter(Protocol):
    """A group of arrays under construction, whose free space is that of ``folder``."""

    folder: str | None

    def add(self, name: str, part: Part, dimensions: tuple[str, ...], attributes: Mapping[str, str]) -> None:
        """Create an array. One that is named as its only dimension holds the labels of that dimension."""

    def put(self, name: str, index: tuple[int, ...], chunk: Array) -> None:
        """Write one C-ordered chunk, padded to its full size."""

    def finish(self, manifest: dict[str, Any]) -> None:
        """Write the root's attribute."""


class _ZarrGroup(FolderWriter):
    def add(self, name: str, part: Part, dimensions: tuple[str, ...], attributes: Mapping[str, str]) -> None:
        metadata = json.loads(array_metadata(part.shape, part.chunks, part.dtype, [], dict(attributes)))
        if part.dtype == TEXT:
            metadata |= {"fill_value": "", "codecs": [{"name": "vlen-utf8", "configuration": {}}]}
        self.write(
            f"{name}/{METADATA}", json.dumps(metadata | {"dimension_names": dimensions}, indent=2).encode()
        )

    def put(self, name: str, index: tuple[int, ...], chunk: Array) -> None:
        if chunk.dtype == object:
            from numcodecs import VLenUTF8

            chunk = np.frombuffer(VLenUTF8().encode(chunk), np.uint8)
        super().put(name, index, chunk)

    def finish(self, manifest: dict[str, Any]) -> None:
        super().finish(manifest)
        draft = self._root.parent
        # Without this list of its members, xarray warns that it has to look for them.
        members = {
            path.parent.name: json.loads(path.read_bytes()) for path in sorted(draft.glob(f"*/{METADATA}"))
        }
        root = json.loads(group_metadata({MANIFEST_KEY: json.dumps(manifest)}))
        root["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": members}
        (draft / METADATA).write_text(json.dumps(root, indent=2))


@contextmanager
def group_writer(destination: str) -> Iterator[GroupWriter]:
    """A writer whose result takes the place of ``destination`` if the block succeeds, and vanishes if not."""
    if is_url(destination):
        raise InputError(f"`out` is {destination}, but it must be a local path. Upload the store later.")
    extension = Path(destination).suffix.lower()
    if extension not in (".zarr", ".h5", ".hdf5"):
        raise InputError(f"{destination} does not name a format. End `out` with .zarr or .h5.")
    require_writable(destination)
    with replacing(destination, folder=extension == ".zarr", wait=False) as draft:
        _require_replaceable(destination)
        if extension == ".zarr":
            yield _ZarrGroup(draft, destination)
        else:
            from fkaczmarz.svd.output.hdf5 import Hdf5Group

            with closing(Hdf5Group(draft)) as writer:
                yield writer
        # Someone may have saved something there in the meantime.
        _require_replaceable(destination)


def _require_replaceable(destination: str) -> None:
    """Only an empty folder is replaced, or an earlier factor store to which nothing was added."""
    folder = os.path.isdir(destination)
    if not os.path.exists(destination) or (folder and not os.listdir(destination)):
        return
    manifest, members = None, set[str]()
    with suppress(InputError), closing(open_container(destination, Workspace(8 * MB))) as container:
        if manifest := read_manifest(container):
            members = set(os.listdir(destination) if folder else container.node(""))
    if manifest is None:
        raise InputError(
            f"{destination} exists and is not a factor store that this fkaczmarz can read, so it is left as it is. "
            "Choose another `out`, or remove it yourself."
        )
    labels = [level["array"] for axis in manifest["labels"].values() for level in axis]
    if foreign := members - {*manifest["arrays"], *labels, *manifest["labels"], METADATA, ".DS_Store"}:
        raise InputError(
            f"{destination} also holds {', '.join(sorted(foreign)[:5])}, which fk factor did not write, so it is left "
            "as it is. Move that away, or choose another `out`."
        )
