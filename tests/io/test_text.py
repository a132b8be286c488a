"""Tables as spreadsheets, pandas, R and NumPy write them, and as people edit them."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from fkaczmarz.errors import InputError
from fkaczmarz.io.scratch import Workspace
from saved_forms import opened, read

TABLE = [[1.5, -2.0], [3.0, 40.25], [5.0, 6.0]]


@pytest.fixture
def save(tmp_path):
    def save(text, name="t.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return str(tmp_path / name)

    return save


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2\n3,40.25\n5,6",
        "a,b\r\n1.5,-2\r\n3,40.25\r\n5,6\r\n",
        "a,b\r1.5,-2\r3,40.25\r5,6\r\x1a",
        "a;b\n1,5;-2\n3;40,25\n5;6\n",
        "sep=;\na;b\n1,5;-2\n3;40,25\n5;6\n",
        '"a","b"\n"1,5","-2"\n"3","40,25"\n"5","6"\n',
        '"a\nlong name","b, c"\n1.5,-2\n3,40.25\n5,6\n',
        "first name\tsecond name\n1,5\t−2\n3\t40,25\n5\t6\n",
        "a|b\n1.5|-2\n3|40.25\n5|6\n",
        "a , b\n 1.5 , -2\xa0\n3, 40.25\n5, +6\n",
        "\n\na,b\n\n1.5,-2\n\n3,40.25\n5,6\n\n,\n",
        "a,b,\n1.5,-2,\n3,40.25,\n5,6,\n",
        "a,b\n1.5,-2,\n3,40.25,\n5,6,\n",
        ",,\n,a,b\n,1.5,-2\n,3,40.25\n,5,6\n",
        ",a,b\n0,1.5,-2\n1,3,40.25\n2,5,6\n",
        ",0,1\nx,1.5,-2\ny,3,40.25\nz,5,6\n",
        '"","V1","V2"\n"1",1.5,-2\n"2",3,40.25\n"3",5,6\n',
        '"V1" "V2"\n"1" 1.5 -2\n"2" 3 40.25\n"3" 5 6\n',
        '"V1" "V2"\n"New York" 1.5 -2\n"Oslo" 3 40.25\n"Rome" 5 6\n',
        "# made today\n# a b\n   1.5e+00  -2.0D+00\n   3 \t 40.25\n   5   6\n",
        "1,5 -2\n3 40,25\n5 6\n",
        "1.5\t-2\t\n3\t40.25\t\n5\t6\t\n",
    ],
)
def test_spellings_of_one_table(save, text):
    with opened(save(text)) as store:
        np.testing.assert_array_equal(store.rows(0, store.shape[0]), TABLE)
        assert store.about.reported == []


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("Sales in 2024\n\na,b\n1.5,-2\n3,40.25\n5,6\n", "line 1) is taken as a title"),
        ("a,b\n,\n1.5,-2\n3,40.25\n5,6\n", "skipped, from line 2"),
        ("Sales,\n,\na,b\n1.5,-2\n3,40.25\n5,6\n", "title"),
        ("Sales, by region\na,b\n1.5,-2\n3,40.25\n5,6\n", "title"),
        ("Sales\n1.5,-2\n3,40.25\n5,6\n", "title"),
        ("a,b\n1.5,-2\n,\n3,40.25\n5,6\n", "skipped, from line 3"),
        ("a,b\n1.5,-2\n# 7,8\n3,40.25\n5,6\n", "skipped, from line 3"),
        ("0,1\n1.5,-2.0\n3.0,40.25\n5.0,6.0\n", "line 1 is taken as a header"),
        ("x,2020\n1.5,-2\n3,40.25\n5,6\n", "line 1 is taken as a header"),
        ("gene,a,b\np,1.5,-2\nq,3,40.25\nr,5,6\n", "'gene' is taken as row labels"),
        (",a,b\n17,1.5,-2\n4,3,40.25\n9,5,6\n", "taken as an index"),
    ],
)
def test_whatever_is_skipped_is_said(save, text, warning):
    with opened(save(text)) as store:
        np.testing.assert_array_equal(store.rows(0, store.shape[0]), TABLE)
        assert len(store.about.reported) == 1
        assert warning in store.about.reported[0]


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252", "cp850"]
)
def test_encodings_and_names_in_any_case(save, encoding):
    path = save("Größe;Stadt;b\n1,5;Köln;1\n3;Bonn;2\n", encoding=encoding)
    if encoding != "utf-8-sig":
        with pytest.raises(InputError, match=r"is not text in UTF-8 .*`encoding="):
            read(f"{path}::GRÖßE")
    workspace = Workspace(2**26, encoding=None if encoding == "utf-8-sig" else encoding)
    assert read(f"{path}::GRÖßE", workspace).tolist() == [[1.5], [3]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("7\n", [[7]]),
        ("1,2,3\n", [[1, 2, 3]]),
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]]),
        ("sale price\n1.5\n2\n", [[1.5], [2]]),
        ("y\n1,5\n2\n3,25\n", [[1.5], [2], [3.25]]),
        (",y\n0,5\n1,7\n", [[5], [7]]),
        ("a,b\nTRUE,1\nfalse,2\n", [[1, 1], [0, 2]]),
        ("1+2i,3\n-4i,5 - 1e1i\n", [[1 + 2j, 3], [-4j, 5 - 10j]]),
        ("i,j\n1,2\n", [[1, 2]]),
        ("y\n22 230\n1 462,5\n18 000\n", [[22230], [1462.5], [18000]]),
        ("y\n1,234.5\n22,345.25\n", [[1234.5], [22345.25]]),
        ("Mg,Na,true\n1,2,3\n", [[1, 2, 3]]),
        ("a,,c\n1,2,3\n", [[1, 2, 3]]),
        ("nan,1\n2,-Inf\n", [[np.nan, 1], [2, -np.inf]]),
        ("1\n" * 9000 + "2j\n", [[1]] * 9000 + [[2j]]),
    ],
    ids=range(16),
)
def test_values(save, text, expected):
    np.testing.assert_array_equal(read(save(text)), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n3,\n5,6\n", r"an empty cell on line 3, column 2 \('b'\)"),
        ("a,b\n1,\n3,4\n5,6\n", "an empty cell on line 2"),
        (",2,3\n4,5,6\n7,8,9\n", "an empty cell on line 1"),
        ('y\n1\n""\n2\n', "an empty cell on line 3"),
        ("NA\n1\n2\n", r"missing value \('NA'\) on line 1"),
        ("y\n1\n#N/A\n2\n", "missing value .* on line 3"),
        ("a,b\n1,2\n#DIV/0!,3\n4,5\n", "missing value .* on line 3"),
        ("1,oops,3\n4,5,6\n7,8,9\n", "'oops' on line 1"),
        ("1,2\n3,4,5\n6,7,8\n", "2 cells on line 1"),
        ("1,2,3\n4,5,6\n7,8", "2 cells on line 3"),
        ("1.5,2\n" * 400 + "3,4,5\n", "3 cells on line 401"),
        ("a,b\n1,2\na,b\n3,4\n5,6\n", "'a' on line 3"),
        ("a,b\n1_0,2\n3,4\n", "'1_0' on line 2"),
        ("a,b\n5%,2\n6,4\n", "'6' on line 3.* in another unit"),
        ("a,b\n$5,2\n€6,4\n", "'€6' on line 3.* in another unit"),
        ('a,b\n"1,234",2\n3,4\n', "'1,234' on line 2.* ambiguous.*`decimal="),
        ("a;b\n1,5;1.25\n2,5;4\n", r"'1,5' on line 2.* mixes points and commas"),
        ('a,b\n1,2\n3,"4\n5,6\n', "quote on line 3"),
        ("y\n\n1\n2\n3\n\n", "an empty cell on line 2"),
        ("a,b\n", "holds no numbers"),
        ("Data\n1,2.5\n2,3.5\n", "ambiguous: line 1 has 1 cell"),
        ("a,b,c\n1,2\n4,5\n", "ambiguous: line 1 has 3 cell"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "ambiguous: line 1 has 2 cell"),
        ("1\t\t3\n4\t\t6\n", "an empty cell on line 1, column 2"),
        ('y\n""\n1\n2\n', "an empty cell on line 2"),
        ("12," * 200_000 + "1\n", "too many to parse"),
        ("id,a,b\ns0,n.d.,n.d.\ns1,1,2\ns2,3,4\n", "'n.d.' on line 2"),
        ("id,a,b\ns0,<0.1,<0.2\ns1,1,2\ns2,3,4\n", "'<0.1' on line 2"),
        ("y\nabout 1.5\n2\n3\n", "'about 1.5' on line 2"),
        ("\n \n", "holds no numbers"),
        ("1,5\n2,25\n", "ambiguous: '1,5' on line 1"),
    ],
    ids=range(31),
)
def test_faults_are_named(save, text, message):
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        read(save(text), role="vector")


def test_a_column_is_picked_despite_faults_elsewhere(save):
    path = save('name,y,Y,note,note\n"Lee, A",1,2,,x\n#7,3,4,"two\nlines",\n')
    assert read(f"{path}::y").tolist() == [[1], [3]]
    assert read(f"{path}::Y").tolist() == [[2], [4]]
    with pytest.raises(InputError, match="2 columns named 'note'"):
        read(f"{path}::note")
    with pytest.raises(InputError, match=r"no column named 'z'\. Its columns are: name, y"):
        read(f"{path}::z")


def test_a_stray_semicolon_or_control_code_in_a_label(save):
    assert read(save("name,y\nA &amp; B 2; 3,1.5\n\x1b[1mC,2\nD,3\n") + "::y").tolist() == [[1.5], [2], [3]]


def test_thousands_in_a_picked_column_are_told_by_the_others(save):
    assert read(save("a;b\n1,5;1.234\n2,5;4\n") + "::b").tolist() == [[1234], [4]]


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("symmetry", ["symmetric", "skew-symmetric", "hermitian"])
def test_matrix_market_mirrors_a_triangle(tmp_path, symmetry, listed):
    lower = np.tril(np.random.default_rng(0).standard_normal((30, 60)).view(complex), -1)
    upper = {"symmetric": lower.T + np.eye(30), "skew-symmetric": -lower.T, "hermitian": lower.conj().T}
    matrix = lower + upper[symmetry]
    scipy.io.mmwrite(
        tmp_path / "a.mtx", scipy.sparse.coo_array(matrix) if listed else matrix, symmetry=symmetry
    )
    np.testing.assert_array_equal(read(tmp_path / "a.mtx"), matrix)


def test_matrix_market_pattern(save):
    path = save(
        "%%MatrixMarket matrix coordinate pattern general\r\n%\r\n\r\n2 2 2\r\n1 2\r\n2 1\r\n", "a.mtx"
    )
    assert read(path).tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("coordinate real general\n2 2 2\n1 1 1\n", "declares 2 entries, but it has 1"),
        ("coordinate real general\n2 2 1\n1 1 1\n2 2 1\n", "declares 1 entries, but it has 2"),
        ("coordinate real general\n2 2 1\n0 1 1\n", "line 3 has an entry at .* counts from 1"),
        ("coordinate real general\n2 2 1\n1 1 1,5\n", "line 3 is '1 1 1,5'"),
        ("coordinate real general\n2 2 1\n1.5 1 1\n", "line 3"),
        ("coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "both triangles"),
        ("coordinate real general\n9000000000 9000000 1\n1 1 1\n", "too large"),
        ("array real general\n1000000000 1000\n1\n", "but it has 1"),
        ("array real general\n", "size line"),
    ],
)
def test_matrix_market_faults(save, body, message):
    with pytest.raises(InputError, match=f"a.mtx.*{message}"):
        read(save(f"%%MatrixMarket matrix {body}", "a.mtx"))
