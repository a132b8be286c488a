"""Datasets whose values lie in other files: virtual and external ones.

Where a part is gone or too short, HDF5 reads zeros or the fill value without a word. So the parts are looked
for where HDF5 looks, and checked, before anything is read.
"""

import itertools
import math
import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import h5py
from h5py import h5s

from fkaczmarz.arrays import ceil_div, show_bytes
from fkaczmarz.checks import Checks
from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays.hdf5.library import open_file
from fkaczmarz.io.faults import reading

#: Takes the name and the dataset of a part. Raises if it cannot be read whole.
Inspect = Callable[[str, Any], None]

_MEND = "Put it back, or write it again."
#: Joining selections takes time that grows with the square of their number.
_MOST_JOINED = 2000


def check_external(name: str, dataset: Any) -> None:
    """Refuse ``dataset`` if one of the raw files that hold its values is absent or too short."""
    plan, left = dataset.id.get_create_plist(), dataset.size * dataset.id.get_type().get_size()
    for file, offset, size in map(plan.get_external, range(plan.get_external_count())):
        if left <= 0:
            return
        path = os.fsdecode(os.path.join(dataset.id.get_access_plist().get_efile_prefix(), file))
        if not os.path.exists(path):
            raise InputError(
                f"{name} keeps its values in {os.path.abspath(path)}, which does not exist. Put it back. If "
                "it lies beside the HDF5 file, set HDF5_EXTFILE_PREFIX='${ORIGIN}'."
            )
        needed, found = offset + min(size, left), os.path.getsize(path)
        if found < needed and os.path.isfile(path):
            raise InputError(
                f"{name} keeps its values in {path}, which is truncated: it has {show_bytes(found)} of "
                f"{show_bytes(needed)}. {_MEND}"
            )
        left -= size


def check_virtual(name: str, dataset: Any, inspect: Inspect, checks: Checks) -> None:
    """Refuse ``dataset`` if a part is absent or too small, or if some entries lie in no part."""
    shapes: dict[tuple[str, str], tuple[int, ...]] = {}

    def shape_of(file: str, inside: str) -> tuple[int, ...]:
        if (file, inside) not in shapes:
            with ExitStack() as stack:
                part = _open_part(name, dataset, file, inside, stack)
                shapes[file, inside] = part.shape or ()
                inspect(f"{part.file.filename}::{inside}", part)
        return shapes[file, inside]

    bounded, covered = [], 0
    for target, file, inside, selection in dataset.virtual_sources():
        if "%b" in f"{file}\n{inside}".replace("%%", ""):
            covered += _numbered_entries(dataset, target, (file, inside), shape_of)
            continue
        file, inside = _expanded(file, 0), _expanded(inside, 0)
        shape = shape_of(file, inside)
        if _is_unlimited(selection):
            covered += _entries_within(selection, shape)
        elif target.get_select_npoints():
            _require_size(name, f"{file}::{inside}", shape, selection, target.get_select_npoints())
            bounded.append(target)
    if (missing := dataset.size - covered - _joined_entries(bounded, dataset.size)) > 0:
        checks.refuse(
            f"{name} is a virtual dataset, and {missing} of its {dataset.size} entries lie in none of its "
            f"parts, so they would read as {dataset.fillvalue}",
            "Write it again with a part for every entry",
        )


def _open_part(name: str, dataset: Any, file: str, inside: str, stack: ExitStack) -> Any:
    path = _find(dataset, file)
    if path is None:
        raise InputError(f"{name} is a virtual dataset whose part {file} does not exist. Put it back.")
    with reading(f"{file}, a part of {name},", "HDF5 file"):
        root = dataset.file if file == "." else stack.enter_context(_opened_like(dataset.file, path))
        part = root.get(inside)
    if not isinstance(part, h5py.Dataset):
        raise InputError(f"{name} is a virtual dataset whose part {path} has no dataset '{inside}'. {_MEND}")
    return part


