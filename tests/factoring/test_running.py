"""``factor`` on the engine: limits, checkpoints, threads, the cluster, the memory cap and the command line."""

import json
import re

import numpy as np
import pytest
import scipy.sparse
import zarr
from click.testing import CliRunner

import fkaczmarz as fk
from clusters import cluster, shared_cluster  # noqa: F401
from commands import fk as command
from factorings import arrays, factor, standardized, with_spectrum
from fkaczmarz_cli.main import commands


def tall(rng):
    return rng.standard_normal((30_000, 20)) * np.geomspace(1, 1e-7, 20) + 3


def wide(rng):
    return with_spectrum(rng, 12, 50_000, np.geomspace(1, 1e-6, 11))


def sparse(rng):
    return scipy.sparse.random_array((900, 400), density=0.05, rng=rng, format="csr") * np.geomspace(
        1, 0.01, 400
    )


KINDS = {"summary": (tall, 20), "transpose": (wide, 11), "lanczos": (sparse, 4)}


def same_bits(first, second):
    first, second = arrays(first), arrays(second)
    return first.keys() == second.keys() and all(np.array_equal(first[name], second[name]) for name in first)


@pytest.mark.parametrize("method", KINDS)
def test_a_run_that_limits_keep_stopping_ends_with_the_same_bits(method, tmp_path):
    make, k = KINDS[method]
    x, options = make(np.random.default_rng(0)), {"lanczos": method == "lanczos"}
    whole = factor(x, k, tmp_path / "whole.h5", threads=2, **options)
    assert (whole["method"], whole["status"]) == (method, "converged")
    options |= {"checkpoint": tmp_path / "state", "threads": 2}
    for limit in np.arange(0.4, whole["passes"] - 0.5, 2.4 if method == "lanczos" else 0.7):
        stopped = factor(x, k, tmp_path / "f.h5", max_passes=limit, **options)
        assert (stopped["status"], stopped["out"]) == ("not_converged", None)
        assert "`max_passes`" in stopped["warnings"][-1] and not (tmp_path / "f.h5").exists()
    resumed = factor(x, k, tmp_path / "f.h5", **options)
    assert resumed["resumed"] and resumed["passes"] < whole["passes"] + 2
    assert same_bits(tmp_path / "f.h5", tmp_path / "whole.h5")
    for other, more, word in ((x * 2, {}, "X"), (x, {"scale": True}, "`scale`")):
        with pytest.raises(fk.InputError, match=f"different {word}"):
            factor(other, k, tmp_path / "f.h5", **options, **more)


def test_warnings_are_issued_in_their_categories(tmp_path):
    x = np.random.default_rng(0).random((50, 3))
    with pytest.warns(fk.InputWarning, match="rank 3"):
        fk.factor(x, 4, tmp_path / "f.h5")
    with pytest.warns(fk.ConvergenceWarning, match="max_passes"):
        fk.factor(x, 2, tmp_path / "f.h5", max_passes=1)


@pytest.mark.parametrize("method", ["summary", "lanczos"])
def test_a_cluster_runs_the_passes(method, cluster, tmp_path):  # noqa: F811
    x = with_spectrum(np.random.default_rng(0), 2000, 130, 0.5 ** np.arange(30)) + 1
    zarr.create_array(tmp_path / "x.zarr", data=x, chunks=(500, 130))
    before = cluster.ran()
    report = factor(
        tmp_path / "x.zarr", 3, tmp_path / "f.zarr", client=cluster.client, lanczos=method == "lanczos"
    )
    found = arrays(tmp_path / "f.zarr")
    np.testing.assert_allclose(report["singular_values"], [1, 0.5, 0.25], rtol=1e-9)
    np.testing.assert_allclose(found["u"], standardized(x) @ found["v"].T, atol=1e-12)
    assert cluster.ran() - before >= report["passes"] and not report["warnings"]


def test_a_sparse_x_of_4_gb_when_dense_is_centred_and_scaled_under_the_smallest_cap(tmp_path):
    """Three groups of columns each have a group of rows to themselves, which gives two large singular values."""
    rng, m, n = np.random.default_rng(0), 50_000, 10_000
    groups = rng.choice(3, m, p=[0.6, 0.3, 0.1])
    columns = np.column_stack([20 * groups[:, None] + np.arange(5), rng.integers(100, n, m)])
    x = scipy.sparse.csr_array((np.ones(6 * m), columns.ravel(), 6 * np.arange(m + 1)), (m, n))
    scipy.sparse.save_npz(tmp_path / "x.npz", x, compressed=False)
    line = "factor", "--x", "x.npz", "--k", 2, "--scale", "--tol", 1e-3, "--json", "--threads=1", "--memory"
    cap = int(re.search(r"--memory (\d+)MB", command(tmp_path, *line, "113MB", code=2).stderr)[1])
    report = json.loads(command(tmp_path, *line, f"{cap}MB").stdout)
    assert report["peak_memory_bytes"] <= cap * 1e6 < 250e6
    # The other columns add a little to the singular values of these.
    least = np.linalg.svd(standardized(x[:, :45], scale=True), compute_uv=False)[:2]
    assert (least <= report["singular_values"]).all() and (report["singular_values"] < 1.05 * least).all()


def test_the_command_line(tmp_path):
    x = np.random.default_rng(0).random((50, 3))
    np.save(tmp_path / "x.npy", x)
    (tmp_path / "names.txt").write_text("a\nb\nc\n")
    done = command(tmp_path, "factor", "--x", "x.npy", "--k", 4, "--no-center", "--names", "names.txt")
    assert done.stderr.count("warning: X has rank 3") == 1 and "neither centred nor scaled" in done.stdout
    values = ", ".join(f"{value:.7g}" for value in np.linalg.svd(x, compute_uv=False))
    described = CliRunner().invoke(commands, ["info", str(tmp_path / "factors.zarr")])
    assert values in done.stdout and values in described.stdout
    assert (
        "cannot be guaranteed"
        in command(tmp_path, "factor", "--x=x.npy", "--k=1", "--tol=1e-17", code=3).stderr
    )
