"""The readers that bypass zarr and h5py are taken where they should be, and agree with those libraries."""

import os
import sys

import h5py
import numpy as np
import pytest
import zarr

from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays.hdf5.library import Hdf5Store
from fkaczmarz.io.arrays.zarr.library import ZarrStore
from saved_forms import AS_IS, FORMS, opened, read, save_matlab_73

MATRIX = np.random.default_rng(0).standard_normal((46, 12))


@pytest.mark.parametrize("shape", [(46, 12), (46,)])
@pytest.mark.parametrize(
    ("dtype", "fill", "options"),
    [
        ("f4", np.nan, {}),
        ("f8", -np.inf, {"compressors": None}),
        ("c16", 1 - 2j, {"shards": 16}),
        ("i2", -3, {"shards": 16, "compressors": None}),
        ("?", True, {"chunk_key_encoding": {"name": "v2"}}),
        (">f8", 2.5, {"zarr_format": 2, "order": "F"}),
        ("u1", 9, {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}}),
    ],
)
def test_partly_written_zarr(dtype, fill, options, shape, tmp_path):
    options = options | ({"shards": (16,) * len(shape)} if "shards" in options else {})
    array = zarr.create_array(
        tmp_path / "u.zarr", shape=shape, dtype=dtype, chunks=(8, 4)[: len(shape)], fill_value=fill, **options
    )
    array[20:] = np.abs(np.resize(MATRIX, shape)[20:]).astype(dtype)
    with opened(tmp_path / "u.zarr", AS_IS) as fast, ZarrStore("U", array) as general:
        assert not isinstance(fast, ZarrStore)
        assert (fast.dtype, fast.chunks) == (general.dtype, general.chunks)
        np.testing.assert_array_equal(fast.rows(0, 46), general.rows(0, 46))


@pytest.mark.parametrize("dtype", ["?", ">i4", "f2", "c8", ">c16"])
@pytest.mark.parametrize("chunks", [None, (8, 5)])
def test_unfiltered_hdf5(dtype, chunks, tmp_path):
    with h5py.File(tmp_path / "u.h5", "w") as file:
        file.create_dataset("U", data=(MATRIX * 3).round().astype(dtype), chunks=chunks)
    with h5py.File(tmp_path / "u.h5") as file, opened(tmp_path / "u.h5") as fast:
        assert not isinstance(fast, Hdf5Store)
        np.testing.assert_array_equal(fast.rows(0, 46), Hdf5Store("U", file["U"]).rows(0, 46))


@pytest.mark.parametrize("dtype", ["f4", ">f8", "i1"])
@pytest.mark.parametrize("chunks", [(7, 1), (64, 3), (2100, 8)])
def test_any_window_of_narrow_chunks_some_of_them_absent(dtype, chunks, tmp_path):
    rng = np.random.default_rng(1)
    rows = 2 * chunks[0] + 5
    with h5py.File(tmp_path / "u.h5", "w") as file:
        dataset = file.create_dataset("U", (rows, 101), dtype, chunks=chunks, fillvalue=7)
        dataset[chunks[0] :, 24:] = rng.integers(-99, 99, (rows - chunks[0], 77))
        dataset[: chunks[0], :48] = rng.integers(-99, 99, (chunks[0], 48))
        expected = dataset[...]
    with opened(tmp_path / "u.h5") as store:
        for top, left in [(0, 0), (3, 0), (chunks[0] + 1, 24), (2, 5)]:
            for right in (101, 96, 50):
                out = np.zeros((rows - top, 101), store.dtype)
                store.read_into(top, left, out[:, left:right])
                np.testing.assert_array_equal(out[:, left:right], expected[top:, left:right])
                assert not out[:, :left].any() and not out[:, right:].any()


@pytest.mark.parametrize("form", ["zarr crc32c", "zarr sharded crc32c", "zarr v2 lzma"])
def test_other_codecs_fall_back_to_the_library(form, tmp_path):
    with opened(FORMS[form](MATRIX, tmp_path)) as store:
        assert isinstance(store, ZarrStore)


def test_scattered_rows_decode_a_chunk_once(tmp_path, monkeypatch):
    save_matlab_73(tmp_path / "u.mat", MATRIX, chunks=(12, 23), compression="gzip")
    calls, region = [], Hdf5Store.region
    monkeypatch.setattr(Hdf5Store, "region", lambda *box: calls.append(box) or region(*box))
    out = np.empty((23, 12))
    with opened(tmp_path / "u.mat") as store:
        store.take_into(np.arange(0, 46, 2), 0, out)
    np.testing.assert_array_equal(out, MATRIX[::2])
    assert len(calls) == 2


def test_scattered_rows_of_a_transpose_decode_a_chunk_once(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "u.h5", "w") as file:
        file.create_dataset("U", data=MATRIX.T, chunks=(12, 23), compression="gzip")
    calls, region = [], Hdf5Store.region
    monkeypatch.setattr(Hdf5Store, "region", lambda *box: calls.append(box) or region(*box))
    out = np.empty((23, 12))
    with opened(tmp_path / "u.h5") as store:
        store.T.take_into(np.arange(0, 46, 2), 0, out)
    np.testing.assert_array_equal(out, MATRIX[::2])
    assert len(calls) == 2


@pytest.mark.parametrize("form", ["npy", "npy big-endian", "zarr zstd", "zarr bare tiles", "hdf5"])
def test_a_python_without_preadv(form, tmp_path, monkeypatch):
    matrix = np.tile(MATRIX, (100 if form == "npy" else 1, 1))
    source = FORMS[form](matrix, tmp_path)
    monkeypatch.delattr(os, "preadv")
    np.testing.assert_array_equal(read(source), matrix)


def test_a_zarr_that_has_changed_inside_is_named(tmp_path, monkeypatch):
    array = zarr.create_array(tmp_path / "u.zarr", data=np.ones((4, 2)), compressors=zarr.codecs.BloscCodec())
    store = ZarrStore("U", array)
    assert store.rows(0, 4).sum() == 8
    store = ZarrStore("U", array)
    monkeypatch.setattr(type(store._array.store), "get", zarr.storage.WrapperStore.get)
    with pytest.raises(InputError, match=r"zarr .* without calling the store's `get`.*pip install"):
        store.rows(0, 4)
    monkeypatch.setitem(sys.modules, "zarr.core.sync", None)
    with pytest.raises(InputError, match=r"zarr .* has no zarr\.core\.sync"):
        list(store.written_files())
