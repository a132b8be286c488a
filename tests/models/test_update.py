"""Adding rows to a model equals one fit of all the rows."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import fkaczmarz as fk
from regressions import deny_summary, factors, use_gram_matrices

FIELDS = (
    "beta",
    "intercept",
    "r2",
    "rmse",
    "ridge",
    "cv_errors",
    "standard_errors",
    "intercept_error",
    "rows",
)


@pytest.mark.parametrize(
    ("gram", "complex", "intercept", "scale"),
    [(False, False, True, 1), (True, False, True, 1e30), (False, True, True, 1e-30), (True, True, False, 1)],
)
def test_batches_equal_one_fit(gram, complex, intercept, scale, tmp_path, monkeypatch):
    """Batches differ in size, in their means and weights, and in format. The first has fewer rows than columns."""
    if gram:
        use_gram_matrices(monkeypatch)
    u, v, y = factors(sides=2, complex=complex)
    u[200:] += 30
    u, weights, path = u * scale, np.geomspace(1e-2, 1e2, 400), tmp_path / "model.h5"
    options = {"intercept": intercept, "errors": "classical"}
    first = {"ridge": "auto", "x_mean": np.ones(9) * scale}
    fk.fit(u[:3], v, y[:3], weights=weights[:3], out=path, updatable=True, **options, **first)
    for rows, form in (
        (slice(3, 4), np.array),
        (slice(4, 200), scipy.sparse.csr_array),
        (slice(200, 400), np.array),
    ):
        batch = form(u[rows]), v.T.copy(), y[rows]
        fk.fit(*batch, transpose_v=True, weights=weights[rows], update=path, out=path, **options)
    model, whole = fk.load_model(path), fk.fit(u, v, y, weights=weights, **options, **first)
    assert model.status == "converged"
    for name in FIELDS:
        assert getattr(model, name) == pytest.approx(getattr(whole, name), rel=1e-8, abs=0), name


def test_the_ridge_may_change_and_the_counts_add_up():
    u, v, y = factors()
    y[[1, 300]], u[:, 2] = np.nan, 1e9 + 0.1
    old = fk.fit(u[:200], v, y[:200], ridge=[1, 1e3], folds=3, missing="drop")
    before = old.beta.copy()
    model = fk.fit(u[200:], v, y[200:], update=old, ridge=0, missing="drop")
    assert (model.rows, model.dropped_rows, model.rank) == (398, 2, 5) and np.array_equal(old.beta, before)
    assert model.beta == pytest.approx(fk.fit(u, v, y, missing="drop").beta, rel=1e-9)
    inherited = fk.fit(u[200:], v, y[200:], update=old, missing="drop")
    assert inherited.ridges.tolist() == [1, 1e3] and "without folds" in inherited.warnings[-1]


def test_what_cannot_be_added_is_refused_and_leaves_the_model_whole(tmp_path):
    u, v, y = factors()
    path = tmp_path / "model.h5"
    fk.fit(u, v, y, out=path, x_mean=np.zeros(9))
    before, nudged, holed = path.read_bytes(), v.copy(), u.copy()
    nudged[3, 3], holed[9] = np.nextafter(v[3, 3], 9), np.nan
    for sources, options, words in [
        ((u, nudged, y), {}, "differs from the V"),
        ((u[:, :5], v[:5], y), {}, "differs from the V"),
        ((u, None, y), {}, "fitted with a V"),
        ((u, v, np.column_stack([y, y])), {}, "has 2 columns"),
        ((holed, v, y), {}, "NaN"),
        ((u, v, y), {"folds": 3}, "`folds` needs the model's old rows"),
        ((u, v, y), {"errors": "robust"}, "residuals of the model's old rows"),
        ((u, v, y), {"intercept": False}, "has an intercept"),
        ((u, v, y), {"x_mean": np.ones(9)}, "centred differently"),
        ((u, v, y), {"coefficients": path}, "would overwrite"),
    ]:
        with pytest.raises(fk.InputError, match=words):
            fk.fit(*sources, update=path, out=path, **options)
    with pytest.warns(fk.ConvergenceWarning):
        assert fk.fit(u, v, y, update=path, out=path, max_time=1e-9).status == "not_converged"
    assert path.read_bytes() == before and [each.name for each in tmp_path.iterdir()] == ["model.h5"]


def test_named_columns_are_matched():
    u, _, y = factors()
    table = pd.DataFrame(u, columns=list("abcdef"))
    model, turned = fk.fit(table, None, y), table[list("abcdfe")]
    assert fk.fit(turned[200:], y[200:], update=fk.fit(table[:200], y[:200])).beta == pytest.approx(
        model.beta
    )
    assert model.predict(turned) == pytest.approx(model.predict(u))
    assert fk.fit(u[:50], None, y[:50], update=model).names == list("abcdef")


def test_a_model_without_a_summary_cannot_be_updated(monkeypatch):
    deny_summary(monkeypatch)
    with pytest.raises(fk.InputError, match="holds no summary"):
        fk.fit(*factors(), update=fk.fit(*factors()))


@pytest.mark.parametrize("k", [20, 300])
def test_new_rows_are_left_out_of_a_fit_to_all_rows(k):
    rng, ridges = np.random.default_rng(0), [0.1, 10, 1000]
    x = rng.normal(size=(60, k)) + 3
    y = x @ rng.normal(size=k) + rng.normal(size=60)
    old = fk.fit(x[:40], y[:40], ridge=ridges, updatable=True)
    centred, wanted = x - x.mean(axis=0), []
    for ridge in ridges:
        hat = centred @ np.linalg.solve(centred.T @ centred + ridge * np.eye(k), centred.T) + 1 / 60
        wanted.append(np.square((y - hat @ y) / (1 - hat.diagonal()))[40:].sum())
    model = fk.fit(x[40:], y[40:], update=old)
    assert model.cv_errors == pytest.approx((40 * old.cv_errors + wanted) / 60, rel=1e-6)
