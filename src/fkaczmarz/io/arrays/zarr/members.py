"""Listing the numeric arrays of a Zarr group, also beside members that the zarr library cannot open."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from fkaczmarz.io.arrays import anndata
from fkaczmarz.io.arrays.zarr.internals import on_zarr_loop
from fkaczmarz.io.faults import passes_through

#: Names of numeric types, standard or not, in version 3 and in version 2.
_NUMERIC_TYPE = re.compile(r"(bool|u?int|b?float|complex).*|[<>|=][biufc]\d+")


def numeric_arrays(node: Any, name: str = "") -> Iterator[tuple[str, tuple[int, ...]]]:
    """The name and the shape of ``node`` if it is a numeric array, or of each one under it."""
    if hasattr(node, "shape"):
        if node.dtype.kind in "biufc" and not holds_codes(node.attrs):
            yield name, node.shape
    elif anndata.encoding(node.attrs) is None:
        try:
            members = dict(node.members())
        except Exception as error:
            if passes_through(error):
                raise
            yield from _one_by_one(node, name)
        else:
            for key, member in members.items():
                yield from numeric_arrays(member, f"{name}/{key}".lstrip("/"))
    elif (shape := anndata.encoded_shape(node.attrs, lambda key: node[key].shape)) is not None:
        yield name, shape


def holds_codes(attributes: Mapping[str, Any]) -> bool:
    """Whether an array is a categorical column of AnnData 0.7, which names the array of its categories."""
    return str(attributes.get("categories")).startswith("__categories/")


def open_node(store: Any, path: str) -> Any:
    """The array or group at ``path``. Raises ``FileNotFoundError`` if there is none."""
    import zarr

    try:
        return zarr.open(store, path=path, mode="r")
    except Exception as error:
        if isinstance(error, FileNotFoundError) or passes_through(error):
            raise
        # A group's consolidated metadata fails as a whole if one member is of an unknown kind.
        try:
            return zarr.open_group(store, path=path, mode="r", use_consolidated=False)
        except Exception:
            raise error from None


def _one_by_one(group: Any, name: str) -> Iterator[tuple[str, tuple[int, ...]]]:

    async def keys() -> list[str]:
        return [key async for key in group.store.list_dir(group.path)]

    for key in on_zarr_loop(keys()):
        path = f"{name}/{key}".lstrip("/")
        try:
            member = group[key]
        except Exception as error:
            if passes_through(error):
                raise
            file = "zarr.json" if group.metadata.zarr_format == 3 else ".zarray"
            stored = on_zarr_loop((group.store_path / key / file).get())
            # Numbers under an unknown codec may be what the user is after, so no other array is chosen unasked.
            if stored is not None and (shape := _declared_shape(json.loads(stored.to_bytes()))) is not None:
                yield path, shape
        else:
            yield from numeric_arrays(member, path)


def _declared_shape(metadata: dict[str, Any]) -> tuple[int, ...] | None:
    """The shape of an array that says that it holds numbers."""
    kind = metadata.get("data_type", metadata.get("dtype"))
    kind = kind.get("name") if isinstance(kind, dict) else kind
    return tuple(map(int, metadata["shape"])) if _NUMERIC_TYPE.fullmatch(str(kind)) else None
