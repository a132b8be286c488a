"""Holding the named columns of a new table to those that a model was fitted on."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from fkaczmarz.arrays import MB, Array
from fkaczmarz.checks import Checks
from fkaczmarz.storage.base import Csr, Store, View
from fkaczmarz.storage.labels.base import sliced

_LISTED = 4


def require_order(checks: Checks, store: Store, role: str, known: list[str] | None, remedy: str = "") -> None:
    """Refuse columns that are the model's, ``known``, in other places. Warn of those that have other names.

    Nothing is said if either side has no names, or if their numbers differ. ``remedy`` is a second way out.
    """
    names = store.column_names() if known else None
    if not names or not known or names == known or len(names) != len(known):
        return
    differing = [pair for pair in zip(names, known, strict=True) if pair[0] != pair[1]]
    displaced = {was for _, was in differing}
    moved = [pair for pair in differing if pair[0] in displaced]
    new, was = (moved or differing)[0]
    fault = f"{store.titled(role)} has the column '{new}' where the model has '{was}'"
    if not moved:
        others = f", and {len(differing) - 1} more names differ" * (len(differing) > 1)
        what = "Check that it is the same target" if role == "y" else "Columns are matched by position"
        store.warnings.append(f"{fault}{others}. {what}.")
        return
    if sorted(names) != sorted(known):
        remedy = ""
    elif role == "y":
        fault = f"{store.titled(role)} has the model's columns in another order"
    order = ",".join(known[:_LISTED]) + ",…" * (len(known) > _LISTED)
    checks.refuse(fault, f"Put them in the model's order ({order}){remedy and ', or '}{remedy}")


def pick(store: Store, role: str, known: list[str] | None, *, reorder: bool = False) -> Store:
    """The columns ``known`` of a ``store`` that has others too, or with ``reorder`` has them in any order.

    Any other store is returned as it is.
    """
    names = store.column_names() if known else None
    if not names or not known or names == known or (len(names) <= len(known) and not reorder):
        return store
    counts = Counter(names)
    if len(set(known)) < len(known) or any(counts[name] != 1 for name in known):
        return store
    places = {name: place for place, name in enumerate(names)}
    if others := len(names) - len(known):
        store.notes.append(
            f"{store.titled(role)}: the model's columns are picked by name, and {others} more "
            f"{'is' if others == 1 else 'are'} left out."
        )
    return _Picked(store, np.array([places[name] for name in known]), known)


def lacking(store: Store, known: list[str] | None) -> str:
    """For a message: which of the model's columns ``store`` lacks, if it has some of them."""
    names = set(store.column_names() or ())
    absent = [name for name in known or () if name not in names]
    if not known or not 0 < len(absent) < len(known):
        return ""
    listed = ", ".join(f"'{name}'" for name in absent[:_LISTED])
    more = f" and {len(absent) - _LISTED} more" * (len(absent) > _LISTED)
    return f"It lacks {listed}{more}. Add {'it' if len(absent) == 1 else 'them'}"


def likeliest(store: Store, *choices: list[str] | None) -> list[str] | None:
    """Of the lists of names that a model has for the same columns, the one that ``store`` has most of."""
    given = [names for names in choices if names]
    if len(given) < 2:
        return given[0] if given else None
    own = set(store.column_names() or ())
    return max(given, key=lambda names: len(own.intersection(names)))


class _Picked(View):
    """The columns of ``base`` at ``places``, in that order."""

    def __init__(self, base: Store, places: Array, names: list[str]) -> None:
        super().__init__(base)
        self._places = places
        self.shape, self.chunks = (base.shape[0], len(places)), (base.band_rows, len(places))
        self.column_labels = (sliced("", names, of_object=base.column_labels[0].of_object),)
        self.note_column_types(base.epsilons[places])
        self.origins = None if base.origins is None else base.origins[places]
        self.sparse, self.in_memory, self.column_major = base.sparse, False, False
        # Whole rows of the base are read, past its checksums, which ``verify`` still checks.
        self.overhead = base.scan_bytes + 2 * MB
        self.scan_verifies = base.scan_verifies and not base.checksummed

    def read_into(self, row: int, column: int, out: Array) -> None:
        places = self._places[column : column + out.shape[1]]
        for first, block in self.base.scan(row, row + len(out), max(1, MB // self.base.row_bytes)):
            out[first - row : first - row + len(block)] = block[:, places]

    def scan_csr(self, start: int, stop: int, height: int, entries: int) -> Iterator[tuple[int, Csr]]:
        for row, block in self.base.scan_csr(start, stop, height, entries):
            yield row, block[:, self._places]

    @property
    def stored_bytes(self) -> int:
        return self.base.stored_bytes if self.sparse else self.nbytes

    def position(self, row: int, column: int) -> tuple[int, int]:
        return self.base.position(row, int(self._places[column]))
