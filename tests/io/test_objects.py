"""Arrays that the caller holds take the fast paths where that is safe, and are left as they were."""

import dask
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr

from fkaczmarz.errors import InputError
from fkaczmarz.io.arrays.raw import FileStore
from fkaczmarz.io.arrays.zarr.plain import BareFolder
from fkaczmarz.io.sources import local_paths
from saved_forms import FORMS, TIGHT, opened, read, scrambled

MATRIX = np.random.default_rng(0).standard_normal((46, 12))


def test_open_arrays_read_like_their_paths(tmp_path):
    folder, path = FORMS["zarr bare rows"](MATRIX, tmp_path), FORMS["hdf5"](MATRIX, tmp_path)
    with h5py.File(path) as file:
        for source, kind, address in [
            (zarr.open(folder), BareFolder, folder),
            (file["U"], FileStore, f"{path}::/U"),
        ]:
            with opened(source) as store:
                assert isinstance(store, kind)
                assert store.address == str(address)
        np.testing.assert_array_equal(read(file), MATRIX)
        assert local_paths(file["U"], zarr.open(folder), MATRIX, None) == [path, folder]
        dataset = file["U"]
    with pytest.raises(InputError, match="closed"):
        read(dataset)


def test_hdf5_file_that_is_open_without_a_lock(tmp_path):
    path = FORMS["hdf5"](MATRIX, tmp_path)
    with h5py.File(path, locking=False):
        np.testing.assert_array_equal(read(path), MATRIX)


def test_memory_map_is_read_from_its_file_only_while_that_agrees(tmp_path):
    path = FORMS["npy"](MATRIX, tmp_path)
    shared, private = np.load(path, mmap_mode="r+"), np.load(path, mmap_mode="c")
    shared[0, 0], private[1, 1] = 5, 6
    with opened(shared) as store:
        assert not store.in_memory
    assert (read(shared)[0, 0], read(private)[1, 1]) == (5, 6)
    assert local_paths(shared[3:]) == [path]
    np.save(tmp_path / "new.npy", -MATRIX)
    (tmp_path / "new.npy").replace(path)
    np.testing.assert_array_equal(read(shared), shared)


def test_dask_uses_the_callers_scheduler_once_a_band():
    calls = []

    def scheduler(graph, keys, **options):
        calls.append(keys)
        return dask.get(graph, keys, **options)

    array, out = da.from_array(MATRIX, chunks=(23, 12)), np.empty((23, 12))
    with dask.config.set(scheduler=scheduler), opened(array) as store:
        store.take_into(np.arange(0, 46, 2), 0, out)
        assert (store.format, store.decoded, store.array is array) == ("dask", True, True)
    np.testing.assert_array_equal(out, MATRIX[::2])
    assert len(calls) == 2
    with pytest.raises(InputError, match="compute_chunk_sizes"):
        read(array[array[:, 0] > 0])


def test_sparse_input_is_not_put_in_order():
    matrix = scrambled(MATRIX)
    rows = matrix.row.copy()
    np.testing.assert_array_equal(read(matrix), MATRIX)
    np.testing.assert_array_equal(matrix.row, rows)


def test_long_sparse_rows_are_read_in_stretches():
    matrix = sp.random_array((3, 30_000), density=0.5, rng=0, format="csc")
    with opened(matrix, TIGHT) as store:
        np.testing.assert_array_equal(store.T.rows(4000, 4700), matrix.toarray().T[4000:4700])
    assert not read(sp.csr_array((3, 4))).any()


def test_frame_of_mixed_types():
    frame = pd.DataFrame(
        {"a": [1, 2], "b": [True, False], "c": pd.array([0.5, 3], "Float32")}, index=["x", "y"]
    )
    assert read(frame).tolist() == [[1, 1, 0.5], [2, 0, 3]]
    assert read(frame["c"]).tolist() == [[0.5], [3]]
    for column in (["1", "2"], pd.Categorical([1, 2]), pd.to_timedelta([1, 2])):
        with pytest.raises(InputError, match="column 'd' of U holds"):
            read(frame.assign(d=column))


@pytest.mark.parametrize(
    "source", [None, {"a": 1}, [[1, 2], [3]], object(), b"u.npy", iter([1])], ids=range(6)
)
def test_what_is_no_array(source):
    with pytest.raises(InputError, match=r"^U "):
        read(source)
