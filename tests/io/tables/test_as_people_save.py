"""Tables as people save them give the model of their plain numbers, or a refusal whose advice leads to it."""

import json
import re
import shlex
from pathlib import Path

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
from saved_forms import opened, read

pytestmark = pytest.mark.filterwarnings("error")

M, FEATURES = 400, ["area", "rooms", "rate"]
GENERATOR = np.random.default_rng(0)
HOUSES = pd.DataFrame(
    {
        "id": [f"h{i}" for i in range(M)],
        "area": GENERATOR.uniform(500, 3000, M).round(1),
        "rooms": GENERATOR.integers(1, 7, M),
        "rate": GENERATOR.uniform(-1, 1, M).round(3),
    }
)
HOUSES["price"] = (5000 + HOUSES[FEATURES] @ [2, 300, 900] + GENERATOR.normal(0, 300, M)).round(2)
SAVE = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(frame, form="csv"):
    SAVE[form](frame, f"t.{form}")
    return f"t.{form}"


def assert_fits(path, frame=HOUSES, **options):
    model = fk.fit(path, f"{path}::price", **options)
    expected = np.linalg.lstsq(np.c_[np.ones(len(frame)), frame[FEATURES]], frame["price"])[0]
    assert model.names == FEATURES
    np.testing.assert_allclose(model.beta, expected[1:], rtol=1e-9)


def with_total(frame, label, row):
    total = pd.DataFrame([{"id": label, **frame.drop(columns="id").sum().round(2)}])
    return pd.concat([frame[:row], total, frame[row:]], ignore_index=True)


@pytest.mark.parametrize("form", SAVE)
def test_a_row_of_totals_is_refused_in_any_format_until_it_is_removed(form):
    with pytest.raises(InputError, match=r"row of totals (on line 402|at row 400).*Remove that row"):
        assert_fits(save(with_total(HOUSES, "合計", M), form))
    assert_fits(f"t.{form}", with_total(HOUSES, "", M), as_is=True)
    assert_fits(save(HOUSES, form))


@pytest.mark.parametrize("label", ["Gesamt", ""])
@pytest.mark.parametrize("row", [0, 150, M])
def test_a_row_of_totals_is_refused_wherever_it_stands(label, row):
    frame = with_total(HOUSES, label, row)
    with pytest.raises(InputError, match=f"row of totals on line {row + 2}:"):
        fk.factor(save(frame), 2, out="f.zarr")
    with pytest.raises(InputError, match=f"row of totals at row {row} "):
        fk.fit(frame[FEATURES], np.zeros(M + 1))


@pytest.mark.parametrize("row", [0, 20])
def test_subtotals_are_refused(row):
    frame = pd.concat(with_total(HOUSES[low : low + 20], "Region", row) for low in range(0, M, 20))
    with pytest.raises(InputError, match=f"row of totals on line {row + 2}:"):
        assert_fits(save(frame))


def test_a_row_of_means_is_known_by_its_label():
    means = pd.DataFrame([{"id": "Average", **HOUSES.drop(columns="id").mean()}])
    with pytest.raises(InputError, match="row of totals on line 402: its label"):
        assert_fits(save(pd.concat([HOUSES, means])))


def test_chance_makes_no_totals():
    rng = np.random.default_rng(1)
    draws = [
        lambda shape: rng.integers(0, 3, shape),
        lambda shape: rng.poisson(0.05, shape),
        lambda shape: rng.lognormal(3, 3, shape).round(),
        lambda shape: rng.normal(size=shape).round(2),
        lambda shape: rng.standard_cauchy(shape),
    ]
    for draw in draws:
        for shape in [(5, 1), (6, 2), (30, 1), (30, 4), (3000, 1), (3000, 2)] * 10:
            values = draw(shape)
            np.testing.assert_array_equal(read(pd.DataFrame(values)), values)


@pytest.mark.parametrize(
    ("column", "form"),
    [
        ("area", "{:,.1f}".format),
        ("area", lambda value: f"{value:,.1f}".replace(",", "\u202f")),
        ("area", lambda value: f"{value:,.1f}".replace(",", "'")),
        ("price", "${:,.2f}".format),
        ("price", "{:.2f} €".format),
        ("price", "EUR {:.2f}".format),
        ("rate", "{:.1%}".format),
        ("rate", lambda value: f"({-value})" if value < 0 else value),
        ("rate", lambda value: f"{-value}-" if value < 0 else value),
    ],
)
def test_dressed_numbers(column, form):
    assert_fits(save(HOUSES.assign(**{column: HOUSES[column].map(form)})))


