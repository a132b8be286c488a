"""Keeping what is no feature out of U: y, the weights and the key that pairs the rows."""

from typing import Any

import numpy as np

from fkaczmarz.arrays import MB, Array
from fkaczmarz.checks import Checks
from fkaczmarz.design.matching.by_name import DEFAULT_NAME
from fkaczmarz.design.matching.keys import Key, identifies_rows, is_same_table, shared_columns
from fkaczmarz.io.arrays.packed import PackedStore
from fkaczmarz.io.labels.base import fold_name
from fkaczmarz.io.labels.picked import PickedColumns
from fkaczmarz.io.store import Store

_PROBED_ROWS = 64
#: A copy that was saved in single precision differs by up to this share.
_SINGLE_EPSILON = 2.0**-23


def column_name_of(frame: Any, series: Any) -> Any:
    """The name of ``series``, unless ``frame`` shows other values under it. Arithmetic hands a column's name on."""
    name = getattr(series, "name", None)
    column = frame[name] if isinstance(name, str) and name in getattr(frame, "columns", ()) else None
    return name if not hasattr(column, "equals") or column.equals(series) else None  # type: ignore[union-attr]


def without(store: Store, role: str, names: list[str], reason: str) -> Store:
    """``store`` without the columns ``names``, and with a note that gives the ``reason``."""
    own = store.about.column_names() if names else None
    kept = [place for place, name in enumerate(own or ()) if name not in names]
    if not kept or len(kept) == store.shape[1]:
        return store
    store.about.notes.append(
        f"{store.titled(role)}: left out, as it is {reason}: {', '.join(map(repr, names))}."
    )
    rest = PickedColumns(store, np.array(kept))
    rest.vector = len(kept) == 1
    return rest


def unnoticed_key(u: Store, store: Store, role: str, checks: Checks) -> Key | None:
    """A column such as SEQN, which was read as data, but identifies the rows and is all that two tables share."""
    shared = [] if is_same_table(u, store) else shared_columns(u, store)
    fitted = [key for key in shared if any(level.use == "data" for level in key.levels)]
    labels = {level.plain_title for level in u.about.row_labels if level.title and not level.weak}
    if not fitted or any(level.plain_title in labels for level in store.about.row_labels):
        return None
    # A table that has all of U's columns is a copy of it.
    if {key.ours[0].selector for key in shared} >= set(u.about.column_names() or ()) and store.shape[1] == 1:
        return None
    key = next((key for key in fitted if identifies_rows(key, store)), None)
    if key is not None and len(shared) > 1:
        checks.refuse(
            f"The column '{key.ours[0].title}' would be fitted, but it may be a key: {u.titled('U')} and "
            f"{store.titled(role)} both have it, and its values all differ",
            f"Pass `on='{key.option}'`, or if it is data select it by name",
        )
        return None
    return key


def without_copies(u: Store, store: Store, role: str, checks: Checks) -> Store:
    """U without the columns that ``store``, which is in its order, has under the same names and with the same values.

    A column that has only the name or only the values is refused. But a series has the name of any column that it
    was computed with, so its namesake is a feature unless it determines the series.
    """
    names, theirs = u.about.column_names(), store.about.column_names() or []
    # Packing drops the names of a table, which may have been packed with its y.
    may_be_packed_table = isinstance(u, PackedStore) and bool(store.about.table)
    if not names and (is_same_table(u, store) or u.format == "pandas" or may_be_packed_table):
        names, theirs = [str(place + 1) for place in range(u.shape[1])], []
    if not names:
        return u
    # T and t may be two columns. Only another table may spell a name in another letter case.
    exact = {name: place for place, name in enumerate(names)}
    folded = {} if is_same_table(u, store) else {fold_name(name): place for name, place in exact.items()}
    places = (exact.get(name, folded.get(fold_name(name))) for name in theirs)
    namesakes = [(j, i) for i, j in enumerate(places) if j is not None]
    copies = namesakes if theirs and is_same_table(u, store) else _equal_columns(u, store, namesakes)
    # The weights may be a feature too, for a user who asks for that by name.
    asked = {level.selector for level in u.about.other_columns if level.use == "named"}
    allowed = set() if role == "y" else asked
    left_out = [names[j] for j, i in copies if (j, i) in namesakes and names[j] not in asked]
    # An array with names comes from an estimator, which needs a coefficient for each of its columns.
    rest = u if u.format == "array" else without(u, "U", left_out, role)
    remaining = set(rest.about.column_names() or names) - allowed
    suspects = {names[j]: f"has the values of {store.titled(role)}" for j, _ in copies}
    if (
        len(theirs) == 1
        and namesakes
        and not DEFAULT_NAME.fullmatch(theirs[0])
        and (store.about.table or _determines(u, namesakes[0][0], store))
    ):
        suspects.setdefault(names[namesakes[0][0]], f"has the name of {store.titled(role)}")
    for name in (name for name in suspects if name in remaining):
        checks.refuse(
            f"The column '{name}' of {u.titled('U')} {suspects[name]}, which is no feature",
            "Leave it out of U",
        )
    return rest


