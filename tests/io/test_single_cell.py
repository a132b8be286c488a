"""Files that store genes × cells, and other files that are read through their transpose."""

import gzip
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import zarr

import fkaczmarz as fk
from fkaczmarz.errors import InputError
from saved_forms import opened

COUNTS = np.random.default_rng(0).poisson(np.linspace(0.2, 9, 12), (30, 12))
CELLS, GENES = [f"AAC{i}-1" for i in range(30)], [f"ENSG{j}" for j in range(12)]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cell_ranger_h5(group="matrix", genes="features/id"):
    matrix = sp.csc_array(COUNTS.T)
    with h5py.File("counts.h5", "w") as file:
        for key in "data", "indices", "indptr", "shape":
            file.create_dataset(f"{group}/{key}", data=getattr(matrix, key), compression="gzip")
        file[f"{group}/barcodes"], file[f"{group}/{genes}"] = np.array(CELLS, "S"), np.array(GENES, "S")
    return "counts.h5"


def cell_ranger_folder(prefix="", genes="features", end=".gz"):
    Path("run").mkdir()
    opener = gzip.open if end else open
    with opener(f"run/{prefix}matrix.mtx{end}", "wb") as file:
        scipy.io.mmwrite(file, sp.coo_array(COUNTS.T))
    for name, lines in ("barcodes", CELLS), (genes, [f"{gene}\tTBCE\tGene Expression" for gene in GENES]):
        with opener(f"run/{prefix}{name}.tsv{end}", "wt") as file:
            file.write("\n".join(lines) + "\n")
    return f"run/{prefix}matrix.mtx{end}" if prefix else "run"


def loom(name=""):
    with h5py.File("cells.loom", "w") as file:
        file["matrix"] = file["layers/spliced"] = COUNTS.T
        file["row_attrs/Gene"], file["col_attrs/CellID"] = GENES, CELLS
        file["col_attrs/X_umap"] = np.ones((30, 2))
    return f"cells.loom{name}"


def assert_factors(source, **options):
    fk.factor(source, 3, out="f.zarr", **options)
    factors = zarr.open_group("f.zarr", mode="r")
    left, values, right = np.linalg.svd(COUNTS - COUNTS.mean(axis=0), full_matrices=False)
    np.testing.assert_allclose(
        factors["u"][:] @ factors["v"][:], left[:, :3] * values[:3] @ right[:3], atol=1e-3
    )
    return [factors[key][:].tolist() if key in factors else None for key in ("sample", "feature")]


@pytest.mark.parametrize(
    "save",
    [
        cell_ranger_h5,
        lambda: cell_ranger_h5("GRCh38", "genes"),
        cell_ranger_folder,
        lambda: cell_ranger_folder(genes="genes", end=""),
        lambda: cell_ranger_folder("GSM1_"),
        loom,
        lambda: loom("::layers/spliced"),
    ],
    ids=["h5", "h5 of version 2", "folder", "folder of version 2", "prefix", "loom", "layer"],
)
def test_cells_are_rows(save):
    with opened(source := save(), role="matrix") as store:
        np.testing.assert_array_equal(store.rows(0, 30), COUNTS)
    assert assert_factors(source) == [CELLS, GENES]


def test_barcodes_of_another_run_are_refused():
    cell_ranger_folder(end="")
    Path("run/barcodes.tsv").write_text("\n".join(CELLS[1:]))
    with pytest.raises(InputError, match="lists 29 cells"):
        opened("run")


def test_a_transposed_source_is_factored_with_its_labels():
    np.save("x.npy", COUNTS.T.copy()), sp.save_npz("x.npz", sp.csr_array(COUNTS.T))
    frame = pd.DataFrame(COUNTS.T, pd.Index(GENES, name="gene"), CELLS)
    frame.to_csv("x.csv"), frame.to_parquet("x.parquet")
    for source in "x.npy", "x.npz":
        assert_factors(source, transpose_x=True)
    for source in "x.csv", "x.parquet", frame:
        assert assert_factors(source, transpose_x=True) == [CELLS, GENES]
