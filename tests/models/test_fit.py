"""Coefficients, scores and standard errors, against the formed matrix."""

import warnings

import numpy as np
import pytest
import scipy.sparse

import fkaczmarz as fk
from problems import conditioned, error
from regressions import answer, deny_summary, factors, fold_errors, operator, use_gram_matrices

RIDGES = [300.0, 0.0, 3.0, 3e4, 30.0]


@pytest.fixture(params=["qr", "gram"])
def route(request, monkeypatch):
    if request.param == "gram":
        use_gram_matrices(monkeypatch)
    return request.param


@pytest.mark.parametrize(
    ("form", "complex", "weighted", "intercept", "n"),
    [
        (np.asarray, False, False, True, 9),
        (np.asarray, True, True, True, 4),
        (np.asarray, False, True, False, None),
        (scipy.sparse.csr_array, False, True, True, None),
        (scipy.sparse.csc_array, True, False, True, 9),
    ],
)
@pytest.mark.parametrize("errors", ["classical", "robust"])
def test_everything_equals_the_formed_matrix(route, errors, form, complex, weighted, intercept, n):
    u, v, y = factors(203, n=n or 6, sides=3, complex=complex)
    rng = np.random.default_rng(1)
    u[:, :4] *= rng.random((203, 4)) < 0.3
    x, w = u @ v if n else u, rng.random(203) * (np.arange(203) % 9 > 0) if weighted else np.ones(203)
    options = {"weights": w if weighted else None, "intercept": intercept, "errors": errors}
    model = fk.fit(form(u), v if n else None, y, ridge=RIDGES, folds=4, **options)
    scores, rows = fold_errors(x, y, RIDGES, 4, w, intercept), np.count_nonzero(w)
    assert model.status == "converged" and model.rows == rows and model.ridges.tolist() == RIDGES
    assert model.cv_errors == pytest.approx(scores, rel=1e-9)
    assert model.ridge.tolist() == [RIDGES[best] for best in scores.argmin(axis=0)]
    assert model.passes == pytest.approx(1 + len(set(model.ridge)) * (errors == "robust"))
    for side, (target, ridge) in enumerate(zip(y.T, model.ridge, strict=True)):
        linear = operator(x, ridge, w, intercept)
        hat, truth = linear[0] + x @ linear[1:], linear @ target
        squares, spare = np.abs(target - hat @ target) ** 2, rows - np.trace(hat).real
        assert np.append(model.intercept[side], model.beta[:, side]) == pytest.approx(truth, rel=1e-9)
        spread = w @ np.abs(target - intercept * np.average(target, weights=w)) ** 2
        assert model.r2[side] == pytest.approx(1 - w @ squares / spread, rel=1e-9)
        assert model.rmse[side] == pytest.approx(np.average(squares, weights=w) ** 0.5, rel=1e-9)
        assert model.degrees_of_freedom[side] == pytest.approx(spare, rel=1e-9)
        variances = rows * squares if errors == "robust" else w @ squares / np.where(w > 0, w, 1)
        found = np.append(model.intercept_error[side], model.standard_errors[:, side])
        assert found == pytest.approx(np.sqrt(np.abs(linear) ** 2 @ variances / spare), rel=1e-8)


def test_generalized_cross_validation():
    m = 80
    u, v, y = factors(m)
    x, ridges = u @ v, [0.5, 5, 50, 500]
    hats = [(linear := operator(x, ridge))[0] + x @ linear[1:] for ridge in ridges]
    scores = [np.mean((y - hat @ y) ** 2) / (1 - np.trace(hat) / m) ** 2 for hat in hats]
    model = fk.fit(u, v, y, ridge="0.5, 5,50,500")
    assert model.cv_errors == pytest.approx(scores, rel=1e-9) and model.ridge == ridges[np.argmin(scores)]
    assert model.cv_r2 == pytest.approx(1 - min(scores) / y.var())
    assert fk.fit(u, v, y, ridge=5).cv_errors == pytest.approx(scores[1:2], rel=1e-9)


