"""The names that AnnData and xarray keep beside their arrays, in files that those libraries wrote."""

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr

from fkaczmarz.errors import InputError
from saved_forms import opened, read

pytestmark = pytest.mark.filterwarnings("ignore")
MATRIX = np.arange(6.0).reshape(3, 2)
CELLS, GENES = ["c1", "c2", "c3"], ["TP53", "ACTB"]


@pytest.fixture(scope="module", params=["h5ad", "zarr"])
def cells(request, tmp_path_factory):
    obs = pd.DataFrame(
        {"dose": [1.5, 2.5, 3.5], "n": pd.array([1, None, 3]), "kind": pd.Categorical([5, 7, 5])}, CELLS
    )
    data = anndata.AnnData(sp.csr_matrix(MATRIX), obs, pd.DataFrame(index=GENES), varm={"PCs": MATRIX.T})
    data.obsm = {"X_pca": MATRIX, "scores": pd.DataFrame(MATRIX, CELLS, ["PC1", "PC2"])}
    path = tmp_path_factory.mktemp("anndata") / f"a.{request.param}"
    getattr(data, f"write_{request.param}")(path)
    return path


@pytest.mark.parametrize(
    ("name", "rows", "columns"),
    [
        ("X", CELLS, GENES),
        ("obsm/X_pca", CELLS, None),
        ("varm/PCs", GENES, None),
        ("obs/dose", CELLS, ["dose"]),
        ("obs::dose", CELLS, ["dose"]),
        ("obsm/scores", CELLS, ["PC1", "PC2"]),
    ],
)
def test_names_in_anndata(cells, name, rows, columns):
    with opened(f"{cells}::{name}") as store:
        assert (store.about.row_names(), store.about.column_names()) == (rows, columns)


def test_columns_of_obs_that_are_not_plain_numbers(cells):
    with pytest.raises(InputError, match=r"missing value .* at row 1 .* 'n'"):
        read(f"{cells}::obs::dose,n")
    with pytest.raises(InputError, match=r"'kind' of .* holds categories"):
        read(f"{cells}::obs::dose,kind")


def test_names_in_an_anndata_object(cells):
    data = anndata.read_h5ad(cells, backed="r") if cells.suffix == ".h5ad" else anndata.read_zarr(cells)
    with opened(data) as store:
        assert (store.about.row_names(), store.about.column_names(), store.sparse) == (CELLS, GENES, True)


@pytest.mark.parametrize("form", ["object", "netcdf", "zarr 2", "zarr 3"])
def test_coordinates_of_xarray(tmp_path, form):
    coordinates = {"time": pd.date_range("2024-01-01", periods=3), "gene": GENES}
    data = xr.Dataset({"u": (("time", "gene"), MATRIX), "v": (("mode", "gene"), MATRIX)}, coordinates)
    if form == "netcdf":
        data.to_netcdf(tmp_path / "x", engine="netcdf4")
    elif form != "object":
        data.to_zarr(tmp_path / "x", zarr_format=int(form[-1]))
    u, v = (data[key] if form == "object" else f"{tmp_path}/x::{key}" for key in "uv")
    with opened(u) as left, opened(v) as right:
        assert (left.about.row_names(), left.about.column_names()) == (
            ["2024-01-01", "2024-01-02", "2024-01-03"],
            GENES,
        )
        assert (right.about.row_names(), right.about.column_names()) == (None, GENES)


def test_an_hdf_table_of_pandas_is_named_for_what_it_is(tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file["df/block0_values"], file["df/axis1"] = MATRIX, np.arange(3)
        file["df"].attrs["pandas_type"] = np.bytes_("frame")
    for name in ("", "::df"):
        with pytest.raises(InputError, match=r"pandas' own HDF layout.*to_parquet"):
            read(f"{tmp_path}/t.h5{name}")
