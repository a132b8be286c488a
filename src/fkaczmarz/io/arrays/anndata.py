"""The groups in which AnnData, in HDF5 or Zarr, keeps what is one array to its users."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from fkaczmarz.arrays import MB, show_bytes
from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays.sparse.layouts import compressed_store
from fkaczmarz.io.arrays.sparse.sorting import sparse_store
from fkaczmarz.io.faults import MissingValueError, categorical, place
from fkaczmarz.io.masked import MaskedAsNan
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.store import Store

_SPARSE = ("csr_matrix", "csc_matrix")
_NULLABLE = ("nullable-integer", "nullable-boolean")


def encoding(attributes: Mapping[str, Any]) -> str | None:
    """How a group encodes one array, or None for a group that only holds others."""
    if "h5sparse_format" in attributes:
        return f"{text(attributes['h5sparse_format'])}_matrix"
    found = text(attributes.get("encoding-type", ""))
    return found if found in (*_SPARSE, *_NULLABLE, "categorical", "nullable-string-array") else None


def encoded_shape(
    attributes: Mapping[str, Any], shape_of: Callable[[str], tuple[int, ...]]
) -> tuple[int, ...] | None:
    """The shape of an encoded array, if it holds numbers. ``shape_of`` gives that of a member."""
    if encoding(attributes) in _SPARSE:
        return tuple(map(int, attributes["shape" if "shape" in attributes else "h5sparse_shape"]))
    return shape_of("values") if encoding(attributes) in _NULLABLE else None


def open_encoded(
    name: str, attributes: Mapping[str, Any], member: Callable[[str], Store], workspace: Workspace
) -> Store:
    kind = encoding(attributes)
    if kind in _NULLABLE and workspace.missing_as_nan:
        return MaskedAsNan(member("values"), member("mask"))
    if kind in _NULLABLE:
        with member("mask") as mask:
            for row, block in mask.scan_all():
                if block.any():
                    i, j = np.argwhere(block)[0]
                    raise MissingValueError(f"{name} has a missing value at {place(row + i, j, mask.vector)}")
        return member("values")
    shape = encoded_shape(attributes, lambda _: ())
    if shape is None:
        raise categorical(name)
    return open_compressed(
        name, shape, member, ("data", "indices", "indptr"), kind == "csc_matrix", workspace
    )


def open_compressed(
    name: str,
    shape: tuple[int, ...],
    member: Callable[[str], Store],
    keys: tuple[str, str, str],
    by_column: bool,
    workspace: Workspace,
    *,
    padded: bool = False,
) -> Store:
    """A CSR or CSC matrix whose values, indices and pointers are the members ``keys`` of a group."""
    with ExitStack() as stack:
        pointers = stack.enter_context(member(keys[2]))
        if not pointers.rows(pointers.shape[0] - 1, pointers.shape[0]).any():
            return sparse_store(name, shape, np.float64, (), workspace)
        vectors = (stack.enter_context(member(keys[0])), stack.enter_context(member(keys[1])), pointers)
        needed = sum(vector.scan_bytes for vector in vectors if vector.decoded and vector.scan_bytes > 8 * MB)
        if needed > workspace.memory // 2:
            raise InputError(
                f"{name} is compressed in chunks that take {show_bytes(needed)} to decode, which is too much "
                "for the memory cap. Raise `memory`, or save it with smaller chunks."
            )
        return compressed_store(name, shape, vectors, workspace, stack, by_column=by_column, padded=padded)


def text(value: Any) -> str:
    """An attribute as a string, however HDF5 stored it."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
