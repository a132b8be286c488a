"""Large predictions as CSV, which pyarrow writes, read back as the very numbers and labels."""

import numpy as np
import pandas as pd
import pytest

import fkaczmarz as fk

M = 110_000
pytestmark = pytest.mark.filterwarnings("ignore::fkaczmarz.InputWarning")


def rows():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(M, 2)) * 10.0 ** rng.integers(-30, 30, (M, 1))
    u[0], u[70_000] = (3, 0), np.nan
    return u


@pytest.mark.parametrize("targets", [1, 2])
@pytest.mark.parametrize("labels", [False, True])
def test_numbers_and_gaps(targets, labels, tmp_path):
    u, out = rows(), tmp_path / "p.csv"
    fk.predict(u, None, np.eye(2)[:, :targets], out=out, labels=labels, missing="drop")
    found = pd.read_csv(out, header=0 if labels else None, float_precision="round_trip")
    np.testing.assert_array_equal(found, u[:, :targets])


@pytest.mark.parametrize("text", [False, True])
def test_labels_stay_text(text, tmp_path):
    index = (
        ["=1+1", 'a,"b"', "é\nf", *(f"r{row}" for row in range(3, M))] if text else list(range(3 * M, 0, -3))
    )
    u = pd.DataFrame(rows(), pd.Index(index, name="id"))
    fk.predict(u, None, np.array([1.0, 0]), out=tmp_path / "p.csv", labels=True, missing="drop")
    found = pd.read_csv(tmp_path / "p.csv", float_precision="round_trip")
    assert found["id"].tolist() == (["'=1+1", *index[1:]] if text else index)
    np.testing.assert_array_equal(found["prediction"], u[0])
