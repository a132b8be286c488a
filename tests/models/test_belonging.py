"""Means, factors and stores that do not belong to a model are refused or applied rightly, and all others are taken."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from sklearn.feature_selection import SelectFromModel

import fkaczmarz as fk
from fkaczmarz.sklearn import Classifier, Regressor
from fkaczmarz_cli.main import commands

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def problem(seed=0, level=10.0, k=3):
    """X, y, X's means and its first k principal components."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 8)) + 0.1 * rng.normal(size=(500, 8))
    x += level * rng.uniform(1, 2, 8)
    mean = x.mean(0)
    return (
        x,
        x @ rng.random(8) + rng.normal(size=500),
        mean,
        np.linalg.svd(x - mean, full_matrices=False)[2][:k],
    )


@pytest.mark.parametrize(("level", "rows"), [(10, 500), (10, 40), (0.2, 500)])
@pytest.mark.parametrize("form", ["plain", "scaled", "mixed", "no V", "classes"])
def test_means_for_scores_that_were_never_centred(level, rows, form):
    x, y, mean, v = problem(level=level)
    u, options = x @ v.T, {}
    if form == "scaled":
        u, options = u / 7, {"x_scale": np.full(8, 7.0)}
    elif form == "mixed":
        mix = np.triu(np.ones((3, 3)))
        u, v = u @ np.linalg.inv(mix), mix @ v
    elif form == "no V":
        u, v = x, None
    elif form == "classes":
        y, options = y > np.median(y), {"family": "logistic", "ridge": 1}
    with pytest.raises(fk.InputError, match=r"is not centred.*`as_is=True`"):
        fk.fit(u[:rows], v, y[:rows], x_mean=mean, **options)
    assert "is not centred" in fk.fit(u[:rows], v, y[:rows], x_mean=mean, as_is=True, **options).warnings[0]


@pytest.mark.parametrize("seed", range(6))
def test_any_choice_of_centred_scores_takes_its_means(seed):
    x, y, mean, v = problem(seed, level=[10, 0.5][seed % 2])
    u = (x - mean) @ v.T
    models = [fk.fit(u[rows], v, y[rows], x_mean=mean) for rows in (slice(2), slice(9), y > np.median(y))]
    models += [fk.fit(u, v, y, x_mean=mean, weights=np.exp(u[:, 0] / u[:, 0].std()))]
    models += [fk.fit(u[:1], v, y[:1], update=models[-1])]
    for model in models:
        assert model.predict(x) == pytest.approx(model.predict(u, v.astype(np.float32)), abs=1e-4)


@pytest.mark.parametrize("count", [1, 5, 40, 500])
def test_a_model_without_means_takes_only_centred_rows(count):
    x, y, mean, v = problem()
    u = (x - mean) @ v.T
    for rows in slice(None), slice(200), y > np.median(y):
        model = fk.fit(u[rows], v, y[rows])
        assert model.predict((x - mean)[:count]) == pytest.approx(model.predict(u[:count], v))
        if count > 5 or isinstance(rows, slice):
            with pytest.raises(fk.InputError, match="without `x_mean`"):
                model.predict(x[:count])


@pytest.mark.parametrize("seed", range(4))
def test_standardized_rows_are_told_from_scores_of_the_same_shape(seed):
    x, y, mean, _ = problem(seed)
    x = (x - mean) / x.std(0)
    v = np.linalg.svd(x, full_matrices=False)[2]
    model = fk.fit(x[:400] @ v.T, v, y[:400], x_mean=np.zeros(8))
    for rows in x[400:], x[400:405]:
        assert model.predict(rows) == pytest.approx(model.predict(rows @ v.T, v))
        with pytest.raises(fk.InputError, match="pass V"):
            model.predict(rows @ v.T)


@pytest.mark.parametrize("options", [{}, {"scale": True}, {"center": False}])
def test_another_factor_store_is_predicted_with_its_own_means_and_scales(options):
    x, y, _, _ = problem()
    new = x[y > np.median(y)]
    fk.factor(x, 3, out="old.zarr", scale=True), fk.factor(new, 8, out="new.zarr", **options)
    for model in fk.fit(factors="old.zarr", y=y), fk.fit(x, np.column_stack([y, -y])):
        assert model.predict(factors="new.zarr") == pytest.approx(model.intercept + new @ model.beta)
    with pytest.raises(fk.InputError):
        fk.fit(factors="new.zarr", y=y[:250], update=fk.fit(factors="old.zarr", y=y))


def test_a_model_of_a_stores_bare_factors_takes_only_that_store():
    x, y, _, _ = problem()
    fk.factor(x, 3, out="old.zarr", scale=True), fk.factor(x[:200], 3, out="new.zarr", scale=True)
    model = fk.fit("old.zarr::u", "old.zarr::v", y)
    assert model.score(factors="old.zarr", y=y) == pytest.approx(model.r2)
    with pytest.raises(fk.InputError, match="without `x_mean`"):
        model.predict(factors="new.zarr")


def test_as_is_takes_any_v_and_reports_it():
    x, y, mean, v = problem()
    u = (x - mean) @ v.T
    model = fk.fit(u, v, y, out="model.h5")
    assert model.predict(-u, -v, as_is=True) == pytest.approx(model.predict(u, v))
    assert "V differs" in model.predict(-u, -v, y=y, as_is=True)["warnings"][0]
    np.savez("new.npz", u=-u, v=-v)
    line = [
        "predict",
        "--model",
        "model.h5",
        "--u",
        "new.npz::u",
        "--v",
        "new.npz::v",
        "--out",
        "p.npy",
        "--json",
    ]
    refused, taken = (CliRunner().invoke(commands, line + more) for more in ([], ["--as-is"]))
    assert refused.exit_code and "--as-is" in json.loads(taken.stdout)["warnings"][0]


@pytest.mark.parametrize(
    ("call", "option"), [(fk.fit, "coefficients"), (fk.fit, "history"), (fk.solve, "history")]
)
def test_csv_is_not_written_under_the_name_of_another_format(call, option, tmp_path):
    with pytest.raises(fk.InputError, match=r"End its name in \.csv"):
        call(*problem()[:2], **{option: "book.xlsx"})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", [str, object])
def test_any_text_is_a_class_of_the_estimator(kind):
    x, y, _, _ = problem()
    codes = np.digitize(y, np.quantile(y, [0.3, 0.6]))
    labels = np.array(["", "NaT", "x"], kind)
    assert np.array_equal(
        Classifier().fit(x, labels[codes]).predict(x), labels[Classifier().fit(x, codes).predict(x)]
    )


def test_a_selector_ranks_the_columns_of_u():
    x, _, _, _ = problem()
    selector = SelectFromModel(Regressor(np.eye(3, 9)[::-1]), importance_getter="u_coef_")
    assert np.array_equal(selector.fit_transform(x[:, :3], x[:, 2]), x[:, 2:3])
