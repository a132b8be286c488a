"""The terms of a fit from every kind of source, and with little room, a checkpoint or a cluster."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fkaczmarz as fk
from fkaczmarz.design.terms import effects

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def cells():
    rng, m = np.random.default_rng(0), 300
    obs = pd.DataFrame({"batch": rng.choice(["p", "q", "r"], m), "donor": rng.integers(20, size=m)})
    x = rng.normal(3, 1, (m, 12))
    obs["age"] = x[:, 0] + (obs.batch == "q") + rng.normal(size=m)
    return x, obs.set_axis([f"cell{i}" for i in range(m)])


def test_annotations_beside_a_factor_store(cells, tmp_path):
    (x, obs), path, store = cells, tmp_path / "cells.h5ad", tmp_path / "f.zarr"
    pytest.importorskip("anndata").AnnData(x, obs).write_h5ad(path)
    fk.factor(path, k=12, out=store)
    options = {"ridge": 7, "scale": True, "errors": "clustered"}
    sources = {"covariates": f"{path}::obs::batch", "groups": f"{path}::obs/donor"}
    model = fk.fit(factors=store, y=f"{path}::obs/age", **sources, **options)
    plain = fk.fit(
        x, obs.age.to_numpy(), covariates=obs.batch.tolist(), groups=obs.donor.to_numpy(), **options
    )
    assert_allclose(model.coefficients().to_numpy(), plain.coefficients().to_numpy(), rtol=1e-5, atol=1e-7)
    assert_allclose(model.predict(x, covariates=obs), model.predict(factors=store, covariates=obs), atol=1e-7)


def test_a_table_does_without_the_columns_that_serve_another_end(cells, tmp_path):
    x, obs = cells
    obs.assign(x=x[:, 0], z=x[:, 1]).to_csv(path := tmp_path / "t.csv", index=False)
    model = fk.fit(path, f"{path}::age", covariates=f"{path}::batch", absorb=f"{path}::donor")
    assert (model.names, model.covariate_names) == (["x", "z"], ["batch=q", "batch=r"])
    assert_allclose(model.score(path, y=f"{path}::age", covariates=path, absorb=path), model.r2)


def test_several_complex_targets(cells):
    (x, obs), rng = cells, np.random.default_rng(1)
    u, y = x[:, :2] + 1j * x[:, 2:4], x[:, 4:6] + 1j * rng.normal(size=(300, 2))
    donors = np.eye(20)[obs.donor]
    model = fk.fit(u, y, absorb=obs.donor.to_numpy(), groups=np.arange(300) // 3, errors="clustered")
    a = np.hstack([u, donors])
    inverse = np.linalg.pinv(a)
    assert_allclose(model.beta, (inverse @ y)[:2])
    for side, residual in enumerate((y - a @ inverse @ y).T):
        moves = (inverse[:2] * residual).reshape(2, 100, 3).sum(axis=2)
        assert_allclose(
            model.standard_errors[:, side], np.linalg.norm(moves, axis=1) * (100 / 99 * 299 / 278) ** 0.5
        )
    assert "absorbed" in model.summary()
    assert model.cv_r2 is None


@pytest.mark.parametrize("limit", ["_MOST_ENTRIES", "_SOLVED_TOGETHER"])
def test_effects_with_very_many_levels_take_passes_or_single_columns(cells, monkeypatch, limit):
    monkeypatch.setattr(effects, limit, 10)
    monkeypatch.setattr(effects, "_BLOCK_BYTES", 20_000)
    x, obs = cells
    codes, weights = (
        np.column_stack([obs.donor, np.arange(300) % 37]),
        np.abs(x[:, 3]) * (np.arange(300) > 130),
    )
    model = fk.fit(x[:, :2], x[:, 2], absorb=codes, weights=weights)
    rows = (
        np.hstack([x[:, 2::-1], np.eye(20)[codes[:, 0]], np.eye(37)[codes[:, 1]]]) * weights[:, None] ** 0.5
    )
    assert_allclose(model.beta, np.linalg.lstsq(rows[:, 1:], rows[:, 0])[0][1::-1], rtol=1e-9)


def test_effects_resume_under_another_cap_and_other_threads(tmp_path):
    rng, m = np.random.default_rng(0), 200_000
    x, y, codes = rng.normal(size=(m, 2)), rng.normal(size=m), rng.integers(400, size=(m, 2))
    options = {"absorb": codes, "errors": "robust", "checkpoint": tmp_path / "state"}
    assert fk.fit(x, y, max_passes=1, threads=1, memory="2GB", **options).status == "not_converged"
    model, whole = fk.fit(x, y, threads=2, **options), fk.fit(x, y, absorb=codes)
    assert model.resumed
    assert_allclose(model.beta, whole.beta, rtol=1e-10)


def test_more_levels_than_one_batch_has(tmp_path):
    rng, count = np.random.default_rng(0), 140_000
    who, x = rng.permutation(np.arange(2 * count) // 2), rng.normal(size=2 * count)
    rows = pd.DataFrame(
        {"x": x, "y": x + who % 7 + rng.normal(size=2 * count), "who": [f"p{i}" for i in who]}
    )
    rows.to_parquet(path := tmp_path / "t.parquet")
    fk.fit(f"{path}::x", f"{path}::y", absorb=f"{path}::who", out=tmp_path / "m.h5")
    rest = rows[["x", "y"]] - rows[["x", "y"]].groupby(who).transform("mean")
    fitted = rows.y - rest.y + rest.x * (rest.x @ rest.y) / (rest.x @ rest.x)
    assert_allclose(fk.load_model(tmp_path / "m.h5").predict(rows, absorb=path), fitted, atol=1e-9)


@pytest.mark.parametrize("family", ["linear", "logistic"])
def test_a_stopped_fit_resumes_and_only_with_the_same_groups(cells, tmp_path, family):
    (x, obs), saved = cells, tmp_path / "state"
    y, groups = (obs.age > 3).to_numpy(float), obs.donor.to_numpy()
    options = {"covariates": obs.batch, "ridge": [1, 30], "errors": "clustered", "family": family}
    assert fk.fit(x, y, groups=groups, checkpoint=saved, max_passes=1.5, **options).status == "not_converged"
    with pytest.raises(fk.InputError, match="groups"):
        fk.fit(x, y, groups=np.roll(groups, 1), checkpoint=saved, **options)
    model, whole = (fk.fit(x, y, groups=groups, checkpoint=path, **options) for path in (saved, None))
    assert model.resumed
    pd.testing.assert_frame_equal(model.coefficients(), whole.coefficients(), rtol=1e-6)


def test_on_a_cluster(cells):
    (x, obs), distributed = cells, pytest.importorskip("distributed")
    rows = obs[["batch"]].assign(x=x[:, 0], site=[f"site {i % 70}x" for i in range(300)])
    for options in {"absorb": obs.donor}, {"covariates": x[:, 1], "ridge": 2}:
        options |= {"groups": obs.donor, "errors": "clustered"}
        with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
            model = fk.fit(rows, obs.age, client=client, **options)
        pd.testing.assert_frame_equal(model.coefficients(), fk.fit(rows, obs.age, **options).coefficients())


def test_dates_and_codes_are_the_same_levels_in_any_format(cells, tmp_path):
    x, obs = cells
    rows = pd.DataFrame(
        {"x": x[:, 0], "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(obs.donor.to_numpy() % 3, "D")}
    )
    rows["flag"], rows["code"] = x[:, 1] > 3, np.where(x[:, 2] > 3, "01", np.where(x[:, 3] > 3, "ab", "cd"))
    model = fk.fit(rows, obs.age.to_numpy(), categorical=["day", "flag", "code"])
    assert model.names == ["x", "day=2024-01-02", "day=2024-01-03", "flag=True", "code=ab", "code=cd"]
    some = rows[rows.code == "01"]
    some.to_csv(tmp_path / "new.csv", index=False)
    assert_allclose(model.predict(tmp_path / "new.csv"), model.predict(some))
    rows.to_csv(tmp_path / "all.csv", index=False)
    from_text = fk.fit(tmp_path / "all.csv", obs.age.to_numpy(), categorical=["day", "flag", "code"])
    assert_allclose(from_text.predict(rows), model.predict(rows))
