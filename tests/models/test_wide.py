"""Fits without k × k matrices: by conjugate gradients, and in the dimension of the rows."""

import warnings
from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.sparse as sp

import fkaczmarz as fk
from fkaczmarz.io.arrays.sparse.store import SparseStore
from fkaczmarz.linalg.iterative.cg import Krylov, Shifted, iterate
from fkaczmarz.solvers.matrix_free.normal import Normal
from fkaczmarz.solvers.problem.plan import make_plan
from honesty_search import searches
from honesty_search.exact import Exact
from problems import error, gaussian
from regressions import answer, deny_summary, fold_errors, operator


def quiet_fit(*sources, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fk.ConvergenceWarning)
        return fk.fit(*sources, threads=1, **options)


def words(m, k, each=8, sides=(), seed=0):
    rng, popularity = np.random.default_rng(seed), 1 / (np.arange(k) + 10)
    columns = rng.choice(k, m * each, p=popularity / popularity.sum())
    u = sp.csr_array((rng.random(m * each), columns, np.arange(m + 1) * each), (m, k))
    return u, 3 + u @ gaussian(rng, k, *sides) + gaussian(rng, m, *sides)


def dummies(m, *levels):
    """Groups of dummies, beside an age and an income."""
    rng = np.random.default_rng(0)
    groups = [np.eye(count)[np.minimum(rng.geometric(3 / count, m), count) - 1] for count in levels]
    u = np.column_stack([*groups, rng.integers(18, 80, m), np.round(rng.lognormal(10.5, 0.6, m))])
    return u, u[:, :-1] @ gaussian(rng, u.shape[1] - 1) + 1e-5 * u[:, -1] + gaussian(rng, m)


@pytest.fixture
def cramped(monkeypatch):
    deny_summary(monkeypatch)


def test_shifted_systems_follow_one_run_of_conjugate_gradients():
    rng = np.random.default_rng(0)
    a, b, c = gaussian(rng, 30, 12), gaussian(rng, 12, 2), gaussian(rng, 5, 12)
    a, shifts, owners = a.T @ a, np.array([0, 0.5, 1e3]), np.tile([0, 1], (5, 1))
    state, shifted = Krylov.start(b), Shifted.start(3, 2, c @ b)
    direction = state.direction
    for _ in iterate(a.__matmul__, state, 1e-26):
        shifted.follow(state, shifts, c @ direction, owners)
        direction = state.direction
    for shift, image in zip(shifts, shifted.images, strict=True):
        assert error(image, c @ np.linalg.solve(a + shift * np.eye(12), b)) < 1e-10


@pytest.mark.parametrize(("m", "k"), [(600, 150), (100, 400)])
@pytest.mark.parametrize("n", [None, 40, 500])
def test_a_ridge_is_proven_without_probes_or_warnings(m, k, n, cramped):
    (u, y), weights = words(m, k), np.arange(m) % 3.0
    v = n and gaussian(np.random.default_rng(1), k, n) / n**0.5
    model = fk.fit(u, v, y, ridge=1.0, weights=weights)
    intercept, beta = answer(u.toarray() if v is None else u @ v, y, 1.0, weights)
    assert (model.status, model.warnings) == ("converged", []) and model.passes < 70
    assert error(model.beta, beta) < 1e-8 and model.intercept == pytest.approx(intercept, rel=1e-7)


@pytest.mark.parametrize("levels", [(60, 20, 7), (9,) * 12], ids=["three groups", "more than the probes"])
def test_fixed_effects_beside_an_unscaled_column_get_the_shortest_answer(levels, cramped):
    u, y = dummies(800, *levels)
    model = fk.fit(sp.csr_array(u), None, y)
    assert model.status == "converged" and model.passes < 150 and "the shortest" in model.warnings[-1]
    assert error(model.beta, answer(u, y)[1]) < 1e-7


def test_a_best_fit_that_may_not_be_the_shortest_says_so(cramped, monkeypatch):
    monkeypatch.setattr("fkaczmarz.solvers.matrix_free.solving._MOST_PROBES", 0)
    monkeypatch.setattr("fkaczmarz.solvers.matrix_free.solving.MOST_STEPS", 100)
    u, y = dummies(800, *(9,) * 12)
    model, (intercept, beta) = fk.fit(u, None, y), answer(u, y)
    assert model.status == "not_converged" and "not shown to be the shortest" in str(model.warnings)
    assert 1e-7 < error(model.beta, beta) <= model.error_estimate
    assert error(model.intercept + u @ model.beta, intercept + u @ beta) < 1e-8


@pytest.mark.parametrize("smallest", [1, 1e-7], ids=["counts", "and a tiny column"])
def test_far_more_words_than_rows_get_the_shortest_answer(smallest, cramped):
    u, y = words(150, 2000, each=30)
    u = u @ sp.diags_array(np.append(smallest, np.ones(1999)))
    model = fk.fit(u, None, y)
    assert model.status == "converged" and error(model.beta, answer(u.toarray(), y)[1]) < 1e-7


