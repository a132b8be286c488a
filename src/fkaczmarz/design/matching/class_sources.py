"""Opening a y of classes that is a list of words, or an array of text in a .npy or .npz file.

Tables and arrays in memory are read by their own formats, which look at the workspace's ``codebook``.
"""

import os
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np

from fkaczmarz.arrays import MB, Array, spans
from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays.npy import Header
from fkaczmarz.io.categories import coded, not_one_column, require_vector
from fkaczmarz.io.faults import reading
from fkaczmarz.io.labels.base import BATCH
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.sources import source_text, split_source
from fkaczmarz.io.store import Store
from fkaczmarz.io.urls import is_url


def as_class_source(y: Any) -> Any:
    """``y``, or an array for a list of words. A list is one of parts if its first entry is a path that exists."""
    if not (isinstance(y, list | tuple) and any(isinstance(entry, str) for entry in y)):
        return y
    first = split_source(os.fsdecode(y[0]))[0] if isinstance(y[0], str | os.PathLike) else ""
    parts = (is_url(first) or os.path.exists(first)) and len(set(y)) == len(y)
    return y if parts else np.array(y, object)


def repeats_words(y: Any) -> bool:
    """Whether ``y`` is a list of strings that repeat and name no file, and so is no list of parts."""
    if not (isinstance(y, list | tuple) and all(isinstance(entry, str) for entry in y)):
        return False
    return len(set(y)) < len(y) and not (is_url(y[0]) or os.path.exists(split_source(y[0])[0]))


def require_classes(y: Store) -> None:
    """Refuse a y whose shape or type cannot be that of classes."""
    if y.dtype.kind == "c":
        raise InputError(f"{y.titled('y')} is complex, but classes are real numbers, booleans or text.")
    if y.shape[1] != 1:
        raise not_one_column(y.titled("y"), y.shape)


def open_words(given: Any, workspace: Workspace) -> Store | None:
    """The codes of an array of text in a .npy or .npz file. None for any other source."""
    source = source_text(given) or ""
    path, name = split_source(source)
    if not (path.lower().endswith((".npy", ".npz")) and os.path.isfile(path)):
        return None
    with reading(source, "NumPy file"), ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(open(path, "rb"))
        if path.lower().endswith(".npz"):
            archive = stack.enter_context(zipfile.ZipFile(file))
            members = [each for each in archive.namelist() if name in (None, each.removesuffix(".npy"))]
            if len(members) != 1:
                return None
            file = stack.enter_context(archive.open(members[0]))
        elif name:
            return None
        header = Header.read(file)
        if header.dtype.kind not in "US":
            return None
        require_vector(source, header.shape)
        return coded(source, _batches(file, header), workspace)


def _batches(file: IO[bytes], header: Header) -> Iterator[Array]:
    size = header.dtype.itemsize
    for low, high in spans(0, int(np.prod(header.shape)), max(1, min(BATCH, MB // size))):
        yield np.frombuffer(file.read((high - low) * size), header.dtype, high - low)
