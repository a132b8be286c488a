"""Lazy objects are never loaded whole, and what their blocks share is computed once."""

import shutil
import tracemalloc
from contextlib import contextmanager

import dask.array as da
import dask.dataframe as dd
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fkaczmarz as fk
from fkaczmarz.errors import InputError
from fkaczmarz.io.scratch import Workspace
from saved_forms import opened, read

SMALL = Workspace(2 * 2**20, threads=2)
LARGE = np.random.default_rng(0).standard_normal((60_000, 24))


@contextmanager
def holding_under_half():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < LARGE.nbytes / 2
    finally:
        tracemalloc.stop()


def assert_scans_as(source, expected):
    with holding_under_half(), opened(source, SMALL) as store:
        assert store.shape == expected.shape
        for row, block in store.scan_all(2**18):
            assert np.array_equal(block, expected[row : row + len(block)])


def counted(matrix, rows, reads):
    def fetch(block):
        reads.append(len(block))
        return block.copy()

    return da.from_array(matrix, (rows, -1), name=False).map_blocks(fetch, meta=matrix[:0])


@pytest.mark.parametrize("kind", ["netcdf", "chunked netcdf", "zarr"])
def test_a_variable_in_a_file_is_streamed(kind, tmp_path):
    table, path = xr.Dataset({"U": (("i", "j"), LARGE)}), tmp_path / ("u.zarr" if kind == "zarr" else "u.nc")
    if kind == "zarr":
        table.to_zarr(path, encoding={"U": {"chunks": (2000, 14)}}, consolidated=False)
    else:
        encoding = {"zlib": True, "complevel": 1, "chunksizes": (2000, 14)} if "chunked" in kind else {}
        table.to_netcdf(path, encoding={"U": encoding})
        with netCDF4.Dataset(path) as file:
            assert_scans_as(file["U"], LARGE)
    with xr.open_dataset(path, **({"consolidated": False} if kind == "zarr" else {})) as lazy:
        assert_scans_as(lazy["U"], LARGE)
        np.testing.assert_array_equal(read(lazy["U"][7:900:2].T), LARGE[7:900:2].T)
        np.testing.assert_array_equal(read(lazy["U"][:, 3])[:, 0], LARGE[:, 3])


def test_a_netcdf_variable_is_unpacked_and_masked_by_its_library(tmp_path):
    with netCDF4.Dataset(tmp_path / "y.nc", "w") as file:
        variable = file.createVariable("y", "i2", file.createDimension("i", 3))
        variable.scale_factor = 0.5
        variable[:] = [1.5, 2, 3]
        assert read(variable).tolist() == [[1.5], [2], [3]]
        variable[1] = np.ma.masked
        with pytest.raises(InputError, match="masked entry at index 1"):
            read(variable)


def test_a_dask_frame_is_computed_once_and_not_held():
    reads = []
    frame = dd.from_dask_array(counted(LARGE, 2000, reads), columns=list(range(24)))
    assert_scans_as(frame, LARGE)
    assert sum(reads) == len(LARGE)


def test_dask_frames_of_every_shape():
    table = pd.DataFrame({"a": range(9), "b": pd.array([*range(7), None, 8], "Int64")})
    frame = dd.from_pandas(table, npartitions=3)
    with opened(frame[frame["a"] > 3]["a"]) as store:
        assert (store.vector, store.rows(0, 5)[:, 0].tolist()) == (True, [4, 5, 6, 7, 8])
    with opened(frame[frame["a"] < 7]) as store:
        assert (store.shape, store.about.column_names()) == ((7, 2), ["a", "b"])
    with pytest.raises(InputError, match=r"has a missing value .* at row 7"):
        read(frame)
    with pytest.raises(InputError, match="empty"):
        read(frame[frame["a"] < 0])


def test_the_u_of_an_svd_is_computed_once_and_not_held():
    reads = []
    u = da.linalg.svd(counted(LARGE, 2000, reads))[0]
    expected = u.compute()
    reads.clear()
    assert_scans_as(u, expected)
    assert sum(reads) == len(LARGE)


def test_a_solve_from_the_factors_of_an_svd():
    x, reads = LARGE[:4000, :5], []
    u, s, vt = da.linalg.svd(counted(x - x.mean(0), 400, reads))
    y = np.random.default_rng(1).standard_normal(4000)
    beta = fk.solve(u * s, vt, y).beta
    np.testing.assert_allclose(beta, np.linalg.lstsq(x - x.mean(0), y)[0], atol=1e-10)
    assert sum(reads) <= 2 * len(x)


def test_only_shared_work_is_copied_and_only_if_there_is_room(monkeypatch):
    x = da.from_array(LARGE[:90], chunks=((20, 40, 30), (5, 19)))
    np.testing.assert_allclose(read(x - x.mean(0)), LARGE[:90] - LARGE[:90].mean(0))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: type("Usage", (), {"free": 0}))
    for array, is_shared in [(2 * x + LARGE[0], False), (x - x.mean(0), True)]:
        with opened(array) as store:
            np.testing.assert_allclose(store.rows(0, 90), array.compute())
            assert any("`scratch`" in note for note in store.about.warnings) == is_shared


def test_with_a_client_shared_work_is_done_once_on_its_cluster():
    from distributed import Client, futures_of

    x = da.from_array(LARGE[:90], chunks=(30, 24))
    with Client(
        processes=False,
        n_workers=1,
        dashboard_address=None,
        host="127.0.0.1",
        protocol="tcp://",
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ):
        with opened(x - x.mean(0)) as store:
            np.testing.assert_allclose(store.rows(0, 90), LARGE[:90] - LARGE[:90].mean(0))
            assert len(futures_of(store.array)) == 3
        np.testing.assert_array_equal(read(dd.from_dask_array(x)), LARGE[:90])
