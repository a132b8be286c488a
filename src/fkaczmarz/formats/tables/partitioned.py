"""A frame that arrives as a series of pandas frames, as dask computes one."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from fkaczmarz.errors import InputError
from fkaczmarz.formats.tables.frames import PandasTable, frame_store
from fkaczmarz.formats.tables.matrix import TableMatrix, with_origins
from fkaczmarz.formats.tables.roles import Roles
from fkaczmarz.formats.tables.schema import SAMPLE_ROWS
from fkaczmarz.formats.tables.typed import numeric_roles
from fkaczmarz.storage.base import ArrayStore, Store
from fkaczmarz.storage.container import Role
from fkaczmarz.storage.labels.base import as_text
from fkaczmarz.storage.scratch import Workspace


class PartitionedFrame:
    """Copies partitions into memory or a scratch file. The first decides what each column is."""

    def __init__(self, name: str, role: Role, workspace: Workspace) -> None:
        self._name, self._role = name, role
        self._workspace = replace(workspace, memory=workspace.memory // 2)
        self._stack = ExitStack()
        #: The first rows, which stand for all in everything but their values.
        self._first: Store | None = None
        #: The levels of labels that every partition so far has.
        self._titles: list[str] = []

    def append(self, partition: Any) -> None:
        if not len(partition):
            return
        first = self._first or self._begin(partition.iloc[:SAMPLE_ROWS].copy())
        start = self._matrix.values.count // first.shape[1]
        table = PandasTable(f"{self._name}, from its row {start} on," if start else self._name, partition)
        schema, data = table.schema, self._roles.data
        if schema.titles != self._roles.schema.titles or any(
            schema.kinds[j] not in ("numbers", "lists") for j in data
        ):
            raise self._unlike()
        with frame_store(table, replace(self._roles, schema=schema), self._workspace) as part:
            values = part.prepared()
            if part.shape[1] != first.shape[1] or not np.can_cast(values.dtype, self._matrix.values.dtype):
                raise self._unlike()
            for _, block in with_origins(values, first.origins).scan_all():
                self._matrix.values.append(block)
            # A partition whose index only counts has fewer levels, and then the index is no label.
            levels = {level.title: level for level in part.row_labels}
            self._titles = [title for title in self._titles if title in levels]
            for title in self._titles:
                for batch in levels[title].read():
                    self._matrix.add_labels(title, as_text(batch), len(self._titles))

    def store(self) -> Store:
        if self._first is None:
            # Every store refuses this, in the same words.
            return ArrayStore(self._name, np.empty(0))
        store, read = self._matrix.store(), self._matrix.labels()
        store.stand_for(self._first)
        # Only labels were kept.
        store.other_columns = ()
        levels = {level.title: level for level in self._first.row_labels}
        store.row_labels = tuple(replace(levels[title], read=partial(read, title)) for title in self._titles)
        return store

    def _begin(self, head: Any) -> Store:
        table = PandasTable(self._name, head)
        self._roles: Roles = numeric_roles(table, "", self._role, self._workspace)
        self._first = first = frame_store(table, self._roles, self._workspace).prepared()
        # Whole numbers in one partition say nothing of the next.
        dtype = first.dtype if first.dtype.kind in "fc" else np.dtype(np.float64)
        widths = list(map(table.width, self._roles.data))
        self._matrix = self._stack.enter_context(TableMatrix(self._roles, widths, dtype, self._workspace))
        titles = [level.title for level in first.row_labels]
        self._titles = [title for title in titles if titles.count(title) == 1]
        return first

    def _unlike(self) -> InputError:
        return InputError(
            f"{self._name} has partitions that differ in their columns. Unify them with astype."
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