@pytest.mark.parametrize(("mark", "delimiter"), [".;", ",;", ".\t", ",,"])
def test_thousands_are_not_read_as_decimals(mark, delimiter):
    whole = HOUSES.drop(columns="id").assign(rate=HOUSES["rate"] * 100).round().astype(int)
    whole.map(lambda value: f"{value:,}".replace(",", mark)).to_csv("t.csv", sep=delimiter, index=False)
    assert_fits("t.csv", whole)


@pytest.mark.parametrize(("decimal", "first"), [(",", 1.234), (".", 1234)])
def test_the_option_settles_a_mark_with_two_readings(decimal, first):
    Path("t.csv").write_text("a;b\n1,234;7\n2,345;5\n")
    with pytest.raises(InputError, match=r"'1,234' on line 2.*ambiguous.*`decimal="):
        fk.open("t.csv")
    with fk.open("t.csv", decimal=decimal) as matrix:
        assert matrix.rows(0, 1).tolist() == [[first, 7]]


def test_a_mark_that_first_appears_far_down_is_not_guessed():
    Path("t.tsv").write_text("a\tb\n" + "".join(f"{500 + i % 400}\t1\n" for i in range(900)) + "1.234\t2\n")
    with pytest.raises(InputError, match=r"'1\.234' on line 902.*ambiguous"):
        read("t.tsv")


@pytest.mark.parametrize(
    ("names", "counts"),
    [
        (range(400, 800, 20), False),
        (np.arange(20) ** 2 / 8 + 900, False),
        (range(2000, 2020), True),
        (range(20), True),
    ],
)
def test_a_header_of_numbers_is_no_row(names, counts):
    values = GENERATOR.poisson(3, (50, 20)) if counts else GENERATOR.normal(size=(50, 20))
    np.testing.assert_array_equal(read(save(pd.DataFrame(values, columns=names))), values)


def test_wavelengths_above_spectra_that_also_rise():
    spectra = np.arange(5) / 10 + GENERATOR.random((30, 5)) / 20
    np.testing.assert_array_equal(
        read(save(pd.DataFrame(spectra, columns=400.5 + 10 * np.arange(5)))), spectra
    )


def test_a_plain_matrix_may_have_a_trend_and_rows_of_any_size():
    shrinking = GENERATOR.normal(size=(8, 4)) * 0.1 ** np.arange(8)[:, None]
    for matrix in np.vander(np.arange(1, 30), 3, increasing=True), shrinking:
        np.savetxt("t.csv", matrix, "%.17g", ",")
        np.testing.assert_array_equal(read("t.csv"), matrix)


def test_chance_makes_no_header():
    rng = np.random.default_rng(2)
    for width in [1, 2, 3, 5, 9] * 8:
        values = rng.normal(size=(30, width)).round(4) * 10.0 ** rng.integers(0, 3, width)
        np.savetxt("t.csv", values, "%.10g", ",")
        np.testing.assert_allclose(read("t.csv"), values, rtol=1e-9)


@pytest.mark.parametrize("names", [[0, 1, 2], [7157, 672, 1956]])
def test_the_option_settles_a_first_row_with_two_readings(names):
    values = np.random.default_rng(0).integers(0, 2, (30, 3))
    path = save(pd.DataFrame(values, columns=names))
    with pytest.raises(InputError, match=r"line 1 .* may name the columns.*`header=True`"):
        fk.open(path)
    with fk.open(path, header=True) as named, fk.open(path, header=False) as plain:
        assert (named.rows(0, 99).tolist(), plain.rows(0, 99).tolist()) == (
            values.tolist(),
            [names, *values.tolist()],
        )


@pytest.mark.parametrize(
    "top",
    [
        "Houses,,,,\nRows,400,,,\n,,,,\n{}",
        "Exported,2024\n\n{}",
        "{}\n,m2,count,share,USD",
        ",Size,,Money,\n{}",
    ],
)
def test_titles_and_units_around_the_header(top):
    header, _, body = HOUSES.to_csv(index=False).partition("\n")
    Path("t.csv").write_text(f"{top.format(header)}\n{body}")
    assert_fits("t.csv")


