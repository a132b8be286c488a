"""Columns of text and categories, read as the codes of classes."""

import anndata
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from fkaczmarz.io.scratch import Workspace
from saved_forms import opened

KINDS = ["b", "a", None, "b"]
FRAME = pd.DataFrame({"id": [7, 5, 9, 8], "kind": pd.Categorical(KINDS)})


def strings(path):
    with h5py.File(path, "w") as file:
        file["kind"] = [kind or "" for kind in KINDS]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "make",
    [
        lambda path: FRAME,
        lambda path: FRAME["kind"].astype(object),
        lambda path: pl.from_pandas(FRAME),
        lambda path: pa.Table.from_pandas(FRAME),
        lambda path: FRAME.to_parquet(path) or path,
        lambda path: FRAME.to_feather(path) or f"{path}::kind",
        lambda path: anndata.AnnData(obs=FRAME.copy()).write_h5ad(path) or f"{path}::obs/kind",
        lambda path: anndata.AnnData(obs=FRAME.copy()).write_zarr(path) or f"{path}::obs::kind",
        lambda path: strings(path) or f"{path}::kind",
    ],
    ids=["frame", "series", "polars", "pyarrow", "parquet", "feather", "h5ad", "zarr", "hdf5"],
)
def test_classes_become_codes_with_their_gaps(tmp_path, make):
    workspace = Workspace(2**26, missing_as_nan=True, codebook={}, na=(0.0,))
    with opened(make(tmp_path / "y"), workspace, "vector") as store:
        np.testing.assert_array_equal(store.rows(0, 4)[:, 0], [0, 1, np.nan, 0])
    assert list(workspace.codebook) == ["b", "a"]
