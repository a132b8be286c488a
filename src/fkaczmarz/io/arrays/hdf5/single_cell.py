"""Cell Ranger's and loom's files, which store genes × cells and are read as cells × genes."""

import re
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from fkaczmarz.arrays import Array, spans
from fkaczmarz.io.arrays.anndata import open_compressed
from fkaczmarz.io.arrays.hdf5.dataset import dataset_store
from fkaczmarz.io.labels.base import BATCH, Axis, Labels, as_text
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.store import Store, Transposed

_CSC = ("data", "indices", "indptr")


def holds_counts(node: Any) -> bool:
    """Whether ``node`` is Cell Ranger's group of one sparse matrix, or a matrix of a loom file."""
    if isinstance(node, h5py.Group):
        return all(key in node for key in (*_CSC, "shape", "barcodes"))
    if not re.fullmatch("/matrix|/layers/[^/]+", node.name or "") or node.ndim != 2:
        return False
    file = node.file
    return file.filename.endswith(".loom") or ("row_attrs" in file and "col_attrs" in file)


def counts_shape(node: Any) -> tuple[int, ...]:
    """Cells and genes."""
    return tuple(map(int, node["shape"][:2] if isinstance(node, h5py.Group) else node.shape))[::-1]


def counts_store(name: str, node: Any, workspace: Workspace) -> Store:
    if isinstance(node, h5py.Group):
        # Genes × cells by columns is cells × genes by rows, which is read in place.
        store = open_compressed(
            name,
            counts_shape(node),
            lambda key: dataset_store(f"{name}/{key}", node[key], workspace.checks),
            _CSC,
            False,
            workspace,
        )
        # Unlike their symbols, the genes' ids do not repeat.
        cells, genes = ["barcodes"], ["features/id", "genes"]
    else:
        store = Transposed(dataset_store(name, node, workspace.checks), native=True)
        cells = [f"/col_attrs/{key}" for key in ("CellID", "obs_names", "cell_id")]
        genes = [f"/row_attrs/{key}" for key in ("Gene", "var_names", "Accession")]
        node = node.file
    store.about.row_labels = _labels(node, cells, store.shape[0])
    store.about.column_labels = _labels(node, genes, store.shape[1])
    store.about.notes.append(f"{name} is stored as genes × cells, and read as cells × genes.")
    return store


def _labels(group: Any, keys: list[str], count: int) -> Axis:
    """The first of the datasets ``keys`` that has ``count`` entries."""
    key = next((key for key in keys if getattr(group.get(key), "shape", None) == (count,)), None)
    if key is None:
        return ()

    def read() -> Iterator[Array]:
        return (np.array(as_text(group[key][low:high]), object) for low, high in spans(0, count, BATCH))

    return (Labels(key.rpartition("/")[2], read),)