@pytest.mark.parametrize("scale", [1e-60, 1, 1e60])
def test_the_automatic_grid_follows_the_spectrum(scale):
    u, v, y = factors(80)
    model, plain = (
        fk.fit(u * scale, v, y / scale, ridge="auto", folds=5),
        fk.fit(u, v, y, ridge="auto", folds=5),
    )
    assert model.ridges[0] < model.ridge < model.ridges[-1] and not model.warnings
    assert model.ridge == pytest.approx(plain.ridge * scale**2)
    assert error(model.beta * scale**2, answer(u @ v, y, plain.ridge)[1]) < 1e-10


@pytest.mark.parametrize(("ridges", "end"), [([1e5, 1e7, 1e6], "smallest"), ([0, 1], "largest"), (5, None)])
def test_the_edge_of_the_list_is_pointed_out(ridges, end):
    notes = fk.fit(*factors(400, seed=2), ridge=ridges).warnings
    assert [end in note and "edge" in note for note in notes] == [True] * bool(end)


def test_nothing_lies_below_a_ridge_of_zero():
    u, v, _ = factors()
    model = fk.fit(u, v, u[:, 0], ridge=[0, 1])
    assert model.ridge == 0 and not model.warnings


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_huge_offsets_cost_no_digits(route, form):
    u, _, y = factors(500)
    u, y, offsets = np.round(u * 64) / 64, np.round(y * 64) / 64, np.array([0, 1e12, 0, -1.7e9, 0, 1e6])
    u[:, 0] *= u[:, 2] > 3
    plain = fk.fit(u, None, y, folds=3, errors="robust")
    model = fk.fit(form(u + offsets), None, y + 1e13, folds=3, errors="robust")
    assert model.status == "converged" and error(model.beta, answer(u, y)[1]) < 1e-11
    assert model.intercept == pytest.approx(plain.intercept + 1e13 - offsets @ plain.beta, rel=1e-12)
    for name in ("r2", "cv_errors", "standard_errors"):
        assert getattr(model, name) == pytest.approx(getattr(plain, name), rel=1e-10)


def test_a_shift_that_misses_the_rows_that_count_is_corrected(route):
    u, _, y = factors(4000)
    weights = np.full(4000, 1e-40)
    weights[100:130], u[100:130] = 1, np.round(u[100:130] * 64) / 64
    truth = answer(u[100:130], y[100:130])[1]
    u[100:130] += 1e7
    assert error(fk.fit(u, None, y, weights=weights).beta, truth) < 1e-11


@pytest.mark.parametrize("ridge", [0, 2.0])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_constant_and_dummy_columns(route, form, ridge):
    """The last level occurs in one fold only, so the other folds have a smaller rank again."""
    u, _, y = factors(600)
    levels = np.where(np.arange(600) > 580, 4, np.arange(600) % 4)
    u = np.column_stack([u, np.full(600, 0.1), np.eye(5)[levels], np.zeros(600), np.arange(600) > 449])
    model = fk.fit(form(u), None, y + levels, ridge=ridge, folds=4)
    intercept, beta = answer(u, y + levels, ridge)
    assert model.status == "converged" and model.rank == 11 and model.passes <= 2
    assert error(model.beta, beta) < 1e-9 and model.intercept == pytest.approx(intercept, rel=1e-9)
    assert model.cv_errors == pytest.approx(fold_errors(u, y + levels, [ridge], 4), rel=1e-8)


@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize(("weakest", "noise"), [(1, 1e-9), (1e-4, 1e-3), (1e-7, 1e-9)])
def test_a_second_pass_recovers_what_the_gram_matrix_loses(weakest, noise, complex, monkeypatch):
    rng = np.random.default_rng(0)
    u = conditioned(rng, 900, 8, 5, complex) + 0.1
    u[:, 2] = u[:, 0] - u[:, 5] + weakest * u[:, 2]
    y = 3 + u @ rng.standard_normal(8) + noise * rng.standard_normal(900) / 30
    options = {"ridge": [0, 1e-13], "folds": 3, "errors": "classical", "tol": 1e-5}
    by_qr = fk.fit(u, None, y, **options)
    use_gram_matrices(monkeypatch)
    model = fk.fit(u, None, y, **options)
    assert model.passes == pytest.approx(2) and model.status == "converged"
    assert error(model.beta, answer(u, y, model.ridge)[1]) < max(1e-12, 10 * model.error_estimate)
    for name in ("rmse", "cv_errors", "standard_errors"):
        assert getattr(model, name) == pytest.approx(getattr(by_qr, name), rel=1e-5, abs=0)


