"""Which columns of a table are data, which are labels, and how a user says otherwise."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from fkaczmarz.errors import InputError
from fkaczmarz.io.scratch import Workspace
from saved_forms import opened, read

ROWS = [[0.5, 1.5], [2.5, 3.5], [4.5, 5.5]]


@pytest.fixture
def save(tmp_path):
    def save(text):
        (tmp_path / "t.csv").write_text(text)
        return str(tmp_path / "t.csv")

    return save


def table(header, row):
    """``row`` is a template with the row's number as {0}, counting from 1, and its two values as {1}."""
    lines = [row.format(i, f"{a},{b}") for i, (a, b) in enumerate(ROWS, 1)]
    return "\n".join([header, *lines] if header else lines) + "\n"


@pytest.mark.parametrize(
    ("header", "row", "label"),
    [
        *(
            (f"{title},f1,f2", "10{0}7,{1}", "1017")
            for title in ("user_id", "ID", "movieId", "USERID", "eid")
        ),
        ("f1,Customer No.,f2", None, "7"),
        ("id,f1,f2", "10{0}.0,{1}", "101.0"),
        ("id,f1,f2", "12-{0}4-999,{1}", "12-14-999"),
        ('"X","f1","f2"', "{0},{1}", "1"),
        ("index,f1,f2", "{0}0,{1}", "10"),
        ("date,f1,f2", "2024-01-0{0},{1}", "2024-01-01"),
        ("when,f1,f2", "0{0}.01.2024 10:30,{1}", "01.01.2024 10:30"),
        ("f1,f2,when", "{1},01 Jan 2024", "01 Jan 2024"),
        ("code,f1,f2", "# {0},{1}", "# 1"),
        ("date,f1,f2", "2024010{0},{1}", "20240101"),
        ("date,f1,f2", "4530{0},{1}", "45301"),
        ("X,f1,f2", "{0}.0,{1}", "1.0"),
        ("barcode,0,1,", "AC{0},{1},", "AC1"),
        ("barcode,0,1", "AC{0},{1}", "AC1"),
        ("who,0,1", "AC{0},{1}", "AC1"),
        ("user_id,0,1", "{0}5,{1}", "15"),
        ("sample,400.5,401.0", "s{0},{1}", "s1"),
        ("ticker,2024-01-01,2024-01-02", "s{0},{1}", "s1"),
        ("gene,f1,f2", "AL{0}27.1,{1}", "AL127.1"),
        ("Unnamed: 0.1,Unnamed: 0,f1,f2", "{0},{0},{1}", "1 1"),
        (",,f1,f2", "s{0},7,{1}", "s1 7"),
        ("f1,f2,", "{1},{0}", "1"),
        ("f1,f2,gene", "{1},TP5{0}", "TP51"),
        ("#FID,IID,PC1,PC2", "0,2{0},{1}", "0 21"),
        ("#FID,IID,PC1,PC2", "f{0},s{0},{1}", "f1 s1"),
        ("", "f{0},s{0},{1}", "f1 s1"),
    ],
)
@pytest.mark.parametrize("delimiter", ",\t")
def test_labels_are_not_data(save, header, row, label, delimiter):
    text = table(header, row) if row else f"{header}\n" + "".join(f"{a},7,{b}\n" for a, b in ROWS)
    with opened(save(text.replace(",", delimiter)), role="matrix") as store:
        assert store.rows(0, store.shape[0]).tolist() == ROWS
        assert store.about.row_names()[0] == label
        assert "taken as row labels" in store.about.notes[0]


@pytest.mark.parametrize("title", ["lipid", "humid", "heat_index", "uric acid", "rooms", "X", "year"])
def test_a_whole_number_feature_stays_one(save, title):
    with opened(save(f"{title},f\n3,0.5\n2,1.5\n3,2.5\n")) as store:
        assert (store.rows(0, 3)[:, 0].tolist(), store.about.warnings) == ([3, 2, 3], [])


