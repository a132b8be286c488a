"""What a format or an object marks as missing is refused by position, and never solved as a number."""

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest

from fkaczmarz.errors import InputError
from saved_forms import read, save_zarr

VALUES = np.arange(60.0).reshape(12, 5) / 4
HIDDEN = np.ma.masked_equal(VALUES, VALUES[7, 2])


def save_netcdf(path, values, dtype, *, fill=None, compressed=False, format="NETCDF4", **attributes):
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.createDimension("row", 12)
        file.createDimension("column", 5)
        variable = file.createVariable("U", dtype, ("row", "column"), fill_value=fill, zlib=compressed)
        variable.setncatts(attributes)
        variable[:] = values
    return path


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("f8", {}),
        ("i2", {"scale_factor": 0.01, "add_offset": 7.0, "fill": -1}),
        ("i2", {"scale_factor": np.float32(0.1)}),
        ("i1", {"scale_factor": 0.0625, "_Unsigned": "true"}),
    ],
)
def test_netcdf_is_unpacked_as_its_library_does(dtype, attributes, compressed, tmp_path):
    path = save_netcdf(tmp_path / "u.nc", VALUES, dtype, compressed=compressed, **attributes)
    with netCDF4.Dataset(path) as file:
        expected = file["U"][:]
    np.testing.assert_allclose(expected, VALUES, atol=0.051)
    np.testing.assert_array_equal(read(path), expected)


@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("f4", {}),
        ("f8", {"fill": np.nan}),
        ("f4", {"fill": -999.9}),
        ("i2", {"scale_factor": 0.25}),
        ("f8", {"missing_value": -1.0}),
    ],
)
def test_netcdf_missing_value(dtype, attributes, tmp_path):
    with pytest.raises(InputError, match=r"u\.nc::U has a missing value at row 7, column 2"):
        read(save_netcdf(tmp_path / "u.nc", HIDDEN, dtype, **attributes))


def test_netcdf_valid_range(tmp_path):
    with pytest.raises(InputError, match="missing value at row 8, column 1"):
        read(save_netcdf(tmp_path / "u.nc", VALUES, "f8", valid_range=[0.0, 10.0]))


def test_classic_netcdf_names_its_converter(tmp_path):
    with pytest.raises(InputError, match="nccopy"):
        read(save_netcdf(tmp_path / "u.nc", VALUES, "f8", format="NETCDF3_CLASSIC"))


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_with_netcdf_attributes(version, tmp_path):
    packed = (VALUES * 4).astype("i2")
    save_zarr(tmp_path / "a.zarr", packed, zarr_format=version, attributes={"scale_factor": 0.25})
    np.testing.assert_array_equal(read(tmp_path / "a.zarr"), VALUES)
    marks = {2: {"_ARRAY_DIMENSIONS": ["i", "j"]}, 3: {"_FillValue": 37}}[version]
    save_zarr(tmp_path / "b.zarr", packed, zarr_format=version, fill_value=37, attributes=marks)
    with pytest.raises(InputError, match="missing value at row 7, column 2"):
        read(tmp_path / "b.zarr")


def test_anndata_nullable_column(tmp_path):
    with h5py.File(tmp_path / "a.h5ad", "w") as file:
        for name, mask in {"whole": [False] * 3, "holed": [False, True, False]}.items():
            file[f"obs/{name}/values"], file[f"obs/{name}/mask"] = [4, 1, 6], mask
            file[f"obs/{name}"].attrs["encoding-type"] = "nullable-integer"
    assert read(f"{tmp_path}/a.h5ad::obs/whole").tolist() == [[4], [1], [6]]
    with pytest.raises(InputError, match="missing value at index 1"):
        read(f"{tmp_path}/a.h5ad::obs/holed")


@pytest.mark.parametrize(
    "source",
    [HIDDEN, list(HIDDEN), da.from_array(HIDDEN, chunks=4), pd.DataFrame(HIDDEN).convert_dtypes()],
    ids=["masked", "masked rows", "dask", "pandas"],
)
def test_objects(source):
    with pytest.raises(
        InputError, match=r"U has a (masked entry|missing value \(null\)) at row 7.* column '?2"
    ):
        read(source)