@pytest.mark.parametrize("condition", [1e2, 1e3, 1e5, 1e9])
def test_the_status_is_honest(route, condition):
    rng = np.random.default_rng(0)
    u = conditioned(rng, 300, 12, condition)
    u, truth = np.round((u - u.mean(axis=0)) * 2.0**40), rng.integers(-9, 9, 12).astype(float)
    model = fk.fit(u, None, u @ truth + 2.0**30)
    assert error(model.beta, truth) <= 10 * max(model.error_estimate, 1e-16)
    assert model.status == "converged"


@pytest.mark.parametrize("ridge", [0, "auto"])
def test_surplus_components_give_sane_coefficients(route, ridge):
    from sklearn.decomposition import PCA

    u, v, y = factors(500, k=4, n=12)
    x = (u @ v).astype(np.float32)
    pca = PCA(7, svd_solver="full")
    model = fk.fit(pca.fit_transform(x), pca.components_, y, x_mean=pca.mean_, ridge=ridge, folds=5)
    intercept, beta = answer(u @ v, y, model.ridge)
    assert error(model.beta, beta) < 0.01 and model.predict(x) == pytest.approx(
        intercept + x @ beta, abs=1e-3
    )


def test_without_an_intercept_a_fit_is_a_solve():
    """Even where the error of centring, in a surplus component, would make a fine intercept."""
    from sklearn.decomposition import PCA

    u, v, y = factors(2000, k=4, n=12)
    pca = PCA(6, svd_solver="full")
    sources = pca.fit_transform((u @ v + 100).astype(np.float32)), pca.components_, y
    model, solution = fk.fit(*sources, intercept=False), fk.solve(*sources)
    assert model.rank == solution.rank == 4 and error(model.beta, solution.beta) < 1e-9


def test_rounding_at_the_size_of_an_offset_is_not_fitted(route):
    u, _, y = factors(500, k=3)
    u = np.column_stack([u, u[:, 0] + u[:, 1]])
    model = fk.fit((u + 3000).astype(np.float32), None, y)
    assert model.rank == 3 and error(model.beta, answer(u, y)[1]) < 1e-3


def test_columns_in_very_different_units_keep_their_scores():
    u, _, y = factors(200)
    scales = np.array([1e9, 1, 1e-4, 1, 1e6, 1])
    model = fk.fit(u * scales, None, y, ridge=[1e-9, 1e-6, 10, 1e15], folds=3)
    each = [fk.fit(u * scales, None, y, ridge=ridge, folds=3).cv_errors[0] for ridge in model.ridges]
    assert model.cv_errors == pytest.approx(each, rel=1e-9)


@pytest.mark.parametrize("intercept", [True, False])
def test_the_means_of_x_make_the_model_apply_to_raw_rows(intercept):
    u, v, y = factors()
    means = np.arange(9.0) * 10
    model = fk.fit(u, v, y, x_mean=means, intercept=intercept, errors="classical")
    linear = operator(u @ v, intercept=intercept)
    fitted, raw = linear[0] @ y + u @ v @ linear[1:] @ y, linear[0] - means @ linear[1:]
    assert model.intercept == pytest.approx(raw @ y)
    assert model.intercept_error == pytest.approx(
        np.linalg.norm(raw) * np.linalg.norm(y - fitted) / (394 - intercept) ** 0.5
    )
    assert model.predict(u @ v + means) == pytest.approx(fitted) == model.predict(u, v)


def test_singular_values_and_rcond():
    u, v, y = factors()
    left, s, right = np.linalg.svd((u - u.mean(axis=0)) @ v, full_matrices=False)
    model = fk.fit(left[:, :6], right[:6], y, s=s[:6], rcond=(s[2] + s[3]) / 2 / s[0])
    assert model.rank == 3 and error(model.beta, right[:3].T @ (y @ left[:, :3] / s[:3])) < 1e-10


