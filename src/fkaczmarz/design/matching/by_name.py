"""Matching by name: a table's columns to a model's, and the rows of V or of a vector to the columns that they meet."""

import re
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.checks import Checks
from fkaczmarz.io.labels.base import fold_name, names_of
from fkaczmarz.io.labels.compare import compare
from fkaczmarz.io.labels.picked import PickedColumns, PickedRows
from fkaczmarz.io.store import Store

_LISTED = 4
_NUMBERED = re.compile(r"(.*?)(\d+)\]?", re.DOTALL)
#: What pandas, R, polars, DuckDB and MATLAB call columns that were given no names.
DEFAULT_NAME = re.compile(r"(V|X|x|Var|column_?|col_?|_c)?\d+")


def match_columns(store: Store, role: str, known: list[str] | None, checks: Checks) -> Store:
    """The columns of ``store`` that a model calls ``known``, in that order. It is ``store`` if either has no names."""
    names = store.about.column_names() if known else None
    if not names or not known:
        return store
    places = _places(names, known, store.titled(role), "the model's columns", checks)
    if places is None:
        return store
    others = f", and the other {len(names) - len(known)} left out" if len(names) > len(known) else ""
    store.about.notes.append(f"{store.titled(role)}: the model's columns are picked by name{others}.")
    return PickedColumns(store, places)


def match_rows(store: Store, role: str, left: Store, left_role: str, checks: Checks) -> Store:
    """The rows of ``store`` that are named as the columns of ``left``, in their order, if both have names."""
    if not (store.about.row_labels and left.about.column_labels):
        return store
    # The usual case needs no list of names.
    alike = (store.shape[0], len(store.about.row_labels)) == (left.shape[1], len(left.about.column_labels))
    if alike and compare(store.about.row_labels, left.about.column_labels) is None:
        return store
    known = left.about.column_names() or []
    names = (
        likeliest(known, store.about.row_names(), *(names_of((level,)) for level in store.about.row_labels))
        or []
    )
    # Programs number components in their own ways: PC1, Dim.1, V1, features[0].
    if _only_numbered(names, known) and not _in_common(names, known):
        return store
    places = _places(names, known, store.titled(role), f"the columns of {left.titled(left_role)}", checks)
    if places is None:
        return store
    store.about.notes.append(
        f"{store.titled(role)} is matched by name to the columns of {left.titled(left_role)}."
    )
    return PickedRows(store, places)


def likeliest(own: list[str] | None, *choices: list[str] | None) -> list[str] | None:
    """Of several lists of names for the same things, the first that has most of ``own``."""
    given = [names for names in choices if names]
    return max(given, key=lambda names: _in_common(own or (), names), default=None)


def same_names(ours: list[str] | None, theirs: list[str] | None) -> bool:
    """Whether both have the same names, in any order and letter case."""
    return bool(ours and theirs and sorted(map(fold_name, ours)) == sorted(map(fold_name, theirs)))


def check_orientation(u: Store, v: Store, hint: str, checks: Checks) -> None:
    """Refuse a square V that is the wrong way round, which its shape cannot show. ``hint`` is the remedy."""
    if v.shape[0] != v.shape[1] or v.shape[0] == 1:
        return
    components = u.about.column_names() or []
    if v.about.features_by_rows:
        checks.refuse(f"{v.titled('V')} has a row for each feature, but V needs a column for each", hint)
    elif (
        same_names(components, v.about.column_names())
        and not same_names(components, v.about.row_names())
        and not all(map(DEFAULT_NAME.fullmatch, components))
    ):
        checks.refuse(
            f"The columns of {v.titled('V')} have the names of the columns of {u.titled('U')}, such as "
            f"'{components[0]}', which belong to its rows. So it seems to be the wrong way round",
            hint,
        )


def _places(names: list[str], known: list[str], title: str, whose: str, checks: Checks) -> Array | None:
    """The position in ``names`` of each of ``known``, or None to take them as they stand. An absent one is refused."""
    if names == known:
        return None
    exact, folded = defaultdict(list), defaultdict(list)
    for place, name in enumerate(names):
        exact[name].append(place)
        folded[fold_name(name)].append(place)
    found = [exact.get(name) or folded.get(fold_name(name), []) for name in known]
    if absent := [name for name, places in zip(known, found, strict=True) if not places]:
        # 0, 1, 2, … are positions, and no names.
        if not (_only_numbered(names, known) and any("".join(side).isdigit() for side in (names, known))):
            checks.refuse(
                f"{title} lacks {_listed(absent)}, of {whose}. It has {_listed(names)}",
                "Add or rename what is absent",
            )
        return None
    places = np.array([each[0] for each in found])
    if max(map(len, found)) > 1 or len(set(places.tolist())) < len(places):
        checks.refuse(f"{title} cannot be matched to {whose}, because a name occurs twice", "Rename one")
        return None
    if len(names) == len(known):
        if (places == np.arange(len(places))).all():
            return None
        if checks.as_is:
            checks.refuse(f"{title} has {whose} in another order", "Match them by name")
            return None
    return places


def _only_numbered(*sides: list[str]) -> bool:
    """Whether some side counts up from 0 or 1, as PC1, PC2, … do, and none has such numbers in another order."""
    counting = []
    for names in sides:
        parts = [match for name in names if (match := _NUMBERED.fullmatch(name))]
        if len(parts) == len(names) and len({match[1] for match in parts}) == 1:
            numbers = [int(match[2]) for match in parts]
            if min(numbers) < 2 and max(numbers) - min(numbers) == len(numbers) - 1:
                counting.append(numbers == sorted(numbers))
    return bool(counting) and all(counting)


def _in_common(ours: Iterable[str], theirs: Iterable[str]) -> int:
    return len(set(map(fold_name, ours)).intersection(map(fold_name, theirs)))


def _listed(names: list[str]) -> str:
    listed = ", ".join(f"'{name}'" for name in names[:_LISTED])
    return f"{listed} and {len(names) - _LISTED} more" if len(names) > _LISTED else listed
