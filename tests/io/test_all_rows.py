"""A source gives all of its rows and no others, or is refused with advice that leads to them."""

import json
import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import zarr

import fkaczmarz as fk
from fkaczmarz.errors import InputError
from saved_forms import AS_IS, opened, read

RNG = np.random.default_rng(0)
MATRIX = RNG.standard_normal((400, 6))
FRAME = pd.DataFrame(MATRIX, columns=list("abcdef"))
ZARR_LAYOUTS = {
    "chunks": {},
    "one shard": {"shards": (400, 6)},
    "library": {"compressors": zarr.codecs.Crc32cCodec()},
    "version 2": {"zarr_format": 2, "order": "F", "compressors": None},
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, content=""):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        Path(path).write_text(content)
    else:
        content.to_feather(path) if path.endswith(".arrow") else content.to_parquet(path, index=False)


def advised(source, cause):
    """The source that the refusal of ``source`` suggests."""
    with pytest.raises(InputError, match=cause) as refusal:
        read(source)
    return shlex.split(re.search(r"(?:as in|such as) (\S+)\. `as_is", str(refusal.value))[1])[0]


@pytest.mark.parametrize("layout", [*ZARR_LAYOUTS, "hdf5", "hdf5 gzip"])
@pytest.mark.parametrize(
    ("written", "band"),
    [
        (np.s_[:300], "rows 300 to 349"),
        (np.s_[:301], "rows 350"),
        (np.s_[50:], "rows 0"),
        (np.s_[:, :3], "columns 3"),
    ],
    ids=["end", "within a chunk", "start", "columns"],
)
def test_bands_that_were_never_written_are_refused(layout, written, band):
    expected = np.zeros_like(MATRIX)
    expected[written] = MATRIX[written]
    if layout in ZARR_LAYOUTS:
        path = "u.zarr"
        zarr.create_array(path, shape=(400, 6), chunks=(50, 3), dtype="f8", **ZARR_LAYOUTS[layout])[
            written
        ] = MATRIX[written]
    else:
        with h5py.File(path := "u.h5", "w") as file:
            options = {"chunks": (50, 3), "compression": layout[5:] or None}
            file.create_dataset("U", (400, 6), "f8", **options)[written] = MATRIX[written]
    with pytest.raises(InputError, match=f"of 16 chunks are absent, among them all those of {band}"):
        read(path)
    np.testing.assert_array_equal(read(path, AS_IS), expected)


@pytest.mark.parametrize("layout", ZARR_LAYOUTS)
def test_zeros_that_are_meant_are_read_once_they_are_written(layout):
    values = np.r_[MATRIX[:300], np.zeros((100, 6))]
    options = {"data": values, "chunks": (50, 3), "overwrite": True, **ZARR_LAYOUTS[layout]}
    with pytest.raises(InputError, match="write_empty_chunks"):
        fk.solve(array := zarr.create_array("u.zarr", **options), None, MATRIX[:, 0])
    assert "chunks are absent" in " ".join(fk.solve(array, None, MATRIX[:, 0], as_is=True).warnings)
    zarr.create_array("u.zarr", config={"write_empty_chunks": True}, **options)
    np.testing.assert_array_equal(read("u.zarr"), values)


