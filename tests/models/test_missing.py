"""``missing='drop'`` equals a fit of what is left."""

import numpy as np
import pytest
import scipy.sparse

import fkaczmarz as fk
from problems import error
from regressions import answer, factors, fold_errors, use_gram_matrices


@pytest.mark.parametrize("gram", [False, True])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_array])
def test_rows_and_columns_are_dropped_before_the_folds_are_cut(form, gram, monkeypatch):
    if gram:
        use_gram_matrices(monkeypatch)
    u, v, y = factors(300, sides=2)
    weights, means, columns = np.arange(300) % 5.0, np.arange(9.0), np.arange(9) % 4 > 0
    u[[0, 3, 4], 1], u[200:260], y[[4, 50, 299], [0, 1, 1]], weights[77] = np.nan, np.nan, np.nan, np.nan
    v[:, ~columns], means[0] = np.nan, np.nan
    kept = ~np.isnan(u.sum(axis=1) + y.sum(axis=1) + weights)
    options = {"weights": weights, "x_mean": means, "ridge": 3, "folds": 4, "errors": "robust"}
    model = fk.fit(form(u), form(v), y, missing="drop", **options)
    x, y, weights = u[kept] @ v[:, columns], y[kept], weights[kept]
    intercept, beta = answer(x, y, 3, weights)
    assert (model.rows, model.dropped_rows) == (np.count_nonzero(weights), 66)
    assert model.dropped_columns.tolist() == [0, 4, 8] and not model.beta[~columns].any()
    assert error(model.beta[columns], beta) < 1e-10 and np.isfinite(model.standard_errors).all()
    assert model.cv_errors == pytest.approx(fold_errors(x, y, [3], 4, weights))
    raw = np.full((len(x), 9), np.nan)
    raw[:, columns] = x + means[columns]
    for predicted in model.predict(raw), model.predict(u[kept], form(v)):
        assert predicted == pytest.approx(intercept + x @ beta)


@pytest.mark.parametrize("role", range(3))
def test_by_default_a_missing_value_is_refused_with_the_way_out(role):
    sources = factors()
    sources[role][2] = np.nan
    with pytest.raises(fk.InputError, match=f"{'UVy'[role]} has NaN.*`missing='drop'`"):
        fk.fit(*sources)


@pytest.mark.parametrize(
    ("role", "where", "value", "words"),
    [
        (0, (5, 1), np.inf, "U has Inf at row 5"),
        (1, (2, 3), np.nan, "V has NaN"),
        (0, (..., 0), np.nan, "none is left"),
    ],
)
def test_what_cannot_be_dropped_is_refused(role, where, value, words):
    sources = factors()
    sources[0][1], sources[role][where] = np.nan, value
    with pytest.raises(fk.InputError, match=words):
        fk.fit(*sources, missing="drop")


def test_empty_cells_and_labels_without_a_partner(tmp_path):
    (tmp_path / "x.csv").write_text("id,a\nr1,1\nr2,\nr3,3\nr4,4\nr5,5\nr6,6\n")
    (tmp_path / "y.csv").write_text("id,y\nr6,13\nr4,NA\nr3,7\nr2,0\nr1,3\n")
    model = fk.fit(tmp_path / "x.csv", None, tmp_path / "y.csv", align=True, missing="drop")
    assert (model.rows, model.dropped_rows, model.names) == (3, 3, ["a"])
    assert (model.intercept, *model.beta) == pytest.approx((1, 2))


@pytest.mark.parametrize("name", ["cells.h5ad", "cells.zarr"])
def test_masked_entries_and_nullable_columns_are_dropped(name, tmp_path):
    import anndata
    import pandas as pd

    u, v, y = factors(60)
    y, hidden = np.round(100 * y), np.zeros(u.shape, bool)
    counts = pd.array(y, "Int64")
    counts[7], hidden[20, 3] = pd.NA, True
    cells = anndata.AnnData(obs=pd.DataFrame({"count": counts}, pd.Index(map(str, range(60)), object)))
    (cells.write_h5ad if name.endswith("h5ad") else cells.write_zarr)(tmp_path / name)
    source, kept = f"{tmp_path / name}::obs/count", ~np.isin(np.arange(60), [7, 20])
    model = fk.fit(np.ma.array(u, mask=hidden), v, source, missing="drop")
    assert model.dropped_rows == 2 and error(model.beta, answer(u[kept] @ v, y[kept])[1]) < 1e-9
    with pytest.raises(fk.InputError, match=r"missing value at index 7.*missing='drop'"):
        fk.fit(u, v, source)
