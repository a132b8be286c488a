"""A matrix of Spark's MLlib, which a saved model such as PCAModel keeps in one cell of a Parquet table."""

from typing import Any

import numpy as np
import pyarrow as pa

from fkaczmarz.arrays import Array, show_bytes
from fkaczmarz.errors import InputError
from fkaczmarz.io.container import Container, Role
from fkaczmarz.io.faults import reading
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.store import ArrayStore, Store
from fkaczmarz.io.tables.base import Table
from fkaczmarz.io.tables.cells import cells_of
from fkaczmarz.io.tables.opening import TableContainer

#: The type is 0 for a sparse matrix and 1 for a dense one. Entries go by columns, or if it is transposed by rows.
_FIELDS = {"type", "numRows", "numCols", "colPtrs", "rowIndices", "values", "isTransposed"}


def parquet_container(table: Table, workspace: Workspace, role: Role) -> Container:
    """The matrices of a saved model, or else the table."""
    matrices = {
        table.titles[j]: j
        for j, type_ in enumerate(table.schema.types)
        if pa.types.is_struct(type_) and {field.name for field in type_} == _FIELDS
    }
    if matrices and table.heights == [1]:
        return _ModelContainer(table, matrices, workspace, role)
    return TableContainer(table, workspace, role)


class _ModelContainer(TableContainer):
    def __init__(self, table: Table, matrices: dict[str, int], workspace: Workspace, role: Role) -> None:
        super().__init__(table, workspace, role)
        self._matrices = matrices

    def arrays(self) -> dict[str, tuple[int, ...]]:
        return {name: self._matrix(name).shape for name in self._matrices} | super().arrays()

    def choose(self, role: Role) -> str:
        if len(self._matrices) == 1 and role != "vector":
            return next(iter(self._matrices))
        return Container.choose(self, role)

    def open(self, name: str, *, complete: bool = False) -> Store:
        if name not in self._matrices:
            return super().open(name)
        store = ArrayStore(self.label(name), self._matrix(name))
        store.about.features_by_rows = name == "pc"
        return store

    def _matrix(self, name: str) -> Array:
        with reading(self.label(name), "Spark matrix"):
            self._require_room(name, *self.table.reader_bytes([self._matrices[name]]))
            cell = next(self.table.batches([self._matrices[name]])).column(0)
            found: dict[str, Any] = {key: cells_of(cell.field(key)).values for key in _FIELDS}
            by_rows = bool(found["isTransposed"][0])
            lines, length = (int(found[key][0]) for key in ("numCols", "numRows")[:: -1 if by_rows else 1])
            if found["type"][0]:
                values = found["values"].reshape(lines, length)
            else:
                self._require_room(name, 8 * lines * length)
                values = np.zeros((lines, length))
                values[np.repeat(np.arange(lines), np.diff(found["colPtrs"])), found["rowIndices"]] = found[
                    "values"
                ]
        matrix: Array = values if by_rows else values.T
        return matrix

    def _require_room(self, name: str, needed: int) -> None:
        if needed > self.workspace.memory:
            raise InputError(
                f"{self.label(name)} is one cell that takes {show_bytes(needed)} to decode, which is too much for "
                "the memory cap. Raise `memory`, or save the matrix as .npy."
            )
