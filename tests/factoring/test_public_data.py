"""From a public file to a model with two commands, against scikit-learn's scaler, PCA and regression."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from click.testing import CliRunner
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import fkaczmarz as fk
from factorings import arrays, factor
from fkaczmarz.options.commands import METHODS
from fkaczmarz_cli.main import commands


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*words):
    done = CliRunner().invoke(commands, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output


def whole_path(source, y_source, x, y, k, scale, solver, *fit_options):
    run("factor", "--threads=1", "--x", source, "--k", k, *["--scale"] * scale)
    run("fit", "--factors", "factors.zarr", "--y", y_source, "--coefficients", "beta.csv", *fit_options)
    run("predict", "--model", "model.h5", "--u", source, "--out", "raw.npy")
    run("predict", "--model", "model.h5", "--factors", "factors.zarr", "--out", "factored.npy")
    steps = StandardScaler(with_mean=False, with_std=scale), PCA(k, svd_solver=solver), LinearRegression()
    wanted = make_pipeline(*steps).fit(x, y).predict(x)
    np.testing.assert_allclose(
        arrays("factors.zarr")["singular_values"], steps[1].singular_values_, rtol=1e-9
    )
    for name in ("raw.npy", "factored.npy"):
        np.testing.assert_allclose(np.load(name), wanted, atol=1e-8 * np.abs(wanted).max(), rtol=0)


@pytest.mark.parametrize(("k", "scale"), [(6, True), (11, False)])
def test_wine(k, scale, data):
    path = data / "wine" / "winequality-red.csv"
    table = pd.read_csv(path, sep=";")
    whole_path(f"{path}::-quality", f"{path}::quality", table.iloc[:, :-1], table.quality, k, scale, "full")
    assert list(pd.read_csv("beta.csv").iloc[-11:, 0]) == list(table.columns[:-1])


@pytest.mark.filterwarnings("ignore:.*does not find the shortest")
def test_every_method_of_solve_takes_the_factors(data):
    path = data / "wine" / "winequality-red.csv"
    found = arrays(factor(f"{path}::-quality", 5, "factors.h5", scale=True)["out"])
    product = found["u"] @ found["v"]
    y = product @ np.arange(11.0)
    wanted = np.linalg.lstsq(product, y, rcond=1e-10)[0]
    for method in METHODS:
        solution = fk.solve(factors="factors.h5", y=y, method=method)
        # Gauss-Seidel on the wide V finds an answer, but not the shortest.
        if not method.endswith("rgs"):
            assert solution.status == "converged", method
        if solution.status == "converged":
            assert np.linalg.norm(solution.beta - wanted) < 1e-7 * np.linalg.norm(wanted), method


def test_cells_with_a_shuffled_table_of_targets(data):
    path = data / "anndata" / "10x_pbmc68k_reduced.h5ad"
    cells = anndata.read_h5ad(path)
    y = cells.obs["n_genes"].astype(float)
    y.rename_axis("cell").sample(frac=1, random_state=0).to_csv("y.csv")
    whole_path(f"{path}::X", "y.csv::n_genes", cells.X.astype(float), y, 50, True, "full", "--align")
    assert list(pd.read_csv("beta.csv").iloc[-765:, 0]) == list(cells.var_names)


def test_reviews(data):
    path, stars = data / "reviews" / "term_counts.npz", data / "reviews" / "stars.npy"
    x = scipy.sparse.load_npz(path).astype(float)
    whole_path(path, stars, x, np.load(stars), 5, False, "arpack")
    report = factor(path, 5, "lanczos.zarr", lanczos=True)
    exact, found = arrays("factors.zarr"), arrays("lanczos.zarr")
    assert report["passes"] <= 15
    np.testing.assert_allclose(found["singular_values"], exact["singular_values"], rtol=1e-9)
    np.testing.assert_allclose(found["v"], exact["v"], atol=1e-6)
