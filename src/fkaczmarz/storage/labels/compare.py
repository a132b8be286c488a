"""Which labels of two sources go together, and how they compare. All of it streams."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import product

import numpy as np

from fkaczmarz.arrays import Array
from fkaczmarz.storage.labels.base import Axis, Labels, as_text
from fkaczmarz.storage.labels.keys import axis_keys, in_batches, keys_of, kind_of_labels

#: How many labels of each side, chosen by their keys, stand for all in an estimate of their overlap.
_SKETCH = 1024
_FRACTION = re.compile(r"-?\d+\.\d+(?:[eE][-+]?\d\d?)?|-?\d[eE]-\d\d?")


@dataclass(frozen=True)
class Difference:
    #: The first position at which the labels differ.
    first: int
    #: They are the same labels, each as often, in another order.
    reordered: bool
    #: About what share of the labels occur on both sides, but not at the same position.
    moved: float


def paired(ours: Axis, theirs: Axis) -> tuple[Axis, Axis]:
    """The levels to match by: those of the same name, or else the pair that is most alike."""
    titles = {level.plain_title: level for level in theirs if level.plain_title}
    if shared := tuple(level for level in ours if level.plain_title in titles):
        # Those that may be no labels at all only help where the others repeat.
        sure = tuple(level for level in shared if not level.weak)
        shared = sure if sure and distinct(sure) else shared
        return shared, tuple(titles[level.plain_title] for level in shared)
    if len(ours) == len(theirs) > 1 and not any(distinct((level,)) for level in ours):
        return ours, theirs

    def likeness(pair: tuple[Labels, Labels]) -> tuple[bool, ...]:
        unique = all(distinct((level,)) for level in pair)
        return same_kind(*pair), unique, not (pair[0].weak or pair[1].weak), pair[0].title == pair[1].title

    first, second = max(product(ours, theirs), key=likeness)
    return (first,), (second,)


def same_kind(ours: Labels, theirs: Labels) -> bool:
    """Whether both are numbers, both moments or both words."""
    return kind_of_labels(_first(ours)) == kind_of_labels(_first(theirs))


def comparable(ours: Axis, theirs: Axis) -> tuple[Axis, Axis]:
    """The same labels, with fractions spelled one way wherever a side has them as numbers: 1.5 meets '1.50'.

    Between two columns of text they stay as they are, since '1.1' and '1.10' may be two codes.
    """
    pairs = [
        tuple(map(_by_value, pair)) if any(map(_typed_fractions, pair)) else pair
        for pair in zip(ours, theirs, strict=True)
    ]
    return tuple(pair[0] for pair in pairs), tuple(pair[1] for pair in pairs)


def sampled_matches(pairs: list[tuple[Axis, Axis]], height: int) -> list[int]:
    """For each pair, how many different labels, among evenly spaced ones of its first axis, its second has.

    The first axes have ``height`` labels each. Each axis is read once, however many pairs it is in.
    """
    step, samples = max(1, height // (4 * _SKETCH)), {}
    for axis in {first for first, _ in pairs}:
        words, top = [], 0
        for keys in axis_keys(axis):
            words.append(keys[-top % step :: step, 0].copy())
            top += len(keys)
        samples[axis] = np.unique(np.concatenate(words))
    found = {pair: np.zeros(len(samples[pair[0]]), bool) for pair in pairs}
    for axis in {second for _, second in pairs}:
        for keys in axis_keys(axis):
            for (first, second), met in found.items():
                if second == axis:
                    met |= np.isin(samples[first], keys[:, 0], kind="sort")
    return [int(found[pair].sum()) for pair in pairs]


def compare(ours: Axis, theirs: Axis) -> Difference | None:
    """For two axes of one length and as many levels. None if they have the same labels in the same order."""
    ours, theirs = comparable(ours, theirs)
    if all(map(_same, ours, theirs)):
        return None
    first, top, balance = None, 0, 0
    sketches = [np.empty(0, np.uint64)] * 2
    for left, right in zip(axis_keys(ours), axis_keys(theirs), strict=True):
        differ = (left != right).any(axis=1)
        if first is None and differ.any():
            first = top + int(differ.argmax())
        # Sums of evenly spread keys agree only if the same keys were added.
        balance += int(left[:, 0].sum()) - int(right[:, 0].sum())
        sketches = [_smallest(sketches[0], left[differ, 0]), _smallest(sketches[1], right[differ, 0])]
        top += len(left)
    sample = np.union1d(*sketches)[:_SKETCH]
    # NumPy 2.0's other way, by a table, overflows on such large numbers.
    both = np.isin(sample, sketches[0], kind="sort") & np.isin(sample, sketches[1], kind="sort")
    return Difference(first or 0, balance % 2**64 == 0, 2 * int(both.sum()) / (len(sample) + int(both.sum())))


def labels_at(axis: Axis, positions: list[int]) -> list[str]:
    """The labels at a few ``positions``, quoted for a message."""
    found: dict[int, str] = {}
    top = 0
    for batches in zip(*map(in_batches, axis), strict=True):
        for position in positions:
            if top <= position < top + len(batches[0]):
                found[position] = " ".join(as_text(batch[position - top :][:1])[0] for batch in batches)
        top += len(batches[0])
        if top > max(positions):
            break
    return [repr(found[position][:60]) for position in positions]


def only_counts(labels: Labels) -> bool:
    """Whether they start 0, 1, 2, … or 1, 2, 3, …"""
    keys = keys_of(next(in_batches(labels)))
    return any(np.array_equal(keys, keys_of(np.arange(len(keys)) + first)) for first in (0, 1))


def _first(labels: Labels) -> Array:
    return next(batch for batch in labels.read() if len(batch))


def _typed_fractions(labels: Labels) -> bool:
    batch = _first(labels)
    if batch.dtype.kind == "f":
        return bool((batch != np.floor(batch)).any())
    return any(isinstance(label, Decimal) and "." in str(label) for label in batch[:1])


def _by_value(labels: Labels) -> Labels:
    def plain(text: str) -> str:
        if not _FRACTION.fullmatch(text):
            return text
        digits = format(Decimal(text), "f")
        return digits.rstrip("0") if "." in digits else digits

    def read() -> Iterator[Array]:
        for batch in labels.read():
            # NumPy prints a single-precision number with the digits that it has.
            texts = batch.astype(str).tolist() if batch.dtype.kind == "f" else as_text(batch)
            yield np.array(list(map(plain, texts)), object)

    return replace(labels, read=read)


def _smallest(held: Array, words: Array) -> Array:
    return np.union1d(held, words[words < held[-1]] if len(held) == _SKETCH else words)[:_SKETCH]


def _same(ours: Labels, theirs: Labels) -> bool:
    def equal(left: Array, right: Array) -> bool:
        if left.dtype == right.dtype != object and np.array_equal(left, right):
            return True
        return (left.dtype == right.dtype and as_text(left) == as_text(right)) or np.array_equal(
            keys_of(left), keys_of(right)
        )

    return all(map(equal, in_batches(ours), in_batches(theirs)))


def distinct(axis: Axis) -> bool:
    """Judged by the first batch."""
    words = next(axis_keys(axis))[:, 0]
    return len(np.unique(words)) == len(words)
