"""An update loses no rows and counts none twice, and a model gives none away."""

import pickle

import h5py
import numpy as np
import pytest
import scipy.sparse

import fkaczmarz as fk
from fkaczmarz.sklearn import Regressor
from regressions import factors, use_gram_matrices


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("kind", ["plain", "gram", "single", "offset", "complex", "no intercept", "wide"])
def test_a_batch_is_recognised_in_any_order_and_format(kind, monkeypatch):
    u, _, y = factors(sides=2, complex=kind == "complex")
    if kind in ("gram", "single"):
        use_gram_matrices(monkeypatch)
    u = u.astype(np.float32) if kind == "single" else u + np.eye(6)[0] * (1e9 if kind == "offset" else 0)
    if kind == "wide":
        u = np.random.default_rng(0).normal(size=(160, 700))
    options = {"intercept": kind != "no intercept", "ridge": 1, "out": "model.h5"}
    batches = slice(100), slice(100, 101), slice(101, 160)
    fk.fit(u[:100], y[:100], updatable=True, **options)
    for rows in batches[1:]:
        fk.fit(u[rows], y[rows], update="model.h5", **options)
    for rows in *batches, slice(160):
        for form in np.array, scipy.sparse.csr_array:
            with pytest.raises(fk.InputError, match="already holds these rows"):
                fk.fit(form(u[rows][::-1]), y[rows][::-1], update="model.h5", **options)
    assert fk.fit(u[:100], y[:100][::-1], update="model.h5", **options).rows == 260
    again = fk.fit(u[:100], y[:100], update="model.h5", as_is=True, **options)
    assert again.rows == 360 and "already holds" in again.warnings[0]


def test_rows_that_differ_only_beside_a_timestamp_are_new():
    u = np.column_stack([np.full(60, 1.7e18), np.arange(60) / 7])
    model = fk.fit(u[:30], np.arange(30) % 2)
    for row in range(30, 60):
        model = fk.fit(u[row : row + 1], [1.0], update=model)
    assert model.rows == 60


@pytest.mark.parametrize("out", ["model.h5", "link.h5", "other.h5"])
def test_of_two_overlapping_updates_one_is_refused(out, tmp_path):
    u, _, y = factors()
    fk.fit(u[:100], y[:100], out="model.h5")
    (tmp_path / "link.h5").symlink_to("model.h5")
    rivals = []

    def start_rival(*_):
        if not rivals:
            rivals.append(fk.fit(u[100:150], y[100:150], update="model.h5", out=out))

    with pytest.raises(fk.InputError, match="another update"):
        fk.fit(u[150:], y[150:], update="model.h5", out=out, coefficients="c.csv", progress=start_rival)
    assert fk.load_model(out).rows == 150 and not (tmp_path / "c.csv").exists()
    assert fk.fit(u[150:], y[150:], update=out, out=out).beta == pytest.approx(fk.fit(u, y).beta)


def test_an_update_does_not_undo_a_new_fit_that_overlapped_it():
    u, _, y = factors()
    fk.fit(u[:100], y[:100], out="model.h5")
    fresh = fk.fit(u[:300], y[:300])
    with pytest.raises(fk.InputError, match="Another job changed"):
        fk.fit(
            u[300:], y[300:], update="model.h5", out="model.h5", progress=lambda *_: fresh.save("model.h5")
        )
    assert fk.load_model("model.h5").rows == 300


def test_a_loaded_model_whose_file_has_moved_on():
    u, _, y = factors()
    stale = fk.fit(u[:100], y[:100], out="model.h5")
    fk.fit(u[100:150], y[100:150], update=stale, out="model.h5")
    for attempt in (
        lambda: fk.fit(u[150:], y[150:], update=stale, out="model.h5"),
        lambda: fk.fit(u[150:], y[150:], update=stale).save("model.h5"),
    ):
        with pytest.raises(fk.InputError, match="would be lost"):
            attempt()
    fk.fit(u[150:], y[150:], update=fk.load_model("model.h5")).save("model.h5")
    assert fk.load_model("model.h5").rows == 400


@pytest.mark.parametrize(("rows", "columns"), [(1, 5), (2, 5), (20, 600), (20, 30), (31, 30)])
def test_few_rows_are_kept_only_on_request(rows, columns):
    rng = np.random.default_rng(0)
    u, v, y = (
        rng.normal(size=(rows + 2, columns)),
        rng.normal(size=(columns, columns + 1)),
        rng.normal(size=rows + 2),
    )
    model = fk.fit(u[:rows], v, y[:rows], ridge=1, out="model.h5")
    with h5py.File("model.h5") as file:
        assert not {"summary", "short_summary"} & set(file) and ("u_mean" in file["design"]) == (rows > 2)
    assert b"Summary" not in pickle.dumps(model) and not fk.info("model.h5")["updatable"]
    for old in model, "model.h5":
        with pytest.raises(fk.InputError, match="`updatable=True`"):
            fk.fit(u[rows:], v, y[rows:], update=old)
    fk.fit(u[:rows], v, y[:rows], ridge=1, out="model.h5", updatable=True)
    assert fk.info("model.h5")["holds_training_rows"]
    for row in rows, rows + 1:
        model = fk.fit(u[row : row + 1], v, y[row : row + 1], update="model.h5", out="model.h5")
    assert model.beta == pytest.approx(fk.fit(u, v, y, ridge=1).beta)


def test_the_estimator_goes_on_from_few_rows_but_pickles_them_only_on_request():
    u, _, y = factors()
    whole, first = Regressor().fit(u, y), Regressor().fit(u[:3], y[:3])
    assert b"Summary" not in pickle.dumps(first) + pickle.dumps(first.model_)
    kept = Regressor(updatable=True).fit(u[:3], y[:3]), Regressor().partial_fit(u[:3], y[:3])
    for regressor in first, *pickle.loads(pickle.dumps(kept)):
        assert regressor.partial_fit(u[3:], y[3:]).coef_ == pytest.approx(whole.coef_)


def test_a_heavy_row_does_not_become_the_shift():
    u, _, y = factors(100)
    weights = np.append(150, np.ones(99))
    fk.fit(u[:80], y[:80], weights=weights[:80], out="model.h5")
    with h5py.File("model.h5") as file:
        assert (file["summary/shift"][:] != u[0]).all() and file["summary/target_shift"][0] != y[0]
    model, whole = fk.fit(u[80:], y[80:], update="model.h5"), fk.fit(u, y, weights=weights)
    assert model.predict(u) == pytest.approx(whole.predict(u), rel=1e-10)
