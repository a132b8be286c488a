"""Our readers of HDF5 chunks agree with h5py on every kind of index and filter, or leave the work to it."""

import zlib

import h5py
import netCDF4
import numpy as np
import pytest

import fkaczmarz as fk
from fkaczmarz.errors import DamagedChunkError, InputError
from fkaczmarz.io.arrays.hdf5 import chunks, deflated
from fkaczmarz.io.arrays.hdf5.deflated import DeflatedStore
from fkaczmarz.io.arrays.hdf5.library import Hdf5Store
from fkaczmarz.io.arrays.raw import FileStore
from saved_forms import AS_IS, opened, read, save_hdf5, save_matlab_73

MATRIX = np.arange(2500 * 23.0).reshape(2500, 23) / 8
#: With libver="latest" these choose the index. The earliest format has a version 1 B-tree for all of them.
INDEXES = {
    "single chunk": {"chunks": MATRIX.shape},
    "fixed array": {},
    "fixed array with room": {"maxshape": (9000, 60)},
    "implicit": {"early": True},
    "extensible by rows": {"maxshape": (None, 23)},
    "extensible by rows, with room": {"maxshape": (None, 60)},
    "extensible by columns": {"maxshape": (2500, None)},
    "extensible by columns, with room": {"maxshape": (9000, None)},
    "extensible by columns, one chunk high": {"maxshape": (2500, None), "chunks": (2500, 2)},
    "version 2 B-tree": {"maxshape": (None, None)},
}
WRITTEN = {"whole": np.s_[:, :], "first columns": np.s_[:, :2], "one chunk": np.s_[1100:1200, :2]}


@pytest.fixture
def through_h5py(monkeypatch):
    """The rectangles that h5py is asked to decode."""
    calls, region = [], Hdf5Store.region
    monkeypatch.setattr(Hdf5Store, "region", lambda *box: calls.append(box[1:]) or region(*box))
    return calls


def save_indexed(path, written, libver="latest", early=False, **options):
    plan = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    if early:
        plan.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    with h5py.File(path, "w", libver=libver) as file:
        options = {"chunks": (1000, 2)} | options
        dataset = file.create_dataset("U", MATRIX.shape, "f8", fillvalue=7, dcpl=plan, **options)
        dataset[written] = MATRIX[written]
    expected = np.full(MATRIX.shape, 7.0)
    expected[written] = MATRIX[written]
    return expected


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("libver", ["earliest", "latest"])
@pytest.mark.parametrize("compression", [None, 1], ids=["plain", "gzip"])
def test_every_chunk_index(index, libver, compression, tmp_path):
    for name, written in WRITTEN.items():
        path = tmp_path / f"{name}.h5"
        expected = save_indexed(path, written, libver, compression=compression, **INDEXES[index])
        with opened(path, AS_IS) as store:
            np.testing.assert_array_equal(store.rows(0, 2500), expected)
            np.testing.assert_array_equal(store.rows(999, 1150), expected[999:1150])
            if compression:
                assert store.agrees
            elif "by columns" not in index:
                assert isinstance(store, FileStore)
        if name == "whole" or index in ("single chunk", "implicit"):
            opened(path).close()
        else:
            with pytest.raises(InputError, match="chunks are absent"):
                opened(path)


def test_absent_chunks_are_counted_when_the_iterator_is_wrong(tmp_path):
    save_indexed(tmp_path / "u.h5", WRITTEN["first columns"], maxshape=(2500, None))
    with pytest.raises(InputError, match="33 of 36 chunks are absent"):
        opened(tmp_path / "u.h5")


def test_a_plausible_but_wrong_table_is_not_followed(tmp_path, monkeypatch):
    offsets = chunks._offsets
    monkeypatch.setattr(chunks, "_offsets", lambda *given: offsets(*given)[::-1])
    save_hdf5(tmp_path / "u.h5", MATRIX, chunks=(500, 23))
    np.testing.assert_array_equal(read(tmp_path / "u.h5"), MATRIX)


