"""Where a result may go, and writing it there in the format that its extension names."""

import math
import os
from collections.abc import Collection, Iterable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fkaczmarz.arrays import MB, Array, DType
from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays.matlab import HEADER_BYTES
from fkaczmarz.io.scratch import Workspace, require_space
from fkaczmarz.io.sources import open_container
from fkaczmarz.io.store import as_matrix
from fkaczmarz.io.urls import is_url
from fkaczmarz.io.write import files
from fkaczmarz.io.write.atomic import replacing, require_apart, require_same_format, require_writable
from fkaczmarz.io.write.destination import GROUP_EXTENSIONS, open_group
from fkaczmarz.io.write.group import rebatched, row_chunks
from fkaczmarz.io.write.kinds import Existing, OutputKind
from fkaczmarz.io.write.tables import is_parquet_result

_FILE_WRITERS = {".npy": files.write_npy, ".csv": files.write_csv, ".mat": files.write_matlab}
#: The attribute that tells a Zarr result, which may be replaced, from anybody's data.
_RESULT_KEY = "fkaczmarz_result"
_BAND_BYTES = 2 * MB
#: What the commands call their results.
_NAMES = ("beta", "prediction")


def check_output(
    path: str | os.PathLike[str], inputs: list[Path], *, table: bool = False, names: Collection[str] = _NAMES
) -> None:
    """Refuse, before any work is done, an output that could not or must not be written.

    A ``table`` may be Parquet. A file that names its arrays is replaced only if it is a result of one of ``names``.
    """
    _extension(path, table)
    require_apart(path, inputs)
    require_writable(path)
    _result_kind(names).require_replaceable(path)


def write_output(
    path: str | os.PathLike[str],
    name: str,
    shape: tuple[int, ...],
    dtype: DType,
    blocks: Iterable[Array],
    *,
    by_arrow: bool = False,
) -> None:
    """Atomically write the array ``name`` of ``shape`` (1-D or 2-D), given as consecutive blocks of rows."""
    extension, shape, dtype = _extension(path), tuple(map(int, shape)), np.dtype(dtype)
    kind, part = _result_kind([name]), row_chunks(shape, dtype, _BAND_BYTES)
    space = math.prod(shape) * dtype.itemsize, "write the result elsewhere"
    if extension in GROUP_EXTENSIONS:
        with open_group(path, kind) as writer:
            require_space(writer.folder or ".", *space)
            if extension == ".zarr":
                writer.write("", part, blocks, attributes={_RESULT_KEY: name})
            else:
                writer.write(name, part, blocks, contiguous=True)
            writer.finish({})
        return
    bands = rebatched(blocks, shape[0], np.empty(as_matrix(part.chunks), dtype))
    with replacing(path) as draft:
        # Something else may have been put there during a long solve.
        kind.require_replaceable(path)
        if extension != ".csv":
            require_space(draft.parent, *space)
        _FILE_WRITERS[extension](draft, files.Result(name, shape, dtype, bands, by_arrow))


def _extension(path: str | os.PathLike[str], table: bool = False) -> str:
    if is_url(os.fspath(path)):
        raise InputError(f"Cannot write {path}: a result goes to a local path. Choose one.")
    extension = Path(path).suffix.lower()
    if extension not in (*_FILE_WRITERS, *GROUP_EXTENSIONS) and not (table and extension == ".parquet"):
        raise InputError(
            f"Cannot write {os.fspath(path)}: its extension names no format. End it in .npy, .csv, .zarr, "
            ".h5 or .mat. Predictions may also go to .parquet."
        )
    return extension


def _result_kind(names: Collection[str]) -> OutputKind:
    own_members = partial(_own_members, names)
    return OutputKind(
        "an earlier result of this kind", own_members, waits=True, hdf5_versions=("earliest", "v110")
    )


def _own_members(names: Collection[str], found: Existing) -> Collection[str] | None:
    """The members of ``found``, if it is a result of one of ``names`` as one of our writers left it."""
    path = Path(found.path)
    match extension := path.suffix.lower():
        case ".zarr":
            keys = (part for entry in path.glob("c/**/*") for part in entry.relative_to(path / "c").parts)
            return (
                ["c"] if found.attributes.get(_RESULT_KEY) in names and all(map(str.isdigit, keys)) else None
            )
        case ".npy" | ".csv":
            require_same_format(path, np.lib.format.MAGIC_PREFIX if extension == ".npy" else b"")
            return ()
        case ".parquet":
            return () if is_parquet_result(path) else None
        case ".mat":
            return () if _is_matlab_result(path, names) else None
    return set(found.members) if _is_hdf5_result(found.members, names) else None


def _is_matlab_result(path: Path, names: Collection[str]) -> bool:
    with open(path, "rb") as file:
        header = file.read(HEADER_BYTES).decode("latin-1")
    if files.MATLAB_MARK not in header:
        return False
    if header.startswith("MATLAB 7.3"):
        from fkaczmarz.io.arrays.hdf5.library import open_file

        with open_file(str(path)) as hdf5_file:
            return _is_hdf5_result(hdf5_file, names)
    with closing(open_container(str(path), Workspace(8 * MB))) as container:
        variables = list(getattr(container, "variables", ()))
    return len(variables) == 1 and variables[0] in names


def _is_hdf5_result(file: Any, names: Collection[str]) -> bool:
    """It has one dataset, with nothing added. That is never filled, unlike those that other programs create."""
    import h5py

    if len(file) != 1 or file.attrs or (name := next(iter(file))) not in names:
        return False
    return (
        isinstance(dataset := file[name], h5py.Dataset)
        and set(dataset.attrs) <= {"MATLAB_class"}
        and dataset.id.get_create_plist().get_fill_time() == h5py.h5d.FILL_TIME_NEVER
    )
