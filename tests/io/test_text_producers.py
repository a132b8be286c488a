"""Text as PLINK and R write it, and headers that look like values. Each refusal's advice is followed."""

import uuid

import numpy as np
import pandas as pd
import pytest

import fkaczmarz as fk
from fkaczmarz.errors import InputError
from fkaczmarz.io.scratch import Workspace
from saved_forms import opened, read

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

M = 40
GENERATOR = np.random.default_rng(0)
U = GENERATOR.standard_normal((M, 3))
Y = U @ [1.0, 2, 3] + GENERATOR.standard_normal(M)
ORDER, IDS = GENERATOR.permutation(M), 1_000_000 + GENERATOR.permutation(900)[:M]
KNOWN = np.arange(M) % 10 != 3


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(path, header, columns, delimiter="\t"):
    rows = zip(*(np.asarray(column).tolist() for column in columns), strict=True)
    with open(path, "w") as file:
        file.writelines(delimiter.join(map(str, row)) + "\n" for row in [*[header] * bool(header), *rows])
    return path


def assert_fits(model, rows=slice(None)):
    expected = np.linalg.lstsq(np.c_[np.ones(M), U][rows], Y[rows])[0]
    np.testing.assert_allclose(model.beta, expected[1:], rtol=1e-10)


@pytest.mark.parametrize(
    "names",
    [
        ["10", "2nd", "able"],
        ["18-24", "25-34", "other"],
        ["0-17", "18-64", "65+"],
        ["5%", "=a+1", "rest"],
        ["2.5%", "50%", "97.5%"],
        ["<5", "5", ">5"],
    ],
)
@pytest.mark.parametrize("index", [None, "", "region", "R"])
def test_names_with_digits_are_a_header(names, index):
    labels = [] if index is None else [[f"r{i}" for i in range(M)]]
    with opened(save("u.txt", [index] * (index in ("", "region")) + names, [*labels, *U.T])) as store:
        np.testing.assert_array_equal(store.rows(0, M), U)
        assert store.about.column_names() == names


@pytest.mark.parametrize(
    "first",
    [
        ["1.5", "2nd", "3"],
        ["0.5", "5%", "6%"],
        ["1", "5%", "5%"],
    ],
)
def test_a_faulty_first_row_is_no_header(first):
    with pytest.raises(InputError, match=r"on line [12]"):
        read(save("u.txt", first, U.T))


@pytest.mark.parametrize("delimiter", "\t ,")
@pytest.mark.parametrize("labels", [np.arange(1, M + 1), IDS])
def test_r_writes_row_names_without_a_name_or_quotes(delimiter, labels):
    with opened(save("u.txt", ["a", "b", "c"], [labels, *U.T], delimiter)) as store:
        np.testing.assert_array_equal(store.rows(0, M), U)
        assert (store.about.column_names(), store.about.row_names()) == (
            ["a", "b", "c"],
            list(map(str, labels)),
        )
        assert any("R's row names" in note for note in store.about.reported)
        assert not store.about.warnings


def test_one_name_above_two_columns_is_an_r_vector_only_for_y():
    assert_fits(fk.fit(U, None, save("y.txt", ["x"], [np.arange(1, M + 1), Y], " ")))
    with pytest.raises(InputError, match=r"ambiguous: line 1 .*col\.names=NA"):
        read("y.txt", role="matrix")
    np.testing.assert_array_equal(
        read(save("y.txt", ["", "x"], [np.arange(1, M + 1), Y]), role="matrix")[:, 0], Y
    )


@pytest.mark.parametrize(
    ("path", "header"),
    [
        ("y.tsv", ["#FID", "IID", "height"]),
        ("y.txt", ["FID", "IID", "height"]),
        ("y.pheno", None),
        ("y.txt", None),
    ],
)
def test_plink_ids_are_labels_and_minus_nine_is_missing(path, header):
    u = save("plink.eigenvec", None, [IDS, IDS, *U.T], " ")
    y = save(path, header, [IDS[ORDER], IDS[ORDER], np.where(KNOWN, Y, -9)[ORDER]])
    line = int(np.argmin(KNOWN[ORDER])) + 1 + bool(header)
    with pytest.raises(InputError, match=f"-9, which PLINK writes .* on line {line}, column 3.*drop"):
        fk.fit(u, None, y, align=True)
    with pytest.raises(InputError, match=r"another order.*align=True"):
        fk.fit(u, None, y, missing="drop")
    model = fk.fit(f"{u}::3:5", None, y, align=True, missing="drop")
    assert_fits(model, KNOWN)
    assert any("as PLINK reads it (4 in all)" in note for note in model.warnings)


