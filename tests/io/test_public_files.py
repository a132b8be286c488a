"""Files that other people wrote read as their own libraries read them."""

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import zarr

from fkaczmarz.api.info import info
from fkaczmarz.errors import InputError
from fkaczmarz.io.scratch import Workspace
from saved_forms import TIGHT, opened, read


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


@pytest.mark.filterwarnings("ignore:Both zarr.json")
def test_zarr(data):
    paths = [*data.glob("zarr/v?/*.zarr"), *data.glob("zarr/*.zarr/group/array")]
    assert len(paths) == 14
    for path in paths:
        np.testing.assert_array_equal(read(path), zarr.open_array(path, mode="r")[:], err_msg=str(path))


def test_absent_zarr_chunk_is_counted(data):
    with opened(data / "zarr/array_write_read.zarr") as store:
        assert "1 of 4 chunks are absent" in store.about.notes[0]


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize("file", ["array", "complex", "logical", "partial", "sparse"])
def test_matlab(data, version, file):
    variables = scipy.io.loadmat(data / f"matlab/v7/{file}.mat", spmatrix=False)
    refused = {"string": "char", "empty": "empty", "sparse_empty": "empty", "a2x2x2": "3 dimensions"}
    for name in (name for name in variables if not name.startswith("__")):
        source = f"{data}/matlab/{version}/{file}.mat::{name}"
        if name in refused:
            with pytest.raises(InputError, match=refused[name]):
                read(source)
        elif (version, file) == ("v7.3", "partial"):
            # The two versions of this file hold different random numbers.
            with h5py.File(source.partition("::")[0]) as hdf5:
                np.testing.assert_array_equal(read(source), hdf5[name][:].T)
        else:
            np.testing.assert_array_equal(read(source), dense(variables[name]), err_msg=name)


def test_anndata(data):
    path = data / "anndata/10x_pbmc68k_reduced.h5ad"
    with h5py.File(path) as file:
        for name in ("X", "obsm/X_pca", "varm/PCs"):
            np.testing.assert_array_equal(read(f"{path}::{name}"), file[name][:])
        raw = sp.csr_array(
            tuple(file[f"raw/X/{key}"][:] for key in ("data", "indices", "indptr")), (700, 765)
        )
        nan_rows = np.flatnonzero(np.isnan(file["varm/PCs"][:]).any(axis=1))
    np.testing.assert_array_equal(read(f"{path}::raw/X", Workspace(2**20)), raw.toarray())
    listed = ", ".join(map(str, nan_rows[:5]))
    with pytest.raises(InputError, match=rf"varm/PCs has NaN at row {nan_rows[0]}, column 0.* rows {listed}"):
        info(f"{path}::varm/PCs", verify=True)
    with pytest.raises(InputError, match="categories"):
        read(f"{path}::obs/phase")
    arrays = info(path)["arrays"]
    assert arrays["raw/X"] == [700, 765]
    assert not {"raw/X/data", "obs/phase/codes", "obs/index"} & set(arrays)


def test_harwell_boeing(data):
    paths = list(data.glob("harwell_boeing/*.mtx.gz"))
    assert len(paths) == 4
    for path in paths:
        np.testing.assert_array_equal(read(path, TIGHT), dense(scipy.io.mmread(path, spmatrix=False)))


def test_wine_and_bike(data):
    wine = pd.read_csv(data / "wine/winequality-red.csv", sep=";")
    with opened(data / "wine/winequality-red.csv") as store:
        np.testing.assert_allclose(store.rows(0, 1599), wine, rtol=1e-14)
        assert store.about.warnings == []
    np.testing.assert_array_equal(read(f"{data}/wine/winequality-red.csv::QUALITY")[:, 0], wine["quality"])
    np.testing.assert_array_equal(
        read(f"{data}/bike/hour.csv::cnt")[:, 0], pd.read_csv(data / "bike/hour.csv").cnt
    )
    bike = pd.read_csv(data / "bike/hour.csv")
    for selection in ("season:windspeed", "-instant,-casual:cnt"):
        np.testing.assert_array_equal(
            read(f"{data}/bike/hour.csv::{selection}"), bike.loc[:, "season":"windspeed"]
        )
    with pytest.raises(InputError, match=r"'instant' counts up by one.*hour\.csv::-instant"):
        read(data / "bike/hour.csv")
    with opened(f"{data}/bike/hour.csv::-instant") as store:
        assert store.about.column_names() == list(bike.columns.drop(["instant", "dteday"]))
        assert "'dteday' is taken as row labels" in store.about.notes[0]


def test_sparse_word_counts(data):
    counts = sp.load_npz(data / "reviews/term_counts.npz").tocsr()
    with opened(data / "reviews/term_counts.npz") as store:
        assert store.shape == counts.shape
        np.testing.assert_array_equal(store.rows(22000, 22641), counts[22000:].toarray())
