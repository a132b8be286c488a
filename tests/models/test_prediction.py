"""From a table of new rows to labelled predictions."""

import csv

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.metrics import r2_score

import fkaczmarz as fk
from regressions import answer, factors

pytestmark = pytest.mark.filterwarnings("error")
COLUMNS = list("abcdef")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def problem(m=100, sides=None):
    """A labelled U, V, y, and the fitted values."""
    u, v, y = factors(m, sides=sides)
    intercept, beta = answer(u, y)
    return (
        pd.DataFrame(u, pd.Index([f"s{i}" for i in range(m)], name="sample"), COLUMNS),
        v,
        y,
        intercept + u @ beta,
    )


@pytest.mark.parametrize("with_v", [False, True])
def test_the_models_columns_are_picked_from_a_wider_table(with_v):
    u, v, y, fitted = problem()
    v = v if with_v else None
    model, wider = (
        fk.fit(u, v, pd.Series(y, u.index, name="price")),
        u.assign(price=y, gaps=np.where(y > 7, np.nan, 0.5)),
    )
    wider.insert(2, "colour", ["red", "blue"] * 50)
    wider.to_csv("t.csv"), wider.to_parquet("t.parquet")
    for source in wider, "t.csv", "t.parquet", wider.iloc[:, ::-1]:
        assert model.predict(source, v) == pytest.approx(fitted)
    for truth in "t.csv::price", "t.csv", wider:
        assert model.score("t.csv", v, truth) == pytest.approx(r2_score(y, fitted))


def test_named_columns_are_picked_from_a_sparse_matrix():
    import anndata

    u, _, y, fitted = problem()
    model, wider = fk.fit(u, y), u.assign(g=np.nan, h=1.0).iloc[:, ::-1]
    for form in np.array, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix:
        cells = anndata.AnnData(form(wider.to_numpy()), var=pd.DataFrame(index=wider.columns))
        cells.write_h5ad("cells.h5ad")
        assert model.predict("cells.h5ad::X") == pytest.approx(fitted)


def test_first_mistakes_name_their_remedy():
    u, _, y, fitted = problem()
    model, x = fk.fit(u, y), u.to_numpy()
    for attempt, words in [
        (lambda: model.predict(x[0]), r"vector of 6 entries.*reshape\(1, -1\)"),
        (lambda: model.predict(u.iloc[0]), r"vector of 6 entries.*iloc\[\[0\]\]"),
        (lambda: fk.predict(x[0], np.ones((6, 2)), [1, 1]), "vector of 6 entries"),
        (lambda: model.predict(x.T), "`transpose_u`"),
        (lambda: model.predict(u.drop(columns="c")), "lacks 'c'"),
        (lambda: model.predict(u.drop(columns="c"), align=True), "lacks 'c'"),
        (lambda: model.predict(u, on="sample"), "there is no y"),
        (lambda: model.predict(u, labels=True, out="p.npy"), r"\.csv or \.parquet"),
        (lambda: fk.predict(model, x), r"predict\(x, model=model\)"),
        (lambda: fk.fit(x), "There is no y"),
        (lambda: fk.fit(x, y, factors="f.zarr"), "leave out `u`"),
        (lambda: fk.fit(x, y, na="?"), "must be a number"),
    ]:
        with pytest.raises(fk.InputError, match=words):
            attempt()
    for row in (
        model.predict(x[0].reshape(1, -1)),
        model.predict(u.iloc[[0]]),
        model.predict(x[0], transpose_u=True),
    ):
        assert row == pytest.approx(fitted[:1])
    assert model.predict(x.T, transpose_u=True) == pytest.approx(fitted) == fk.predict(x, model)


def test_labels_stay_with_their_rows_across_blocks():
    u, v, y, fitted = problem(600, sides=2)
    model = fk.fit(u, v, pd.DataFrame(y, columns=["p", "q"]))
    u, fitted = pd.concat([u] * 40), np.tile(fitted, (40, 1))
    u.index = pd.MultiIndex.from_arrays([u.index, np.arange(24_000)[::-1] - 5], names=["sample", "visit"])
    expected = pd.DataFrame(fitted, u.index, ["p", "q"])
    model.predict(u, v, out="p.csv", labels=True), model.predict(u, v, out="p.parquet")
    read = [
        table.set_index(["sample", "visit"]) for table in (pd.read_csv("p.csv"), pd.read_parquet("p.parquet"))
    ]
    for found in model.predict(u, v, labels=True), *read:
        assert (
            found.index.equals(u.index) and found.index.names == u.index.names and list(found) == ["p", "q"]
        )
        assert np.allclose(found, expected)


