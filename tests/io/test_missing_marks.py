"""Gaps that are not NaN: numbers that stand for one, in any format, and the masks of lazy objects."""

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr

import fkaczmarz as fk

RNG = np.random.default_rng(0)
U, Y = RNG.integers(1, 50, (40, 3)), RNG.integers(1, 50, 40)
GAPS = np.arange(40) % 8 == 3


def assert_drops_the_gaps(u, y, **options):
    with pytest.raises(fk.InputError, match="`missing='drop'`"):
        fk.fit(u, None, y, **options)
    model = fk.fit(u, None, y, missing="drop", **options)
    np.testing.assert_allclose(model.beta, np.linalg.lstsq(np.c_[U, np.ones(40)][~GAPS], Y[~GAPS])[0][:3])
    assert model.rows == 35


SAVED = {
    "integers": lambda a: a.astype(int),
    "npy": lambda a: np.save("u.npy", np.asfortranarray(a, "f4")) or "u.npy",
    "zarr": lambda a: zarr.create_array("u.zarr", data=a, chunks=(7, 2)),
    "sparse": sp.csr_array,
    "csv": lambda a: np.savetxt("u.csv", a, delimiter=",") or "u.csv",
    "mixed parquet": lambda a: (
        pd.DataFrame(a, columns=list("abc")).astype({"b": "f4"}).to_parquet("u.pq") or "u.pq"
    ),
    "parts": lambda a: [np.save(f"{i}.npy", rows) for i, rows in enumerate(np.split(a, 2))] and "?.npy",
}


@pytest.mark.parametrize("form", SAVED)
def test_numbers_that_stand_for_a_gap(form, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mark, u, y = -999 if form == "integers" else -999.9, U.astype(float), Y.copy()
    u[GAPS & (np.arange(40) > 5), 1], y[3] = mark, -1
    assert_drops_the_gaps(SAVED[form](u), y, na=[mark, -1])


def test_v_has_no_such_numbers():
    v = np.array([[1.0, -1, 0], [0, 1, 0], [0, 0, 1]])
    np.testing.assert_allclose(fk.solve(U, v, Y, na=[-1]).beta, np.linalg.lstsq(U @ v, Y)[0])


@pytest.mark.parametrize("dtype", ["i2", "f8"])
def test_masks_of_lazy_objects(tmp_path, dtype):
    with netCDF4.Dataset(tmp_path / "y.nc", "w") as file:
        file.createDimension("t", 40)
        file.createVariable("y", dtype, ("t",), fill_value=-99)[:] = np.ma.masked_array(Y, GAPS)
    with netCDF4.Dataset(tmp_path / "y.nc") as file:
        assert_drops_the_gaps(U, file["y"])
        assert_drops_the_gaps(U, file["y"][:])
    with h5py.File(tmp_path / "y.nc") as file:
        assert_drops_the_gaps(U, file["y"])
    masked = np.ma.masked_array(U.astype(dtype), GAPS[:, None] & [True, False, False])
    assert_drops_the_gaps(da.from_array(masked, (9, 2)), Y)
