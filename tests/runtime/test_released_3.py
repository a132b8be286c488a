"""Checkpoints, models and factor stores that commit 54ad5f7 wrote go on working. released_3.py has their problems."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import fkaczmarz as fk
import released_3
from honesty_search.routes import taking
from problems import error

FOLDER = Path(__file__).parents[1] / "fixtures" / "format_3"
pytestmark = pytest.mark.filterwarnings("ignore")


def resumed_and_fresh(name, case, run, folder):
    shutil.copy(FOLDER / f"{name}.checkpoint", folder / "state")
    with taking(case.route):
        return run(checkpoint=folder / "state"), run()


@pytest.mark.parametrize("name", released_3.SOLVES)
def test_a_solve_resumes(name, tmp_path):
    case = released_3.SOLVES[name]
    found, fresh = resumed_and_fresh(name, case, partial(case.run, fk.solve, tmp_path), tmp_path)
    assert (found.status, found.resumed) == ("converged", True)
    assert error(found.beta, fresh.beta) < 20 * case.options.get("tol", 1e-8)


@pytest.mark.parametrize("name", released_3.FITS | released_3.LOGISTIC)
def test_a_fit_resumes(name, tmp_path):
    case = (released_3.FITS | released_3.LOGISTIC)[name]
    run = (
        partial(case.run, fk.fit, tmp_path)
        if name in released_3.FITS
        else partial(released_3.fit_classes, case)
    )
    found, fresh = resumed_and_fresh(name, case, run, tmp_path)
    assert (found.status, found.resumed) == ("converged", True)
    assert np.array_equal(found.ridge, fresh.ridge) and error(found.beta, fresh.beta) < 2e-7
    for field in "intercept", "cv_errors", "standard_errors":
        if (expected := getattr(fresh, field)) is not None:
            assert getattr(found, field) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", released_3.FACTORS)
def test_a_factorization_resumes(name, tmp_path):
    case = released_3.FACTORS[name]
    found, fresh = resumed_and_fresh(name, case, partial(released_3.factor, case, tmp_path), tmp_path)
    x = case.inputs()[0]
    x = (x - x.mean(axis=0)) / (x.std(axis=0) if case.options.get("scale") else 1)
    assert (found["status"], found["resumed"]) == (fresh["status"], True)
    assert found["singular_values"] == pytest.approx(np.linalg.svd(x, compute_uv=False)[:3], rel=1e-6)


@pytest.mark.parametrize("name", released_3.model_inputs())
def test_a_model_opens_whole(name, tmp_path):
    given = released_3.model_inputs()[name]
    model = fk.load_model(FOLDER / f"model_{name}.h5")
    model.save(tmp_path / "again.h5")
    assert fk.load_model(tmp_path / "again.h5").report() == model.report()
    fresh = fk.fit(**given | {"ridge": np.ravel(model.ridge)[0]})
    assert (model.names, model.target_names, model.rows) == (fresh.names, fresh.target_names, fresh.rows)
    rows = {key: given[key] for key in ("u", "v", "s") if key in given}
    rows["probabilities"] = model.family == "logistic"
    ours, theirs = (each.predict(**rows).reshape(len(given["u"]), -1)[:, 0] for each in (model, fresh))
    assert ours == pytest.approx(theirs, abs=1e-6)
    if model.errors:
        assert model.standard_errors == pytest.approx(fresh.standard_errors, rel=1e-6)


@pytest.mark.parametrize("name", ["factored", "no_intercept", "complex", "few_rows"])
def test_a_model_is_updated(name):
    given, model = released_3.model_inputs()[name], fk.load_model(FOLDER / f"model_{name}.h5")
    old = {key: given[key] for key in ("u", "y", "weights") if key in given}
    new = old | {"u": old["u"][::-1] / 2}
    options = {key: given[key] for key in ("v", "intercept", "rcond") if key in given} | {
        "ridge": model.ridge
    }
    whole = fk.fit(**{key: np.concatenate([old[key], new[key]]) for key in old}, **options)
    assert error(fk.fit(**new, **options, update=model).beta, whole.beta) < 1e-7


@pytest.mark.parametrize("name", released_3.store_inputs())
def test_a_factor_store_opens_whole(name, tmp_path):
    given, path = released_3.store_inputs()[name], FOLDER / f"factors_{name}"
    x = given["x"].toarray() if scipy.sparse.issparse(given["x"]) else np.asarray(given["x"])
    fk.info(path, verify=True)
    fk.factor(k=3, out=tmp_path / name, **given)
    y = x[:, 0] - 2 * x[:, 3]
    model, fresh = fk.fit(factors=path, y=y), fk.fit(factors=tmp_path / name, y=y)
    assert model.names == fresh.names and model.predict(x) == pytest.approx(fresh.predict(x), abs=1e-8)
    ours, theirs = (model.predict(factors=each, labels=True) for each in (path, tmp_path / name))
    assert ours.index.equals(theirs.index) and ours.to_numpy() == pytest.approx(theirs.to_numpy(), abs=1e-8)