def counted(save, header, first=1):
    return save(header + "".join(f"{first + i},{i * i}.5,{i % 3}.25\n" for i in range(8)))


@pytest.mark.parametrize("title", ["S.No", "Sr. No.", "Lfd. Nr.", "#", "N°", "序号", "user"])
def test_a_counter_is_no_feature(save, title):
    with opened(counted(save, f"{title},a,b\n")) as store:
        assert (store.about.column_names(), store.about.row_names()[:2]) == (["a", "b"], ["1", "2"])


@pytest.mark.parametrize(
    ("title", "first"), [("t", 0), ("week", 1), ("Jahr", 1990), ("sales_to_date", 45000.5)]
)
def test_a_trend_is_a_feature(save, title, first):
    assert read(counted(save, f"{title},a,b\n", first)).shape == (8, 3)


@pytest.mark.parametrize(("header", "first"), [("", 1), ("Woche,a,b\n", 1), ("ticket,a,b\n", 501)])
def test_a_doubt_names_the_selections_that_settle_it(save, header, first):
    with pytest.raises(InputError, match="counts up by one") as refusal:
        read(counted(save, header, first))
    without, whole = re.findall(r"as in (\S+)\.(?: |$)", str(refusal.value))
    with opened(without) as store:
        assert (store.shape, len(store.about.row_names())) == ((8, 2), 8)
    assert read(whole).shape == (8, 3)


@pytest.mark.parametrize(("header", "row"), [("f1,f2,sex", "{1},f"), ("sex,f1,f2", "f,{1}")])
@pytest.mark.parametrize("selection", ["", "::-f1"])
def test_a_category_is_refused_by_name_wherever_it_stands(save, header, row, selection):
    with pytest.raises(
        InputError, match=r"'sex' .* holds text such as 'f'.* Encode it as numbers"
    ) as refusal:
        read(save(table(header, row)) + selection)
    assert read(re.search(r"as in (\S+)\.$", str(refusal.value))[1])[:, -1].tolist() == [1.5, 3.5, 5.5]


@pytest.mark.parametrize("cell", ["{0}.5 kg", "{0}kg", "about {0}.5", "~{0}.5"])
def test_measures_are_not_taken_for_labels(save, cell):
    with pytest.raises(InputError, match=r"on line 2, column 1 \('w'\), which is not a number"):
        read(save(table("w,f1,f2", cell + ",{1}")))


@pytest.mark.parametrize(
    ("selection", "names"),
    [
        ("c,A", ["c", "a"]),
        ("a:c", ["a", "b", "c"]),
        ("id:b", ["id", "a", "b"]),
        ("-c:-y", ["a", "b"]),
        ("-id,-a,-x:y", ["b", "c", "p,q", "-y"]),
        ("a:c,-b", ["a", "c"]),
        ("id", ["id"]),
        ("p,q", ["p,q"]),
        ('"p,q", a', ["p,q", "a"]),
        ("x:y", ["x:y"]),
        ("-y", ["-y"]),
    ],
)
@pytest.mark.parametrize("extension", ["csv", "parquet"])
def test_selection(tmp_path, extension, selection, names):
    titles = ["id", "a", "b", "c", "p,q", "x:y", "-y"]
    frame = pd.DataFrame(np.random.default_rng(0).random((4, 7)), columns=titles).assign(id=[4, 2, 9, 1])
    getattr(frame, f"to_{extension}")(tmp_path / f"t.{extension}", index=False)
    with opened(f"{tmp_path}/t.{extension}::{selection}") as store:
        np.testing.assert_array_equal(store.rows(0, 4), frame[names])
        assert store.about.column_names() == store.T.about.row_names() == names
        assert store.about.row_names() == (None if "id" in names else ["4", "2", "9", "1"])


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ("b:a", "Swap its ends"),
        ("a,a:b", "selects the column 'a' twice"),
        ("-z", "no column named 'z'. Its columns are: name, a, b"),
        ("-name:b", "leaves no column"),
        ("name,a", "'name' .* holds text .* Encode it as numbers, or leave it out, as in .*t.csv::a"),
    ],
)
def test_bad_selections(save, selection, message):
    with pytest.raises(InputError, match=message):
        read(save(table("name,a,b", "s{0},{1}")) + f"::{selection}")


