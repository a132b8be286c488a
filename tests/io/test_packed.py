import json
import os
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from fkaczmarz.api.pack import pack
from fkaczmarz.errors import DamagedChunkError, InputError
from packed_stores import EXTENSIONS, matrix, opened, small_chunks, unaided, verified

FIXTURES = Path(__file__).parents[1] / "fixtures"
CHUNKS = {
    "rows": (2, 0),
    "columns": (1, 2),
    "row_norms": (1,),
    "column_norms": (0,),
    "factor": (0, 0),
    "checksums": (0,),
}


@pytest.fixture(scope="module", params=[(e, c) for e in EXTENSIONS for c in (False, True)], ids=str)
def originals(request, tmp_path_factory):
    """Two stores of one shape, with different content."""
    (extension, compress), folder = request.param, tmp_path_factory.mktemp("packed")
    with small_chunks():
        for seed in (0, 1):
            pack(matrix(seed=seed), folder / f"{seed}.{extension}", gram=True, compress=compress)
    return [folder / f"{seed}.{extension}" for seed in (0, 1)]


@pytest.fixture
def path(originals, tmp_path):
    copy = shutil.copytree if originals[0].is_dir() else shutil.copy
    return Path(copy(originals[0], tmp_path / originals[0].name))


def locate(path, name):
    """The file that holds the chunk ``CHUNKS[name]``, its offset, and a pattern for the chunk's name."""
    index = CHUNKS[name]
    if path.is_dir():
        key = "/".join(map(str, ("c", *index)))
        return path / name / key, 0, f"{name}.*{key}"
    with h5py.File(path) as file:
        corner = tuple(np.multiply(index, file[name].chunks))
        offset = file[name].id.get_chunk_info_by_coord(corner).byte_offset
    words = re.escape(f"({', '.join(map(str, index))}")
    return path, offset, f"{name}.*{words}|{words}.*{name}"


def flip(file, offset):
    data = bytearray(file.read_bytes())
    data[offset] ^= 1
    file.write_bytes(data)


def scan(path):
    with opened(path) as store:
        return np.vstack([block.copy() for _, block in store.scan(0, store.shape[0], 5)])


@pytest.mark.parametrize("name", CHUNKS)
def test_a_flipped_bit_is_found_and_its_chunk_named(path, name):
    file, offset, pattern = locate(path, name)
    flip(file, offset + 70)
    with pytest.raises(DamagedChunkError, match=pattern):
        verified(path)


def test_a_scan_checks_what_it_reads(path):
    np.testing.assert_array_equal(scan(path), matrix())
    file, offset, pattern = locate(path, "rows")
    flip(file, offset + 70)
    with pytest.raises(DamagedChunkError, match=pattern):
        scan(path)


@pytest.mark.parametrize("originals", [("zarr", False), ("zarr", True)], indirect=True, ids=str)
@pytest.mark.parametrize("name", CHUNKS)
@pytest.mark.parametrize("damage", [os.remove, lambda file: os.truncate(file, 40)], ids=["gone", "cut"])
def test_a_missing_or_short_zarr_chunk_is_named(path, name, damage):
    file, _, pattern = locate(path, name)
    damage(file)
    with pytest.raises(DamagedChunkError, match=pattern):
        verified(path)


@pytest.mark.parametrize("originals", [("h5", False), ("h5", True)], indirect=True, ids=str)
def test_an_hdf5_file_that_is_short_or_lacks_a_chunk(path):
    with h5py.File(path, "r+") as file:
        values, chunks = file["rows"][:], file["rows"].chunks
        del file["rows"]
        file.create_dataset("rows", values.shape, values.dtype, chunks=chunks)[: chunks[0]] = values[
            : chunks[0]
        ]
    with pytest.raises(DamagedChunkError, match=r"\(1, 0\)"):
        scan(path)
    os.truncate(path, path.stat().st_size // 2)
    with pytest.raises(InputError, match=re.escape(path.name)):
        verified(path)


@pytest.mark.parametrize("names", [["columns"], ["factor"], ["factor", "checksums"]], ids=str)
def test_arrays_from_another_pack_are_caught(originals, path, names):
    with unaided(originals[1]) as other, unaided(path, "r+") as group:
        for name in names:
            group[name][:] = other[name][:]
    with opened(path) as store, pytest.raises(DamagedChunkError, match=names[-1]):
        store.load(names[0])


def test_an_array_of_another_shape_or_none_is_refused(path):
    with unaided(path, "r+") as group:
        del group["factor"], group["columns"]
        group["factor"] = np.eye(3)
    with opened(path) as store:
        with pytest.raises(InputError, match="changed after packing"):
            store.part("factor")
        with pytest.raises(InputError, match="columns"):
            store.verify_all()


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 99}, "Upgrade"), ({"vector": True}, "not valid"), ({"prefix": 3}, "not valid")],
)
def test_a_changed_manifest_is_refused(path, change, message):
    with opened(path) as store:
        manifest = store.manifest | change
    with unaided(path, "r+") as group:
        group.attrs["fkaczmarz"] = manifest if path.is_dir() else json.dumps(manifest)
    with pytest.raises(InputError, match=message):
        opened(path)


def test_readers_share_a_store_and_write_nothing(path):
    def state():
        return {file: file.stat().st_mtime_ns for file in (path.parent, *path.parent.rglob("*"))}

    before = state()
    with opened(path) as first, opened(path) as second:
        first.verify_all()
        np.testing.assert_array_equal(second.load("columns"), matrix().T)
    assert state() == before


@pytest.mark.parametrize("name", ["plain.zarr", "plain.h5", "compressed.zarr", "compressed.h5"])
def test_stores_of_format_1_open_whole(name):
    """These files are never written again: every later version has to read them as they are."""
    u = np.arange(55.0).reshape(11, 5) ** 2 % 17 - 8
    if name.startswith("compressed"):
        u = (u + 1j * u[::-1]).astype(np.complex64)
    with opened(FIXTURES / f"format_1_{name}") as store:
        store.verify_all()
        np.testing.assert_array_equal(store.rows(0, 11), u, strict=True)
        np.testing.assert_array_equal(store.load("columns"), u.T, strict=True)
        np.testing.assert_allclose(store.load("row_norms")[:, 0], np.linalg.norm(u, axis=1), rtol=1e-6)
        np.testing.assert_allclose(store.load("column_norms")[:, 0], np.linalg.norm(u, axis=0), rtol=1e-6)
        factor = store.load("factor")
    np.testing.assert_allclose(factor.conj().T @ factor, u.conj().T @ u, atol=1e-10)
