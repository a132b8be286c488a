"""Inputs that are matched by position: checking by their labels and names that they are in one order."""

import re
import shlex

import numpy as np

from fkaczmarz.arrays import MB, Array
from fkaczmarz.errors import InputError
from fkaczmarz.inputs.aligning import held_in, told
from fkaczmarz.inputs.keys import Key, Rank, is_counter, likely_keys, namesakes, shared_columns
from fkaczmarz.storage.base import Store
from fkaczmarz.storage.labels.compare import Difference, compare, distinct, labels_at, only_counts, paired

#: Of the labels that are out of step, the share that must occur elsewhere for the order to be at fault.
_MOSTLY = 0.5
_PROBED_ROWS = 64
_MOST_COMPARED = 3
#: What pandas, R, polars, DuckDB and MATLAB call columns that were given no names.
_DEFAULT_NAME = re.compile(r"(V|X|x|Var|column_?|col_?|_c)?\d+")


def check_rows(u: Store, store: Store, role: str) -> None:
    """Refuse a file whose labels show that its rows are not in U's order. For objects, and in doubt, warn."""
    keys = likely_keys(u, store, objections=False)
    if not any(key.rank < Rank.COUNTER or key.rank == Rank.FRACTIONS for key in keys):
        _check_regrouping(u, store, role)
    keys = [key for key in keys if not key.objection]
    faults = [(key, difference) for key in keys if (difference := _out_of_step(key))]
    if not faults and not any(key.rank == Rank.NAMED and distinct(key.ours) for key in keys):
        _check_namesakes(u, store, role)
    if not faults:
        return
    key, difference = faults[0]
    row, ours, theirs = difference.first, key.ours, key.theirs
    what = "the same row labels in another order" if difference.reordered else "different row labels"
    fault = (
        f"{u.titled('U')} and {store.titled(role)} have {what}: row {row} (counting from 0) is "
        f"{labels_at(ours, [row])[0]}{held_in(ours)} and {labels_at(theirs, [row])[0]}{held_in(theirs)}."
    )
    remedy = "`align=True`" if len(keys) == 1 else f"`on='{key.option}'`"
    same_title = ours[0].plain_title == theirs[0].plain_title
    certain = difference.reordered or (same_title and difference.moved > _MOSTLY)
    # Other labels that agree, or two counters, leave open that the rows belong together as they stand.
    counted = key.rank == Rank.COUNTER and all(any(map(is_counter, each.row_labels)) for each in (u, store))
    doubted = counted or len(faults) < len(keys)
    if certain and not doubted and not any(level.of_object or level.use != "labels" for level in key.levels):
        raise InputError(
            f"{fault} Pass {remedy} to match the rows by label. If they do belong together as they stand, "
            "save one of the two without its labels."
        )
    store.warnings.append(f"{fault} Rows are matched by position. Pass {remedy} to match them by label.")


def check_keys_unfitted(u: Store, store: Store, role: str) -> None:
    """Warn if a column of distinct whole numbers that both tables have under one name is read as data."""
    for key in shared_columns(u, store):
        for each, title, (level,) in (u, "U", key.ours), (store, role, key.theirs):
            if level.use == "data" and key.rank == Rank.NAMED:
                store.warnings.append(
                    f"The column '{level.title}' of {each.titled(title)} is fitted, but it may be a key: its "
                    f"values all differ, and the other table has it too. To match the rows {told(key)} and not "
                    f"fit it, pass `on='{key.option}'`. If it is data, "
                    + ("drop it from the other table." if level.of_object else "select it by name.")
                )


def _out_of_step(key: Key) -> Difference | None:
    difference = compare(key.ours, key.theirs)
    weak = [level for level in key.levels if level.weak]
    # Counters from 0 and from 1 share all labels but one, and say nothing about the order.
    if difference and weak and not difference.reordered:
        shifted = all(only_counts(level) for level in key.levels) or any(map(is_counter, weak))
        return None if difference.moved <= _MOSTLY or shifted else difference
    return difference


