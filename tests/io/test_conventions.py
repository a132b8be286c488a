"""Files from the programs that made a convention are read as those programs read them, or refused."""

import json
import shutil
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path

import anndata
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from fkaczmarz.errors import InputError
from saved_forms import ROOMY, opened, read, save_nested, save_zarr

WRITTEN = Path(__file__).parent.parent / "fixtures" / "writers"
MATRIX = np.random.default_rng(0).standard_normal((46, 12))

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def save_xarray(folder, kind, values, **encoding):
    table = xr.Dataset({"y": ("i", values)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if kind == "netcdf":
            table.to_netcdf(folder / "y.nc", encoding={"y": encoding})
            return folder / "y.nc"
        table.to_zarr(folder / "y.zarr", encoding={"y": encoding}, zarr_format=int(kind[-1]))
        return folder / "y.zarr"


@pytest.mark.parametrize("kind", ["netcdf", "zarr 2", "zarr 3"])
@pytest.mark.parametrize(
    "encoding",
    [
        {},
        {"_FillValue": 0.0},
        {"_FillValue": -9.5, "dtype": "f4"},
        {"_FillValue": 0, "dtype": "i4"},
        {"_FillValue": 0, "dtype": "u2", "scale_factor": 0.01, "add_offset": 149.0},
        {"missing_value": 0, "dtype": "i2"},
    ],
    ids=str,
)
def test_what_xarray_marks_as_missing(kind, encoding, tmp_path):
    path = save_xarray(tmp_path, kind, [280.0, np.nan, 290.0], **encoding)
    with xr.open_dataset(path) as table:
        found = read(path, replace(ROOMY, missing_as_nan=True))[:, 0]
        np.testing.assert_array_equal(found, table["y"])
    np.testing.assert_allclose(found, [280, np.nan, 290])
    with pytest.raises(InputError, match="missing value at index 1"):
        read(path)


@pytest.mark.parametrize("kind", ["netcdf", "zarr 2", "zarr 3"])
@pytest.mark.parametrize("dtype", ["i4", "u1", "f8", "?"])
def test_xarrays_real_zeros_stay(kind, dtype, tmp_path):
    assert read(save_xarray(tmp_path, kind, np.array([1, 0, 1], dtype))).tolist() == [[1], [0], [1]]


def save_packed(path, stored, dtype="i2", fill=None, **attributes):
    with netCDF4.Dataset(path, "w") as file:
        variable = file.createVariable("y", dtype, file.createDimension("i", len(stored)), fill_value=fill)
        variable[:] = stored
        variable.setncatts(attributes)
    return path


@pytest.mark.parametrize(("dtype", "stored", "word"), [("u1", [3, 200], "false"), ("i1", [3, -56], "true")])
def test_bytes_of_the_other_sign(dtype, stored, word, tmp_path):
    path = save_packed(tmp_path / "y.nc", stored, dtype, _Unsigned=word)
    with xr.open_dataset(path) as table:
        assert read(path)[:, 0].tolist() == table["y"].values.tolist() != stored
    with pytest.raises(InputError, match="missing value at index 1"):
        read(save_packed(tmp_path / "z.nc", stored, dtype, stored[1], _Unsigned=word))


@pytest.mark.parametrize(
    ("limits", "scale", "offset", "inside", "outside"),
    [
        # In unpacked units, as in NCEP's reanalyses.
        ({"valid_range": np.float32([150, 350])}, 0.01, 477.65, [-32765, -20000, -12765], 200),
        ({"valid_range": np.float32([-1.5, 1.5])}, -0.001, 0, [-1500, 7, 1500], 1501),
        ({"valid_min": np.float32(0)}, 0.01, 100, [-10000, -5, 9], -10001),
        # In stored units, as CF has it, whatever their type.
        ({"valid_range": np.int16([150, 350])}, 0.01, 477.65, [150, 350], 351),
        ({"valid_range": np.float32([0, 10000])}, 1e-4, 0, [0, 10000], 10001),
    ],
)
def test_the_valid_range_of_packed_integers(limits, scale, offset, inside, outside, tmp_path):
    attributes = limits | {"scale_factor": np.float32(scale), "add_offset": np.float32(offset)}
    path = save_packed(tmp_path / "y.nc", inside, **attributes)
    with xr.open_dataset(path) as table:
        np.testing.assert_allclose(read(path)[:, 0], table["y"], rtol=1e-6)
    with pytest.raises(InputError, match=f"missing value at index {len(inside)}"):
        read(save_packed(tmp_path / "z.nc", [*inside, outside], **attributes))


@pytest.mark.parametrize("name", ["integer", "logical", "H5T_STD_I16LE", "H5T_STD_I64LE"])
def test_na_from_r(name):
    with pytest.raises(InputError, match="missing value at index 1"):
        read(f"{WRITTEN}/rhdf5.h5::{name}")


@pytest.mark.parametrize(
    ("matrix", "vector", "values", "writer"),
    [
        ("rhdf5.h5::V", "rhdf5.h5::whole", [5, -128, 7], "R"),
        ("octave.h5::V/value", "octave.h5::y/value", [1, 2, 3], "Octave"),
    ],
)
def test_a_matrix_saved_by_columns_is_read_as_stored_with_a_note(matrix, vector, values, writer):
    with opened(f"{WRITTEN}/{matrix}") as store:
        assert store.rows(0, 3).T.tolist() == [[1, 2, 3], [4, 5, 6]]
        assert [f"saved by {writer}" in note and "transpose_v" in note for note in store.about.notes] == [
            True
        ]
        assert store.about.features_by_rows and not store.T.about.features_by_rows
    with opened(f"{WRITTEN}/{vector}") as store:
        assert (store.rows(0, store.shape[0]).ravel().tolist(), store.about.warnings) == (values, [])


def test_octaves_text_is_read_only_if_it_is_one_table(tmp_path):
    assert read(WRITTEN / "octave_V.txt").tolist() == [[1, 2, 3], [4, 5, 6]]
    refused = [
        WRITTEN / f"octave_{name}.txt" for name in ("sparse_v", "diagonal", "integers", "range", "two")
    ]
    for path in [
        *refused,
        WRITTEN / "octave_binary.mat",
        shutil.copy(WRITTEN / "octave_V.txt", tmp_path / "V.mat"),
    ]:
        with pytest.raises(InputError, match=r"Octave's .* save -v7"):
            read(path)
    with pytest.raises(InputError, match="categories or strings"):
        read(f"{WRITTEN}/octave.h5::note/value")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["old.h5ad", "old.zarr", "new.h5ad", "new.zarr"])
def test_anndatas_category_codes_are_never_read_as_values(name, tmp_path):
    path, hdf5 = tmp_path / name, name.endswith("h5ad")
    cells = anndata.AnnData(obs=pd.DataFrame({"dose": pd.Categorical([1000.0, 10, 100])}, index=list("abc")))
    (cells.write_h5ad if hdf5 else cells.write_zarr)(path)
    if name.startswith("old"):
        root = h5py.File(path, "r+") if hdf5 else zarr.open_group(path, use_consolidated=False)
        codes, categories = root["obs/dose/codes"][:], root["obs/dose/categories"][:]
        del root["obs/dose"]
        root["obs/dose"], root["obs/__categories/dose"] = codes, categories
        root["obs/dose"].attrs["categories"] = (
            root["obs/__categories/dose"].ref if hdf5 else "__categories/dose"
        )
        root["obs/__categories/dose"].attrs["ordered"] = False
        # The index was an array then, and is a group with a mask in newer files.
        index = root["obs/_index"]
        names = (index if hasattr(index, "shape") else index["values"])[:]
        del root["obs/_index"]
        root["obs/_index"] = names
        root["obs"].attrs["encoding-version"] = "0.1.0"
        root.close() if hdf5 else zarr.consolidate_metadata(path)
    assert (anndata.read_h5ad if hdf5 else anndata.read_zarr)(path).obs["dose"].tolist() == [1000, 10, 100]
    with pytest.raises(InputError, match="categories"):
        read(f"{path}::obs/dose")


def test_enumerations_are_categories_unless_they_are_truth_values(tmp_path):
    with netCDF4.Dataset(tmp_path / "y.nc", "w") as file:
        side = file.createDimension("i", 3)
        for name, members in {"dose": ["10", "100", "1000"], "flag": ["FALSE", "TRUE", "NA"]}.items():
            kind = file.createEnumType("u1", f"{name}_t", {key: code for code, key in enumerate(members)})
            file.createVariable(name, kind, side)[:] = [0, 1, 2]
    with pytest.raises(InputError, match="categories"):
        read(f"{tmp_path}/y.nc::dose")
    with pytest.raises(InputError, match="flag has a missing value at index 2"):
        read(tmp_path / "y.nc")


@pytest.mark.parametrize(
    "options", [{}, {"compressors": None, "order": "F"}, {"compressors": {"id": "lzma"}}]
)
def test_nested_keys_that_the_metadata_does_not_declare(options, tmp_path):
    path = save_nested(tmp_path / "u.zarr", MATRIX, **options)
    with zipfile.ZipFile(tmp_path / "u.zip", "w") as archive:
        for file in filter(Path.is_file, path.rglob("*")):
            archive.write(file, file.relative_to(path))
    for source in (path, tmp_path / "u.zip", zarr.open(path)):
        with opened(source) as store:
            np.testing.assert_array_equal(store.rows(0, 46), MATRIX)
            assert not store.about.warnings


@pytest.mark.parametrize("compressors", ["auto", zarr.codecs.Crc32cCodec()])
def test_keys_that_are_never_read_do_not_hide_absent_chunks(compressors, tmp_path):
    save_zarr(tmp_path / "u.zarr", MATRIX, compressors=compressors)
    (tmp_path / "u.zarr/c/0/0").rename(tmp_path / "u.zarr/c/0/9")
    (tmp_path / "u.zarr/c/1/0").rename(tmp_path / "u.zarr/c.1.0")
    with opened(tmp_path / "u.zarr") as store:
        assert "2 of 18 chunks are absent" in store.about.notes[0]


@pytest.mark.parametrize("consolidated", [False, True])
@pytest.mark.parametrize(
    ("change", "is_numeric"),
    [
        ({"data_type": {"name": "unknown_extension"}}, False),
        ({"data_type": "float8_e4m3"}, True),
        ({"codecs": [{"name": "bytes"}, {"name": "unknown_codec"}]}, True),
    ],
)
def test_an_unknown_array_does_not_spoil_its_group(change, is_numeric, consolidated, tmp_path):
    import ml_dtypes  # noqa: F401  It teaches NumPy the name of the float8.

    path = tmp_path / "g.zarr"
    save_zarr(path, MATRIX, name="scores")
    save_zarr(path, MATRIX, name="more/ranking")
    if consolidated:
        zarr.consolidate_metadata(path)
        root = json.loads((path / "zarr.json").read_text())
        root["consolidated_metadata"]["metadata"]["more/ranking"] |= change
        (path / "zarr.json").write_text(json.dumps(root))
    file = path / "more/ranking/zarr.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | change))
    np.testing.assert_array_equal(read(f"{path}::scores" if is_numeric else path), MATRIX)
    with pytest.raises(InputError, match="ranking is not a readable"):
        read(f"{path}::more/ranking")
    if is_numeric:
        with pytest.raises(InputError, match=r"several arrays: more/ranking \(46 × 12\), scores"):
            read(path)