def check_not_factored(v: Store, store: Store, role: str, checks: Checks) -> None:
    """Refuse a V that has a column of ``store`` among its features, since U was then computed from it."""
    names = {fold_name(name) for name in store.about.column_names() or () if not DEFAULT_NAME.fullmatch(name)}
    for batch in (batch for level in v.about.column_labels if names for batch in level.read()):
        if found := [name for name in batch.tolist() if isinstance(name, str) and fold_name(name) in names]:
            checks.refuse(
                f"{store.titled(role)} is the feature '{found[0]}' of {v.titled('V')}, so the factors were "
                "computed from it",
                "Factor X again without that column",
            )
            return


def _equal_columns(u: Store, store: Store, namesakes: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """The equal pairs (column of U, column of ``store``). Where reads are dear, only ``namesakes`` are tried."""
    pairs, origins = namesakes, np.zeros(u.shape[1]) if u.origins is None else u.origins
    rtol = _tolerance(u, store)
    if not (u.decoded or u.remote or store.decoded or u.shape[1] * store.shape[1] > MB):
        height = min(u.shape[0], _PROBED_ROWS, max(2, MB // u.row_bytes))
        ours, theirs = u.rows(0, height) + origins, store.rows(0, height)
        pairs = namesakes + [
            (j, i)
            for i, column in enumerate(theirs.T)
            # Weights of 1 are no copy of a column of ones.
            if len(np.unique(column)) > 1
            for j in np.flatnonzero(_agree(ours, column[:, None], rtol)).tolist()
            if (j, i) not in namesakes
        ]
    for row, block in u.scan_all() if pairs else ():
        values = store.rows(row, row + len(block))
        if not (pairs := [(j, i) for j, i in pairs if _agree(block[:, j] + origins[j], values[:, i], rtol)]):
            break
    return pairs


def _tolerance(u: Store, store: Store) -> float:
    """How far a copy may be off by rounding. 0 if all values are that close anyway, as the times of one minute are."""
    if max(u.epsilon, store.epsilon) < _SINGLE_EPSILON or store.decoded or store.remote:
        return 0.0
    first = np.abs(store.rows(0, min(store.shape[0], _PROBED_ROWS))[:, 0].astype(complex))
    first = first[np.isfinite(first)]
    return _SINGLE_EPSILON if first.size and np.ptp(first) > _SINGLE_EPSILON**0.5 * first.max() else 0.0


def _determines(u: Store, column: int, store: Store) -> bool:
    """Whether the first values of ``store`` rise or fall with a ``column`` of U, or are classes of its ranges."""
    height = min(u.shape[0], max(_PROBED_ROWS, MB // u.row_bytes))
    ours, theirs = u.rows(0, height)[:, column].real, store.rows(0, height)[:, 0].real.astype(float)
    known = np.isfinite(ours) & np.isfinite(theirs)
    steps, levels = np.diff(theirs[known][np.argsort(ours[known])]), len(np.unique(theirs[known]))
    return bool((steps >= 0).all() or (steps <= 0).all() or np.count_nonzero(steps) < levels <= height // 4)


def _agree(columns: Array, values: Array, rtol: float) -> Array:
    """For each column, whether it equals ``values`` to ``rtol`` wherever those are not missing."""
    with np.errstate(over="ignore"):
        equal = np.isclose(columns, values, rtol, 0) if rtol else columns == values
    same: Array = (equal | (values != values)).all(axis=0)
    return same
