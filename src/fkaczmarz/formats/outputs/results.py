"""Where a result may go, and writing it there in the format that its extension names."""

import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from fkaczmarz.arrays import MB, Array, DType
from fkaczmarz.errors import InputError
from fkaczmarz.formats.matlab import HEADER_BYTES
from fkaczmarz.formats.outputs import writers
from fkaczmarz.formats.outputs.tables import is_parquet_result
from fkaczmarz.formats.sources import open_container
from fkaczmarz.formats.zarr.layout import read_metadata
from fkaczmarz.storage.atomic import replacing, require_apart, require_same_format, require_writable
from fkaczmarz.storage.base import as_matrix
from fkaczmarz.storage.scratch import Workspace, require_space
from fkaczmarz.storage.urls import is_url

_WRITERS = {
    ".npy": writers.write_npy,
    ".csv": writers.write_csv,
    ".zarr": writers.write_zarr,
    ".h5": writers.write_hdf5,
    ".hdf5": writers.write_hdf5,
    ".mat": writers.write_matlab,
}
_BAND_BYTES = 2 * MB
#: What the commands call their results.
_NAMES = ("beta", "prediction")


def check_output(
    path: str | os.PathLike[str], inputs: list[Path], *, table: bool = False, names: Collection[str] = _NAMES
) -> None:
    """Refuse, before any work is done, an output that could not or must not be written.

    A ``table`` may be Parquet. A file that names its arrays is replaced only if it is a result of one of ``names``.
    """
    extension = _extension(path, table)
    require_apart(path, inputs)
    require_writable(path)
    _require_replaceable(Path(path), extension, names)


def write_output(
    path: str | os.PathLike[str], name: str, shape: tuple[int, ...], dtype: DType, blocks: Iterable[Array]
) -> None:
    """Atomically write the array ``name`` of ``shape`` (1-D or 2-D), given as consecutive blocks of rows."""
    extension, shape, dtype = _extension(path), tuple(map(int, shape)), np.dtype(dtype)
    rows, columns = as_matrix(shape)
    height = min(rows, max(1, _BAND_BYTES // (columns * dtype.itemsize)))
    result = writers.Result(name, shape, dtype, height, _bands(blocks, (rows, columns), height, dtype))
    with replacing(path, folder=extension == ".zarr") as draft:
        # Something else may have been put there during a long solve.
        _require_replaceable(Path(path), extension, [name])
        if extension != ".csv":
            require_space(draft.parent, rows * columns * dtype.itemsize, "write the result elsewhere")
        _WRITERS[extension](draft, result)


def _extension(path: str | os.PathLike[str], table: bool = False) -> str:
    if is_url(os.fspath(path)):
        raise InputError(f"Cannot write {path}: a result goes to a local path. Choose one.")
    extension = Path(path).suffix.lower()
    if extension not in _WRITERS and not (table and extension == ".parquet"):
        raise InputError(
            f"Cannot write {os.fspath(path)}: its extension names no format. End it in .npy, .csv, .zarr, "
            ".h5 or .mat. Predictions may also go to .parquet."
        )
    return extension


def _require_replaceable(path: Path, extension: str, names: Collection[str]) -> None:
    if not path.exists():
        return
    if path.is_dir():
        if extension != ".zarr" or (any(path.iterdir()) and not _is_zarr_result(path, names)):
            raise InputError(
                f"Cannot write {path}: it is a folder, and not an earlier result. Move it, or choose another "
                "path."
            )
    elif not path.is_file() or extension == ".zarr":
        raise InputError(
            f"Cannot write {path}: it exists, and is not an earlier result. Choose another path."
        )
    elif extension in (".npy", ".csv"):
        require_same_format(path, np.lib.format.MAGIC_PREFIX if extension == ".npy" else b"")
    elif path.stat().st_size and not _is_result(path, extension, names):
        raise InputError(
            f"Cannot write {path}: it is not an earlier result of this kind, and what it holds would be lost. Move "
            "it, or choose another path."
        )
    if not os.access(path, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only. Choose another path.")


def _is_zarr_result(path: Path, names: Collection[str]) -> bool:
    attributes = (read_metadata(str(path)) or {}).get("attributes")
    if not isinstance(attributes, dict) or attributes.get(writers.RESULT_KEY) not in names:
        return False
    others = (entry.relative_to(path).parts for entry in path.rglob("*"))
    return all(
        parts == ("zarr.json",) or (parts[0] == "c" and all(map(str.isdigit, parts[1:]))) for parts in others
    )


def _is_result(path: Path, extension: str, names: Collection[str]) -> bool:
    """Whether a file is as one of our writers left it. If it is damaged or in use, there is no telling."""
    try:
        if extension == ".parquet":
            return is_parquet_result(path)
        return (_is_matlab_result if extension == ".mat" else _is_hdf5_result)(path, names)
    except (OSError, ValueError, KeyError, RuntimeError):
        return False


def _is_matlab_result(path: Path, names: Collection[str]) -> bool:
    with open(path, "rb") as file:
        header = file.read(HEADER_BYTES).decode("latin-1")
    if writers.MATLAB_MARK not in header:
        return False
    if header.startswith("MATLAB 7.3"):
        return _is_hdf5_result(path, names)
    with closing(open_container(str(path), Workspace(8 * MB))) as container:
        variables = list(getattr(container, "variables", ()))
    return len(variables) == 1 and variables[0] in names


def _is_hdf5_result(path: Path, names: Collection[str]) -> bool:
    """It has one dataset, with nothing added. That is never filled, unlike those that other programs create."""
    import h5py

    from fkaczmarz.formats.hdf5.library import open_file

    with open_file(os.fspath(path)) as file:
        if len(file) != 1 or file.attrs or (name := next(iter(file))) not in names:
            return False
        return (
            isinstance(dataset := file[name], h5py.Dataset)
            and set(dataset.attrs) <= {"MATLAB_class"}
            and dataset.id.get_create_plist().get_fill_time() == h5py.h5d.FILL_TIME_NEVER
        )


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
