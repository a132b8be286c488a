"""Where a result may go, and writing it there in the format that its extension names."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from fkaczmarz.arrays import MB, Array, DType
from fkaczmarz.errors import InputError
from fkaczmarz.formats.outputs import writers
from fkaczmarz.formats.sources import open_container
from fkaczmarz.formats.zarr.layout import read_metadata
from fkaczmarz.storage.atomic import replacing, require_apart, require_writable
from fkaczmarz.storage.base import as_matrix
from fkaczmarz.storage.scratch import Workspace, require_space
from fkaczmarz.storage.urls import is_url, redact

_WRITERS = {
    ".npy": writers.write_npy,
    ".csv": writers.write_csv,
    ".zarr": writers.write_zarr,
    ".h5": writers.write_hdf5,
    ".hdf5": writers.write_hdf5,
    ".mat": writers.write_matlab,
}
_BAND_BYTES = 2 * MB


def check_output(path: str | os.PathLike[str], inputs: list[Path], *, table: bool = False) -> None:
    """Refuse, before any work is done, an output that could not or must not be written. A ``table`` may be Parquet."""
    extension = _extension(path, table)
    require_apart(path, inputs)
    require_writable(path)
    _require_replaceable(Path(path), extension)


def write_output(
    path: str | os.PathLike[str], name: str, shape: tuple[int, ...], dtype: DType, blocks: Iterable[Array]
) -> None:
    """Atomically write the array ``name`` of ``shape`` (1-D or 2-D), given as consecutive blocks of rows."""
    extension, shape, dtype = _extension(path), tuple(map(int, shape)), np.dtype(dtype)
    rows, columns = as_matrix(shape)
    height = min(rows, max(1, _BAND_BYTES // (columns * dtype.itemsize)))
    result = writers.Result(name, shape, dtype, height, _bands(blocks, (rows, columns), height, dtype))
    with replacing(path) as draft:
        # Something else may have been put there during a long solve.
        _require_replaceable(Path(path), extension)
        if extension != ".csv":
            require_space(draft.parent, rows * columns * dtype.itemsize, "write the result elsewhere")
        _WRITERS[extension](draft, result)


def _extension(path: str | os.PathLike[str], table: bool = False) -> str:
    if is_url(os.fspath(path)):
        raise InputError(
            f"Cannot write {redact(os.fspath(path))}: a result goes to a local path. Choose one."
        )
    extension = Path(path).suffix.lower()
    if extension not in _WRITERS and not (table and extension == ".parquet"):
        raise InputError(
            f"Cannot write {os.fspath(path)}: its extension names no format. End it in .npy, .csv, .zarr, "
            ".h5 or .mat. Predictions may also go to .parquet."
        )
    return extension


def _require_replaceable(path: Path, extension: str) -> None:
    if not path.exists():
        return
    if path.is_dir():
        if extension != ".zarr" or (any(path.iterdir()) and not _is_zarr_result(path)):
            raise InputError(
                f"Cannot write {path}: it is a folder, and not an earlier result. Move it, or choose another "
                "path."
            )
    elif not path.is_file() or extension == ".zarr":
        raise InputError(
            f"Cannot write {path}: it exists, and is not an earlier result. Choose another path."
        )
    elif extension in (".h5", ".hdf5", ".mat") and _holds_several(path):
        raise InputError(
            f"Cannot write {path}: it holds several variables or arrays, which would be lost. Choose another "
            "path."
        )
    if not os.access(path, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only. Choose another path.")


def _is_zarr_result(path: Path) -> bool:
    attributes = (read_metadata(str(path)) or {}).get("attributes")
    if not isinstance(attributes, dict) or writers.RESULT_KEY not in attributes:
        return False
    others = (entry.relative_to(path).parts for entry in path.rglob("*"))
    return all(
        parts == ("zarr.json",) or (parts[0] == "c" and all(map(str.isdigit, parts[1:]))) for parts in others
    )


def _holds_several(path: Path) -> bool:
    import h5py

    from fkaczmarz.formats.hdf5.library import open_file

    if h5py.is_hdf5(path):
        try:
            with open_file(os.fspath(path)) as file:
                return len(file) > 1 or any(not isinstance(node, h5py.Dataset) for node in file.values())
        except (OSError, InputError):
            # It is damaged or in use, so there is no telling.
            return True
    try:
        container = open_container(str(path), Workspace(8 * MB))
    except InputError:
        return False
    container.close()
    return len(getattr(container, "variables", ())) > 1


def _bands(
    blocks: Iterable[Array], shape: tuple[int, int], height: int, dtype: DType
) -> Iterator[tuple[int, Array]]:
    """Yield (first row, band), ``height`` rows at a time. A band is only valid until the next one."""
    band, done, held = np.empty((height, shape[1]), dtype), 0, 0
    for block in blocks:
        rest = block.reshape(len(block), shape[1])
        if done + held + len(rest) > shape[0]:
            raise ValueError(f"The result has more than its {shape[0]} rows.")
        while len(rest):
            count = min(len(rest), height - held)
            band[held : held + count] = rest[:count]
            rest, held = rest[count:], held + count
            if held == height:
                yield done, band
                done, held = done + height, 0
    if done + held != shape[0]:
        raise ValueError(f"The result has {done + held} of its {shape[0]} rows.")
    if held:
        yield done, band[:held]