def test_more_columns_than_rows_in_wild_units_still_fit_best(cramped, monkeypatch):
    monkeypatch.setattr("fkaczmarz.solvers.matrix_free.solving.MOST_STEPS", 100)
    rng = np.random.default_rng(0)
    u, y = gaussian(rng, 100, 300) * np.geomspace(1, 1e-12, 300), gaussian(rng, 100)
    model = quiet_fit(sp.csr_array(u), None, y)
    assert model.status == "not_converged" and "not shown to be the shortest" in str(model.warnings)
    assert error(model.intercept + u @ model.beta, y) < 1e-7


@pytest.mark.parametrize("ridge", [0, 1])
@pytest.mark.parametrize("fault", ["means", "steps"])
def test_the_last_check_refuses_a_broken_step(fault, ridge, cramped, monkeypatch):
    u, y = words(300, 20)
    if fault == "means":
        right = Normal.means.fget
        monkeypatch.setattr(Normal, "means", property(lambda self: (1.01 * right(self)[0], right(self)[1])))
    else:

        def lying(apply, state, enough):
            yield from iterate(apply, state, enough)
            state.x = state.x + 1e-4

        monkeypatch.setattr("fkaczmarz.solvers.matrix_free.descent.iterate", lying)
        monkeypatch.setattr("fkaczmarz.solvers.matrix_free.solving.MOST_STEPS", 200)
    assert quiet_fit(u, None, y, ridge=ridge).status == "not_converged"


@pytest.mark.parametrize("case", ["shared", "in groups", "alone", "with 0", "with V", "complex"])
def test_folds_score_every_ridge_to_four_digits(case, cramped, monkeypatch):
    (u, y), ridges, weights = words(150, 40, sides=(2,)), [3.0, 0.01, 100.0], 1 + np.arange(150) % 3.0
    y[:, 1] = gaussian(np.random.default_rng(2), 150)
    v = gaussian(np.random.default_rng(1), 40, 25) if case == "with V" else None
    u = u + 1j * words(150, 40, seed=1)[0] if case == "complex" else u
    ridges += [0.0] * (case == "with 0")
    if room := {"in groups": 13 * y.nbytes, "alone": 1}.get(case):
        monkeypatch.setattr(
            "fkaczmarz.solvers.matrix_free.normal._held", lambda run, _: (run.problem.rows, room)
        )
    model, x = fk.fit(u, v, y, ridge=ridges, folds=3, weights=weights), u.toarray() if v is None else u @ v
    scores = fold_errors(x, y, ridges, 3, weights)
    assert model.status == "converged" and model.cv_errors == pytest.approx(scores, rel=1e-4)
    assert model.ridge.tolist() == [ridges[best] for best in scores.argmin(axis=0)]
    for side, ridge in enumerate(model.ridge):
        assert error(model.beta[:, side], answer(x, y[:, side], ridge, weights)[1]) < 1e-7


def test_auto_takes_five_folds_says_so_and_shows_one_rising_progress(cramped):
    (u, y), shown = words(200, 300), []
    model = fk.fit(u, None, y, ridge="auto", progress=lambda *call: shown.append(call))
    assert model.folds == 5 and "5 folds" in model.warnings[0]
    assert model.ridges[0] < model.ridge < model.ridges[-1]
    assert model.cv_errors[::5] == pytest.approx(fold_errors(u.toarray(), y, model.ridges[::5], 5), rel=1e-4)
    fractions = [fraction for _, fraction in shown if fraction is not None]
    assert fractions == sorted(fractions) and fractions[-1] == 1 and len(set(fractions)) > 20


@pytest.mark.parametrize("ridge", [0.0, [0.0, 1.0, 30.0]])
def test_a_resumed_fit_has_the_same_bits(ridge, cramped, tmp_path):
    u, y = dummies(200, 6, 4)
    options = {"ridge": ridge, "folds": 2 if ridge else None}
    whole = quiet_fit(u, None, y, **options)
    for limit in (*np.linspace(0.5, whole.passes - 2, 7), 1e4):
        model = quiet_fit(u, None, y, checkpoint=tmp_path / "state", max_passes=limit, **options)
        assert (model.status == "converged") == (limit == 1e4)
    assert np.array_equal(model.beta, whole.beta) and np.array_equal(model.cv_errors, whole.cv_errors)


def test_conjugate_gradients_are_chosen_where_cheaper_and_read_u_once(tmp_path, monkeypatch):
    u, y = words(5000, 4000)
    sp.save_npz(tmp_path / "u.npz", u, compressed=False)
    read, entries = SparseStore._read, []
    monkeypatch.setattr(
        SparseStore, "_read", lambda *call: (found := read(*call), entries.append(len(found[0])))[0]
    )
    solution = fk.solve(tmp_path / "u.npz", None, y, ridge=1.0, memory="8GB")
    assert (solution.method, solution.status) == ("cg", "converged") and "cost less" in solution.reason
    assert solution.passes > 10 and sum(entries) <= 2 * u.nnz
    assert np.linalg.norm(u.T @ (y - u @ solution.beta) - solution.beta) < 1e-8 * np.linalg.norm(
        solution.beta
    )


