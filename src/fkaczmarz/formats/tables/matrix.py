"""The one way from batches of a table's columns to a matrix, whether they come from text, a file or a frame."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import accumulate
from typing import Any, Self

import numpy as np

from fkaczmarz.arrays import Array, double
from fkaczmarz.formats.tables.roles import Roles
from fkaczmarz.storage.base import Store, Transposed, View, epsilon_of
from fkaczmarz.storage.labels.spooled import SpooledLabels
from fkaczmarz.storage.scratch import Workspace
from fkaczmarz.storage.spool import Spool

#: Double precision holds every integer up to this.
EXACT_INTEGERS = 2**53


class TableMatrix:
    """The values of the columns ``roles.data``, which give ``widths`` numbers each, in memory or a scratch file.

    Without a ``height``, whole rows are appended to ``values``. With one, threads write columns in any order.
    """

    def __init__(
        self, roles: Roles, widths: list[int], dtype: Any, workspace: Workspace, height: int | None = None
    ) -> None:
        self.roles, self._workspace, self._height = roles, workspace, height
        *lefts, self.width = accumulate(widths, initial=0)
        self._lefts = dict(zip(roles.data, lefts, strict=True))
        # Separate columns are kept one after another, so that few of them need be decoded at once.
        self._by_column = height is not None and len(widths) > 1
        self.values = Spool(dtype, workspace, count=(height or 0) * self.width)
        self._labels: dict[Any, SpooledLabels] = {}
        self._kept = ExitStack()

    def add_labels(self, key: Any, labels: list[str], columns: int) -> None:
        """Append to one of so many ``columns`` of labels, for a source that cannot cheaply be read again."""
        if key not in self._labels:
            self._labels[key] = self._kept.enter_context(SpooledLabels(self._workspace, columns))
        self._labels[key].append(labels)

    def write(self, row: int, column: int, block: Array) -> None:
        """Fill in one of the table's columns from ``row`` on. ``block`` has a row for each of its cells."""
        if not self._by_column:
            self.values.write(row * self.width, block)
            return
        assert self._height is not None
        for j, line in enumerate(block.T, self._lefts[column]):
            self.values.write(j * self._height + row, line)

    def labels(self) -> Callable[[Any], Iterator[Array]]:
        """What reads the labels that were appended under a key. It keeps nothing else of the table alive."""
        kept = self._labels
        return lambda key: kept[key].batches()

    def store(self) -> Store:
        """The finished matrix, which outlives this object and keeps the labels open."""
        name, height = self.roles.name, self.values.count // self.width
        if self._by_column:
            return Transposed(self.values.store(name, (self.width, height)), native=True)
        store = self.values.store(name, (height,) if self.roles.is_vector() else (height, self.width))
        store.on_close(self._kept.pop_all().close)
        return store

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._kept:
            self.values.close()


class LongIntegers:
    """Those of the data ``columns`` that start with an integer of 2⁵³ or more, such as a time in nanoseconds.

    Double precision would round them by much more than they may vary. Where the workspace allows, an origin is
    subtracted first, in exact arithmetic. It is the first value as a double, so that ``Store.origins`` is exact.
    """

    def __init__(self, roles: Roles, columns: list[int], workspace: Workspace) -> None:
        self._roles, self.examined = roles, set(columns)
        firsts = {j: first for j in columns for first in roles.schema.sample(j)[:1] if type(first) is int}
        self.columns = {j: first for j, first in firsts.items() if EXACT_INTEGERS <= abs(first) < 2**128}
        #: For each column that has one, what is subtracted.
        self.origins = {j: int(float(first)) for j, first in self.columns.items() if workspace.allow_origins}
        self._rounded: set[int] = set()

    def convert(self, column: int, integers: Array) -> Array:
        """``integers`` less the column's origin, as doubles. Python's own may be mixed with floats."""
        origin = self.origins.get(column, 0)
        if integers.dtype.kind not in "iu" or integers.dtype.itemsize < 8:
            exact = integers.astype(object) - origin
            values: Array = exact.astype(float)
            changed = (values.astype(object) != exact) & ~np.isnan(values)
        else:
            # A double holds either half exactly, and the upper one less the origin too, so only the sum rounds.
            low = integers & 0xFFFFFFFF
            upper, lower = (integers - low).astype(float) - float(origin), low.astype(float)
            values = upper + lower
            changed = values - upper != lower
        if changed.any():
            self._rounded.add(column)
        return values

    def record(self, store: Store, widths: list[int]) -> None:
        """Tell ``store``, once all its values are converted, what was subtracted and what was rounded."""
        data, schema = self._roles.data, self._roles.schema
        if self.origins:
            store.origins = np.repeat([float(self.origins.get(j, 0)) for j in data], widths)
        if self._rounded:
            store.rounded = True
            rounded = np.repeat([j in self._rounded for j in data], widths)
            store.note_column_types(np.maximum(store.epsilons, rounded * epsilon_of(float)))
        # After an origin, rounding is as small beside the column's spread as it is for any other column.
        for j in sorted(self._rounded - self.origins.keys()):
            first = self.columns[j]
            store.warnings.append(
                f"{schema.name}: {schema.called([j])} has integers beyond 2^53, such as {first}, which double "
                f"precision rounds to multiples of {np.spacing(abs(float(first))):.0f}. To keep their last "
                "digits, subtract a number near them from the column, in integers."
            )


def with_origins(store: Store, origins: Array | None) -> Store:
    """``store``, with ``origins`` subtracted from its columns in place of its own, as parts must share theirs."""
    ours, theirs = (0.0 if each is None else each for each in (store.origins, origins))
    return _Moved(store, np.asarray(ours - theirs), origins) if np.any(ours != theirs) else store


class _Moved(View):
    def __init__(self, base: Store, step: Array, origins: Array | None) -> None:
        super().__init__(base, double(base.dtype))
        self._step, self.origins, self.in_memory = step, origins, False
        self.scan_verifies = base.scan_verifies and not base.checksummed

    def read_into(self, row: int, column: int, out: Array) -> None:
        self.base.read_into(row, column, out)
        out += self._step[column : column + out.shape[1]]
