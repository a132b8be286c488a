"""y as classes: which there are, and each row's class and fold."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fkaczmarz.arrays import MB, Array, spans
from fkaczmarz.errors import InputError
from fkaczmarz.formats.categories import MOST_CLASSES, too_many_values
from fkaczmarz.inputs.opening import Inputs
from fkaczmarz.passes.finite import require_finite
from fkaczmarz.regression.class_sources import require_classes
from fkaczmarz.regression.missing import CompleteCases, in_pieces
from fkaczmarz.runtime.runtime import Runtime
from fkaczmarz.storage.base import Store
from fkaczmarz.storage.spool import Spool

_BATCH = 2**16
#: Up to so many values may be the steps of a scale, such as half stars.
_FEW = 20
#: If rows were in random order, a fold with so many expected rows of a class would lack it once in 10⁸ times.
_EXPECTED = 20


@dataclass(frozen=True)
class Classes:
    """The classes among the rows with a weight above 0."""

    #: Sorted, and how many rows each has.
    labels: Array
    counts: Array
    #: The class that each code stands for. Code 0 is the reference. Of several classes it is the largest, so that
    #: the gradient of a rare one is never the difference of large sums.
    order: Array
    #: m × 2: each row's code, and its fold. A row that no fold leaves out has the number of folds.
    targets: Store
    #: As ``Model.cv_method``.
    folding: str


def read_classes(
    runtime: Runtime, data: CompleteCases, codebook: dict[Any, int], folds: int | None
) -> Classes:
    """Read y and the weights two or three times. ``codebook`` has what the numbers in y stand for, if anything."""
    require_classes(data.inputs.y)
    weights = data.inputs.weights and in_pieces(runtime, data.inputs.weights)
    inputs = replace(data.inputs, y=in_pieces(runtime, data.inputs.y), weights=weights)
    values, counts = _distinct(inputs)
    labels, ranks = _sorted_labels(inputs.y, values, codebook)
    counts = counts[np.argsort(ranks)]
    _check_labels(data.inputs.y, labels, counts)
    order = np.arange(len(labels))
    if len(labels) > 2:
        order[0], order[counts.argmax()] = counts.argmax(), 0

    def classified() -> Iterator[tuple[Array, Array, Array]]:
        """The numbers of some rows, which of them are used, and the class of each of those."""
        for low, batch, used in _batches(inputs):
            yield np.arange(low, low + len(batch)), used, ranks[np.searchsorted(values, batch[used])]

    splitter = _Splitter(data, labels, counts, folds or 0, classified())
    dtype = np.min_scalar_type(max(len(labels), folds or 0))
    with Spool(dtype, runtime.workspace, MB) as spool:
        for rows, used, classes in classified():
            pairs = np.zeros((len(rows), 2), dtype)
            pairs[used, 0], pairs[used, 1] = order[classes], splitter.folds(rows[used], classes)
            spool.append(pairs)
        targets = runtime.stack.enter_context(spool.store(inputs.y.name, (inputs.y.shape[0], 2)))
    return Classes(labels, counts, order, targets, "stratified folds" if splitter.stratified else "folds")


def listed(labels: Array) -> str:
    """For messages: "the class 'a'", or "the classes 1, 2, 3 and 4 more"."""
    names = list(map(repr, labels[:3].tolist())) + [f"{len(labels) - 3} more"] * (len(labels) > 3)
    return (
        f"the class {names[0]}" if len(names) == 1 else f"the classes {', '.join(names[:-1])} and {names[-1]}"
    )


def _batches(inputs: Inputs) -> Iterator[tuple[int, Array, Array]]:
    """(first row, values of y, which have a weight above 0). A faulty weight is refused later."""
    for low, high in spans(0, inputs.y.shape[0], _BATCH):
        used = (
            np.ones(high - low, bool) if inputs.weights is None else inputs.weights.rows(low, high)[:, 0] != 0
        )
        yield low, inputs.y.rows(low, high)[:, 0], used


def _distinct(inputs: Inputs) -> tuple[Array, Array]:
    """The sorted values of y, and how often each occurs."""
    y = inputs.y
    values, counts = np.zeros(0, y.dtype), np.zeros(0, int)
    for _, batch, used in _batches(inputs):
        found, more = np.unique(batch[used], return_counts=True)
        if not np.isfinite(found).all():
            require_finite(y, "y", inputs.weights)
        values, places = np.unique(np.append(values, found), return_inverse=True)
        counts = np.bincount(places, np.append(counts, more)).astype(int)
        if len(values) > MOST_CLASSES:
            raise too_many_values(y.titled("y"))
    return values, counts


def _sorted_labels(y: Store, values: Array, codebook: dict[Any, int]) -> tuple[Array, Array]:
    """The classes in order, and the place among them of each of ``values``."""
    if not codebook:
        whole = values.dtype.kind == "f" and all(
            each.is_integer() and abs(each) < 2**53 for each in map(float, values)
        )
        return values.astype(np.int64) if whole else values, np.arange(len(values))
    known = list(codebook)
    names = [known[int(value)] for value in values]
    if not all(isinstance(name, str) for name in names) and np.array(names).dtype.kind not in "biuf":
        kinds = sorted({type(name).__name__ for name in names})
        raise InputError(
            f"{y.titled('y')} holds values of the type{'s' * (len(kinds) > 1)} {' and '.join(kinds)}, but classes "
            "must be all numbers or all text. Convert them."
        )
    labels, ranks = np.unique(np.array(names), return_inverse=True)
    return labels, ranks


def _check_labels(y: Store, labels: Array, counts: Array) -> None:
    name, count, rows = y.titled("y"), len(labels), int(counts.sum())
    if count == 0:
        raise InputError("Every weight is zero, so no row is left to fit. Check the weights.")
    if count == 1:
        raise InputError(
            f"{name} has only one class, {labels[0].item()!r}, in the {rows} rows that are used, but a logistic fit "
            "needs at least two. Check that it is the right column."
        )
    fractions = labels.dtype.kind == "f"
    sparse = 2 * count > rows and count > 2
    if (fractions and (sparse or count > _FEW)) or (sparse and count > _FEW):
        what = "a continuous quantity" if labels.dtype.kind != "U" else "ids"
        raise InputError(
            f"{name} has {count} different values in {rows} rows, from {labels[0].item()!r} to "
            f"{labels[-1].item()!r}, so it holds {what} rather than classes. Pass a column of classes, or fit a "
            "quantity with `family='linear'`."
        )
    if count > _FEW and labels.dtype.kind in "iu" and (single := np.count_nonzero(counts == 1)) > 1:
        y.warnings.append(
            f"{name} has {count} different numbers, of which {single} occur once. Each is taken as a class. If they "
            "are a quantity, use `family='linear'`."
        )


class _Splitter:
    """Gives rows their folds: those of scikit-learn's KFold, or of its StratifiedKFold if those leave a class out."""

    def __init__(
        self,
        data: CompleteCases,
        labels: Array,
        counts: Array,
        folds: int,
        classified: Iterator[tuple[Array, Array, Array]],
    ) -> None:
        self._count, self._single, self.stratified = folds, counts == 1, False
        if not folds:
            return
        self._edges = data.edges(folds)[1:]
        table, firsts = np.zeros((folds, len(labels)), int), np.full(len(labels), self._edges[-1])
        for rows, used, classes in classified:
            np.add.at(table, (np.searchsorted(self._edges, rows[used], "right"), classes), 1)
            np.minimum.at(firsts, classes, rows[used])
        if self._single.all():
            raise InputError(
                "Every class has a single row, so no fold can be scored. Give one `ridge`, and no `folds`."
            )
        if self._single.any():
            data.inputs.y.warnings.append(
                f"Only one row has {'each of ' * int(self._single.sum() > 1)}{listed(labels[self._single])}, so no "
                "fit of the other rows could predict it. Every fold trains on such a row, and none is scored on it."
            )
        unseen = (table == counts) & ~self._single
        untested = (table == 0) & (np.outer(table.sum(axis=1), counts / counts.sum()) >= _EXPECTED)
        if not (unseen.any() or untested.any()):
            return
        fold = int((unseen if unseen.any() else untested).any(axis=1).argmax())
        fault = (
            f"holds every row of {listed(labels[unseen[fold]])}, which a fit of the other folds would leave out"
            if unseen.any()
            else f"leaves out {listed(labels[untested[fold]])}"
        )
        data.inputs.y.warnings.append(
            f"Fold {fold + 1} of {folds} consecutive ones {fault}, as happens when rows are sorted by class. So the "
            "folds were stratified instead: each takes an equal run of the rows of every class."
        )
        # Classes are laid end to end in the order of their first rows, and dealt to the folds in turn.
        appearance, ends = np.argsort(firsts), np.empty_like(counts)
        ends[appearance] = np.cumsum(counts[appearance])
        turn = np.arange(folds)
        shares = (ends[:, None] - 1 - turn) // folds - ((ends - counts)[:, None] - 1 - turn) // folds
        self._next = np.cumsum(counts) - counts
        self._edges, self.stratified = np.cumsum(shares).tolist(), True

    def folds(self, rows: Array, classes: Array) -> Array:
        """For the next used ``rows``."""
        if not self._count:
            return np.zeros(len(rows), int)
        if self.stratified:
            # Each row's place, were all rows sorted by class.
            order, counts = (
                np.argsort(classes, kind="stable"),
                np.bincount(classes, minlength=len(self._next)),
            )
            rows = np.empty_like(rows)
            rows[order] = np.arange(len(rows)) + (self._next - np.cumsum(counts) + counts)[classes[order]]
            self._next += counts
        return np.where(
            self._single[classes], self._count, np.searchsorted(self._edges, rows, "right") % self._count
        )