@pytest.mark.parametrize("heavy", [1, 3])
@pytest.mark.parametrize("intercept", [True, False])
def test_rows_that_hide_the_others_give_no_wrong_answer(heavy, intercept):
    u, _, _ = factors()
    truth, weights = np.arange(6.0), np.append(np.full(heavy, 1e40), np.ones(400 - heavy))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fk.ConvergenceWarning)
        model = fk.fit(u, None, u @ truth + 2 * intercept, weights=weights, intercept=intercept)
    assert model.status == "converged" and error(model.beta, truth) < 1e-10


def test_degenerate_problems():
    u, v, y = factors(20)
    level = fk.fit(u, v, np.full(20, 0.1), ridge="auto")
    assert (level.intercept, level.r2, level.rmse, level.status) == (
        0.1,
        1,
        0,
        "converged",
    ) and not level.beta.any()
    blank = fk.fit(np.ones((20, 6)), v, y, ridge="auto", folds=2, errors="robust")
    assert blank.intercept == pytest.approx(y.mean()) and blank.rank == 0 and not blank.beta.any()
    assert blank.intercept_error == pytest.approx(y.std(ddof=1) / 20**0.5)
    single = fk.fit(u[:1], v, y[:1], errors="classical")
    assert single.intercept == y[0] and np.isnan(single.standard_errors).all()
    assert "no degrees of freedom" in single.warnings[0]


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("m", "ridge", "intercept"), [(400, 0, True), (400, 40, True), (400, 0, False), (5, 1, True)]
)
def test_without_room_for_a_summary(m, ridge, intercept, form, monkeypatch):
    u, v, y = factors(m, sides=2)
    u[:, :3] *= u[:, 3:] > 2
    u[:, 5] += 1e7 * intercept
    weights = np.linspace(0, 2, m)
    whole = fk.fit(u, v, y, ridge=ridge, intercept=intercept, weights=weights)
    deny_summary(monkeypatch)
    model = fk.fit(form(u), v, y, ridge=ridge, intercept=intercept, weights=weights)
    assert model.status == "converged" and model.cv_errors is None and error(model.beta, whole.beta) < 1e-7
    for name in ("intercept", "r2", "rmse"):
        assert getattr(model, name) == pytest.approx(getattr(whole, name), rel=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ridge": "best"}, "`ridge` is 'best'"),
        ({"ridge": [1, -1]}, "A value of `ridge` is -1"),
        ({"ridge": []}, r"`ridge` is \[\]"),
        ({"ridge": "1,nan"}, "is nan"),
        ({"folds": 1}, "at least 2"),
        ({"folds": 21}, "only 20 rows"),
        ({"folds": 4, "weights": np.arange(20.0) // 17}, "only 3 rows"),
        ({"weights": np.zeros(20)}, "nothing to fit"),
        ({"errors": "HC3"}, "classical or robust"),
        ({"missing": "skip"}, "error or drop"),
        ({"intercept": "no"}, "True or False"),
        ({"x_mean": np.ones(6)}, "needs 9 entries"),
        ({"x_mean": np.full(9, np.nan)}, "x_mean has NaN"),
        ({"out": "model.npy"}, "end its name in .h5"),
        ({"update": 3}, "a model or the path of one"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(fk.InputError, match=words):
        fk.fit(*factors(20), **options)


def test_solve_points_to_fit_where_a_constant_would_do_better():
    u, v, y = factors()
    assert not fk.solve(u, v, y - 7).warnings and not fk.solve(u[:, :1] * 0 + 1, None, 0 * y + 0.1).warnings
    (note,) = fk.solve(u - u.mean(axis=0), v, np.column_stack([y - y.mean(), y])).warnings
    assert "fk fit" in note


@pytest.mark.parametrize("family", ["linear", "logistic", "poisson"])
@pytest.mark.parametrize(("k", "used"), [(3, 45), (3, 12), (300, 45)])
def test_folds_split_the_rows_that_a_mask_of_weights_leaves(family, k, used):
    x, y = np.random.default_rng(0).normal(size=(60, k)), np.arange(60) % 2
    options = {"family": family, "ridge": [1, 100], "folds": 5}
    masked = fk.fit(x, y, weights=1.0 * (np.arange(60) < used), **options)
    assert masked.cv_errors == pytest.approx(fk.fit(x[:used], y[:used], **options).cv_errors, rel=1e-6)