def _opened_like(home: Any, path: str) -> Any:
    """HDF5 opens a part as it opened the virtual dataset's file, and refuses to mix SWMR with other modes."""
    return h5py.File(path, "r", swmr=True) if home.swmr_mode and home.mode == "r" else open_file(path)


def _find(dataset: Any, file: str) -> str | None:
    """The first place that exists, in the order of HDF5's H5F_prefix_open_file."""
    home: str = dataset.file.filename
    if file == ".":
        return home
    if os.path.isabs(file) and os.path.exists(file):
        return file
    folders = [
        *filter(None, os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep)),
        os.fsdecode(dataset.id.get_access_plist().get_virtual_prefix()) or os.path.dirname(home),
        os.path.dirname(home),
        "",
        os.path.dirname(os.path.realpath(home)),
    ]
    relative = os.path.basename(file) if os.path.isabs(file) else file
    return next(filter(os.path.exists, (os.path.join(folder, relative) for folder in folders)), None)


def _expanded(pattern: str, number: int) -> str:
    return "%".join(piece.replace("%b", str(number)) for piece in pattern.split("%%"))


def _numbered_entries(
    dataset: Any, target: Any, patterns: tuple[str, str], shape_of: Callable[[str, str], Any]
) -> int:
    """The entries that a series such as part_%b.h5 supplies. HDF5 ends it at the first number that is absent."""
    block = math.prod(
        size if count == h5s.UNLIMITED else size * count
        for count, size in zip(*target.get_regular_hyperslab()[2:], strict=True)
    )

    def exists(number: int) -> bool:
        file, inside = (_expanded(pattern, number) for pattern in patterns)
        if file == patterns[0] and (path := _find(dataset, file)):
            with open_file(path) as root:
                return inside in root
        return _find(dataset, file) is not None

    count = sum(1 for _ in itertools.takewhile(exists, itertools.count()))
    # A later part shows that the series has a gap, which ``shape_of`` then refuses.
    for number in range(count + exists(count + 1)):
        shape_of(*(_expanded(pattern, number) for pattern in patterns))
    return int(count * block)


def _is_unlimited(selection: Any) -> bool:
    regular = selection.get_select_type() == h5s.SEL_HYPERSLABS and selection.is_regular_hyperslab()
    return bool(regular) and any(h5s.UNLIMITED in sides for sides in selection.get_regular_hyperslab()[2:])


def _entries_within(selection: Any, shape: tuple[int, ...]) -> int:
    """How many entries of an unlimited ``selection`` a part of ``shape`` has so far."""
    total = 1
    for side, start, stride, count, block in zip(shape, *selection.get_regular_hyperslab(), strict=True):
        blocks = min(count, ceil_div(max(0, side - start), stride))
        total *= blocks and (blocks - 1) * block + min(block, side - start - (blocks - 1) * stride)
    return total


def _require_size(name: str, part: str, shape: tuple[int, ...], selection: Any, wanted: int) -> None:
    if selection.get_select_type() == h5s.SEL_ALL:
        fits = math.prod(shape) == wanted
    else:
        last = selection.get_select_bounds()[1]
        fits = len(last) == len(shape) and all(map(int.__lt__, last, shape))
    if not fits:
        raise InputError(
            f"{name} is a virtual dataset whose part {part} is {' × '.join(map(str, shape)) or 1}, which does "
            f"not fit the {wanted} entries that are taken from it. Check that it was written completely."
        )


def _joined_entries(targets: list[Any], size: int) -> int:
    """How many entries the selections cover together. Overlaps of very many, or of irregular ones, count twice."""
    if any(target.get_select_type() == h5s.SEL_ALL for target in targets):
        return size
    if not 0 < len(targets) <= _MOST_JOINED or not all(target.is_regular_hyperslab() for target in targets):
        return sum(target.get_select_npoints() for target in targets)
    union = targets[0].copy()
    for target in targets[1:]:
        start, stride, count, block = target.get_regular_hyperslab()
        union.select_hyperslab(start, count, stride, block, h5s.SELECT_OR)
    return int(union.get_select_npoints())