ROWS = np.arange(400)
FULL_OF_ZEROS = {
    "blocks": np.kron(np.eye(2), np.ones((200, 3))) * MATRIX,
    "sorted dummies": np.eye(6)[ROWS // 70],
    "dummies of unused levels": np.eye(6)[ROWS % 3],
    "few entries": MATRIX * (ROWS % 110 == 0)[:, None],
    "sorted classes": ROWS // 100,
    "classes that end in zeros": (ROWS < 200).astype(int),
    "rare events": (ROWS % 170 == 3) * MATRIX[:, 0],
    "a pause": MATRIX[:, 0] * ((ROWS < 130) | (ROWS > 270)),
    "a mask": np.zeros(400, bool),
}


@pytest.mark.parametrize("values", FULL_OF_ZEROS.values(), ids=FULL_OF_ZEROS)
def test_chunks_that_zarr_left_out_are_zeros(values):
    values = np.where(values, values, 0).astype(values.dtype)  # Zarr writes negative zeros.
    array = zarr.create_array("u.zarr", data=values, chunks=(50, 3)[: values.ndim])
    assert array.nchunks_initialized < array.nchunks
    with opened("u.zarr") as store:
        np.testing.assert_array_equal(store.rows(0, 400).reshape(values.shape), values)
        assert not store.about.warnings


@pytest.mark.parametrize(
    "values",
    [MATRIX[:, 0], RNG.integers(0, 2, 400), RNG.poisson(1, 400), np.eye(3)[ROWS // 150]],
    ids=range(4),
)
@pytest.mark.parametrize("stop", [0, 300, 310])
def test_an_interrupted_write_of_values_that_may_be_zero(values, stop):
    array = zarr.create_array("y.zarr", shape=values.shape, chunks=(50, 3)[: values.ndim], dtype=values.dtype)
    array[:stop] = values[:stop]
    with pytest.raises(InputError, match="chunks are absent"):
        read("y.zarr")


@pytest.mark.parametrize("fill", [np.nan, -999.0])
def test_unwritten_rows_that_are_marked_as_missing_can_be_dropped(fill):
    with h5py.File("u.h5", "w") as file:
        dataset = file.create_dataset("U", (400, 6), "f8", chunks=(50, 6), fillvalue=fill)
        dataset[:300], dataset.attrs["_FillValue"] = MATRIX[:300], fill
    y = MATRIX @ np.arange(6)
    with pytest.raises(InputError, match="row 300"):
        fk.fit("u.h5", None, y)
    model = fk.fit("u.h5", None, y, missing="drop")
    assert model.rows == 300
    np.testing.assert_allclose(model.beta, np.arange(6), atol=1e-10)


def test_an_appended_npy():
    with open("two.npy", "wb") as file:
        np.save(file, MATRIX[:200]), np.save(file, MATRIX[200:])
    with pytest.raises(InputError, match=r"after its first array.*numpy\.load as often"):
        read("two.npy")
    np.testing.assert_array_equal(read("two.npy", AS_IS), MATRIX[:200])
    with open("two.npy", "rb") as file:
        np.save("one.npy", np.vstack([np.load(file), np.load(file)]))
    np.testing.assert_array_equal(read("one.npy"), MATRIX)


@pytest.mark.parametrize("other", ["b.csv", "late/b.tsv.gz", "b.json", "b.arrow", "b.zarr"])
def test_a_part_in_another_format(other):
    write("t/a.parquet", FRAME[:200]), write("t/plot.png", "x"), write("t/meta.json", '{"a": 1}\n')
    np.testing.assert_array_equal(read("t"), MATRIX[:200])
    if other.endswith(".zarr"):
        zarr.create_array(f"t/{other}", data=MATRIX[200:])
    else:
        write(f"t/{other}", FRAME[200:].to_json(orient="records", lines=True))
    np.testing.assert_array_equal(read(advised("t", f"without t/{other}")), MATRIX[:200])
    np.testing.assert_array_equal(read("t", AS_IS), MATRIX[:200])


@pytest.mark.parametrize(
    ("train", "other", "beside"),
    [
        (["train-00000-of-00002.parquet", "train-00001-of-00002.parquet"], "test-00000-of-00001.parquet", []),
        (["a-00000-of-00002.parquet", "a-00001-of-00002.parquet"], "b-00000-of-00001.parquet", []),
        (["train/0000.parquet", "train/0001.parquet"], "validation/0000.parquet", []),
        (["a1/data-00000-of-00001.arrow"], "b2/data-00000-of-00001.arrow", ["dataset_dict.json"]),
        (["hub-train.arrow"], "cache-0f3a.arrow", ["dataset_info.json"]),
        (["hub-train.arrow"], "hub-unsupervised.arrow", ["dataset_info.json"]),
    ],
    ids=["hub", "other names", "converted", "saved", "cache", "splits in a cache"],
)
def test_splits_and_caches_are_not_stacked(train, other, beside):
    for name, rows in zip(train, np.array_split(ROWS, len(train)), strict=True):
        write(f"t/{name}", FRAME.iloc[rows].reset_index(drop=True))
    write(f"t/{other}", -FRAME)
    for name in beside:
        write(f"t/{name}", "{}")
    for source in "t", "t/**/*":
        np.testing.assert_array_equal(read(advised(source, "different splits or caches")), MATRIX)
    assert read("t", AS_IS).shape == (800, 6)


@pytest.mark.parametrize(
    ("log", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        ("metadata/00001-a.metadata.json", "Iceberg"),
        (".hoodie/1.commit", "Hudi"),
    ],
)
def test_a_file_of_a_versioned_table_is_refused_however_it_is_reached(log, kind):
    files = ["t/data/g=x/a.parquet", "t/data/g=x/b.parquet"]
    write(files[0], FRAME), write(files[1], -FRAME), write(f"t/{log}", json.dumps({}))
    write("mixed/a.parquet", FRAME)
    Path("link").symlink_to(Path("t/data/g=x").resolve())
    Path("mixed/b.parquet").symlink_to(Path(files[0]).resolve())
    for source in (
        *("t", ".", "t/data", "t/*/*/*.parquet", "link", "link/a.parquet", "mixed", "mixed/b.parquet"),
        *(files[0], files, [f"{file}::a:c" for file in files]),
    ):
        with pytest.raises(InputError, match=f"{kind} table.*Export the current rows"):
            read(source)
    np.testing.assert_array_equal(read("mixed/a.parquet"), MATRIX)


def test_plain_partition_folders_have_regrouped_the_rows():
    y = MATRIX @ np.arange(6)
    table = pa.Table.from_pandas(FRAME.assign(y=y, g=ROWS % 2))
    ds.write_dataset(table, "t", format="parquet", partitioning=["g"])
    for source in "t::a:f", "t/*/*.parquet::a:f":
        with opened(source) as store:
            assert store.about.regrouped_by
    np.testing.assert_allclose(fk.solve("t::a:f", None, "t::y").beta, np.arange(6), atol=1e-10)
    with opened("t/0::a:f") as store:
        assert not store.about.regrouped_by
