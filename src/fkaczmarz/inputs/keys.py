"""By which labels the rows of two tables belong together.

A key is a pair of label columns, one from each table, or several such pairs that only identify a row jointly. Keys
are proposed from the columns' names, and kept if their values meet. The caller refuses when two that are equally
likely pair the rows differently.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import product

from fkaczmarz.errors import InputError
from fkaczmarz.formats.tables.schema import folded_name
from fkaczmarz.formats.tables.titles import may_name_labels, names_any_key
from fkaczmarz.storage.base import Store
from fkaczmarz.storage.labels.base import Axis, Labels
from fkaczmarz.storage.labels.compare import (
    comparable,
    distinct,
    only_counts,
    paired,
    same_kind,
    sampled_matches,
)

#: How many columns that are no labels are looked at, since each look may read from the file.
_MOST_PROBED = 64
#: A key that matches fewer rows than this share of the best one's does so by chance.
_BY_CHANCE = 0.25


class Rank(IntEnum):
    """How well a key's names vouch for it. Lower is likelier."""

    #: One name on both sides, or names such as 'id' and 'user'.
    NAMED = 0
    #: An index without a name, a column that only looks like labels, or labels that repeat.
    PLAUSIBLE = 1
    #: One side only counts its rows.
    COUNTER = 2
    #: Fractions under one name, which may as well be a feature.
    FRACTIONS = 3
    #: Both sides only count their rows.
    POSITION = 4


@dataclass(frozen=True)
class Key:
    """``ours`` in the leading table and ``theirs`` in the other, level by level."""

    ours: Axis
    theirs: Axis
    rank: Rank = Rank.NAMED
    #: It is never chosen unasked, but it casts doubt on a key that pairs the rows differently.
    objection: bool = False

    @property
    def levels(self) -> Axis:
        return self.ours + self.theirs

    @property
    def option(self) -> str:
        """The value of ``on`` that chooses it."""
        names = [(a.selector, b.selector) for a, b in zip(self.ours, self.theirs, strict=True)]
        return ",".join(a if a == b else f"{a}={b}" for a, b in names)