def test_a_row_whose_id_starts_with_a_hash_is_a_row():
    assert_fits(save(HOUSES.assign(id=[f"# {i}" if i % 4 else i for i in range(M)])))


@pytest.mark.parametrize("form", ["%.6g", "%.3f"])
def test_a_column_that_depends_on_others_up_to_its_digits_is_dependent(form):
    rng = np.random.default_rng(0)
    parts = rng.normal(size=(M, 3))
    x, y = np.c_[parts, parts.mean(1)], parts @ [1, 2, 3] + rng.normal(size=M)
    np.savetxt("u.csv", x, form, ",")
    expected = np.linalg.pinv(x - x.mean(0), 1e-9) @ y
    np.testing.assert_allclose(fk.fit("u.csv", y).beta, expected, rtol=1e-3)


def test_few_digits_alone_make_no_column_dependent():
    with opened(save(HOUSES.assign(dose=GENERATOR.choice([0.1, 0.2], M)))) as store:
        assert store.epsilon == 2.0**-52


@pytest.mark.parametrize(
    "classes",
    [["3.1", "3.10", "3.2"], ["18-24", "25-34", "65+"], ["0/0", "0/1", "1/1"], ["01", "1"], ["1", "2", "3+"]],
)
def test_classes_are_text_as_it_was_written(classes):
    path = save(HOUSES.drop(columns="price").assign(kind=np.resize(classes, M)))
    model = fk.fit(path, f"{path}::kind", family="logistic", ridge=1)
    assert (model.classes.tolist(), model.names) == (classes, FEATURES)


def test_classes_in_two_spellings_are_refused_and_a_nul_is_no_spelling():
    def classes(kinds, **options):
        y = save(pd.DataFrame({"kind": np.resize(np.array(kinds, object), M)}), "parquet")
        return fk.fit(HOUSES[FEATURES], y, family="logistic", ridge=1, **options).classes.tolist()

    with pytest.raises(InputError, match="'yes' and 'Yes', which differ only in their spelling"):
        classes(["yes", "no", "Yes"])
    assert classes(["yes", "no", "Yes"], as_is=True) == ["Yes", "no", "yes"]
    assert classes(["yes", "no", "yes\0"]) == ["no", "yes"]


def test_hugging_faces_unlabelled_class_is_missing():
    features = {"label": {"names": ["neg", "pos"], "_type": "ClassLabel"}}
    metadata = {"huggingface": json.dumps({"info": {"features": features}})}
    pq.write_table(pa.table({"label": np.arange(M) % 3 - 1}, metadata=metadata), "y.parquet")
    with pytest.raises(InputError, match="-1, which Hugging Face writes for a missing value"):
        fk.fit(HOUSES[FEATURES], "y.parquet", family="logistic")
    assert fk.fit(HOUSES[FEATURES], "y.parquet", family="logistic", missing="drop").classes.tolist() == [0, 1]


@pytest.mark.parametrize("form", ["csv", "jsonl", "parquet", "xlsx"])
def test_parts_of_any_format(form):
    for number, (low, high) in enumerate([(0, 300), (300, 301), (301, M)]):
        SAVE[form](HOUSES[low:high], f"p{number}.{form}")
    assert_fits(f"p*.{form}")


def test_info_lists_a_counter_and_warns_of_nothing(tmp_path):
    assert (
        fk.info(save(HOUSES.assign(id=range(M)).rename(columns={"id": "instant"})))["columns"][0]["role"]
        == "counter"
    )
    said = commands.fk(tmp_path, "info", save(HOUSES)).stderr
    assert "note: t.csv: the column 'id'" in said and "warning" not in said


def test_integers_of_128_bits():
    assert read(pl.DataFrame({"a": [5, -7, 5]}).cast(pl.Int128)).tolist() == [[5], [-7], [5]]
    assert read(pl.DataFrame({"e": [[5, -7]]}).cast(pl.List(pl.Int128))).tolist() == [[5, -7]]


