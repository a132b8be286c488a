"""Bad input is refused with its name and the cause; a failing machine is not blamed on the input."""

import errno
import json
import os
import pickle
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import zarr

from fkaczmarz.errors import DamagedChunkError, InputError
from fkaczmarz.io.arrays.hdf5.container import Hdf5Container
from fkaczmarz.io.arrays.zarr.container import ZarrContainer
from fkaczmarz.io.faults import reading
from saved_forms import AS_IS, FORMS, ROOMY, TIGHT, opened, read, save_zarr

MATRIX = np.random.default_rng(0).standard_normal((46, 12))
BINARY = [
    "npy",
    "npz",
    "npz csr",
    "hdf5",
    "zarr zipped",
    "matlab 5",
    "matlab 7",
    "matlab sparse",
    "matlab 7.3",
]


def saved(form, folder):
    source = str(FORMS[form](MATRIX, folder))
    return source, folder / os.path.basename(source.partition("::")[0])


@pytest.mark.parametrize("form", [*BINARY, "matrix market gzip", "savetxt gzip"])
def test_truncated_file(form, tmp_path):
    source, path = saved(form, tmp_path)
    data = path.read_bytes()
    for size in (0, 3, 20, 130, len(data) // 2, len(data) - 5):
        path.write_bytes(data[:size])
        with pytest.raises(InputError, match=path.name):
            read(source)


@pytest.mark.parametrize("form", ["npz", "npz csr", "matlab 7", "matlab sparse", "savetxt gzip"])
def test_altered_byte_never_changes_a_checksummed_format_silently(form, tmp_path):
    source, path = saved(form, tmp_path)
    data, refusals = path.read_bytes(), 0
    for position in np.random.default_rng(0).integers(len(data), size=30):
        path.write_bytes(data[:position] + bytes([data[position] ^ 0x55]) + data[position + 1 :])
        try:
            with opened(source, TIGHT) as store:
                store.verify()
                np.testing.assert_array_equal(store.rows(0, store.shape[0]), MATRIX)
        except InputError:
            refusals += 1
    assert refusals > 5


@pytest.mark.parametrize(
    ("form", "name", "message"),
    [
        ("hdf5", "x.npy", "not a NumPy .npy file.* but an HDF5 file.*rename"),
        ("npy", "x.h5", "but a NumPy .npy file"),
        ("npy", "x.csv", "but a NumPy .npy file"),
        ("savetxt", "x.mat", "but text"),
        ("savetxt", "x.zarr", "but text"),
        ("npz", "x.mtx", "but a NumPy .npz archive"),
    ],
)
def test_another_format_under_this_extension(form, name, message, tmp_path):
    with pytest.raises(InputError, match=f"{name} .*{message}"):
        read(saved(form, tmp_path)[1].rename(tmp_path / name))


@pytest.mark.parametrize("form", ["npy", "npz", "hdf5", "matlab 5", "array"])
@pytest.mark.parametrize(
    ("array", "message"),
    [(np.ones((2, 3, 4)), "3 dimensions"), (np.ones((0, 3)), "empty")],
    ids=["3-D", "empty"],
)
def test_wrong_shapes(form, array, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(FORMS[form](array, tmp_path))


@pytest.mark.parametrize("form", ["npy", "hdf5 nested", "zarr zstd", "array"])
def test_strings(form, tmp_path):
    with pytest.raises(InputError, match="strings"):
        read(FORMS[form](np.full((9, 9), b"ab"), tmp_path))


def test_nothing_is_unpickled(tmp_path, monkeypatch):
    np.save(tmp_path / "objects.npy", np.array([{}, []], object))
    np.savez(tmp_path / "objects.npz", U=np.array([{}, []], object))
    (tmp_path / "pickled.npy").write_bytes(pickle.dumps(MATRIX))
    save_zarr(tmp_path / "u.zarr", MATRIX, zarr_format=2, compressors=None)
    metadata = json.loads((tmp_path / "u.zarr/.zarray").read_text())
    (tmp_path / "u.zarr/.zarray").write_text(json.dumps(metadata | {"compressor": {"id": "pickle"}}))
    for function in ("load", "loads"):
        monkeypatch.setattr(pickle, function, lambda *_, **__: pytest.fail("unpickled"))
    for source in ("objects.npy", "objects.npz::U", "pickled.npy", "u.zarr"):
        with pytest.raises(InputError, match=r"holds Python objects|pickle, which could run code|'pickle'"):
            read(f"{tmp_path}/{source}")


def test_absurd_sizes(tmp_path):
    with open(tmp_path / "a.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 99)}
        )
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(tmp_path / "a.npy", "U.npy")
    zarr.create_array(tmp_path / "a.zarr", shape=(10**11, 99), dtype="f8", chunks=(10, 99))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("U", (10**11, 99), "f8", chunks=(10, 99))
    scipy.io.savemat(tmp_path / "a.mat", {"U": MATRIX})
    data = (tmp_path / "a.mat").read_bytes()
    (tmp_path / "a.mat").write_bytes(
        data.replace(np.int32([46, 12]).tobytes(), np.int32([2**30] * 2).tobytes())
    )
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=f"{path.name}.* claims"):
            read(path)


def test_a_tall_sparse_matrix_with_few_entries_needs_no_scratch(tmp_path, monkeypatch):
    (tmp_path / "u.mtx").write_text(
        f"%%MatrixMarket matrix coordinate real general\n{10**11} 2 2\n1 2 5\n{10**11} 1 7\n"
    )
    monkeypatch.delattr(os, "pwrite")
    with opened(tmp_path / "u.mtx") as store:
        assert store.rows(0, 2).tolist() == [[0, 5], [0, 0]]
        assert store.rows(10**11 - 2, 10**11).tolist() == [[0, 0], [7, 0]]


@pytest.mark.filterwarnings("ignore:overflow")
def test_sizes_in_a_zarr_chunk_are_not_trusted(tmp_path):
    path = FORMS["zarr zstd"](MATRIX, tmp_path)
    (path / "c/0/0").write_bytes(b"\x28\xb5\x2f\xfd\xe0" + (2**50).to_bytes(8, "little") + b"\1\0\0")
    with pytest.raises(DamagedChunkError, match=f"c/0/0 .* holds {2**50} bytes"):
        read(path)
    path = FORMS["zarr sharded"](MATRIX, tmp_path / "sharded")
    metadata = json.loads((path / "zarr.json").read_text())
    del metadata["codecs"][0]["configuration"]["index_codecs"][1]
    (path / "zarr.json").write_text(json.dumps(metadata))
    (path / "c/0/0").write_bytes(np.array([0, 2**50] * 4, "<u8").tobytes())
    with pytest.raises(DamagedChunkError, match=r"c/0/0 .* points outside"):
        read(path)


def test_a_sparse_vector_as_scipy_1_15_saves_it(tmp_path):
    np.savez(tmp_path / "y.npz", format=b"coo", shape=[4], data=[5.0, 7.0], row=[0, 0], col=[1, 3])
    assert read(tmp_path / "y.npz").tolist() == [[0], [5], [0], [7]]


def test_paths_and_names(tmp_path):
    np.savez(tmp_path / "a::b.npz", U=MATRIX, V=MATRIX.T, y=MATRIX[:, 0])
    os.mkfifo(tmp_path / "pipe")
    path = f"{tmp_path}/a::b.npz"
    assert read(path, role="vector").shape == (46, 1)
    assert read(f"{path}::V").shape == (12, 46)
    for source, message in {
        path: r"several arrays: U \(46 × 12\), V \(12 × 46\), y \(46\)",
        f"{path}::W": "no array named 'W'",
        f"{tmp_path}/none.npy": "does not exist",
        f"{tmp_path}/pipe": "a pipe",
        f"{saved('npy', tmp_path)[0]}::U": "single array",
        f"{saved('zarr zstd', tmp_path)[0]}::U": "single array",
        str(tmp_path): "not a Zarr array or group",
    }.items():
        with pytest.raises(InputError, match=message):
            read(source)


@pytest.mark.parametrize(
    ("part", "value", "message"),
    [("indices", 12, "outside"), ("indices", -1, "outside"), ("indptr", 10**6, "pointers")],
)
def test_sparse_indices_are_checked(part, value, message, tmp_path):
    matrix = sp.csr_array(MATRIX)
    getattr(matrix, part)[7] = value
    sp.save_npz(tmp_path / "u.npz", matrix)
    for source in (matrix, tmp_path / "u.npz"):
        with pytest.raises(InputError, match=message):
            read(source)


def test_missing_hdf5_filter_names_the_package(tmp_path):
    with h5py.File(tmp_path / "u.h5", "w") as file:
        file.create_dataset("U", (4, 4), "f8", compression=399, allow_unknown_filter=True)
    with pytest.raises(InputError, match=r"filter 399.*hdf5plugin"):
        read(tmp_path / "u.h5")


@pytest.mark.parametrize("damage", ["missing", "truncated", "foreign"])
@pytest.mark.parametrize("codec", ["bare tiles", "zstd", "blosc", "gzip", "crc32c"])
@pytest.mark.parametrize("backend", [False, True])
def test_damaged_zarr_chunk_is_named(codec, damage, backend, tmp_path):
    path = FORMS[f"zarr {codec}"](MATRIX, tmp_path)
    chunk = path / "c/2/1"
    if damage == "missing":
        chunk.unlink()
    elif damage == "truncated":
        chunk.write_bytes(chunk.read_bytes()[:-9])
    else:
        # Sound in itself, but of another size.
        other = zarr.open_array(path)
        zarr.create_array(tmp_path / "x", data=MATRIX, chunks=(4, 5), compressors=other.compressors)
        chunk.write_bytes((tmp_path / "x/c/0/0").read_bytes())
    container = ZarrContainer(str(path), zarr.storage.LocalStore(path, read_only=True) if backend else None)
    with container.open("", complete=True) as store, pytest.raises(DamagedChunkError, match="chunk c/2/1"):
        store.rows(0, 46)


@pytest.mark.parametrize("form", ["zarr sharded", "zarr bare sharded"])
def test_truncated_shard_is_named(form, tmp_path):
    path = FORMS[form](MATRIX, tmp_path)
    shard = path / "c/1/0"
    for size in (shard.stat().st_size - 9, 5):
        os.truncate(shard, size)
        with pytest.raises(DamagedChunkError, match="chunk c/1/0"):
            read(path)


@pytest.mark.parametrize("compression", [None, "gzip"])
def test_absent_hdf5_chunk_is_refused_or_damage(compression, tmp_path):
    with h5py.File(tmp_path / "u.h5", "w") as file:
        dataset = file.create_dataset(
            "U", (46, 12), "f8", chunks=(8, 12), compression=compression, fillvalue=7
        )
        dataset[:16], dataset[24:] = MATRIX[:16], MATRIX[24:]
        expected = dataset[:]
    np.testing.assert_array_equal(read(tmp_path / "u.h5", AS_IS), expected)
    with pytest.raises(InputError, match="1 of 6 chunks are absent"):
        read(tmp_path / "u.h5")
    container = Hdf5Container(str(tmp_path / "u.h5"))
    with pytest.raises(DamagedChunkError, match=r"chunk \(2, 0\) is missing"):
        container.open("U", complete=True)
    container.close()


def test_undecodable_hdf5_chunk_is_named(tmp_path):
    path = FORMS["hdf5 gzip"](MATRIX, tmp_path)
    with h5py.File(path, "r+") as file:
        file["U"].id.write_direct_chunk((16, 5), b"rubbish")
    with pytest.raises(DamagedChunkError, match=r"chunk \(2, 1\) cannot be decoded"):
        read(path)


@pytest.mark.parametrize("form", ["zarr zstd", "zarr sharded", "zarr zipped bare", "zarr v2 bare fortran"])
def test_absent_zarr_chunks_are_counted(form, tmp_path):
    path = FORMS[form](MATRIX, tmp_path)
    if path.is_dir():
        next(chunk for chunk in (path / "c/0/0", path / "0.0") if chunk.exists()).unlink()
    else:
        with zipfile.ZipFile(path.rename(tmp_path / "old")) as old, zipfile.ZipFile(path, "w") as new:
            for name in set(old.namelist()) - {"U/c/0/0"}:
                new.writestr(name, old.read(name))
    with opened(path) as store:
        assert not store.rows(0, 8)[:, :5].any()
        assert f": {4 if 'sharded' in form else 1} of 18 chunks are absent" in store.about.notes[0]


@pytest.mark.parametrize("text", ["", "{", "[]", '{"zarr_format": 3}', '{"zarr_format": 3, "attributes": 1}'])
def test_damaged_zarr_metadata(text, tmp_path):
    path = FORMS["zarr zstd"](MATRIX, tmp_path)
    (path / "zarr.json").write_text(text)
    with pytest.raises(InputError, match=r"u\.zarr (is not|holds no)"):
        read(path)


def test_damaged_hdf5_manifest(tmp_path):
    with h5py.File(tmp_path / "u.h5", "w") as file:
        file.attrs["fkaczmarz"] = '{"format_ver'
    with pytest.raises(InputError, match="manifest is not valid"):
        read(tmp_path / "u.h5")


@pytest.mark.parametrize(
    ("form", "call", "number"),
    [("npy", "preadv", errno.EIO), ("hdf5", "preadv", errno.EIO), ("savetxt", "pwrite", errno.ENOSPC)],
)
def test_failing_disk_stays_an_os_error(form, call, number, tmp_path, monkeypatch):
    source = FORMS[form](MATRIX, tmp_path)

    def fail(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, call, fail)
    with pytest.raises(OSError, match=os.strerror(number)):
        read(source, TIGHT if call == "pwrite" else ROOMY)


@pytest.mark.parametrize(
    ("fault", "raised"), [(OSError(errno.EIO, "the disk"), OSError), (ValueError("the file"), InputError)]
)
def test_a_fault_in_a_group_of_tasks_is_told_by_its_own_kind(fault, raised):
    with pytest.raises(raised, match=fault.args[-1]), reading("u.zarr", "array"):
        raise ExceptionGroup("tasks", [ExceptionGroup("tasks", [fault])])