@pytest.mark.parametrize(
    "make", [pd.DataFrame, pl.DataFrame, pa.table, lambda columns: dd.from_dict(columns, 2)]
)
def test_labels_of_objects(make):
    dates = np.array(["2024-01-01", "2024-01-01", "2024-01-03"], "M8[ms]")
    columns = {"user_id": [7, 3, 5], "f1": [0.5, 2.5, 4.5], "day": dates, "name": ["a", "b", "c"]}
    with opened(make(columns | {"f2": [1.5, 3.5, 5.5]})) as store:
        assert (store.rows(0, 3).tolist(), store.about.column_names()) == (ROWS, ["f1", "f2"])
        assert store.about.row_names()[2] == "5 2024-01-03 c"
        assert "'user_id', 'day' and 'name' are taken as row labels" in store.about.notes[0]


@pytest.mark.parametrize(
    "cell",
    [
        '"[{}, {}]"',
        "[{} {}]",
        '"[{}\n {}]"',
        '"{{{},{}}}"',
        '"[{:e},{:e}]"',
        '"[np.float32({}), np.float32({})]"',
    ],
)
@pytest.mark.parametrize("selection", ["", "::features"])
def test_lists_in_text(save, cell, selection):
    text = "id,features\n" + "".join(f"{i},{cell.format(*row)}\n" for i, row in enumerate(ROWS))
    assert read(save(text) + selection).tolist() == ROWS


def test_numbers_among_the_names(save):
    for body in ("0.5,1.5,2.5,3.5\n4.5,5.5,6.5,7.5\n", "1,0,0,2\n1,3,0,0\n"):
        with opened(save(f"10,2020,apple,pear\n{body}")) as store:
            assert (store.shape, store.about.column_names()) == ((2, 4), ["10", "2020", "apple", "pear"])
    assert read(save("wine,400.5,401,401.5,402,402.5\na,1,3,2,1,1\nb,2,1,2,1,1\n")).shape == (2, 5)
    assert read(save("s1,1,2\ns2,0.5,1.5\ns3,2.5,3.5\n")).shape == (3, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "f1,f2,f3\n0.5,,1.5\n2.5,NA,3.5\n",
            r"the column 'f2' is empty\. Fill it in, or leave it out, as in .*::-f2",
        ),
        ('id,x\n1,"[1,2]"\n2,"[1,2,3]"\n3,"[4,5]"\n', "a list of 3 on line 3, column 2 .* a list of 2"),
        ("id,x\n1,[1.5 2.5 ... 8.5]\n2,[1.5 2.5 ... 9.5]\n", "NumPy shortened the list"),
        ("id,x\n1,0.5 1.5\n2,2.5 3.5\n", "a list in square brackets"),
    ],
)
def test_advice_fits_the_fault(save, text, message):
    with pytest.raises(InputError, match=message):
        read(save(text))


def test_missing_cells_on_request(save):
    workspace = Workspace(2**26, missing_as_nan=True)
    columns = {"a": [1, None, 3], "b": [None, 0.5, 1.5]}
    for source in (
        save("a,b\n1,.\nNA,0.5\n3,1.5\n"),
        pd.DataFrame(columns).convert_dtypes(),
        pl.DataFrame(columns),
    ):
        np.testing.assert_array_equal(read(source, workspace), [[1, np.nan], [np.nan, 0.5], [3, 1.5]])


def test_very_long_rows_are_told_apart_in_one_sweep(save):
    """A pattern that backtracks would take hours on a line of digits and commas that ends in an exponent."""
    row = ",".join(["0.123456789012345"] * 19_999 + ["1e-05"])
    assert read(save(f"{row}\n{row}\n")).shape == (2, 20_000)
