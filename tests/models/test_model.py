"""The model: its predictions, its file and its table."""

import csv
import json
import pickle
import shutil
from dataclasses import fields, replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import zarr

import fkaczmarz as fk
from regressions import answer, factors

#: Written by ``first_half()`` in format version 1. Never regenerate it.
FIXTURE = Path(__file__).parent.parent / "fixtures" / "model_format_1.h5"


def kept_problem():
    """Whole numbers, which are the same on every machine."""
    u = np.arange(1, 121).reshape(40, 3) ** 3 % 23
    v = pd.DataFrame(np.arange(12).reshape(3, 4) ** 2 % 7, columns=["a", "b", "größe", "=d"])
    return u, v, pd.DataFrame({"p": u @ [1, 2, 3] + np.arange(40) ** 2 % 11, "q": np.arange(40) % 7})


def first_half(**options):
    u, v, y = kept_problem()
    more = {"ridge": [0.5, 50], "folds": 2, "errors": "robust", "x_mean": np.arange(4), "rcond": 1e-9}
    return fk.fit(u[:20], v, y[:20], weights=np.arange(20) % 3 + 1, **more, **options)


def assert_same(first, second, rel=0):
    skipped = ("_past", "_design", "seconds", "peak_memory_bytes")
    for name in (entry.name for entry in fields(first) if entry.name not in skipped):
        ours, theirs = getattr(first, name), getattr(second, name)
        assert type(ours) is type(theirs) and np.shape(ours) == np.shape(theirs), name
        if not isinstance(ours, float | np.ndarray):
            assert ours == theirs, name
        elif not rel or name != "error_estimate":
            assert np.allclose(ours, theirs, rtol=rel, atol=0, equal_nan=True), name


def test_format_1_is_read_and_updated():
    model, (u, v, y) = fk.load_model(FIXTURE), kept_problem()
    # Its two targets took a pass each for their robust errors, and now share one.
    fresh = first_half()
    fresh = replace(fresh, cv_method=None, undetermined=None, warnings=fresh.warnings[:-1])
    assert_same(replace(model, passes=model.passes - 1), fresh, 1e-9)
    weights = np.append(np.arange(20) % 3 + 1, np.ones(20))
    intercept, beta = answer(u @ v.to_numpy(), y.to_numpy(), 5, weights)
    updated = fk.fit(u[20:], v, y[20:], update=FIXTURE, ridge=5)
    assert updated.beta == pytest.approx(beta) and updated.intercept == pytest.approx(
        intercept - np.arange(4) @ beta
    )


def test_what_is_written_is_still_format_1(tmp_path):
    def layout(path):
        with h5py.File(path) as file:
            nodes = {"": file}
            file.visititems(nodes.__setitem__)
            return {
                name: (getattr(node, "shape", None), getattr(node, "dtype", None), sorted(node.attrs))
                for name, node in nodes.items()
                if name != "warnings" and not name.startswith("design")
            }

    first_half(out=tmp_path / "model.h5")
    with h5py.File(tmp_path / "model.h5", "r+") as file:
        # An earlier reader ignores these.
        del file["undetermined"], file.attrs["cv_method"]
    assert layout(tmp_path / "model.h5") == layout(FIXTURE)


@pytest.mark.parametrize(
    ("sides", "complex", "intercept"), [(None, False, True), (1, True, True), (None, False, False)]
)
def test_a_model_comes_back_as_it_was(sides, complex, intercept, tmp_path):
    u, v, y = factors(sides=sides, complex=complex)
    model, path = fk.fit(u, v, y, intercept=intercept, errors="classical"), tmp_path / "model.h5"
    for _ in range(2):
        model.save(path)
    assert_same(fk.load_model(path), model)
    assert_same(pickle.loads(pickle.dumps(model)), model)
    facts = json.loads(json.dumps(fk.info(path, verify=True), allow_nan=False))
    assert (facts["format"], facts["format_version"], facts["model"]) == ("model", 1, model.report())
    assert fk.predict(u, v, f"{path}::beta") + model.intercept == pytest.approx(fk.predict(u, v, model=path))


def test_other_data_is_not_replaced_or_taken_for_a_model(tmp_path):
    with h5py.File(path := tmp_path / "data.h5", "w") as file:
        file["a"], file["b"] = [1], [2]
    (tmp_path / "pickled.h5").write_bytes(pickle.dumps(model := first_half()))
    with pytest.raises(fk.InputError, match="would be lost"):
        model.save(path)
    for name, words in (
        ("data.h5", "not a model"),
        ("pickled.h5", "not a model"),
        ("absent.h5", "does not exist"),
    ):
        with pytest.raises(fk.InputError, match=words):
            fk.load_model(tmp_path / name)


