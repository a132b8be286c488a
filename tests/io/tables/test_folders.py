"""Which files a folder or a pattern stands for, as their writers leave them."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.orc
import pyarrow.parquet as pq
import pytest
import safetensors.numpy

import fkaczmarz as fk
from fkaczmarz.errors import InputError
from fkaczmarz.io.scratch import Workspace
from saved_forms import as_lists, opened, read

MATRIX = np.random.default_rng(0).standard_normal((60, 3))
FRAME, GROUP = pd.DataFrame(MATRIX, columns=list("abc")), np.arange(60) % 2


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, content=""):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(content) if isinstance(content, str) else content.to_parquet(path, index=False)


def save_parts(names):
    for name, rows in zip(names, np.array_split(np.arange(60), len(names)), strict=True):
        write(f"t/{name}", FRAME.iloc[rows])


@pytest.mark.parametrize(
    "names",
    [
        ["000000_0", "000000_0_copy_1", "000001_0"],
        ["a.parquet", "b.parquet.gzip", "late/c"],
        ["2024/01/a.parquet", "2024/02/a.parquet"],
        [f"{i:08x}.parquet" for i in range(30)],
        [f"p-{i:02x}.parquet" for i in range(30)],
        sorted(f"{np.random.default_rng(i).bytes(16).hex()}-0.parquet" for i in range(12)),
    ],
    ids=["hive", "suffixes", "dates", "polars", "two digits", "uuids"],
)
def test_folders_and_patterns_agree_with_pyarrow(names):
    save_parts(names)
    write("t/_old/a.parquet", FRAME), write("t/.hidden.parquet", FRAME), write("t/_SUCCESS")
    np.testing.assert_array_equal(ds.dataset("t").to_table().to_pandas(), MATRIX)
    write("t/README.md", "About")
    for source in "t", "t/*", "t/**", "t/**/*", "./t/":
        with opened(source) as store:
            assert (store.rows(0, 60).tolist(), store.shape, store.about.warnings) == (
                MATRIX.tolist(),
                (60, 3),
                [],
            )


def test_parts_that_polars_wrote():
    pl.from_pandas(FRAME).lazy().sink_parquet(pl.PartitionBy("t", max_rows_per_file=3), mkdir=True)
    np.testing.assert_array_equal(read("t"), MATRIX)


def test_a_file_that_would_be_passed_over_is_named():
    save_parts([f"data_{i}.parquet" for i in range(12)])
    write("t/more.csv", "a,b,c\n1,2,3\n"), FRAME.to_feather("t/same.feather")
    with pytest.raises(InputError, match=r"without t/more\.csv, t/same\.feather"):
        read("t")
    write("t/1.log", "1 2\n3 4\n")
    assert read("t/*.log").tolist() == [[1, 2], [3, 4]]


def test_tables_of_their_own_are_stacked_only_by_a_pattern():
    save_parts(["east/part-0.parquet", "west/part-0.parquet"])
    write("t/east/_SUCCESS"), write("t/west/_SUCCESS")
    with pytest.raises(InputError, match="Name one: t/east, t/west") as refusal:
        read("t")
    np.testing.assert_array_equal(read(re.search("pattern '(.*)'", str(refusal.value))[1]), MATRIX)


@pytest.mark.parametrize("frame", [FRAME, pd.DataFrame(MATRIX)], ids=["names", "numbers"])
def test_empty_parts_of_text(frame):
    write("t/part-00000.csv", frame[:0].to_csv(index=False))
    write("t/part-00001.csv", frame.to_csv(index=False))
    write("t/part-00002.csv")
    for source in "t", "t/*.csv":
        np.testing.assert_array_equal(read(source), MATRIX)
    write("u/part-0.csv", frame[:0].to_csv()), write("u/part-1.csv", frame[::-1].to_csv())
    with opened("u") as store:
        assert (store.shape, store.about.row_names()[0]) == ((60, 3), "59")
    write("t/part-00003.csv", "Killed\n")
    with pytest.raises(InputError, match=r"part-00003\.csv holds no numbers"):
        read("t")


def test_empty_parts_of_other_formats():
    np.save("e_0.npy", MATRIX[:0]), np.save("e_1.npy", MATRIX), np.save("e_2.npy", [])
    write("t/0.parquet", pd.DataFrame()), write("t/1.parquet", FRAME)
    for source in "e_*.npy", "t":
        np.testing.assert_array_equal(read(source), MATRIX)
    with pytest.raises(InputError, match="none of its 2 parts has a row"):
        read("e_[02].npy")


def test_a_pattern_in_a_job_that_failed():
    save_parts(["part-0.parquet", "_temporary/0/part-1.parquet"])
    with pytest.raises(InputError, match="still being written"):
        read("t/*.parquet")
    shutil.rmtree("t/_temporary")
    np.testing.assert_array_equal(read("t/*.parquet"), MATRIX[:30])


@pytest.mark.parametrize("form", ["parquet", "ipc", "csv"])
def test_partition_keys(form):
    table = pa.Table.from_pandas(FRAME.assign(treated=GROUP, site="a b", id=np.arange(60)))
    ds.write_dataset(table, "t", format=form, partitioning=["treated", "site"], partitioning_flavor="hive")
    rows = np.argsort(GROUP, kind="stable")
    np.testing.assert_array_equal(read("t::a,treated,b:c"), np.c_[MATRIX[:, 0], GROUP, MATRIX[:, 1:]][rows])
    np.testing.assert_array_equal(read(f"t/**/*.{form.replace('ipc', 'arrow')}::treated")[:, 0], GROUP[rows])
    with pytest.raises(InputError, match="partitioned by the column 'treated', which"):
        read("t")
    np.testing.assert_array_equal(read("t::-treated"), MATRIX[rows])
    with pytest.raises(InputError, match=r"'site'.* holds text"):
        read("t::a,site")
    y = MATRIX @ [1, 2, 3] + 4 * GROUP
    with pytest.raises(InputError, match="regrouped into folders by treated"):
        fk.solve("t::a:c", None, y)
    solution = fk.solve("t::a:c,treated", None, pd.DataFrame({"id": np.arange(60), "y": y}), align=True)
    np.testing.assert_allclose(solution.beta, [1, 2, 3, 4])
    assert "regrouped" not in " ".join(solution.warnings + fk.solve("t::a,b", None, "t::c").warnings)


def test_the_advice_on_a_partition_key_reads_it():
    FRAME.assign(y=1.5, treated=GROUP).to_parquet("t", partition_cols=["treated"])
    with pytest.raises(InputError) as refusal:
        read("t::-y")
    named, confirmed = re.findall(r"t::\S+(?=\.)", str(refusal.value))
    with opened(named) as wide, opened(confirmed) as narrow:
        assert (wide.about.column_names(), narrow.about.column_names()) == (
            ["a", "b", "c", "treated"],
            ["a", "b", "c"],
        )
        assert not wide.about.warnings + narrow.about.warnings


def save_stream(path, table, **options):
    with pa.ipc.new_stream(path, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, 25)


def test_a_data_set_of_hugging_face():
    Path("t/train").mkdir(parents=True)
    names = [f"data-0000{i}-of-00002.arrow" for i in range(2)]
    for name, rows in zip([*names, "cache-1f.arrow"], [MATRIX[:30], MATRIX[30:], -MATRIX], strict=True):
        save_stream(f"t/train/{name}", pa.table({"e": as_lists(rows)}))
    write("t/train/state.json", json.dumps({"_data_files": [{"filename": name} for name in names]}))
    for source in "t/train", "t/train::e", "t/train/*.arrow":
        np.testing.assert_array_equal(read(source), MATRIX)
    with pytest.raises(InputError, match="Name one: t/train"):
        read("t")
    Path("t/train", names[1]).unlink()
    with pytest.raises(InputError, match=r"state\.json lists it"):
        read("t/train")


def test_a_compressed_batch_must_fit_and_a_plain_one_need_not():
    table = pa.table({"e": as_lists(np.zeros((25, 60_000)))})
    save_stream("plain.arrow", table), save_stream("small.arrow", table, compression="zstd")
    with pytest.raises(InputError, match=r"take 24 MB to decode.*Raise `memory`"):
        read("small.arrow", Workspace(2**22))
    assert read("plain.arrow", Workspace(2**22)).shape == read("small.arrow").shape == (25, 60_000)


def test_a_damaged_arrow_file_is_refused():
    save_stream("t.arrow", pa.table({"e": as_lists(MATRIX[:2])}))
    whole, offsets = Path("t.arrow").read_bytes(), np.array([0, 3, 6], "i4").tobytes()
    Path("t.arrow").write_bytes(whole[:-8])
    with pytest.raises(InputError, match="cut short after row 2"):
        read("t.arrow")
    with fk.open("t.arrow", as_is=True) as matrix:
        np.testing.assert_array_equal(matrix.rows(0, 2), MATRIX[:2])
    for damaged in whole[:-30], whole.replace(offsets, np.array([0, 2**30, 6], "i4").tobytes()):
        Path("t.arrow").write_bytes(damaged)
        with pytest.raises(InputError, match="not a readable Arrow file"):
            read("t.arrow")


@pytest.mark.parametrize("layout", ["dense", "transposed", "sparse"])
@pytest.mark.parametrize("n", [3, 5])
def test_the_matrix_of_a_spark_pca_model(layout, n):
    pc, whole = np.linalg.qr(MATRIX[:n])[0], pa.list_(pa.int32())
    cell = {
        "type": pa.array([int(layout != "sparse")], pa.int8()),
        "numRows": pa.array([n], pa.int32()),
        "numCols": pa.array([3], pa.int32()),
        "colPtrs": pa.array([[0, n, 2 * n, 3 * n] if layout == "sparse" else None], whole),
        "rowIndices": pa.array([3 * list(range(n)) if layout == "sparse" else None], whole),
        "values": pa.array([pc.ravel("C" if layout == "transposed" else "F")]),
        "isTransposed": pa.array([layout == "transposed"]),
    }
    matrix = pa.StructArray.from_arrays(list(cell.values()), list(cell))
    pq.write_table(pa.table({"pc": matrix, "explainedVariance": [[0.5, 0.3, 0.2]]}), "data.parquet")
    y = MATRIX @ [1, 2, 3]
    with pytest.raises(InputError, match="pass `transpose_v=True`"):
        fk.solve(MATRIX, "data.parquet", y)
    np.testing.assert_allclose(fk.solve(MATRIX, "data.parquet", y, transpose_v=True).beta, pc @ [1, 2, 3])


def test_orc_and_an_index_of_shards_are_named_with_the_way_out():
    pa.orc.write_table(pa.Table.from_pandas(FRAME), "t.orc")
    with pytest.raises(InputError, match=r"an ORC file.*read_orc and to_parquet"):
        read("t.orc")
    pd.read_orc("t.orc").to_parquet("t.parquet")
    np.testing.assert_array_equal(read("t.parquet"), MATRIX)
    safetensors.numpy.save_file({"w": MATRIX}, "a.safetensors")
    write("index.json", json.dumps({"metadata": {}, "weight_map": {"w": "a.safetensors"}}, indent=2))
    with pytest.raises(InputError, match="index of a safetensors model") as refusal:
        read("index.json::w")
    np.testing.assert_array_equal(read(re.search(r"as in (\S+)\.$", str(refusal.value))[1]), MATRIX)