@pytest.mark.parametrize(
    ("dtype", "shuffle", "fletcher32"),
    [("f4", shuffle, fletcher32) for shuffle in (False, True) for fletcher32 in (False, True)]
    + [(dtype, True, dtype in ("?", "c8")) for dtype in ("?", "i1", ">i4", "f2", ">f8", "c8")],
)
def test_gzip_is_decoded_without_h5py(dtype, shuffle, fletcher32, tmp_path, through_h5py):
    values = np.random.default_rng(0).integers(-9, 9, (5000, 23)).astype(dtype)
    for number, (saved, shape) in enumerate(
        [(values, (3000, 3)), (values, (400, 23)), (values.ravel(), (9000,))]
    ):
        path = tmp_path / f"{number}.h5"
        save_hdf5(path, saved, chunks=shape, compression=1, shuffle=shuffle, fletcher32=fletcher32)
        through_h5py.clear()
        with fk.open(path) as matrix:
            expected = saved.reshape(matrix.shape)
            np.testing.assert_array_equal(matrix.rows(5, len(saved)), expected[5:])
            np.testing.assert_array_equal(matrix.columns(0, 7), expected[:, :7])
        assert len(through_h5py) == 1


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_netcdf_puts_its_checksum_first(dtype, tmp_path, through_h5py):
    with netCDF4.Dataset(tmp_path / "u.nc", "w") as file:
        sides = [file.createDimension(*side) for side in zip("ij", MATRIX.shape, strict=True)]
        file.createVariable("U", dtype, sides, zlib=True, fletcher32=True, chunksizes=(999, 5))[:] = MATRIX
    np.testing.assert_array_equal(read(tmp_path / "u.nc"), MATRIX.astype(dtype))
    assert len(through_h5py) == 1


def test_complex_matlab_behind_its_user_block(tmp_path, through_h5py):
    save_matlab_73(tmp_path / "u.mat", MATRIX * (1 + 2j), chunks=(5, 999), compression="gzip")
    np.testing.assert_array_equal(read(tmp_path / "u.mat"), MATRIX * (1 + 2j))
    assert len(through_h5py) == 1


def test_a_decoder_that_disagrees_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(deflated, "_unshuffled", lambda data, _: data)
    save_hdf5(tmp_path / "u.h5", MATRIX, chunks=(500, 23), compression="gzip", shuffle=True)
    with opened(tmp_path / "u.h5") as store:
        np.testing.assert_array_equal(store.rows(0, 2500), MATRIX)
        assert store.agrees is False


def test_a_chunk_that_skipped_a_filter(tmp_path):
    save_hdf5(tmp_path / "u.h5", MATRIX, chunks=(500, 23), compression="gzip", shuffle=True)
    with h5py.File(tmp_path / "u.h5", "r+") as file:
        file["U"].id.write_direct_chunk((500, 0), zlib.compress(MATRIX[500:1000].tobytes()), filter_mask=1)
    np.testing.assert_array_equal(read(tmp_path / "u.h5"), MATRIX)


@pytest.mark.parametrize("fletcher32", [False, True])
@pytest.mark.parametrize("row", [0, 1000])
@pytest.mark.parametrize("damage", ["middle", "last byte", "truncated", "too few values"])
def test_a_damaged_chunk_is_named(damage, row, fletcher32, tmp_path):
    options = {"compression": "gzip", "fletcher32": fletcher32}
    save_hdf5(tmp_path / "u.h5", MATRIX, chunks=(500, 23), **options)
    with h5py.File(tmp_path / "u.h5", "r+") as file:
        data = bytearray(file["U"].id.read_direct_chunk((row, 0))[1])
        if damage == "truncated":
            del data[-9:]
        elif damage == "too few values":
            data = file.create_dataset("x", data=MATRIX, chunks=(400, 23), **options).id.read_direct_chunk(
                (0, 0)
            )[1]
        else:
            data[len(data) // 2 if damage == "middle" else -1] ^= 0x55
        file["U"].id.write_direct_chunk((row, 0), bytes(data))
    with opened(f"{tmp_path}/u.h5::U") as store:
        assert isinstance(store, DeflatedStore)
        with pytest.raises(DamagedChunkError, match=rf"chunk \({row // 500}, 0\) cannot be decoded"):
            store.rows(0, 2500)


def test_a_solve_on_threads_from_automatic_chunks(tmp_path):
    rng = np.random.default_rng(1)
    u, y = rng.standard_normal((250_000, 20), np.float32), rng.standard_normal(250_000)
    save_hdf5(tmp_path / "u.h5", u, compression="gzip", compression_opts=1, shuffle=True)
    v = rng.standard_normal((20, 30))
    expected = np.linalg.pinv(v) @ np.linalg.lstsq(u.astype(float), y)[0]
    np.testing.assert_allclose(fk.solve(tmp_path / "u.h5", v, y, threads=4).beta, expected, atol=1e-10)
