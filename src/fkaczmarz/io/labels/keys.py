"""Labels as numbers of 128 bits, which are equal where the labels mean the same, in whatever type they were saved.

So 17, 17.0 and '17' are one label, and so are a date and its midnight, and one moment in any time zone. '017' is
another label, as is other letter case, except in a UUID.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from itertools import repeat

import numpy as np
import xxhash

from fkaczmarz.arrays import Array
from fkaczmarz.io.labels.base import BATCH, Axis, Labels, as_text

#: Whole numbers as programs print them. R writes 100000 as 1e+05.
_WHOLE = r"(?:0|-?[1-9]\d{0,99})(?:\.0*)?|[1-9](?:\.\d+)?e\+[01]\d"
_MOMENT = (
    r"(?P<day>\d{4}-\d\d-\d\d)(?:[ T](?P<time>\d\d:\d\d(?::\d\d)?)(?:\.(?P<fraction>\d{1,9})0*)?"
    r"(?: ?(?:Z|UTC|(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?))?)?"
)
_UUID = r"[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}"
_SPECIAL = re.compile(rf"(?P<whole>{_WHOLE})|{_MOMENT}|(?P<uuid>{_UUID})", re.ASCII)
#: The second word of the key of a whole number, and of a moment. The first is its value, which for a moment is in
#: microseconds. Its further nanoseconds are added to ``_TIME``.
_NUMBER, _TIME = 0, 1


def in_batches(labels: Labels) -> Iterator[Array]:
    """``BATCH`` labels at a time, so that those of two sources can be walked in step."""
    held: list[Array] = []
    count = 0
    for batch in labels.read():
        while len(batch):
            piece, batch = batch[: BATCH - count], batch[BATCH - count :]
            held.append(piece)
            count += len(piece)
            if count == BATCH:
                yield _joined(held)
                held, count = [], 0
    if held:
        yield _joined(held)


def axis_keys(axis: Axis) -> Iterator[Array]:
    """Batches of n × 2 unsigned words. The first word is spread evenly over its range."""
    for batches in zip(*map(in_batches, axis), strict=True):
        total = np.zeros((len(batches[0]), 2), np.uint64)
        for batch in batches:
            first, second = keys_of(batch).T
            total[:, 1] = _mixed(total[:, 1] + total[:, 0]) + second
            total[:, 0] = _mixed(total[:, 0] + first)
        yield total


def keys_of(batch: Array) -> Array:
    """n × 2 unsigned words for n labels."""
    keys = np.full((len(batch), 2), _NUMBER, np.uint64)
    if batch.dtype.kind == "M":
        keys[:, 0], keys[:, 1] = batch.astype("M8[us]").view(np.uint64), _TIME
        if batch.dtype == "M8[ns]":
            keys[:, 1] += (batch.view(np.int64) % 1000).astype(np.uint64)
    elif batch.dtype.kind in "iu" or (batch.dtype.kind == "f" and _all_whole(batch)):
        keys[:, 0] = batch.astype(np.int64).view(np.uint64)
    else:
        return _text_keys(as_text(batch))
    return keys


def is_whole_number(key: Array) -> bool:
    """Whether the two words of ``key`` stand for a whole number."""
    return int(key[1]) == _NUMBER


def _text_keys(labels: list[str]) -> Array:
    with suppress(ValueError, OverflowError):
        numbers = list(map(int, labels))
        if list(map(str, numbers)) == labels:
            return keys_of(np.array(numbers, np.int64))
    labels = list(map(str.strip, labels))
    digests = list(
        map(xxhash.xxh3_128_digest, map(str.encode, labels, repeat("utf-8"), repeat("surrogatepass")))
    )
    for index, match in enumerate(map(_SPECIAL.fullmatch, labels)):
        if match:
            digests[index] = _value_key(match) or digests[index]
    return np.frombuffer(b"".join(digests), "<u8").reshape(-1, 2)


def _value_key(match: re.Match[str]) -> bytes | None:
    """The key of a whole number, a moment or a UUID, or None if the label only looks like one."""
    if match["uuid"]:
        return xxhash.xxh3_128_digest(match["uuid"].lower().encode())
    if match["day"]:
        return _moment_key(match)
    if (number := Decimal(match["whole"])) != (whole := int(number)):
        return None
    if -(2**63) <= whole < 2**64:
        return (whole % 2**64 + (_NUMBER << 64)).to_bytes(16, "little")
    return xxhash.xxh3_128_digest(str(whole).encode())


def _moment_key(match: re.Match[str]) -> bytes:
    clock = f"{match['day']}T{((match['time'] or '00:00') + ':00')[:8]}"
    micro, nano = divmod(int((match["fraction"] or "").ljust(9, "0")), 1000)
    offset = 60 * int(match["hours"] or 0) + int(match["minutes"] or 0)
    micro -= 60_000_000 * (-offset if match["sign"] == "-" else offset)
    try:
        micro += int(np.datetime64(clock, "us").view(np.int64))
    except ValueError:
        # A day of another calendar, such as 30 February.
        return xxhash.xxh3_128_digest(f"{clock} {micro} {nano}".encode())
    return (micro % 2**64 + ((_TIME + nano) << 64)).to_bytes(16, "little")


def _all_whole(values: Array) -> bool:
    return bool(((np.abs(values) < 2.0**63) & (values == np.floor(values))).all())


def _joined(pieces: list[Array]) -> Array:
    if len({piece.dtype for piece in pieces}) > 1:
        pieces = [np.array(as_text(piece), object) for piece in pieces]
    return np.concatenate(pieces)


def _mixed(words: Array) -> Array:
    """A one-to-one scrambling of 64-bit words: odd multipliers, and shifts that bring high bits down."""
    words = (words ^ (words >> 31)) * np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> 29)) * np.uint64(0xBF58476D1CE4E5B9)
    mixed: Array = words ^ (words >> 32)
    return mixed