def _check_namesakes(u: Store, store: Store, role: str) -> None:
    """For rows that no key vouches for. A shared column such as 'year' shows another order, although it repeats."""
    # Comparing a column reads it whole, so those whose first values agree are passed over.
    pairs = [
        (a, b) for a, b in namesakes(u, store) if not (a.sample and b.sample and a.sample() == b.sample())
    ]
    for ours, theirs in pairs[:_MOST_COMPARED]:
        if (difference := compare((ours,), (theirs,))) and difference.reordered:
            store.warnings.append(
                f"{u.titled('U')} and {store.titled(role)} have the same values in '{ours.title}', but in another "
                f"order from row {difference.first} on (counting from 0). Rows are matched by position. To match "
                f"them by the columns that identify a row, list those, as in `on='id,{ours.selector}'`."
            )
            return


def _check_regrouping(u: Store, store: Store, role: str) -> None:
    """For rows that no labels vouch for. Partitions have the rows in another order than they were written in."""
    if u.regrouped_by != store.regrouped_by:
        moved, title = (u, "U") if u.regrouped_by else (store, role)
        store.warnings.append(
            f"The rows of {moved.titled(title)} were regrouped into folders by {', '.join(moved.regrouped_by)}, "
            f"so they may not be in the order of {store.titled(role) if moved is u else u.titled('U')}, and no "
            f"labels tell. They are matched by position. Keep {role} as a column of the same table, or give both "
            "a column of ids and pass `align=True`."
        )


def check_orientation(u: Store, v: Store, hint: str) -> None:
    """Notice a square V that is the wrong way round, which its shape cannot show. ``hint`` is the remedy."""
    if v.shape[0] != v.shape[1] or v.shape[0] == 1:
        return
    if v.features_by_rows:
        raise InputError(f"{v.titled('V')} has a row for each feature, but V needs a column for each. {hint}")
    components, rows = u.column_names(), v.row_names()
    if not components or sorted(components) != sorted(v.column_names() or []):
        return
    if sorted(components) == sorted(rows or []) or all(map(_DEFAULT_NAME.fullmatch, components)):
        return
    fault = (
        f"The columns of {v.titled('V')} have the names of the columns of {u.titled('U')}, such as "
        f"'{components[0]}', which belong to its rows. So it seems to be the wrong way round. {hint}"
    )
    levels = v.row_labels + v.column_labels
    if rows and not any(level.of_object or is_counter(level) for level in levels):
        raise InputError(f"{fault} If it is right as it stands, rename its columns.")
    v.warnings.append(fault)


def check_names(left: Store, left_role: str, right: Store, right_role: str) -> None:
    """Warn if the columns of ``left`` and the rows of ``right``, which multiplies it, are in different orders."""
    if not (left.column_labels and right.row_labels):
        return
    ours, theirs = paired(left.column_labels, right.row_labels)
    if (difference := compare(ours, theirs)) and difference.reordered:
        at = difference.first
        right.warnings.append(
            f"The columns of {left.titled(left_role)} and the rows of {right.titled(right_role)} have the same "
            f"names in another order: {labels_at(ours, [at])[0]} meets {labels_at(theirs, [at])[0]}. They are "
            "matched by position, so put them in one order."
        )


def check_target_apart(u: Store, y: Store) -> None:
    """Warn if a column of y is also a column of the table U, which then explains it exactly."""
    if not u.column_labels or u.decoded or u.remote or y.decoded or u.shape[1] * y.shape[1] > MB:
        return
    height = min(u.shape[0], _PROBED_ROWS, max(2, MB // u.row_bytes))
    ours, theirs = u.rows(0, height), y.rows(0, height)
    pairs = [
        (j, i) for i, target in enumerate(theirs.T) for j in np.flatnonzero(_agree(ours, target[:, None]))
    ]
    for row, block in u.scan_all() if pairs else ():
        targets = y.rows(row, row + len(block))
        pairs = [(j, i) for j, i in pairs if _agree(block[:, j], targets[:, i])]
        if not pairs:
            return
    if pairs:
        name = (u.column_names() or [])[pairs[0][0]]
        selection = shlex.quote(f"{u.name}{',' if '::' in u.name else '::'}-{name}")
        remedy = "Drop it from U" if u.column_labels[0].of_object else f"Leave it out of U, as in {selection}"
        y.warnings.append(
            f"{y.titled('y')} is also the column '{name}' of {u.titled('U')}, so it is fitted by itself. {remedy}."
        )


def _agree(columns: Array, target: Array) -> Array:
    same: Array = ((columns == target) | ((columns != columns) & (target != target))).all(axis=0)
    return same