def test_times_keep_their_type_and_absent_labels_are_told():
    u, _, y, fitted = problem()
    u.index, model = pd.date_range("2020-01-01", periods=100, name="day"), fk.fit(u, y)
    model.predict(u, out="p.parquet")
    for found in model.predict(u, labels=True), pd.read_parquet("p.parquet").set_index("day")["prediction"]:
        assert (found.index == u.index).all() and found.to_numpy() == pytest.approx(fitted)
    with pytest.warns(fk.InputWarning, match="no row labels"):
        assert model.predict(u.to_numpy(), labels=True).index.tolist() == list(range(100))
    with pytest.raises(fk.InputError, match="no complex numbers"):
        fk.predict(u, None, np.ones(6) * 1j, out="p.parquet")
    fk.predict(u, None, np.ones(6) * 1j, out="p.csv", labels=True)
    assert list(map(complex, pd.read_csv("p.csv")["prediction"])) == pytest.approx(u.sum(axis=1) * 1j)


def test_labels_and_names_stay_text_in_a_spreadsheet():
    risky, harmless = ["=1+1", "-2+3", "@x", " +a"], ["007", "-5", 'a;"b",\n=c']
    u = pd.DataFrame(np.arange(7.0) / 2, pd.Index(risky + harmless, name="=id"), ["a"])
    fk.fit(u, pd.Series(np.arange(7.0), u.index, name="=id")).predict(u, out="p.csv", labels=True)
    with open("p.csv", newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
    assert (
        header == ["'=id_1", "'=id"] and [row[0] for row in rows] == [f"'{each}" for each in risky] + harmless
    )
    assert [row[1] for row in rows] == pytest.approx(np.arange(7), abs=1e-12)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, pd.DataFrame])
def test_gaps_predict_nan_and_are_counted(form):
    u, v, y, fitted = problem(sides=2)
    model, u = fk.fit(u.to_numpy(), v, y), u.to_numpy().copy()
    u[0, 1], u[50, 2], y[[1, 50], 0] = np.nan, -999, np.nan
    options, kept = {"missing": "drop", "na": -999}, np.setdiff1d(np.arange(100), [0, 1, 50])
    with pytest.raises(fk.InputError, match="`missing='drop'`"):
        model.predict(form(u), v)
    fitted[[0, 50]] = np.nan
    assert model.predict(form(u), v, **options) == pytest.approx(fitted, nan_ok=True)
    scores = model.predict(form(u), v, y=y, **options)
    assert (scores["rows"], scores["rows_with_gaps"], scores["rows_without_y"]) == (97, 2, 1)
    assert scores["r2"] == pytest.approx(r2_score(y[kept], fitted[kept], multioutput="raw_values"))
    assert model.predict(form(u), v, out="p.npy", **options) == {"rows": 98, "rows_with_gaps": 2}
    with pytest.raises(fk.InputError, match="none is left to score"):
        model.score(form(u), v, y * np.nan, **options)
    u[70, 0] = np.inf
    with pytest.raises(fk.InputError, match="Inf in row 70"):
        model.predict(form(u), v, **options)


def test_rows_without_a_partner_are_left_out_of_the_score():
    u, _, y, fitted = problem()
    u.to_csv("u.csv")
    pd.DataFrame({"who": u.index, "y": y})[10:].sample(frac=1, random_state=0).to_csv("y.csv", index=False)
    scores = fk.fit(u, y).predict("u.csv", y="y.csv::y", on="sample=who", missing="drop")
    assert scores["rows_without_y"] == 10 and scores["r2"] == pytest.approx(r2_score(y[10:], fitted[10:]))


def test_dropping_most_rows_names_the_columns_to_blame():
    u, _, y, _ = problem()
    model = fk.fit(u, y)
    u.iloc[:60, 3], u.iloc[99, 0] = np.nan, np.nan
    for attempt in fk.fit, model.score:
        with pytest.warns(
            fk.InputWarning, match=r"61 of the 100 rows.* the column 'd' of U \(60\), the column 'a'"
        ):
            attempt(u, y, missing="drop")
    assert fk.fit(u.drop(columns="d"), y, missing="drop").rows == 99
    u, _, y, _ = problem(sides=200)
    y[np.random.default_rng(0).random(y.shape) < 0.01] = np.nan
    with pytest.warns(fk.InputWarning, match="one by one"):
        fk.fit(u, y, missing="drop")
