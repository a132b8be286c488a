"""Categories, covariates, scales, groups and fixed effects, against dummies that are made by hand."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.special import expit

import fkaczmarz as fk
from honesty_search.searches import FINDINGS, examine

pytestmark = pytest.mark.filterwarnings("ignore::fkaczmarz.InputWarning")


@pytest.fixture
def frame():
    rng, m = np.random.default_rng(0), 400
    frame = pd.DataFrame({"x": rng.normal(size=m), "z": rng.normal(5, 30, m), "hour": rng.integers(8, 12, m)})
    frame["site"] = rng.choice(["b", "a", "c"], m)
    frame["firm"] = rng.choice([f"f{i}x" for i in range(60)], m)
    frame["y"] = frame.x + 0.02 * frame.z + (frame.site == "b") + 0.3 * frame.hour + rng.normal(size=m)
    return frame


def dummies(column, first=0):
    return pd.get_dummies(column).to_numpy(float)[:, first:]


def penalised(free, x, y, ridge, family="linear", weights=None):
    """By Newton's method: the intercept, the coefficients of ``free``, and those of ``x``, which alone are shrunk."""
    a = np.column_stack([np.ones(len(y)), free, x])
    penalty = ridge * (np.arange(a.shape[1]) >= a.shape[1] - x.shape[1])
    weights, beta = np.ones(len(y)) if weights is None else weights, np.zeros(a.shape[1])
    for _ in range(2 if family == "linear" else 30):
        mean = {"linear": np.asarray, "logistic": expit, "poisson": np.exp}[family](a @ beta)
        curvature = weights * {"linear": 1, "logistic": mean * (1 - mean), "poisson": mean}[family]
        gradient = a.T @ (weights * (mean - y)) + penalty * beta
        beta -= np.linalg.solve(a.T @ (a * curvature[:, None]) + np.diag(penalty), gradient)
    return beta


def everything(model):
    return np.hstack(
        [model.intercept, [] if model.covariate_beta is None else model.covariate_beta, model.beta]
    )


def saved(frame, path):
    frame.to_csv(path, index=False) if path.suffix == ".csv" else frame.to_parquet(path)
    return path


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_categories_and_products_are_dummies_that_a_saved_model_makes_of_new_rows(frame, tmp_path, suffix):
    path = saved(frame, tmp_path / f"t{suffix}")
    fk.fit(f"{path}::x,site,hour,site*x", f"{path}::y", categorical="hour", out=tmp_path / "m.h5")
    model = fk.load_model(tmp_path / "m.h5")
    assert model.names == ["x", "site=b", "site=c", "hour=9", "hour=10", "hour=11", "site=b*x", "site=c*x"]
    site = dummies(frame.site, 1)
    x = np.column_stack([frame.x, site, dummies(frame.hour, 1), site * frame[["x"]].to_numpy()])
    expected = penalised(x[:, :0], x, frame.y.to_numpy(), 0)
    assert_allclose(everything(model), expected, rtol=1e-8)
    new = frame[frame.site == "c"].iloc[:, ::-1].astype({"hour": float})
    assert_allclose(model.predict(new), (expected[0] + x @ expected[1:])[frame.site == "c"], rtol=1e-8)


@pytest.mark.parametrize(
    ("selection", "intercept", "width"),
    [("site*hour", True, 11), ("site,site*hour", True, 11), ("site,hour,site*hour", True, 11), ("site,hour", False, 6),
     ("site*x", True, 3), ("site*x,site*hour*x", True, 12)],
)  # fmt: skip
def test_only_the_levels_that_other_terms_span_are_left_out(frame, tmp_path, selection, intercept, width):
    path = saved(frame.astype({"hour": "category"}), tmp_path / "t.parquet")
    declared = "hour" if "hour" in selection else None
    model = fk.fit(f"{path}::{selection}", frame.y.to_numpy(), intercept=intercept, categorical=declared)
    assert len(model.beta) == model.rank == width


