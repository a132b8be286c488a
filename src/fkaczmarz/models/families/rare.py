"""Rare outcomes: folds that do not lose them, and weights that make up for them."""

from collections.abc import Callable, Iterator

import numpy as np

from fkaczmarz.arrays import MB, Array
from fkaczmarz.design.folds import Folds
from fkaczmarz.design.matching.opening import Inputs
from fkaczmarz.design.missing import in_pieces
from fkaczmarz.errors import InputError
from fkaczmarz.io.spool import Spool
from fkaczmarz.io.store import Store
from fkaczmarz.io.terms.joined import row_spans
from fkaczmarz.models.families.base import used_targets
from fkaczmarz.runtime.runtime import Runtime


def in_two_folds(
    runtime: Runtime, inputs: Inputs, folds: Folds, needed: Callable[[Array], Array], outcome: str
) -> Folds:
    """``folds``, unless one of them has all rows whose y is ``needed`` for a minimum. Those are then dealt first."""
    count, start = folds.count, 0
    found = np.zeros(count, int)
    for y, used in used_targets(runtime, inputs) if count > 1 else ():
        own, start = folds.codes.rows(start, start + len(y))[:, 0], start + len(y)
        found += np.bincount(own[used & needed(y[:, 0])], minlength=count)
    if np.count_nonzero(found) != 1:
        return folds
    if found.sum() == 1:
        raise InputError(
            f"Only one row has {outcome}, so no fold can be scored. Give one `ridge`, and no `folds`."
        )

    def codes() -> Iterator[Array]:
        dealt = np.array([0, found.sum()])
        for y, used in used_targets(runtime, inputs):
            kinds = np.column_stack([needed(y), ~needed(y)]) & used[:, None]
            yield ((dealt + kinds.cumsum(axis=0) - 1) * kinds).sum(axis=1) % count
            dealt += kinds.sum(axis=0)

    folds = Folds.dealt(count, "stratified folds", codes(), runtime.workspace)
    runtime.stack.enter_context(folds.codes)
    return folds


def balanced_weights(runtime: Runtime, codes: Store, given: Store | None, classes: int) -> Store:
    """The ``given`` weights, rescaled so that each class of ``codes`` has an equal part of their unchanged sum."""
    weights = given and in_pieces(runtime, given)

    def batches() -> Iterator[tuple[Array, Array]]:
        for low, high in row_spans(codes):
            own = weights.rows(low, high, np.dtype(float))[:, 0] if weights else np.ones(high - low)
            yield codes.rows(low, high)[:, 0].astype(np.intp), own

    totals = np.zeros(classes)
    for own_codes, own in batches():
        if not (np.isfinite(own) & (own >= 0)).all():
            raise InputError("`weights` must be finite and at least 0. Use 0 to leave a row out.")
        totals += np.bincount(own_codes, own, classes)
    with Spool(float, runtime.workspace, MB) as spool:
        for own_codes, own in batches():
            spool.append(own * (totals.mean() / totals)[own_codes])
        return runtime.stack.enter_context(spool.store("weights", (codes.shape[0],)))