def test_a_workbook_of_several_sheets_needs_the_name_of_one():
    with pd.ExcelWriter("t.xlsx") as book:
        pd.DataFrame({"About": ["Houses"]}).to_excel(book, sheet_name="Notes", index=False)
        HOUSES.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
    assert_fits("t.xlsx")
    with pd.ExcelWriter("t.xlsx", mode="a") as book:
        HOUSES[:5].to_excel(book, sheet_name="Old")
    with pytest.raises(InputError, match="several sheets: Data, Old") as refusal:
        read("t.xlsx::area")
    assert re.search(r"as in t\.xlsx::Data::area\.", str(refusal.value))
    assert_fits("t.xlsx::Data")
    with pytest.raises(InputError, match=r"read whole.*Raise `memory`"):
        read("t.xlsx::Data", Workspace(2**14))


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_sheet_may_have_numbers_beside_text_with_a_decimal_comma(decimal):
    typed = HOUSES["area"].map(lambda value: str(value).replace(".", ","))
    assert_fits(save(HOUSES.assign(area=typed), "xlsx"), decimal=decimal)


def test_singular_values_that_halve_are_no_total():
    u, s = GENERATOR.normal(size=(50, 24)), 0.5 ** np.arange(24)
    np.savetxt("s.txt", s)
    np.testing.assert_allclose(fk.predict(u, np.eye(24), beta=np.ones(24), s="s.txt"), u @ s)


def test_json_lines_may_have_lists_and_gaps_and_keys_in_any_order():
    lines = [{"e": [i, 0.5], "y": i} for i in range(3000)] + [{"y": 0.5, "e": [1, 2]}, {"e": [3, 4]}]
    Path("t.jsonl").write_text("\n".join(map(json.dumps, lines)))
    assert read("t.jsonl", Workspace(2**20)).tolist() == [line["e"] for line in lines]
    with pytest.raises(InputError, match=r"missing value \(null\) at row 3001"):
        read("t.jsonl::y", Workspace(2**20))


@pytest.mark.parametrize("form", SAVE)
def test_info_lists_every_column_with_its_role(form, tmp_path):
    path = save(HOUSES.assign(town=np.resize(["A", "B"], M)), form)
    roles = {column["name"]: column["role"] for column in fk.info(path)["columns"]}
    assert roles == {"id": "label", **dict.fromkeys([*FEATURES, "price"], "data"), "town": "category"}
    if form == "csv":
        assert re.search(r"category columns +town", commands.fk(tmp_path, "info", path).stdout)


@pytest.mark.parametrize("form", SAVE)
def test_a_row_of_gaps_keeps_its_place(form):
    x = HOUSES[FEATURES].astype(float)
    x.iloc[[0, 7, 8]] = np.nan
    found = fk.predict(save(x, form), beta=[1, 2, 3], missing="drop")
    np.testing.assert_allclose(found, x @ [1, 2, 3])
    assert fk.fit(f"t.{form}", HOUSES["price"].to_numpy(), missing="drop").rows == M - 3


def test_a_part_of_one_json_record_is_read():
    SAVE["jsonl"](HOUSES[:-1], "day1.json")
    SAVE["jsonl"](HOUSES[-1:], "day2.json")
    assert_fits("day*.json")


def test_the_advice_on_a_name_with_a_comma_and_quotes_works():
    path = save(HOUSES.assign(**{'pipe, 2"': ["a", "b"] * (M // 2)}))
    with pytest.raises(InputError, match="leave it out") as refusal:
        fk.solve(f"{path}::-price", f"{path}::price")
    advised = shlex.split(str(refusal.value).rpartition("as in ")[2].removesuffix("."))[0]
    assert fk.fit(advised, f"{path}::price").names == FEATURES


@pytest.mark.parametrize("title", ["NO", "Sn", "Sr"])
def test_a_chemical_symbol_numbers_the_rows_only_if_its_values_do(title):
    few, ppm = HOUSES[:25], np.random.default_rng(1).permutation(900)[:25]
    assert fk.fit(save(few.assign(**{title: ppm})), "t.csv::price").names == [*FEATURES, title]
    assert_fits(save(few.assign(**{title: range(1, 26)})), few)


def test_y_from_a_named_sheet():
    HOUSES.to_excel("t.xlsx", sheet_name="price", index=False)
    assert_fits("t.xlsx")
    kinds = np.where(HOUSES["price"] > HOUSES["price"].median(), "dear", "cheap")
    HOUSES[FEATURES].assign(kind=kinds).to_excel("t.xlsx", sheet_name="all", index=False)
    model = fk.fit("t.xlsx::all", "t.xlsx::all::kind", family="logistic")
    np.testing.assert_allclose(model.beta, fk.fit(HOUSES[FEATURES], kinds, family="logistic").beta, rtol=1e-6)
