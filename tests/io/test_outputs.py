"""Results read back exactly through each format's usual library, and replace nothing but results."""

import fcntl
import shutil

import h5py
import numpy as np
import pytest
import scipy.io
import zarr

from fkaczmarz.errors import InputError
from fkaczmarz.io.write import files
from fkaczmarz.io.write import results as outputs
from fkaczmarz.io.write.results import check_output, write_output
from saved_forms import read


def from_hdf5(path, dtype):
    with h5py.File(path) as file:
        return file["beta"][:]


READERS = {
    "npy": lambda path, dtype: np.load(path),
    "csv": lambda path, dtype: np.loadtxt(path, dtype, delimiter=","),
    "zarr": lambda path, dtype: zarr.open(path, mode="r")[:],
    "h5": from_hdf5,
    "mat": lambda path, dtype: scipy.io.loadmat(path)["beta"].squeeze(),
}


def values(shape, dtype):
    generator = np.random.default_rng(0)
    array = (generator.standard_normal(shape) * 10.0 ** generator.integers(-200, 200, shape)).astype(dtype)
    return array * (0.6 - 0.8j) if dtype == "c16" else array


def write(path, array):
    write_output(path, "beta", array.shape, array.dtype, np.array_split(array.reshape(len(array), -1), 4))


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("shape", [(37,), (37, 3)])
@pytest.mark.parametrize("extension", READERS)
def test_round_trip_over_an_earlier_result(extension, shape, dtype, tmp_path, monkeypatch):
    monkeypatch.setattr(outputs, "_BAND_BYTES", 200)
    path, array = tmp_path / f"beta.{extension}", values(shape, dtype)
    write(path, np.ones((5, 2)))
    check_output(path, [])
    write(path, array)
    np.testing.assert_array_equal(READERS[extension](path, dtype), array, strict=True)
    np.testing.assert_array_equal(read(path, role="vector"), array.reshape(37, -1))
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_large_matlab_result_is_version_7_3(dtype, tmp_path, monkeypatch):
    monkeypatch.setattr(outputs, "_BAND_BYTES", 200)
    monkeypatch.setattr(files, "_LARGEST_VERSION_5", 100)
    array = values((37, 3), dtype)
    write(tmp_path / "beta.mat", array)
    assert scipy.io.matlab.matfile_version(tmp_path / "beta.mat") == (2, 0)
    np.testing.assert_array_equal(from_hdf5(tmp_path / "beta.mat", dtype).view(dtype).T, array)
    np.testing.assert_array_equal(read(tmp_path / "beta.mat"), array)


@pytest.mark.parametrize("extension", READERS)
def test_failure_leaves_the_earlier_result(extension, tmp_path):
    def blocks():
        yield np.zeros((2, 2))
        raise InputError("U has NaN")

    path = tmp_path / f"beta.{extension}"
    write(path, np.ones((5, 2)))
    with pytest.raises(InputError, match="U has NaN"):
        write_output(path, "beta", (5, 2), np.dtype("f8"), blocks())
    with pytest.raises(ValueError, match="2 of its 5 rows"):
        write_output(path, "beta", (5, 2), np.dtype("f8"), [np.zeros((2, 2))])
    np.testing.assert_array_equal(read(path), np.ones((5, 2)))
    assert list(tmp_path.iterdir()) == [path]


def test_refusals(tmp_path):
    np.save(tmp_path / "y.npy", np.ones(3))
    (tmp_path / "folder.npy").mkdir()
    zarr.create_array(tmp_path / "mine.zarr", data=np.ones(3))
    write(tmp_path / "annotated.zarr", np.ones(5))
    (tmp_path / "annotated.zarr/notes.txt").write_text("mine")
    scipy.io.savemat(tmp_path / "mine.mat", {"beta": np.ones(3), "note": "mine"})
    with h5py.File(tmp_path / "mine.h5", "w") as file:
        file["beta"], file["other"] = np.ones(3), np.ones(3)
    for name, message in {
        "beta.xlsx": "extension",
        "beta": "extension",
        "none/beta.npy": "does not exist",
        "y.npy": "overwrite",
        "folder.npy": "not an earlier result",
        "mine.zarr": "not an earlier result",
        "annotated.zarr": "not an earlier result",
        "mine.mat": "would be lost",
        "mine.h5": "would be lost",
    }.items():
        with pytest.raises(InputError, match=message):
            check_output(tmp_path / name, [tmp_path / "y.npy"])
    with pytest.raises(InputError, match="not an earlier result"):
        write(tmp_path / "mine.zarr", np.zeros(5))
    assert read(tmp_path / "mine.zarr").all()


@pytest.mark.parametrize("step", ["flock", "rmtree"])
def test_an_interruption_while_locking_or_tidying_leaves_nothing_behind(step, tmp_path, monkeypatch):
    module = {"flock": fcntl, "rmtree": shutil}[step]

    def interrupted(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    path = tmp_path / "beta.zarr"
    write(path, np.ones(5))
    monkeypatch.setattr(module, step, interrupted)
    with pytest.raises(KeyboardInterrupt):
        write(path, np.zeros(5))
    assert list(tmp_path.iterdir()) == [path]
    assert read(path).all() == (step == "flock")