def test_a_ridge_shrinks_every_level_of_a_sparse_category(frame):
    model = fk.fit(frame[["x", "firm"]], frame.y, ridge=3)
    x = np.column_stack([frame.x, dummies(frame.firm)])
    assert_allclose(everything(model), penalised(x[:, :0], x, frame.y.to_numpy(), 3), atol=1e-7)
    assert "(60 columns)" in model.summary()


@pytest.mark.parametrize("ridge", [0, 2])
def test_an_update_brings_new_levels(frame, ridge):
    rows, late = frame[["x", "site"]], frame.site == "a"
    first = fk.fit(rows[~late], frame.y[~late], ridge=ridge)
    model = fk.fit(rows[late], frame.y[late], update=first)
    assert_allclose(model.predict(rows), fk.fit(rows, frame.y, ridge=ridge).predict(rows), rtol=1e-8)


def test_a_repeated_batch_is_noticed_after_new_levels(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "m.h5"
    batches = [
        (pd.DataFrame({"site": rng.choice(list(sites), 90), "x": rng.normal(size=90)}), rng.normal(size=90))
        for sites in ("km", "km", "amz", "lm")
    ]
    fk.fit(*batches[0], updatable=True, out=path)
    for count, batch in enumerate(batches[1:], 2):
        fk.fit(*batch, update=path, out=path)
        for earlier in batches[:count]:
            with pytest.raises(fk.InputError, match="already holds these rows"):
                fk.fit(*earlier, update=path)
    elsewhere = batches[3][0].replace("l", "b")
    assert fk.fit(elsewhere, batches[3][1], update=path).rows == 450


def test_an_unknown_level_is_named_or_predicts_nan(frame):
    model = fk.fit(frame[["x", "site"]], frame.y, absorb=frame.firm)
    for name in "site", "firm":
        new = frame[:3].copy()
        new.loc[1, name] = "unheard"
        with pytest.raises(fk.InputError, match="'unheard' in row 1"):
            model.predict(new, absorb=new.firm)
        assert np.isnan(model.predict(new, absorb=new.firm, missing="drop")).tolist() == [False, True, False]
    with pytest.raises(fk.InputError, match=r"fitted with `?absorb"):
        model.predict(frame)


def test_gaps_and_alignment_apply_to_every_source(frame):
    frame.index = [f"row{i}" for i in range(len(frame))]
    frame.loc["row0", ["site", "y"]] = "0 only here", np.nan
    frame.loc["row1", "site"] = frame.loc["row2", "firm"] = None
    mixed, whole = frame.sample(frac=1, random_state=0), frame[3:]

    def fit(rows, beside, **options):
        sources = {"covariates": beside[["site", "z"]], "absorb": beside.firm, "groups": beside.hour}
        return fk.fit(rows[["x"]], rows.y, errors="clustered", **sources, **options)

    model = fit(frame, mixed, align=True, missing="drop")
    assert model.dropped_rows == 3
    pd.testing.assert_frame_equal(model.coefficients(), fit(whole, whole).coefficients(), rtol=1e-8)


@pytest.mark.parametrize("family", ["linear", "logistic", "poisson"])
@pytest.mark.parametrize("shape", ["tall", "factored", "sparse", "wide", "beyond squares", "single"])
@pytest.mark.parametrize("scale", [False, True])
def test_no_ridge_shrinks_covariates(family, shape, scale, monkeypatch, tmp_path):
    rng, (m, k) = np.random.default_rng(1), (60, 300) if shape == "wide" else (300, 8)
    u, free = rng.normal(size=(m, k)) * rng.uniform(0.3, 3, k), rng.normal(size=(m, 2)) * [1e-2, 10] + [0, 30]
    v = rng.normal(size=(k, 20)) if shape in ("factored", "single") else None
    if shape == "single":
        u, v = u.astype(np.float32), v.astype(np.float32)
    u *= rng.random(u.shape) < (0.2 if shape == "sparse" else 1)
    x, weights = u if v is None else u.astype(float) @ v.astype(float), rng.uniform(0.5, 2, m)
    signal = 0.3 * u[:, 0] + 50 * free[:, 0]
    y = {
        "linear": rng.normal(signal),
        "logistic": rng.binomial(1, expit(signal)),
        "poisson": rng.poisson(np.exp(signal)),
    }
    spreads = np.sqrt(np.cov(x.T, aweights=weights, ddof=0).diagonal()) if scale else 1
    expected = penalised(free, x / spreads, y[family], 40, family, weights)
    expected[3:] /= spreads
    if shape == "beyond squares":
        monkeypatch.setenv("FK_ROUTE", "cramped")
    given = scipy.sparse.csr_array(u) if shape == "sparse" else u
    model = fk.fit(
        given, v, y[family], covariates=free, ridge=40, family=family, weights=weights, scale=scale
    )
    assert model.status == "converged"
    assert_allclose(everything(model), expected, rtol=1e-6, atol=1e-7)
    model.save(tmp_path / "m.h5")
    if family == "linear":
        predicted = fk.predict(given, v, model=tmp_path / "m.h5", covariates=free)
        assert_allclose(predicted, expected[0] + np.hstack([free, x]) @ expected[1:], atol=1e-6)


@pytest.mark.parametrize("family", ["linear", "logistic"])
def test_the_automatic_ridge_heeds_only_the_features(frame, family):
    u, y = np.random.default_rng(2).normal(size=(400, 6)), frame.y if family == "linear" else frame.y > 3.3
    u[:, 0] = frame.x
    model = fk.fit(
        u, y, covariates=frame[["site", "z", "hour"]], categorical="hour", ridge="auto", family=family
    )
    assert model.status == "converged"
    assert model.ridges.max() < 1e8
    free = np.column_stack([dummies(frame.site, 1), frame.z, dummies(frame.hour, 1)])
    assert_allclose(everything(model), penalised(free, u, y.to_numpy(float), model.ridge, family), atol=1e-6)
    assert list(model.coefficients().index[:3]) == ["intercept", "site=b", "site=c"]


def test_covariates_that_separate_the_classes_are_refused_beside_a_ridge(frame):
    with pytest.raises(fk.InputError, match="site=b"):
        fk.fit(
            frame[["x"]],
            (frame.y > 3) | (frame.site == "b"),
            covariates=frame.site,
            family="logistic",
            ridge=1,
        )


def test_folds_keep_groups_whole(frame):
    x, y, site = frame[["x", "z"]].to_numpy(), frame.y.to_numpy(), frame.site.to_numpy()
    errors = []
    for held in (site == each for each in "abc"):
        beta = penalised(x[~held, :0], x[~held], y[~held], 5)
        errors.append(np.mean((y[held] - beta[0] - x[held] @ beta[1:]) ** 2))
    model = fk.fit(x, y, groups=site, folds=3, ridge=5)
    assert_allclose(model.cv_errors, [np.mean(errors)])
    assert model.cv_method == "grouped folds"


@pytest.mark.parametrize("family", ["linear", "logistic"])
def test_shuffled_folds_follow_the_seed(frame, family):
    first, again, other = (
        fk.fit(frame[["x"]], 1 * (frame.y > 3), family=family, folds=4, shuffle=True, seed=seed).cv_errors
        for seed in (1, 1, 2)
    )
    assert first == again != other
    assert_allclose(first, other, rtol=0.05)


def test_effects_with_a_ridge_and_a_v_predict_as_their_dummies_do(frame, tmp_path):
    rng, y = np.random.default_rng(3), frame.y.to_numpy()
    u, v = rng.normal(size=(400, 3)), rng.normal(size=(3, 7))
    path = saved(frame, tmp_path / "t.csv")
    beside = {"covariates": f"{path}::z", "absorb": f"{path}::firm,site*hour"}
    fk.fit(u, v, y, ridge=30, out=tmp_path / "m.h5", **beside)
    model = fk.load_model(tmp_path / "m.h5")
    free = np.column_stack([frame.z, dummies(frame.firm, 1), dummies(frame.site + frame.hour.astype(str), 1)])
    expected = penalised(free, u @ v, y, 30)
    assert_allclose(model.beta, expected[-7:], rtol=1e-7)
    fitted = expected[0] + np.hstack([free, u @ v]) @ expected[1:]
    assert_allclose(model.predict(u, v, **beside), fitted, atol=1e-7)
    assert_allclose(model.r2, 1 - np.mean((y - fitted) ** 2) / y.var())


def test_what_the_effects_absorb_is_named_and_gets_no_test(frame):
    frame["size"] = frame.groupby("firm").z.transform("mean") + 0.1 * frame.hour
    frame["twin"] = frame.x + frame["size"]
    options = {"absorb": frame[["firm", "hour"]], "errors": "classical"}
    model = fk.fit(frame[["z", "size", "x", "twin"]], frame.y, **options)
    assert any("absorb size:" in each for each in model.warnings)
    assert model.undetermined.tolist() == [1, 2, 3]
    plain = fk.fit(frame[["z", "x"]], frame.y, **options)
    assert_allclose([model.beta[0], model.standard_errors[0]], [plain.beta[0], plain.standard_errors[0]])


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"errors": "clustered"}, "needs each row's group"),
        ({"errors": "clustered", "groups": ["a"] * 400}, "only the group 'a'"),
        ({"covariates": np.array(["a"] * 400)}, "only the level 'a'"),
        (
            {"covariates": pd.DataFrame({"note": [f"w{i // 2 if i < 40 else i}" for i in range(400)]})},
            "ids or free",
        ),
        ({"absorb": np.arange(400)}, "a level for every row"),
        ({"absorb": np.arange(400) % 3, "folds": 2}, "held out"),
        ({"absorb": np.arange(400) % 3, "family": "poisson"}, "only for"),
        ({"groups": np.arange(400) % 3, "folds": 4}, "only 3 groups"),
        ({"categorical": "hour"}, "no column"),
        ({"scale": True, "updatable": True}, "cannot be updated"),
    ],
)
def test_refusals(frame, options, said):
    with pytest.raises(fk.InputError, match=said):
        fk.fit(frame[["x"]], frame.y, **options)