def test_minus_nine_is_a_number_unless_the_table_is_laid_out_as_plinks():
    ids, y = [f"per{i}" for i in range(M)], np.where(KNOWN, Y, -9)
    with opened(save("y.tsv", ["id", "y"], [ids, y])) as store:
        assert (store.rows(0, M)[:, 0] == y).all()
        assert not any("PLINK" in note for note in store.about.reported)
    path = save("y.txt", None, [[f"fam{i // 2}" for i in range(M)], ids, y]) + "::3"
    with pytest.raises(InputError, match=r"-9, which PLINK writes .*drop"):
        fk.fit(U, None, path)
    assert_fits(fk.fit(U, None, path, missing="drop"), KNOWN)
    assert fk.fit(U, None, path, as_is=True).rows == M


def test_a_number_given_as_na_is_refused_with_its_line():
    path = save("y.csv", ["y"], [np.where(KNOWN, Y, -999.9)])
    with pytest.raises(InputError, match=r"-999\.9, which stands for a missing value, on line 5, column 1"):
        fk.fit(U, None, path, na=[-1, -999.9])
    assert_fits(fk.fit(U, None, path, na=[-1, -999.9], missing="drop"), KNOWN)


@pytest.mark.parametrize(
    ("codes", "classes"),
    [
        ([0, 1, 2], [1, 2]),
        ([1, 2, -9], [1, 2]),
        ([0, 1], [0, 1]),
        ([0, 1, 2, 3], [0, 1, 2, 3]),
        (["A", "NONE", "B"], ["A", "B"]),
    ],
)
def test_plinks_codes_for_a_missing_class(codes, classes):
    y = save("y.tsv", ["#IID", "ill"], [IDS, np.resize(codes, M)])
    assert fk.fit(U, y, family="logistic", ridge=1, missing="drop").classes.tolist() == classes


def test_plinks_pedigree_is_no_feature():
    zeros, header = (
        np.zeros(M, int),
        ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE", "rs1_A", "rs2_C", "rs3_A"],
    )
    path = save("g.raw", header, [IDS, IDS, zeros, zeros, 1 + IDS % 2, Y, *U.T], " ")
    assert_fits(fk.fit(path, f"{path}::PHENOTYPE"))
    assert_fits(fk.fit(U, save("g.fam", None, [IDS, IDS, zeros, zeros, 1 + IDS % 2, Y], " ")))
    assert read(f"{path}::SEX,rs1_A").shape == (M, 2)


@pytest.mark.parametrize(
    "labels",
    [
        [str(uuid.UUID(int=(7**40 * i) % 2**128)) for i in range(M)],
        [1_790_000_000_000_000_000 + i for i in range(M)],
        [10**30 + i for i in range(M)],
        pd.date_range("2024-10-26 12:00", periods=M, freq="h", tz="Europe/Berlin").astype(str),
    ],
)
def test_long_labels_keep_every_character(labels):
    labels = np.array(labels, object)
    u, y = (
        save("u.csv", ["id", *"abc"], [labels, *U.T], ","),
        save("y.csv", ["id", "y"], [labels[ORDER], Y[ORDER]]),
    )
    assert_fits(fk.fit(u, None, y, align=True))


def test_a_part_with_only_its_header_has_no_rows():
    save("u_0.csv", [*"abc"], U[:0].T, ",")
    save("u_1.csv", [*"abc"], U.T, ",")
    np.testing.assert_array_equal(read("u_*.csv"), U)


@pytest.mark.parametrize(
    ("text", "classes"),
    [
        ("type\nCD4 T cell\nB\nCD4 T cell\nB\n", ["CD4 T cell", "B", "CD4 T cell", "B"]),
        (",type\n0,ill\n1,well\n2,ill\n", ["ill", "well", "ill"]),
        ("cat\ndog\ncat\n", ["cat", "dog", "cat"]),
        (",type\nAAC,T 1\nAAG,B\nACT,T 1\n", ["T 1", "B", "T 1"]),
        ("id type\ns1 ill\ns2 well\ns3 ill\ns4 ill\n", ["ill", "well", "ill", "ill"]),
        ("id;type\n7;ill\n8;well\n9;ill\n", ["ill", "well", "ill"]),
        ("type,id\nill,7\nwell,8\nill,9\n", ["ill", "well", "ill"]),
        ('"x"\n"1" "ill"\n"2" "well"\n"3" "ill"\n', ["ill", "well", "ill"]),
    ],
)
def test_a_table_of_classes_needs_no_numbers(tmp_path, text, classes):
    (tmp_path / "y.txt").write_text(text)
    book = {}
    codes = read("y.txt", Workspace(10**7, codebook=book), "vector")
    assert [list(book)[int(code)] for code in codes[:, 0]] == classes