def test_a_trial_that_is_too_slow_gives_way_to_factoring(monkeypatch):
    monkeypatch.setattr("fkaczmarz.solvers.cg.steps_worth_trying", lambda *_: 3)
    u, y = words(300, 40)
    model = fk.fit(u, None, y, ridge=[0.1, 1.0])
    assert (model.status, model.folds, model.rank) == ("converged", None, 40) and "folds" not in str(
        model.warnings
    )
    assert error(model.beta, answer(u.toarray(), y, model.ridge)[1]) < 1e-10
    assert fk.solve(u, None, y).method == "direct"


def few_rows(m=24, k=260, n=None):
    rng = np.random.default_rng(0)
    u, v = gaussian(rng, m, k) + 50 * rng.random(k), n and gaussian(rng, k, n)
    return u, v, 7 + u[:, :300].sum(axis=1) + gaussian(rng, m), rng.integers(4, size=m) * 1.0


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize(("n", "intercept"), [(None, True), (None, False), (300, True), (10, True)])
def test_few_rows_have_folds_and_errors(n, intercept, held, monkeypatch):
    plans = []

    def planner(*arguments):
        plans.append(replace(make_plan(*arguments), holds_rows=held))
        return plans[-1]

    monkeypatch.setattr("fkaczmarz.models.plan.make_plan", planner)
    (u, v, y, weights), ridges = few_rows(n=n), [30.0, 300.0, 3000.0]
    x = u if v is None else u @ v
    model = fk.fit(u, v, y, ridge=ridges, folds=3, errors="robust", weights=weights, intercept=intercept)
    assert plans[-1].wide and (model.status, model.passes) == ("converged", 1)
    assert model.cv_errors == pytest.approx(fold_errors(x, y, ridges, 3, weights, intercept), rel=1e-7)
    linear, design = operator(x, model.ridge, weights, intercept), np.column_stack([np.ones(len(x)), x])
    assert error(model.beta, linear[1:] @ y) < 1e-8 and model.intercept == pytest.approx(
        linear[0] @ y, rel=1e-7
    )
    noise = (y - design @ linear @ y) ** 2 * model.rows / (model.rows - np.trace(design @ linear))
    found = np.append(model.intercept_error, model.standard_errors)
    assert found == pytest.approx(np.sqrt(linear**2 @ noise), rel=1e-6)


@pytest.mark.parametrize("ridge", [0, 1])
def test_few_rows_lose_no_digits_to_outsized_columns(ridge, monkeypatch):
    monkeypatch.setenv("FK_ROUTE", "few rows")
    u, _, y, _ = few_rows(8, 20)
    u[:, 3], u[:, 9] = 1.7e18 + 1e16 * u[:, 3], 1.7e9 + 1e7 * u[:, 9]
    truth = Exact(u, None, y, ridge).beta
    first = fk.fit(u[:5], None, y[:5], ridge=ridge, intercept=False, updatable=True)
    for found in fk.solve(u, None, y, ridge=ridge), fk.fit(u[5:], None, y[5:], intercept=False, update=first):
        assert found.status == "converged" and error(found.beta, truth) < 1e-8


@pytest.mark.parametrize(("n", "intercept", "ridge"), [(None, True, 0), (None, False, 3), (120, True, 3)])
def test_few_rows_are_updated_from_a_small_file_until_they_are_many(
    n, intercept, ridge, tmp_path, monkeypatch
):
    monkeypatch.setenv("FK_ROUTE", "few rows")
    (u, v, y, weights), path = few_rows(170, 100, n), tmp_path / "model.h5"
    options = {"ridge": ridge, "intercept": intercept, "out": path}
    for start, stop in (0, 10), (10, 25), (25, 30), (30, 170):
        rows, old = slice(start, stop), path if start else None
        model = fk.fit(u[rows], v, y[rows], weights=weights[rows], update=old, updatable=not start, **options)
        constant, beta = answer(
            u[:stop] if v is None else u[:stop] @ v, y[:stop], ridge, weights[:stop], intercept
        )
        assert error(model.beta, beta) < 1e-7 and model.intercept == pytest.approx(constant, rel=1e-6)
        with h5py.File(path) as file:
            name, most = ("summary", 101) if stop == 170 else ("short_summary", stop + 1)
            assert {"summary", "short_summary"} & set(file) == {name} and len(file[name]["triangle"]) <= most


@pytest.mark.parametrize("seed", [175, 311, 1081, 1179, 4237])
def test_few_rows_with_hidden_columns_or_pinned_rows_are_not_passed_off(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fk.InputWarning)
        assert not searches.examine("fit-wide", seed).outcome.startswith(searches.FINDINGS)