def test_the_search_finds_no_false_success():
    results = [examine("terms", seed) for seed in range(12)]
    assert [str(each) for each in results if each.outcome.startswith(FINDINGS)] == []


@pytest.mark.parametrize("family", ["linear", "logistic"])
@pytest.mark.parametrize("ridge", [5, "auto"])
def test_covariates_that_depend_on_each_other_leave_beta_alone(frame, family, ridge):
    frame["region"], frame["twice"] = np.where(frame.site == "a", "east", "west"), 0.1 * frame.z + 3
    y = frame.y if family == "linear" else frame.y > 3.3
    model = fk.fit(
        frame[["x"]], y, covariates=frame[["site", "region", "z", "twice"]], ridge=ridge, family=family
    )
    free = np.column_stack([dummies(frame.site, 1), frame.z])
    assert model.status != "not_converged"
    assert_allclose(
        model.beta, penalised(free, frame[["x"]], y.to_numpy(float), model.ridge, family)[-1:], rtol=1e-6
    )


@pytest.mark.parametrize(("rows", "columns"), [(60, 400), (200, 5)])
def test_clustered_errors_under_a_ridge_with_covariates(rows, columns):
    rng = np.random.default_rng(4)
    u, free, y = rng.normal(size=(rows, columns)), rng.normal(3, 1, (rows, 2)), rng.normal(size=rows)
    groups, weights = rng.permutation(rows) % 15, rng.uniform(0.5, 2, rows)
    model = fk.fit(u, y, covariates=free, ridge=300, groups=groups, errors="clustered", weights=weights)
    a = np.column_stack([np.ones(rows), free, u])
    estimator = np.linalg.solve(
        a.T @ (a * weights[:, None]) + np.diag([0] * 3 + [300] * columns), a.T * weights
    )
    moves = (estimator * (y - a @ estimator @ y)) @ np.eye(15)[groups]
    factor = 15 / 14 * (rows - 1) / (rows - np.trace(a @ estimator))
    assert_allclose(
        model.coefficients()["standard_error"], np.linalg.norm(moves, axis=1) * factor**0.5, rtol=1e-6
    )
