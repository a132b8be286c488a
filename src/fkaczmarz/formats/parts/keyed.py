"""Partition keys as columns of parts that are opened one by one, such as the CSV files of Spark's partitionBy."""

from collections.abc import Callable, Iterator
from itertools import accumulate

import numpy as np

from fkaczmarz.arrays import Array, spans
from fkaczmarz.errors import InputError
from fkaczmarz.formats.parts.listing import Listing, key_values
from fkaczmarz.formats.parts.stacked import StackedStore
from fkaczmarz.formats.tables.schema import folded_name, items_of, joined_items
from fkaczmarz.storage.base import Store, View
from fkaczmarz.storage.faults import MissingValueError
from fkaczmarz.storage.labels.base import BATCH, Labels, sliced


def with_keys(listing: Listing, selection: str, stack: Callable[[str], StackedStore], as_nan: bool) -> Store:
    """The parts, as ``stack`` opens them for a selection, with the partition keys that ``selection`` names."""
    items = items_of(selection)
    own = [item for item in items if item.removeprefix("-") not in listing.keys]
    base = stack(selection if own == items else joined_items(own))
    ends = list(accumulate(part.shape[0] for part in base.parts))
    files = {path: number for number, path in enumerate(listing.paths)}
    numbers = np.array([files[source] for source in base.files])

    def column(key: str) -> Callable[[int, int], Array]:
        values = key_values(listing.keys[key])[0][numbers]
        if values.dtype != object:
            values = np.where(key_values(listing.keys[key])[1][numbers], np.nan, values)
        return lambda low, high: values[np.searchsorted(ends, np.arange(low, high), "right")]

    def labels(key: str) -> Labels:
        def read() -> Iterator[Array]:
            values = column(key)
            return (values(low, high) for low, high in spans(0, ends[-1], BATCH))

        return Labels(key, read, weak=True, use="unread", sample=lambda: 2 * listing.keys[key])

    base.regrouped_by = listing.regrouped_by
    base.other_columns += tuple(map(labels, listing.keys))
    unread = [key for key in listing.regrouped_by if f"-{key}" not in items]
    if unread and base.column_labels and all(item.startswith("-") for item in items):
        base.warnings.append(
            f"{base.name} is partitioned by {', '.join(unread)}, which the files do not hold and which is left out. "
            f"To read it, name it after the other columns. To confirm that it is no feature, add -{unread[0]} to the "
            "selection."
        )
    if not any(item in listing.keys for item in items):
        return base
    try:
        return _WithKeys(base, items, {key: column(key) for key in items if key in listing.keys}, as_nan)
    except BaseException:
        base.close()
        raise


class _WithKeys(View):
    """``keys`` give their values in rows [low, high), and stand where ``items``, the selection, has them."""

    def __init__(
        self, base: StackedStore, items: list[str], keys: dict[str, Callable[[int, int], Array]], as_nan: bool
    ) -> None:
        super().__init__(base, np.result_type(base.dtype, np.float64))
        names = base.column_names() or [str(j + 1) for j in range(base.shape[1])]
        places = {folded_name(name): j for j, name in enumerate(names)}
        #: For each column, its number in the base or its key.
        self._sources: list[int | str] = []
        done, named = 0, [item for item in items if not item.startswith("-")]
        for item in named:
            last = places.get(
                folded_name(item), places.get(folded_name(item.rpartition(":")[2]), len(names) - 1)
            )
            self._sources += [item] if item in keys else range(done, last + 1)
            done = done if item in keys else max(done, last + 1)
        for key, values in keys.items():
            firsts = [values(top, top + 1)[0] for top in base.tops[:-1]]
            if isinstance(firsts[0], str):
                raise InputError(
                    f"The partition key '{key}' of {base.name} holds text, not numbers. Leave it out."
                )
            if np.isnan(firsts).any() and not as_nan:
                raise MissingValueError(
                    f"{base.name} has a folder in which the partition key '{key}' is missing"
                )
        self._keys, self.shape = keys, (base.shape[0], len(self._sources))
        self.name = f"{base.name.partition('::')[0]}::{joined_items(items)}"
        self.chunks, self.vector = (base.chunks[0], self.shape[1]), self.shape[1] == 1
        self.in_memory, self.overhead = False, base.overhead + 2 * BATCH * 16 + base.scan_bytes
        self.column_labels = (
            sliced("", [each if isinstance(each, str) else names[each] for each in self._sources]),
        )
        self.note_column_types(
            np.array([0 if isinstance(j, str) else base.epsilons[j] for j in self._sources])
        )

    def read_into(self, row: int, column: int, out: Array) -> None:
        sources = self._sources[column : column + out.shape[1]]
        stored = {j: source for j, source in enumerate(sources) if isinstance(source, int)}
        for low, high in spans(0, len(out), max(1, 16 * BATCH // self.base.row_bytes)):
            if stored:
                out[low:high, list(stored)] = self.base.rows(row + low, row + high)[:, list(stored.values())]
            for j, source in enumerate(sources):
                if isinstance(source, str):
                    out[low:high, j] = self._keys[source](row + low, row + high)
