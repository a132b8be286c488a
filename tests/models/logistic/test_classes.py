"""Classes in every form, and what is refused."""

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray

import fkaczmarz as fk
from classifications import assert_same, distance, logistic, problem, reference

U, V, CODES = problem(60, classes=3)
NAMES = np.array(["T cell", "B", 'é, "x"'])
WORDS = NAMES[CODES]
FRAME = pd.DataFrame({"id": [f"s{row}" for row in range(60)], "type": WORDS})


@pytest.fixture(scope="module")
def expected():
    """Of the classes in their sorted order."""
    return logistic(U, np.argsort(np.argsort(NAMES))[CODES], ridge=1).beta


def saved(name, write):
    def source(folder):
        write(folder / name.partition("::")[0])
        return f"{folder}/{name}"

    return source


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["type"] = WORDS.astype(object)


FORMS = {
    "array": WORDS,
    "column": WORDS[:, None],
    "bytes": np.char.encode(WORDS),
    "objects": WORDS.astype(object),
    "list": WORDS.tolist(),
    "series": FRAME["type"],
    "frame": FRAME,
    "categorical": pd.Categorical(WORDS, [*NAMES, "unused"]),
    "categorical series": FRAME["type"].astype("category"),
    "xarray": xarray.DataArray(WORDS),
    "polars": pl.Series(WORDS).cast(pl.Categorical),
    "arrow": pa.array(WORDS).dictionary_encode(),
    "npy": saved("y.npy", lambda path: np.save(path, WORDS)),
    "npz": saved("y.npz::type", lambda path: np.savez_compressed(path, type=WORDS, u=U)),
    "hdf5": saved("y.h5::type", write_hdf5),
    "csv": saved("y.csv::type", lambda path: FRAME.assign(age=U[:, 0]).to_csv(path)),
    "csv of words": saved("y.csv", lambda path: FRAME.to_csv(path, index=False)),
    "one column": saved("y.csv", lambda path: FRAME["type"].to_csv(path, index=False)),
    "parquet": saved("y.parquet::type", FRAME.astype({"type": "category"}).to_parquet),
    "feather": saved("y.arrow::type", FRAME.to_feather),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_in_any_form(form, tmp_path, expected):
    y = FORMS[form](tmp_path) if callable(FORMS[form]) else FORMS[form]
    model = logistic(U, y, ridge=1)
    assert model.classes.tolist() == sorted(NAMES) and distance(model.beta, expected) < 1e-7
    assert model.score(U, y) == np.mean(model.predict(U) == WORDS) == pytest.approx(model.accuracy)


@pytest.mark.parametrize(
    "labels", [[False, True], [-1, 1], [0.5, 2.5], [2**60, 2**60 + 1], ["1", "10"]], ids=str
)
def test_two_classes_of_any_type(labels):
    model = logistic(U, np.array(labels)[CODES % 2], ridge=1)
    assert model.classes.tolist() == labels and model.classes.dtype.kind == np.array(labels).dtype.kind
    assert distance(model.beta, logistic(U, CODES % 2, ridge=1).beta) < 1e-12
    assert set(model.predict(U).tolist()) == set(labels)


def test_categories_that_are_numbers_sort_as_numbers():
    assert logistic(U, pd.Series(9 + CODES).astype("category"), ridge=1).classes.tolist() == [9, 10, 11]


def test_rows_are_aligned_and_gaps_dropped(tmp_path):
    table = FRAME.assign(type=FRAME["type"].mask(FRAME.index == 3)).drop(5)
    pd.concat([table, pd.DataFrame({"id": ["other"], "type": ["stray"]})])[::-1].to_csv(
        tmp_path / "y.csv", index=False
    )
    u, kept = (
        pd.DataFrame(U, FRAME["id"]).mask(np.arange(240).reshape(60, 4) == 29),
        np.delete(range(60), [3, 5, 7]),
    )
    with pytest.raises(fk.InputError, match=r"missing value.*missing='drop'"):
        logistic(u, tmp_path / "y.csv", ridge=1, align=True)
    model = logistic(u, tmp_path / "y.csv", ridge=[1, 3], folds=2, align=True, missing="drop")
    assert "no partner" in " ".join(model.warnings)
    plain = logistic(U[kept], WORDS[kept], ridge=[1, 3], folds=2)
    assert model.classes.tolist() == sorted(NAMES) and (model.rows, model.dropped_rows) == (57, 3)
    assert distance(model.beta, plain.beta) < 1e-7 and np.allclose(model.cv_errors, plain.cv_errors)


def test_a_class_of_weight_zero_is_no_class():
    model = logistic(np.where(CODES[:, None] == 1, np.nan, U), CODES, ridge=1, weights=1.0 * (CODES != 1))
    assert model.classes.tolist() == [0, 2]
    assert distance(model.beta, logistic(U[CODES != 1], CODES[CODES != 1], ridge=1).beta) < 1e-7


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (np.ones(60), {}, "only one class, 1,"),
        (U[:, 0], {}, "continuous.*family='linear'"),
        (FRAME["id"].tolist(), {"ridge": 0}, "ids rather than classes.*`ridge`"),
        (CODES / 2, {}, "shares rather than classes"),
        (np.arange(60) ** 2, {}, "continuous"),
        (CODES + 0j, {}, "complex"),
        (CODES, {"u": U + 1j}, "U is complex"),
        (CODES, {"u": np.where(U[50, 1] == U, np.inf, U)}, "Inf at row 50"),
        (np.eye(3)[CODES], {}, "one column of classes"),
        (np.where(CODES == 1, np.nan, CODES), {}, "NaN.*missing='drop'"),
        ([None, *WORDS[1:].tolist()], {}, "missing value at index 0"),
        (np.array([1, *WORDS[1:].tolist()], object), {}, "all numbers or all text"),
        (FRAME.assign(other=WORDS), {}, "several arrays: the columns 'type' and 'other'"),
        (CODES, {"weights": np.zeros(60)}, "Every weight is zero"),
        (CODES, {"weights": -np.ones(60)}, "negative"),
        (CODES, {"errors": "robust"}, "needs two classes"),
        (CODES, {"update": "model.h5"}, "cannot add rows"),
        (CODES, {"rcond": 1e-3}, "only for"),
    ],
)
def test_refusals(y, options, words):
    with pytest.raises(fk.InputError, match=words):
        logistic(**{"u": U, "y": y, "ridge": 1} | options)


@pytest.mark.parametrize("y", [np.arange(60), np.char.add("person ", np.arange(60).astype(str))])
def test_one_row_for_each_class_is_fitted_with_a_ridge(y):
    x = np.random.default_rng(0).normal(size=(60, 12))
    assert_same(logistic(x, y, ridge=1), reference(x, y, 1), 1e-6)


def test_more_classes_than_the_cap_allows():
    with pytest.raises(fk.InputError, match=r"fit 30000 classes"):
        logistic(np.ones((90_000, 2), np.float32), np.arange(90_000) % 30_000, ridge=1, memory="2GB")


def test_the_families_do_not_mix():
    with pytest.raises(fk.InputError, match=r"linear.*logistic.*poisson"):
        fk.fit(U, CODES, family="gamma")
    with pytest.raises(fk.InputError, match="is logistic"):
        fk.fit(U, CODES, update=logistic(U, CODES, ridge=1))
    with pytest.raises(fk.InputError, match="family='logistic'"):
        fk.fit(U, CODES).predict_proba(U)