def test_a_later_version_or_an_altered_file_is_refused(tmp_path):
    path = tmp_path / "model.h5"
    for name, value, words in [
        ("format_version", 4, "Upgrade"),
        ("intercept", np.zeros(3), "damaged: intercept has the shape"),
        ("beta", h5py.ExternalLink(str(FIXTURE), "beta"), "damaged: it lacks beta"),
    ]:
        shutil.copyfile(FIXTURE, path)
        with h5py.File(path, "a") as file:
            holder = file.attrs if name in file.attrs else file
            del holder[name]
            holder[name] = value
        with pytest.raises(fk.InputError, match=words):
            fk.load_model(path)


def test_damage_never_passes_for_another_model(tmp_path):
    whole, model, path = FIXTURE.read_bytes(), fk.load_model(FIXTURE), tmp_path / "model.h5"
    places = [whole.index(values.tobytes()) for values in (model.beta, model.intercept, np.int64(model.rows))]
    for place in [*places, *np.random.default_rng(0).integers(0, len(whole), 25)]:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        try:
            found = fk.load_model(path)
        except fk.InputError:
            continue
        assert place not in places
        assert_same(found, model)
    path.write_bytes(whole[:-100])
    with pytest.raises(fk.InputError, match="damaged"):
        fk.load_model(path)


def test_scores_on_new_rows_are_streamed(tmp_path):
    from sklearn.metrics import r2_score

    u, v, y = factors(150_000, k=3, n=4, sides=2)
    y += np.linspace(1e9, 1e9 + 5, len(y))[:, None]
    model = fk.fit(u[:500], v, y[:500])
    zarr.create_array(tmp_path / "y.zarr", data=y, chunks=(7000, 2))
    scores = fk.predict(u, v, model=model, y=tmp_path / "y.zarr", out=tmp_path / "p.npy")
    predicted = np.load(tmp_path / "p.npy")
    assert np.allclose(predicted, model.intercept + u @ v @ model.beta, rtol=1e-14)
    assert scores["r2"] == pytest.approx(r2_score(y, predicted, multioutput="raw_values"), rel=1e-9)
    assert scores["rmse"] == pytest.approx(np.mean((y - predicted) ** 2, axis=0) ** 0.5) and scores[
        "rows"
    ] == len(y)
    assert model.score(u @ v, y) == pytest.approx(r2_score(y, predicted))


def test_predictions_refuse_what_does_not_fit_the_model():
    u, v, y = factors()
    model = fk.fit(u, v, y)
    for attempt, words in [
        (lambda: model.predict(u), "the model has 9 coefficients.*Pass V"),
        (lambda: model.score(u, v, np.column_stack([y, y])), "1 prediction to score"),
        (lambda: model.score(u, v, y * np.nan), "y has NaN"),
        (lambda: fk.predict(u, v), "either `beta` or `model`"),
        (lambda: fk.predict(u, v, model=FIXTURE, out=FIXTURE), "would overwrite"),
    ]:
        with pytest.raises(fk.InputError, match=words):
            attempt()


def test_the_table_matches_statsmodels(tmp_path):
    import statsmodels.api as sm

    u, _, y = factors(30)
    fk.fit(u, None, y, errors="classical", coefficients=tmp_path / "c.csv")
    table, ols = pd.read_csv(tmp_path / "c.csv", index_col="name"), sm.OLS(y, sm.add_constant(u)).fit()
    assert table.index[:2].tolist() == ["intercept", "x0"] and list(table) == [
        "estimate",
        "standard_error",
        "t",
        "p",
    ]
    assert pytest.approx(np.array([ols.params, ols.bse, ols.tvalues, ols.pvalues])) == table.to_numpy().T


@pytest.mark.filterwarnings("ignore:Glyph")
def test_no_name_starts_a_formula_or_breaks_the_plot(tmp_path):
    risky = ["=1+1", "+a", "-b", "@SUM(A1)", " =c", "\td", "\r=e", "＝f", "\u200b=g"]
    harmless = ["a;=b", 'q"uote,\n=x', "$\\frac$", "a-b"]
    u, _, y = factors(60, k=13, sides=2)
    sources = pd.DataFrame(u, columns=risky + harmless), None, pd.DataFrame(y, columns=["=y", "z"])
    fk.fit(*sources, coefficients=tmp_path / "c.csv", plot=tmp_path / "p.svg", ridge=[0, 1], errors="robust")
    with open(tmp_path / "c.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["target"] for row in rows] == ["'=y"] * 14 + ["z"] * 14
    assert [row["name"] for row in rows[1:14]] == [f"'{name}" for name in risky] + harmless
    assert "Largest coefficients" in (tmp_path / "p.svg").read_text()