def parse_on(on: str | Sequence[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the key columns in U and in the other table, from 'a,b=c' or ['a', 'b=c']."""
    items = on.split(",") if isinstance(on, str) else list(on) if isinstance(on, Sequence) else [on]
    pairs = [[name.strip() for name in item.split("=")] if isinstance(item, str) else [] for item in items]
    if not pairs or not all(len(pair) in (1, 2) and all(pair) for pair in pairs):
        raise InputError(
            f"`on` is {on!r}, but it must be the name of a column, U's and y's as in `on='id=user'`, or a list "
            "of those."
        )
    return tuple(pair[0] for pair in pairs), tuple(pair[-1] for pair in pairs)


def named_level(store: Store, role: str, *names: str) -> Labels:
    """The labels or the column of ``store`` that has the first of ``names`` that any has."""
    levels = store.row_labels + store.other_columns
    for name in names:
        found = [level for level in levels if name in (level.selector, level.title)]
        found = found or [level for level in levels if folded_name(level.selector) == folded_name(name)]
        if found := found or [level for level in store.row_labels if name == "index" and not level.title]:
            return found[0]
    listed = ", ".join(level.selector for level in levels[:_MOST_PROBED])
    remedy = (
        f"It has: {listed}. If the two tables name it differently, give both, as in `on='U_KEY=Y_KEY'`"
        if levels
        else "It has no labels at all: save it as a table with that column"
    )
    raise InputError(
        f"`on` names '{names[0]}', but {store.titled(role)} has no such column or index. {remedy}."
    )


def likely_keys(u: Store, other: Store, *, objections: bool) -> list[Key]:
    """The keys that may be meant, the likeliest first. There are none if either table has nothing to match by.

    With ``objections``, columns that were not taken for labels are also tried against a mere counter.
    """
    ours, theirs = _usable(u.row_labels, other.row_labels, checking=not objections)
    keys = _by_name(ours, theirs)
    if not any(_specific(key) for key in keys):
        shared = keys
        keys = keys + shared_columns(u, other)
        if len(ours) == len(theirs) > 1 and not keys and not any(distinct((level,)) for level in ours):
            return [Key(ours, theirs)]
        keys += _across_names(ours, theirs, shared)
    if any(key.rank == Rank.NAMED and _sure(key) for key in keys):
        keys = [key for key in keys if key.rank == Rank.NAMED]
    elif objections:
        keys += _against_counters(keys, u, other)
    if not keys:
        return [Key(*paired(ours, theirs))] if ours and theirs else []
    return _that_meet(sorted(keys, key=lambda key: (key.objection, key.rank)), u, other)


def shared_columns(u: Store, other: Store) -> list[Key]:
    """Those ``namesakes`` whose values are distinct: a few of whole numbers or text, or else one of fractions."""
    found = [pair for pair in namesakes(u, other) if all(map(_looks_distinct, pair))]
    whole = [pair for pair in found if not any(map(_has_fractions, pair))]
    keys = [Key((a,), (b,)) for a, b in whole[:4]] or [Key((a,), (b,), Rank.FRACTIONS) for a, b in found[:1]]
    return [key for key in keys if distinct(key.ours) and distinct(key.theirs)]


def namesakes(u: Store, other: Store) -> list[tuple[Labels, Labels]]:
    """The columns that two tables have under one name, where either was not taken for labels."""
    if u.table and u.table == other.table:
        return []
    # The only column that is read from the other table is its values.
    theirs = {
        level.plain_title: level
        for level in other.other_columns + other.row_labels
        if level.plain_title and not level.excluded and not (level.is_data and other.shape[1] == 1)
    }
    pairs = [
        (level, partner)
        for level in u.row_labels + u.other_columns
        if (partner := theirs.get(level.plain_title))
        and not level.excluded
        and (level.sample or partner.sample)
    ]
    return pairs[:_MOST_PROBED]


def is_counter(level: Labels) -> bool:
    return level.weak and not level.title and only_counts(level)


def _usable(ours: Axis, theirs: Axis, checking: bool) -> tuple[Axis, Axis]:
    """Both without the labels that their selection excludes, unless that leaves nothing to match or check by."""
    sides = ours, theirs
    kept = [tuple(level for level in side if not level.excluded) for side in sides]
    if kept == list(sides):
        return sides
    bare = [all(map(is_counter, side)) for side in kept]
    first, second = (
        side if not rest or all(bare) or (checking and only_counters) else rest
        for side, rest, only_counters in zip(sides, kept, bare, strict=True)
    )
    return first, second


def _by_name(ours: Axis, theirs: Axis) -> list[Key]:
    """The labels that both tables have under one name: those that are sure jointly, and the others singly."""
    titles = {level.plain_title: level for level in theirs if level.plain_title}

    def key(levels: Axis, objection: bool = False) -> Key:
        return Key(levels, tuple(titles[level.plain_title] for level in levels), objection=objection)

    shared = tuple(level for level in ours if level.plain_title in titles)
    sure = tuple(level for level in shared if not level.weak)
    singles = [level for level in shared if len(shared) > 1 and distinct((level,))]
    # Those that may be no labels at all only help where the others repeat.
    joint = sure if sure and distinct(sure) else () if singles else shared
    return [key(joint)] * bool(joint) + [
        key((level,), objection=level in joint) for level in singles if (level,) != joint
    ]


def _specific(key: Key) -> bool:
    """Whether its shared name says what the rows are, as 'user_id' does and 'id' does not."""
    return any(_names_key(level) and not names_any_key(level.title) for level in key.ours)


def _names_key(level: Labels) -> bool:
    return bool(level.title) and (not level.weak or may_name_labels(level.title))


def _sure(key: Key) -> bool:
    return key.ours[0].plain_title == key.theirs[0].plain_title or not any(each.weak for each in key.levels)


def _across_names(ours: Axis, theirs: Axis, shared: list[Key]) -> list[Key]:
    """Pairs under different names. Beside a shared 'id', only those that would take its place on one side."""
    taken, keys = [level for key in shared for level in key.levels], []
    for pair in product(ours, theirs):
        if sum(level in taken for level in pair) == bool(taken) and same_kind(*pair):
            counters, unique = sum(map(is_counter, pair)), all(distinct((level,)) for level in pair)
            named = unique and all(map(_names_key, pair))
            rank = Rank.NAMED if named else (Rank.PLAUSIBLE, Rank.COUNTER, Rank.POSITION)[counters]
            if unique or all(distinct((level,)) or _names_key(level) for level in pair):
                keys.append(Key(pair[:1], pair[1:], rank))
    return keys


def _against_counters(keys: list[Key], u: Store, other: Store) -> list[Key]:
    """For each key with a counter, the table's other columns of distinct whole numbers in the counter's place."""

    def spare(store: Store) -> list[Labels]:
        levels = [level for level in store.row_labels if level.excluded and not is_counter(level)]
        levels += [
            level
            for level in store.other_columns
            if level.use != "named" and not level.excluded and not (level.is_data and store.shape[1] == 1)
        ]
        return [
            level for level in levels[:_MOST_PROBED] if _looks_distinct(level) and not _has_fractions(level)
        ]

    found = []
    for key in keys:
        if is_counter(key.ours[0]):
            found += [Key((level,), key.theirs, Rank.COUNTER, True) for level in spare(u)]
        if is_counter(key.theirs[0]):
            found += [Key(key.ours, (level,), Rank.COUNTER, True) for level in spare(other)]
    return found


def _that_meet(keys: list[Key], u: Store, other: Store) -> list[Key]:
    """Of ``keys``, which are in order, the likeliest whose values meet, and the objections to them."""
    if len(keys) == 1:
        return keys
    shorter = u.shape[0] <= other.shape[0]
    pairs = [
        comparable(key.ours, key.theirs) if shorter else comparable(key.theirs, key.ours) for key in keys
    ]
    counts = sampled_matches(pairs, min(u.shape[0], other.shape[0]))
    met = [
        key for key, count in zip(keys, counts, strict=True) if count and count >= _BY_CHANCE * max(counts)
    ]
    if not met:
        return keys[:1]
    if met[0].objection:
        return [keys[0], *met]
    # The levels of a joint key match more rows singly, which is no reason to doubt it.
    doubted = met[0].rank >= Rank.COUNTER
    return [key for key in met if (doubted if key.objection else key.rank == met[0].rank)]


def _looks_distinct(level: Labels) -> bool:
    if level.sample is None:
        return True
    values = level.sample()
    return len(set(map(str, values))) == len(values) > 1


def _has_fractions(level: Labels) -> bool:
    values = level.sample() if level.sample else []
    return any(
        isinstance(value, complex) or (isinstance(value, float) and not value.is_integer())
        for value in values
    )
