"""Labels are matched by what they mean, and joined in any amount of memory."""

import datetime

import numpy as np
import pytest

from fkaczmarz.io.labels import join as joining
from fkaczmarz.io.labels.base import sliced
from fkaczmarz.io.labels.keys import keys_of
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.store import ArrayStore


def key(label):
    return tuple(keys_of(np.array([label]))[0])


def test_one_label_in_many_spellings():
    groups = [
        [100000, 100000.0, "100000", "100000.0", "1e+05", b"100000", " 100000"],
        [-3, "-3", "-3.00"],
        [np.uint64(2**63 + 5), str(2**63 + 5)],
        [np.datetime64("2024-01-02"), datetime.date(2024, 1, 2), "2024-01-02", "2024-01-02T00:00:00Z"],
        [np.datetime64("2024-01-02T03:04", "ns"), "2024-01-02 03:04:00.000"],
        *([label] for label in ("007", 7, "7.5", "a", "A", "2024-13-45", 2**53, str(2**53 + 1), "")),
    ]
    keys = [set(map(key, group)) for group in groups]
    assert all(len(found) == 1 for found in keys)
    assert len(set.union(*keys)) == len(groups)


@pytest.mark.parametrize("memory", [2**26, 2**18])
@pytest.mark.parametrize("kind", [int, "cell{}".format])
def test_join_agrees_with_a_dictionary(memory, kind):
    generator = np.random.default_rng(0)
    ours, theirs = ([kind(i) for i in generator.permutation(21000)[:count]] for count in (20000, 19000))
    values = generator.standard_normal((19000, 2))
    rows = dict(zip(theirs, values, strict=True))
    joined, lonely, unused = joining.join(
        (sliced("", ours),),
        20000,
        ArrayStore("y", values),
        (sliced("", theirs),),
        values.dtype,
        Workspace(memory),
    )
    with joined:
        np.testing.assert_array_equal(
            joined.rows(0, 20000), [rows.get(label, [np.nan] * 2) for label in ours]
        )
    absent = [row for row, label in enumerate(ours) if label not in rows]
    assert (lonely.count, lonely.rows, unused.count) == (
        len(absent),
        absent[:3],
        len(set(theirs) - set(ours)),
    )


def test_keys_that_share_their_first_word_are_told_apart():
    keys = np.array([[5, 1], [5, 2], [9, 1], [5, 1], [5, 3]], np.uint64)
    assert [side.tolist() for side in joining._equal_pairs(keys)] == [[0], [3]]
