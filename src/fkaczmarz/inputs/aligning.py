"""Putting the rows of a table in the order of another's, by one key that is reported."""

from contextlib import ExitStack, suppress

import numpy as np

from fkaczmarz.arrays import MB, Array, spans
from fkaczmarz.errors import InputError
from fkaczmarz.inputs.keys import Key, Rank, likely_keys
from fkaczmarz.storage.base import Store
from fkaczmarz.storage.labels.base import Axis
from fkaczmarz.storage.labels.compare import comparable, labels_at
from fkaczmarz.storage.labels.join import RepeatedLabelError, Unmatched, join
from fkaczmarz.storage.scratch import Workspace


def choose_key(u: Store, store: Store, role: str, workspace: Workspace, lead: str = "U") -> Key:
    """The one key by which ``store`` may be matched to ``u``. Two that pair the rows differently are refused."""
    keys = likely_keys(u, store, objections=True)
    if not keys:
        bare, title = (store, role) if u.row_labels else (u, lead)
        remedy = "Give it an index or a column named 'id'"
        if bare.other_columns and role in ("y", "weights"):
            remedy = "Name the key column, as in `on='sample'`"
        raise InputError(
            f"`align=True` matches rows by their labels, but {bare.titled(title)} has none. {remedy}."
            + "".join(f" Note: {note}" for note in bare.reported)
        )
    for rival in keys[1:]:
        if not _pair_alike(keys[0], rival, u, store, workspace):
            remedy = f"Say which is meant, with `on='{keys[0].option}'` or `on='{rival.option}'`."
            raise InputError(
                f"The rows of {u.titled(lead)} and {store.titled(role)} can be matched in two ways that differ: "
                f"{told(keys[0])}, or {told(rival)}. "
                + (remedy if role in ("y", "weights") else "Save it with one column of labels.")
            )
    return keys[0]


def aligned(
    u: Store, store: Store, role: str, workspace: Workspace, lead: str = "U", key: Key | None = None
) -> Store:
    """A copy of ``store`` with a row for each of U's, found by ``key``. The caller closes it.

    A row of U with no partner is refused, or gets NaN if the workspace lets missing values through.
    """
    key = key or choose_key(u, store, role, workspace, lead)
    ours, theirs = comparable(key.ours, key.theirs)
    dtype = np.result_type(store.dtype, np.float32) if workspace.missing_as_nan else store.dtype
    other_key = " To match by other columns, name them with `on`." * (
        lead == "U" and role in ("y", "weights")
    )
    try:
        copy, lonely, unused = join(ours, u.shape[0], store, theirs, dtype, workspace)
    except RepeatedLabelError as error:
        axis, title = (ours, u.titled(lead)) if error.leading else (theirs, store.titled(role))
        raise InputError(
            f"{title} has the duplicate label {labels_at(axis, error.rows)[0]}{held_in(axis)}, at rows "
            f"{error.rows[0]} and {error.rows[1]} (counting from 0). `align=True` needs each label once: remove "
            f"or merge the repeats.{other_key}"
        ) from None
    copy.stand_for(store)
    copy.format, copy.row_labels, copy.part_of = store.format, u.row_labels, lambda row: ""  # type: ignore[method-assign]
    copy.other_columns, copy.regrouped_by = (), u.regrouped_by
    faults = [
        _without_partner(lonely, u, lead, ours, store.titled(role)),
        _without_partner(unused, store, role, theirs, u.titled(lead)),
    ]
    if lonely.count == u.shape[0] or (lonely.count and not workspace.missing_as_nan):
        copy.close()
        remedy = "Remove those rows of U, or skip them with fit's `missing='drop'`."
        if lonely.count == u.shape[0] or lead != "U":
            remedy = "Check that they belong together, and spell their labels alike."
        raise InputError(" ".join([*filter(None, faults), remedy]) + other_key)
    match = f"{u.titled(lead)} and {store.titled(role)} are matched {told(key)}."
    if key.rank == Rank.POSITION:
        match += f" Both only count their rows, so that is by position.{other_key}"
    if any(faults) or key.rank == Rank.POSITION:
        copy.warnings.append("".join(f"{fault} They are left out. " for fault in faults if fault) + match)
    else:
        copy.notes.append(match)
    return copy


def told(key: Key) -> str:
    """For messages: "by 'id' = 'user'"."""

    def side(axis: Axis) -> str:
        return " and ".join(f"'{level.title}'" if level.title else "the unnamed index" for level in axis)

    return f"by {side(key.ours)} = {side(key.theirs)}"


def held_in(axis: Axis) -> str:
    titles = " and ".join(f"'{level.title}'" for level in axis if level.title)
    return f" in {titles}" if titles else ""


class _RowNumbers(Store):
    """The vector 1, 2, …, so that a join, which leaves 0 for a row without a partner, shows how it pairs rows."""

    def read_into(self, row: int, column: int, out: Array) -> None:
        out[:, 0] = np.arange(row + 1, row + 1 + len(out))


def _pair_alike(first: Key, rival: Key, u: Store, store: Store, workspace: Workspace) -> bool:
    """Whether every row of U gets the same partner. Labels that repeat are no rival, or are refused later."""
    numbers, height = _RowNumbers(store.name, store.shape[:1], np.int64), u.shape[0]
    with ExitStack() as stack, suppress(RepeatedLabelError):
        one, other = (
            stack.enter_context(join(ours, height, numbers, theirs, numbers.dtype, workspace)[0])
            for ours, theirs in (comparable(key.ours, key.theirs) for key in (first, rival))
        )
        return all(np.array_equal(one.rows(*span), other.rows(*span)) for span in spans(0, height, MB // 8))
    return True


def _without_partner(unmatched: Unmatched, store: Store, role: str, axis: Axis, other: str) -> str:
    if not unmatched.count:
        return ""
    examples = ", ".join(labels_at(axis, unmatched.rows)) + ", …" * (unmatched.count > len(unmatched.rows))
    return (
        f"{unmatched.count} of the {store.shape[0]} labels of {store.titled(role)} "
        f"{'has' if unmatched.count == 1 else 'have'} no partner in {other}: {examples}{held_in(axis)}."
    )
