"""Rows that belong together: checking by their labels that they are in one order, or putting them in it."""

import numpy as np

from fkaczmarz.arrays import MB, Array
from fkaczmarz.errors import InputError
from fkaczmarz.storage.base import Store
from fkaczmarz.storage.labels.base import Axis
from fkaczmarz.storage.labels.compare import compare, labels_at, only_counts, paired
from fkaczmarz.storage.labels.join import RepeatedLabelError, Unmatched, join
from fkaczmarz.storage.scratch import Workspace

#: Of the labels that are out of step, the share that must occur elsewhere for the order to be at fault.
_MOSTLY = 0.5
_PROBED_ROWS = 64


def check_rows(u: Store, store: Store, role: str) -> None:
    """Refuse a file whose labels show that its rows are not in U's order. For objects, and in doubt, warn."""
    if not (u.row_labels and store.row_labels):
        return
    ours, theirs = paired(u.row_labels, store.row_labels)
    difference = compare(ours, theirs)
    if difference is None:
        return
    weak = [level for level in ours + theirs if level.weak]
    # Counters from 0 and from 1 share all labels but one, and say nothing about the order.
    if weak and not difference.reordered and (difference.moved <= _MOSTLY or any(map(only_counts, weak))):
        return
    row, same_title = difference.first, ours[0].plain_title == theirs[0].plain_title
    what = "the same row labels in another order" if difference.reordered else "different row labels"
    fault = (
        f"{u.titled('U')} and {store.titled(role)} have {what}: row {row} (counting from 0) is "
        f"{labels_at(ours, [row])[0]}{_held_in(ours)} and {labels_at(theirs, [row])[0]}{_held_in(theirs)}."
    )
    certain = difference.reordered or (same_title and difference.moved > _MOSTLY)
    if certain and not any(level.of_object for level in ours + theirs):
        raise InputError(
            f"{fault} Pass `align=True` to match the rows by label. If they do belong together as they stand, "
            "save one of the two without its labels."
        )
    store.warnings.append(f"{fault} Rows are matched by position. Pass `align=True` to match them by label.")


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
        selection = f"{u.name}{',' if '::' in u.name else '::'}-{name}"
        remedy = "Drop it from U" if u.column_labels[0].of_object else f"Leave it out of U, as in {selection}"
        y.warnings.append(
            f"{y.titled('y')} is also the column '{name}' of {u.titled('U')}, so it is fitted by itself. {remedy}."
        )


def aligned(u: Store, store: Store, role: str, workspace: Workspace, lead: str = "U") -> Store:
    """A copy of ``store`` with a row for each of U's, found by label. The caller closes it.

    A row of U with no partner is refused, or gets NaN if the workspace lets missing values through.
    """
    for each, title in (u, lead), (store, role):
        if not each.row_labels:
            raise InputError(
                f"`align=True` matches rows by their labels, but {each.titled(title)} has none. Give it an "
                "index or a column named 'id', or mark a column of its table as labels by excluding it, as in "
                f"t.csv::-sample.{''.join(f' Note: {note}' for note in each.warnings)}"
            )
    ours, theirs = paired(u.row_labels, store.row_labels)
    dtype = np.result_type(store.dtype, np.float32) if workspace.missing_as_nan else store.dtype
    try:
        copy, lonely, unused = join(ours, u.shape[0], store, theirs, dtype, workspace)
    except RepeatedLabelError as error:
        axis, title = (ours, u.titled(lead)) if error.leading else (theirs, store.titled(role))
        raise InputError(
            f"{title} has the duplicate label {labels_at(axis, error.rows)[0]}{_held_in(axis)}, at rows "
            f"{error.rows[0]} and {error.rows[1]} (counting from 0). `align=True` needs each label once: remove "
            "or merge the repeats."
        ) from None
    copy.stand_for(store)
    copy.format, copy.row_labels, copy.part_of = store.format, u.row_labels, lambda row: ""  # type: ignore[method-assign]
    faults = [
        _without_partner(lonely, u, lead, ours, store.titled(role)),
        _without_partner(unused, store, role, theirs, u.titled(lead)),
    ]
    if lonely.count == u.shape[0] or (lonely.count and not workspace.missing_as_nan):
        copy.close()
        remedy = "Remove those rows of U, or skip them with fit's `missing='drop'`."
        if lonely.count == u.shape[0] or lead != "U":
            remedy = "Check that they belong together, and spell their labels alike."
        raise InputError(" ".join([*filter(None, faults), remedy]))
    copy.warnings += [f"{fault} They are left out." for fault in faults if fault]
    return copy


def _agree(columns: Array, target: Array) -> Array:
    same: Array = ((columns == target) | ((columns != columns) & (target != target))).all(axis=0)
    return same


def _held_in(axis: Axis) -> str:
    titles = " and ".join(f"'{level.title}'" for level in axis if level.title)
    return f" in {titles}" if titles else ""


def _without_partner(unmatched: Unmatched, store: Store, role: str, axis: Axis, other: str) -> str:
    if not unmatched.count:
        return ""
    examples = ", ".join(labels_at(axis, unmatched.rows)) + ", …" * (unmatched.count > len(unmatched.rows))
    return (
        f"{unmatched.count} of the {store.shape[0]} labels of {store.titled(role)} "
        f"{'has' if unmatched.count == 1 else 'have'} no partner in {other}: {examples}{_held_in(axis)}."
    )
