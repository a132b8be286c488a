"""Parquet files and folders, and the same columns in objects."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import commands
import fkaczmarz as fk
from fkaczmarz.errors import InputError
from fkaczmarz.io.scratch import Workspace
from saved_forms import TIGHT, as_lists, opened, read, save_spark

MATRIX = np.random.default_rng(0).standard_normal((20, 3)).astype("f4")
LENIENT = Workspace(2**26, missing_as_nan=True)


@pytest.fixture
def save(tmp_path):
    def save(columns, name="t.parquet", **options):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(columns), tmp_path / name, **options)
        return str(tmp_path / name)

    return save


def test_a_spark_folder_needs_no_name(tmp_path):
    ids = np.random.default_rng(0).permutation(20)
    save_spark(tmp_path / "als", pa.table({"id": ids, "features": as_lists(MATRIX)}), 12)
    with opened(tmp_path / "als", Workspace(2**26, threads=3)) as store:
        np.testing.assert_array_equal(store.rows(0, 20), MATRIX)
        assert (store.dtype, store.epsilon, store.about.row_names()) == (
            np.float32,
            2**-23,
            list(map(str, ids)),
        )
        assert "'id' is taken as row labels" in store.about.notes[0]
    facts = fk.info(tmp_path / "als", verify=True)
    assert (facts["format"], facts["shape"], facts["arrays"]["features"]) == ("parquet", [20, 3], [20, 3])
    with pytest.raises(InputError, match=r"holds tables in folders of their own\. Name one: .*als"):
        read(tmp_path)


def test_the_role_chooses_between_lists_and_a_target(save):
    path = save({"features": as_lists(MATRIX), "label": MATRIX[:, 0] + 1})
    np.testing.assert_array_equal(read(path, role="matrix"), MATRIX)
    np.testing.assert_array_equal(read(path, role="vector"), MATRIX[:, :1] + 1)
    np.testing.assert_array_equal(read(f"{path}::label,features", TIGHT), np.c_[MATRIX[:, 0] + 1, MATRIX])
    with pytest.raises(InputError, match="several arrays: the columns 'a' and 'b'"):
        read(save({"a": as_lists(MATRIX), "b": as_lists(MATRIX)}))


def test_every_numeric_type(save):
    columns = {
        "a": [True, False],
        "b": np.array([0.5, 2], "f2"),
        "c": [decimal.Decimal("0.10"), decimal.Decimal("-7.25")],
        "d": np.array([3, 250], "u1"),
    }
    with opened(save(columns)) as store:
        assert (store.rows(0, 2).tolist(), store.epsilon) == ([[1, 0.5, 0.1, 3], [0, 2, -7.25, 250]], 2**-10)


def test_vectors_of_spark_mllib(save):
    vectors = [
        {"type": 1, "size": None, "indices": None, "values": [1.0, 2.0, 3.0]},
        {"type": 0, "size": 3, "indices": [0, 2], "values": [4.0, 5.0]},
        {"type": 0, "size": 3, "indices": [], "values": []},
    ]
    assert read(save({"pca": vectors})).tolist() == [[1, 2, 3], [4, 0, 5], [0, 0, 0]]


def test_parts_may_differ_in_type_and_in_the_order_of_columns(save, tmp_path):
    save({"a": np.array([0.5], "f4"), "b": np.array([1], "i1")}, "t/year=9/0.parquet")
    save({"b": [0.1], "a": [2**30 + 1]}, "t/year=10/0.parquet")
    with opened(tmp_path / "t::-year") as store:
        assert (store.rows(0, 2).tolist(), store.epsilon) == ([[0.5, 1], [2**30 + 1, 0.1]], 2**-23)


@pytest.mark.parametrize("kind", ["file", "pyarrow", "polars", "pandas"])
@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([[1.0, 2.0], None, [5.0, 6.0]], [[1, 2], [np.nan, np.nan], [5, 6]]),
        ([[1, 2], [3, None], [5, 6]], [[1, 2], [3, np.nan], [5, 6]]),
    ],
)
def test_nulls_are_missing_values(save, kind, cells, expected):
    source = {"file": save, "pyarrow": pa.table, "polars": pl.DataFrame, "pandas": pd.DataFrame}[kind](
        {"x": cells}
    )
    with pytest.raises(
        InputError, match=r"missing value \(null\) at row 1 .* the column 'x'\. Remove that row"
    ):
        read(source)
    np.testing.assert_array_equal(read(source, LENIENT), expected)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"a": [1.5, 2.5], "b": pa.nulls(2, pa.float32())}, r"the column 'b' is empty.*t\.parquet::-b"),
        ({"a": [1.5, 2.5], "b": pa.nulls(2)}, "the column 'b' is empty"),
        ({"x": [[1.0, 2.0], [1.0], [1.0, 2.0, 3.0]]}, "a list of 1 at row 1 .* has a list of 2"),
        ({"x": [[1.0, 2.0], []]}, "a list of 0 at row 1"),
        (
            {"a": [1.5, 2.5], "b": ["0.5", "1.5"]},
            "The column 'b' of .* holds text such as '0.5', not numbers",
        ),
        ({"x": [[[1.0]], [[2.0]]]}, "holds list<element: list"),
        ({"a": pa.array([], pa.float32())}, "is empty"),
    ],
)
def test_faults_are_named(save, columns, message):
    with pytest.raises(InputError, match=message):
        read(save(columns))


def test_a_bad_part_is_named(save, tmp_path):
    save({"x": as_lists(MATRIX)}, "t/part-1.parquet")
    for columns, message in [
        ({"x": as_lists(MATRIX[:, :2].copy())}, "a list of 2 at row 0"),
        ({"z": [1]}, "'z'"),
    ]:
        save(columns, "t/part-2.parquet")
        with pytest.raises(InputError, match=f"part-2.parquet has .*{message}"):
            read(tmp_path / "t")
    whole = (tmp_path / "t/part-1.parquet").read_bytes()
    for cut, message in [(len(whole) // 2, "not a readable Parquet file"), (0, "empty")]:
        (tmp_path / "t/part-2.parquet").write_bytes(whole[:cut])
        with pytest.raises(InputError, match=f"part-2.parquet is {message}"):
            read(tmp_path / "t")


def test_a_flipped_bit_fails_the_page_checksum(save, tmp_path):
    path = save({"x": MATRIX.ravel()}, write_page_checksum=True, compression="none", use_dictionary=False)
    data = bytearray((tmp_path / "t.parquet").read_bytes())
    data[data.index(MATRIX.tobytes()) + 40] ^= 1
    (tmp_path / "t.parquet").write_bytes(data)
    with pytest.raises(InputError, match="checksum"):
        read(path)


@pytest.mark.parametrize(
    ("entry", "message"), [("_temporary", "still being written"), ("_delta_log", "Delta table")]
)
def test_a_folder_that_is_not_just_its_parts(save, tmp_path, entry, message):
    save({"x": [1.5]}, "t/part-0.parquet")
    (tmp_path / "t" / entry / "0").mkdir(parents=True)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "t")


def test_a_page_too_large_for_the_cap(save):
    options = {"data_page_size": 2**30, "use_dictionary": False, "write_batch_size": 2**30}
    path = save({"x": as_lists(np.zeros((1000, 1000)))}, **options)
    with pytest.raises(InputError, match=r"pages that take 2\d\.\d+ MB to decode.*Raise `memory`"):
        read(path, Workspace(2**22))


def test_a_footer_too_large_for_the_cap(save):
    path = save({f"f{j}": np.ones(400) for j in range(50)}, row_group_size=1)
    with pytest.raises(InputError, match="so many columns and row groups"):
        read(path, Workspace(2**22))


def test_a_damaged_description_of_a_column_is_refused_without_a_crash(tmp_path):
    """A required column with the level counts of an optional one, which pyarrow's metadata aborts on.

    It is a middle one, since those at the edges are read before the metadata is, in search of labels.
    """
    table = pa.table({title: [1.5, 2.5] for title in ("a", "b", "abc", "d", "e")})
    pq.write_table(table, tmp_path / "u.parquet", store_schema=False)
    np.save(tmp_path / "y.npy", [1.0, 2.0])
    whole = (tmp_path / "u.parquet").read_bytes()
    (tmp_path / "u.parquet").write_bytes(whole.replace(b"\x25\x02\x18\x03abc", b"\x25\x00\x18\x03abc"))
    done = commands.fk(tmp_path, "solve", "--u=u.parquet", "--y=y.npy", code=None)
    assert done.returncode == 2 or (pa.__version__ < "21" and done.returncode == 0), done.stderr
