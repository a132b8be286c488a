"""safetensors, bfloat16 from every source, and the formats that are only named."""

import gzip
import json
import pickle
import zipfile
import zlib

import ml_dtypes
import numpy as np
import pytest
import safetensors.numpy

import fkaczmarz as fk
from fkaczmarz.errors import InputError
from saved_forms import FORMS, ROOMY, TIGHT, opened, read

SHORT = np.random.default_rng(0).standard_normal((46, 12)).astype(ml_dtypes.bfloat16)
#: A bfloat16 is the upper half of a float32.
WIDENED = (SHORT.view(np.uint16).astype(np.uint32) << 16).view(np.float32)


@pytest.mark.parametrize("workspace", [ROOMY, TIGHT])
@pytest.mark.parametrize(
    "form",
    [
        "safetensors",
        "array",
        "array fortran",
        "npy",
        "npy fortran",
        "npz",
        "npz compressed",
        "npy parts",
        "hdf5",
        "hdf5 gzip",
        "dask",
    ],
)
def test_bfloat16_is_read_exactly_and_known_to_be_coarse(form, workspace, tmp_path):
    with opened(FORMS[form](SHORT, tmp_path), workspace, "matrix") as store:
        assert (store.dtype, store.epsilon) == (np.float32, 2**-7)
        for view, expected in (store, WIDENED), (store.T, WIDENED.T):
            blocks = [block.copy() for _, block in view.scan(0, len(expected), 5)]
            np.testing.assert_array_equal(np.vstack(blocks), expected, strict=True)
        np.testing.assert_array_equal(store.rows(3, 9, np.dtype(complex)), WIDENED[3:9])


@pytest.mark.parametrize("codec", [None, "zlib"])
def test_bfloat16_in_zarr_as_tensorstore_writes_it(tmp_path, codec):
    metadata = {"zarr_format": 2, "shape": [46, 12], "chunks": [46, 12], "dtype": "bfloat16", "order": "C"}
    metadata |= {"compressor": codec and {"id": codec}, "filters": None, "fill_value": None}
    (tmp_path / ".zarray").write_text(json.dumps(metadata))
    (tmp_path / "0.0").write_bytes(zlib.compress(SHORT.tobytes()) if codec else SHORT.tobytes())
    with opened(tmp_path) as store:
        assert store.epsilon == 2**-7
        np.testing.assert_array_equal(store.rows(0, 46), WIDENED, strict=True)


def test_a_packed_store_remembers_how_coarse_its_source_was(tmp_path):
    fk.pack(SHORT, tmp_path / "u.zarr")
    with opened(tmp_path / "u.zarr") as store:
        assert (store.dtype, store.epsilon) == (np.float32, 2**-7)


def test_tensors_are_chosen_by_name_and_read_in_place(tmp_path):
    path, tensors = (
        tmp_path / "model.bin",
        {"user.weight": WIDENED, "item.weight": WIDENED[:5], "conv": np.ones((2, 2, 2))},
    )
    safetensors.numpy.save_file(tensors, path, metadata={"format": "np"})
    with opened(f"{path}::item.weight") as store:
        assert (store.in_memory, store.address) == (False, f"{path}::item.weight")
        np.testing.assert_array_equal(store.rows(0, 5), WIDENED[:5])
    for name, message in [
        ("", "several arrays: .*user.weight"),
        ("::conv", "3 dimensions"),
        ("::x", "no array named"),
    ]:
        with pytest.raises(InputError, match=message):
            read(f"{path}{name}")


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"data_offsets": [0, 8]}, "disagree"),
        ({"data_offsets": [8, 24]}, "8 bytes before the tensor does"),
        ({"shape": [-2, -2]}, "impossible shape"),
        ({"dtype": "F4"}, "the type F4"),
    ],
)
def test_a_damaged_header(tmp_path, entry, message):
    header = json.dumps({"w": {"dtype": "F32", "shape": [2, 2], "data_offsets": [0, 16]} | entry}).encode()
    (tmp_path / "m.safetensors").write_bytes(len(header).to_bytes(8, "little") + header + bytes(16))
    with pytest.raises(InputError, match=message):
        read(tmp_path / "m.safetensors")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("u.pkl.gz", gzip.compress(pickle.dumps([1.5])), "a pickle.*save it as .npy or Parquet"),
        ("u.pkl", pickle.dumps([1.5], protocol=0), "a pickle"),
        ("u.rds", gzip.compress(b"X\n\0\0\0\3" + bytes(40)), "an R data file.*write.csv"),
        ("u.svm", b"+1 1:0.5 3:2e-1\n-1 2:1\n", "LIBSVM.*load_svmlight_file"),
        ("u.txt.gz", gzip.compress(b"# ranks\n0\n2 qid:1 4:1 # doc\n"), "LIBSVM"),
        ("u.dta", b"\x72\2\1\0" + bytes(40), "Stata.*read_stata"),
        ("u.sas7bdat", bytes(12) + b"\xc2\xea\x81\x60" + bytes(40), "SAS.*read_sas"),
        ("u.sav", b"$FL2@(#) SPSS DATA FILE", "SPSS.*read_spss"),
        ("u.db", b"SQLite format 3\0" + bytes(40), "SQLite.*read_sql"),
        ("u.bed", b"\x6c\x1b\0\xff\xfe", "PLINK.*--make-bed"),
        ("u.json", b'[{"a": 1}, {"a": 2}]', "one JSON document.*JSON Lines"),
        ("u.feather", b"FEA1" + bytes(40), "Feather.*Parquet"),
        ("u.pt", "archive/data.pkl", "PyTorch checkpoint.*safetensors"),
    ],
    ids=range(13),
)
def test_what_is_not_read_is_named_with_the_way_out(tmp_path, name, content, message):
    if isinstance(content, str):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr(content, "")
    else:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / name)


def test_the_advice_on_libsvm_and_stata_leads_to_the_values(tmp_path):
    import pandas as pd
    import scipy.sparse
    from sklearn.datasets import dump_svmlight_file, load_svmlight_file

    matrix = np.arange(12.0).reshape(4, 3)
    dump_svmlight_file(matrix, [1, -1, 1, 1], str(tmp_path / "u.svm"))
    pd.DataFrame(matrix, columns=list("abc")).to_stata(tmp_path / "u.dta", write_index=False)
    for name, message in ("u.svm", "LIBSVM"), ("u.dta", "Stata"):
        with pytest.raises(InputError, match=message):
            read(tmp_path / name)
    scipy.sparse.save_npz(tmp_path / "u.npz", load_svmlight_file(tmp_path / "u.svm")[0])
    pd.read_stata(tmp_path / "u.dta").to_parquet(tmp_path / "u.parquet")
    assert read(tmp_path / "u.npz").tolist() == read(tmp_path / "u.parquet").tolist() == matrix.tolist()
