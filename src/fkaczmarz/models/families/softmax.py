"""From logits to probabilities and losses. Arrays have a row for each class and a column for each observation."""

from typing import NamedTuple

import numpy as np

from fkaczmarz.arrays import Array


class Softmax(NamedTuple):
    #: C × h.
    probabilities: Array
    #: For each observation's own class: −log p, and 1 − p. Both keep their digits when p is near 1.
    losses: Array
    misses: Array
    #: Whether its own class is the first of the likeliest.
    correct: Array


def with_first_class(logits: Array) -> Array:
    """C × h, from the h × (C − 1) logits of the other classes against the first."""
    full = np.zeros((logits.shape[1] + 1, len(logits)))
    full[1:] = logits.T
    return full


def own_entries(codes: Array) -> Array:
    """Where each observation's own class is in a flattened C × h array."""
    places: Array = codes.astype(np.intp) * len(codes) + np.arange(len(codes))
    return places


def softmax(logits: Array, own: Array) -> Softmax:
    """``logits`` (C × h, in C order) are overwritten. ``own`` is from ``own_entries``."""
    logits -= logits.max(axis=0)
    entries = logits.reshape(-1)
    behind = entries[own]
    correct = behind == 0
    if np.count_nonzero(logits == 0) > len(own):
        correct = own_entries(logits.argmax(axis=0)) == own
    np.exp(logits, out=logits)
    mine = entries[own]
    entries[own] = 0
    others = logits.sum(axis=0)
    entries[own] = mine
    shares = 1 / (others + mine)
    logits *= shares
    return Softmax(logits, np.log1p(others + (mine - 1)) - behind, others * shares, correct)
