"""Labelled tables from the command line, and their memory."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from commands import fk, report
from saved_forms import as_lists, save_spark


def test_a_recommender_from_spark_to_predictions(tmp_path):
    rng = np.random.default_rng(0)
    users, items, y, s = rng.random((50, 4)), rng.random((9, 4)), rng.random(50), rng.random(4)
    for name, factor in ("users", users), ("items", items):
        save_spark(tmp_path / name, pa.table({"id": np.arange(len(factor)), "features": as_lists(factor)}))
    (tmp_path / "y.csv").write_text("user_id,spend\n" + "".join(f"{i},{y[i]}\n" for i in rng.permutation(50)))
    np.savetxt(tmp_path / "s.txt", s)
    factors = ["--u", "users/", "--v", "items/::features", "--transpose-v", "--s", "s.txt"]
    assert "Pass --align" in fk(tmp_path, "solve", *factors, "--y", "y.csv", code=2).stderr
    done = fk(tmp_path, "solve", *factors, "--y", "absent.csv", "--y", "y.csv", "--align", code=2)
    assert "--y was given twice" in done.stderr and not (tmp_path / "beta.npy").exists()
    fk(tmp_path, "solve", *factors, "--y", "y.csv", "--align")
    fk(tmp_path, "predict", *factors, "--beta", "beta.npy", "--out", "fitted.npy")
    x = users * s @ items.T
    np.testing.assert_allclose(np.load(tmp_path / "fitted.npy"), x @ np.linalg.pinv(x) @ y)


def test_a_pattern_that_the_shell_expanded(tmp_path):
    assert "put it in quotes" in fk(tmp_path, "solve", "--u", "a.npy", "b.npy", "--y", "y.npy", code=2).stderr


def test_a_row_group_larger_than_the_cap_is_aligned_within_it(tmp_path):
    rng = np.random.default_rng(0)
    u, beta, order = rng.random((10**6, 28)), rng.random(28), rng.permutation(10**6)
    table = pa.table({"id": np.arange(10**6), "features": as_lists(u)})
    pq.write_table(table, tmp_path / "u.parquet", 10**6, compression="none", use_dictionary=False)
    pq.write_table(pa.table({"id": order, "y": (u @ beta)[order]}), tmp_path / "y.parquet")
    found = report(tmp_path, "--u", "u.parquet", "--y", "y.parquet", "--align", "--memory", "200MB")
    assert found["peak_memory_bytes"] < 200e6 < u.nbytes
    np.testing.assert_allclose(np.load(tmp_path / "beta.npy"), beta, rtol=1e-6)
